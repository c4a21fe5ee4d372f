"""Price ride-fare guarantees as options.

Names are imported when first used, so that `jaxprice --help` does not wait for JAX.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxprice.arrays import Mixture, greeks, mixture_greeks, mixture_premium, premium
    from jaxprice.errors import DataWarning, InputError
    from jaxprice.files import prepare, read_trips
    from jaxprice.kernel import Distances, Greeks, Metered, Tariff
    from jaxprice.laws import Law
    from jaxprice.offers import Demand, encode_offers, load_demand, offer, offer_arrays, save_demand
    from jaxprice.pricing import encode, forecast, forecast_distance, price, price_arrays, update
    from jaxprice.risk import Shocks, risk, sensitivity, shocks_of
    from jaxprice.sampling import simulate
    from jaxprice.saving import load_model, save_model
    from jaxprice.tables import Cleaning, ReadOptions, TimeBins, synthetic_trips

__all__ = [
    "Cleaning",
    "DataWarning",
    "Demand",
    "Distances",
    "Greeks",
    "InputError",
    "Law",
    "Metered",
    "Mixture",
    "ReadOptions",
    "Shocks",
    "Tariff",
    "TimeBins",
    "encode",
    "encode_offers",
    "forecast",
    "forecast_distance",
    "greeks",
    "load_demand",
    "load_model",
    "mixture_greeks",
    "mixture_premium",
    "offer",
    "offer_arrays",
    "premium",
    "prepare",
    "price",
    "price_arrays",
    "read_trips",
    "risk",
    "save_demand",
    "save_model",
    "sensitivity",
    "shocks_of",
    "simulate",
    "synthetic_trips",
    "update",
]

_FOLDERS = (
    "errors",
    "tables",
    "files",
    "kernel",
    "arrays",
    "laws",
    "saving",
    "pricing",
    "sampling",
    "risk",
    "offers",
)
"""Where the public names live, lightest first."""


class _Package(ModuleType):
    """This package, with its names imported on demand."""

    def __getattr__(self, name: str) -> object:
        if name in __all__:
            folders = (vars(import_module(f"jaxprice.{folder}")) for folder in _FOLDERS)
            setattr(self, name, next(names[name] for names in folders if name in names))
            return vars(self)[name]
        if name.isidentifier() and find_spec(f"jaxprice.{name}"):
            return import_module(f"jaxprice.{name}")
        raise AttributeError(f"module 'jaxprice' has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        # Importing the folder `risk` binds its name here, which belongs to the function `risk`.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return import_module, ("jaxprice",)  # as Dask pickles any other module

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *__all__})


sys.modules[__name__].__class__ = _Package

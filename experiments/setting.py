"""The data, splits and fitted laws that the studies share."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

import calibrate
from jaxprice import Law
from jaxprice.files import load
from jaxprice.kernel import Tensor
from jaxprice.tables import Trips, fingerprints, synthetic_city

LAWS = ("population", "route", "mixture")
SYNTHETIC = "the synthetic city"
Results = dict[str, Any]
"""Tables and figures, by the stem of their file's name."""


def mean_and_error(name: str, values: Tensor) -> dict[str, float]:
    """Columns for a mean and its standard error."""
    return {name: values.mean(), f"{name}_se": values.std(ddof=1) / np.sqrt(len(values))}


@dataclass(frozen=True, eq=False)
class Setting:
    """A city's trips."""

    trips: Trips
    name: str
    seed: int
    small: bool

    @classmethod
    def of(cls, data: str | None, seed: int, small: bool) -> "Setting":
        """A file's trips, or the synthetic city's."""
        if data is None:
            size = (1000, 12) if small else (5000, 32)
            return cls(synthetic_city(*size, seed), SYNTHETIC, seed, small)
        trips = load(data, "fit", kinds=["edge"])
        trips = trips.take(np.arange(len(trips)) < 1000) if small else trips
        return cls(trips, Path(data).name, seed, small)

    def key(self, *labels: int) -> jax.Array:
        """A random key for one purpose."""
        key = jax.random.key(self.seed)
        for label in labels:
            key = jax.random.fold_in(key, label)
        return key

    @cached_property
    def split(self) -> tuple[Trips, Trips]:
        """Training trips, and those held out by `trip_id % 5 == 0`."""
        held = fingerprints(self.trips["trip_id"]) % 5 == 0
        return self.trips.take(~held), self.trips.take(held)

    @cached_property
    def laws(self) -> dict[str, Law]:
        """Fitted to the training trips."""
        return {name: calibrate.fit(self.split[0], name, traffic=False).law for name in LAWS}

    @cached_property
    def backtest(self) -> calibrate.Backtest:
        """Every trip, forecast from the other folds."""
        if self.small:
            return calibrate.backtest(self.split[1], self.laws, seed=self.seed)
        return calibrate.backtest(self.trips, LAWS, seed=self.seed)

    @cached_property
    def cities(self) -> list["Setting"]:
        """This one, then the synthetic one, which has more commuters."""
        return [self] if self.name == SYNTHETIC else [self, Setting.of(None, self.seed, self.small)]

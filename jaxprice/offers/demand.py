"""A fitted demand, with what it needs of later tables, and its file."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxprice import limits
from jaxprice.errors import InputError, require
from jaxprice.files import PathLike, atomic, local, replace_only, with_features
from jaxprice.kernel import Tariff
from jaxprice.learning import NO_FEATURES, Features
from jaxprice.offers.coverage import Coverage
from jaxprice.offers.curve import CHANNELS, RAW, Curve
from jaxprice.saving import from_entries, to_entries
from jaxprice.tables import ReadOptions, Trips

FORMAT, VERSION = "jaxprice demand", 1
_STATIC = {"static": True}


class Check(NamedTuple):
    """The profit for each ride of a demand's best offers, on the log that it was fitted to."""

    claimed: float  # by the demand
    profit: float  # by `calibrate.evaluate_offers`, with its 95% interval
    profit_low: float
    profit_high: float


def feature_rows(features: Features, trips: Trips) -> Float[np.ndarray, "trips features"] | None:
    """Each trip's `Features.positions`, in one table that has every feature's rows in turn."""
    positions = features.positions(trips)
    return None if positions is None else positions + np.cumsum([0, *features.sizes[:-1]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Demand:
    """Who buys an offer, as a pytree. Get one from `calibrate.fit_demand` or `load_demand`.

    Attributes:
        curve: the numbers that give take-up and the cost of a sale.
        coverage: those that bound the offers.
        features: the columns that it was told of.
        columns: the log's headers, where they were not the standard names.
        tariff: the one that the log was priced by, if any was given. It is the default for offers.
        check: what its best offers claim to earn on that log, and what the log says of them.
    """

    curve: Curve
    coverage: Coverage
    features: Features = field(default=NO_FEATURES, metadata=_STATIC)
    columns: tuple[tuple[str, str], ...] = field(default=(), metadata=_STATIC)
    tariff: Tariff | None = field(default=None, metadata=_STATIC)
    check: Check | None = field(default=None, metadata=_STATIC)

    def __repr__(self) -> str:
        return f"Demand({hashlib.sha256(_as_json(self).encode()).hexdigest()[:16]})"


def options_of(demand: Demand, options: ReadOptions | None, *, of_log: bool = False) -> ReadOptions:
    """`options` that read a demand's features, and for a log its other columns too."""
    options, kinds = options or ReadOptions(), demand.features.kinds
    usual = {name: header for name, header in demand.columns if of_log or name in kinds}
    return with_features(replace(options, columns=usual | dict(options.columns)), kinds)


def _as_json(demand: Demand) -> str:
    entries = to_entries(demand)
    arrays = {name: x for name, x in entries.items() if isinstance(x, np.ndarray)}
    content = {
        "format": FORMAT,
        "version": VERSION,
        "values": {name: x for name, x in entries.items() if name not in arrays},
        "arrays": {name: x.tolist() for name, x in arrays.items()},
    }
    return json.dumps(content, allow_nan=False)


def save_demand(demand: Demand, path: PathLike) -> None:
    """Save a demand as JSON. It holds no row of its log.

    Args:
        demand: from `calibrate.fit_demand` or `calibrate.stated_demand`.
        path: the file to write. One that exists is replaced only if it is a demand.
    """
    replace_only("demand", path)
    with atomic(path) as stream:
        stream.write(_as_json(demand).encode())


def _check_shapes(demand: Demand) -> None:
    """Raise a ValueError unless the arrays fit each other, as the programs trust that they do."""
    powers, covered = demand.curve.powers, demand.coverage
    rows, terms, pair = sum(demand.features.sizes) + 1, len(RAW) + 7, (2,)

    def effects(covariates: int, *each: int) -> list[tuple[int, ...]]:
        return [(covariates, *each), (rows, *each)]

    expected = [(2, len(RAW)), (len(RAW),), (terms, terms)]
    expected += [*effects(terms, len(CHANNELS), len(powers)), (len(powers),), ()]
    expected += [*effects(terms), pair, pair]
    expected += [*effects(5), pair, pair] * (covered.position is not None) + [pair, (2, len(RAW))]
    if [x.shape for x in jax.tree.leaves(demand)] != expected:
        raise ValueError("its arrays do not fit each other")


def _opened(content: dict[str, Any], name: str) -> Demand:
    require(content.get("format") == FORMAT, f"{name} is not a jaxprice demand")
    require(content["version"] <= VERSION, f"{name} is from a newer jaxprice; upgrade this one")
    arrays = {key: np.array(x) for key, x in content["arrays"].items()}
    demand: Demand = from_entries(Demand, content["values"] | arrays)
    _check_shapes(demand)
    return demand


def load_demand(path: PathLike) -> Demand:
    """Open a saved demand. A truncated, foreign or newer file raises `InputError`.

    Args:
        path: a file from `save_demand` or `jaxprice demand`.

    Returns:
        The demand, whose leaves are NumPy arrays.
    """
    try:
        with local(path).open("rb") as stream:
            text = stream.read(limits.DEMAND_BYTES + 1)
        require(len(text) <= limits.DEMAND_BYTES, f"{path}: a demand is limited to 64 MiB")
        return _opened(json.loads(text), str(path))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except Exception as error:  # damage can surface in the JSON, array or field readers
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(f"{path} is not a jaxprice demand, or is damaged ({cause})") from error

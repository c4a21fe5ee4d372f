"""What members can do to a membership: leave rides unused, pick the dear ones, or ride farther."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.arrays import in_own_precision
from jaxprice.errors import require
from jaxprice.kernel import Contract, Tariff, Tensor, Term, draw_trips, gaussian
from jaxprice.products.contracts import fixed_discount, membership
from jaxprice.products.rides import DAY, Rides
from jaxprice.risk import interval, ratio, resample
from jaxprice.terms import METER_TERMS, Amount

if TYPE_CHECKING:
    import pandas as pd

FORESIGHTS = tuple(np.round(np.linspace(0, 1, 21), 2))
MOST_RIDES = 2_000_000


class Months(NamedTuple):
    """Every ride that some members could take in a month. Get one from `simulate_months`.

    Attributes:
        fare: the fare with no cap, `[members, count]`.
        payout: the discounted payout if the ride is taken, `[members, count]`.
    """

    fare: Tensor
    payout: Tensor


@in_own_precision
def simulate_months(
    key: Array,
    rides: Rides,
    strike: Term,
    *,
    count: int,
    members: int,
    tariff: Tariff | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    **fare: Amount,
) -> Months:
    """Draw the rides, and their durations, that the members of one `membership` could take.

    Args:
        key: a JAX random key.
        rides: the rides that the contract may cover.
        strike: the cap on the fare: one number, or `[rides]`.
        count: the most rides that a member may take (M).
        members: how many members to simulate. Times `count`, it is at most two million.
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year, as one number.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        Their fares and payouts.
    """
    require(
        min(count, members) > 0 and count * members <= MOST_RIDES,
        "members × rides must be from 1 to 2 million",
    )
    which, when, how_long = jax.random.split(key, 3)
    ride = jax.random.choice(which, len(rides.weight), (members, count), p=rides.weight)
    contract = Contract.of(rides.distance, strike, tariff, zeta, rate, rides.lead, **fare)
    forecast, contract = jax.tree.map(
        lambda x: jnp.asarray(x)[ride] if np.ndim(x) else x, (rides.law, contract)
    )
    lead = contract.lead + DAY * jax.random.randint(when, ride.shape, 0, rides.days)
    duration, contract = draw_trips(how_long, forecast, contract._replace(lead=lead), 1)
    return Months(contract.fare(duration)[0], gaussian.payout(duration, contract)[0])


def _first_crossing(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where `y` first reaches 1 along its last axis, interpolated; infinite if it never does."""
    after = (y >= 1).argmax(-1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(y, i[..., None], -1)[..., 0] for i in (before, after))
    share = np.where(after > 0, ratio(1 - low, high - low), 0)
    return np.where(high >= 1, x[before] + share * (x[after] - x[before]), np.inf)


@dataclass(frozen=True)
class Exercise:
    """Members' payouts as they take more of their rides. Get one from `selective_exercise`.

    In its frames, a column `NAME` comes with a 95% bootstrap interval from `NAME_low` to
    `NAME_high`.

    Attributes:
        foresights: how well members foresee their dear rides (λ), ascending. At 0 they choose at
            random.
        paid: the total payout after 0, 1, … rides, `[members, foresights, count + 1]`.
        premium: what each member paid, `[members]`.
        seed: for the bootstrap.
    """

    foresights: np.ndarray
    paid: Tensor
    premium: Tensor
    seed: int

    @property
    def utilisations(self) -> np.ndarray:
        """The share of rides taken, along the last axis of `paid`."""
        return np.linspace(0, 1, self.paid.shape[-1])

    def _loss_ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """Pooled, `[foresights, count + 1]`; and for each resample of the same members."""
        weights = resample(len(self.premium), self.seed).astype(float)
        paid, premium = np.tensordot(weights, self.paid, 1), weights @ self.premium
        return ratio(self.paid.sum(0), self.premium.sum()), ratio(paid, premium[:, None, None])

    def curves(self) -> "pd.DataFrame":
        """How the membership's profit falls as members use more of it.

        Returns:
            A row for each `foresight` and `utilisation`, with the mean `profit` and the
            `loss_ratio`.
        """
        pooled, resampled = self._loss_ratios()
        foresight, utilisation = np.meshgrid(self.foresights, self.utilisations, indexing="ij")
        profit = self.premium.mean() - self.paid.mean(0)
        return _frame(
            {"foresight": foresight, "utilisation": utilisation, "profit": profit},
            loss_ratio=(pooled, resampled),
        )

    def break_even(self) -> "pd.DataFrame":
        """The utilisation at which the loss ratio first reaches 1 (u*).

        Returns:
            A row for each `foresight`, with `break_even`, which is infinite if it is not reached;
            and its paired `shift` from the least foresight, which counts infinity as full use.
        """
        found = [_first_crossing(self.utilisations, x) for x in self._loss_ratios()]
        shifts = [x.clip(max=1) - x.clip(max=1)[..., :1] for x in found]
        return _frame({"foresight": self.foresights}, break_even=found, shift=shifts)

    def threshold(self, utilisations: Sequence[float] = (0.6, 0.7, 0.8, 0.9)) -> "pd.DataFrame":
        """The least foresight at which the membership makes a loss (λ*).

        Args:
            utilisations: the shares of the rides that are taken, from 0 to 1.

        Returns:
            A row for each `utilisation`, with the `threshold`. It is infinite if there is none.
        """
        between = np.stack(
            [np.interp(utilisations, self.utilisations, row) for row in np.eye(self.paid.shape[-1])]
        )
        found = [
            _first_crossing(self.foresights, np.swapaxes(x @ between, -1, -2))
            for x in self._loss_ratios()
        ]
        return _frame({"utilisation": np.array(utilisations)}, threshold=found)


def _frame(columns: dict[str, Tensor], **resampled: Sequence[Tensor]) -> "pd.DataFrame":
    import pandas as pd

    for name, (value, others) in resampled.items():
        columns[name], (columns[f"{name}_low"], columns[f"{name}_high"]) = value, interval(others)
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()})


def selective_exercise(
    key: Array, months: Months, premium: Term, foresights: Sequence[float] = FORESIGHTS
) -> Exercise:
    """Let members take their dearest rides first, as far as they can foresee them.

    They take rides in falling order of λ·z + √(1 − λ²)·ε. Here z is the normal score of a ride's
    fare within the month, and the noise ε is the same for every λ.

    Args:
        key: a JAX random key.
        months: from `simulate_months`.
        premium: what each member paid: one number, or `[members]`.
        foresights: the values of λ to try, from 0 to 1.

    Returns:
        An `Exercise`, whose methods give the figures.
    """
    from scipy.special import ndtri

    foresight = np.unique(np.asarray(foresights, float))[:, None]
    require(
        foresight.size and foresight.min() >= 0 and foresight.max() <= 1,
        "foresight must be from 0 to 1",
    )
    fare, payout = (np.asarray(x, float)[:, None] for x in months)
    score = ndtri((fare.argsort(-1).argsort(-1) + 0.5) / fare.shape[-1])
    noise_key, seed_key = jax.random.split(key)
    noise = np.asarray(jax.random.normal(noise_key, fare.shape, jnp.float32))
    order = np.argsort(-(foresight * score + np.sqrt(1 - foresight**2) * noise), -1)
    paid = np.pad(np.take_along_axis(payout, order, -1).cumsum(-1), [(0, 0), (0, 0), (1, 0)])
    paid[..., -1] = payout.sum(-1)  # so that rounding, too, is the same for every λ
    seed = int(jax.random.bits(seed_key, (), jnp.uint32))
    each = np.broadcast_to(np.asarray(premium, float), len(fare))
    return Exercise(foresight[:, 0], paid, each, seed)


def long_ride_exposure(
    rides: Rides,
    strike: Term,
    *,
    count: int,
    tariff: Tariff | None = None,
    amount: float | None = None,
    shifts: Sequence[float] = (0, 0.5, 1, 1.5, 2, 2.5, 3),
    zeta: Term = 0.0,
    rate: float = 0.0,
    **fare: Amount,
) -> "pd.DataFrame":
    """What a flat cap and a fixed discount each cost as members shift toward longer rides.

    Args:
        rides: the rides that the contract may cover.
        strike: the flat cap.
        count: the most rides that a member may take (M).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        amount: the fixed discount on each ride. The default is the cap's payout per ride before any
            shift.
        shifts: each ride's chance is multiplied by its distance to each of these powers.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year, as one number.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A row for each `shift`, with the members' `mean_km`, `flat_cap_cost`, `flat_cap_loss_ratio`,
        `fixed_discount_cost` and `fixed_discount_bound`.
    """
    powers = np.array([0, *shifts])[:, None]
    weight = np.asarray(rides.weight) * np.asarray(rides.metres).clip(1) ** powers
    shifted = rides._replace(weight=weight / weight.sum(1, keepdims=True))
    quote = membership(shifted, strike, count=count, tariff=tariff, zeta=zeta, rate=rate, **fare)
    cap = np.asarray(quote.premium)
    amount = max(float(cap[0] / count), 0.0) if amount is None else amount
    meter: dict[str, Amount] = {name: fare.get(name) for name in METER_TERMS}
    fixed = fixed_discount(shifted, amount, count=count, tariff=tariff, rate=rate, **meter)
    columns = {
        "mean_km": shifted.average(rides.metres) / 1000,
        "flat_cap_cost": cap,
        "flat_cap_loss_ratio": ratio(cap, cap[0]),
        "fixed_discount_cost": fixed.expected,
        "fixed_discount_bound": fixed.bound,
    }
    after = {name: np.asarray(x)[1:] for name, x in columns.items()}
    return _frame({"shift": np.array(shifts, float), **after})

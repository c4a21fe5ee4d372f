"""How a book's price and risk move with its terms, as tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxprice.arrays import Mixture, elementwise, mixture_greeks
from jaxprice.compute import run
from jaxprice.kernel import (
    Contract,
    Distance,
    PerTrip,
    Tariff,
    Term,
    as_floats,
    draw_trips,
    expected_fare,
    gaussian,
    mean_distance,
)
from jaxprice.pricing import Forecast, Outputs, Terms, quotes
from jaxprice.risk import Shocks, book_cvar, cvar
from jaxprice.terms import Amount

if TYPE_CHECKING:
    import pandas as pd

_SCENARIOS = 1_000_000


def _quotes(duration: Mixture, distance: Distance, terms: Terms) -> dict[str, PerTrip]:
    forecast = Forecast(duration, distance, as_floats(mean_distance(duration, distance)))
    return quotes(forecast, terms, outputs=Outputs())


def frontier(
    law: Mixture,
    distance: Distance,
    *,
    tariff: Tariff | None = None,
    strike_ratios: Sequence[float] = tuple(np.round(np.arange(0.9, 1.205, 0.02), 2)),
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    seed: int = 0,
    shocks: Shocks | None = None,
    **fare: Amount,
) -> "pd.DataFrame":
    """How a book's premium and its tail loss trade off against its caps.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[trips, components]`.
        distance: metres, `[trips]`; or the result of `jaxprice.forecast_distance`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        strike_ratios: the caps to try, as multiples of each trip's expected fare.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        seed: for the random draws.
        shocks: from `jaxprice.shocks_of`.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A row for each `strike_ratio`: the mean `strike`, `premium` and `exercise_probability`;
        `premium_share`, of the expected fares; and `cvar_95`, the simulated mean loss on the worst
        5% of rides. With `shocks`, `book_cvar_95` is the whole book's mean loss in its worst 5% of
        outcomes.
    """
    import pandas as pd

    rows, struck = [], []
    with jax.enable_x64(True):
        contract = Contract.of(distance, 0.0, tariff, zeta, rate, lead, **fare)
        durations, drawn = draw_trips(
            jax.random.key(seed), law, contract, max(_SCENARIOS // len(law.means), 1)
        )
        for ratio in strike_ratios:
            terms = Terms(
                tariff,
                strike_ratio=float(ratio),
                zeta=zeta,
                rate=rate,
                lead=lead,
                **fare,
            )
            given = jax.tree.map(as_floats, (law, distance, terms.with_columns({})))
            found = run(_quotes, given)
            payout = gaussian.payout(durations, drawn._replace(strike=found["strike"]))
            means = {k: found[k].mean() for k in ("strike", "premium", "exercise_probability")}
            share = found["premium"].sum() / found["expected_fare"].sum()
            tail = cvar(np.asarray(payout) - found["premium"])
            rows.append({"strike_ratio": ratio, **means, "premium_share": share, "cvar_95": tail})
            struck.append(contract._replace(strike=found["strike"]))
    if shocks is not None and struck:
        tails = [book_cvar(law, contract, shocks, seed)[0] for contract in struck]
        return pd.DataFrame(rows).assign(book_cvar_95=tails)
    return pd.DataFrame(rows)


def greeks_surface(
    law: Mixture,
    distance: Distance,
    *,
    tariff: Tariff | None = None,
    strike_ratios: Sequence[float] = tuple(np.round(np.arange(0.8, 1.2025, 0.005), 3)),
    zetas: Sequence[float] = (0.0, 0.05, 0.1),
    variance_factors: Sequence[float] = (0.5, 1.0, 2.0),
    rate: float = 0.0,
    lead: float = 0.0,
    **fare: Amount,
) -> "pd.DataFrame":
    """The Greeks of one trip over a grid of terms. Of a book, it takes the trip of median duration.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[trips, components]`.
        distance: metres, `[trips]`; or the result of `jaxprice.forecast_distance`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        strike_ratios: the caps to try, as multiples of each trip's expected fare.
        zetas: the cutoffs ζ to try.
        variance_factors: the factors on the duration's variance to try.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A row for each `strike_ratio`, `zeta` and `variance_factor`, with the `strike` and the
        columns of `Greeks`.
    """
    import pandas as pd

    parts = [np.asarray(x, float).reshape(-1, x.shape[-1]) for x in law]
    middle = np.argsort(Mixture(*parts).mean)[len(parts[0]) // 2]
    trip = Mixture(*(x[middle] for x in parts))
    metres, own = jax.tree.map(
        lambda x: np.asarray(x)[middle] if np.ndim(x) else x, (distance, fare)
    )
    zetas = zetas if fare.get("band") is None else [0.0]
    factor, zeta, ratio = (
        x.ravel() for x in np.meshgrid(variance_factors, zetas, strike_ratios, indexing="ij")
    )
    # A component stretched below zero seconds stays at zero.
    means = (trip.mean + np.sqrt(factor)[:, None] * (trip.means - trip.mean)).clip(0)
    stretched = Mixture(trip.weights, means, factor[:, None] * trip.variances)
    strike = ratio * np.asarray(
        elementwise(expected_fare, trip, Contract.of(metres, 0.0, tariff, **own))
    )
    found = mixture_greeks(
        stretched, metres, strike, tariff=tariff, zeta=zeta, rate=rate, lead=lead, **own
    )
    grid = {"strike_ratio": ratio, "zeta": zeta, "variance_factor": factor, "strike": strike}
    return pd.DataFrame(grid | found._asdict())

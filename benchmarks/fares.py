"""Guarantees settled on New York's real fares: the learned meter, linear tariffs and LightGBM."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import calibrate
import jaxprice
from benchmarks.boosting import weekly
from benchmarks.forward import END, SPLIT, UNSEEN, payouts_under, print_scores, score
from benchmarks.harness import KNOWN_DISTANCE, Row, race, shared_file
from calibrate.holding_out import FROZEN
from calibrate.meter import is_near
from jaxprice.files import load, with_fare
from jaxprice.kernel import Contract, Distance, Tariff, Tensor, draw_trips
from jaxprice.meters import Charges, linear_design
from jaxprice.risk import score_draws
from jaxprice.tables import Trips, screen

_DRAWS, _PIECE = 100, 20_000


def green_records() -> tuple[pd.DataFrame, pd.DataFrame]:
    """2023's records as published, before March and from then on."""
    files = sorted(shared_file("green_2023").glob("*.parquet"))
    raw = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    time = raw.lpep_pickup_datetime
    return raw[(time >= "2023-01-01") & (time < SPLIT)], raw[(time >= SPLIT) & (time < END)]


@jax.jit
def _crps(
    key: jax.Array,
    forecast: jaxprice.Mixture,
    distance: Distance,
    tariff: Tariff | None,
    fare: Tensor,
) -> Tensor:
    """An unbiased estimate of each fare's CRPS, from draws."""
    duration, contract = draw_trips(key, forecast, Contract.of(distance, 0.0, tariff), _DRAWS)
    drawn = contract.fare(duration)
    return jnp.abs(drawn - fare).mean(0) - 0.5 * jnp.abs(drawn[1:] - drawn[:-1]).mean(0)


def score_fares(result: calibrate.Backtest, law: str, tariff: Tariff | None = None) -> pd.DataFrame:
    """`forward.score`, with the CRPS of the fare."""
    result = replace(result, terms=replace(result.terms, tariff=tariff or result.terms.tariff))
    given, crps = (result.forecasts[law], result.distances[law], result.trips["fare"]), []
    for first in range(0, len(result.trips), _PIECE):
        *forecast, fare = jax.tree.map(lambda x, first=first: x[first : first + _PIECE], given)
        crps.append(_crps(jax.random.key(first), *forecast, result.terms.tariff, fare))
    return score(result, law).assign(crps=np.concatenate(crps))


def _linear_tariffs(trips: Trips) -> dict[str, Tariff]:
    design, found = linear_design(Charges.of(trips)).T, {}
    for name, loss in (("Least-squares tariff", "linear"), ("Robust tariff", "soft_l1")):
        fit = least_squares(
            lambda x: design @ x - trips["fare"], np.ones(3), loss=loss, f_scale=0.1
        )
        found[name] = Tariff(*fit.x.tolist())
    return found


def score_peers(
    trips: Trips, usual: np.ndarray, known: pd.DataFrame | None = None
) -> dict[str, pd.DataFrame]:
    """Both forms of LightGBM, about each trip's `usual` fare. See `weekly` for what is `known`."""
    weeks: dict[str, list[pd.DataFrame]] = {
        "LightGBM quantiles": [],
        "LightGBM mean and spread": [],
    }
    for own, scaled, regressed in weekly(trips, "fare", usual, SPLIT, known, regress=True):
        assert regressed is not None
        for rows, fares in zip(weeks.values(), (regressed, scaled), strict=True):
            fare = trips["fare"][own]
            found = {"time": trips["start_time"][own], "crps": score_draws(fares, fare)[0]}
            rows.append(pd.DataFrame(found | payouts_under(fares, fare)))
    return {name: pd.concat(rows) for name, rows in weeks.items()}


def run(scale: float) -> Iterator[Row]:
    """Every sale to the green taxis of 2023. Below scale 1, no LightGBM."""
    records, future = green_records()
    past = load(records, "fit", with_fare(KNOWN_DISTANCE, "fare_amount"))
    law, past = (
        calibrate.fit(records, fare="fare_amount", options=KNOWN_DISTANCE).law,
        past.take(screen(past)[0]),
    )
    assert law.meter is not None
    result = calibrate.backtest(future, law, live=True, on_reject=lambda rows: None)
    by_meter = past.take(is_near(law.meter.card.meters[0], Charges.of(past)))
    scores = {"Learned meter": score_fares(result, law.name)}
    scores["Learned meter, all frozen"] = score_fares(result, law.name + FROZEN)
    scores |= {k: score_fares(result, law.name, x) for k, x in _linear_tariffs(by_meter).items()}
    if scale >= 1:
        paid, year = past.take(past["fare"] > 0), Trips.join([past, result.trips])
        line = np.polynomial.Polynomial.fit(paid["distance_m"], paid["fare"], 1)
        scores |= score_peers(year, line(year["distance_m"]))
    print_scores(f"March to December, {len(result.trips):,} sales", scores)
    print_scores("July to December alone", {k: x[x.time >= UNSEEN] for k, x in scores.items()})
    outcomes = result.by_outcome().query("law == @law.name")
    print(
        outcomes[["outcome", "trips", "premium", "payout", "loss_ratio"]].round(3).to_string(),
        end="\n\n",
    )

    asked = result.trips.part(slice(0, int(200_000 * min(scale, 1))))
    price = partial(jaxprice.price_arrays, law, jaxprice.encode(asked, law))
    times = race({"meter": price, "tariff": partial(price, tariff=Tariff(3.0, 0.5, 1.6))}, 3)
    ours, plain = (1e9 * x / len(asked) for x in times.values())
    yield Row("`price_arrays` by the learned meter", "ns a trip", ours, "by a tariff", plain)

"""The whole path on a made-up city."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxprice_cli.display import Records, Summary, progress, records, say
from jaxprice_cli.flags import Seed

if TYPE_CHECKING:
    from jaxprice.laws import Law
    from jaxprice.tables import Trips

_FOLDER = Path("jaxprice-demo")
_FILES = ("trips.csv", "new_trips.csv", "model", "quotes.csv", "report.html")
_DRIFTING_FILES = ("drifting_trips.csv", "drifting.model", "live.html")
_OFFER_FILES = ("first_log.csv", "later_log.csv", "demand", "decision.html")


def _decision(output: Path, law: "Law", trips: "Trips", seed: int) -> dict[str, Any]:
    """Try offers on made-up riders, learn who buys in three weeks, and judge that on the rest."""
    import numpy as np

    import calibrate
    import jaxprice
    from jaxprice.files import write_table
    from jaxprice.kernel import QUEBEC
    from jaxprice.pricing import History
    from jaxprice_cli.decision import write_decision

    history: Any = History.of(trips)  # which is then read only once
    guess = calibrate.stated_demand(take_up=0.3, elasticity=-1.5, foresight=0.2)
    tried = jaxprice.offer(trips, guess, law, history=history, explore=0.5, seed=seed)
    trips = trips.with_columns(**{x: tried[x].to_numpy() for x in ("strike", "fee", "fee_jitter")})
    quotes = jaxprice.price(trips, law, history=history)

    # Riders would pay more for more cover, and more on a ride that they sense will be slow.
    delay = (trips["duration_s"] - quotes.mean_s) / quotes.variance_s2**0.5
    mood = np.random.default_rng(seed).normal(0.3 * np.tanh(delay), 0.5)
    worth = 2 * np.sqrt(quotes.premium * quotes.variance_s2**0.5 * QUEBEC.per_second / 2)
    log = trips.with_columns(bought=1.0 * (trips["fee"] < (worth * np.exp(mood)).to_numpy()))
    is_later = log["start_time"] >= np.datetime64("2024-05-13")
    for name, rows in (("first_log.csv", ~is_later), ("later_log.csv", is_later)):
        write_table(log.take(rows).to_table(), output / name)

    demand = calibrate.fit_demand(log.take(~is_later), law, history=history).demand
    jaxprice.save_demand(demand, output / "demand")
    profit = calibrate.evaluate_offers(log.take(is_later), demand, law, history=history, seed=seed)
    write_decision(profit, "a synthetic city with made-up riders", output / "decision.html")
    return profit.summary()


def _drifting_city(output: Path, trips: int, seed: int) -> tuple[Records, "Law", "Trips"]:
    """Fit on three weeks of a city that slows by 2% a week, and sell for five more."""
    import numpy as np

    import calibrate
    import jaxprice
    from jaxprice.files import write_table
    from jaxprice.tables import synthetic_city
    from jaxprice_cli.fitting import backtest_summary
    from jaxprice_cli.report import write_report

    city = synthetic_city(3 * max(trips, 1000), 16, seed, days=56, shocks=0.04, drift=0.02)
    later = city["start_time"] >= np.datetime64("2024-04-22")
    law = calibrate.fit(city.take(~later)).law
    jaxprice.save_model(law, output / "drifting.model")
    write_table(city.take(later).to_table(), output / "drifting_trips.csv")
    result = calibrate.backtest(city.take(later), law, live=True, seed=seed)
    tables = backtest_summary(result, {}).tables
    write_report(result, tables, "a synthetic city that slows down", output / "live.html")
    weeks: dict[str, dict[str, object]] = {}
    for row in tables["by_week"]:
        weeks.setdefault(row["week"], {"week": row["week"]})[row["law"]] = row["loss_ratio"]
    return list(weeks.values()), law, city.take(later)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")] = _FOLDER,
    trips: Annotated[int, Option(min=50, max=10_000_000, help="How many trips to make up.")] = 4000,
    seed: Seed = 0,
) -> Summary:
    """Fit, price, backtest and choose an offer on a synthetic city, offline."""
    import numpy as np

    import calibrate
    import jaxprice
    from jaxprice.files import own_files, write_table
    from jaxprice.tables import synthetic_city
    from jaxprice_cli.fitting import backtest_summary
    from jaxprice_cli.report import write_report
    from jaxprice_cli.settings import describe

    say("These trips are synthetic. For real ones, run `jaxprice fetch quebec`.")
    city = synthetic_city(trips, 32, seed)
    new = np.arange(trips) % 5 == 0
    paths = [output / name for name in (*_FILES, *_DRIFTING_FILES, *_OFFER_FILES)]
    with own_files(paths), progress("Fitting and pricing"):
        write_table(city.take(~new).to_table(), output / "trips.csv")
        write_table(city.take(new).to_table(), output / "new_trips.csv")
        laws = {
            name: calibrate.fit(output / "trips.csv", name, traffic=name == "mixture").law
            for name in ("route", "mixture")
        }
        jaxprice.save_model(laws["mixture"], output / "model")
        # The new trips are from the same weeks as the rest, so traffic would see their future.
        laws["mixture"] = replace(laws["mixture"], live=None)
        quotes = jaxprice.price(output / "new_trips.csv", laws["mixture"], greeks=True)
        write_table(quotes, output / "quotes.csv")
        result = calibrate.backtest(output / "new_trips.csv", laws, seed=seed)
        weeks, law, later = _drifting_city(output, trips, seed)
        earned = _decision(output, law, later, seed)
        shown = (
            "mean_strike",
            "mean_fee",
            "take_up",
            "profit",
            "profit_low",
            "profit_high",
            "bad_day",
        )
        weekly = {
            "loss_ratio_as_a_city_slows": weeks,
            "best_offer": [{x: earned[x] for x in shown}],
        }
        judged = backtest_summary(result, {})
        write_report(result, judged.tables, "a synthetic city", output / "report.html")
    assert judged.shown is not None
    columns = ["trip_id", "mean_s", "strike", "premium", "d_strike"]
    first = {"first_quotes": records(quotes[columns].head())}
    facts = {
        "data": "synthetic",
        "trips_fitted": int((~new).sum()),
        "trips_priced": len(quotes),
        **describe(result.terms, learned=False),
        "folder": str(output),
        "report": str(output / "report.html"),
        "live_report": str(output / "live.html"),
        "decision": str(output / "decision.html"),
    }
    return Summary(
        facts,
        first | {"backtest": judged.tables["laws"]} | weekly,
        first | {"backtest": judged.shown["laws"]} | weekly,
    )

"""The whole path on a made-up city."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxprice_cli.display import Records, Summary, progress, records, say
from jaxprice_cli.flags import Seed

_FOLDER = Path("jaxprice-demo")
_FILES = ("trips.csv", "new_trips.csv", "model", "quotes.csv", "report.html")
_DRIFTING_FILES = ("drifting_trips.csv", "drifting.model", "live.html")


def _drifting_city(output: Path, trips: int, seed: int) -> Records:
    """Fit on three weeks of a city that slows by 2% a week, and sell for five more."""
    import numpy as np

    import calibrate
    import jaxprice
    from jaxprice.files import write_table
    from jaxprice.tables import synthetic_city
    from jaxprice_cli.fitting import backtest_summary
    from jaxprice_cli.report import write_report

    city = synthetic_city(3 * trips, 16, seed, days=56, shocks=0.04, drift=0.02)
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
    return list(weeks.values())


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")] = _FOLDER,
    trips: Annotated[int, Option(min=50, max=10_000_000, help="How many trips to make up.")] = 4000,
    seed: Seed = 0,
) -> Summary:
    """Fit, price and backtest on a synthetic city, offline."""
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
    paths = [output / name for name in (*_FILES, *_DRIFTING_FILES)]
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
        weekly = {"loss_ratio_as_a_city_slows": _drifting_city(output, trips, seed)}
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
    }
    return Summary(
        facts,
        first | {"backtest": judged.tables["laws"]} | weekly,
        first | {"backtest": judged.shown["laws"]} | weekly,
    )

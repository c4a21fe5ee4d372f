"""Commands that get data ready."""

from dataclasses import asdict, dataclass
from typing import Annotated, Literal

from typer import Argument, Option

from jaxprice_cli.display import Summary, records
from jaxprice_cli.flags import Output, ReadFlags


def fetch(
    name: Annotated[Literal["quebec"], Argument(help="The data set.")],
    url: Annotated[str | None, Option(help="A mirror to use. The hash must still match.")] = None,
) -> Summary:
    """Download a public data set to the cache and check its hash."""
    from jaxprice.files import DATASETS, download

    dataset = DATASETS[name]
    path = download(dataset._replace(url=url or dataset.url))
    return Summary({"path": str(path), "sha256": dataset.sha256, "credit": dataset.credit})


@dataclass(frozen=True)
class CleaningFlags:
    """See `jaxprice.Cleaning`."""

    max_gap_s: Annotated[float, Option(help="Split a trip where points are further apart.")] = 120
    max_idle_s: Annotated[float, Option(help="Split a trip where it idles for longer.")] = 240
    idle_kmh: Annotated[float, Option(help="Slower than this is idling.")] = 2
    trim_kmh: Annotated[float, Option(help="Trim ends that are slower.")] = 10
    min_median_kmh: Annotated[float, Option(help="Drop trips with a lower median speed.")] = 20
    min_top_kmh: Annotated[float, Option(help="Drop trips with a lower top speed.")] = 35
    min_distance_m: Annotated[float, Option(help="Drop shorter trips.")] = 1000


def prepare(
    points: Annotated[
        list[str],
        Argument(metavar="POINTS", help="Files, folders or globs; - for standard input."),
    ],
    rules: CleaningFlags,
    reading: ReadFlags,
    output: Output = None,
) -> Summary:
    """Turn map-matched GPS points into an edge table."""
    import jaxprice
    from jaxprice.files import write_table
    from jaxprice_cli.settings import job

    with job(points, reading, [output]) as run:
        trips, report = jaxprice.prepare(
            run.source, jaxprice.Cleaning(**asdict(rules)), **run.reading
        )
        write_table(trips, output)
    facts = {
        "trips": trips["trip_id"].nunique(),
        "edge_rows": len(trips),
        **run.account(),
        "output": output,
    }
    return Summary(facts, {"rules": records(report)})

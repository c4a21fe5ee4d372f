"""Flags that several commands take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

Input = Annotated[
    list[str], Argument(metavar="TRIPS...", help="Files, folders or globs; - for standard input.")
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        help="A .csv, .tsv, .csv.gz, .parquet or .xlsx file. Default: CSV on stdout.",
    ),
]
SideOutput = Annotated[
    Path | None, Option("--output", "-o", help="Also write the table to this file.")
]
_MODEL = Option("--model", "-m", help="A file from `jaxprice fit`.")
Model = Annotated[Path, _MODEL]
OptionalModel = Annotated[Path | None, _MODEL]
Finished = Annotated[
    list[str] | None,
    Option(
        "--history",
        metavar="FINISHED",
        help="Finished trips; each quote uses those ended by its time.",
    ),
]
Slower = Annotated[
    float, Option(help="A scenario: every trip takes this share longer, at the same strike.")
]
Device = Annotated[str | None, Option(help="cpu, gpu or tpu for all such devices; gpu:1 for one.")]
Greeks = Annotated[bool, Option("--greeks", help="Add the premium's derivatives.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="Seed for all random draws.")]
CHUNK_ROWS = 1_000_000
ChunkRows = Annotated[int, Option(min=0, help="Rows to read at a time; 0 for all at once.")]


@dataclass(frozen=True)
class ReadFlags:
    """How to read the input."""

    config: Annotated[
        Path | None, Option(help="TOML with tariff, bins, timezone, columns and units.")
    ] = None
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME=HEADER", help="Map a column, as in duration_s=Elapsed."),
    ] = None
    unit: Annotated[
        list[str] | None, Option(metavar="NAME=UNIT", help="State a unit, as in distance_m=mi.")
    ] = None
    timezone: Annotated[str | None, Option(help="The city's zone, as in America/Toronto.")] = None
    wall_clock: Annotated[
        bool, Option("--wall-clock", help="Times are the city's own, even if labelled UTC.")
    ] = False
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Option(help="For dates like 01/02/2024.")
    ] = None
    decimal: Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")] = None
    encoding: Annotated[str | None, Option(help="The text's encoding, as in cp1250.")] = None
    sheet: Annotated[str | None, Option(help="A workbook's sheet, or an R file's frame.")] = None
    on_error: Annotated[Literal["stop", "skip"], Option(help="On meeting a faulty row.")] = "stop"
    rejects: Annotated[
        Path | None, Option(help="Where skipped rows go. Default: OUTPUT.rejects.csv.")
    ] = None


@dataclass(frozen=True)
class TermFlags:
    """The contract, but for its strike."""

    tariff: Annotated[
        str | None,
        Option(metavar="BASE,PER_MINUTE,PER_KM", help="Default: Quebec's 3.17,0.31,0.90."),
    ] = None
    zeta: Annotated[float, Option(help="Pay only when the fare reaches strike × e^zeta.")] = 0.0
    rate: Annotated[float, Option(help="Continuous interest per year.")] = 0.0
    lead: Annotated[float, Option(help="Seconds until pickup.")] = 0.0
    minimum_fare: Annotated[float | None, Option(help="The least that a trip costs.")] = None
    surge: Annotated[float | None, Option(help="A factor on the meter.")] = None
    max_payout: Annotated[float | None, Option(help="The most that is paid on a trip.")] = None
    band: Annotated[
        float | None,
        Option(help="The strike is an upfront price, honoured within this share of it."),
    ] = None


@dataclass(frozen=True)
class StrikeFlags:
    """The cap."""

    strike: Annotated[float | None, Option(help="One cap for all trips.")] = None
    strike_ratio: Annotated[
        float | None, Option(help="The cap as a multiple of the expected fare. Default: 1.")
    ] = None


@dataclass(frozen=True)
class DeviceFlags:
    """Where to compute."""

    device: Device = None
    precision: Annotated[Literal["float64", "float32"], Option(help="To compute in.")] = "float64"

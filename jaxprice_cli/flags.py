"""Flags that several commands take."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from typer import Argument, Option

from jaxprice.terms import DECLARED, DeclaredTerms, Part, terms_of

Group = TypeVar("Group")
Input = Annotated[
    list[str], Argument(metavar="TRIPS", help="Files, folders or globs; - for standard input.")
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        help="A .csv, .tsv, .csv.gz, .parquet or .xlsx file. Default: CSV on stdout.",
    ),
]
_MODEL = Option("--model", "-m", help="A file from `jaxprice fit`.")
Model = Annotated[Path, _MODEL]
OptionalModel = Annotated[Path | None, _MODEL]
HistoryFlag = Annotated[
    list[str] | None,
    Option(
        "--history",
        metavar="FINISHED",
        help="Finished trips; each quote uses those ended by its time.",
    ),
]
Slower = Annotated[float, Option(help=DECLARED["slower"].help)]
Device = Annotated[str | None, Option(help="cpu, gpu or tpu for all such devices; gpu:1 for one.")]
GreeksFlag = Annotated[bool, Option("--greeks", help="Add the premium's derivatives.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="Seed for all random draws.")]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Take Parquet to a folder on this Dask cluster; `local` starts one.",
    ),
]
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
        Option(
            metavar="NAME=HEADER",
            help="Map a column, as in duration_s=Elapsed. With no HEADER, it is blank.",
        ),
    ] = None
    unit: Annotated[
        list[str] | None, Option(metavar="NAME=UNIT", help="State a unit, as in distance_m=mi.")
    ] = None
    timezone: Annotated[str | None, Option(help="The city's zone, as in America/Toronto.")] = None
    wall_clock: Annotated[
        bool | None,
        Option(
            help="Times are the city's own, even if labelled UTC. Default: as in the model's fit.",
            show_default=False,
        ),
    ] = None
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


def _with_flags_for(*parts: Part) -> Callable[[type[Group]], type[Group]]:
    """Make a class a group of flags, adding one for each declared term in these parts."""

    def decorate(group: type[Group]) -> type[Group]:
        for name in terms_of(*parts):
            default = getattr(DeclaredTerms, name)
            kind = float | None if default is None else float
            group.__annotations__ |= {name: Annotated[kind, Option(help=DECLARED[name].help)]}
            setattr(group, name, default)
        return dataclass(frozen=True)(group)

    return decorate


@_with_flags_for("option", "meter", "payout")
class TermFlags:
    """The contract, but for its strike."""

    tariff: Annotated[
        str | None,
        Option(
            metavar="BASE,PER_MINUTE,PER_KM",
            help="Default: the model's meter, or else Quebec's 3.17,0.31,0.90.",
        ),
    ] = None


@_with_flags_for("cap")
class StrikeFlags:
    """The cap."""


@dataclass(frozen=True)
class DeviceFlags:
    """Where to compute."""

    device: Device = None
    precision: Annotated[Literal["float64", "float32"], Option(help="To compute in.")] = "float64"

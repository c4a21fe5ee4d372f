"""Flags and the config file, as the library's objects. Flags win."""

import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxprice import limits
from jaxprice.errors import InputError, require, warn
from jaxprice.files import REJECTED, Source, files, refuse_overwrite, reject_writer, replace_only
from jaxprice.kernel import QUEBEC, Tariff
from jaxprice.laws import Law
from jaxprice.learning import iso_time
from jaxprice.pricing import History, Terms, read_for
from jaxprice.saving import load_model
from jaxprice.tables import RUSH_HOURS, OnReject, ReadOptions, TimeBins, Trips
from jaxprice_cli.flags import ReadFlags, StrikeFlags, TermFlags

if TYPE_CHECKING:
    from jaxprice.risk import Shocks

_TEXT_KEYS = ("timezone", "date_order", "decimal", "encoding", "sheet")
_KEYS: dict[str, type] = dict.fromkeys((*_TEXT_KEYS, "rest_bin"), str) | dict.fromkeys(
    ("tariff", "bins", "columns", "units"), dict
)


_KEYS["wall_clock"] = bool
_KINDS = {str: "text", dict: "a table", bool: "true or false"}


def numbers(flag: str, text: str | None) -> tuple[float, ...]:
    """A flag's comma-separated numbers."""
    try:
        return tuple(map(float, text.split(","))) if text else ()
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}") from None


def _source(paths: list[str]) -> Source:
    return "-" if paths == ["-"] else files(paths)


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    require(all("=" in item for item in given or ()), f"{flag} takes NAME=VALUE, not {given}")
    return dict(item.split("=", 1) for item in given or ())


def read_config(path: Path | None) -> dict[str, Any]:
    """A config file's settings, with its tariff and bins as objects."""
    if path is None:
        return {}
    try:
        with path.open("rb") as stream:
            text = stream.read(limits.CONFIG_BYTES + 1)
        require(len(text) <= limits.CONFIG_BYTES, "a config file is limited to 16 KiB")
        require(
            text.count(b"[") + text.count(b"{") <= limits.CONFIG_BRACKETS,
            f"a config file is limited to {limits.CONFIG_BRACKETS} tables and lists",
        )
        config = tomllib.loads(text.decode("utf-8-sig"))
        for key, value in config.items():
            require(key in _KEYS, f"unknown setting {key!r}; the settings are {', '.join(_KEYS)}")
            require(
                isinstance(value, _KEYS[key]),
                f"{key} must be {_KINDS[_KEYS[key]]}",
            )
        for key in config.keys() & {"columns", "units"}:
            require(all(isinstance(x, str) for x in config[key].values()), f"{key} must hold text")
        if "tariff" in config:
            require(
                set(config["tariff"]) == set(Tariff._fields),
                f"tariff needs {', '.join(Tariff._fields)}",
            )
            config["tariff"] = Terms.checked(
                Tariff(**{k: float(str(x)) for k, x in config["tariff"].items()})
            ).tariff
        if "bins" in config:
            config["bins"] = TimeBins(config["bins"], config.get("rest_bin", "other"))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    return config


@dataclass
class Job:
    """One command's input and settings, and an account of the rows that it rejected."""

    source: Source
    config: dict[str, Any]
    options: ReadOptions
    rejects: Path | None
    on_reject: OnReject | None = None
    history: History | None = None
    tally: Counter[str] = field(default_factory=Counter)
    facts: dict[str, Any] = field(default_factory=dict)
    has_meter: bool = False  # whether the model has learned one

    @property
    def bins(self) -> TimeBins:
        """The config file's time bins, or the default."""
        bins: TimeBins = self.config.get("bins", RUSH_HOURS)
        return bins

    @property
    def reading(self) -> dict[str, Any]:
        """Keyword arguments for any function that reads."""
        return {"options": self.options, "on_reject": self.on_reject}

    def terms(
        self,
        flags: TermFlags,
        strike: StrikeFlags | None = None,
        slower: float = 0.0,
        default_tariff: Tariff | None = None,
    ) -> Terms:
        """The contract's terms."""
        charges = numbers("--tariff", flags.tariff)
        require(len(charges) in (0, 3), "--tariff takes three numbers: BASE,PER_MINUTE,PER_KM")
        tariff = Tariff(*charges) if charges else self.config.get("tariff", default_tariff)
        given = vars(flags) | vars(strike or StrikeFlags())
        given.update(tariff=tariff, slower=slower)
        terms = Terms.checked(**given)
        self.options = terms.reading(self.options) or self.options
        if self.history:
            self.history.fares = not terms.has_tariff
        return terms

    def law(self, model: Path | None) -> Law | None:
        """The model's law, if there is one. The summary will say how far its traffic has come."""
        law = load_model(model) if model else None
        self.facts |= traffic_facts(law)
        self.has_meter = bool(law and law.meter)
        return law

    def describe(self, terms: Terms) -> dict[str, Any]:
        """Facts about the terms on which the model priced."""
        return describe(terms, learned=self.has_meter)

    def load(self, model: Path | None) -> tuple[Law | None, Trips]:
        """The model's law, if there is one, and all the trips for it to price."""
        law = self.law(model)
        return law, read_for(self.source, law, **self.reading)

    def shocks(self, trips: Trips, law: Law | None, lead: float) -> "Shocks | None":
        """The city-wide shocks that the trips share, if the model has traffic."""
        from jaxprice.risk import shocks_of

        return shocks_of(trips, law, history=self.history, lead=lead) if law and law.live else None

    def account(self) -> dict[str, Any]:
        """Facts about the model, finished trips and rejected rows, for a summary."""
        fed = self.history.tally if self.history else {}
        found = self.facts | {name.replace(" ", "_"): count for name, count in fed.items()}
        if self.history and self.history.fares_set_aside:
            found["fares_set_aside"] = dict(self.history.fares_set_aside)
        if self.rejects is None:
            return found
        reasons = {
            k.removeprefix(REJECTED): n for k, n in self.tally.items() if k.startswith(REJECTED)
        }
        return found | {
            "rejected_rows": sum(reasons.values()),
            "reasons": reasons,
            "rejects_file": str(self.rejects),
        }


def traffic_facts(law: Law | None) -> dict[str, Any]:
    """The time of a law's latest traffic, and of any new tariff that it has met, for a summary."""
    if law is None or law.live is None:
        return {}
    changed_on = law.live.meter and law.live.meter.new_tariff_on
    found = {"traffic_as_of": iso_time(law.live.time)}
    return found | ({"new_tariff_on": changed_on} if changed_on else {})


def needed(law: Law | None) -> Law:
    """The model, for flags that cannot do without one. It is an error if there is none."""
    if law is None:
        raise InputError("these flags need a model; give one with -m")
    return law


def describe(terms: Terms, *, learned: bool) -> dict[str, Any]:
    """Facts about the terms, for a summary. `learned` says that the model has a meter."""
    default = not terms.has_tariff
    if learned:
        name = (
            "the meter learned from fares" if default else "as given, in place of the learned meter"
        )
    else:
        name = "Quebec (the default)" if default else "as given"
    return {
        "tariff": None if learned and default else (terms.tariff or QUEBEC)._asdict(),
        "tariff_source": name,
        "zeta": terms.zeta,
        "rate": terms.rate,
        **({"lead_s": terms.lead} if terms.lead else {}),
        **terms.fare,
    } | ({"slower": terms.slower} if terms.slower else {})


@contextmanager
def job(
    paths: list[str],
    flags: ReadFlags,
    outputs: Sequence[Path | None],
    inputs: Sequence[Path | None] = (),
    *,
    collect: bool = True,
    history: list[str] | None = None,
) -> Iterator[Job]:
    """Check that no output is an input, and keep rejected rows for as long as the command runs."""
    config = read_config(flags.config)
    spellings: dict[str, Any] = {key: getattr(flags, key) or config.get(key) for key in _TEXT_KEYS}
    options = ReadOptions(
        columns=config.get("columns", {}) | _pairs("--column", flags.column),
        units=config.get("units", {}) | _pairs("--unit", flags.unit),
        wall_clock=config.get("wall_clock") if flags.wall_clock is None else flags.wall_clock,
        **spellings,
    )
    rejects = None
    require(flags.on_error == "skip" or not flags.rejects, "--rejects needs --on-error skip")
    if flags.on_error == "skip":
        beside = next(
            (path for path in outputs if path and not path.is_char_device()), Path("jaxprice")
        )
        rejects = flags.rejects or beside.with_name(f"{beside.stem}.rejects.csv")
        replace_only("table of rejected rows", None if flags.rejects else rejects)
    require(
        not paths == history == ["-"],
        "standard input can hold the trips or their history, not both",
    )
    source, past = _source(paths), _source(history or [])
    refuse_overwrite([*outputs, rejects], [*files(source), *files(past), *inputs, flags.config])
    found = Job(source, config, options, rejects)
    with ExitStack() as stack:
        if rejects and collect:
            found.on_reject = stack.enter_context(reject_writer(rejects, found.tally))
        found.history = History.of(past or None, **found.reading)
        yield found
    if count := found.account().get("rejected_rows"):
        rows = "1 row was" if count == 1 else f"{count:,} rows were"
        warn(f"{rows} rejected; see {found.rejects}")

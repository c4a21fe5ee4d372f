"""Judge laws on trips that they were not fitted to."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
import pyarrow as pa

from calibrate.features import features_from
from calibrate.fitting import LAWS, default_law, fit
from calibrate.holding_out import cross_validate, forecast_each, splits
from calibrate.profit import Profit
from calibrate.recipes import recipe_for
from calibrate.settling import ORDINARY, for_settling, sales
from calibrate.training import for_pickup_law
from calibrate.wording import Rates
from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, run
from jaxprice.errors import either, keyword, require
from jaxprice.files import Source, in_zone, load, with_fare, with_features, with_usual_fare
from jaxprice.kernel import (
    Distance,
    Meter,
    Metered,
    Tariff,
    mean_distance,
)
from jaxprice.laws import Law
from jaxprice.learning import NO_FEATURES, Features, features_of
from jaxprice.pricing import (
    History,
    Terms,
    forecaster_for,
    known_at_quote,
    options_for,
)
from jaxprice.risk import Ledger, OfferColumns, Period, Periods, distributions, figures, settle
from jaxprice.tables import (
    COORDINATES,
    OFFER_COLUMNS,
    RUSH_HOURS,
    Moment,
    OnReject,
    ReadOptions,
    TimeBins,
    Trips,
    driven,
    named_features,
    period_of,
    planned,
    refuse_if_mostly_lost,
    rush_hours,
    screen,
    values,
)
from jaxprice.terms import Amount

if TYPE_CHECKING:
    import pandas as pd

BOOK_STRIKES = (1.0, 1.05)
MARKUPS = (0.0, 0.05, 0.1)
"""The paper's strikes, as logarithms of the multiple of the expected fare."""

BLANK = "(blank)"
FEWEST_JUDGED = 30
"""A bootstrap interval from fewer trips is too narrow to call their group unfair."""

Case = tuple[dict[str, object], Ledger, np.ndarray | None]
"""A row's labels, a ledger, and which of its trips (or all)."""


@dataclass(frozen=True)
class Backtest:
    """Held-out trips with each law's forecasts for them. Get one from `backtest`.

    Its methods give frames of the figures that the manual's page on commands lists, such as
    `loss_ratio` and `crps_s`. A breakdown has a row for each group and law. Most add `unfair`,
    which is true where the loss ratio's 95% interval excludes 1, in a group of 30 trips or more.

    Attributes:
        trips: the held-out trips that are settled.
        forecasts: their durations as a `Mixture` of `[trips, components]`, by the law's label.
        terms: the tariff, the strike and the other terms of the quotes.
        bins: the time bins of `by_time_bin`.
        design: how the trips were held out, in words.
        set_aside: how many rides could not be settled, by the reason, such as a blank fare.
        seed: for the bootstrap intervals.
        live: the models that walked forward, by label.
        distances: each law's forecasts of distance, by label.
        fare: the header of the fares that payouts are settled on, if any.
        finished: all the held-out trips that a live model followed, even those not settled.
        features: the features that the trips can be grouped by.
        outcomes: for each trip, "ordinary" or what was odd about its record, such as a flat fare.
        quotes_knew: what the laws read of each trip, in words.
        history: the replay of the `finished` trips, for a live law.
        rates: those of the first model that learned from fares, as they stood at the end.
    """

    trips: Trips
    forecasts: dict[str, Mixture]
    terms: Terms
    bins: TimeBins
    design: str
    set_aside: dict[str, int]
    seed: int
    live: Mapping[str, Law] = field(default_factory=dict)
    distances: Mapping[str, Distance] = field(default_factory=dict)
    fare: str | None = None
    finished: Trips | None = None
    features: Features = NO_FEATURES
    outcomes: pa.DictionaryArray | None = None
    quotes_knew: str = ""
    history: History | None = None
    rates: Rates | None = None

    @cached_property
    def ordinary(self) -> np.ndarray:
        """Which trips have nothing odd in their records. Only those score a duration's forecast."""
        codes = np.zeros(len(self.trips)) if self.outcomes is None else self.outcomes.indices
        return np.asarray(codes) == 0

    @cached_property
    def _ledgers(self) -> dict[str, Ledger]:
        """Each law's at the backtest's own strikes, which every breakdown shares."""
        return {law: self._settled(law, self.terms.for_trips(self.trips)) for law in self.forecasts}

    def _settled(self, law: str, terms: Terms) -> Ledger:
        predicted = self.forecasts[law], self.distances.get(law, planned(self.trips))
        real = self.trips["duration_s"], driven(self.trips), self.trips.columns.get("fare")
        found: Ledger = run(settle, (*predicted, terms, *real))
        return found

    @property
    def meters(self) -> dict[str, Meter]:
        """Each trip's meter as it was known at the quote, for the laws that learned one."""
        return {law: x.meter for law, x in self.distances.items() if isinstance(x, Metered)}

    def ledger(self, law: str, strike_ratio: float | None = None) -> Ledger:
        """Each trip's outcome under one law.

        Args:
            law: the label of a law, as in `forecasts`.
            strike_ratio: another cap to price at, as a multiple of the expected fare.

        Returns:
            Arrays `[trips]` of the `premium`, `payout`, `fare`, `strike`, `crps` in seconds, and
            `level`: the forecast's chance of a shorter trip.
        """
        terms = self.terms.for_trips(self.trips)
        if strike_ratio is None or strike_ratio == terms.strike_ratio:
            return Ledger(*map(np.array, self._ledgers[law]))
        return self._settled(law, replace(terms, strike=None, strike_ratio=strike_ratio))

    def summary(self) -> "pd.DataFrame":
        """The figures over all the trips.

        Returns:
            A row for each law.
        """
        return self._frame([({"law": law}, self.ledger(law), None) for law in self.forecasts])

    def profit(self, law: str) -> Profit:
        """What the offers in the table's own columns earned.

        A `bought` column says who bought. With `take_up` in its place, each ride counts for its
        chance of a sale, and its payout for the share of its premium that is `expected_payout`.
        So the law should be the one that made the offers.

        Args:
            law: the label of a law, as in `forecasts`.

        Returns:
            Each ride's sale and payout, whose methods give the figures.
        """
        ledger, columns, offers = self.ledger(law), self.trips.columns, OfferColumns.of(self.trips)
        require("fee" in columns, "these trips have no fee column")
        assert offers is not None
        fee, take_up, expected = jax.tree.map(np.asarray, offers)
        claimed = None if expected is None else fee * take_up - expected
        if "bought" in columns:
            sold = np.nan_to_num(columns["bought"])
            paid = sold * ledger.payout
        else:
            offers.warn_if_at_random()
            if self.terms.band is None:
                offers.costs(ledger.premium).check()
            sold, paid = take_up, offers.paid(ledger.premium, ledger.payout)
        strike, fare, sold, paid = map(np.asarray, (ledger.strike, ledger.fare, sold, paid))
        known = self.trips["start_time"], self.quotes_knew
        return Profit(strike, columns["fee"], fare, sold, paid, claimed, *known, seed=self.seed)

    def by_strike(self, markups: Sequence[float] = MARKUPS) -> "pd.DataFrame":
        """The figures at several strikes.

        Args:
            markups: each strike is e^markup times the expected fare.

        Returns:
            A row for each `strike_ratio` and law.
        """
        cases = [(law, float(np.exp(markup))) for markup in markups for law in self.forecasts]
        return self._frame(
            [({"strike_ratio": k, "law": law}, self.ledger(law, k), None) for law, k in cases]
        )

    def by_outcome(self) -> "pd.DataFrame":
        """What odd rides cost, such as those at a flat fare or with an impossible duration.

        They were sold like any other, so every other table includes them.

        Returns:
            A row for each `outcome` and law: "ordinary", "odd", and then each kind of odd ride. It
            has the total `premium` and `payout`, and the figures.
        """
        groups = {ORDINARY: self.ordinary, "odd": ~self.ordinary}
        if self.outcomes is not None:
            codes, kinds = np.asarray(self.outcomes.indices), self.outcomes.dictionary.to_pylist()
            groups |= {f"odd: {kind}": codes == k for k, kind in enumerate(kinds) if k}
        ledgers = self._ledgers
        cases: list[Case] = [
            ({"outcome": name, "law": law}, ledger, np.flatnonzero(chosen))
            for name, chosen in groups.items()
            for law, ledger in ledgers.items()
            if chosen.any()
        ]
        totals = {
            name: [getattr(ledger, name)[chosen].sum() for _, ledger, chosen in cases]
            for name in ("premium", "payout")
        }
        return self._frame(cases).assign(**totals)

    def by_time_bin(self) -> "pd.DataFrame":
        """The figures by the time bin of the pickup.

        Returns:
            A breakdown by `time_bin`.
        """
        return self._split("time_bin", self.bins.names, self.bins.of(self.trips["start_time"]))

    def by_length(self) -> "pd.DataFrame":
        """The figures by quartile of the distance that was planned, or else expected.

        Returns:
            A breakdown by `length_km`.
        """
        law, km = next(iter(self.forecasts)), planned(self.trips) / 1000
        if np.isnan(km).any():  # To group by the distance driven would be to choose by the outcome.
            expected = mean_distance(self.forecasts[law], self.distances[law]) / 1000
            km = np.where(np.isnan(km), expected, km)
        cuts = np.quantile(km, np.linspace(0, 1, 5))
        labels = [f"{low:.1f} to {high:.1f}" for low, high in pairwise(cuts)]
        return self._split("length_km", labels, cuts[1:-1].searchsorted(km))

    def by_premium(self) -> "pd.DataFrame":
        """The figures by decile of each law's own premium.

        Returns:
            A breakdown by `premium_decile`, from 1 for the cheapest tenth of the trips.
        """
        ledgers = self._ledgers
        deciles = {k: np.array_split(np.argsort(x.premium), 10) for k, x in ledgers.items()}
        return self._breakdown(
            ({"premium_decile": k + 1, "law": law}, ledger, deciles[law][k])
            for k in range(min(10, len(self.trips)))
            for law, ledger in ledgers.items()
        )

    def by_zone(
        self, end: Literal["origin", "destination"] = "origin", most: int = 12
    ) -> "pd.DataFrame":
        """The figures for the busiest zones.

        Args:
            end: which end of a trip to group it by.
            most: how many zones to give.

        Returns:
            A breakdown by zone, largest first.
        """
        require(end in self.trips.columns, f"these trips have no {end} to group by")
        return self._largest(end, self.trips[end], most)

    def by_feature(self, name: str, most: int = 30) -> "pd.DataFrame":
        """The figures by a category's values, or by ranges of a number.

        Args:
            name: the feature's header, or "holiday".
            most: how many of the commonest values to give.

        Returns:
            A breakdown by `value`.
        """
        return self._largest("value", self.features.groups(self.trips, name), most)

    def by_period(self, period: Literal["day", "week", "month"] = "week") -> "pd.DataFrame":
        """The figures by the period of the pickup.

        Args:
            period: the length of a period. A week begins on Monday.

        Returns:
            A breakdown by period, each named by its first day.
        """
        first, group = np.unique(period_of(self.trips["start_time"], period), return_inverse=True)
        return self._split(period, list(map(str, first)), group)

    def book(self, law: str, period: Period | Sequence[Period] = "day") -> "pd.DataFrame":
        """A live model's `jaxprice.risk` in each period, beside what was really paid.

        Args:
            law: the label of a law, as in `forecasts`.
            period: "day" or "week". A list of both takes less time than a call for each.

        Returns:
            The columns of `jaxprice.risk` and `paid`, for each period and for a `strike_ratio` of 1
            and of 1.05 times the fare that was expected when the period began. `by` is its length.
        """
        import pandas as pd

        require(law in self.live, "a book's risk needs a law that was tested live")
        trips = self.trips.without("strike", *OFFER_COLUMNS)
        cases = [replace(self.terms, strike=None, strike_ratio=x) for x in BOOK_STRIKES]
        forecaster = forecaster_for(self.live[law], Hardware(), self.history, self.terms.lead)
        lengths: Sequence[Period] = [period] if isinstance(period, str) else period
        book = Periods(forecaster, lengths, None, None, cases)
        book.add(trips)
        frames = []
        for by in lengths:
            found = distributions(book, by, (0.025, 0.25, 0.75, 0.975), 4000, self.seed)
            each = zip(BOOK_STRIKES, found, strict=True)
            frames += [
                x.periods.drop(columns="paying").assign(strike_ratio=k, by=by) for k, x in each
            ]
        return pd.concat(frames, ignore_index=True)

    def _largest(self, name: str, ids: pa.Array, most: int) -> "pd.DataFrame":
        """The figures for the commonest ids, by size. Ids coded by a dictionary keep its order."""
        coded = ids.dictionary_encode()
        labels = [*map(str, coded.dictionary.to_pylist()), BLANK]
        codes = values(coded.indices, len(labels) - 1)
        kept = np.argsort(-np.bincount(codes), kind="stable")[:most]
        kept = np.sort(kept) if pa.types.is_dictionary(ids.type) else kept
        rank = np.full(len(labels), -1)
        rank[kept] = np.arange(len(kept))
        return self._split(name, [labels[k] for k in kept], rank[codes])

    def _split(self, name: str, labels: Sequence[str], group: np.ndarray) -> "pd.DataFrame":
        ledgers = self._ledgers
        return self._breakdown(
            ({name: labels[index], "law": law}, ledger, np.flatnonzero(group == index))
            for index in np.unique(group[group >= 0])
            for law, ledger in ledgers.items()
        )

    def _breakdown(self, cases: Iterable[Case]) -> "pd.DataFrame":
        """The figures, with `unfair` set where the loss ratio's interval excludes 1."""
        found = self._frame(cases)
        excludes_one = (found.loss_ratio_low > 1) | (found.loss_ratio_high < 1)
        return found.assign(unfair=excludes_one & (found.trips >= FEWEST_JUDGED))

    def _frame(self, cases: Iterable[Case]) -> "pd.DataFrame":
        """A row for each case."""
        import pandas as pd

        rows = []
        for labels, ledger, chosen in cases:
            own = slice(None) if chosen is None else chosen
            times, part = self.trips["start_time"][own], Ledger(*(x[own] for x in ledger))
            rows.append(labels | figures(part, self.seed, times, self.ordinary[own]))
        return pd.DataFrame(rows)


def bands_held(book: "pd.DataFrame") -> "pd.DataFrame":
    """From `Backtest.book`: the share of periods whose payout fell in each central band."""
    bands = {"band_95": ("q0.025", "q0.975"), "band_50": ("q0.25", "q0.75")}
    bands["independent_95"] = ("independent_q0.025", "independent_q0.975")
    held = book.assign(
        **{k: book.paid.between(book[low], book[high]) for k, (low, high) in bands.items()}
    )
    shares = {name: (name, "mean") for name in bands}
    groups = held.groupby(["by", "strike_ratio"], as_index=False)
    return groups.agg(periods=("paid", "size"), **shares)


def _options_for(laws: Mapping[str, Law], terms: Terms, options: ReadOptions) -> ReadOptions:
    """`options` that read all that some fitted models need, in the way of the last of them."""
    for law in laws.values():
        options = options_for(law, options)
        if law.meter and not terms.has_tariff:
            options = with_usual_fare(options, law.meter.column)
    for label, law in laws.items():
        require(
            law.meter or terms.has_tariff or not options.columns.get("fare"),
            f"{label} has no meter to price these fares by. Give the {keyword('tariff')}, or refit "
            f"it with {keyword('fare')}",
        )
    schemas = [law.schema for law in laws.values()]
    learned = tuple(dict.fromkeys(name for x in schemas for name in x.learned))
    derived = ("needs_distance", "area", "cells_for_zones", "implied_tariff")
    needed = {
        k: next(filter(None, (getattr(x, k) for x in schemas)), getattr(schemas[-1], k))
        for k in derived
    }
    longest = min(x.longest_m for x in schemas)
    schema = replace(schemas[-1], learned=learned, longest_m=longest, **needed)
    return replace(options, schema=schema)


def _for_laws_to_fit(table: Trips, laws: Sequence[str | Law]) -> Trips:
    """With what those laws would derive from a table, so that its held-out trips have it too."""
    by_places = [recipe_for(law).by_places for law in laws]
    require(
        all(by_places) or np.isfinite(planned(table)).all(),
        f"{table.name} does not give every trip a distance_m, which every law but pickup needs",
    )
    return for_pickup_law(table) if any(by_places) else table.without(*COORDINATES)


def backtest(
    trips: Source,
    laws: str | Law | Sequence[str | Law] | Mapping[str, Law] | None = None,
    *,
    folds: int = 5,
    split_at: Moment | None = None,
    live: bool = False,
    bins: TimeBins = RUSH_HOURS,
    tariff: Tariff | None = None,
    strike: float | None = None,
    strike_ratio: float | None = None,
    zeta: float = 0.0,
    rate: float = 0.0,
    lead: float = 0.0,
    features: Iterable[str] | str = (),
    holidays: str | None = None,
    refine: bool | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    on_fit: Callable[[int, int], None] = lambda done, total: None,
    **fare: Amount,
) -> Backtest:
    """Price trips that a model was not fitted to, and settle the quotes on what happened.

    Args:
        trips: a table with durations. Every ride that `jaxprice.price` would quote is settled, if
            its outcome is on record. A refund is dropped with the ride that it reverses.
        laws: laws to fit, as a name, or as a list of names and of your own laws at their starting
            values. Or a fitted model, or a dict of them by label, for which all trips are held out.
        folds: hold out trips by `trip_id % folds`, or by a hash of ids that are not integers.
        split_at: in place of folds, fit on the trips before this local date, and hold out the rest.
        live: walk forward, pricing each held-out trip with those that had ended `lead` before it.
            Each law is also shown without its traffic, as "NAME, frozen". It is not for folds.
        bins: time bins for the laws to fit, and for `Backtest.by_time_bin`.
        tariff: the fare's formula. The default is the model's learned meter, or else Quebec's
            tariff.
        strike: one cap on the fare for all trips. A `strike` column sets it for each trip.
        strike_ratio: in place of `strike`, the cap as a multiple of each expected fare. Default: 1.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out. A `zeta` column sets it for
            each trip.
        rate: the continuous interest rate per year, at which payouts are discounted.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.
        features: as in `fit`. A fitted model brings its own, and further ones are then only groups,
            for `Backtest.by_feature`.
        holidays: as in `fit`, or likewise only a group.
        refine: as in `fit`, for laws to fit.
        seed: for the bootstrap intervals.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        on_fit: called with the number of fits that are done, and their total.
        **fare: the fare terms of `jaxprice.price`, and `fare=HEADER` for the fares really charged.
            Payouts are settled on those, and meters fitted to them. Without a tariff, the header is
            by default that of a fitted model's meter.

    Returns:
        A `Backtest`, whose methods give the figures.

    Examples:
        >>> import jaxprice
        >>> tested = backtest(jaxprice.synthetic_trips(300), "population", folds=2)
        >>> tested.summary()[["law", "trips"]]
                  law  trips
        0  population    300
    """
    options = with_features(with_fare(options, fare.pop("fare", None)), named_features(features))
    terms = Terms.checked(
        tariff,
        strike=strike,
        strike_ratio=strike_ratio,
        zeta=zeta,
        rate=rate,
        lead=lead,
        **fare,
    )
    if isinstance(laws, Law) and (split_at is None or laws.name in LAWS):
        laws = {laws.name: laws}
    laws = [laws] if isinstance(laws, str | Law) else laws
    if isinstance(laws, Mapping):
        options = _options_for(laws, terms, options)
    else:
        for law in laws or ():
            options = in_zone(options, law.timezone if isinstance(law, Law) else None)
    table, header = load(trips, "settle", options, on_reject), options.columns.get("fare") or None
    table = table if header else table.without("fare")
    if not isinstance(laws, Mapping):
        laws = laws or [default_law(table)]
        table = _for_laws_to_fit(table, laws)
    possible, set_aside = screen(table)
    refuse_if_mostly_lost(table.name, "trips", len(table), set_aside)
    require(possible.any(), f"no usable trips to test on; set aside: {set_aside}")
    require(
        not header or "fare" in table.columns, f"these trips were read without their {header!r}"
    )
    fitted: dict[str, Law] = {}
    groups = features_from(table.take(possible), options.features, holidays)
    bins = rush_hours(groups.weekend) if bins is RUSH_HOURS else bins
    fit_one = partial(
        fit,
        bins=bins,
        fare=header,
        features=list(options.features),
        holidays=holidays,
        refine=refine,
    )
    if isinstance(laws, Mapping):
        unfitted_only = either("their names and not fitted laws", "--law and not -m")
        for name, value in {"split_at": split_at, "refine": refine}.items():
            require(
                value is None, f"{keyword(name)} is for laws to fit, so it takes {unfitted_only}"
            )
        calendars = (groups.calendar, *(features_of(x).calendar for x in laws.values()))
        groups = replace(groups, calendar=next(filter(None, calendars), None))
        fitted, test, design = dict(laws), table, "laws fitted beforehand"
    else:
        chosen = dict.fromkeys(laws)
        names = {x if isinstance(x, str) else x.name: x for x in chosen}
        require(len(names) == len(chosen), "the laws to fit must have different names")
        require(
            split_at is not None or not live,
            f"{keyword('live')} walks forward, so it needs {keyword('split_at')} or "
            + either("a fitted law", "-m"),
        )
        held_out, design = splits(table, folds, split_at)
        test = table if split_at is None else table.take(held_out[0])
        if split_at is None:
            predicted, knew = cross_validate(table, names, held_out, fit_one, on_fit)
        else:
            for name, unfitted in names.items():
                on_fit(len(fitted), len(names))
                fitted[name] = fit_one(table.take(~held_out[0]), unfitted).law
    history = History.of(test if live else None, fares=bool(header))
    if fitted:
        on_fit(len(fitted), len(fitted))
        predicted = forecast_each(test, fitted, history, lead, shuffled=split_at is None)
        knew = [known_at_quote(law) for law in fitted.values()]
    settled, unsettled, outcomes, rates = sales(test, fitted.values(), header, history)
    predicted = {k: jax.tree.map(lambda x: x[settled], own) for k, own in predicted.items()}
    forecasts = {label: duration for label, (duration, _) in predicted.items()}
    distances = {label: distance for label, (_, distance) in predicted.items()}
    design += ", priced live" if live else ""
    walked = fitted if live else {}
    return Backtest(
        for_settling(test.take(settled)),
        forecasts,
        terms,
        bins,
        design,
        unsettled,
        seed,
        walked,
        distances,
        header,
        test,
        groups,
        outcomes,
        "; or ".join(dict.fromkeys(knew)),
        history,
        rates,
    )

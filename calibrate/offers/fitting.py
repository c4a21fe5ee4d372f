"""Fit a demand to logged offers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from calibrate.offers import likelihood
from calibrate.offers.evaluation import evaluated
from calibrate.offers.likelihood import CAP_STEP, FIGURES, Observations, Prior
from calibrate.offers.log import Described, OfferLog, read_log
from calibrate.offers.regression import Design, covariates_of, scaling_of
from jaxprice.compute import Hardware
from jaxprice.errors import InputError, either, keyword, require, warn
from jaxprice.files import Source, with_fare, with_features
from jaxprice.laws import Law
from jaxprice.learning import Feature, Features
from jaxprice.offers import (
    RAW,
    Check,
    Coverage,
    Curve,
    Demand,
    Offering,
    Range,
    cap_covariates,
    feature_rows,
    for_each_ride,
    results,
)
from jaxprice.pricing import History, Terms
from jaxprice.risk import blocks
from jaxprice.tables import FEATURE, OFFER_COLUMNS, OnReject, ReadOptions, named_features

if TYPE_CHECKING:
    import pandas as pd

_MOST_OFFERS, _MOST_CHECKED = 300_000, 100_000
_LEAST_VARIATION = 0.04  # the SD of the log fee, apart from what explains it
_LEAST_CAP_RANGE = 0.1  # spreads, below which a log says nothing of other caps
_MARGIN = np.log(1.25)  # a fare, spread or premium is covered this far past those in the log
_COST_SD = 0.1  # of the prior on `Curve.cost_factor`


class DemandFit(NamedTuple):
    """A demand, and what its log showed. Get one from `fit_demand`.

    Attributes:
        demand: for `jaxprice.offer` and `jaxprice.save_demand`.
        figures: the `estimate`, `low` and `high` of each, over the logged offers. `take_up_per_fee`
            is the mean derivative of take-up in the fee. `fee_elasticity` and `cap_elasticity` are
            the percent more sales for 1% more. `foresight` is the correlation of what a rider
            expects with the real fare.
        groups: the `logged` and the `fitted` take-up, in groups of offers `by` a few measures.
        offers: how many were learned from.
        set_aside: how many rides were not, by the reason.
    """

    demand: Demand
    figures: "pd.DataFrame"
    groups: "pd.DataFrame"
    offers: int
    set_aside: dict[str, int]


def _planned_fees(
    log: OfferLog, design: Design, fees: np.ndarray, usual: Range
) -> np.ndarray | None:
    """Refuse fees that cannot show their own effect. With a logged jitter, give what it leaves.

    That is the part of each planned log fee that nothing explains. As a further covariate it takes
    up whatever the seller knew and the fit does not, so that the jitter alone gives the slope.
    """
    jitter, residuals = log.trips.columns.get("fee_jitter"), fees - design.at(usual.usual)
    is_jittered = jitter is not None and jitter.std() >= _LEAST_VARIATION
    variation = np.inf if is_jittered else design.unexplained_sd(residuals)
    test = either("`offer(..., explore=0.2)`", "`jaxprice offer --explore 0.2`")
    stated = either("`calibrate.stated_demand`", "`jaxprice demand --take-up`")
    require(
        variation >= _LEAST_VARIATION,
        f"the fees in {log.trips.name} vary by only {variation:.1%} apart from what the rides, "
        "caps and features explain, so they cannot show what another fee would sell. Run a test: "
        f"make some thousands of offers with {test}, and log them. A first demand can come from "
        + stated,
    )
    return residuals - jitter if is_jittered else None


def _coverage(log: OfferLog, design: Design, logged: Described, log_fee: Range) -> Coverage:
    if log.rides is None:
        return Coverage.of_any_ride(log_fee)
    _, mean, spread, *_ = log.rides.ladder
    by_ride = design._replace(covariates=np.asarray(cap_covariates(mean, spread)))
    ratios = np.quantile(log.trips["strike"] / (mean + 1e-9), [0.001, 0.999])
    raw = np.array([logged.raw.min(0) - _MARGIN, logged.raw.max(0) + _MARGIN])
    return Coverage(log_fee, by_ride.range_of(logged.raw[:, -1]), ratios, raw)


def _cost_factor(expected: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """Real payouts over expected ones, shrunk toward 1 by as much as chance could explain."""
    variance = ((paid - expected) ** 2).sum() / expected.sum() ** 2
    return np.array(1 + (paid.sum() / expected.sum() - 1) / (1 + variance / _COST_SD**2))


def _groups(log: OfferLog, fitted: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    measures = {"fee": log.trips["fee"]}
    if log.rides is not None:
        measures["strike_ratio"] = log.trips["strike"] / (log.rides.ladder.mean + 1e-9)
        measures["fare_ratio"] = log.fare / (log.rides.ladder.mean + 1e-9)  # type: ignore[operator]
    rows, bought = [], log.trips["bought"]
    for name, x in measures.items():
        group = np.unique(np.quantile(x, np.linspace(0, 1, 13)[1:-1]).round(6)).searchsorted(
            x.round(6)
        )
        for own in (group == k for k in np.unique(group)):
            at = {"by": name, "at": np.median(x[own]), "offers": own.sum()}
            rows.append(at | {"logged": bought[own].mean(), "fitted": fitted[own].mean()})
    return pd.DataFrame(rows)


def _fitted(log: OfferLog, features: Features, terms: Terms, hardware: Hardware) -> DemandFit:
    import pandas as pd

    trips, count = log.trips, len(log.trips)
    fee, bought = trips["fee"], trips["bought"]
    logged = higher = Described(np.zeros((count, len(RAW))), *np.zeros((2, count)))
    if log.rides is not None:
        logged, higher = (log.under(x * trips["strike"], hardware) for x in (1, 1 + CAP_STEP))
    scaling = scaling_of(logged.raw)
    covariates, looser = (covariates_of(scaling, x.raw) for x in (logged, higher))
    design = Design(covariates, feature_rows(features, trips), sum(features.sizes) + 1)
    log_fees = np.log(np.maximum(fee, fee[fee > 0].min()))
    fee_range, size = design.range_of(log_fees), covariates.shape[1]

    told = design
    if (planned := _planned_fees(log, design, log_fees, fee_range)) is not None:
        covariates, looser = (np.column_stack([x, planned]) for x in (covariates, looser))
        told = design._replace(covariates=covariates)
    prior = Prior.of(told, fee, bought, size)
    offers = Observations.of(told, fee, logged.score, bought)
    x = likelihood.most_probable(prior, offers, told)
    curve: Curve = jax.device_get(prior.curve(x))
    fitted = np.asarray(likelihood.chances(curve, offers))[:count]
    riders = curve.riders._replace(slopes=curve.riders.slopes[:size])
    curve = Curve(scaling, riders, curve.powers, np.array(1.0))

    if log.rides is not None and terms.band is None:  # under which payouts have either sign
        expected = for_each_ride(results, [log.rides, trips["strike"], fee], [curve], hardware)
        sold = likelihood.chances(curve, Observations.of(design, fee, logged.score, bought))
        paid = np.asarray(sold)[:count] * logged.paid
        curve = curve._replace(cost_factor=_cost_factor(expected["expected_payout"], paid))

    block = blocks(trips["start_time"]) if "start_time" in trips.columns else None
    values, widths = likelihood.figures_with_errors(x, prior, offers, looser, block)
    columns = {"estimate": values, "low": values - widths, "high": values + widths}
    figures = pd.DataFrame(columns, pd.Index(FIGURES, name="figure"))
    demand = Demand(curve, _coverage(log, design, logged, fee_range), features)
    if (caps := demand.coverage.position) is None:
        figures = figures.drop(["cap_elasticity", "foresight"])
    elif np.ptp(caps.residuals) < _LEAST_CAP_RANGE:
        figures = figures.drop("cap_elasticity")
    return DemandFit(demand, figures, _groups(log, fitted), count, log.set_aside)


def _checked(demand: Demand, log: OfferLog, terms: Terms, hardware: Hardware) -> Check | None:
    """What the log says of the demand's best offers, if it can say anything."""
    if log.rides is None:
        return None
    try:
        policy = Offering.of(demand, terms, hardware)
        found = evaluated(log.sample(_MOST_CHECKED), policy, demand.curve).summary()
    except InputError as error:
        warn(f"the demand's claims could not be checked: {error}")
        return None
    return Check(*(found[x] for x in ("claimed_profit", *Check._fields[1:])))


def fit_demand(
    log: Source,
    law: Law | None = None,
    *,
    fare: str | None = None,
    features: Iterable[str] | str = (),
    history: Source | None = None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **terms: Any,
) -> DemandFit:
    """Learn who buys, and what they cost, from logged offers.

    It raises `InputError` if the fees do not vary apart from what explains them. Of over 300,000
    offers it fits a sample.

    Args:
        log: a trip or forecast table with each offer's `strike` and `fee`, whether it was `bought`,
            and the ride's fare, sold or not. A blank fee is no offer. Keep any `fee_jitter` from
            `jaxprice.offer`. A table with no caps or trips is a plain price test.
        law: the model that the offers were priced by, or None for a forecast table or a price test.
        fare: the header of the fares. The default is that of the model's meter, or else "fare".
            With no such column, fares follow from the durations and the tariff.
        features: further columns that are known at the offer, as in `fit`. Name all that the logged
            fees depended on, unless the log has `fee_jitter`.
        history: finished trips, so that each ride is forecast as it was at its offer.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **terms: `tariff`, `max_payout` and the other terms of `jaxprice.price` that the offers had.

    Returns:
        A `DemandFit`.
    """
    contract_terms, hardware, named = Terms.checked(**terms), Hardware(), named_features(features)
    require(
        contract_terms.strike is None and contract_terms.strike_ratio is None,
        f"a log's caps are in its strike column, so it takes no {keyword('strike')} or ratio",
    )
    past = History.of(history, options, on_reject, fares=not contract_terms.has_tariff)
    options = with_features(with_fare(options, fare), named)
    table = read_log(log, law, contract_terms, options, on_reject, past, hardware)
    table = table.sample(_MOST_OFFERS)
    known = Features(tuple(Feature.of(x, table.trips[FEATURE + x]) for x in named))
    table = table.with_features(known)
    with hardware.scope():
        found = _fitted(table, known, contract_terms, hardware)
    remembered = {*named, *OFFER_COLUMNS, "strike", "fare"}
    demand = replace(
        found.demand,
        columns=tuple(x for x in options.columns.items() if x[0] in remembered),
        tariff=contract_terms.tariff
        and type(contract_terms.tariff)(*map(float, contract_terms.tariff)),
    )
    return found._replace(
        demand=replace(demand, check=_checked(demand, table, contract_terms, hardware))
    )

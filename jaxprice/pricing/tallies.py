"""Counts of the trips that a model is ill suited to, and the warnings that follow from them."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from jaxprice.errors import either, read_option, require, warn
from jaxprice.laws import Law, PickupLaw
from jaxprice.learning import (
    DAY_TICKS,
    DURATION,
    PLAIN,
    RECENT_HOURS,
    TICK_HOURS,
    features_of,
    moment_known,
)
from jaxprice.pricing.batch import Batch
from jaxprice.tables import POINTS

STALE, OLD = "stale trips", "old trips"
STALE_DAYS = 7
_MANY_UNKNOWN, _OTHER_CITY = 0.3, 0.8
"""The shares of unknown edges or zones that draw a warning, and a refusal."""
_FEWEST_FOR_A_CITY = {"edges": 2000, "zones": 200}

_UNSEEN, UNSEEN_BY_DEMAND = "unseen values of ", "unlogged values of "
_HISTORY = either("the finished trips as `history`", "--history FINISHED")
_UPDATE = either("`jaxprice.update`", "`jaxprice update MODEL FINISHED -o MODEL`")


def known_at_quote(law: Law) -> str:
    """In words, what a model reads of a trip that it prices."""
    schema, by_places = law.schema, isinstance(law, PickupLaw)
    estimates = law.estimates if isinstance(law, PickupLaw) else ()
    reads = {
        "its time": True,
        "its route": law.finest_group == "edge",
        "its distance": law.finest_group != "edge" and not by_places,
        "its zones": {*POINTS} & {*schema.learned},
        "its coordinates": schema.area,
        "any planned distance": "distance_m" in estimates,
        "any ETA": "eta_s" in estimates or getattr(law, "eta", None),
    }
    *first, last = [name for name, is_read in reads.items() if is_read] + features_of(law).names
    return f"{', '.join(first)} and {last}" if first else last


def tally_of(law: Law | None, batch: Batch) -> dict[str, int]:
    """The law's own tally of a batch, with the trips that its traffic is too old or too new for."""
    found = law.tally(batch.arrays) if law else {}
    if batch.pickups is not None and batch.pickups.features is not None:
        unseen = features_of(law).unseen(np.asarray(batch.pickups.features))
        found |= {_UNSEEN + name: count for name, count in unseen.items()}
    if law is None or law.live is None or batch.pickups is None:
        return found
    time, start = law.live.now, batch.pickups.start
    last_news = np.asarray(law.live.learners[PLAIN].latest.traffic[DURATION].news.tick)[-1].astype(
        np.int32
    )
    if batch.known is not None:
        last_news = start.tick - batch.known.conditions[PLAIN][DURATION].age // TICK_HOURS
    fresh_until = last_news + STALE_DAYS * DAY_TICKS
    if ((start.tick > time.tick) & (start.tick < fresh_until - DAY_TICKS)).all():
        return found  # none is old or stale; the day's margin allows for a change of the clocks
    lead = np.asarray(batch.lead_on_clock)
    lead = lead if any(lead.strides) else lead[:1]  # one for all trips, which saves passes
    tick, applies = moment_known(time, start, lead)
    stale = applies & (tick > fresh_until)
    return found | {STALE: int(np.count_nonzero(stale)), OLD: int(np.count_nonzero(~applies))}


def check_familiar(tally: Mapping[str, int]) -> None:
    """Warn of trips unlike those that their law was fitted to. Refuse another city's."""
    counts = Counter(tally)
    if counts["unused ETAs"]:
        warn("the model was fitted without eta_s, so that column is not used. Refit it with one")
    if counts["unused distances"]:
        warn(
            "the model was fitted without distance_m, so that column is not used. Refit it with one"
        )
    if counts["implausible ETAs"]:
        warn(
            f"{counts['implausible ETAs']:,} ETAs are implausible for their distances, and are not "
            "used. If they are not in seconds, say so, as with "
            + read_option("units", {"eta_s": "min"})
        )
    elif counts["missing ETAs"] and not counts["used ETAs"]:
        warn(
            "the model knows ETAs, but these trips have none. If there is a column of them, name "
            f"it with {read_option('columns', {'eta_s': 'HEADER'})}"
        )
    for key, count in counts.items():
        if key.startswith(_UNSEEN) and count:
            warn(
                f"{count:,} trips have a value of {key.removeprefix(_UNSEEN)!r} that the fit did "
                "not see. It is priced as unknown until updates have taught it; check its spelling"
            )
        if key.startswith(UNSEEN_BY_DEMAND) and count:
            warn(
                f"{count:,} trips have a value of {key.removeprefix(UNSEEN_BY_DEMAND)!r} that the "
                "log did not have. They get offers for a typical rider; check its spelling"
            )
    for what, fewest in _FEWEST_FOR_A_CITY.items():
        share = counts[f"unknown {what}"] / max(counts[what], 1)
        unknown = f"{share:.0%} of the {what} here are unknown to the model"
        require(
            share <= _OTHER_CITY or counts[what] < fewest,
            f"{unknown}, so it is for another city, or they are numbered in another way",
        )
        if share > _MANY_UNKNOWN:
            warn(f"{unknown}, and are priced as blanks. Is it for another city?")


def warn_of_quotes(tally: Mapping[str, int]) -> None:
    """`check_familiar`, and warn of trips for which the model's traffic was no help."""
    counts = Counter(tally)
    check_familiar(counts)
    if counts[OLD]:
        warn(
            f"{counts[OLD]:,} trips began over {RECENT_HOURS} hours before the model's own time, "
            "and get no traffic. To price the past as it was, use an earlier "
            f"model with {_HISTORY}"
        )
    if counts[STALE]:
        warn(
            f"the model is stale for {counts[STALE]:,} trips: it knows of no trip in the "
            f"week before their quotes. Refresh it with {_UPDATE}, or pass {_HISTORY}"
        )

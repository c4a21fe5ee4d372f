"""Give a batch what a feed of finished trips knew at each of its quotes."""

from functools import lru_cache

import numpy as np

from jaxprice.compute import Hardware, Mixture, RowCollector
from jaxprice.laws import Feed, Law, empty_feed, law_alone, snapshots_expire
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.blocks import LawOnDevices
from jaxprice.pricing.pure import unchanged

_alone = lru_cache(maxsize=2)(law_alone)  # so that its arrays stay on their devices


def _unrefined(batch: Batch, law: Law, hardware: Hardware, trips: int) -> Mixture:
    found = RowCollector(len(batch.distance))
    LawOnDevices(_alone(law), hardware, trips).run(
        unchanged, batch._replace(pickups=None), found.store
    )
    return Mixture(*found.result.duration)


def replayed(batch: Batch, placed: LawOnDevices, feed: Feed | None) -> Batch:
    """The batch with its evidence, unless the law's own snapshots hold all that was known."""
    law, pickups = placed.law, batch.pickups
    if law is None or law.live is None or pickups is None:
        return batch
    lead = np.asarray(batch.lead_on_clock)
    if feed is None and (expiry := snapshots_expire(law.live)) < np.inf:
        beyond = (pickups.start.milliseconds - 1000 * lead >= expiry).any()
        feed = empty_feed(law.live) if beyond else None
    if feed is None:
        return batch
    alone = _unrefined(batch, law, placed.hardware, placed.trips) if law.refinement else None
    return batch._replace(
        evidence=feed.evidence(pickups, lead, alone),
        meter_changes=feed.meter_changes(pickups, lead),
    )

"""Give a batch what a feed of finished trips knew at each of its quotes."""

from functools import lru_cache

import numpy as np

from jaxprice.arrays import Mixture
from jaxprice.compute import Blocks, Hardware
from jaxprice.laws import Feed, Law, empty_feed, law_alone, snapshots_expire
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.blocks import blocks_of, run_pass
from jaxprice.pricing.pure import unchanged

_alone = lru_cache(maxsize=2)(law_alone)  # so that its arrays stay on their devices


def _unrefined(batch: Batch, law: Law, hardware: Hardware, out_of: int) -> Mixture:
    blocks = blocks_of(batch._replace(pickups=None), (), hardware, out_of)
    found = run_pass(unchanged, Blocks(len(batch.distance), blocks), _alone(law), hardware)
    return Mixture(*found.duration)


def replayed(
    batch: Batch, law: Law | None, feed: Feed | None, hardware: Hardware, out_of: int = 0
) -> Batch:
    """The batch with its evidence, unless the law's own snapshots hold all that was known.

    It may be a part `out_of` so many trips.
    """
    pickups = batch.pickups
    if law is None or law.live is None or pickups is None:
        return batch
    lead = np.asarray(batch.lead_on_clock)
    if feed is None and (expiry := snapshots_expire(law.live)) < np.inf:
        beyond = (pickups.start.milliseconds - 1000 * lead >= expiry).any()
        feed = empty_feed(law.live) if beyond else None
    if feed is None:
        return batch
    alone = _unrefined(batch, law, hardware, out_of) if law.refinement else None
    return batch._replace(
        evidence=feed.evidence(pickups, lead, alone),
        meter_changes=feed.meter_changes(pickups, lead),
    )

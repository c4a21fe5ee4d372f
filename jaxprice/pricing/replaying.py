"""Give a batch what a replay of finished trips knew at each of its quotes."""

from functools import lru_cache

import numpy as np

from jaxprice.compute import Blocks, Hardware
from jaxprice.kernel import Distances
from jaxprice.laws import Law, law_alone
from jaxprice.learning import Joint, Live, Replay
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.blocks import blocks_of, run_pass
from jaxprice.pricing.pure import Forecast

cached_alone = lru_cache(maxsize=2)(law_alone)
"""`law_alone`, whose arrays then stay on their devices."""

own_replay = lru_cache(maxsize=2)(Replay)
"""A replay of no new trips, for asking what a model itself knows."""


def joint(forecast: Forecast) -> Joint:
    """The last step of a pass by the law alone."""
    return Joint(
        forecast.duration, forecast.distance if isinstance(forecast.distance, Distances) else None
    )


@lru_cache(maxsize=4)
def _first_future_end(live: Live) -> float:
    """The end of the first trip that a model holds beyond its own time, or infinity."""
    ends = np.asarray(live.pending.end * live.pending.is_sound if live.pending else [])
    return float(ends.min(initial=np.inf, where=ends > live.time))


def replayed(
    batch: Batch, law: Law | None, replay: Replay | None, hardware: Hardware, out_of: int = 0
) -> Batch:
    """The batch with what was known, unless the model's own tables hold all of that.

    It may be a part `out_of` so many trips.
    """
    pickups = batch.pickups
    if law is None or law.live is None or pickups is None:
        return batch
    lead = np.asarray(batch.lead_on_clock)
    if replay is None and (future := _first_future_end(law.live)) < np.inf:
        beyond = (pickups.start.milliseconds - 1000 * lead >= future).any()
        replay = own_replay(law.live) if beyond else None
    if replay is None:
        return batch
    blocks = blocks_of(batch._replace(pickups=None), (), hardware, out_of)
    alone = run_pass(joint, Blocks(len(lead), blocks), cached_alone(law), hardware)
    return batch._replace(known=replay.known(pickups, alone, lead))

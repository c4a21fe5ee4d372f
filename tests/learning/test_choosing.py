"""Both ways to choose give each trip what its own corrector gives when it runs alone."""

from operator import itemgetter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice
from benchmarks.gpu.inputs import RELEASED, saved
from jaxprice.learning import PLAIN, Joint, choosing, described
from jaxprice.learning.step import Corrector


@pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")
@pytest.mark.parametrize("way", [choosing._those_wanted, choosing._each_its_own])
def test_each_trip_gets_its_own_choice_though_the_correctors_have_different_parts(way):
    name, random = "v6/meter_with_odds", np.random.default_rng(0)
    law = saved(name)
    learner, batch = law.live.learners[PLAIN], jaxprice.encode(RELEASED / f"{name}.trips.csv", law)
    fitted = jax.tree.map(lambda x: x[None], law.refinement.correctors[PLAIN])
    stacks = [Corrector.of(learner.parameters, learner.latest), fitted]
    assert fitted.network.routes is None
    assert fitted.channels != stacks[0].channels
    stacks = jax.tree.map(lambda x: x + 0.1 * random.random(x.shape), stacks)
    choice = np.arange(len(batch.distance), dtype=np.int32) % 4 - 1

    with jax.enable_x64(True):
        trips = described(batch.pickups, Joint(law.forecast(batch.arrays)), places=law.live.places)
        zeros = dict.fromkeys(stacks[0].names, 0 * batch.distance)
        found = jax.jit(way)(stacks, choice, trips, zeros)
        each = [jax.tree.map(itemgetter(k), x) for x in stacks for k in range(len(x.lasting))]
        alone = [jax.jit(lambda corrector, trips: corrector(trips))(x, trips) for x in each]

    for name, own in found.items():
        expected = np.choose(choice + 1, [0, *(np.asarray(x.get(name, 0)) for x in alone)])
        assert_allclose(own, expected, rtol=1e-10, atol=1e-12, err_msg=name)

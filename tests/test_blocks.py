"""Work in blocks and threads gives what one plain call would."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxprice.compute import Hardware, map_rows
from jaxprice.compute.threads import far_apart, on_every_core

ROWS = 6 * Hardware().block_rows + 5  # enough for blocks to reuse each other's memory


def sum_and_product(x, y):
    return x + y, x * y


@pytest.mark.parametrize("count", [0, 1, 2, 7, 100])
def test_every_item_is_worked_on_once(count):
    done = []
    on_every_core(done.append, far_apart(range(count)), count)
    assert sorted(done) == list(range(count))


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_every_core(lambda x: 1 / (x - 5), range(9), 9)


def test_calls_that_share_memory_keep_their_own_results():
    """They start at each offset from a 64-byte boundary, one after another and at once."""
    numbers = np.random.default_rng(0).normal(size=ROWS + 8)

    def given(first):
        return numbers[first:][:ROWS], numbers[8 - first :][:ROWS]

    with ThreadPoolExecutor(3) as pool:
        found = [*pool.map(lambda k: map_rows(sum_and_product, given(k), Hardware()), range(8))]
    for first, own in enumerate(found):
        assert_array_equal(own, sum_and_product(*given(first)))


def test_work_may_itself_ask_for_every_core():
    done = []
    on_every_core(lambda x: on_every_core(done.append, [x, -x], 2), range(1, 20), 19)
    assert sorted(done) == [x for x in range(-19, 20) if x]

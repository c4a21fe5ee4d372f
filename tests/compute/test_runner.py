"""Work in blocks and threads gives what one plain call would."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxprice.compute import Hardware, map_rows
from jaxprice.compute.threads import THREADS, interleaved, on_every_core, side_by_side

ROWS = 6 * Hardware().block_rows + 5  # enough for blocks to reuse each other's memory


def sum_and_product(x, y):
    return x + y, x * y


@pytest.mark.parametrize("count", [0, 1, 2, 7, 100])
def test_every_item_is_worked_on_once(count):
    done = []
    on_every_core(done.append, interleaved(range(count)), count)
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


def test_two_jobs_run_at_the_same_time():
    meeting = threading.Barrier(2, timeout=60)
    assert sorted(side_by_side(meeting.wait, meeting.wait)) == [0, 1]


def test_jobs_side_by_side_finish_when_every_shared_thread_is_busy():
    found, meeting = [], threading.Barrier(THREADS, timeout=60)

    def work(number):
        meeting.wait()
        found.append(side_by_side(lambda: number, lambda: -number))

    on_every_core(work, range(THREADS), THREADS)
    assert sorted(found) == [(k, -k) for k in range(THREADS)]

"""Work in blocks gives what one plain call would."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxprice.compute import HOST, Block, Blocks, Hardware, pad, run
from jaxprice.compute.hardware import ACCELERATOR, CPU

ROWS = 6 * CPU.most_rows + 5  # enough for blocks to reuse each other's memory


def sum_and_product(x, y):
    return x + y, x * y


@pytest.mark.parametrize("hardware", [Hardware(), HOST])
@pytest.mark.parametrize("count", [0, 1, 257, 20_000])
def test_scalars_and_shared_arguments_reach_every_row(hardware, count):
    x = np.arange(count) / 7
    assert_array_equal(run(sum_and_product, (x, 3), (), hardware), sum_and_product(x, 3))
    assert_array_equal(run(sum_and_product, (x,), (0.1,), hardware), sum_and_product(x, 0.1))


def test_calls_that_share_memory_keep_their_own_results():
    """They start at each offset from a 64-byte boundary, one after another and at once."""
    numbers = np.random.default_rng(0).normal(size=ROWS + 8)

    def given(first):
        return numbers[first:][:ROWS], numbers[8 - first :][:ROWS]

    with ThreadPoolExecutor(3) as pool:
        found = [*pool.map(lambda k: run(sum_and_product, given(k)), range(8))]
    for first, own in enumerate(found):
        assert_array_equal(own, sum_and_product(*given(first)))


def test_a_callers_own_blocks_go_to_their_rows():
    x, rows = np.arange(5.0), [np.array([4, 0, 2]), np.array([3, 1])]
    blocks = (Block(own, lambda own=own: [pad(x[own], 4)]) for own in rows)
    assert_array_equal(run(sum_and_product, Blocks(5, blocks), (2.0,)), sum_and_product(x, 2))


def test_a_reduction_meets_each_row_once_and_in_order():
    def total(rows, block):
        return rows.start, np.asarray(block[0])[: rows.stop - rows.start].sum()

    starts, sums = zip(*run(sum_and_product, (np.ones(ROWS), 1), reduce=total), strict=True)
    assert (list(starts), sum(sums)) == (list(range(0, ROWS, CPU.most_rows)), 2 * ROWS)


def test_an_accelerator_wastes_at_most_a_quarter_on_padding(monkeypatch):
    monkeypatch.setattr(Hardware, "policy", ACCELERATOR)
    rows = np.geomspace(3072, 1e8, 3000).astype(int)
    for most in (ACCELERATOR.most_rows, ACCELERATOR.most_trips):
        sizes = np.array([Hardware().block_size(count, most) for count in rows.tolist()])
        assert (rows / (np.ceil(rows / sizes) * sizes)).min() >= 0.75
        assert len(set(sizes)) < 25

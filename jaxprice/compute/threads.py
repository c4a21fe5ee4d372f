"""Overlap work in threads, keeping its order and bounding what is held."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

In = TypeVar("In")
Out = TypeVar("Out")
THREADS = min((os.cpu_count() or 1) + 1, 8)

# All calls share these threads, which start when first needed. The C allocator keeps what a thread
# has freed for that thread, so a long run with new ones would grow.
_CORE_THREAD = "jaxprice-core"
_cores = ThreadPoolExecutor(THREADS, _CORE_THREAD)


def _mapped(
    pool: Executor, work: Callable[[In], Out], items: Iterable[In], in_hand: int
) -> Generator[Out, None, None]:
    """`map` on a pool, with at most `in_hand` items ahead of the consumer. No work outlasts it."""
    pending: deque[Future[Out]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > in_hand:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


def threaded_map(
    work: Callable[[In], Out], items: Iterable[In], threads: int
) -> Generator[Out, None, None]:
    """`map` in a pool of threads, keeping the order.

    At most `threads` items are worked on ahead of the consumer. With 0 it is a plain `map`.
    """
    if threads < 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from _mapped(pool, work, items, threads)


def on_every_core(work: Callable[[In], object], items: Iterable[In], count: int) -> None:
    """`work` on each of `count` items, which are made as they are needed."""
    if count <= 1 or threading.current_thread().name.startswith(_CORE_THREAD):
        deque(map(work, items), 0)  # as a thread of the pool must not wait for another
    else:
        deque(_mapped(_cores, work, items, THREADS + 1), 0)


def side_by_side(first: Callable[[], In], second: Callable[[], Out]) -> tuple[In, Out]:
    """The results of two independent jobs. The second runs in another thread, if one is free."""
    other = _cores.submit(second)
    try:
        found = first()
    finally:
        unstarted = other.cancel()
    return found, second() if unstarted else other.result()


def interleaved(items: Sequence[In]) -> list[In]:
    """Reorder blocks so that those which run at once lie far apart in the output.

    Otherwise threads would wait on each other's page faults.
    """
    share = -(-len(items) // THREADS)
    return [item for first in range(share) for item in items[first::share]]


def prefetched(items: Iterable[Out]) -> Iterator[Out]:
    """The same items. Another thread makes each while the consumer works on the one before."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item

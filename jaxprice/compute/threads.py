"""Overlap work in threads, keeping its order and bounding what is held."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

In = TypeVar("In")
Out = TypeVar("Out")
THREADS = min((os.cpu_count() or 1) + 1, 8)


def overlapped(
    work: Callable[[In], Out], items: Iterable[In], threads: int
) -> Generator[Out, None, None]:
    """`map`, in order, with at most `threads` items in hand ahead of the consumer. It may be 0."""
    if threads < 1:
        yield from map(work, items)
        return
    pending: deque[Future[Out]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def on_every_core(work: Callable[[In], object], items: Sequence[In]) -> None:
    """`work` on each item, in no fixed order. Whichever thread is free takes the next."""
    if len(items) == 1:
        work(items[0])
        return
    # Threads work far apart, or they would wait on the same fresh pages of an output.
    share = -(-len(items) // THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        deque(pool.map(work, (x for first in range(share) for x in items[first::share])), 0)


def ahead(items: Iterable[Out]) -> Iterator[Out]:
    """The same items, made in another thread while the consumer works on the last one."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item

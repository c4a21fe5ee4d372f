"""The one pool of threads, and ways to overlap work on it that keep its order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from typing import Any, Generic, TypeVar

In = TypeVar("In")
Out = TypeVar("Out")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = CORES + 4
"""A few mostly wait, on files or on other tasks. Each starts when it is first needed."""

INHERITED: list[Any] = []
"""Settings that JAX keeps for each thread. A task gets the `value` that each had for its maker."""

_pool = ThreadPoolExecutor(THREADS, "jaxprice")


class Deferred(Generic[Out]):
    """`work(*arguments)`, done once, by the first thread that attempts it or needs its result."""

    def __init__(self, work: Callable[..., Out], *arguments: object) -> None:
        self._unclaimed = [partial(work, *arguments)]
        self._settings = [(setting, setting.value) for setting in INHERITED]
        self._lock, self._outcome = threading.Lock(), Future[Out]()

    def _claim(self) -> Callable[[], Out] | None:
        with self._lock:
            return self._unclaimed.pop() if self._unclaimed else None

    def attempt(self) -> None:
        """Do the work, unless it has been taken or dropped."""
        if work := self._claim():
            try:
                with ExitStack() as stack:
                    for setting, value in self._settings:
                        stack.enter_context(setting(value))
                    self._outcome.set_result(work())
            except BaseException as error:
                self._outcome.set_exception(error)

    def result(self) -> Out:
        """What the work returns. If it raises, so does this."""
        self.attempt()
        return self._outcome.result()

    def cancel(self) -> None:
        """Drop the work, or wait for its end if it has begun."""
        if self._claim():
            self._outcome.cancel()
        elif not self._outcome.cancelled():
            wait([self._outcome])


class Task(Deferred[Out]):
    """`work(*arguments)`, begun in the background.

    Whoever needs the result before a thread has taken the work does it itself. So tasks may wait
    for one another, however few the threads.
    """

    def __init__(self, work: Callable[..., Out], *arguments: object) -> None:
        super().__init__(work, *arguments)
        _pool.submit(self.attempt)


def in_order(
    work: Callable[[In], Out], items: Iterable[In], ahead: int = CORES
) -> Generator[Out, None, None]:
    """`map` in threads, with at most `ahead` items in hand beyond the one that is awaited.

    Items are made in the caller's thread, as they are needed. No work outlasts the generator.
    """
    if not ahead or (isinstance(items, Sized) and len(items) < 2):
        yield from map(work, items)
        return
    pending: deque[Task[Out]] = deque()
    try:
        for item in items:
            pending.append(Task(work, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for task in pending:
            task.cancel()


def on_every_core(
    work: Callable[[In], Out], items: Iterable[In], threads: int = CORES
) -> list[Out]:
    """`list(map(work, items))`, by so many threads that each take the next item when they are free.

    The caller's is one of them. Items are made one at a time, and none after an error.
    """
    source, lock, found = enumerate(items), threading.Lock(), dict[int, Out]()
    stopped = threading.Event()

    def take() -> tuple[int, In] | None:
        with lock:
            return None if stopped.is_set() else next(source, None)

    def work_through() -> None:
        try:
            for number, item in iter(take, None):
                found[number] = work(item)
        except BaseException:
            stopped.set()
            raise

    helpers = [Task(work_through) for _ in range(threads - 1)]
    try:
        work_through()
        for helper in helpers:
            helper.result()
    finally:
        stopped.set()
        for helper in helpers:
            helper.cancel()
    return [found[number] for number in sorted(found)]


def prefetched(items: Iterable[Out]) -> Iterator[Out]:
    """The same items. Another thread makes each while the consumer works on the one before."""
    source = iter(items)
    coming: Task[Out | None] = Task(next, source, None)
    try:
        while (item := coming.result()) is not None:
            coming = Task(next, source, None)
            yield item
    finally:
        coming.cancel()

"""Reach Dask workers, give them a model, and wait for their work."""

import hashlib
import io
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib.metadata import version
from typing import NamedTuple

import dask
import distributed
import jax
from dask.base import tokenize
from dask.delayed import Delayed

from jaxprice.errors import InputError, require, warn
from jaxprice.laws import Law
from jaxprice.saving import BUILT_IN, read_model, write_model

WORKER_WAIT = 60.0
_LOCAL = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 50,
}


@contextmanager
def connect(scheduler: str) -> Iterator[distributed.Client]:
    """A client of the scheduler at an address, or of a new cluster on loopback for "local"."""
    with ExitStack() as stack:
        if scheduler == "local":
            scheduler = stack.enter_context(distributed.LocalCluster(**_LOCAL))
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        check_workers(stack.enter_context(client))
        yield client


def _await_workers(client: distributed.Client) -> None:
    if client.nthreads():
        return
    seconds = float(os.environ.get("JAXPRICE_WORKER_WAIT", WORKER_WAIT))
    warn(f"the Dask cluster has no workers; waiting up to {seconds:g} s for one")
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        raise InputError(
            f"the Dask cluster had no workers for {seconds:g} s. Start some, or set "
            "JAXPRICE_WORKER_WAIT"
        ) from None


def check_workers(client: distributed.Client) -> None:
    """Wait a while for a first worker, and insist that each has this jaxprice."""

    def installed() -> str:  # nested, so that it travels by value to a worker that has no jaxprice
        from importlib import metadata

        try:
            return metadata.version("jaxprice")
        except metadata.PackageNotFoundError:
            return "none"

    _await_workers(client)
    ours = version("jaxprice")
    for worker, theirs in client.run(installed).items():
        require(theirs == ours, f"jaxprice is {ours} here, but {theirs} on the worker at {worker}")


class Packed(NamedTuple):
    """A model file, with the class of its law where that is a user's own."""

    content: bytes
    classes: tuple[type[Law], ...]


def packed(law: Law | None) -> Delayed:
    """A model as one node of the task graph, named after its hash.

    So it reaches each worker once, and can be made again if a worker is lost.
    """
    stream = io.BytesIO()
    if law:
        write_model(law, stream)
    model = Packed(stream.getvalue(), (type(law),) if law and law.name not in BUILT_IN else ())
    name = hashlib.sha256(model.content).hexdigest() + "".join(map(tokenize, model.classes))
    return dask.delayed(model, name=f"model-{name}", traverse=False)


def share_the_gpu() -> None:
    """Have JAX take a GPU's memory as it needs it, and not 75% when it first computes."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@lru_cache(maxsize=1)
def opened(model: Packed) -> Law | None:
    """The law in a `packed` node. A worker opens it once, before it computes anything."""
    share_the_gpu()
    for kind in model.classes:
        with suppress(ValueError):  # already registered, unless the class travelled by value
            jax.tree_util.register_dataclass(kind)
    content, classes = model
    return read_model(io.BytesIO(content), "the model", classes) if content else None


def _as_completed(
    client: distributed.Client, futures: list[distributed.Future]
) -> Iterator[distributed.Future]:
    """Futures as they end, for as long as there are workers to end them."""
    ending = distributed.as_completed(futures, loop=client.loop)
    while not ending.is_empty():
        if ending.has_ready():
            yield next(ending)
        else:
            time.sleep(0.1)
            _await_workers(client)


def finished(
    client: distributed.Client, tasks: Sequence[Delayed]
) -> Iterator[tuple[int, dict[str, float]]]:
    """Each task's position and result, as it ends. Of several that fail, the first is raised."""
    futures = client.compute(tasks)
    positions = {future.key: position for position, future in enumerate(futures)}
    for future in _as_completed(client, futures):
        position = positions[future.key]
        if future.status == "error":
            client.cancel(futures[position + 1 :])
            for earlier in futures[:position]:
                earlier.result()
        yield position, future.result()

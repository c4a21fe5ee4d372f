"""Reach Dask workers, give them a model, and wait for their work."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import dask
import distributed
from dask.delayed import Delayed

from jaxprice.errors import InputError
from jaxprice.laws import Law, read_model, write_model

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
        yield stack.enter_context(client)


def packed(law: Law | None) -> Delayed:
    """A model as one node of the task graph, named after its hash.

    So it reaches each worker once, and can be made again if a worker is lost.
    """
    stream = io.BytesIO()
    if law:
        write_model(law, stream)
    model = stream.getvalue()
    return dask.delayed(model, name=f"model-{hashlib.sha256(model).hexdigest()}", traverse=False)


@lru_cache(maxsize=1)
def opened(model: bytes) -> Law | None:
    """The law in a `packed` node. A worker opens it once."""
    return read_model(io.BytesIO(model), "the model") if model else None


def finished(
    client: distributed.Client, tasks: Sequence[Delayed]
) -> Iterator[tuple[int, dict[str, float]]]:
    """Each task's position and result, as it ends. Of several that fail, the first is raised."""
    futures = client.compute(tasks)
    positions = {future.key: position for position, future in enumerate(futures)}
    for future in distributed.as_completed(futures, loop=client.loop):
        position = positions[future.key]
        if future.status == "error":
            client.cancel(futures[position + 1 :])
            for earlier in futures[:position]:
                earlier.result()
        yield position, future.result()

"""Price a Dask DataFrame."""

from typing import TYPE_CHECKING, Any

import dask
import dask.dataframe as dd
import distributed
import pyarrow as pa

from jaxprice.cluster.partitions import Outline, Task, id_column, outline, plan
from jaxprice.cluster.workers import Packed, check_workers, opened, packed, share_the_gpu
from jaxprice.files import frame_table
from jaxprice.laws import Law
from jaxprice.pricing import kinds_for, options_for, price

if TYPE_CHECKING:
    import pandas as pd


def _outline(frame: "pd.DataFrame", index: int, ids: str | None, ragged: bool) -> Outline:
    return outline(f"partition {index}", len(frame), ids and frame_table(frame)[ids], ragged)


def _price(
    frames: list["pd.DataFrame"], task: Task, model: Packed, named: bool, terms: dict[str, Any]
) -> "pd.DataFrame":
    pieces = zip(frames, task.pieces, strict=True)
    tables = [frame_table(frame)[piece.start : piece.stop] for frame, piece in pieces]
    quotes = price(pa.concat_tables(tables, promote_options="permissive"), opened(model), **terms)
    return quotes if named else quotes.assign(trip_id=quotes["trip_id"] + task.position)


def _current_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:  # Dask's own threads will do the work
        return None


def price_dataframe(trips: dd.DataFrame, law: Law | None = None, **terms: Any) -> dd.DataFrame:
    """`jaxprice.price` for a Dask DataFrame.

    The ids are scanned at once, so that a trip which straddles partitions is priced whole, and rows
    that are not grouped by trip are refused.

    Args:
        trips: a trip, edge or forecast table.
        law: a fitted model, or None for a forecast table.
        **terms: the other keywords of `jaxprice.price`.

    Returns:
        A lazy Dask DataFrame of quotes, with a partition for each one given.
    """
    share_the_gpu()
    options, empty = options_for(law, terms.get("options")), frame_table(trips._meta)
    ids, ragged = id_column("the table", empty.column_names, kinds_for(law), options)
    if client := _current_client():
        check_workers(client)
    parts, model = trips.to_delayed(), packed(law)
    outlines = [dask.delayed(_outline)(part, i, ids, ragged) for i, part in enumerate(parts)]
    quotes = [
        dask.delayed(_price)(
            [parts[piece.partition] for piece in task.pieces],
            dask.delayed(task, traverse=False),
            model,
            bool(ids),
            dask.delayed(terms, traverse=False),
        )
        for task in plan(dask.compute(*outlines))
    ]
    return dd.from_delayed(quotes, meta=price(empty, law, **terms), verify_meta=False)

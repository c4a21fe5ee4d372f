"""The pass as users call it: `encode` a table once, then transform `price_arrays` at will."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxprice.compute import Gathered, Hardware, stage, tracing
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import DEFAULT_TARIFF, PerTrip, Tariff, as_numbers
from jaxprice.laws import Law, check_law, is_cheaper_by_cell, recent_effects
from jaxprice.pricing.batch import Batch, batch_of
from jaxprice.pricing.blocks import Placed
from jaxprice.pricing.history import History
from jaxprice.pricing.pure import Outputs, forecasts, quotes
from jaxprice.pricing.replaying import replayed
from jaxprice.pricing.stream import read_for
from jaxprice.pricing.tallies import tally_of, warn_of_quotes
from jaxprice.pricing.terms import Terms, term_columns
from jaxprice.tables import OnReject, ReadOptions
from jaxprice.terms import Amount


def encode(
    trips: Source,
    law: Law | None = None,
    history: Source | None = None,
    lead: float = 0.0,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Batch:
    """A table as the arrays that `price_arrays` takes. This is all the host's work in a price.

    Args:
        trips: anything that `read_trips` takes.
        law: a fitted law, or None for a forecast table.
        history: finished trips. They are replayed here, and the batch carries what was known at
            each quote, in about 750 bytes a trip. Without them the batch holds nothing of the
            traffic, and serves for the law after any later `update` too.
        lead: seconds from each quote to its pickup, unless the table has a `lead_s` column.
        options: see `read_trips`.
        on_reject: see `read_trips`.

    Returns:
        A pytree of NumPy arrays, with the trips in the order given. For a trip table, every array
        has the trips on its first axis, so the batch can be sliced, sharded and exported.
    """
    if law is not None:
        check_law(law)
    table, past = read_for(trips, law, options, on_reject), History.of(history, options, on_reject)
    own = {k: x for k, x in term_columns(table).items() if k == "lead"}
    lead = Terms.checked(lead=lead).with_columns(own).lead
    placed, feed = Placed(law, Hardware(), len(table)), past.feed(law, Hardware()) if past else None
    batch = replayed(batch_of(table, law, lead), placed, feed)
    warn_of_quotes(tally_of(law, batch))
    return batch


def price_arrays(
    law: Law | None,
    batch: Batch,
    *,
    tariff: Tariff = DEFAULT_TARIFF,
    greeks: bool = False,
    quantiles: Sequence[float] = (),
    components: bool = False,
    **terms: Amount,
) -> dict[str, PerTrip]:
    """What `price` gives, as a pure function of a model and a batch.

    It works under `jit`, `vmap`, `grad` and `jax.export`, in the law, the tariff and the terms.
    It computes in the batch's dtype. Called directly on NumPy arrays, it gives NumPy arrays. An
    invalid number gives NaN in its own row.

    Args:
        law: the one that the batch was encoded for, or that law after an update or a gradient step.
        batch: from `encode`.
        tariff: by default, the meter that the law learned from fares, or else Quebec's.
        greeks, quantiles, components: add columns, as in `price`. They are static under `jit`.
        terms: `strike`, `strike_ratio`, `zeta` and the others of `price`. Each is one number, or
            one for each trip. As there, the table's own columns come first. `lead` is the batch's
            by default. If the batch has a history, another `lead` changes only the discounting.

    Returns:
        An array for each column of a quotes table, but for `trip_id`.

    >>> forecasts = {"mean_s": [1200], "sd_s": [200], "distance_m": [15_000]}
    >>> batch = encode(forecasts)
    >>> total = lambda strike: price_arrays(None, batch, strike=strike)["premium"].sum()
    >>> round(float(total(22.87)), 3), round(float(jax.grad(total)(22.87)), 3)
    (0.412, -0.5)
    """
    require(isinstance(batch, Batch), "price_arrays takes a batch from `encode`, not a table")
    outputs = Outputs.checked(greeks, quantiles, components)
    agreed = _for_batch(batch, tariff, {k: x for k, x in terms.items() if x is not None})
    lead = agreed.lead
    xp = jnp if isinstance(lead, jax.Array) or isinstance(batch.distance, jax.Array) else np
    batch = batch._replace(lead=xp.broadcast_to(lead, batch.distance.shape))

    if isinstance(batch.distance, np.ndarray) and not tracing((law, batch, agreed)):
        hardware = Hardware(precision=batch.distance.dtype.name)
        batch, agreed = jax.tree.map(np.asarray, (batch, agreed))
        found = Gathered(len(batch.distance))
        Placed(law, hardware, found.total).run(quotes, batch, found.store, agreed, outputs=outputs)
        return outputs.in_order(found.result)
    effects, trips = None, batch.distance.shape[0]
    if law and law.live and batch.evidence is None and is_cheaper_by_cell(law.live, trips):
        effects = stage(recent_effects, law.live.for_quotes())
    return outputs.in_order(quotes(forecasts(law, batch, effects), agreed, outputs=outputs))


def _for_batch(batch: Batch, tariff: Tariff, given: dict[str, Amount]) -> Terms:
    """A caller's terms as numbers, with the batch's own columns and its lead."""
    terms = Terms(
        type(tariff)(*map(as_numbers, tariff)), **{k: as_numbers(x) for k, x in given.items()}
    )
    for name, value in {**terms.tariff._asdict(), **given}.items():
        require(
            np.shape(value) in ((), batch.distance.shape),
            f"{name} must be one number, or one for each trip. Its shape is {np.shape(value)}, and "
            f"the batch's is {batch.distance.shape}",
        )
    terms = terms.with_columns(batch.terms)
    return terms if "lead" in given or "lead" in batch.terms else replace(terms, lead=batch.lead)

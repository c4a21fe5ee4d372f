"""Find repeated ids in a stream, in little memory."""

import numpy as np
import pyarrow as pa

from jaxprice.tables.ids import fingerprints


class SeenIds:
    """The trip ids met so far, in eight bytes each. Ids that count up one by one cost nothing."""

    def __init__(self) -> None:
        # The least and greatest of some ids, then all of them, sorted, or None if there is no gap.
        self._runs: list[tuple[int, int, np.ndarray | None]] = []

    def add(self, ids: pa.Array) -> np.ndarray:
        """Which of `ids` came before, here or in an earlier call."""
        keys, repeated = fingerprints(ids), np.zeros(len(ids), bool)
        order = None if (keys[1:] > keys[:-1]).all() else np.argsort(keys, kind="stable")
        if order is not None:
            keys = keys[order]
            repeated[1:] = keys[1:] == keys[:-1]
        if not len(keys):
            return repeated
        low, high = int(keys[0]), int(keys[-1])
        for first, last, known in self._runs:
            if first <= high and low <= last:
                if known is None:
                    repeated |= (keys >= first) & (keys <= last)
                else:
                    repeated |= known.take(known.searchsorted(keys), mode="clip") == keys
        gapless = order is None and high - low < len(keys)
        self._runs.append((low, high, None if gapless else keys.copy()))
        self._merge()
        if order is not None:
            repeated[order] = repeated.copy()
        return repeated

    def _merge(self) -> None:
        """Keep overlapping runs few, by merging neighbours of like size."""
        while len(self._runs) > 1:
            (low, high, old), (first, last, new) = self._runs[-2:]
            if old is None or new is None or first > high or len(old) > 2 * len(new):
                return
            merged = np.concatenate([old, new])
            merged.sort(kind="stable")
            self._runs[-2:] = [(min(low, first), max(high, last), merged)]

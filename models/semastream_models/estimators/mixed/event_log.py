"""Every event that a model has learned, kept in memory for a refit that the records cannot give."""

import numpy as np

from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import HELD

MAX_NUMBERS = 20_000_000
"""The log gives up when it holds more numbers than this. A refit then works from the records."""


class EventLog:
    """The rows that went through an estimator, with their slots."""

    def __init__(self) -> None:
        self.complete = True
        self._batches: list[tuple[Rows, Ints]] = []
        self._numbers = 0

    def add(self, rows: Rows, slots: Ints, out: Floats) -> None:
        """Keep the rows that were learned, and the forgets. `out` is what the estimator returned for them."""
        kept = np.flatnonzero(rows.forget | (~np.isnan(rows.y) & (out[:, HELD] == 0.0)))
        self._numbers += len(kept) * (rows.values.shape[1] + 6)
        self.complete &= self._numbers <= MAX_NUMBERS
        if self.complete:
            self._batches.append((rows.take(kept), slots[kept]))
        else:
            self._batches.clear()

    def events(self) -> tuple[Rows, Ints]:
        """The learned rows of those who have not been forgotten since, in order. At least one batch must be in."""
        rows = Rows.concatenate([rows for rows, _ in self._batches])
        slots = np.concatenate([slots for _, slots in self._batches])
        last_forget = np.full(slots.max(initial=0) + 2, -1)
        np.maximum.at(last_forget, slots[rows.forget], np.flatnonzero(rows.forget))
        kept = np.arange(len(slots)) > last_forget[slots]
        return rows.take(kept), slots[kept]

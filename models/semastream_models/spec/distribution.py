"""The distribution of a column, in bounded memory: what the constants of scale, poly, ns and bs are taken from."""

import numpy as np

from semastream_models.numeric.jit import Floats

MAX_POINTS = 1 << 17


class Distribution:
    """Distinct values with their counts. It is exact up to MAX_POINTS of them; beyond that, close neighbours merge.

    >>> distribution = Distribution()
    >>> distribution.add(np.array([1.0, 2.0, 2.0, 7.0, np.nan]))
    >>> distribution.mean, distribution.quantiles(np.array([0.5, 0.75])).tolist()
    (3.0, [2.0, 3.25])
    """

    def __init__(self) -> None:
        self._points, self._counts = np.empty(0), np.empty(0)
        self._pending: list[Floats] = []
        self._pending_size = 0
        self.lowest, self.highest = np.inf, -np.inf

    def add(self, values: Floats) -> None:
        """Values that are missing or infinite are left out."""
        values = values[np.isfinite(values)]
        self.lowest, self.highest = float(values.min(initial=self.lowest)), float(values.max(initial=self.highest))
        self._pending.append(values)
        self._pending_size += len(values)
        if self._pending_size > MAX_POINTS:
            self._merge()

    def weighted(self) -> tuple[Floats, Floats]:
        """The values in order, and how often each came."""
        self._merge()
        return self._points, self._counts

    def within(self, lowest: float, highest: float) -> "Distribution":
        points, counts = self.weighted()
        part, inside = Distribution(), (points >= lowest) & (points <= highest)
        part._points, part._counts = points[inside], counts[inside]
        return part

    @property
    def size(self) -> float:
        return float(self.weighted()[1].sum())

    @property
    def mean(self) -> float:
        points, counts = self.weighted()
        return float(points[0] + np.average(points - points[0], weights=counts))

    def spread(self, centre: float) -> float:
        """The root mean square about `centre`, over n - 1: about the mean, it is the standard deviation."""
        points, counts = self.weighted()
        return float(np.sqrt(counts @ np.square(points - centre) / max(self.size - 1, 1)))

    def quantiles(self, shares: Floats) -> Floats:
        """R's default, type 7."""
        points, counts = self.weighted()
        ranks, ends = shares * (self.size - 1), np.cumsum(counts)
        below, above = (points[np.searchsorted(ends, rank, "right")] for rank in (np.floor(ranks), np.ceil(ranks)))
        return np.asarray(below + (ranks % 1) * (above - below))

    def _merge(self) -> None:
        if not self._pending:
            return
        points, where = np.unique(np.concatenate([self._points, *self._pending]), return_inverse=True)
        counts = np.bincount(where, np.append(self._counts, np.ones(self._pending_size))).astype(np.float64)
        while len(points) > MAX_POINTS:
            points, counts = _merge_neighbours(points, counts)
        self._points, self._counts, self._pending, self._pending_size = points, counts, [], 0


def _merge_neighbours(points: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Replace by its mean each pair that is among the half whose merging loses the least variance."""
    left = np.arange(0, len(points) - 1, 2)
    lost = np.square(points[left + 1] - points[left]) / (1 / counts[left] + 1 / counts[left + 1])
    chosen = left[np.argpartition(lost, len(left) // 2)[: len(left) // 2]]
    counts[chosen] += counts[chosen + 1]
    points[chosen] += (points[chosen + 1] - points[chosen]) * counts[chosen + 1] / counts[chosen]
    return np.delete(points, chosen + 1), np.delete(counts, chosen + 1)

"""The columns of a model matrix as products of variables, and what a shift of a variable does to them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from semastream_models.numeric.jit import Floats, Ints, batch_kernel
from semastream_models.numeric.matrices import unaliased

TINY = 1e-50
"""Anything smaller counts as zero. Sums hold fourth powers, which must neither underflow nor overflow."""

NUMERIC = -1
_STRIP = 64

Column = tuple[tuple[int, int], ...]
"""A product of (variable, level) pairs. A numeric variable's level is NUMERIC."""


class Columns:
    """The columns of one model matrix."""

    def __init__(self, names: Sequence[str], columns: Sequence[Column], level_counts: Sequence[int]) -> None:
        self.names = tuple(names)
        self.products = tuple(columns)
        self._level_counts = np.array(level_counts, dtype=np.int64)
        self._starts = np.cumsum([0, *map(len, columns)], dtype=np.int64)
        self._factors = np.array([pair for column in columns for pair in column], dtype=np.int64).reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.names)

    def matrix(self, values: Floats, origin: Floats | None = None) -> Floats:
        """Expand rows of variables into rows of columns, about the origin of a `Centring` if one is given."""
        matrix = np.empty((len(values), len(self)))
        origin = np.zeros(values.shape[1]) if origin is None else origin
        _expand(np.ascontiguousarray(values), origin, self._starts, self._factors, matrix)
        return matrix

    @cached_property
    def ones(self) -> Floats | None:
        """Coefficients that combine the columns into a column of ones, if any do."""
        return self._express(np.ones(len(self._probe)))

    @cached_property
    def steps(self) -> dict[int, Floats | None]:
        """For each numeric variable, N such that lowering it by one turns X into X - X @ N.

        None where the shift would change the span of the columns, as for x in `0 + x`.
        """
        matrix, units = self.matrix(self._probe), np.eye(len(self._level_counts))
        numeric = sorted({variable for column in self.products for variable, level in column if level == NUMERIC})
        return {variable: self._express(matrix - self.matrix(self._probe, units[variable])) for variable in numeric}

    def shifted(self, origin: Floats) -> Floats:
        """T, with X about `origin` = X @ T."""
        transform = np.eye(len(self))
        for variable, step in self.steps.items():
            if step is not None:
                transform = transform - origin[variable] * transform @ step
        return transform

    def _express(self, target: Floats) -> Floats | None:
        weights = self._probe_inverse @ target
        weights = np.where(np.abs(weights - weights.round()) < 1e-9, weights.round(), weights)
        return weights if np.allclose(self.matrix(self._probe) @ weights, target, atol=1e-7) else None

    @cached_property
    def _probe_inverse(self) -> Floats:
        """It gives no weight to a column that earlier ones span, since a fit leaves that one out, as in `a:b`."""
        matrix = self.matrix(self._probe)
        return np.asarray(np.linalg.pinv(matrix * unaliased(matrix.T @ matrix), rcond=1e-10), dtype=np.float64)

    @cached_property
    def _probe(self) -> Floats:
        """Rows in general position, enough of them to tell which columns span which."""
        random = np.random.default_rng(0)
        shape = (30 * len(self) + 30, len(self._level_counts))
        codes = random.integers(np.maximum(self._level_counts, 1), size=shape)
        return np.where(self._level_counts > 0, codes, random.normal(size=shape))


@batch_kernel
def _expand(values: Floats, origin: Floats, starts: Ints, factors: Ints, matrix: Floats) -> None:
    """The innermost loops run over rows, a few at a time: they have no branches then, and stay in the cache."""
    for first in range(0, len(values), _STRIP):
        rows, strip = values[first : first + _STRIP], matrix[first : first + _STRIP]
        for column in range(len(starts) - 1):
            products = strip[:, column]
            for row in range(len(rows)):
                products[row] = 1.0
            for at in range(starts[column], starts[column + 1]):
                variable, level = rows[:, factors[at, 0]], factors[at, 1]
                shift = origin[factors[at, 0]]
                for row in range(len(rows)):
                    products[row] *= variable[row] - shift if level == NUMERIC else 1.0 * (variable[row] == level)
            for row in range(len(rows)):
                products[row] *= abs(products[row]) >= TINY

"""Penalised least squares over all the random effects at once, by a blocked Cholesky factor.

The effects are spherical, as in lme4: b = Λv with v standard normal. The factor with the most effects is eliminated
level by level. What that leaves for the other factors is factored as one matrix, dense or sparse.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats, Ints

MAX_DENSE = 20_000
"""How many crossed effects may be left after the elimination. Their matrix then takes 3.2 GB."""
_ALWAYS_DENSE = 300
_SPARSE_NEIGHBOURS = 12  # levels that a level meets, on average, in a design that is nested or nearly so

Solve = Callable[[Floats], Floats]


class Term(NamedTuple):
    """One grouping factor, with a row for each cell. A cell without a level has zeros in `z`."""

    z: Floats
    level: Ints
    levels: int
    """How many there are."""


class _Pattern:
    """Where the columns of some terms fall in a sparse Z."""

    def __init__(self, terms: Sequence[Term]) -> None:
        sizes = [term.z.shape[1] for term in terms]
        starts = np.cumsum([0, *(term.levels * size for term, size in zip(terms, sizes, strict=True))])
        columns = np.hstack(
            [
                start + size * term.level[:, None] + np.arange(size)
                for term, size, start in zip(terms, sizes, starts, strict=False)
            ]
        )
        self.shape = (len(columns), int(starts[-1]))
        pointers = np.arange(len(columns) + 1) * columns.shape[1]
        self._rows = sparse.csr_array((np.arange(columns.size), columns.ravel(), pointers), self.shape)
        self._columns = self._rows.T.tocsr()

    def fill(self, values: Floats) -> tuple[Any, Any]:
        """Z and Z', both by rows."""
        flat, rows, columns = values.ravel(), self._rows, self._columns
        return (
            sparse.csr_array((flat, rows.indices, rows.indptr), self.shape),
            sparse.csr_array((flat[columns.data], columns.indices, columns.indptr), self.shape[::-1]),
        )


class Structure:
    """What stays the same while the variances and the weights change."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.first = int(np.argmax([term.levels * term.z.shape[1] for term in terms]))
        self.rest = [at for at in range(len(terms)) if at != self.first]
        self.first_pattern, self.rest_pattern = _Pattern([terms[self.first]]), _Pattern([terms[at] for at in self.rest])
        self.dense = self._is_dense()

    def _is_dense(self) -> bool:
        if (size := self.rest_pattern.shape[1]) <= _ALWAYS_DENSE:
            return True
        first = self.terms[self.first]
        rest = [self.terms[at] for at in self.rest]
        starts = np.cumsum([0, *(term.levels for term in rest)])
        levels = np.concatenate([start + term.level for start, term in zip(starts, rest, strict=False)])
        met = sparse.csr_array((np.ones(len(levels)), (levels, np.tile(first.level, len(rest)))))
        sample = met[:: max(met.shape[0] // 500, 1)]
        dense = bool((sample @ met.T).nnz > _SPARSE_NEIGHBOURS * sample.shape[0])
        if dense and size > MAX_DENSE:
            raise ModelError(
                f"the refit cannot take {size:,} crossed effects besides those of the largest factor: its limit is "
                f"{MAX_DENSE:,}. The live estimates have no such limit."
            )
        return dense


class Factorisation:
    """I + Λ'Z'ΩZΛ, for a root Λ of each factor and the square roots of the weights Ω.

    Its methods take and give columns that are already multiplied by those square roots.
    """

    def __init__(self, structure: Structure, roots: Sequence[Floats], root_weights: Floats) -> None:
        scaled = [term.z @ root * root_weights[:, None] for term, root in zip(structure.terms, roots, strict=True)]
        first, u = structure.terms[structure.first], scaled[structure.first]
        size = u.shape[1]
        blocks = np.empty((first.levels, size, size))
        for row, column in zip(*np.tril_indices(size), strict=True):
            sums = np.bincount(first.level, u[:, row] * u[:, column], first.levels)
            blocks[:, row, column] = blocks[:, column, row] = sums * (1 + 1e-14 * (row == column)) + (row == column)
        self._halves = 1.0 / np.sqrt(blocks) if size == 1 else np.linalg.inv(np.linalg.cholesky(blocks))
        whitened = np.einsum("nij,nj->ni", self._halves[first.level], u)
        self._u, self._ut = structure.first_pattern.fill(whitened)
        self._z, self._zt = structure.rest_pattern.fill(np.hstack([scaled[at] for at in structure.rest]))
        self._cross = self._ut @ self._z
        factor = _dense_factor if structure.dense else _sparse_factor
        self._solve, rest = factor(self._zt @ self._z, self._cross.T.tocsr() @ self._cross)
        self.log_determinant = rest - 2.0 * float(np.log(self._halves.diagonal(axis1=1, axis2=2)).sum())

    def explained(self, w: Floats) -> Floats:
        """What the effects take from w'w, so that w'V⁻¹w is left."""
        first = self._ut @ w
        rest = self._zt @ w - self._cross.T @ first
        return np.asarray(first.T @ first + rest.T @ self._solve(rest))

    def smooth(self, w: Floats) -> tuple[Floats, Floats]:
        """For each column, the fitted values ZΛv and the effects v."""
        first = self._ut @ w
        rest = self._solve(self._zt @ w - self._cross.T @ first)
        first -= self._cross @ rest
        own = self._halves.swapaxes(1, 2) @ first.reshape(*self._halves.shape[:2], -1)
        return self._u @ first + self._z @ rest, np.vstack([own.reshape(first.shape), rest])


def _dense_factor(gram: Any, explained: Any) -> tuple[Solve, float]:
    matrix = (gram - explained).toarray()
    matrix[np.diag_indices(len(matrix))] += 1.0 + 1e-13 * gram.diagonal()  # where rounding has swallowed the identity
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda right: linalg.cho_solve(factor, right, check_finite=False), 2 * float(
        np.log(factor[0].diagonal()).sum()
    )


def _sparse_factor(gram: Any, explained: Any) -> tuple[Solve, float]:
    matrix = (gram - explained + sparse.diags_array(1.0 + 1e-13 * gram.diagonal())).tocsc()
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factor.solve, float(np.log(np.abs(factor.U.diagonal())).sum())

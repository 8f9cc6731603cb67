"""From a formula's variables to the columns of X and Z, coded and named as R does it.

An event's covariates travel as one number per variable: a factor's is the position of its level. Appending a level
therefore leaves every stored row valid.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats, Ints, batch_kernel
from semastream_models.spec.formula import Formula, Term

INTERCEPT = "(Intercept)"
MAX_FIXED = 200
MAX_RANDOM = 16

MAX_VALUE = 1e15
"""The largest magnitude that is learned by default. Not far beyond it, a float no longer holds every whole number."""
TINY = 1e-50
"""Anything smaller counts as zero. Sums hold fourth powers, which must neither underflow nor overflow."""

_NUMERIC = -1
_STRIP = 64

Column = tuple[tuple[int, int], ...]
"""A product of (variable, level) pairs. A numeric variable has no level."""


class Centring(NamedTuple):
    """A design held about an origin near the data, so that cross-products keep their digits."""

    origin: Floats
    """What to subtract from each variable: zero for factors, and where a shift would change the model."""
    fixed: Floats
    """T, with centred X = user's X @ T. So the user's coefficients are T @ the centred ones."""
    random: Floats
    """The same for Z."""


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
        numeric = sorted({variable for column in self.products for variable, level in column if level == _NUMERIC})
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
        return np.asarray(np.linalg.pinv(self.matrix(self._probe), rcond=1e-10), dtype=np.float64)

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
                    products[row] *= variable[row] - shift if level == _NUMERIC else 1.0 * (variable[row] == level)
            for row in range(len(rows)):
                products[row] *= abs(products[row]) >= TINY


class GroupingFactor(NamedTuple):
    """All the random terms that have one grouping factor."""

    name: str
    fields: tuple[str, ...]
    """The fields whose values together make a level: two for `a:b`."""
    columns: Columns
    """The columns of Z, term after term."""
    blocks: tuple[int, ...]
    """How many columns each term has. Effects of different terms are independent, so Φ is block diagonal."""


class Design:
    """A formula with the levels of its factors. A variable without levels is numeric.

    >>> Design("distance ~ age * Sex + (age | Subject)", {"Sex": ["Female", "Male"]}).fixed.names
    ('(Intercept)', 'age', 'SexMale', 'age:SexMale')
    """

    def __init__(self, formula: str, levels: Mapping[str, Sequence[str]] | None = None) -> None:
        self.text, self.formula = formula, Formula.parse(formula)
        self.variables = self.formula.variables
        self.levels = {name: tuple(values) for name, values in (levels or {}).items()}
        self._check_levels()
        self._level_counts = [len(self.levels.get(name, ())) for name in self.variables]
        self.fixed = self._columns(self.formula.fixed, "fixed", MAX_FIXED)
        self.random = self._columns(self.formula.random, "random", MAX_RANDOM)
        group = self.formula.group
        self.factors: tuple[GroupingFactor, ...] = (
            (GroupingFactor(group, (group,), self.random, (len(self.random),)),) if group else ()
        )

    @cached_property
    def joint(self) -> Columns:
        """The columns of X, then those of Z that X lacks, then a constant if neither has one."""
        products = list(dict.fromkeys([*self.fixed.products, *self.random.products, ()]))
        return Columns([self._name(column) for column in products], products, self._level_counts)

    def value_limit(self, limit: float = MAX_VALUE) -> float:
        """The largest magnitude of a covariate: `limit`, or less where many are multiplied together."""
        degree = max(sum(level == _NUMERIC for _, level in column) for column in self.joint.products)
        return float(min(limit, 10.0 ** (45 // max(degree, 1))))

    def centring(self, origin: Floats) -> Centring:
        """Shift every numeric variable by `origin`, unless that would change the model.

        Variables are shifted before they are multiplied, so `time:sex` is as well conditioned as `time`.
        """
        steps = [*self.fixed.steps.items(), *self.random.steps.items()]
        movable = list({variable for variable, _ in steps} - {variable for variable, step in steps if step is None})
        used = np.zeros(len(self.variables))
        used[movable] = origin[movable]
        return Centring(used, self.fixed.shifted(used), self.random.shifted(used))

    def _check_levels(self) -> None:
        for name, levels in self.levels.items():
            if name not in self.variables:
                raise ModelError(f"levels are given for {name!r}, which is not a covariate in the formula")
            if not levels:
                raise ModelError(f"the factor {name!r} has no levels")
            if repeated := _repeated(levels):
                raise ModelError(f"the factor {name!r} lists the level {repeated[0]!r} twice")

    def _columns(self, terms: Sequence[Term], part: str, limit: int) -> Columns:
        codings = self._codings(terms)
        width = sum(math.prod(map(len, coding)) for coding in codings)
        if width > limit:
            raise ModelError(f"the formula has {width} {part} effects, and the limit is {limit}")
        # R lets the first variable of an interaction vary fastest.
        columns = [product[::-1] for coding in codings for product in itertools.product(*coding[::-1])]
        names = [self._name(column) for column in columns]
        if repeated := _repeated(names):
            raise ModelError(f"two {part} effects would both be named {repeated[0]!r}: rename a field or a level")
        return Columns(names, columns, self._level_counts)

    def _codings(self, terms: Sequence[Term]) -> list[list[list[tuple[int, int]]]]:
        """For each variable of each term, its (variable, level) pairs.

        R's rule: a factor drops its reference level if an earlier term covers the rest of the term. Without an
        intercept, the first factor keeps all its levels.
        """
        constant_is_spanned = () in terms
        codings = []
        for position, term in enumerate(terms):
            coding = []
            for name in term:
                codes = range(_NUMERIC, _NUMERIC + 1)
                if name in self.levels:
                    rest = set(term) - {name}
                    covered = not rest or any(rest <= set(earlier) for earlier in terms[:position])
                    codes = range(int(covered and constant_is_spanned), len(self.levels[name]))
                    constant_is_spanned = True
                coding.append([(self.variables.index(name), code) for code in codes])
            codings.append(coding)
        return codings

    def _name(self, column: Column) -> str:
        pairs = [(self.variables[variable], level) for variable, level in column]
        parts = [name if level == _NUMERIC else name + self.levels[name][level] for name, level in pairs]
        return ":".join(parts) or INTERCEPT


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]

"""From a formula's variables to the columns of X and Z, coded and named as R does it.

An event's covariates travel as one number per variable: a factor's is the position of its level. Appending a level
therefore leaves every stored row valid.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from semastream_models.errors import FormulaError, ModelError
from semastream_models.numeric.jit import Floats
from semastream_models.spec.formula import Formula
from semastream_models.spec.model_matrix import NUMERIC, TINY, Column, Columns
from semastream_models.spec.options import Options
from semastream_models.spec.program import MAX_FIXED, Program
from semastream_models.spec.terms import RandomTerm, Term

__all__ = [
    "INTERCEPT",
    "MAX_FIXED",
    "MAX_RANDOM",
    "MAX_VALUE",
    "TINY",
    "Centring",
    "Column",
    "Columns",
    "Design",
    "GroupingFactor",
]

INTERCEPT = "(Intercept)"
MAX_RANDOM = 16
"""For each grouping factor."""

MAX_VALUE = 1e15
"""The largest magnitude that is learned by default. Not far beyond it, a float no longer holds every whole number."""


class Centring(NamedTuple):
    """A design held about an origin near the data, so that cross-products keep their digits."""

    origin: Floats
    """What to subtract from each variable: zero for factors, and where a shift would change the model."""
    fixed: Floats
    """T, with centred X = user's X @ T. So the user's coefficients are T @ the centred ones."""
    random: Floats
    """The same for Z."""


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
    """A formula with the levels of its factors and the constants of its functions. A field without levels is numeric.

    >>> Design("distance ~ log(age) * Sex + (age | Subject)", {"Sex": ["Female", "Male"]}).fixed.names
    ('(Intercept)', 'log(age)', 'SexMale', 'log(age):SexMale')
    """

    def __init__(
        self, formula: str, levels: Mapping[str, Sequence[str]] | None = None, options: Options | None = None
    ) -> None:
        self.text, self.formula, self._options = formula, Formula.parse(formula), options or Options()
        self.program = program = Program(formula, self.formula, levels or {}, self._options)
        self.levels = program.levels
        """By field, or by a call such as factor(x). They include a two-valued response's."""
        self.variables = tuple(variable.name for variable in program.variables)
        """The columns of `Rows.values`: the covariates after their transforms, then what `remember` needs raw."""
        self.variable_levels = {variable.name: variable.levels for variable in program.variables if variable.levels}
        self.numeric = tuple(at for at, variable in enumerate(program.variables) if variable.unbounded)
        """The variables that can take any size: not factors, contrasts, or the columns of splines."""
        self.unresolved = tuple(program.needs)
        """The calls that lack their levels or constants. Until there are none, no event can be encoded."""
        self.closed_levels = program.closed_levels
        self.covariate_fields, self.response_fields = program.covariate_fields, program.response_fields

        self._level_counts = [len(variable.levels) for variable in program.variables]
        self.fixed = self._columns(self.formula.fixed, "fixed", MAX_FIXED)
        groups = self.formula.groups
        self.group_parts = {name: groups[name][0].parts for name in self._individual_first(groups)}
        """For each grouping factor, the labels of what is crossed to make it."""
        self._blocks = {
            name: [self._columns(term.terms, "random", MAX_RANDOM) for term in groups[name]]
            for name in self.group_parts
        }
        self.factors = tuple(map(self._factor, self.group_parts))
        """The individual comes first."""
        self.random = self.factors[0].columns if self.factors else self._columns((), "random", MAX_RANDOM)
        self.group_fields = tuple(dict.fromkeys(field for factor in self.factors for field in factor.fields))

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.text, self.levels, self._options)

    @cached_property
    def joint(self) -> Columns:
        """The columns of X, then those of each Z that X lacks, then a constant if none has one."""
        random = [column for factor in self.factors for column in factor.columns.products]
        products = list(dict.fromkeys([*self.fixed.products, *random, ()]))
        return Columns([self._name(column) for column in products], products, self._level_counts)

    def value_limit(self, limit: float = MAX_VALUE) -> float:
        """The largest magnitude of a covariate: `limit`, or less where many are multiplied together."""
        degree = max(sum(level == NUMERIC for _, level in column) for column in self.joint.products)
        return float(min(limit, 10.0 ** (45 // max(degree, 1))))

    def centring(self, origin: Floats) -> Centring:
        """Shift every numeric variable by `origin`, unless that would change the model.

        Variables are shifted before they are multiplied, so `time:sex` is as well conditioned as `time`. Each random
        term must keep its own span, so x stays where it is in (x || id).
        """
        parts = [self.fixed, *itertools.chain.from_iterable(self._blocks.values())]
        steps = [step for part in parts for step in part.steps.items()]
        movable = list({variable for variable, _ in steps} - {variable for variable, step in steps if step is None})
        used = np.zeros(len(self.variables))
        used[movable] = origin[movable]
        random = self.shifted(self.factors[0], used) if self.factors else np.eye(0)
        return Centring(used, self.fixed.shifted(used), random)

    def shifted(self, factor: GroupingFactor, origin: Floats) -> Floats:
        """The block diagonal T of a factor's Z, about the origin of a `Centring`."""
        transform, start = np.eye(len(factor.columns)), 0
        for block in self._blocks[factor.name]:
            own = slice(start, start := start + len(block))
            transform[own, own] = block.shifted(origin)
        return transform

    def _individual_first(self, groups: Mapping[str, Sequence[RandomTerm]]) -> list[str]:
        """`id` may give a factor's name, its parts in any order, or the innermost field of a nesting."""
        named = self._options.id or self.formula.group
        if not groups or named is None:
            return []
        parts = {name: terms[0].parts for name, terms in groups.items()}
        wanted = {part.strip(" ()") for part in named.replace("/", ":").split(":")}
        fitting = [
            *(name for name in parts if name == named),
            *(name for name in parts if parts[name] == (named,) or set(parts[name]) == wanted),
            *(name for name in parts if parts[name][0] == named),
        ]
        if not fitting:
            raise ModelError(f"id is {named!r}, but the formula groups by {' and '.join(map(repr, groups))}")
        return list(dict.fromkeys([fitting[0], *groups]))

    def _factor(self, name: str) -> GroupingFactor:
        blocks = self._blocks[name]
        self._check_width(sum(map(len, blocks)), "random", MAX_RANDOM)
        seen: Counter[str] = Counter()
        names = []
        for own in itertools.chain.from_iterable(block.names for block in blocks):
            names.append(f"{own}.{seen[own]}" if seen[own] else own)
            seen[own] += 1
        columns = Columns(names, [column for block in blocks for column in block.products], self._level_counts)
        fields = [field for part in self.group_parts[name] for field in self.program.fields_of_group_part(part)]
        return GroupingFactor(name, tuple(dict.fromkeys(fields)), columns, tuple(map(len, blocks)))

    def _check_width(self, width: int, part: str, limit: int) -> None:
        if width > limit:
            problem = f"the formula has {width} {part} effects, and the limit is {limit}"
            advice = ": a factor with many levels can be a grouping factor, as in (1 | f)" * bool(self.variable_levels)
            raise FormulaError(problem + advice, self.text, self.text.index("~"))

    def _columns(self, terms: Sequence[Term], part: str, limit: int) -> Columns:
        codings = self._codings(terms)
        self._check_width(sum(math.prod(map(len, coding)) for coding in codings), part, limit)
        # R lets the first variable of an interaction vary fastest.
        columns = [product[::-1] for coding in codings for product in itertools.product(*coding[::-1])]
        names = [self._name(column) for column in columns]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            problem = f"two {part} effects would both be named {repeated[0]!r}: rename a field or a level"
            raise FormulaError(problem, self.text, self.text.index("~"))
        return Columns(names, columns, self._level_counts)

    def _codings(self, terms: Sequence[Term]) -> list[list[list[tuple[int, int]]]]:
        """For each covariate of each term, its (variable, level) pairs.

        R's rule: a factor gets its contrasts if an earlier term covers the rest of the term, and otherwise a column for
        each level. Without an intercept, so does the first factor.
        """
        constant_is_spanned = () in terms
        codings = []
        for position, term in enumerate(terms):
            coding = []
            for label in term:
                rest, (full, contrasts) = set(term) - {label}, self.program.codings[label]
                covered = not rest or any(rest <= set(earlier) for earlier in terms[:position])
                coding.append(contrasts if covered and constant_is_spanned else full)
                constant_is_spanned |= full != contrasts
            codings.append(coding)
        return codings

    def _name(self, column: Column) -> str:
        pairs = [(self.program.variables[variable], level) for variable, level in column]
        return (
            ":".join(name if level == NUMERIC else name + levels[level] for (name, levels, _), level in pairs)
            or INTERCEPT
        )

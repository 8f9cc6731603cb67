"""What an expression is compiled into, and what it is compiled with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.distribution import Distribution
from semastream_models.spec.syntax import Node, NodeError

Constants = Mapping[str, float | Sequence[float]]
"""What one call, such as scale(x), takes from data."""

MAX_LEVELS = 10_000


class Input(NamedTuple):
    """One way to read a field as a number."""

    field: str
    reading: Literal["number", "time", "level", "match"]
    """A time is in epoch seconds, a level is its position in `words`, and a match is 1 for any of `words`."""
    words: tuple[str, ...] = ()


Readings = Mapping[Input, Floats]
"""A column for each input. What is missing or bad is NaN, and every transform passes NaN on."""


@dataclass(frozen=True)
class Transform:
    """A compiled expression: a number, a factor or a matrix."""

    evaluate: Callable[[Readings], Floats]
    """Gives a factor as the positions of its levels, and an expression without inputs as a scalar."""
    inputs: tuple[Input, ...] = ()
    source: Input | None = None
    """The input that it gives unchanged, if it does."""
    levels: tuple[str, ...] = ()
    scores: tuple[float, ...] | None = None
    """What each level counts as in arithmetic, where that has a meaning: TRUE is 1."""
    coding: str = "treatment"
    """A factor's contrasts."""
    suffixes: tuple[str, ...] = ()
    """For a matrix, the ends of its columns' names."""
    resolved: bool = True
    """False while it lacks levels or constants. It then has its shape, but no meaningful values."""


def read(source: Input, **shape: Any) -> Transform:
    return Transform(lambda readings: readings[source], (source,), source, **shape)


def constant(value: float, **shape: Any) -> Transform:
    scalar: Any = np.float64(value)
    return Transform(lambda _: scalar, **shape)


def derive(function: Callable[..., Any], *operands: Transform, **shape: Any) -> Transform:
    """The transform that applies a function to the values of others."""
    steps = [operand.evaluate for operand in operands]
    inputs = tuple(dict.fromkeys(each for operand in operands for each in operand.inputs))
    shape.setdefault("resolved", all(operand.resolved for operand in operands))
    return Transform(lambda readings: function(*[step(readings) for step in steps]), inputs, **shape)


def logical(test: Callable[..., Any], *operands: Transform) -> Transform:
    def truth(*values: Floats) -> Floats:
        return np.where(sum(map(np.isnan, values)), np.nan, test(*values))

    return as_logical(derive(truth, *operands))


def as_logical(indicator: Transform) -> Transform:
    return replace(indicator, levels=("FALSE", "TRUE"), scores=(0.0, 1.0))


def look_up(table: Sequence[float] | Floats, factor: Transform, **shape: Any) -> Transform:
    """For each level of a factor, a number or a row of numbers."""
    padded = np.concatenate([table, np.full((1, *np.shape(table)[1:]), np.nan)])
    return derive(lambda codes: padded[np.fmin(codes, len(table)).astype(np.int64)], factor, **shape)


def as_number(value: Transform, node: Node) -> Transform:
    if value.suffixes:
        raise NodeError(f"{node} has several columns, and only one number can stand here", node)
    if not value.levels:
        return value
    if value.scores is None and value.resolved:
        advice = f'compare it, as in I({node} == "{value.levels[0]}"), or number its levels with as.numeric({node})'
        raise NodeError(f"{node} is a factor, and a number must stand here: {advice}", node)
    return look_up(value.scores or range(len(value.levels)), value)


class LevelsNeed(NamedTuple):
    """A factor whose levels must be found in data."""

    argument: Transform | str
    """The numbers that it is made of, or the field."""
    ordered: bool


class ConstantsNeed(NamedTuple):
    """A call whose constants must be found in data."""

    argument: Transform
    fit: Callable[[Distribution], Constants]


@dataclass
class Scope:
    """What a model says beside its formula, and what compiling finds to be used or lacking."""

    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    constants: Mapping[str, Constants] = field(default_factory=dict)
    time_zone: str = "UTC"
    factored: frozenset[str] = frozenset()
    """The fields that stand in factor() somewhere."""
    used: dict[str, None] = field(default_factory=dict)
    """The keys of `levels` and `constants` that were used, in order."""
    needs: dict[str, LevelsNeed | ConstantsNeed] = field(default_factory=dict)

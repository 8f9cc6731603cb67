"""Operators, and the functions from numbers to numbers."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.syntax import Node, NodeError
from semastream_models.spec.times import iso_days
from semastream_models.spec.transforms.base import (
    Input,
    Transform,
    as_logical,
    as_number,
    constant,
    derive,
    logical,
    look_up,
    read,
)
from semastream_models.spec.transforms.call import Call, level_text, vector
from semastream_models.text import alphabetical

Compile = Callable[[Node], Transform]

ELEMENTARY: dict[str, Callable[[Floats], Any]] = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda p: np.log(p / (1 - p)),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}


def operator(node: Node, compile: Compile) -> Transform:
    symbol, operands = node.value, node.operands
    if symbol == "(":
        return compile(operands[0])
    if symbol == "%in%":
        return _membership(operands[0].bare(), vector(operands[1], compile), compile)
    if symbol in ("==", "!=") and (equal := _text_equality(operands[0].bare(), operands[1].bare(), compile)):
        return equal if symbol == "==" else logical(np.logical_not, equal)
    if symbol not in _TESTS and symbol not in _ARITHMETIC:
        advice = "write an interaction outside the function" if symbol == ":" else f"write {symbol[0]}"
        raise NodeError(f"{symbol} has no meaning inside a function: {advice}", node)
    numbers = [as_number(_date(operand) or compile(operand), operand) for operand in operands]
    if symbol in _TESTS:
        return logical(_TESTS[symbol], *numbers)
    return derive(_ARITHMETIC[symbol], *([constant(0.0)] if len(numbers) == 1 else []), *numbers)


def _date(node: Node) -> Transform | None:
    days = iso_days(node.value) if node.kind == "text" else None
    return None if days is None else constant(days)


def _text_equality(left: Node, right: Node, compile: Compile) -> Transform | None:
    for side, other in ((left, right), (right, left)):
        if other.kind == "text":
            return _membership(side, [other.value], compile)
    if left.kind == right.kind == "name":
        first, second = compile(left), compile(right)
        if first.levels and second.levels:
            codes = [second.levels.index(level) if level in second.levels else -1 for level in first.levels]
            return logical(np.equal, look_up(codes, first), second)
    return None


def _membership(node: Node, members: Sequence[float | str], compile: Compile) -> Transform:
    value, words = compile(node), tuple(map(level_text, members))
    textual = any(isinstance(member, str) for member in members)
    if value.levels and (textual or value.scores is None):
        if value.resolved and (strangers := [word for word in words if word not in value.levels]):
            raise NodeError(f"{strangers[0]!r} is not a level of {node}, which has {', '.join(value.levels)}", node)
        return as_logical(look_up([level in words for level in value.levels], value))
    if not textual:
        return logical(lambda x: np.isin(x, members), as_number(value, node))
    if node.kind != "name" or not value.inputs:
        raise NodeError(f"{node} is a number, and cannot be compared with text", node)
    return as_logical(read(Input(node.value, "match", words)))


def elementary(call: Call) -> Transform:
    return derive(ELEMENTARY[call.node.value], call.number())


def log(call: Call) -> Transform:
    if "base" in call.given:
        return derive(lambda x, base: np.log(x) / np.log(base), call.number(), call.number("base"))
    return derive(np.log, call.number())


def rounded(call: Call) -> Transform:
    digits = call.whole("digits", 0, -15, 15)
    return derive(lambda x: np.round(x, digits), call.number())


def extreme(call: Call) -> Transform:
    pick = np.minimum if call.node.value == "pmin" else np.maximum
    return derive(lambda *values: reduce(pick, values), *(as_number(call.compile(each), each) for each in call.rest))


def ifelse(call: Call) -> Transform:
    yes, no = call.argument("yes"), call.argument("no")
    branches = [call.compile(yes), call.compile(no)]
    levels: tuple[str, ...] = ()
    if all(branch.levels and branch.scores is None for branch in branches):
        levels = tuple(sorted({level for branch in branches for level in branch.levels}, key=alphabetical))
        branches = [look_up([levels.index(level) for level in branch.levels], branch) for branch in branches]
    else:
        branches = [as_number(branches[0], yes), as_number(branches[1], no)]

    def choose(test: Floats, first: Floats, second: Floats) -> Floats:
        return np.where(np.isnan(test), np.nan, np.where(test, first, second))

    return derive(choose, call.number("test"), *branches, levels=levels)


def as_numeric(call: Call) -> Transform:
    """As in R, a factor's levels count 1, 2, 3, whatever they spell."""
    value, node = call.value(), call.argument("x")
    if value.levels and (value.scores is None or node.is_call("factor", "as.factor", "ordered", "as.ordered")):
        return derive(lambda codes: codes + 1, value)
    number = as_number(value, node)
    return derive(np.trunc, number) if call.node.value == "as.integer" else number


def as_date(call: Call) -> Transform:
    return _date(call.argument("x")) or derive(np.floor, call.number())

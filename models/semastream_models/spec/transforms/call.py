"""The arguments of a call, matched to a function's parameters as R matches them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from semastream_models.spec.distribution import Distribution
from semastream_models.spec.syntax import Node, NodeError, print_number
from semastream_models.spec.transforms.base import Constants, ConstantsNeed, Scope, Transform, as_number

MAX_VECTOR = 200
_FLAGS = {"TRUE": True, "T": True, "FALSE": False, "F": False}


class Call:
    """`parameters` is a list with spaces between. With "..." in it, unnamed arguments are left in `rest`."""

    def __init__(self, node: Node, parameters: str, scope: Scope, compile: Callable[[Node], Transform]) -> None:
        self.node, self.scope, self.compile = node, scope, compile
        self.given: dict[str, Node] = {}
        names = parameters.split()
        pairs = list(zip(node.keywords, node.operands, strict=True))
        for keyword, argument in pairs:
            if keyword:
                fitting = [keyword] if keyword in names else [name for name in names if name.startswith(keyword)]
                if len(fitting) != 1 or fitting[0] in self.given:
                    raise self.error(f"takes {', '.join(names)}, each once, and not {keyword}", argument)
                self.given[fitting[0]] = argument
        self.rest = [argument for keyword, argument in pairs if not keyword]
        if "..." not in names:
            free = [name for name in names if name not in self.given]
            if len(self.rest) > len(free):
                raise self.error(f"takes only {', '.join(names)}", self.rest[len(free)])
            self.given |= zip(free, self.rest, strict=False)
        elif not self.rest:
            raise self.error("needs an argument")
        self.given = {name: each for name, each in self.given.items() if (each.kind, each.value) != ("name", "NULL")}

    def error(self, problem: str, node: Node | None = None) -> NodeError:
        return NodeError(f"{self.node.value}() {problem}", node or self.node)

    def argument(self, name: str) -> Node:
        if name not in self.given:
            raise self.error(f"needs its argument {name}")
        return self.given[name].bare()

    def value(self, name: str = "x") -> Transform:
        return self.compile(self.argument(name))

    def number(self, name: str = "x") -> Transform:
        return as_number(self.value(name), self.argument(name))

    def is_flag(self, name: str) -> bool:
        return name not in self.given or (self.given[name].kind == "name" and self.given[name].value in _FLAGS)

    def flag(self, name: str, *, default: bool = False) -> bool:
        if not self.is_flag(name):
            raise self.error(f"takes TRUE or FALSE for {name}", self.given[name])
        return _FLAGS[self.given[name].value] if name in self.given else default

    def whole(self, name: str, default: int, lowest: int, highest: int = MAX_VECTOR) -> int:
        values = self.numbers(name) if name in self.given else [float(default)]
        if len(values) != 1 or not values[0].is_integer() or not lowest <= values[0] <= highest:
            raise self.error(f"takes a whole number from {lowest} to {highest} for {name}", self.given.get(name))
        return int(values[0])

    def numbers(self, name: str) -> list[float]:
        values = vector(self.argument(name), self.compile)
        if not values or any(isinstance(value, str) for value in values):
            raise self.error(f"takes numbers for {name}", self.given[name])
        return list(map(float, values))

    def texts(self, name: str) -> tuple[str, ...]:
        return tuple(map(level_text, vector(self.argument(name), self.compile)))

    def constants(
        self, x: Transform, sizes: dict[str, int], fit: Callable[[Distribution], Constants]
    ) -> dict[str, list[float]] | None:
        """The call's constants, with so many numbers under each name. If there are none yet, the need is noted."""
        label = self.node.label
        if not x.inputs:
            raise self.error("needs a field")
        if label not in self.scope.constants:
            self.scope.needs[label] = ConstantsNeed(x, fit)
            return None
        self.scope.used[label] = None
        found = {name: np.atleast_1d(values).tolist() for name, values in self.scope.constants[label].items()}
        if {name: len(values) for name, values in found.items()} != sizes:
            wanted = " and ".join(f"{name} ({size} number{'s' * (size != 1)})" for name, size in sizes.items())
            raise NodeError(f"the constants of {label} must be {wanted}", self.node)
        return found


def vector(node: Node, compile: Callable[[Node], Transform]) -> Sequence[float | str]:
    """A constant: text, arithmetic on numbers, a range such as 1:4, or c() of those."""
    node = node.bare()
    if node.kind == "text":
        return [node.value]
    if node.is_call("c"):
        values = [value for operand in node.operands for value in vector(operand, compile)]
    elif node.is_operator(":"):
        first, last = (_scalar(operand, compile) for operand in node.operands)
        step = math.copysign(1.0, last - first) if math.isfinite(last - first) else math.nan
        values = [first + step * at for at in range(int(min(MAX_VECTOR, abs(last - first))) + 1)]
    else:
        values = [_scalar(node, compile)]
    if len(values) > MAX_VECTOR or any(value != value for value in values):
        raise NodeError(f"a list may have {MAX_VECTOR} values at most, and none that is undefined", node)
    return values


def _scalar(node: Node, compile: Callable[[Node], Transform]) -> float:
    value = as_number(compile(node), node)
    if value.inputs or not value.resolved:
        raise NodeError("only constants can stand here, as in c(1, 2.5). Text goes in quotes", node)
    with np.errstate(all="ignore"):
        return float(value.evaluate({}))


def level_text(value: float | str) -> str:
    """The level that a value stands for."""
    if isinstance(value, str):
        return value
    return print_number(value) if math.isfinite(value) and value % 1 else f"{value + 0.0:.0f}"

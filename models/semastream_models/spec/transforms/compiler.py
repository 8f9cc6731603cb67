"""From an expression to a Transform, through a fixed table of functions."""

import difflib
import math
from collections.abc import Callable

from semastream_models.spec.syntax import Node, NodeError
from semastream_models.spec.transforms import arithmetic, factors, fitted
from semastream_models.spec.transforms.base import Input, Scope, Transform, as_logical, as_number, constant, read
from semastream_models.spec.transforms.call import Call

_TABLE: list[tuple[str, str, Callable[[Call], Transform]]] = [
    ("I c as.vector drop", "x", Call.value),
    (" ".join(arithmetic.ELEMENTARY), "x", arithmetic.elementary),
    ("log", "x base", arithmetic.log),
    ("round", "x digits", arithmetic.rounded),
    ("pmin pmax", "...", arithmetic.extreme),
    ("ifelse", "test yes no", arithmetic.ifelse),
    ("as.numeric as.double as.integer", "x", arithmetic.as_numeric),
    ("as.Date", "x", arithmetic.as_date),
    ("factor ordered", "x levels labels ordered", factors.factor),
    ("as.factor as.ordered as.character", "x", factors.factor),
    ("relevel", "x ref", factors.relevel),
    ("C", "object contr", factors.recoded),
    ("dummy", "f levelsToKeep", factors.dummy),
    ("interaction", "... drop sep", factors.interaction),
    ("cut", "x breaks labels include.lowest right", factors.cut),
    ("hour weekday month", "x", factors.calendar),
    (" ".join(fitted.STATISTICS), "x na.rm", fitted.statistic),
    ("scale", "x center scale", fitted.scale),
    ("poly", "x degree raw", fitted.poly),
    ("ns", "x df knots intercept Boundary.knots", fitted.spline),
    ("bs", "x df knots degree intercept Boundary.knots", fitted.spline),
]
FUNCTIONS = {name: (parameters, function) for names, parameters, function in _TABLE for name in names.split()}
"""Each function's parameters, and what compiles a call of it."""

_NAMED = {
    "pi": constant(math.pi),
    "Inf": constant(math.inf),
    "TRUE": as_logical(constant(1.0)),
    "FALSE": as_logical(constant(0.0)),
}
_MISPLACED = {
    "cbind": "cbind(successes, failures) can only be the whole response",
    "offset": "an offset can only be added to the fixed part, with +",
    "s": "smooth terms are not supported: use a spline, as in ns(x, df = 4)",
}


class Compiler:
    def __init__(self, scope: Scope | None = None) -> None:
        self.scope = scope or Scope()

    def variable(self, node: Node) -> Transform:
        """A covariate or a grouping factor. A name that stands alone is always a field, even `pi`."""
        value = self._field(node) if node.kind == "name" else self._compile(node)
        if not value.inputs:
            raise NodeError(f"{node} uses no field", node)
        return value

    def number(self, node: Node) -> Transform:
        return as_number(self.variable(node), node)

    def offset(self, node: Node) -> Transform:
        return self.number(Call(node, "x", self.scope, self._compile).argument("x"))

    def response(self, node: Node) -> str | tuple[Transform, ...]:
        """The field that is the response as it stands, or else one number, or the two of cbind()."""
        inner = node.operands[0].bare() if node.is_call(*factors.FACTOR_MAKERS) and len(node.operands) == 1 else node
        if inner.kind == "name":
            return inner.value
        if not node.is_call("cbind"):
            return (self.number(node),)
        if len(node.operands) != 2:
            raise NodeError("cbind() takes two counts: successes and failures", node)
        return tuple(map(self.number, node.operands))

    def _compile(self, node: Node) -> Transform:
        match node.kind:
            case "name":
                return _NAMED.get(node.value) or self._field(node)
            case "number":
                return constant(float(node.value))
            case "text":
                return constant(0.0, levels=(node.value,))
            case "operator":
                return arithmetic.operator(node, self._compile)
        if node.value not in FUNCTIONS:
            raise NodeError(_MISPLACED.get(node.value) or _unknown(node.value), node)
        parameters, function = FUNCTIONS[node.value]
        return function(Call(node, parameters, self.scope, self._compile))

    def _field(self, node: Node) -> Transform:
        levels = self.scope.levels.get(node.value, ())
        scores = factors.scores(levels)
        # In factor(day) + (day | id), levels that are numbers belong to the factor alone.
        if not levels or (scores is not None and node.value in self.scope.factored):
            return read(Input(node.value, "number"))
        self.scope.used[node.value] = None
        return read(Input(node.value, "level", levels), levels=levels, scores=scores)


def _unknown(function: str) -> str:
    close = difflib.get_close_matches(function[:50].lower(), FUNCTIONS, n=1, cutoff=0.7)
    advice = f"did you mean {close[0]}()?" if close else "compute the value yourself, and send it as a field"
    return f"the function {function}() is not supported: {advice}"

"""A model's formula and weights, compiled: how each number of a row is computed from an event's fields."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from semastream_models.errors import FormulaError, ModelError
from semastream_models.spec.formula import Formula
from semastream_models.spec.model_matrix import NUMERIC
from semastream_models.spec.options import Options
from semastream_models.spec.syntax import MAX_HEIGHT, Node, NodeError, parse_expression
from semastream_models.spec.transforms import bases
from semastream_models.spec.transforms.base import Input, Scope, Transform, look_up, read
from semastream_models.spec.transforms.compiler import Compiler
from semastream_models.spec.transforms.factors import FACTOR_MAKERS
from semastream_models.text import as_text

MAX_FIXED = 200

_ARITHMETIC = re.compile(r"[`(*/^]|\w\s*\+\s*\w|\s(?:-|[<>]=?|[=!]=)\s")
"""What tells an expression from a field's name, such as sample-size."""
_RECODING = ("ordered", "as.ordered", "C", "dummy", "interaction", "ifelse")
"""Functions whose values change for every level when a level is appended."""

Coding = list[tuple[int, int]]
"""(variable, level) pairs: one for each column that a covariate brings to a term."""


class Variable(NamedTuple):
    name: str
    levels: tuple[str, ...] = ()
    unbounded: bool = False


class Step(NamedTuple):
    """An expression, and the variables that it fills."""

    label: str
    transform: Transform
    columns: slice


class Program:
    def __init__(self, text: str, formula: Formula, levels: Mapping[str, Sequence[str]], options: Options) -> None:
        weights = _weights(options.weights)
        nodes = [each for node in [*formula.nodes.values(), *filter(None, [weights])] for each in node.walk()]
        factored = frozenset(node.operands[0].label for node in nodes if node.is_call(*FACTOR_MAKERS) and node.operands)
        listed = {_key(name, nodes): _checked(name, own) for name, own in levels.items()}
        constants = {_key(name, nodes): own for name, own in options.constants.items()}
        self._compiler = Compiler(scope := Scope(listed, constants, options.time_zone, factored))

        self.variables: list[Variable] = []
        self.steps: list[Step] = []
        self.codings: dict[str, tuple[Coding, Coding]] = {}
        """For each covariate, its columns in full and as contrasts. They differ only for a factor."""
        try:
            for label in formula.variables:
                self._add_covariate(formula.nodes[label])
            self.offsets = {label: self._compiler.offset(formula.nodes[label]) for label in formula.offsets}
            response = self._compiler.response(formula.nodes[formula.response])
            parts = [formula.nodes[part] for term in formula.random_terms for part in term.parts]
            self.computed_groups = {part.label: self._group_part(part) for part in parts if part.kind != "name"}
        except NodeError as error:
            raise error.within(text) from None
        try:
            self.weights = None if weights is None else self._compiler.number(weights)
        except NodeError as error:
            raise error.within(options.weights or "") from None

        self.needs = scope.needs
        self.response = response if isinstance(response, str) else None
        """The response's field, if it is used as it stands."""
        self.responses = (read(Input(response, "number")),) if isinstance(response, str) else response
        """One number, or the successes and failures of cbind()."""
        self.response_fields = _fields(self.responses)
        lone = [] if self.response is None else [self.response]
        self.levels = {key: listed[key] for key in [*scope.used, *lone] if key in listed}
        self._require_used(listed, constants.keys() - scope.used.keys())
        recoded = [
            each for node in nodes if node.is_call(*_RECODING) or "ordered" in node.keywords for each in node.walk()
        ]
        keys = {*lone, *(key for node in recoded for key in (node.label, f"factor({node})"))}
        self.closed_levels = frozenset(keys & self.levels.keys())
        """The keys of `levels` to which nothing can be appended."""

        needed = [*(step.transform for step in self.steps), *self.offsets.values()]
        self.inputs = _inputs([*needed, *self.computed_groups.values()])
        """What a prediction needs, besides the ids."""
        plain = [each.field for each in _inputs(needed) if each.reading == "number" or each.field in self.levels]
        self.covariate_fields = tuple(dict.fromkeys(plain))
        """The fields that may be numbers or text, whichever the data hold."""
        self.offset_is_remembered = not set(_fields(self.offsets.values())).isdisjoint(options.remember)
        self.raw_columns = self._carry_raw(needed, options.remember)
        """Where the inputs travel, untransformed, of everything that depends on a remembered field."""

    def fields_of_group_part(self, label: str) -> tuple[str, ...]:
        return _fields([self.computed_groups[label]]) if label in self.computed_groups else (label,)

    def _add_covariate(self, node: Node) -> None:
        label, value = node.label, self._compiler.variable(node)
        if not value.levels:
            unbounded = not node.is_call("ns", "bs", "dummy")
            numbers = self._add(label, value, [Variable(label + end, (), unbounded) for end in value.suffixes or [""]])
            self.codings[label] = numbers, numbers
            return
        full = [(len(self.variables), level) for level in range(len(value.levels))]
        self._add(label, value, [Variable(label, value.levels)])
        # A factor that is too wide for the model is refused later, with its count of columns.
        if value.coding == "treatment" or not 1 < len(full) <= MAX_FIXED:
            self.codings[label] = full, full[1:]
        else:
            matrix, suffixes = bases.contrasts(value.coding, len(full))
            contrasts = self._add(label, look_up(matrix, value), [Variable(label + end) for end in suffixes])
            self.codings[label] = full, contrasts

    def _add(self, label: str, transform: Transform, variables: list[Variable]) -> Coding:
        start = len(self.variables)
        self.variables += variables
        self.steps.append(Step(label, transform, slice(start, len(self.variables))))
        return [(at, NUMERIC) for at in range(start, len(self.variables))]

    def _group_part(self, node: Node) -> Transform:
        if (value := self._compiler.variable(node)).suffixes:
            raise NodeError(f"{node} has several columns, and cannot be a grouping factor", node)
        return value

    def _require_used(self, listed: Iterable[str], spare_constants: Iterable[str]) -> None:
        for name in listed:
            if name not in self.levels:
                raise ModelError(f"levels are given for {name!r}, which is not a covariate in the formula")
        for name in spare_constants:
            raise ModelError(f"constants are given for {name!r}, but no such call in the formula needs them")

    def _carry_raw(self, needed: list[Transform], remembered: Sequence[str]) -> dict[Input, int]:
        for name in remembered:
            if name not in _fields(needed) or name in _fields(self.computed_groups.values()):
                usable = ", ".join(_fields(needed)) or "none"
                raise ModelError(
                    f"remember names {name!r}, but it takes only fields of covariates and offsets: {usable}"
                )
        columns, dependent = {}, [each for each in needed if not set(_fields([each])).isdisjoint(remembered)]
        for each in _inputs([*dependent, *(self.offsets.values() if self.offset_is_remembered else ())]):
            if not any(step.transform.source == each for step in self.steps):
                self._add(each.field, read(each), [Variable(f"raw {each.field} {len(self.variables)}")])
            columns[each] = next(step.columns.start for step in self.steps if step.transform.source == each)
        return columns


def _inputs(transforms: Iterable[Transform]) -> tuple[Input, ...]:
    return tuple(dict.fromkeys(each for transform in transforms for each in transform.inputs))


def _fields(transforms: Iterable[Transform]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.field for each in _inputs(transforms)))


def _weights(text: str | None) -> Node | None:
    """A field's name needs no backquotes here, unless it looks like arithmetic."""
    if text is None or not _ARITHMETIC.search(text):
        return None if text is None else Node("name", text, 0)
    if (node := parse_expression(text)).height > MAX_HEIGHT:
        raise FormulaError(f"the weights may be {MAX_HEIGHT} operations deep at most", text, 0)
    return node.bare()


def _key(name: str, nodes: Sequence[Node]) -> str:
    """A key of `levels` or `constants`, in which a call may be spaced in any way."""
    if "(" not in name or any(node.kind == "name" and node.value == name for node in nodes):
        return name
    try:
        node = parse_expression(name)
    except FormulaError:
        return name
    return node.label if node.height <= MAX_HEIGHT else name


def _checked(name: str, given: Sequence[object]) -> tuple[str, ...]:
    levels = tuple(as_text(level) or str(level) for level in given)
    if not levels:
        raise ModelError(f"the factor {name!r} has no levels")
    if repeated := [level for level, count in Counter(levels).items() if count > 1]:
        raise ModelError(f"the factor {name!r} lists the level {repeated[0]!r} twice")
    return levels

"""The functions that make factors."""

import itertools
import math
from dataclasses import replace

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.syntax import Node
from semastream_models.spec.times import MONTHS, WEEKDAYS, calendar_part
from semastream_models.spec.transforms.base import (
    MAX_LEVELS,
    Input,
    LevelsNeed,
    Transform,
    as_number,
    derive,
    look_up,
    read,
)
from semastream_models.spec.transforms.call import Call, level_text
from semastream_models.spec.values import NUMBER, TRUTHS

FACTOR_MAKERS = ("factor", "ordered", "as.factor", "as.ordered", "as.character")

_UNKNOWN_LEVELS = ("?1", "?2")
_CALENDAR = {"hour": (tuple(map(str, range(24))), 0), "weekday": (WEEKDAYS, 1), "month": (MONTHS, 1)}
_CODINGS = ("treatment", "poly", "sum", "helmert")


def scores(levels: tuple[str, ...]) -> tuple[float, ...] | None:
    """The numbers that the levels spell, if they all do."""
    found = [float(level) if NUMBER.fullmatch(level) else TRUTHS.get(level.lower()) for level in levels]
    return None if None in found else tuple(score for score in found if score is not None)


def factor(call: Call) -> Transform:
    ordered = call.node.value.endswith("ordered") or call.flag("ordered")
    levels = call.texts("levels") if "levels" in call.given else None
    made = _factor_of(call, call.argument("x"), levels, closed=ordered)
    if "labels" in call.given and made.resolved:
        made = replace(made, levels=_labels(call, len(made.levels)), scores=None)
    return replace(made, coding="poly") if ordered else made


def _factor_of(call: Call, node: Node, levels: tuple[str, ...] | None = None, *, closed: bool = False) -> Transform:
    """Its levels are those in the call, or those listed under factor(x) or under x."""
    scope, key = call.scope, f"factor({node})"
    value = None if node.kind == "name" else call.compile(node)
    if levels is None:
        own = call.node.label if call.node.is_call(*FACTOR_MAKERS) else key
        if listed := next((each for each in (own, key, node.label) if each in scope.levels), None):
            levels, scope.used[listed] = scope.levels[listed], None
    if levels is not None and (not levels or len(set(levels)) < len(levels)):
        raise call.error("needs levels that are all different")
    if value is not None and value.levels:
        return value if levels is None else _reordered(value, levels)
    number = None if value is None else as_number(value, node)
    if levels is None:
        scope.needs[key] = LevelsNeed(number or node.value, closed or getattr(scope.needs.get(key), "ordered", False))
        unread = number or read(Input(node.value, "level"))
        return derive(np.zeros_like, unread, levels=_UNKNOWN_LEVELS, resolved=False)
    if number is None:
        return read(Input(node.value, "level", levels), levels=levels, scores=scores(levels))
    if (numbers := scores(levels)) is None:
        raise call.error(f"needs numbers as the levels of {node}")
    return derive(lambda x: _positions(x, np.array(numbers)), number, levels=levels, scores=numbers)


def _positions(values: Floats, numbers: Floats) -> Floats:
    equal = np.isclose(np.asarray(values)[..., None], numbers, rtol=1e-14, atol=0.0)
    return np.where(equal.any(axis=-1), equal.argmax(axis=-1), np.nan)


def _reordered(value: Transform, levels: tuple[str, ...]) -> Transform:
    codes = [levels.index(level) if level in levels else math.nan for level in value.levels]
    return look_up(codes, value, levels=levels, scores=scores(levels))


def _labels(call: Call, count: int) -> tuple[str, ...]:
    if len(set(labels := call.texts("labels"))) != count or len(labels) != count:
        raise call.error(f"needs {count} different labels", call.given["labels"])
    return labels


def relevel(call: Call) -> Transform:
    """As in R, a number for `ref` is a position among the levels."""
    value, reference = _factor_of(call, call.argument("x")), call.argument("ref")
    if reference.kind not in ("text", "number"):
        raise call.error('takes a level in quotes, as in ref = "b"', reference)
    if not value.resolved:
        return value
    by_position = reference.kind == "number"
    first = value.levels[call.whole("ref", 1, 1, len(value.levels)) - 1] if by_position else reference.value
    if first not in value.levels:
        raise call.error(f"cannot find {first!r} among the levels {', '.join(value.levels)}", reference)
    return _reordered(value, (first, *(level for level in value.levels if level != first)))


def recoded(call: Call) -> Transform:
    coding = call.argument("contr").value.removeprefix("contr.")
    if coding not in _CODINGS:
        raise call.error(f"takes {', '.join(f'contr.{each}' for each in _CODINGS)}", call.given["contr"])
    return replace(_factor_of(call, call.argument("object"), closed=coding != "treatment"), coding=coding)


def dummy(call: Call) -> Transform:
    """lme4's indicators of some levels, by default all but the first."""
    value = _factor_of(call, call.argument("f"), closed="levelsToKeep" not in call.given)
    kept = call.texts("levelsToKeep") if "levelsToKeep" in call.given else value.levels[1:]
    if not kept or (value.resolved and not set(kept) <= set(value.levels)):
        raise call.error(f"takes some of the levels {', '.join(value.levels)}")
    table = np.array([[level == each for each in kept] for level in value.levels], dtype=np.float64)
    return look_up(table, value, suffixes=kept) if len(kept) > 1 else look_up(table[:, 0], value)


def interaction(call: Call) -> Transform:
    parts = [_factor_of(call, node.bare(), closed=True) for node in call.rest]
    sizes = [len(part.levels) for part in parts]
    if math.prod(sizes) > MAX_LEVELS:
        raise call.error(f"would have more than {MAX_LEVELS} levels")
    joint = "".join(call.texts("sep")) if "sep" in call.given else "."
    levels = tuple(joint.join(each[::-1]) for each in itertools.product(*(part.levels for part in parts[::-1])))
    strides = np.cumprod([1, *sizes[:-1]])
    return derive(lambda *codes: sum(map(np.multiply, codes, strides)), *parts, levels=levels)


def cut(call: Call) -> Transform:
    breaks, right, lowest = (
        sorted(call.numbers("breaks")),
        call.flag("right", default=True),
        call.flag("include.lowest"),
    )
    if len(breaks) < 2 or len(set(breaks)) < len(breaks):
        raise call.error("needs its breaks written out, all different, as in cut(x, c(0, 18, 65, Inf))")
    levels = _labels(call, len(breaks) - 1) if "labels" in call.given else _intervals(breaks, right, lowest)

    def interval(x: Floats) -> Floats:
        codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
        inside = (codes >= 0) & (codes < len(levels)) | lowest & (x == breaks[0 if right else -1])
        return np.where(inside, np.clip(codes, 0, len(levels) - 1), np.nan)

    return derive(interval, call.number(), levels=levels)


def _intervals(breaks: list[float], right: bool, lowest: bool) -> tuple[str, ...]:
    for digits in range(3, 18):
        if len(set(ends := [f"{end:.{digits}g}".replace("inf", "Inf") for end in breaks])) == len(ends):
            break
    ends = [" Inf" if end == "Inf" and ends[0] == "-Inf" else end for end in ends]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if lowest:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    return tuple(names)


def calendar(call: Call) -> Transform:
    """All its levels are known, unless the model lists fewer or orders them otherwise."""
    part, node, label = call.node.value, call.argument("x"), call.node.label
    if node.kind != "name":
        raise call.error("takes the name of a field that holds a time", node)
    (levels, first), zone = _CALENDAR[part], call.scope.time_zone
    numbers = tuple(map(float, range(first, first + len(levels))))
    time = read(Input(node.value, "time"))
    value = derive(lambda seconds: calendar_part(part, seconds, zone), time, levels=levels, scores=numbers)
    if (listed := call.scope.levels.get(label)) is None:
        return value
    if not set(listed) <= set(levels):
        raise call.error(f"has the levels {', '.join(map(level_text, levels))}")
    call.scope.used[label] = None
    return replace(_reordered(value, listed), scores=tuple(numbers[levels.index(level)] for level in listed))

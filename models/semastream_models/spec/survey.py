"""What a model takes from data before it can learn: levels of factor(x) and of the response, and constants."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.spec.columns import Fields, chosen_values
from semastream_models.spec.design import MAX_VALUE, Design
from semastream_models.spec.distribution import Distribution
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.reading import Reader, evaluate
from semastream_models.spec.transforms.base import MAX_LEVELS, ConstantsNeed, LevelsNeed, Transform
from semastream_models.spec.transforms.call import level_text
from semastream_models.spec.transforms.factors import scores
from semastream_models.spec.values import InvalidEventError, folded, shown, to_outcome
from semastream_models.text import alphabetical

_STRAY_SHARE = 0.05
"""How much of a two-valued response may be other values, which are then bad rows."""


class Findings(NamedTuple):
    levels: dict[str, list[str]]
    """All of the model's levels."""
    constants: dict[str, dict[str, float | list[float]]]
    """The option `constants`."""
    notes: list[str]
    """Choices that the user should hear of."""


def survey_model(spec: ModelSpec, read: Callable[[], Iterable[Fields]], *, keep_unused: bool = False) -> Findings:
    """Find what the model lacks, in bounded memory. `read` gives all the events, and is called once for each pass.

    A call that stands inside another takes one more pass. As in R, constants come from every row that has the
    argument, and levels from the complete rows. With `keep_unused`, the levels of the other rows follow those.
    """
    design = spec.design
    found = Findings({name: list(own) for name, own in design.levels.items()}, dict(spec.options.constants), [])
    response = design.program.response if spec.family.support == "binary" else None
    outcomes = _Values(response, response) if response and response not in design.levels else None
    while design.unresolved or outcomes:
        ready = {label: need for label, need in design.program.needs.items() if _is_ready(need)}
        numbers = {label: (need, Distribution()) for label, need in ready.items() if isinstance(need, ConstantsNeed)}
        factors = [(need, _Values(key, need.argument)) for key, need in ready.items() if isinstance(need, LevelsNeed)]
        for events in read():
            complete = complete_rows(spec, events)
            for need, distribution in numbers.values():
                distribution.add(_evaluate(spec, need.argument, events))
            for values in [*(values for _, values in factors), *filter(None, [outcomes])]:
                values.add(spec, events, complete)

        for label, (need, distribution) in numbers.items():
            if not distribution.size:
                raise ModelError(f"{label} takes its constants from the data, but no row has a usable value for it")
            fitted = need.fit(distribution)
            found.constants[label] = {key: np.asarray(own, float).tolist() for key, own in fitted.items()}
        for wanted, values in factors:
            found.levels.update(values.levels(spec, keep_unused=keep_unused and not wanted.ordered))
        if outcomes and (levels := _response_levels(outcomes, proportions=spec.weighted)):
            found.levels[outcomes.label] = levels
            found.notes.append(
                f"{outcomes.label} is {shown(levels[0])} or {shown(levels[1])}, and {shown(levels[1])} is taken as the "
                f"event. To turn that round, list them the other way under the levels of {outcomes.label}."
            )
        outcomes = None
        design = Design(design.text, found.levels, spec.options.model_copy(update={"constants": found.constants}))
    return found


def complete_rows(spec: ModelSpec, events: Fields) -> Flags:
    """Which events lack nothing that learning needs."""
    names = [name for name in spec.fields if name not in (*spec.options.defaults, *spec.options.remember)]
    return np.asarray(~np.any([events.field(name).absent() for name in names], axis=0))


def sort_levels(levels: Iterable[str]) -> list[str]:
    """By size if all are numbers, and otherwise alphabetically."""
    ordered = sorted(levels, key=alphabetical)
    numbers = scores(tuple(ordered))
    return ordered if numbers is None else [level for _, level in sorted(zip(numbers, ordered, strict=True))]


def _is_ready(need: LevelsNeed | ConstantsNeed) -> bool:
    return isinstance(need.argument, str) or need.argument.resolved


def _evaluate(spec: ModelSpec, transform: Transform, events: Fields) -> Floats:
    reader = Reader(spec.options)
    readings = {
        each: reader.input(each, events.field(each.field), MAX_VALUE, optional=True) for each in transform.inputs
    }
    return np.broadcast_to(evaluate(transform, readings), events.size)


class _Values:
    """The distinct values of a field or an expression, as text."""

    def __init__(self, label: str, source: Transform | str) -> None:
        self.label, self._source = label, source
        self.counts: Counter[str] = Counter()
        self._in_complete_rows: set[str] = set()

    def add(self, spec: ModelSpec, events: Fields, complete: Flags) -> None:
        if isinstance(self._source, str):
            column = events.field(self._source)
            values = chosen_values(column, ~column.absent())
        else:
            values = list(enumerate(_evaluate(spec, self._source, events).tolist()))
        is_complete = complete.tolist()
        scalars = Counter((value, is_complete[row]) for row, value in values if isinstance(value, str | int | float))
        for (value, in_complete_row), count in scalars.items():
            text = _text(value)
            if text and (text in self.counts or len(self.counts) <= MAX_LEVELS):
                self.counts[text] += count
                self._in_complete_rows.update([text] * in_complete_row)

    def levels(self, spec: ModelSpec, *, keep_unused: bool) -> dict[str, list[str]]:
        """Words go under the field's own name, and numbers under the call, since the field may be a number too."""
        if not self.counts or len(self.counts) > MAX_LEVELS:
            problem = "thousands of levels: make it a grouping factor, as in (1 | f)" if self.counts else "no values"
            raise ModelError(f"{self.label} has {problem}")
        levels = sort_levels(self._in_complete_rows or self.counts)
        levels += sort_levels(self.counts.keys() - set(levels)) if keep_unused else []
        if not isinstance(self._source, str):
            return {self.label: levels}
        levels += substitute_levels(spec, self._source, levels)
        return {self._source if scores(tuple(levels)) is None else self.label: levels}


def substitute_levels(spec: ModelSpec, field: str, levels: Sequence[str]) -> list[str]:
    """The levels that `defaults` and `other` name for a field, and that the data did not have."""
    named = [_text(each[field]) for each in (spec.options.defaults, spec.options.other) if field in each]
    return [level for level in dict.fromkeys(named) if level not in levels]


def _text(value: str | float) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return level_text(value) if np.isfinite(value) else ""
    return str(value).strip()


def _response_levels(values: _Values, *, proportions: bool) -> list[str] | None:
    """R's choice for a response with two values whose meaning is not evident: the later one is the event."""
    spellings: dict[str, str] = {}
    counts: Counter[str] = Counter()
    evident: Counter[float] = Counter()
    for text, count in values.counts.most_common():
        counts[spellings.setdefault(folded(text), text)] += count
        with suppress(InvalidEventError):
            evident[to_outcome(text, proportion=proportions)] += count
    mostly_evident = len(evident) > 1 and 2 * evident.total() > counts.total()
    if len(counts) < 2 or mostly_evident or evident.total() == counts.total():
        return None
    common = dict(counts.most_common(2))
    numbers = scores(tuple(common))
    if numbers is not None and any(0 < number < 1 for number in numbers):
        return None
    if counts.total() - sum(common.values()) > max(_STRAY_SHARE * counts.total(), 1.0 * (counts.total() > 10)):
        examples = ", ".join(map(shown, sort_levels(dict(counts.most_common(4)))))
        raise ModelError(
            f"the response {values.label!r} must be 0 or 1, or have two values, but it has {examples}. For counts "
            f'write cbind(successes, failures), and to pick one value I({values.label} == "value")'
        )
    return sort_levels(common)

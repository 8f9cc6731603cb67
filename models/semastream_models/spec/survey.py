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
from semastream_models.spec.tails import tail_limit
from semastream_models.spec.tally import Tally
from semastream_models.spec.transforms.base import MAX_LEVELS, ConstantsNeed, LevelsNeed, Transform
from semastream_models.spec.transforms.call import level_text
from semastream_models.spec.transforms.factors import scores
from semastream_models.spec.values import InvalidEventError, Levels, folded, shown, to_outcome
from semastream_models.text import alphabetical

_STRAY_SHARE = 0.05
"""How much of a two-valued response may be other values, which are then bad rows."""
_MOST_RATINGS = 50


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
    response = design.program.response if spec.family.domain.has_levels else None
    outcomes = _Values(response, response) if response and response not in design.levels else None
    while design.unresolved or outcomes:
        ready = {label: need for label, need in design.program.needs.items() if _is_ready(need)}
        numbers = [_Numbers(label, need) for label, need in ready.items() if isinstance(need, ConstantsNeed)]
        factors = [(need, _Values(key, need.argument)) for key, need in ready.items() if isinstance(need, LevelsNeed)]
        for events in read():
            complete = complete_rows(spec, events)
            for each in numbers:
                each.add(spec, events)
            for values in [*(values for _, values in factors), *filter(None, [outcomes])]:
                values.add(spec, events, complete)

        found.constants.update({each.label: each.constants(spec, found.notes) for each in numbers})
        for wanted, values in factors:
            found.levels.update(values.levels(spec, keep_unused=keep_unused and not wanted.ordered))
        if outcomes:
            ordered = spec.family.domain.ordered
            levels, notes = _ratings(outcomes) if ordered else _two_outcomes(outcomes, proportions=spec.weighted)
            found.levels.update({outcomes.label: levels} if levels else {})
            found.notes.extend(notes)
        outcomes = None
        design = Design(design.text, found.levels, spec.options.model_copy(update={"constants": found.constants}))
    return found


def text_levels(spec: ModelSpec, events: Fields, name: str, *, categorical: bool) -> list[str] | None:
    """The levels of a first batch's column, if it is text and a factor. Those that no complete row has come last."""
    column = events.field(name)
    texts = [value for value in column.values() if value is not None]
    if set(map(type, texts)) != {str} or not (
        levels := Tally.of(name, Counter(texts)).levels([] if categorical else None)
    ):
        return None
    if len(levels + substitute_levels(spec, name, levels)) == 1:
        raise ModelError(
            f"{name!r} must hold numbers, or be declared in `levels`: the first batch has only {shown(levels[0])}"
        )
    known, complete = Levels(levels), complete_rows(spec, events) & ~column.absent()
    learned = set(map(known.code, {value for _, value in chosen_values(column, complete)}))
    return sorted(levels, key=lambda level: known.codes[level] not in learned)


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
    values = evaluate(transform, readings)
    return values if transform.suffixes else np.broadcast_to(values, events.size)


class _Numbers:
    """The argument of a call that takes constants from data. Each column of a matrix gives its own."""

    def __init__(self, label: str, need: ConstantsNeed) -> None:
        self.label, self._need = label, need
        self._columns = [Distribution() for _ in need.argument.suffixes or [""]]

    def add(self, spec: ModelSpec, events: Fields) -> None:
        values = _evaluate(spec, self._need.argument, events).reshape(events.size, len(self._columns))
        for distribution, column in zip(self._columns, values.T, strict=True):
            distribution.add(column)

    def constants(self, spec: ModelSpec, notes: list[str]) -> dict[str, float | list[float]]:
        if not all(each.size for each in self._columns):
            raise ModelError(f"{self.label} takes its constants from the data, but no row has a usable value for it")
        columns = list(map(_without_wild, self._columns)) if spec.options.outliers == "hold" else self._columns
        if wild := max(every.size - tame.size for every, tame in zip(self._columns, columns, strict=True)):
            notes.append(
                f"the constants of {self.label} leave out {wild:.0f} wild value{'s' * (wild > 1)}. "
                'To keep such values, set outliers = "learn"'
            )
        first, *rest = fits = list(map(self._need.fit, columns))
        return {key: np.asarray([each[key] for each in fits] if rest else first[key], float).tolist() for key in first}


def _without_wild(data: Distribution) -> Distribution:
    """Leave out what a model would hold back. As there, ties with the centre say nothing of the spread."""
    points, counts = data.weighted()
    centre = float(data.quantiles(np.array([0.5]))[0])
    order = np.argsort(distances := np.abs(points - centre))
    order = order[distances[order] > 0]
    ranks = np.cumsum(counts[order])
    if not len(ranks) or ranks[-1] < 2:
        return data
    # Rounding down keeps the farthest value out of the quantiles, however few there are.
    q80, q98 = distances[order[np.searchsorted(ranks, np.floor(np.array([0.8, 0.98]) * ranks[-1]))]]
    limit = tail_limit(q80, q98, ranks[-1])
    if distances.max() <= limit:
        return data
    tame = data.within(centre - limit, centre + limit)
    tame.lowest, tame.highest = map(float, tame.weighted()[0][[0, -1]])
    return tame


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


def _ratings(values: _Values) -> tuple[list[str], list[str]]:
    """The levels of an ordinal response, and a note if their order is a guess."""
    tally = Tally.of(values.label, values.counts)
    words = None if len(values.counts) > _MOST_RATINGS else tally.levels()
    levels = words or sort_levels(tally.numbers)
    if not 2 <= len(levels) <= _MOST_RATINGS:
        raise ModelError(
            f"an ordinal response has 2 to {_MOST_RATINGS} levels, and {values.label!r} has {len(values.counts)}: list "
            'them all under `levels`, or take it as a number with kind = "sema"'
        )
    note = (
        f"the levels of {values.label} are taken in alphabetical order: {' < '.join(levels)}. For another order, list "
        f"them from the lowest under the levels of {values.label}."
    )
    return levels, [note] if words else []


def _two_outcomes(values: _Values, *, proportions: bool) -> tuple[list[str], list[str]]:
    if not (levels := _response_levels(values, proportions=proportions)):
        return [], []
    return levels, [
        f"{values.label} is {shown(levels[0])} or {shown(levels[1])}, and {shown(levels[1])} is taken as the "
        f"event. To turn that round, list them the other way under the levels of {values.label}."
    ]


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

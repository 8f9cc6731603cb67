"""What the library takes from its first batch: the levels of factors, and the constants of functions."""

from collections import Counter
from contextlib import suppress

from semastream_models.errors import ModelError
from semastream_models.estimators.registry import define
from semastream_models.library.data import Frame
from semastream_models.spec.columns import chosen_values
from semastream_models.spec.design import MAX_VALUE
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.survey import complete_rows, substitute_levels, survey_model
from semastream_models.spec.values import InvalidEventError, ValueReason, shown, to_number, to_outcome
from semastream_models.text import alphabetical

_FEW = 20
"""So many values may spell numbers in a column of text that is still a factor, as in 0, 1, 2, 3+."""


def infer(spec: ModelSpec, frame: Frame) -> tuple[ModelSpec, list[str]]:
    """The model with all that it lacked, and notes on the choices that were made. It is `spec` if it lacked nothing."""
    levels = {name: list(own) for name, own in spec.design.levels.items()}
    for source in spec.design.program.inputs:
        name = source.field
        if source.reading in ("number", "level") and not source.words and name not in levels:
            found = frame.categories(name) or (_words(spec, frame, name) if source.reading == "number" else None)
            levels |= {name: found + substitute_levels(spec, name, found)} if found else {}
    domain, response = spec.family.domain, spec.design.program.response
    declared = frame.categories(response) if domain.has_levels and response and response not in levels else None
    if response and declared and (domain.ordered or _needs_levels(declared)):
        levels[response] = declared

    listed = _redefined(spec, levels, spec.options.constants)
    findings = survey_model(listed, lambda: [frame.fields], keep_unused=True)
    return _redefined(listed, findings.levels, findings.constants), findings.notes


def _redefined(spec: ModelSpec, levels: dict[str, list[str]], constants: object) -> ModelSpec:
    if levels.keys() == spec.design.levels.keys() and constants == spec.options.constants:
        return spec
    return define(spec.kind, spec.design.text, levels, **spec.options.model_dump() | {"constants": constants})


def _words(spec: ModelSpec, frame: Frame, name: str) -> list[str] | None:
    """The levels of a column of text. Those that no complete row has come last, so that none is the reference."""
    column = frame.fields.field(name)
    values = column.values()
    if set(map(type, values)) - {type(None)} != {str}:
        return None
    counts = Counter(value for value in values if value is not None)
    numbers = sum(map(_is_number, counts))
    recurring = numbers < len(counts) and numbers <= _FEW and counts.total() >= 2 * len(counts)
    if numbers and not recurring and not frame.is_categorical(name):
        return None
    learned = {value for _, value in chosen_values(column, complete_rows(spec, frame.fields))} - {None}
    levels = sorted(learned, key=alphabetical) + sorted(counts.keys() - learned, key=alphabetical)
    if len(levels + substitute_levels(spec, name, levels)) == 1:
        raise ModelError(
            f"{name!r} must hold numbers, or be declared in `levels`: the first batch has only {shown(levels[0])}"
        )
    return levels


def _is_number(text: str) -> bool:
    try:
        to_number(text, MAX_VALUE)
    except InvalidEventError as error:
        return error.reason != ValueReason.NOT_A_NUMBER
    return True


def _needs_levels(categories: list[str]) -> bool:
    with suppress(InvalidEventError):
        return len(set(map(to_outcome, categories))) == 1 and len(categories) == 2
    return len(categories) == 2

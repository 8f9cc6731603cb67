"""What the library takes from its first batch: the levels of factors, and the constants of functions."""

from contextlib import suppress

from semastream_models.estimators.registry import define
from semastream_models.library.data import Frame
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.survey import substitute_levels, survey_model, text_levels
from semastream_models.spec.values import InvalidEventError, to_outcome


def infer(spec: ModelSpec, frame: Frame) -> tuple[ModelSpec, list[str]]:
    """The model with all that it lacked, and notes on the choices that were made. It is `spec` if it lacked nothing."""
    levels = {name: list(own) for name, own in spec.design.levels.items()}
    for source in spec.design.program.inputs:
        name = source.field
        if source.reading in ("number", "level") and not source.words and name not in levels:
            found = frame.categories(name)
            if not found and source.reading == "number":
                found = text_levels(spec, frame.fields, name, categorical=frame.is_categorical(name))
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


def _needs_levels(categories: list[str]) -> bool:
    with suppress(InvalidEventError):
        return len(set(map(to_outcome, categories))) == 1 and len(categories) == 2
    return len(categories) == 2

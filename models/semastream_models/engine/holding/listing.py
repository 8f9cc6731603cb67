"""A held event as a person sees it."""

from typing import Any

from semastream_models.engine.holding.events import KeptEvent, reason_of
from semastream_models.engine.holding.evidence import value_of
from semastream_models.engine.holding.scales import Scales
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import HELD_REASONS


def describe_event(event: KeptEvent, spec: ModelSpec, scales: Scales) -> dict[str, Any]:
    """Its values are those that the model sees, after any transforms in the formula."""
    design, values = spec.design, dict[str, Any]()
    for name, value in zip(design.variables, event.values, strict=True):
        values[name] = design.variable_levels[name][int(value)] if name in design.variable_levels else value
    values |= {factor.name: level for factor, level in zip(design.factors[1:], event.groups, strict=True)}
    values |= {spec.options.time: event.time} if spec.options.time else {}
    return {
        "id": event.id,
        "reason": HELD_REASONS[reason_of(event.column) - 1],
        "field": scales.names[event.column],
        "value": value_of(event),
        "values": {design.formula.response: event.y, **values},
        "source": event.source,
    }

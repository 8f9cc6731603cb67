"""A model's table."""

from functools import cached_property
from typing import Literal, Self

from pydantic import (
    ConfigDict,
    model_validator,
)

from semastream.config.events import FieldName
from semastream.config.section import Name, Section, Text
from semastream_models.runtime import Duration, ModelSpec, define

PREDICTION_FIELDS = frozenset(
    {"model", "id", "n", "observed", "predicted", "lower", "upper", "population", "updated"}
    | {"effects", "membership", "source", "passthrough_dropped"}
)


Response = bool | int | float | str
"""A value of the response's field, as an event would have it."""


class OutcomeConfig(Section):
    """Where a model's responses arrive, if that is after its requests."""

    topic: Name
    match: FieldName
    window: Duration
    value: Response | None = None
    default: Response | None = None
    combine: Literal["first", "last", "sum", "max"] = "first"
    grace: Duration = 10


class ModelConfig(Section):
    """One model. Keys that are not listed here are the options of its kind, which checks them."""

    model_config = ConfigDict(extra="allow")

    kind: str = "sema"
    formula: str
    levels: dict[str, list[Text]] = {}
    when: dict[str, Text] = {}
    passthrough: list[str] = []
    backfill: bool = False
    outcome: OutcomeConfig | None = None

    @cached_property
    def spec(self) -> ModelSpec:
        return define(self.kind, self.formula, self.levels, **(self.model_extra or {}))

    @property
    def needs(self) -> list[str]:
        """The fields that an event must have for a prediction."""
        return [*self.spec.needed_fields, *self.when]

    @property
    def fields(self) -> list[str]:
        """Every field that the model reads."""
        return [
            *self.spec.response_fields,
            *self.needs,
            *self.passthrough,
            *([self.outcome.match] if self.outcome else []),
        ]

    @model_validator(mode="after")
    def _check(self) -> Self:
        options = self.spec.options
        usual = {"drift": options.drift, "probabilities": self.spec.family.levels}
        own = filter(usual.get, usual) if options.fields is None else options.fields
        if taken := sorted(PREDICTION_FIELDS.union(own).intersection(self.passthrough)):
            raise ValueError(f"passthrough cannot copy {taken[0]!r}: a prediction has a field of that name")
        if self.outcome is not None:
            self._check_outcome(self.outcome)
        return self

    def _check_outcome(self, outcome: OutcomeConfig) -> None:
        if len(fields := self.spec.design.response_fields) != 1:
            raise ValueError(f"an outcome gives one field, and the response is made of {' and '.join(fields)}")
        if outcome.combine == "sum" and self.spec.family.domain.has_levels:
            raise ValueError('outcome.combine = "sum" does not suit a yes or no, nor a rating: use "max"')
        if self.backfill:
            raise ValueError("backfill does not work with `outcome`: the model learns from the requests that it serves")

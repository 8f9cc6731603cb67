"""A model's table."""

from functools import cached_property
from typing import Self

from pydantic import (
    ConfigDict,
    model_validator,
)

from semastream.config.section import Section, Text
from semastream_models.runtime import ModelSpec, define

PREDICTION_FIELDS = frozenset(
    {"model", "id", "n", "observed", "predicted", "lower", "upper", "population", "updated"}
    | {"effects", "membership", "source", "passthrough_dropped"}
)


class ModelConfig(Section):
    """One model. Keys that are not listed here are the options of its kind, which checks them."""

    model_config = ConfigDict(extra="allow")

    kind: str = "sema"
    formula: str
    levels: dict[str, list[Text]] = {}
    when: dict[str, Text] = {}
    passthrough: list[str] = []
    backfill: bool = False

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
        return [*self.spec.response_fields, *self.needs, *self.passthrough]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if taken := sorted(PREDICTION_FIELDS.intersection(self.passthrough)):
            raise ValueError(f"passthrough cannot copy {taken[0]!r}: a prediction has a field of that name")
        _ = self.spec
        return self

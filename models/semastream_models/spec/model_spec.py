"""A model as a value."""

from dataclasses import dataclass

from semastream_models.errors import ModelError
from semastream_models.spec.design import Design
from semastream_models.spec.family import Family
from semastream_models.spec.options import Options


@dataclass(frozen=True)
class ModelSpec:
    """Everything that a user says about a model. `estimators.registry.define` makes one and checks it.

    How events are read, what a packet and a record hold, and the shape of a prediction all follow from it.
    """

    kind: str
    family: Family
    design: Design
    options: Options

    def __post_init__(self) -> None:
        named, group = self.options.id, self.design.formula.group
        if named is not None and group not in (None, named):
            raise ModelError(f"id is {named!r}, but the formula groups by {group!r}")

    @property
    def id_field(self) -> str | None:
        """What names the individual, if the model has individuals."""
        return self.design.formula.group or self.options.id

    @property
    def response_fields(self) -> list[str]:
        """The fields that an event needs only if it is to be learned."""
        return [self.design.formula.response]

    @property
    def needed_fields(self) -> list[str]:
        """The fields that an event must have for a prediction."""
        return [name for name in (self.id_field, *self.design.variables, self.options.time) if name]

    @property
    def fields(self) -> list[str]:
        """Every field that the model reads."""
        return [*self.response_fields, *self.needed_fields]

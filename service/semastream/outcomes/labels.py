"""What an outcome says about a model's response, and what several say together."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from semastream.codec.events.decoded import Rejection
from semastream.config import JoinConfig, LimitsConfig, ModelConfig
from semastream.config.model import Response
from semastream.errors import FatalError
from semastream.outcomes.log import Outcome
from semastream_models.runtime import (
    Column,
    Faults,
    Fields,
    Floats,
    Ints,
    InvalidEventError,
    ObjectColumn,
    RowEncoder,
    ValueReason,
    as_text,
    shown,
    to_id,
)

_COMBINE: dict[str, Callable[[Sequence[Any]], Response]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "sum": math.fsum,
    "max": max,
}


class LabelRule:
    """One model's `outcome` table at work. Raises FatalError if its `value` or `default` is no response."""

    def __init__(self, name: str, model: ModelConfig, limits: LimitsConfig) -> None:
        assert model.outcome is not None
        self.name, self.settings = name, model.outcome
        (self.field,) = model.spec.design.response_fields
        self._encoder = RowEncoder(model.spec, limits.max_value)
        for setting in ("value", "default"):
            for _, error in self.code([getattr(self.settings, setting)])[1].values():
                raise FatalError(f"models.{name}.outcome.{setting} {error}")
        if self.settings.combine in ("sum", "max") and isinstance(self.settings.value, str):
            raise FatalError(f"models.{name}.outcome.value must be a number, to take the {self.settings.combine}")

    def read(self, column: Column) -> tuple[list[Any], Faults]:
        """The responses in a column of outcomes. Those with a fault are None."""
        given = zip(column.numbers().tolist(), column.values(), strict=True)
        responses = [
            self.settings.value if raw is None else raw if math.isnan(number) else number for number, raw in given
        ]
        _, faults = self.code(responses)
        for row, response in enumerate(responses):
            if response is None:
                error = InvalidEventError(ValueReason.MISSING_FIELD, "is missing, and outcome.value is not set")
                faults[row] = self.field, error
            elif row not in faults and self.settings.combine in ("sum", "max"):
                try:
                    responses[row] = float(response)
                except ValueError:
                    error = InvalidEventError(ValueReason.NOT_A_NUMBER, f"is {shown(response)}, not a number")
                    faults[row] = self.field, error
        return [None if row in faults else response for row, response in enumerate(responses)], faults

    def combine(self, outcomes: Sequence[Outcome]) -> Response | None:
        """The response of a request with these outcomes in its window. None if none of them is for this model."""
        responses: dict[object, Response] = {}
        for at, outcome in enumerate(sorted(outcomes, key=lambda each: (each.time, each.partition, each.offset))):
            # An outcome that was read before the model was added says nothing of it.
            if (response := outcome.responses.get(self.name, self.settings.value)) is not None:
                responses.setdefault(outcome.identity or at, response)
        return _COMBINE[self.settings.combine](list(responses.values())) if responses else None

    def code(self, responses: Sequence[Any]) -> tuple[Floats, Faults]:
        """As the model takes them. None becomes NaN, and so does one with a fault."""
        own, absent = ObjectColumn(responses), ObjectColumn([None] * len(responses))
        y, faults = self._encoder.responses(Fields(len(responses), lambda key: own if key == self.field else absent))
        y[list(faults)] = np.nan
        return y, faults


class OutcomeReader:
    """Checks the outcomes of one topic or file, for all the models that learn from them."""

    def __init__(self, join: JoinConfig, limits: LimitsConfig, id_field: str | None = None) -> None:
        """`id_field` is that of the `events` table. It tells an outcome that is sent twice, unless it is the match."""
        self.rules = {name: LabelRule(name, model, limits) for name, model in join.models.items()}
        self._match = join.match
        self._id_field, self._max_id_length = None if id_field == self._match else id_field, limits.max_id_length
        responses = (rule.field for rule in self.rules.values())
        self.fields = list(dict.fromkeys(filter(None, [self._match, self._id_field, *responses])))
        """All that it reads."""

    def read(self, events: Fields, times: Floats, origins: Ints) -> tuple[list[Outcome], list[Rejection]]:
        """`origins` has a partition and an offset for each event. A rejection's position is the event's row."""
        columns = {name: rule.read(events.field(rule.field)) for name, rule in self.rules.items()}
        identities = events.field(self._id_field).values() if self._id_field else [None] * events.size
        outcomes, rejections = [], []
        rows = zip(events.field(self._match).values(), times.tolist(), identities, origins.tolist(), strict=True)
        for row, (match, time, identity, origin) in enumerate(rows):
            try:
                match = to_id(match, self._max_id_length)
            except InvalidEventError as error:
                rejections.append(Rejection(row, error.reason, f"{self._match} {error}", self._match))
                continue
            if refused := tuple(name for name, (_, faults) in columns.items() if row in faults):
                field, fault = columns[refused[0]][1][row]
                rejections.append(Rejection(row, fault.reason, f"{field} {fault}", field, refused))
            if len(refused) < len(columns):
                responses = {name: own[row] for name, (own, _) in columns.items()}
                outcomes.append(Outcome(match, time, responses, _identity(identity), *origin))
        return outcomes, rejections


def _identity(value: object) -> str | None:
    """Half a surrogate pair could not be stored."""
    text = value if isinstance(value, bytes) else as_text(value)
    return None if text is None else ascii(text)

"""One model's part in decoding: which events are its own, and their rows."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from semastream.codec.events import json_values
from semastream.codec.events.decoded import Events, Reason, Rejection
from semastream.codec.events.doubts import DECIMAL_ADVICE, Doubts, is_encoded_decimal
from semastream.codec.events.trees import Tree
from semastream.config import EventsConfig, LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream_models import ModelError
from semastream_models.runtime import (
    Column,
    Faults,
    Fields,
    Flags,
    Ints,
    InvalidEventError,
    ObjectColumn,
    Operation,
    Reader,
    RowEncoder,
    Rows,
    ValueReason,
    as_text,
)


class ModelDecoder:
    def __init__(
        self, name: str, config: ModelConfig, limits: LimitsConfig, settings: EventsConfig, note: Callable[[str], None]
    ) -> None:
        anonymous = settings.anonymous == "predict"
        try:
            self._encoder = RowEncoder(config.spec, limits.max_value, limits.max_id_length, anonymous)
        except ModelError as error:
            raise FatalError(f"models.{name}: {error}") from None
        self._name, self._config, self._limits, self._note = name, config, limits, note
        self._debezium = settings.envelope == "debezium"
        self._doubts = Doubts(config.spec, debezium=self._debezium)
        self.when, self.id_fields = config.when, config.spec.id_fields

    def matches(self, events: Fields, operations: Ints) -> Flags:
        """Which events are for this model. One that is no observation need only not contradict `when`."""
        matched, about_individual = np.ones(events.size, np.bool_), operations != Operation.OBSERVE
        for field, wanted in self.when.items():
            column = events.field(field)
            agreeing = np.array([value == wanted or as_text(value) == wanted for value in column.values()], np.bool_)
            matched &= agreeing | (about_individual & column.absent())
        if not about_individual.any():
            return matched
        remembered = self._config.spec.options.remember
        needs = {
            Operation.FORGET: self._encoder.takes_forget(events),
            Operation.TRAITS: ~np.all([events.field(name).absent() for name in remembered], axis=0),
            Operation.CLEAR_TRAITS: np.full(events.size, bool(remembered)),
        }
        for operation, met in needs.items():
            matched &= (operations != operation) | met
        return matched

    def decode(self, events: Fields, positions: Ints, operations: Ints) -> tuple[Events, list[Rejection]]:
        for doubt in self._doubts.about(events):
            self._note(doubt)
        traits, given = operations == Operation.TRAITS, operations != Operation.OBSERVE
        ids, rows, faults = self._encoder.encode(self._traits_of(events) if traits.any() else events, given & ~traits)
        rows.operation[given] = operations[given]
        matches, unmatchable = self._matches(events, rows)
        copies, unwritable = self._passthrough(events)
        faults = {row: fault for row, fault in unwritable.items() if not given[row]} | unmatchable | faults
        decoded = Events(positions, ids, rows, copies, matches)
        if faults:
            decoded = decoded.take(np.delete(np.arange(events.size), list(faults)))
        return decoded, [self._rejection(events, row, int(positions[row]), *fault) for row, fault in faults.items()]

    def take_substitutions(self) -> dict[tuple[str, str, str], int]:
        counts, self._encoder.substitutions = dict(self._encoder.substitutions), Counter()
        return {(self._name, field, setting): count for (setting, field), count in counts.items() if count}

    def _traits_of(self, events: Fields) -> Fields:
        """The events without what only an observation has."""
        options = self._config.spec.options

        def column(name: str) -> Column:
            if name == options.time:
                return ObjectColumn([value or 0 for value in events.field(name).values()])
            kept = name in self.id_fields or name in options.remember
            return events.field(name) if kept else ObjectColumn([None] * events.size)

        return Fields(events.size, column)

    def _matches(self, events: Fields, rows: Rows) -> tuple[list[str] | None, Faults]:
        if (outcome := self._config.outcome) is None:
            return None, {}
        reader, requests = (
            Reader(self._config.spec.options),
            ((rows.operation == Operation.OBSERVE) & np.isnan(rows.y)).tolist(),
        )
        found = reader.ids(outcome.match, events.field(outcome.match), self._limits.max_id_length)
        matches = [match if is_request else "" for match, is_request in zip(found, requests, strict=True)]
        return matches, {row: fault for row, fault in reader.faults.items() if requests[row]}

    def _passthrough(self, events: Fields) -> tuple[list[bytes] | None, Faults]:
        if not (names := self._config.passthrough):
            return None, {}
        copies, faults = [], {}
        for row, values in enumerate(zip(*(_copies(events.field(name)) for name in names), strict=True)):
            fields = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            try:
                copies.append(json_values.encode(fields))
            except UnicodeEncodeError:
                copies.append(b"{}")
                faults[row] = "passthrough", InvalidEventError(Reason.INVALID_UTF8, "holds half of a surrogate pair")
        return copies, faults

    def _rejection(self, events: Fields, row: int, position: int, field: str, error: InvalidEventError) -> Rejection:
        detail = f"{field} {error}"
        if self._debezium and error.reason == ValueReason.NOT_A_NUMBER:
            (value,) = events.field(field).take(np.array([row])).values()
            detail += f". {DECIMAL_ADVICE}" * is_encoded_decimal(value)
        return Rejection(position, error.reason, detail, field)


def _copies(column: Column) -> list[Any]:
    return column.copies() if isinstance(column, Tree) else column.values()

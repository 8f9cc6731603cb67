"""A batch of messages into checked rows for each model.

The work goes column by column. A column whose values are all plain is converted in one call; any other goes value by
value through values.py, which has the last word on what is accepted.
"""

import math
from array import array
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
import numpy as np

from semastream.config import Config, LimitsConfig, ModelConfig
from semastream.errors import Refusal
from semastream.events.decoded import Decoded, Events, Reason, Rejection
from semastream.events.payloads import Event, PayloadReader, Registry, column, lookup
from semastream.events.values import (
    LATEST_TIME,
    Invalid,
    Levels,
    as_text,
    shown,
    to_id,
    to_number,
    to_outcome,
    to_time,
)
from semastream_models.compiled import Flags, Floats, Ints
from semastream_models.state import Rows

if TYPE_CHECKING:
    from semastream.events.registry import SchemaRegistry

T = TypeVar("T")

OPERATION = "_op"
FORGET = "forget"

_Faults = dict[int, tuple[str, Invalid]]
"""For each row that failed, its first bad field."""


class Decoder:
    def __init__(
        self, models: Mapping[str, ModelConfig], limits: LimitsConfig, registry: Registry | None = None
    ) -> None:
        self._models = {name: _ModelDecoder(model, limits) for name, model in models.items()}
        heads = {field.partition(".")[0] for model in models.values() for field in model.fields}
        self.reader = PayloadReader(limits, registry, unwrap="payload" not in heads)

    @staticmethod
    def of(config: Config) -> "Decoder":
        return Decoder(config.models, config.limits, connect_registry(config))

    def decode(self, payloads: Sequence[bytes | None]) -> Decoded:
        """Decode messages. Only a registry's outage raises."""
        if (plain := self.reader.read_plain(payloads)) is not None:
            return self.decode_events(plain, np.arange(len(plain)))
        events, positions, unreadable = [], [], []
        for position, payload in enumerate(payloads):
            try:
                if (event := self.reader.read(payload)) is not None:
                    events.append(event)
                    positions.append(position)
            except Invalid as error:
                unreadable.append(Rejection(position, error.reason, str(error)))
        decoded = self.decode_events(events, np.array(positions, dtype=np.int64))
        tombstones = len(payloads) - len(events) - len(unreadable)
        return Decoded(decoded.events, sorted(decoded.rejections + unreadable), tombstones)

    def decode_events(self, events: list[Event], positions: Ints) -> Decoded:
        """Decode events that are already parsed, and stood at these positions."""
        rejections: dict[int, Rejection] = {}
        forget, usable = np.zeros(len(events), np.bool_), np.ones(len(events), np.bool_)
        operations = column(events, OPERATION)
        if operations.count(None) < len(events):
            forget = np.array([operation == FORGET for operation in operations])
            usable = forget | [operation is None for operation in operations]
            for row in np.flatnonzero(~usable).tolist():
                detail = f"{OPERATION} is {shown(operations[row])}, and the only operation is {FORGET!r}"
                rejections[row] = Rejection(int(positions[row]), Reason.UNKNOWN_OPERATION, detail, OPERATION)

        accepted, unclaimed = {}, usable.copy()
        for name, model in self._models.items():
            chosen = np.flatnonzero(model.matches(events, forget) & usable)
            unclaimed[chosen] = False
            mine = events if len(chosen) == len(events) else [events[row] for row in chosen.tolist()]
            decoded, faults = model.decode(mine, positions[chosen], forget[chosen])
            if len(decoded.positions):
                accepted[name] = decoded
            for at, (field, error) in faults.items():
                row = int(chosen[at])
                first = rejections.get(row) or Rejection(int(positions[row]), error.reason, f"{field} {error}", field)
                rejections[row] = first._replace(models=(*first.models, name))

        for row in np.flatnonzero(unclaimed).tolist():
            detail = "no model has an id in this forget" if forget[row] else "the event matches no model's `when`"
            fields = (
                model.id_field if forget[row] else next(iter(model.when), None) for model in self._models.values()
            )
            rejections[row] = Rejection(int(positions[row]), Reason.NO_MODEL, detail, next(filter(None, fields), None))
        return Decoded(accepted, sorted(rejections.values()), 0)


def connect_registry(config: Config) -> "SchemaRegistry | None":
    """The registry that the config names, if any. Nothing is sent to it yet."""
    settings = config.schema_registry
    if settings.url is None:
        return None
    try:
        from semastream.events.registry import SchemaRegistry
    except ImportError:
        raise Refusal(
            "schema_registry.url needs the registry extra: pip install '.[registry]' in the checkout"
        ) from None
    return SchemaRegistry(
        settings.url.get_secret_value(), {key: value.get_secret_value() for key, value in settings.client.items()}
    )


class _ModelDecoder:
    def __init__(self, config: ModelConfig, limits: LimitsConfig) -> None:
        self._model = config.definition.template
        self._limits = limits
        self._limit = self._model.design.value_limit(limits.max_value)
        self._passthrough = config.passthrough
        self._levels = {name: Levels(levels) for name, levels in self._model.design.levels.items()}
        self.when = config.when
        self.id_field = self._model.id_field

    def matches(self, events: list[Event], forget: Flags) -> Flags:
        """Which events are for this model. A forget is, if it has the id field and contradicts no `when`."""
        matched = np.ones(len(events), np.bool_)
        for field, wanted in self.when.items():
            matched &= np.array(
                [value == wanted or as_text(value) == wanted for value in column(events, field)], np.bool_
            )
        for row in np.flatnonzero(forget).tolist():
            given = {field: lookup(events[row], field) for field in self.when}
            agrees = all(value is None or as_text(value) == self.when[field] for field, value in given.items())
            matched[row] = agrees and self.id_field is not None and lookup(events[row], self.id_field) is not None
        return matched

    def decode(self, events: list[Event], positions: Ints, forget: Flags) -> tuple[Events, _Faults]:
        design, time = self._model.design, self._model.options.time
        id_faults: _Faults = {}
        faults: _Faults = {}
        ids = None if self.id_field is None else self._ids(self.id_field, column(events, self.id_field), id_faults)
        rows = Rows.blank(len(events), len(design.variables))
        for at, name in enumerate(design.variables):
            rows.values[:, at] = self._covariate(name, column(events, name), faults)
        rows.y[:] = self._response(design.formula.response, column(events, design.formula.response), faults)
        if time is not None:
            rows.time[:] = _numbers(time, column(events, time), 0.0, LATEST_TIME, to_time, faults)
        copies = [self._copy(event, row, faults) for row, event in enumerate(events)] if self._passthrough else None

        if forget.any():
            rows.forget[:], rows.values[forget], rows.y[forget], rows.time[forget] = forget, 0.0, math.nan, 0.0
        faults = {row: fault for row, fault in faults.items() if not forget[row]} | id_faults
        decoded = Events(positions, ids, rows, copies)
        return (decoded.take(np.delete(np.arange(len(events)), list(faults))) if faults else decoded), faults

    def _ids(self, field: str, values: list[Any], faults: _Faults) -> list[str]:
        limit, kinds = self._limits.max_id_length, set(map(type, values))
        texts = list(map(str, values)) if kinds == {int} else values
        if kinds in ({int}, {str}) and all(texts) and max(map(len, texts)) <= limit and "".join(texts).isascii():
            return texts
        return _each(field, values, partial(to_id, max_length=limit), "", faults)

    def _covariate(self, field: str, values: list[Any], faults: _Faults) -> Floats | list[float]:
        if (levels := self._levels.get(field)) is None:
            return _numbers(field, values, -self._limit, self._limit, partial(to_number, limit=self._limit), faults)
        try:
            return np.fromiter(map(levels.exact.__getitem__, values), np.float64, len(values))
        except (KeyError, TypeError):
            return _each(field, values, levels.code, 0.0, faults)

    def _response(self, field: str, values: list[Any], faults: _Faults) -> Floats | list[float]:
        limit, binary = self._limits.max_value, self._model.binary

        def convert(value: object) -> float:
            if value is None:
                return math.nan
            return to_outcome(value) if binary else to_number(value, limit)

        if not binary:
            return _numbers(field, values, -limit, limit, convert, faults)
        plain = _plain(values)
        return (
            plain if plain is not None and (plain == (plain > 0)).all() else _each(field, values, convert, 0.0, faults)
        )

    def _copy(self, event: Event, row: int, faults: _Faults) -> bytes:
        fields = {name: value for name in self._passthrough if (value := lookup(event, name)) is not None}
        try:
            return msgspec.json.encode(fields)
        except UnicodeEncodeError:
            faults.setdefault(row, ("passthrough", Invalid(Reason.INVALID_UTF8, "holds half of a surrogate pair")))
            return b"{}"


def _plain(values: list[Any]) -> Floats | None:
    """The values as floats, if all are numbers or booleans."""
    try:
        return np.frombuffer(array("d", values))
    except (TypeError, OverflowError):
        return None


def _numbers(
    field: str, values: list[Any], low: float, high: float, convert: Callable[[Any], float], faults: _Faults
) -> Floats | list[float]:
    plain = _plain(values)
    if plain is not None and low <= plain.min(initial=high) and plain.max(initial=low) <= high:
        return plain
    return _each(field, values, convert, 0.0, faults)


def _each(field: str, values: list[Any], convert: Callable[[Any], T], filler: T, faults: _Faults) -> list[T]:
    converted = []
    for row, value in enumerate(values):
        try:
            converted.append(convert(value))
        except Invalid as error:
            faults.setdefault(row, (field, error))
            converted.append(filler)
    return converted

"""A batch of messages into checked rows for each model.

The work goes column by column. A column whose values are all plain is converted in one call; any other goes value by
value through values.py, which has the last word on what is accepted.
"""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
import numpy as np

from semastream.config import Config, LimitsConfig, ModelConfig
from semastream.errors import Refusal
from semastream.events.decoded import Decoded, Events, Reason, Rejection
from semastream.events.payloads import Fields, PayloadReader, Registry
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

# So many messages are decoded at a time: they fit the processor's cache, and an odd one slows few others.
_RUN = 1024

_Faults = dict[int, tuple[str, Invalid]]
"""For each row that failed, its first bad field."""


class Decoder:
    def __init__(
        self, models: Mapping[str, ModelConfig], limits: LimitsConfig, registry: Registry | None = None
    ) -> None:
        self._models = {name: _ModelDecoder(model, limits) for name, model in models.items()}
        self.reader = PayloadReader(
            [OPERATION, *(name for model in models.values() for name in model.fields)], limits, registry
        )

    @staticmethod
    def of(config: Config) -> "Decoder":
        return Decoder(config.models, config.limits, connect_registry(config))

    def decode(self, payloads: Sequence[bytes | None]) -> Decoded:
        """Decode messages. Only a registry's outage raises."""
        parts = [self._decode_run(payloads[start : start + _RUN], start) for start in range(0, len(payloads), _RUN)]
        accepted = {name: [part.events[name] for part in parts if name in part.events] for name in self._models}
        return Decoded(
            {name: Events.join(runs) for name, runs in accepted.items() if runs},
            [rejection for part in parts for rejection in part.rejections],
            sum(part.tombstones for part in parts),
        )

    def _decode_run(self, payloads: Sequence[bytes | None], start: int) -> Decoded:
        if (plain := self.reader.read_plain(payloads)) is not None:
            return self.decode_fields(plain, np.arange(start, start + plain.count))
        events, positions, unreadable = [], [], []
        for position, payload in enumerate(payloads, start):
            try:
                if (event := self.reader.read(payload)) is not None:
                    events.append(event)
                    positions.append(position)
            except Invalid as error:
                unreadable.append(Rejection(position, error.reason, str(error)))
        decoded = self.decode_fields(self.reader.fields(events), np.array(positions, dtype=np.int64))
        tombstones = len(payloads) - len(events) - len(unreadable)
        return Decoded(decoded.events, sorted(decoded.rejections + unreadable), tombstones)

    def decode_fields(self, events: Fields, positions: Ints) -> Decoded:
        """Decode events that are already parsed, and stood at these positions."""
        rejections: dict[int, Rejection] = {}
        forget, usable = np.zeros(events.count, np.bool_), np.ones(events.count, np.bool_)
        operations = events[OPERATION]
        if operations.count(None) < events.count:
            forget = np.array([operation == FORGET for operation in operations])
            usable = forget | [operation is None for operation in operations]
            for row in np.flatnonzero(~usable).tolist():
                detail = f"{OPERATION} is {shown(operations[row])}, and the only operation is {FORGET!r}"
                rejections[row] = Rejection(int(positions[row]), Reason.UNKNOWN_OPERATION, detail, OPERATION)

        accepted, unclaimed = {}, usable.copy()
        for name, model in self._models.items():
            chosen = np.flatnonzero(model.matches(events, forget) & usable)
            unclaimed[chosen] = False
            decoded, faults = model.decode(events.take(chosen.tolist()), positions[chosen], forget[chosen])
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

    def matches(self, events: Fields, forget: Flags) -> Flags:
        """Which events are for this model. A forget is, if it has the id field and contradicts no `when`."""
        matched, forgetting = np.ones(events.count, np.bool_), bool(forget.any())
        for field, wanted in self.when.items():
            values = events[field]
            agreeing = np.array([value == wanted or as_text(value) == wanted for value in values], np.bool_)
            matched &= agreeing | (forget & _absent(values)) if forgetting else agreeing
        if forgetting:
            matched &= ~(forget if self.id_field is None else forget & _absent(events[self.id_field]))
        return matched

    def decode(self, events: Fields, positions: Ints, forget: Flags) -> tuple[Events, _Faults]:
        design, time = self._model.design, self._model.options.time
        id_faults: _Faults = {}
        faults: _Faults = {}
        ids = None if self.id_field is None else self._ids(self.id_field, events[self.id_field], id_faults)
        rows = Rows.blank(events.count, len(design.variables))
        for at, name in enumerate(design.variables):
            rows.values[:, at] = self._covariate(name, events[name], faults)
        rows.y[:] = self._response(design.formula.response, events[design.formula.response], faults)
        if time is not None:
            rows.time[:] = _numbers(time, events[time], 0.0, LATEST_TIME, to_time, faults)
        copied = enumerate(zip(*(events[name] for name in self._passthrough), strict=True))
        copies = [self._copy(values, row, faults) for row, values in copied] if self._passthrough else None

        if forget.any():
            rows.forget[:], rows.values[forget], rows.y[forget], rows.time[forget] = forget, 0.0, math.nan, 0.0
        faults = {row: fault for row, fault in faults.items() if not forget[row]} | id_faults
        decoded = Events(positions, ids, rows, copies)
        return (decoded.take(np.delete(np.arange(events.count), list(faults))) if faults else decoded), faults

    def _ids(self, field: str, values: Sequence[Any], faults: _Faults) -> list[str]:
        limit, kinds = self._limits.max_id_length, set(map(type, values))
        texts = list(map(str, values)) if kinds == {int} else list(values)
        if kinds in ({int}, {str}) and all(texts) and max(map(len, texts)) <= limit and "".join(texts).isascii():
            return texts
        return _each(field, values, partial(to_id, max_length=limit), "", faults)

    def _covariate(self, field: str, values: Sequence[Any], faults: _Faults) -> Floats | list[float]:
        if (levels := self._levels.get(field)) is None:
            return _numbers(field, values, -self._limit, self._limit, partial(to_number, limit=self._limit), faults)
        try:
            return np.fromiter(map(levels.exact.__getitem__, values), np.float64, len(values))
        except (KeyError, TypeError):
            return _each(field, values, levels.code, 0.0, faults)

    def _response(self, field: str, values: Sequence[Any], faults: _Faults) -> Floats | list[float]:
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

    def _copy(self, values: Sequence[Any], row: int, faults: _Faults) -> bytes:
        fields = {name: value for name, value in zip(self._passthrough, values, strict=True) if value is not None}
        try:
            return msgspec.json.encode(fields)
        except UnicodeEncodeError:
            faults.setdefault(row, ("passthrough", Invalid(Reason.INVALID_UTF8, "holds half of a surrogate pair")))
            return b"{}"


def _absent(values: Sequence[Any]) -> Flags:
    return np.array([value is None for value in values], np.bool_)


def _plain(values: Sequence[Any]) -> Floats | None:
    """The values as floats, if all are numbers or booleans."""
    try:
        return np.frombuffer(struct.pack(f"{len(values)}d", *values))
    except struct.error:
        return None


def _numbers(
    field: str, values: Sequence[Any], low: float, high: float, convert: Callable[[Any], float], faults: _Faults
) -> Floats | list[float]:
    plain = _plain(values)
    if plain is not None and low <= plain.min(initial=high) and plain.max(initial=low) <= high:
        return plain
    return _each(field, values, convert, 0.0, faults)


def _each(field: str, values: Sequence[Any], convert: Callable[[Any], T], filler: T, faults: _Faults) -> list[T]:
    converted = []
    for row, value in enumerate(values):
        try:
            converted.append(convert(value))
        except Invalid as error:
            faults.setdefault(row, (field, error))
            converted.append(filler)
    return converted

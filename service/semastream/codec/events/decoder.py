"""A batch of messages into checked rows for each model.

The work goes column by column. Plain values are converted all at once; any other goes through values.py, which has the
last word on what is accepted.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
import numpy as np

from semastream.codec.events.columns import Column, Fields
from semastream.codec.events.decoded import Decoded, Events, Reason, Rejection
from semastream.codec.events.payloads import PayloadReader, Registry, fields_of
from semastream.codec.events.values import (
    LATEST_TIME,
    InvalidEventError,
    Levels,
    shown,
    to_id,
    to_number,
    to_outcome,
    to_time,
)
from semastream.codec.events.vocabulary import UNKNOWN, Vocabulary
from semastream.config import Config, LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.state.arrays import Rows
from semastream_models.text import as_text

if TYPE_CHECKING:
    from semastream.codec.events.registry import SchemaRegistry

R = TypeVar("R", Floats, Ints, list[str])

OPERATION = "_op"
FORGET = "forget"

_Faults = dict[int, tuple[str, InvalidEventError]]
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
        fields, plain = self.reader.read_plain(payloads)
        positions = np.flatnonzero(plain)
        decoded = self.decode_fields(fields.take(positions), positions)
        return decoded if plain.all() else decoded.merge(self.decode_each(payloads, np.flatnonzero(~plain)))

    def decode_each(self, payloads: Sequence[bytes | None], chosen: Ints) -> Decoded:
        """Decode some of the messages with a JSON library, one at a time."""
        events, positions, unreadable = [], [], []
        for position in chosen.tolist():
            try:
                if (event := self.reader.read(payloads[position])) is not None:
                    events.append(event)
                    positions.append(position)
            except InvalidEventError as error:
                unreadable.append(Rejection(position, error.reason, str(error)))
        decoded = self.decode_fields(fields_of(events), np.array(positions, dtype=np.int64))
        return decoded.merge(Decoded({}, unreadable, len(chosen) - len(events) - len(unreadable)))

    def decode_fields(self, events: Fields, positions: Ints) -> Decoded:
        """Decode events that are already parsed, and stood at these positions."""
        rejections: dict[int, Rejection] = {}
        operations = events.field(OPERATION)
        forget, usable = np.zeros(events.size, np.bool_), operations.absent()
        for row, operation in _rows_and_values(operations, ~usable):
            if operation == FORGET:
                forget[row] = usable[row] = True
            else:
                detail = f"{OPERATION} is {shown(operation)}, and the only operation is {FORGET!r}"
                rejections[row] = Rejection(int(positions[row]), Reason.UNKNOWN_OPERATION, detail, OPERATION)

        accepted, unclaimed = {}, usable.copy()
        for name, model in self._models.items():
            chosen = np.flatnonzero(model.matches(events, forget) & usable)
            unclaimed[chosen] = False
            decoded, faults = model.decode(events.take(chosen), positions[chosen], forget[chosen])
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
        from semastream.codec.events.registry import SchemaRegistry
    except ImportError:
        raise FatalError(
            "schema_registry.url needs the registry extra: pip install '.[registry]' in the checkout"
        ) from None
    return SchemaRegistry(
        settings.url.get_secret_value(), {key: value.get_secret_value() for key, value in settings.client.items()}
    )


class _ModelDecoder:
    def __init__(self, config: ModelConfig, limits: LimitsConfig) -> None:
        self._model = config.spec.template
        self._limits = limits
        self._limit = self._model.design.value_limit(limits.max_value)
        self._passthrough = config.passthrough
        self._levels = {name: (Vocabulary(own), Levels(own)) for name, own in self._model.design.levels.items()}
        self.when = config.when
        self.id_field = self._model.id_field

    def matches(self, events: Fields, forget: Flags) -> Flags:
        """Which events are for this model. A forget is, if it has the id field and contradicts no `when`."""
        matched, forgetting = np.ones(events.size, np.bool_), bool(forget.any())
        for field, wanted in self.when.items():
            column = events.field(field)
            agreeing = np.array([value == wanted or as_text(value) == wanted for value in column.values()], np.bool_)
            matched &= agreeing | (forget & column.absent()) if forgetting else agreeing
        if forgetting:
            matched &= ~(forget if self.id_field is None else forget & events.field(self.id_field).absent())
        return matched

    def decode(self, events: Fields, positions: Ints, forget: Flags) -> tuple[Events, _Faults]:
        design, time = self._model.design, self._model.options.time
        id_faults: _Faults = {}
        faults: _Faults = {}
        ids = None if self.id_field is None else self._ids(self.id_field, events.field(self.id_field), id_faults)
        rows = Rows.blank(events.size, len(design.variables))
        for at, name in enumerate(design.variables):
            rows.values[:, at] = self._covariate(name, events.field(name), faults)
        rows.y[:] = self._response(design.formula.response, events.field(design.formula.response), faults)
        if time is not None:
            rows.time[:] = _times(time, events.field(time), faults)
        copied = enumerate(zip(*(events.field(name).values() for name in self._passthrough), strict=True))
        copies = [self._copy(values, row, faults) for row, values in copied] if self._passthrough else None

        if forget.any():
            rows.forget[:], rows.values[forget], rows.y[forget], rows.time[forget] = forget, 0.0, math.nan, 0.0
        faults = {row: fault for row, fault in faults.items() if not forget[row]} | id_faults
        decoded = Events(positions, ids, rows, copies)
        return (decoded.take(np.delete(np.arange(events.size), list(faults))) if faults else decoded), faults

    def _ids(self, field: str, column: Column, faults: _Faults) -> list[str]:
        limit, values = self._limits.max_id_length, column.values()
        kinds = set(map(type, values))
        texts = list(map(str, values)) if kinds == {int} else values
        if (
            kinds not in ({int}, {str})
            or not all(texts)
            or max(map(len, texts)) > limit
            or not "".join(texts).isascii()
        ):
            _convert(field, column, np.ones(len(texts), np.bool_), partial(to_id, max_length=limit), texts, faults)
        return texts

    def _covariate(self, field: str, column: Column, faults: _Faults) -> Floats | Ints:
        if field in self._levels:
            vocabulary, levels = self._levels[field]
            codes = column.positions(vocabulary)
            return _convert(field, column, codes == UNKNOWN, levels.code, codes, faults)
        numbers, convert = column.numbers(), partial(to_number, limit=self._limit)
        return _convert(field, column, ~(np.abs(numbers) <= self._limit), convert, numbers, faults)

    def _response(self, field: str, column: Column, faults: _Faults) -> Floats:
        limit, numbers = self._limits.max_value, column.numbers()
        plain = numbers == (numbers > 0) if self._model.binary else np.abs(numbers) <= limit
        convert = to_outcome if self._model.binary else partial(to_number, limit=limit)
        return _convert(field, column, ~(plain | column.absent()), convert, numbers, faults)

    def _copy(self, values: Sequence[Any], row: int, faults: _Faults) -> bytes:
        fields = {name: value for name, value in zip(self._passthrough, values, strict=True) if value is not None}
        try:
            return msgspec.json.encode(fields)
        except UnicodeEncodeError:
            faults.setdefault(
                row, ("passthrough", InvalidEventError(Reason.INVALID_UTF8, "holds half of a surrogate pair"))
            )
            return b"{}"


def _times(field: str, column: Column, faults: _Faults) -> Floats:
    numbers = column.numbers()
    return _convert(field, column, ~((numbers >= 0) & (numbers <= LATEST_TIME)), to_time, numbers, faults)


def _convert(field: str, column: Column, odd: Flags, convert: Callable[[Any], Any], results: R, faults: _Faults) -> R:
    """Put right the results of the odd values, one at a time."""
    for row, value in _rows_and_values(column, odd):
        try:
            results[row] = convert(value)
        except InvalidEventError as error:
            faults.setdefault(row, (field, error))
    return results


def _rows_and_values(column: Column, chosen: Flags) -> Iterable[tuple[int, Any]]:
    rows = chosen.nonzero()[0]
    return zip(rows.tolist(), column.take(rows).values(), strict=True) if len(rows) else ()

"""A batch of messages into checked rows for each model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from semastream.codec.events.decoded import Decoded, Events, Reason, Rejection
from semastream.codec.events.payloads import PayloadReader, Registry, fields_of
from semastream.config import Config, LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream_models.runtime import (
    Faults,
    Fields,
    Flags,
    Ints,
    InvalidEventError,
    RowEncoder,
    as_text,
    chosen_values,
    shown,
)

if TYPE_CHECKING:
    from semastream.codec.events.registry import SchemaRegistry


OPERATION = "_op"
FORGET = "forget"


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
        for row, operation in chosen_values(operations, ~usable):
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
        self._encoder = RowEncoder(config.spec, limits.max_value, limits.max_id_length)
        self._passthrough = config.passthrough
        self.when = config.when
        self.id_field = config.spec.id_field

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

    def decode(self, events: Fields, positions: Ints, forget: Flags) -> tuple[Events, Faults]:
        ids, rows, faults = self._encoder.encode(events, forget)
        unwritable: Faults = {}
        copied = enumerate(zip(*(events.field(name).values() for name in self._passthrough), strict=True))
        copies = [self._copy(values, row, unwritable) for row, values in copied] if self._passthrough else None
        faults = {row: fault for row, fault in unwritable.items() if not forget[row]} | faults
        decoded = Events(positions, ids, rows, copies)
        return (decoded.take(np.delete(np.arange(events.size), list(faults))) if faults else decoded), faults

    def _copy(self, values: Sequence[Any], row: int, faults: Faults) -> bytes:
        fields = {name: value for name, value in zip(self._passthrough, values, strict=True) if value is not None}
        try:
            return msgspec.json.encode(fields)
        except UnicodeEncodeError:
            faults.setdefault(
                row, ("passthrough", InvalidEventError(Reason.INVALID_UTF8, "holds half of a surrogate pair"))
            )
            return b"{}"

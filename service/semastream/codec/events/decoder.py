"""A batch of messages into checked rows for each model."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from confluent_kafka import Message

from semastream.codec.events import json_values
from semastream.codec.events.copies import Copies
from semastream.codec.events.decoded import Decoded, Events, Reason, Rejection
from semastream.codec.events.headers import headers_of
from semastream.codec.events.messages import MessageReader, Unwrapped
from semastream.codec.events.trees import Tree, fields_in
from semastream.config import Config, EventsConfig, LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream_models import ModelError
from semastream_models.runtime import (
    Column,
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

_Addressees = Mapping[int, Sequence[str]]
"""By position, the only models that a redriven event is for."""


class Decoder:
    def __init__(
        self,
        models: Mapping[str, ModelConfig],
        limits: LimitsConfig,
        settings: EventsConfig | None = None,
        registry: "SchemaRegistry | None" = None,
        deployment: str = "",
    ) -> None:
        self._limits, self._settings, self._registry, self._deployment = limits, settings, registry, deployment
        self._models = {name: _ModelDecoder(name, model, limits) for name, model in models.items()}
        self._backfill: int | None = None
        names = [OPERATION, *(name for model in models.values() for name in model.fields)]
        self._messages = MessageReader(names, limits, settings or EventsConfig(), registry)
        self.reader = self._messages.plain

    @staticmethod
    def of(config: Config) -> "Decoder":
        return Decoder(config.models, config.limits, config.events, connect_registry(config), config.name)

    def for_models(self, models: Mapping[str, ModelConfig], *, backfill: int | None = None) -> "Decoder":
        """A decoder for other models, which shares this one's registry.

        `backfill` is the version of the catalogue that added them, if it reads the input a second time for them. It
        then skips what was redriven before that version, since it reads the originals.
        """
        decoder = Decoder(models, self._limits, self._settings, self._registry, self._deployment)
        decoder._backfill = backfill
        return decoder

    def decode_messages(self, messages: Sequence[Message]) -> Decoded:
        """Decode Kafka messages. Raises only RetriableError, while the registry is waited for."""
        headers = headers_of(messages)
        copies = Copies.find(headers, self._deployment, self._backfill or 0)
        addressees = {position: copy.models for position, copy in copies.own.items()}
        return self._decode(self._messages.read_messages(messages, headers, copies), addressees)

    def decode(self, payloads: Sequence[bytes | None]) -> Decoded:
        """Decode values that have no key, timestamp or headers."""
        return self._decode(self._messages.read_values(payloads, {}), {})

    def decode_fields(self, events: Fields, positions: Ints, addressees: _Addressees | None = None) -> Decoded:
        """Decode events that are already columns, and stood at these positions."""
        forget, usable, rejections = _operations(events, positions)
        claims = {name: model.matches(events, forget) & usable for name, model in self._models.items()}
        unclaimed = ~np.any([~usable, *claims.values()], axis=0)
        for row in np.flatnonzero(usable & np.isin(positions, list(addressees))) if addressees else ():
            unclaimed[row] = False
            self._address(int(row), int(positions[row]), addressees or {}, claims, rejections)

        accepted, substitutions = {}, {}
        for name, model in self._models.items():
            chosen = np.flatnonzero(claims[name])
            decoded, faults = model.decode(events.take(chosen), positions[chosen], forget[chosen])
            if len(decoded.positions):
                accepted[name] = decoded
            substitutions.update(model.take_substitutions())
            for at, (field, error) in faults.items():
                rejection = Rejection(int(positions[chosen[at]]), error.reason, f"{field} {error}", field)
                _refuse(rejections, rejection, name)
        unwanted = (self._no_model(int(positions[row]), forget=forget[row]) for row in np.flatnonzero(unclaimed))
        return Decoded(accepted, sorted([*rejections.values(), *unwanted]), substitutions=substitutions)

    def _address(
        self,
        row: int,
        position: int,
        addressees: _Addressees,
        claims: dict[str, Flags],
        rejections: dict[int, Rejection],
    ) -> None:
        """Keep a redriven event from all but its own models. One of those that will not take it makes a dead letter."""
        for name in claims.keys() - addressees[position]:
            claims[name][row] = False
        for name in addressees[position]:
            if self._backfill is None and not (name in claims and claims[name][row]):
                detail = f"it was redriven for {name}, and no model of that name takes it"
                _refuse(rejections, Rejection(position, Reason.NO_MODEL, detail), name)

    def _decode(self, events: Unwrapped, addressees: _Addressees) -> Decoded:
        parts = (
            self.decode_fields(fields_in(tree, len(positions)), positions, addressees)
            for positions, tree in events.parts
        )
        return Decoded.join([*parts, Decoded({}, events.rejections, events.tombstones, events.skipped)])

    def _no_model(self, position: int, *, forget: bool) -> Rejection:
        detail = "no model has an id in this forget" if forget else "the event matches no model's `when`"
        fields = (field for model in self._models.values() for field in (model.id_fields if forget else model.when))
        return Rejection(position, Reason.NO_MODEL, detail, next(fields, None))


def _operations(events: Fields, positions: Ints) -> tuple[Flags, Flags, dict[int, Rejection]]:
    """Which events are forgets, which are those or observations, and by position the rejections of the rest."""
    operations, rejections = events.field(OPERATION), {}
    forget, usable = np.zeros(events.size, np.bool_), operations.absent()
    for row, operation in chosen_values(operations, ~usable):
        if operation == FORGET:
            forget[row] = usable[row] = True
        else:
            detail = f"{OPERATION} is {shown(operation)}, and the only operation is {FORGET!r}"
            rejections[int(positions[row])] = Rejection(
                int(positions[row]), Reason.UNKNOWN_OPERATION, detail, OPERATION
            )
    return forget, usable, rejections


def _refuse(rejections: dict[int, Rejection], rejection: Rejection, model: str) -> None:
    """Add a model to a message's rejection. The first to refuse it gives the reason."""
    first = rejections.get(rejection.position, rejection)
    rejections[rejection.position] = first._replace(models=(*first.models, model))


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
    return SchemaRegistry(settings)


class _ModelDecoder:
    def __init__(self, name: str, config: ModelConfig, limits: LimitsConfig) -> None:
        try:
            self._encoder = RowEncoder(config.spec, limits.max_value, limits.max_id_length)
        except ModelError as error:
            raise FatalError(f"models.{name}: {error}") from None
        self._name = name
        self._passthrough = config.passthrough
        self.when = config.when
        self.id_fields = config.spec.id_fields

    def matches(self, events: Fields, forget: Flags) -> Flags:
        """Which events are for this model. A forget is, if it has the id's fields and contradicts no `when`."""
        matched, forgetting = np.ones(events.size, np.bool_), bool(forget.any())
        for field, wanted in self.when.items():
            column = events.field(field)
            agreeing = np.array([value == wanted or as_text(value) == wanted for value in column.values()], np.bool_)
            matched &= agreeing | (forget & column.absent()) if forgetting else agreeing
        if forgetting:
            lacking = [events.field(name).absent() for name in self.id_fields]
            matched &= ~(forget & np.any(lacking, axis=0) if lacking else forget)
        return matched

    def decode(self, events: Fields, positions: Ints, forget: Flags) -> tuple[Events, Faults]:
        ids, rows, faults = self._encoder.encode(events, forget)
        unwritable: Faults = {}
        copied = enumerate(zip(*(_copies(events.field(name)) for name in self._passthrough), strict=True))
        copies = [self._copy(values, row, unwritable) for row, values in copied] if self._passthrough else None
        faults = {row: fault for row, fault in unwritable.items() if not forget[row]} | faults
        decoded = Events(positions, ids, rows, copies)
        return (decoded.take(np.delete(np.arange(events.size), list(faults))) if faults else decoded), faults

    def take_substitutions(self) -> dict[tuple[str, str, str], int]:
        counts, self._encoder.substitutions = dict(self._encoder.substitutions), Counter()
        return {(self._name, field, setting): count for (setting, field), count in counts.items() if count}

    def _copy(self, values: Sequence[Any], row: int, faults: Faults) -> bytes:
        fields = {name: value for name, value in zip(self._passthrough, values, strict=True) if value is not None}
        try:
            return json_values.encode(fields)
        except UnicodeEncodeError:
            faults.setdefault(
                row, ("passthrough", InvalidEventError(Reason.INVALID_UTF8, "holds half of a surrogate pair"))
            )
            return b"{}"


def _copies(column: Column) -> list[Any]:
    return column.copies() if isinstance(column, Tree) else column.values()

"""A batch of messages into checked rows for each model."""

import logging
from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b
from typing import TYPE_CHECKING

import numpy as np
from confluent_kafka import Message

from semastream.codec.events.decoded import Decoded, Reason, Rejection
from semastream.codec.events.envelopes import CHANGE
from semastream.codec.events.headers import headers_of
from semastream.codec.events.letters import Copies
from semastream.codec.events.messages import CLEAR, OPERATION, MessageReader, Unwrapped
from semastream.codec.events.models import ModelDecoder
from semastream.codec.events.trees import fields_in
from semastream.config import Config, EventsConfig, LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream_models.runtime import Fields, Flags, Ints, Operation, as_text, chosen_values, shown

if TYPE_CHECKING:
    from semastream.codec.events.registry import SchemaRegistry

__all__ = ["OPERATION", "Decoder", "connect_registry"]

log = logging.getLogger(__name__)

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
        *,
        note: Callable[[str], None] | None = None,
        backfill: int | None = None,
        traits: bool = False,
        removed: Mapping[str, ModelConfig] | None = None,
    ) -> None:
        """`note` is told where a person might have meant something else. For the rest, see `for_models`."""
        self._limits, self._settings = limits, settings or EventsConfig()
        self._registry, self._deployment, self._note = registry, deployment, note or _LogOnce()
        self._backfill, self._traits, self._removed = backfill, traits, set(removed or ())
        every = {**models, **(removed or {})}
        self._models = {
            name: ModelDecoder(name, own, limits, self._settings, self._note) for name, own in every.items()
        }
        self._identified_by = [] if traits else _identifying_fields(self._settings)
        names = [OPERATION, *self._identified_by, *(name for model in every.values() for name in model.fields)]
        keyed_by = [own.spec.id_fields[0] for own in models.values() if len(own.spec.id_fields) == 1]
        self._messages = MessageReader(
            names, limits, self._settings, registry, self._note, keyed_by if traits else None
        )
        self.reader = self._messages.plain

    @staticmethod
    def of(config: Config) -> "Decoder":
        return Decoder(config.models, config.limits, config.events, connect_registry(config), config.name)

    def for_models(
        self,
        models: Mapping[str, ModelConfig],
        *,
        backfill: int | None = None,
        traits: bool = False,
        removed: Mapping[str, ModelConfig] | None = None,
    ) -> "Decoder":
        """A decoder for other models, which shares this one's registry.

        `backfill` is the version of the catalogue that added them, if it reads the input a second time for them. It
        then skips what was redriven before that version, since it reads the originals.

        With `traits` it reads a table of individuals: a message only sets their traits, and a tombstone clears them.
        The `removed` models get forgets and nothing else.
        """
        shared = self._limits, self._settings, self._registry, self._deployment
        return Decoder(models, *shared, note=self._note, backfill=backfill, traits=traits, removed=removed)

    def decode_messages(self, messages: Sequence[Message]) -> Decoded:
        """Decode Kafka messages. Raises only RetriableError, while the registry is waited for."""
        headers = headers_of(messages)
        copies = Copies.find(headers, self._deployment, self._backfill or 0)
        addressees = {position: copy.models for position, copy in copies.own.items()}
        decoded = self._decode(self._messages.read_messages(messages, headers, copies), addressees)
        return decoded._replace(redriven={position: copy.timestamp for position, copy in copies.own.items()})

    def decode(self, payloads: Sequence[bytes | None]) -> Decoded:
        """Decode values that have no key, timestamp or headers."""
        return self._decode(self._messages.read_values(payloads), {})

    def decode_fields(self, events: Fields, positions: Ints, addressees: _Addressees | None = None) -> Decoded:
        """Decode events that are already columns, and stood at these positions."""
        operations, usable, rejections = self._operations(events, positions)
        forget = operations == Operation.FORGET
        claims = {
            name: model.matches(events, operations) & (forget if name in self._removed else usable)
            for name, model in self._models.items()
        }
        unclaimed = ~np.any([~usable, *claims.values()], axis=0)
        redriven = np.isin(positions, list(addressees)) if addressees else np.zeros_like(usable)
        for row in np.flatnonzero(usable & redriven).tolist():
            unclaimed[row] = False
            self._address(row, int(positions[row]), addressees or {}, claims, rejections)

        accepted, substitutions = {}, {}
        for name, model in self._models.items():
            chosen = np.flatnonzero(claims[name])
            decoded, refused = model.decode(events.take(chosen), positions[chosen], operations[chosen])
            if len(decoded.positions):
                accepted[name] = decoded
            substitutions.update(model.take_substitutions())
            for rejection in () if name in self._removed else refused:
                _refuse(rejections, rejection, name)
        skipped = unclaimed & ~forget & self._traits
        unwanted = (
            self._no_model(int(positions[at]), forget=forget[at]) for at in np.flatnonzero(unclaimed & ~skipped)
        )
        return Decoded(
            accepted,
            sorted([*rejections.values(), *unwanted]),
            skipped=int(skipped.sum()),
            substitutions=substitutions,
            identities=self._identities(events, positions, ~forget & ~redriven),
        )

    def _operations(self, events: Fields, positions: Ints) -> tuple[Ints, Flags, dict[int, Rejection]]:
        """What each event asks for, which ask for something known, and by position the rejections of the rest."""
        column, rejections = events.field(OPERATION), {}
        operations = np.full(events.size, Operation.TRAITS if self._traits else Operation.OBSERVE, np.int64)
        usable = column.absent()
        for row, operation in chosen_values(column, ~usable):
            if operation == FORGET or operation is CLEAR:
                operations[row], usable[row] = Operation.CLEAR_TRAITS if operation is CLEAR else Operation.FORGET, True
            else:
                position = int(positions[row])
                detail = f"{OPERATION} is {shown(operation)}, and the only operation is {FORGET!r}"
                rejections[position] = Rejection(position, Reason.UNKNOWN_OPERATION, detail, OPERATION)
        return operations, usable, rejections

    def _identities(self, events: Fields, positions: Ints, wanted: Flags) -> Ints | None:
        identities = None
        for column in map(events.field, reversed(self._identified_by)):
            if len(rows := np.flatnonzero(wanted & ~column.absent())):
                identities = np.zeros(positions.max() + 1, np.int64) if identities is None else identities
                identities[positions[rows]] = np.frombuffer(b"".join(map(_digest, column.take(rows).values())), "<i8")
        return identities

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


class _LogOnce:
    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            log.warning("%s", note)


def _identifying_fields(settings: EventsConfig) -> list[str]:
    """The first that an event has tells it from all others."""
    return list(filter(None, [settings.id_field, None if settings.envelope == "none" else CHANGE]))


def _digest(value: object) -> bytes:
    """Zeros for what is no id, such as a list."""
    text = value if isinstance(value, bytes) else (as_text(value) or "").encode(errors="surrogatepass")
    return blake2b(text, digest_size=8).digest() if text else bytes(8)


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

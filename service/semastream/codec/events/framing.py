"""Schema Registry's framing: a schema's id, and then JSON, Avro or Protobuf.

Confluent's id is a zero byte and four more, or a one and a GUID. Apicurio's is a zero byte and eight more, of which the
first four are zeros too, and Confluent has no id 0. The id starts the message, or stands in a header.
"""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import compress
from typing import TYPE_CHECKING, Literal
from uuid import UUID

from semastream.codec.events.avro import read_avro
from semastream.codec.events.avro_schema import AvroSchema
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.headers import Headers
from semastream.codec.events.json_schemas import Types, typed, types_of
from semastream.codec.events.payloads import PayloadReader, rows_by, too_large
from semastream.codec.events.trees import Found, Part
from semastream_models.runtime import Ints, InvalidEventError, shown

if TYPE_CHECKING:
    from semastream.codec.events.registry import Definition, SchemaId, SchemaRegistry

_Read = Callable[[Sequence[bytes], Ints], Found]
Side = Literal["key", "value"]

_FRAME_LENGTHS = {b"\0": 5, b"\1": 17}
_APICURIO_START, _APICURIO_LENGTH = bytes(5), 9
_HEADER_FRAMES: dict[str, Callable[[bytes], bytes]] = {
    "__{}_schema_id": lambda value: value,
    "apicurio.{}.globalId": lambda value: b"\0" + value,
    "apicurio.{}.contentId": lambda value: b"\0" + value.removeprefix(bytes(4)),
}


def frame_of(payload: bytes | None) -> bytes:
    """The schema's id with which a payload starts, or nothing."""
    if not (payload and (length := _FRAME_LENGTHS.get(payload[:1])) and len(payload) >= length):
        return b""
    apicurio = payload.startswith(_APICURIO_START) and len(payload) >= _APICURIO_LENGTH
    return payload[: _APICURIO_LENGTH if apicurio else length]


def header_frame(headers: Headers, side: Side) -> tuple[str, bytes] | None:
    """The header that has the schema's id, if any, and that id as it would start a payload."""
    for pattern, as_frame in _HEADER_FRAMES.items():
        if (value := headers.get(name := pattern.format(side))) is not None:
            return name, as_frame(value)
    return None


def _schema_id(frame: bytes) -> "SchemaId":
    from semastream.codec.events.registry import GlobalId

    if frame[0]:
        return UUID(bytes=frame[1:])
    return GlobalId(int.from_bytes(frame)) if len(frame) == _APICURIO_LENGTH else int.from_bytes(frame)


class FramedReader:
    def __init__(self, plain: PayloadReader, registry: "SchemaRegistry") -> None:
        self._plain, self._registry = plain, registry
        self._reader_for = lru_cache(1000)(self._make_reader)

    def read_all(self, payloads: Sequence[bytes | None], positions: Ints) -> Found:
        """Payloads without a frame are JSON. Raises RetriableError while the registry is waited for."""
        for frame, rows in rows_by(list(map(frame_of, payloads))).items():
            own = [payloads[row] for row in rows.tolist()]
            if frame:
                yield from self._read(frame, [(payload or b"")[len(frame) :] for payload in own], positions[rows])
            else:
                yield from self._plain.read_all(own, positions[rows])

    def _read(self, frame: bytes, bodies: list[bytes], positions: Ints) -> Found:
        limits = self._plain.limits
        if max(map(len, bodies)) + len(frame) > limits.max_message_bytes:
            fitting = [len(frame) + len(body) <= limits.max_message_bytes for body in bodies]
            for position, body, fits in zip(positions.tolist(), bodies, fitting, strict=True):
                if not fits:
                    yield Rejection.of(position, too_large(len(frame) + len(body), limits))
            bodies, positions = list(compress(bodies, fitting)), positions[fitting]
        try:
            if bodies:
                yield from self._reader_for(self._registry.definition(_schema_id(frame)))(bodies, positions)
        except InvalidEventError as error:
            yield from (Rejection.of(position, error) for position in positions.tolist())

    def _make_reader(self, schema: "Definition") -> _Read:
        if schema.kind == "PROTOBUF" and ("{" in schema.text or ";" in schema.text):
            raise InvalidEventError(
                Reason.UNSUPPORTED_FORMAT,
                "Protobuf is not supported by this registry: asked for format=serialized, it gives .proto text",
            )
        try:
            return self._compile(schema)
        except Exception as error:  # a schema can be malformed in many ways
            detail = (
                f"the message's {shown(schema.kind)} schema cannot be read: {type(error).__name__} {shown(str(error))}"
            )
            raise InvalidEventError(Reason.UNSUPPORTED_FORMAT, detail) from None

    def _compile(self, schema: "Definition") -> _Read:
        if schema.kind == "AVRO":
            references = [json.loads(text) for _, text in schema.references]
            return partial(read_avro, AvroSchema(json.loads(schema.text), references), self._plain.limits)
        if schema.kind == "JSON":
            others = {name: json.loads(text) for name, text in schema.references}
            return partial(self._read_json, types_of(json.loads(schema.text), others))
        if schema.kind == "PROTOBUF":
            from semastream.codec.events.protobuf import ProtobufSchema

            return ProtobufSchema(schema.text, schema.references).read
        raise ValueError("it is not Avro, JSON or Protobuf")

    def _read_json(self, types: Types, bodies: Sequence[bytes], positions: Ints) -> Found:
        for each in self._plain.read_all(bodies, positions):
            yield Part(each.positions, typed(each.tree, types)) if isinstance(each, Part) else each

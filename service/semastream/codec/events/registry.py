"""Messages in Schema Registry's framing: a zero byte, a schema id, then JSON or Avro. Needs the `registry` extra."""

import json
import time

import httpx
import msgspec
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError
from confluent_kafka.schema_registry.avro import AvroDeserializer

from semastream.codec.events.decoded import Reason
from semastream.errors import FatalError, RetriableError
from semastream_models.runtime import InvalidEventError

_SCHEMA_NOT_FOUND = 40403
_UNKNOWN_FOR = 30.0
_MAX_UNKNOWN = 1000


class SchemaRegistry:
    def __init__(self, url: str, properties: dict[str, str]) -> None:
        settings = {"url": url, "timeout": 5, "max.retries": 1}
        settings |= {key: int(value) if value.isdigit() else value for key, value in properties.items()}
        try:
            self._client = SchemaRegistryClient(settings)
        except (TypeError, ValueError) as error:
            raise FatalError(f"schema_registry: {error}") from None
        self._avro = AvroDeserializer(self._client)
        self._unknown: dict[int, float] = {}

    def check(self) -> None:
        """Raise RetriableError unless the registry answers."""
        try:
            self._client.get_subjects()
        except (SchemaRegistryError, httpx.HTTPError, OSError, ValueError) as error:
            raise _outage(error) from None

    def read(self, payload: bytes) -> bytes:
        """The message as JSON. An outage raises RetriableError, so that the message is tried again, not rejected."""
        kind = self._schema(int.from_bytes(payload[1:5])).schema_type or "AVRO"
        if kind == "JSON":
            return payload[5:]
        if kind != "AVRO":
            raise InvalidEventError(Reason.UNSUPPORTED_FORMAT, f"{kind.title()} is not supported: send JSON or Avro")
        try:
            record = self._avro(payload)
        except (SchemaRegistryError, httpx.HTTPError, OSError) as error:
            raise _outage(error) from None
        except Exception as error:  # the Avro reader fails on broken bytes in many ways
            raise InvalidEventError(
                Reason.INVALID_AVRO, f"the message does not fit its Avro schema: {type(error).__name__}"
            ) from None
        # msgspec would write NaN as null, and a NaN response must not turn into a request for a prediction.
        return json.dumps(msgspec.to_builtins(record)).encode()

    def _schema(self, schema_id: int) -> Schema:
        if self._unknown.get(schema_id, 0.0) < time.monotonic():
            try:
                return self._client.get_schema(schema_id)
            except (SchemaRegistryError, httpx.HTTPError, OSError, ValueError) as error:
                if getattr(error, "error_code", None) != _SCHEMA_NOT_FOUND:
                    raise _outage(error) from None
            if len(self._unknown) >= _MAX_UNKNOWN:
                self._unknown.clear()
            self._unknown[schema_id] = time.monotonic() + _UNKNOWN_FOR
        raise InvalidEventError(Reason.UNSUPPORTED_FORMAT, f"the registry has no schema with id {schema_id}")


def _outage(error: Exception) -> RetriableError:
    return RetriableError(f"the registry at schema_registry.url does not answer: {error}")

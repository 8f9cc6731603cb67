"""Schemas from Schema Registry. Needs the `registry` extra.

A registry that does not answer is waited for. One that answers that it has no such schema may be restarting, or a
replica that is behind, so it is believed only after a while. Waiting is done by raising RetriableError.
"""

import json
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID

from cachetools import LRUCache
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError

from semastream.codec.events.decoded import Reason
from semastream.config import RegistryConfig
from semastream.errors import FatalError, RetriableError
from semastream_models.runtime import InvalidEventError, printable, shown


class GlobalId(NamedTuple):
    """Apicurio's id for a version of a schema. Its Confluent-compatible API goes by other ids, those of contents."""

    number: int

    def __str__(self) -> str:
        return f"{self.number} (a globalId)"


SchemaId = int | UUID | GlobalId

_APICURIO_PATH = re.compile(r"/apis/ccompat/v\d+")
_SCHEMA_NOT_FOUND = 40403
_PERMANENT = {400, 403, 404, 410, 422}
_LARGEST_ID = 2**31 - 1
_NUMERIC_PROPERTIES = ("timeout", "max.retries", "retries.", "cache.")
_REMEMBERED = 10_000
_ASK_AGAIN_AFTER = 30.0
_WAITS_APART = 10
"""After a wait in vain, there is no other for so many times as long. Otherwise garbage could stop the stream."""


class Definition(NamedTuple):
    """A schema as the registry has it."""

    kind: str
    text: str
    references: tuple[tuple[str, str], ...]
    """The name and text of each schema that it needs, before any that needs that."""


class _UnknownError(Exception):
    """The registry works, and does not give this schema."""


class SchemaRegistry:
    def __init__(self, settings: RegistryConfig, clock: Callable[[], float] = time.monotonic) -> None:
        properties: dict[str, Any] = {"timeout": 5, "max.retries": 1, "retries.wait.ms": 200}
        try:
            for key, secret in {"url": settings.url, **settings.client}.items():
                text = secret.get_secret_value() if secret else ""
                properties[key] = float(text) if key.startswith(_NUMERIC_PROPERTIES) else text
            self._client = SchemaRegistryClient(properties)
            url, is_apicurio = _APICURIO_PATH.subn("/apis/registry/v2", properties["url"])
            # The client has no method for Apicurio's own API, but its transport brings the credentials and TLS.
            self._apicurio = SchemaRegistryClient(properties | {"url": url})._rest_client if is_apicurio else None
        except (TypeError, ValueError, OSError) as error:
            raise FatalError(f"schema_registry: {error}") from None
        self._wait, self._clock = settings.unknown_schema_wait, clock
        self._known: LRUCache[SchemaId, Definition] = LRUCache(_REMEMBERED // 10)
        self._unknown: LRUCache[SchemaId, tuple[float, str]] = LRUCache(_REMEMBERED)
        """When each was last asked for, and the answer."""
        self._latest: SchemaId | None = None
        self._awaited: SchemaId | None = None
        self._awaited_since = 0.0

    def check(self) -> None:
        """Raise RetriableError unless the registry answers."""
        try:
            self._client.get_subjects(limit=1)
        except Exception as error:
            raise self._outage(error) from None

    def definition(self, schema_id: SchemaId) -> Definition:
        """Blocks on the registry for a new id. Raises InvalidEventError if there is no such schema."""
        if schema_id in self._known:
            return self._known[schema_id]
        if isinstance(schema_id, int) and schema_id > _LARGEST_ID:
            raise InvalidEventError(Reason.UNSUPPORTED_FORMAT, f"the message starts with no schema's id: {schema_id}")
        asked_at, detail = self._unknown.get(schema_id, (None, ""))
        if asked_at is None or self._clock() > asked_at + _ASK_AGAIN_AFTER:
            try:
                return self._learn(schema_id)
            except _UnknownError as error:
                detail = f"the registry has no schema with id {schema_id}: {error}"
            if asked_at is None and self._is_worth_waiting(schema_id):
                raise RetriableError(f"{detail}. Waiting up to schema_registry.unknown_schema_wait for it")
            self._unknown[schema_id] = self._clock(), detail
        raise InvalidEventError(Reason.UNSUPPORTED_FORMAT, detail)

    def _learn(self, schema_id: SchemaId) -> Definition:
        with self._asking():
            schema = self._get(schema_id)
            # Only Protobuf's own compiler reads .proto text, so the registry is asked for what that makes of it.
            form = "serialized" if schema.schema_type == "PROTOBUF" else None
            schema = self._get(schema_id, form) if form else schema
            references = tuple(self._references(schema, form, set()))
        found = self._known[schema_id] = Definition(schema.schema_type or "AVRO", schema.schema_str or "", references)
        self._latest = schema_id
        self._unknown.pop(schema_id, None)
        if schema_id == self._awaited:
            self._awaited = None
        return found

    def _get(self, schema_id: SchemaId, form: str | None = None) -> Schema:
        # The client's caches would answer in the wrong form, or for a registry that has forgotten.
        self._client.clear_caches()  # type: ignore[no-untyped-call]
        if isinstance(schema_id, UUID):
            return self._client.get_schema_by_guid(str(schema_id), fmt=form)
        if isinstance(schema_id, GlobalId):
            return self._get_global(schema_id.number, form)
        return self._client.get_schema(schema_id, fmt=form)

    def _get_global(self, number: int, form: str | None) -> Schema:
        if self._apicurio is None:
            return self._client.get_schema(number, fmt=form)
        try:
            schema = self._apicurio.get(f"ids/globalIds/{number}", {"dereference": "true"})
        except json.JSONDecodeError:
            self.check()
            raise _UnknownError("what it has under that id is neither Avro nor JSON Schema") from None
        return Schema(json.dumps(schema), "JSON" if isinstance(schema, dict) and "properties" in schema else "AVRO")

    def _references(self, schema: Schema, form: str | None, seen: set[object]) -> Iterator[tuple[str, str]]:
        for each in schema.references or ():
            if (each.subject, each.version) not in seen:
                seen.add((each.subject, each.version))
                found = self._client.get_version(str(each.subject), each.version or "latest", True, form).schema
                yield from self._references(found, form, seen)
                yield str(each.name), found.schema_str or ""

    def _is_worth_waiting(self, schema_id: SchemaId) -> bool:
        waited = self._clock() - self._awaited_since
        if self._awaited is not None and waited < self._wait:
            return True
        if self._awaited is not None and waited < (1 + _WAITS_APART) * self._wait and not self._has_forgotten():
            return False
        self._awaited, self._awaited_since = schema_id, self._clock()
        return self._wait > 0

    def _has_forgotten(self) -> bool:
        """Whether the registry lacks a schema that it had, as one does while it starts. Says so only once."""
        try:
            with self._asking():
                if self._latest is not None:
                    self._get(self._latest)
        except _UnknownError:
            self._latest = None
            return True
        return False

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except SchemaRegistryError as error:
            if error.http_status_code not in _PERMANENT:
                raise self._outage(error) from None
            if error.error_code != _SCHEMA_NOT_FOUND:
                self.check()  # a proxy, a wrong path or wrong credentials would refuse this too
            raise _UnknownError(f"it answers {error.http_status_code} {shown(error.error_message)}") from None
        except (_UnknownError, RetriableError):
            raise
        except Exception as error:  # the client passes on those of whichever HTTP and OAuth libraries it has
            raise self._outage(error) from None

    def _outage(self, error: Exception) -> RetriableError:
        self._awaited = None  # when it is back, it gets the whole wait again
        return RetriableError(f"the registry at schema_registry.url does not answer: {printable(str(error))[:300]}")

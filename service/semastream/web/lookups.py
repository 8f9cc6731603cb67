"""Answers from the snapshots in Redis. So any worker can give them, and none of them touches the stream."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Reason
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.codec.events.payloads import fields_of
from semastream.config import Config
from semastream.errors import RetriableError
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.runtime import InvalidEventError, Summary, ValueReason

_STRANGER = "?"  # stands in for an id, and is never looked up


class Lookups:
    """Safe on any thread. Every method blocks on Redis."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._store: RedisStateStore | None = None
        self._readers: dict[str, SnapshotReader] = {}
        self._lock = threading.Lock()
        self._decoders = {
            name: Decoder({name: model.model_copy(update={"when": {}})}, config.limits)
            for name, model in config.models.items()
        }

    def summary(self, name: str) -> Summary:
        with self._open(name) as stored:
            stored.load(stored.engine.held_ids())
            return stored.engine.summary() | _staleness(stored)

    def held(self, name: str, limit: int) -> Summary:
        """The latest held events, newest first."""
        with self._open(name) as stored:
            stored.load(stored.engine.held_ids())
            count, events = stored.engine.summary()["held"], stored.engine.held_events(limit)
            return {"model": name, "held": count, "events": events, **_staleness(stored)}

    def individual(self, name: str, individual: str) -> Summary | None:
        with self._open(name) as stored:
            stored.load([individual])
            found = stored.engine.individual(individual)
            return found and {"model": name, "id": individual, **found, **_staleness(stored)}

    def level(self, name: str, group: str, level: str) -> Summary | None:
        """One level of any grouping factor, or None if the model has no such factor or level."""
        spec = self._config.models[name].spec
        if group not in (spec.id_field, *(factor.name for factor in spec.design.factors)):
            return None
        with self._open(name) as stored:
            if group == spec.id_field:
                stored.load([level])
            found = stored.engine.level(group, level)
            return found and {"model": name, "group": group, "level": level, **found, **_staleness(stored)}

    def predict(self, name: str, body: bytes) -> Summary:
        """Predict for an event, as for a stranger if it has no id. Raises InvalidEventError."""
        decoder, model = self._decoders[name], self._config.models[name].spec
        event = decoder.reader.read(body) or {}
        if event.get(OPERATION) is not None:
            raise InvalidEventError(Reason.UNKNOWN_OPERATION, f"a lookup changes nothing, so it takes no {OPERATION}")
        anonymous = not _has_any(event, model.id_fields)
        event |= dict.fromkeys(model.response_fields) | dict.fromkeys(model.id_fields if anonymous else (), _STRANGER)
        decoded = decoder.decode_fields(fields_of([event]), np.zeros(1, dtype=np.int64))
        for rejection in decoded.rejections:
            raise InvalidEventError(rejection.reason, rejection.detail)
        _, ids, rows, passthrough, *_ = decoded.events[name]
        if not rows.is_event[0]:
            raise InvalidEventError(ValueReason.MISSING_FIELD, "the event has nothing but remembered fields")
        unobserved = np.full(1, np.nan)
        with self._open(name) as stored:
            known = [] if ids is None or anonymous else ids
            stored.load(known)
            out, _, faults, _ = stored.engine.predict(ids, rows)
            for fault in faults.values():
                raise InvalidEventError(ValueReason.MISSING_FIELD, fault)
            (encoded,) = predictions.encode(
                name, stored.engine, known or None, unobserved, out, {}, passthrough, rows.groups
            )
            return msgspec.json.decode(encoded, type=dict[str, msgspec.Raw]) | _staleness(stored)

    @contextmanager
    def _open(self, name: str) -> Iterator[SnapshotReader]:
        """Readers are kept, so that only the pages which have changed are read again."""
        with self._lock:
            try:
                self._store = self._store or RedisStateStore(self._config)
                reader = self._readers.pop(name, None)
                if reader is None or not reader.refresh():
                    reader = SnapshotReader(self._config, name, self._store)
                yield reader
                self._readers[name] = reader
            except RetriableError:
                self._store, self._readers = None, {}
                raise


def _has_any(event: dict[str, Any], names: Iterable[str]) -> bool:
    return not all(fields_of([event]).field(name).absent()[0] for name in names)


def _staleness(stored: SnapshotReader) -> Summary:
    written = stored.written_at
    return {"snapshot_age_seconds": None if written is None else round(max(time.time() - written, 0.0), 3)}

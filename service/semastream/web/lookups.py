"""Answers from the snapshots in Redis. So any worker can give them, and none of them touches the stream."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec

from semastream.codec import predictions
from semastream.codec.events.decoded import Events
from semastream.config import Config
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.web.questions import Questions, RefusedError, is_list
from semastream_models.runtime import Applied, Summary, ValueReason, ranking

# Predictions catch up with the snapshots at intervals that keep it to a tenth of the time, within these seconds.
_LEAST_INTERVAL, _LONGEST_INTERVAL = 0.1, 1.0


class Lookups:
    """Safe on any thread. Every method blocks on Redis."""

    def __init__(self, config: Config, version: int) -> None:
        self._config, self._version = config, version
        self._store: RedisStateStore | None = None
        self._readers: dict[str, tuple[SnapshotReader, float]] = {}
        self._lock = threading.Lock()
        self._questions = {name: Questions(config, name) for name in config.models}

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

    def predict(self, name: str, body: bytes) -> Summary | list[Summary]:
        """Predict for an event or for each of a list, as for a stranger if it has no id. Raises RefusedError."""
        if (events := self._questions[name].events(body)) is None:
            return []
        with self._open(name, latest=False) as stored:
            made, age = _predicted(stored, events), _staleness(stored)
            ids: Any = events.ids and [each or None for each in events.ids]
            encoded = predictions.encode(name, ids, made, {}, events.passthrough, self._version)
        answers = [msgspec.json.decode(each, type=dict[str, msgspec.Raw]) | age for each in encoded]
        return answers if is_list(body) else answers[0]

    def rank(self, name: str, body: bytes) -> Summary:
        """The best candidates first. Raises RefusedError."""
        candidates, values, policy = self._questions[name].ranking(body)
        with self._open(name, latest=False) as stored:
            columns = {}
            if candidates is not None:
                out = _predicted(stored, candidates).out
                columns = ranking.rank(stored.engine, candidates.ids, candidates.rows, out, values, policy)
            age = _staleness(stored)
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return {"ranked": [dict(zip(columns, row, strict=True)) for row in rows], "version": self._version, **age}

    @contextmanager
    def _open(self, name: str, *, latest: bool = True) -> Iterator[SnapshotReader]:
        """Readers are kept with their parameters and levels. Unless `latest`, they catch up only when due."""
        with self._lock:
            try:
                self._store = self._store or RedisStateStore(self._config)
                (reader, due), started = self._readers.get(name, (None, 0.0)), time.monotonic()
                if reader is None or latest or started >= due:
                    if reader is None or not reader.refresh():
                        reader = SnapshotReader(self._config, name, self._store)
                    now = time.monotonic()
                    self._readers[name] = (
                        reader,
                        now + min(max(10 * (now - started), _LEAST_INTERVAL), _LONGEST_INTERVAL),
                    )
                try:
                    yield reader
                finally:
                    reader.replica.unload()
            except RefusedError:
                raise
            except Exception:
                self._store, self._readers = None, {}
                raise


def _predicted(stored: SnapshotReader, events: Events) -> Applied:
    stored.load([each for each in dict.fromkeys(events.ids or ()) if each])
    applied = stored.engine.predict(events.ids, events.rows)
    for index, fault in applied.faults.items():
        field = next((name for name in stored.engine.spec.options.remember if repr(name) in fault), None)
        raise RefusedError(ValueReason.MISSING_FIELD, fault, field, index)
    return applied


def _staleness(stored: SnapshotReader) -> Summary:
    written = stored.written_at
    return {"snapshot_age_seconds": None if written is None else round(max(time.time() - written, 0.0), 3)}

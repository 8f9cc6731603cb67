"""Answers from the snapshots in Redis. So any worker can give them, and none of them touches the stream."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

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
from semastream_models.runtime import InvalidEventError, Summary


class Lookups:
    """Safe on any thread. Every method blocks on Redis."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._store: RedisStateStore | None = None
        self._connecting = threading.Lock()
        self._decoders = {
            name: Decoder({name: model.model_copy(update={"when": {}})}, config.limits)
            for name, model in config.models.items()
        }

    def summary(self, name: str) -> Summary:
        with self._open(name) as stored:
            return stored.engine.summary() | _staleness(stored)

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
            stored.load([level] if group == spec.id_field else [])
            found = stored.engine.level(group, level)
            return found and {"model": name, "group": group, "level": level, **found, **_staleness(stored)}

    def predict(self, name: str, body: bytes) -> Summary:
        """Predict for an event, as for a stranger if it has no id. Raises InvalidEventError."""
        decoder, model = self._decoders[name], self._config.models[name].spec
        event = decoder.reader.read(body) or {}
        if event.get(OPERATION) is not None:
            raise InvalidEventError(Reason.UNKNOWN_OPERATION, f"a lookup changes nothing, so it takes no {OPERATION}")
        anonymous = model.id_field is None or fields_of([event]).field(model.id_field).absent()[0]
        if anonymous and model.id_field is not None:
            event[model.id_field] = "?"
        event[model.design.formula.response] = 0
        decoded = decoder.decode_fields(fields_of([event]), np.zeros(1, dtype=np.int64))
        for rejection in decoded.rejections:
            raise InvalidEventError(rejection.reason, rejection.detail)
        _, ids, rows, passthrough = decoded.events[name]
        rows.y[:] = np.nan
        with self._open(name) as stored:
            known = [] if ids is None or anonymous else ids
            stored.load(known)
            out, estimator = stored.engine.apply(ids, rows), stored.engine.estimator
            (encoded,) = predictions.encode(name, estimator, known or None, rows.y, out, {}, passthrough, rows.groups)
            return msgspec.json.decode(encoded, type=dict[str, msgspec.Raw]) | _staleness(stored)

    @contextmanager
    def _open(self, name: str) -> Iterator[SnapshotReader]:
        with self._connecting:
            store = self._store = self._store or RedisStateStore(self._config)
        try:
            yield SnapshotReader(self._config, name, store)
        except RetriableError:
            self._store = None
            raise


def _staleness(stored: SnapshotReader) -> Summary:
    written = stored.written_at
    return {"snapshot_age_seconds": None if written is None else round(max(time.time() - written, 0.0), 3)}

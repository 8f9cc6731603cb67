"""Answers from the snapshots in Redis. So any worker can give them, and none of them touches the stream."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Reason
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.codec.events.payloads import fields_of
from semastream.codec.events.values import InvalidEventError
from semastream.config import Config
from semastream.errors import RetriableError
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.estimators.base import Summary
from semastream_models.state.arrays import NO_SLOT, N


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
            return stored.table.model.summary(stored.table.state) | _staleness(stored)

    def individual(self, name: str, individual: str) -> Summary | None:
        with self._open(name) as stored:
            table = stored.table
            stored.load([individual])
            if not table.records[0, N]:
                return None
            return {"model": name, "id": individual, **table.model.individual(table.state, 0), **_staleness(stored)}

    def predict(self, name: str, body: bytes) -> Summary:
        """Predict for an event, as for a stranger if it has no id. Raises InvalidEventError."""
        decoder, model = self._decoders[name], self._config.models[name].spec.template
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
            table = stored.table
            if ids is not None:
                table.admit(ids, 0) if anonymous else stored.load(ids)
            slots = np.array([NO_SLOT if ids is None else 0])
            out = table.model.update(table.state, rows, slots, np.zeros(1, dtype=np.int64))
            encoded = predictions.encode(name, table.model, None if anonymous else ids, rows.y, out, {}, passthrough)
            return msgspec.json.decode(encoded[0], type=dict[str, Any]) | _staleness(stored)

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

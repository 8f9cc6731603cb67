"""What Redis holds for one shard of one model: a snapshot, and a record for each individual."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np

from semastream.codec.envelope import FORMAT, UnreadableError, check_format
from semastream.codec.state_schema import StateSchema
from semastream_models.estimators.base import Estimator
from semastream_models.estimators.registry import ModelSpec
from semastream_models.numeric.jit import Floats


class Snapshot(msgspec.Struct, frozen=True):
    """A shard's sums, and all that is needed to read them and its records."""

    identity: StateSchema
    revisions: list[list[int]]
    """The level counts under which records have been written, the last being those of `identity`."""
    shards: int
    offset: int
    """The first offset of the shard topic that the snapshot does not reflect."""
    origin: list[float] | None
    sums: bytes
    params: bytes
    seen: float
    """The events that its writer knew of, over all shards. The highest marks the latest parameters."""
    written_at: float
    marks: dict[int, int]
    """For each stream of input, the offset of the last event that it reflects."""


def to_bytes(numbers: Floats) -> bytes:
    return numbers.astype("<f8", copy=False).tobytes()


def from_bytes(stored: bytes) -> Floats:
    return np.frombuffer(stored, "<f8")


@cache
def _record_type(size: int) -> np.dtype[Any]:
    return np.dtype([("format", "<u2"), ("revision", "<u2"), ("checksum", "<u4"), ("numbers", "<f8", (size,))])


def _checksums(stored: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """A multiplicative hash of each record's words. Unlike a CRC it takes one call for a whole batch."""
    words = stored.view("<u4").reshape(len(stored), -1)
    factors = np.arange(1, 2 * words.shape[1], 2, dtype=np.uint32) * np.uint32(0x9E3779B1)
    factors[1] = 0  # the checksum's own place
    return np.asarray(np.einsum("ij,j->i", words, factors))


class RecordCodec:
    """Reads and writes a model's records, and moves state from before a level was appended into today's layout."""

    def __init__(self, definition: ModelSpec) -> None:
        self.identity = StateSchema.of(definition)
        self._model = definition.template
        self._layouts = {tuple(self.identity.level_counts): self._model}

    def revisions_after(self, snapshot: Snapshot | None) -> list[list[int]]:
        """The revisions that the next snapshot of a shard lists."""
        earlier, current = snapshot.revisions if snapshot else [], self.identity.level_counts
        return earlier if earlier[-1:] == [current] else [*earlier, current]

    def sums(self, snapshot: Snapshot) -> Floats:
        return self._model.sums.migrate(from_bytes(snapshot.sums), self._model_at(snapshot.revisions[-1]).sums)

    def params(self, snapshot: Snapshot) -> Floats:
        return self._model.params.migrate(from_bytes(snapshot.params), self._model_at(snapshot.revisions[-1]).params)

    def encode(self, records: Floats, revisions: Sequence[Sequence[int]]) -> list[bytes]:
        if not len(records):
            return []
        stored = np.empty(len(records), _record_type(records.shape[1]))
        stored["format"], stored["revision"], stored["numbers"] = FORMAT, len(revisions) - 1, records
        stored["checksum"] = _checksums(stored)
        encoded: list[bytes] = stored.view(f"V{stored.itemsize}").tolist()
        return encoded

    def decode(self, stored: Sequence[bytes], revisions: Sequence[Sequence[int]]) -> Floats:
        """Records in today's layout. Raises UnreadableError."""
        lengths = np.fromiter(map(len, stored), np.int64, len(stored))
        if len(stored) and (lengths == lengths[0]).all():
            return self._decode_alike(stored, revisions)
        records = np.empty((len(stored), self._model.record.size))
        for length in np.unique(lengths):
            rows = np.flatnonzero(lengths == length)
            records[rows] = self._decode_alike([stored[row] for row in rows.tolist()], revisions)
        return records

    def _decode_alike(self, stored: Sequence[bytes], revisions: Sequence[Sequence[int]]) -> Floats:
        """Records of one length. Levels are only ever appended, so they have one layout."""
        check_format(int.from_bytes(stored[0][:2], "little"))
        revision = int.from_bytes(stored[0][2:4], "little")
        old = self._model_at(revisions[revision]).record if revision < len(revisions) else None
        if old is None or len(stored[0]) != _record_type(old.size).itemsize:
            raise UnreadableError("is corrupt: it has the wrong length")
        records = np.frombuffer(b"".join(stored), _record_type(old.size))
        check_format(int(records["format"].max()))
        if (_checksums(records) != records["checksum"]).any() or not records["format"].all():
            raise UnreadableError("is corrupt: its checksum is wrong")
        return self._model.record.migrate(records["numbers"], old)

    def _model_at(self, level_counts: Sequence[int]) -> Estimator[Any]:
        key = tuple(level_counts)
        if key not in self._layouts:
            self._layouts[key] = self.identity.before(key).definition().template
        return self._layouts[key]

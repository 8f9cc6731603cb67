"""An individual's record as Redis holds it: a header, little-endian float64, then any attachments as MessagePack."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from semastream.codec.envelope import UnreadableError, check_format
from semastream.codec.snapshots import Snapshot, from_bytes
from semastream.codec.state_schema import StateSchema
from semastream_models.runtime import FORMAT, Engine, Floats, Layouts, ModelSpec, Records, Replica, select


@cache
def _record_type(size: int) -> np.dtype[Any]:
    return np.dtype([("format", "<u2"), ("revision", "<u2"), ("checksum", "<u4"), ("numbers", "<f8", (size,))])


def _checksums(stored: NDArray[Any], tails: Mapping[int, bytes]) -> NDArray[np.uint32]:
    """A multiplicative hash of each record's words, which unlike a CRC takes one call for a whole batch."""
    words = stored.view("<u4").reshape(len(stored), -1)
    factors = np.arange(1, 2 * words.shape[1], 2, dtype=np.uint32) * np.uint32(0x9E3779B1)
    factors[1] = 0  # the checksum's own place
    checksums: NDArray[np.uint32] = np.einsum("ij,j->i", words, factors)
    checksums[list(tails)] ^= np.fromiter(map(zlib.crc32, tails.values()), np.uint32, len(tails))
    return checksums


class RecordCodec:
    """Reads and writes a model's records. Those of an earlier format, or with fewer levels, are migrated."""

    def __init__(self, spec: ModelSpec) -> None:
        self.schema = StateSchema.of(spec)
        self._layouts = Replica(Engine(spec, capacity=0)).layouts
        self._known = {(tuple(self.schema.level_counts), FORMAT): self._layouts}

    def revisions_after(self, snapshot: Snapshot | None) -> list[list[int]]:
        """The revisions that the next snapshot of a shard lists."""
        earlier, current = snapshot.revisions if snapshot else [], self.schema.level_counts
        return earlier if earlier[-1:] == [current] else [*earlier, current]

    def sums(self, snapshot: Snapshot) -> Floats:
        stored = self._layouts_at(snapshot.revisions[-1], snapshot.format)
        return self._layouts.sums.migrate(from_bytes(snapshot.sums), stored.sums)

    def params(self, snapshot: Snapshot) -> Floats:
        stored = self._layouts_at(snapshot.revisions[-1], snapshot.format)
        return self._layouts.params.migrate(from_bytes(snapshot.params), stored.params)

    def encode(self, records: Records, revisions: Sequence[Sequence[int]]) -> list[bytes]:
        numbers = records.numbers
        if not len(numbers):
            return []
        tails = {row: msgspec.msgpack.encode(own) for row, own in records.attachments.items()}
        stored = np.empty(len(numbers), _record_type(numbers.shape[1]))
        stored["format"], stored["revision"], stored["numbers"] = FORMAT, len(revisions) - 1, numbers
        stored["checksum"] = _checksums(stored, tails)
        encoded: list[bytes] = stored.view(f"V{stored.itemsize}").tolist()
        for row, tail in tails.items():
            encoded[row] += tail
        return encoded

    def decode(self, stored: Sequence[bytes], revisions: Sequence[Sequence[int]]) -> Records:
        """Records in today's layout. Raises UnreadableError."""
        headers = [record[:4] for record in stored]
        if len(distinct := set(headers)) == 1:
            return self._decode_alike(stored, revisions)
        numbers = np.empty((len(stored), self._layouts.record.size))
        attachments: dict[int, Mapping[str, bytes]] = {}
        for header in distinct:
            rows = np.flatnonzero([own == header for own in headers])
            numbers[rows], found = self._decode_alike(select(stored, rows), revisions)
            attachments |= {int(rows[at]): own for at, own in found.items()}
        return Records(numbers, attachments)

    def _decode_alike(self, stored: Sequence[bytes], revisions: Sequence[Sequence[int]]) -> Records:
        """Records of one format and revision."""
        version, revision = (int.from_bytes(stored[0][at : at + 2], "little") for at in (0, 2))
        check_format(version)
        if not version or revision >= len(revisions):
            raise UnreadableError("is corrupt: its header is wrong")
        old = self._layouts_at(revisions[revision], version).record
        size, lengths = _record_type(old.size).itemsize, np.fromiter(map(len, stored), np.int64, len(stored))
        if lengths.min() < size:
            raise UnreadableError("is corrupt: it has the wrong length")
        tails = {row: stored[row][size:] for row in np.flatnonzero(lengths > size).tolist()}
        records = np.frombuffer(b"".join([each[:size] for each in stored] if tails else stored), _record_type(old.size))
        if (_checksums(records, tails) != records["checksum"]).any():
            raise UnreadableError("is corrupt: its checksum is wrong")
        attachments = {row: msgspec.msgpack.decode(tail) for row, tail in tails.items()}
        return Records(self._layouts.record.migrate(records["numbers"], old), attachments)

    def _layouts_at(self, level_counts: Sequence[int], version: int) -> Layouts:
        key = tuple(level_counts), version
        if key not in self._known:
            grown = list(level_counts) != self.schema.level_counts
            layouts = RecordCodec(self.schema.before(level_counts).spec())._layouts if grown else self._layouts
            self._known[key] = Layouts._make(layout.as_of(version) for layout in layouts)
        return self._known[key]

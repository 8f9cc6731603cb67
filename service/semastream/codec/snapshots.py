"""What Redis holds for a shard of a model, besides its records."""

import time
import zlib
from collections.abc import Collection, Mapping

import msgspec
import numpy as np

from semastream.codec.state_schema import StateSchema
from semastream_models.runtime import FORMAT, Floats, Replica


class Snapshot(msgspec.Struct, frozen=True):
    """A shard's sums, and all that is needed to read them and its records."""

    schema: StateSchema = msgspec.field(name="identity")
    revisions: list[list[int]]
    """The level counts under which records have been written, the last being those of `schema`."""
    shards: int
    offset: int
    """The first offset of the shard topic that the snapshot does not reflect."""
    origin: list[float] | None
    sums: bytes
    params: bytes
    seen: float
    """The events that its writer knew of, over all shards. The highest marks the latest parameters."""
    written_at: float
    last_applied_offsets: dict[int, int] = msgspec.field(name="marks")
    """For each source id, the offset in the input of the last event that the snapshot reflects."""
    format: int = 1
    """The format whose layouts `sums` and `params` have."""
    pages: dict[str, int] = {}
    """The checksum of each page of the shard's attachments. A reader fetches the pages whose checksums have changed."""
    gaps: dict[int, list[int]] = {}
    """For each source id, the offsets before its last applied one at which an event would still be new."""

    @staticmethod
    def of(
        replica: Replica,
        shard: int,
        schema: StateSchema,
        revisions: list[list[int]],
        shards: int,
        offset: int,
        last_applied_offsets: Mapping[int, int],
        gaps: Mapping[int, Collection[int]],
        pages: dict[str, int],
    ) -> "Snapshot":
        """One of a model's shards, as it is now."""
        return Snapshot(
            schema=schema,
            revisions=revisions,
            shards=shards,
            offset=offset,
            origin=None if (origin := replica.engine.origin) is None else origin.tolist(),
            sums=to_bytes(replica.sums()[shard]),
            params=to_bytes(replica.params()),
            seen=replica.seen,
            written_at=time.time(),
            last_applied_offsets=dict(last_applied_offsets),
            format=FORMAT,
            pages=pages,
            gaps={source: sorted(offsets) for source, offsets in gaps.items()},
        )


def to_bytes(numbers: Floats) -> bytes:
    return numbers.astype("<f8", copy=False).tobytes()


def from_bytes(stored: bytes) -> Floats:
    return np.frombuffer(stored, "<f8")


def with_checksums(checksums: Mapping[str, int], pages: Mapping[str, bytes]) -> dict[str, int]:
    """A shard's checksums after some of its pages have changed. An empty page is one that was deleted."""
    kept = {name: checksum for name, checksum in checksums.items() if name not in pages}
    return kept | {name: zlib.crc32(page) for name, page in pages.items() if page}

"""How far one model has come in one shard."""

from collections.abc import Collection, Mapping

import numpy as np

from semastream.codec.packets import Packet
from semastream.codec.snapshots import Snapshot
from semastream_models.runtime import Flags, Ints


class ShardProgress:
    """The one owner of a shard's offsets.

    An event may reach the shard topic more than once, but its first arrival is never after that of a later event from
    the same source. So the last offset that was applied from each source is enough to tell a duplicate.

    The exception is a gap: an event that a router rejected, and whose dead letter it has not yet committed. If that
    router crashes, the next may accept the event, for instance under a mended config. It then arrives late, and is new.
    """

    def __init__(
        self,
        offset: int,
        last_applied_offsets: Mapping[int, int] | None = None,
        gaps: Mapping[int, Collection[int]] | None = None,
    ) -> None:
        self._offset, self._last_applied = offset, dict(last_applied_offsets or {})
        self._gaps = {source: set(offsets) for source, offsets in (gaps or {}).items()}

    @staticmethod
    def of(snapshot: Snapshot) -> "ShardProgress":
        return ShardProgress(snapshot.offset, snapshot.last_applied_offsets, snapshot.gaps)

    @property
    def offset(self) -> int:
        """The first offset of the shard topic that has not been applied."""
        return self._offset

    @property
    def last_applied_offsets(self) -> Mapping[int, int]:
        """For each source id, the offset in the input of the last event that was applied."""
        return self._last_applied

    @property
    def gaps(self) -> Mapping[int, Collection[int]]:
        """For each source id, the offsets before its last applied one at which an event would still be new."""
        return self._gaps

    def advance(self, offset: int) -> None:
        """Note that all before this offset of the shard topic has been applied and committed."""
        self._offset = max(self._offset, offset)

    def deduplicate(self, packet: Packet) -> Packet:
        """The events of a packet that are new. From now on they count as applied."""
        if not packet.source_ids:
            return packet
        partitions, offsets = packet.sources()
        last = np.full(max(packet.source_ids) + 1, -1)
        last[list(packet.source_ids)] = [self._last_applied.get(source, -1) for source in packet.source_ids.values()]
        new = offsets > last[partitions]
        if packet.gaps or self._gaps:
            new |= self._fill_gaps(packet, partitions, offsets)
        np.maximum.at(last, partitions, offsets)
        self._last_applied.update((source, int(last[at])) for at, source in packet.source_ids.items() if last[at] >= 0)
        return packet if new.all() else packet.take(np.flatnonzero(new))

    def _fill_gaps(self, packet: Packet, partitions: Ints, offsets: Ints) -> Flags:
        """Which events fill a gap. Opens the gaps that the packet passes, and closes those that it no longer names."""
        filling = np.zeros(packet.count, dtype=np.bool_)
        for partition, source in packet.source_ids.items():
            named, known = packet.gaps.get(partition, ()), self._gaps.get(source, set())
            if not (named or known) or not len(rows := np.flatnonzero(partitions == partition)):
                continue
            sent, last = offsets[rows].tolist(), self._last_applied.get(source, -1)
            filling[rows] = [offset in known for offset in sent]
            passed = {gap for gap in named if gap < sent[-1] and (gap > last or gap in known)}
            if gaps := passed.difference(sent).union(gap for gap in known if gap > sent[-1]):
                self._gaps[source] = gaps
            else:
                self._gaps.pop(source, None)
        return filling

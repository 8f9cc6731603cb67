"""How far one model has come in one shard."""

from collections.abc import Mapping

import numpy as np

from semastream.codec.packets import Packet
from semastream.codec.snapshots import Snapshot


class ShardProgress:
    """The one owner of a shard's offsets.

    An event may reach the shard topic more than once, but its first arrival is never after that of a later event from
    the same source. So the last offset that was applied from each source is enough to tell a duplicate.
    """

    def __init__(self, offset: int, last_applied_offsets: Mapping[int, int] | None = None) -> None:
        self._offset, self._last_applied = offset, dict(last_applied_offsets or {})

    @staticmethod
    def of(snapshot: Snapshot) -> "ShardProgress":
        return ShardProgress(snapshot.offset, snapshot.last_applied_offsets)

    @property
    def offset(self) -> int:
        """The first offset of the shard topic that has not been applied."""
        return self._offset

    @property
    def last_applied_offsets(self) -> Mapping[int, int]:
        """For each source id, the offset in the input of the last event that was applied."""
        return self._last_applied

    def advance(self, offset: int) -> None:
        """Note that all before this offset of the shard topic has been applied and committed."""
        self._offset = max(self._offset, offset)

    def deduplicate(self, packet: Packet) -> Packet:
        """The events of a packet that are new. From now on they count as applied."""
        partitions, offsets = packet.sources()
        last = np.full(max(packet.source_ids) + 1, -1)
        last[list(packet.source_ids)] = [self._last_applied.get(source, -1) for source in packet.source_ids.values()]
        new = offsets > last[partitions]
        np.maximum.at(last, partitions, offsets)
        self._last_applied.update((source, int(last[at])) for at, source in packet.source_ids.items() if last[at] >= 0)
        return packet if new.all() else packet.take(np.flatnonzero(new))

"""Events that their producer sends again, as Kafka Connect does after a crash.

A duplicate has the individual of its original, so both reach one shard. What a shard remembers is a function of the
last part of the shard topic. It is never stored: recovery reads that part again.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from semastream.codec.packets import Packet
from semastream.codec.snapshots import from_bytes


class _Noted(NamedTuple):
    model: str
    offset: int
    time: float
    timestamps: dict[int, float]


class RecentEvents:
    """The identities of one shard's events, for so many seconds and up to so many."""

    def __init__(self, within: float, most: int) -> None:
        self._within, self._most = within, most
        self._timestamps: defaultdict[str, dict[int, float]] = defaultdict(dict)
        self._noted: deque[_Noted] = deque()
        self._count = 0

    @property
    def first_offset(self) -> int | None:
        return self._noted[0].offset if self._noted else None

    def without_duplicates(self, packet: Packet, offset: int, time: float) -> Packet:
        """The packet's new events, which are remembered. It was written to the shard topic at this offset and time."""
        self._drop_before(time - self._within)
        if not (packet.identities and packet.timestamps):
            return packet
        known, new, kept = self._timestamps[packet.model], {}, []
        events = zip(packet.identities, from_bytes(packet.timestamps).tolist(), strict=True)
        for row, (identity, timestamp) in enumerate(events):
            if identity not in known or abs(timestamp - known[identity]) > self._within:
                kept.append(row)
                if identity:
                    known[identity] = new[identity] = timestamp
        if new:
            self._noted.append(_Noted(packet.model, offset, time, new))
            self._count += len(new)
        return packet if len(kept) == packet.count else packet.take(np.array(kept, np.int64))

    def _drop_before(self, time: float) -> None:
        while self._noted and (self._noted[0].time < time or self._count > self._most):
            model, _, _, timestamps = self._noted.popleft()
            known, self._count = self._timestamps[model], self._count - len(timestamps)
            for identity, timestamp in timestamps.items():
                if known.get(identity) == timestamp:
                    del known[identity]

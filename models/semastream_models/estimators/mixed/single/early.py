"""A young model's events that no record holds, kept so that their sites can still be revised.

The first sites are found under parameters that are far off, above all in a sorted file. Left as they are, they would
keep a small model several standard errors from its optimum. Dropping an event is always safe: its site stays as it is.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints, lean_kernel
from semastream_models.state.arrays import State
from semastream_models.state.attachment import Attachment

YOUNG = 20_000
"""After so many events the sites are good enough from the start, and those that were kept have settled."""
ERASED = -1
# Revising so many events takes a few milliseconds, and so many numbers make a page of half a megabyte.
_MAX_EVENTS, _MAX_NUMBERS = 5000, 1 << 16
_PAGE = "events"


class Log(NamedTuple):
    """As kernels take it."""

    events: Floats  # end to end, each as a record keeps it
    owners: Ints  # a slot, ERASED, or what `shard_owner` gives
    used: Ints  # one number: how many places are taken


def empty_log(event_size: int, *, room: bool) -> Log:
    capacity = min(_MAX_EVENTS, _MAX_NUMBERS // event_size) if room else 0
    return Log(np.zeros(capacity * event_size), np.zeros(capacity, dtype=np.int64), np.zeros(1, dtype=np.int64))


@lean_kernel
def shard_owner(shard: int) -> int:
    """The owner of a shard's events in a model without individuals. It also turns such an owner back into its shard."""
    return ERASED - 1 - shard


class EarlyEvents(Attachment):
    """Stored with their individual, or as a page of their shard if there are no individuals."""

    def __init__(self, event_size: int) -> None:
        self.log, self._size = empty_log(event_size, room=True), event_size
        self.own_shards: set[int] = set()
        """Those that this process learns for. The pages of the others are copies."""
        self.changed_shards: set[int] = set()

    @property
    def owners(self) -> Ints:
        return self.log.owners[: self.log.used[0]]

    @property
    def events(self) -> Floats:
        return self.log.events.reshape(-1, self._size)[: self.log.used[0]]

    def sort(self) -> None:
        """Put each owner's events together, in the order in which they came."""
        order = self.owners.argsort(kind="stable")
        self._keep(order[self.owners[order] != ERASED])

    def clear(self, state: State) -> None:
        state.changed[self.owners[self.owners >= 0]] = True
        self.changed_shards |= self.own_shards
        self.own_shards.clear()
        self._keep(np.zeros(0, dtype=np.int64))

    def occupied(self, slots: Ints) -> Flags:
        return np.isin(slots, self.owners)

    def dump(self, slots: Ints) -> Sequence[bytes]:
        return [self._bytes_of(slot) for slot in slots.tolist()]

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        for slot, own in zip(slots.tolist(), stored, strict=True):
            self._add(slot, own)

    def release(self, slots: Ints) -> None:
        self._keep(np.flatnonzero(~np.isin(self.owners, slots)))

    def dump_pages(self, shard: int, *, changed_only: bool) -> Mapping[str, bytes]:
        if not changed_only:
            return {_PAGE: page} if (page := self._bytes_of(shard_owner(shard))) else {}
        changed = shard in self.changed_shards
        self.changed_shards.discard(shard)
        return {_PAGE: self._bytes_of(shard_owner(shard))} if changed else {}

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        self.own_shards.discard(shard)
        self.release(np.array([shard_owner(shard)]))
        self._add(shard_owner(shard), pages.get(_PAGE, b""))

    def _bytes_of(self, owner: int) -> bytes:
        """The size of an event, and then the events."""
        events = self.events[self.owners == owner]
        return np.append(self._size, events).astype("<f8").tobytes() if len(events) else b""

    def _add(self, owner: int, stored: bytes) -> None:
        """Events from before the model grew have too few columns, and are dropped."""
        numbers, first = np.frombuffer(stored, "<f8"), len(self.owners)
        if len(numbers) and numbers[0] == self._size:
            events = numbers[1:].reshape(-1, self._size)[: len(self.log.owners) - first]
            self.log.used[0] += len(events)
            self.events[first:], self.owners[first:] = events, owner

    def _keep(self, rows: Ints) -> None:
        events, owners = self.events[rows], self.owners[rows]
        self.events[:], self.log.used[0] = 0.0, len(rows)
        self.events[:], self.owners[:] = events, owners

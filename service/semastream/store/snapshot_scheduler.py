"""When a worker's models are written to Redis, and when they take in what other workers wrote."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from semastream.store.owned_model import OwnedModel
from semastream.store.snapshot_writer import Clock

# Until a model has seen this many events, every doubling is shared at once: that is when its parameters move most.
_YOUNG = 1_000_000


class SnapshotScheduler:
    """Writes one snapshot at a time, on a thread of its own."""

    def __init__(
        self,
        models: Sequence[OwnedModel],
        interval: float,
        last_commit: Callable[[], Future[None]],
        clock: Clock = time.monotonic,
    ) -> None:
        """`last_commit` gives the commit that covers all that is in memory. A snapshot is written only after it."""
        self._models, self._interval, self._last_commit = models, interval, last_commit
        self._clock = clock
        self._shards = sorted({shard for model in models for shard in model.shards})
        self._executor = ThreadPoolExecutor(1, "snapshot")
        self._write: Future[None] | None = None
        self._began = self._synced_at = self._clock()
        self._turns = 0
        self._shared = [model.seen for model in models]

    def unsaved_since(self) -> float | None:
        """When the oldest change was made that Redis does not have."""
        return min(filter(None, (model.writer.unsaved_since() for model in self._models)), default=None)

    def poll(self) -> bool:
        """Do what is due, and return whether it synced. Blocks if records change faster than Redis takes them."""
        now = self._clock()
        if self._write is not None and self._write.done():
            self._await_write()
        for model in self._models:
            model.maintain()
        doubled = any(
            2 * shared < model.seen < _YOUNG for model, shared in zip(self._models, self._shared, strict=True)
        )
        if crowded := [shard for model in self._models for shard in model.replica.crowded_shards()]:
            self._await_write()
        if self._write is None and (due := self._shards if doubled else crowded + self._due(now)):
            self._start(due)
        while not all([model.replica.evict() for model in self._models]):  # noqa: C419 - every model must evict
            if self._write is None:
                self._start(self._shards)
            self._await_write()
        if not doubled and now - self._synced_at < self._interval / 2:
            return False
        for model in self._models:
            model.sync()
        self._synced_at = now
        return True

    def save(self) -> None:
        """Block until Redis has everything."""
        self._await_write()
        self._start(self._shards)
        self._await_write()

    def close(self) -> None:
        """Let a write that is under way end. It writes only what was committed, so its outcome does not matter."""
        self._executor.shutdown()

    def _due(self, now: float) -> list[int]:
        """The shards take turns through the interval, because writing them all at once would delay events.

        Turns that pass with nothing to write are kept, so the first event after a lull is written at once.
        """
        if self.unsaved_since() is None:
            return []
        count, before = len(self._shards), self._turns
        self._turns = int((now - self._began) / self._interval * count)
        return [self._shards[turn % count] for turn in range(before, self._turns)[:count]]

    def _start(self, shards: Sequence[int]) -> None:
        writes = [model.writer.copy(set(shards)) for model in self._models]
        self._write = self._executor.submit(_write_after, self._last_commit(), writes)
        if min(self._shards, default=0) in shards:
            self._shared = [model.seen for model in self._models]

    def _await_write(self) -> None:
        if self._write is not None:
            self._write.result()
            self._write = None
            for model in self._models:
                model.writer.mark_written()


def _write_after(commit: Future[None], writes: Sequence[Callable[[], None]]) -> None:
    commit.result()
    for write in writes:
        write()

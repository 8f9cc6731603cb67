"""When a worker's caches are written to Redis, and when they take in what other workers wrote."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from semastream.state.cache import Cache

# Until a model has seen this many events, every doubling is shared at once: that is when its parameters move most.
_YOUNG = 1_000_000


class Keeper:
    """Writes one snapshot at a time, on a thread of its own. Call it only when all that is in memory is committed."""

    def __init__(self, caches: Sequence[Cache], interval: float) -> None:
        self._caches, self._interval = caches, interval
        self._writer = ThreadPoolExecutor(1, "snapshot")
        self._write: Future[None] | None = None
        self._saved_at = self._synced_at = time.monotonic()
        self._shared = [cache.seen for cache in caches]
        self._changed_at: float | None = None
        self._writing_since: float | None = None

    @property
    def unsaved_since(self) -> float | None:
        """When the oldest change was made that Redis does not have, on the monotonic clock."""
        return self._writing_since or self._changed_at

    def tend(self) -> bool:
        """Do what is due, and return whether it synced. Blocks if records change faster than Redis takes them."""
        now = time.monotonic()
        if self._write is not None and self._write.done():
            self._settle()
        for cache in self._caches:
            cache.mend()
        if any(cache.unsaved for cache in self._caches):
            self._changed_at = self._changed_at or now
        doubled = any(
            2 * shared < cache.seen < _YOUNG for cache, shared in zip(self._caches, self._shared, strict=True)
        )
        overdue = self._changed_at is not None and now - self._saved_at >= self._interval
        if any(cache.crowded for cache in self._caches):
            self._settle()
            self._start()
        elif self._write is None and (overdue or doubled):
            self._start()
        while not all([cache.evict() for cache in self._caches]):  # noqa: C419 - every cache must evict
            if self._write is None:
                self._start()
            self._settle()
        if not doubled and now - self._synced_at < self._interval / 2:
            return False
        for cache in self._caches:
            cache.sync()
        self._synced_at = now
        return True

    def save(self) -> None:
        """Block until Redis has everything."""
        self._settle()
        self._start()
        self._settle()

    def close(self) -> None:
        """Let a write that is under way end. It holds only what was committed, so its outcome does not matter."""
        self._writer.shutdown()

    def _start(self) -> None:
        self._write = self._writer.submit(_run_all, [cache.snapshot() for cache in self._caches])
        self._saved_at, self._shared = time.monotonic(), [cache.seen for cache in self._caches]
        self._writing_since, self._changed_at = self._changed_at, None

    def _settle(self) -> None:
        if self._write is not None:
            self._write.result()
            self._write = self._writing_since = None
            for cache in self._caches:
                cache.settle()


def _run_all(writes: Sequence[Callable[[], None]]) -> None:
    for write in writes:
        write()

"""What keeps a forgotten individual from coming back with an older event."""

import time
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from itertools import product
from typing import Self

import msgspec
import numpy as np

from semastream_models.numeric.jit import Flags, Ints
from semastream_models.spec.ids import split_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.attachment import Attachment

_PAGES = 64

Page = dict[int, tuple[float, float]]
"""By the hash of an id: the forget's timestamp, and the time at which it was applied."""


def partial_forgets(spec: ModelSpec, ids: Sequence[str] | None, rows: Rows) -> Flags:
    """The forgets that name only some parts of an id. They erase everyone who has those parts, in any shard."""
    partial = rows.forget & (len(spec.id_parts) > 1)
    for row in np.flatnonzero(partial).tolist():
        partial[row] = ids is not None and "" in split_level(ids[row])
    return partial


class ForgetLog(Attachment):
    """For each recent forget, a hash of the id with the forget's timestamp.

    An event can be older than a forget and yet come after it: from another partition, a backfill, the dead letters, or
    a request that waited for its outcome.
    """

    def __init__(self, spec: ModelSpec, shards: int) -> None:
        self._compound = len(spec.id_parts) > 1
        self._pages: list[dict[int, Page]] = [{} for _ in range(shards)]
        self._changed: list[set[int]] = [set() for _ in range(shards)]
        self._latest = 0.0

    def outdated(self, ids: Sequence[str], rows: Rows, shards: Ints) -> Flags:
        """Note a batch's forgets, and find the rows that are older than one of their individual's."""
        forget, timestamps = rows.forget, rows.timestamp
        outdated = np.zeros(len(forget), np.bool_)
        latest = np.maximum.accumulate(np.where(forget, timestamps, 0.0)).clip(min=self._latest)
        for row in np.flatnonzero((timestamps > 0.0) & (forget | (timestamps < latest))).tolist():
            if forget[row]:
                self._note(int(shards[row]), _hash(ids[row]), float(timestamps[row]), time.time())
            else:
                outdated[row] = timestamps[row] < self._forgotten_at(int(shards[row]), ids[row])
        return outdated

    def _note(self, shard: int, key: int, timestamp: float, now: float) -> None:
        page = self._pages[shard].setdefault(key % _PAGES, {})
        page[key] = max(page.get(key, (0.0, 0.0)), (timestamp, now))
        self._changed[shard].add(key % _PAGES)
        self._latest = max(self._latest, timestamp)

    def _forgotten_at(self, shard: int, individual: str) -> float:
        """The first shard also has the forgets from before the count of shards changed."""
        choices = [(part, "") for part in split_level(individual)] if self._compound else [(individual,)]
        keys = [_hash(":".join(parts)) for parts in product(*choices)]
        found = (self._pages[own].get(key % _PAGES, {}).get(key) for own in {shard, 0} for key in keys)
        return max(filter(None, found), default=(0.0,))[0]

    def drop_before(self, shard: int, when: float) -> bool:
        """Let go of the forgets that were applied before a time. Returns whether the shard has pages to write."""
        for number, page in self._pages[shard].items():
            for key in [key for key, (_, applied) in page.items() if applied < when]:
                del page[key]
                self._changed[shard].add(number)
        return bool(self._changed[shard])

    def copy_from(self, other: Self, old_slots: Ints, slots: Ints) -> None:
        for page in (page for pages in other._pages for page in pages.values()):
            for key, times in page.items():
                self._note(0, key, *times)

    def dump_pages(self, shard: int, *, changed_only: bool) -> Mapping[str, bytes]:
        pages, numbers = self._pages[shard], list(self._changed[shard] if changed_only else self._pages[shard])
        if changed_only:
            self._changed[shard].clear()
        return {str(number): msgspec.msgpack.encode(pages[number]) if pages[number] else b"" for number in numbers}

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        for number, stored in pages.items():
            page = self._pages[shard][int(number)] = msgspec.msgpack.decode(stored, type=Page) if stored else {}
            self._latest = max([self._latest, *(timestamp for timestamp, _ in page.values())])


def _hash(individual: str) -> int:
    return int.from_bytes(blake2b(individual.encode(), digest_size=8).digest(), "little")

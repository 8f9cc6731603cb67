"""The levels of the factors besides the individual: their names, each shard's share of their sums, and the totals.

A shard numbers its own shares, and its cells refer to them by those numbers. So a shard's pages and records are a
whole that needs nothing from other shards. The totals are never stored: every worker adds up the shares itself.
"""

import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from itertools import compress, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semastream_models.estimators.mixed.crossed.layout import (
    LAST_SEEN,
    LEVEL_BODY,
    NO_LEVEL,
    PAGE,
    RETIRED,
    UNSEEN,
    Labels,
    Levels,
)
from semastream_models.estimators.mixed.options import LinearOptions
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.state.arrays import CLOCK, N

_LENGTH = struct.Struct("<I")


class LevelTable:
    def __init__(self, labels: Labels, shards: int, rate: float, options: LinearOptions) -> None:
        self._labels, self._revision, self._rate, self._max_levels = labels, labels.revision, rate, options.max_levels
        self._sizes = [0, *(labels.level(factor).size for factor in range(1, len(labels.factors)))]
        self.numbers: list[dict[str, int]] = [{} for _ in labels.factors]
        """For each factor, the number of each level. A level that has no events is as good as absent."""
        self.names = np.full(PAGE, None, dtype=object)
        self.factor_of = np.zeros(PAGE, dtype=np.int64)
        """Zero for a number that is not in use."""
        self._reserved_until = np.zeros(PAGE)
        self._free = list(reversed(range(UNSEEN + 1, PAGE)))
        self._seen = self._work_since_reclaim = 0.0
        self.arrays = Levels(
            totals=np.zeros((PAGE, max(self._sizes))),
            signs=np.zeros(PAGE, dtype=np.int64),
            share_of=np.full((PAGE, shards), NO_LEVEL, dtype=np.int32),
            shares=np.zeros((shards, PAGE, max(self._sizes))),
            level_of=np.full((shards, PAGE), NO_LEVEL, dtype=np.int64),
            used=np.zeros(shards, dtype=np.int64),
            first_vacant=np.zeros(shards, dtype=np.int64),
            changed=np.zeros((shards, 1), dtype=np.bool_),
            marks=np.zeros((shards, PAGE, 2 * bool(options.expire_after))),
            last_seen=np.zeros(PAGE),
        )

    def find(self, factor: int, names: Sequence[str]) -> Ints:
        """Each level's number, or NO_LEVEL."""
        return np.fromiter(map(self.numbers[factor].get, names, repeat(NO_LEVEL)), np.int64, len(names))

    def number(self, factor: int, names: Sequence[str], learning: Flags, seen: float) -> Ints:
        """Number the levels of a batch, and admit those that it is to learn as far as the limit allows.

        `seen` is how many events have been learned. A number stays valid until the batch has surely been applied.
        """
        if not learning.any():
            return self.find(factor, names)
        self._seen = seen
        self._reclaim(len(names))
        levels, known = self.find(factor, names), self.numbers[factor]
        self._reserved_until[levels[levels != NO_LEVEL]] = until = seen + 2 * len(names)
        if (wanted := learning & (levels == NO_LEVEL)).any():
            new = list(dict.fromkeys(compress(names, wanted.tolist())))
            admitted = self._admit(factor, new[: max(self._max_levels - len(known), 0)])
            self._reserved_until[admitted] = until
            levels = self.find(factor, names)
        return levels

    def of_shares(self, shards: Ints, shares: Floats) -> Ints:
        """The levels that cells refer to. A record read while its shard was being written can name a share of none."""
        known = (shares >= 0) & (shares < self.arrays.level_of.shape[1])
        return np.where(known, self.arrays.level_of[shards, np.where(known, shares, 0).astype(np.int64)], NO_LEVEL)

    def learned(self, factor: int, names: Sequence[str] | None = None) -> Ints:
        """The numbers of a factor's levels that have events: of all, or of those named."""
        if names is None:
            return np.flatnonzero((self.factor_of == factor) & (self.arrays.totals[:, N] > 0))
        levels = self.find(factor, names).clip(min=UNSEEN)
        return np.asarray(levels[self.arrays.totals[levels, N] > 0])

    def sums(self, factor: int, levels: Ints, now: float) -> tuple[Floats, Floats]:
        """D and T of these levels, as of a clock reading."""
        return self.split(factor, self.arrays.totals.take(levels, axis=0), now)

    def split(self, factor: int, totals: Floats, now: float) -> tuple[Floats, Floats]:
        """The same from rows of totals or of shares."""
        size = len(self._labels.factors[factor])
        body = totals[:, LEVEL_BODY : self._sizes[factor]]
        if self._rate:
            body = body * self._decay(totals[:, CLOCK], now)
        body = body.reshape(len(totals), size, body.shape[1] // size)
        return body[:, :, :size], body[:, :, size:]

    def make_room(self, shares: int) -> None:
        """Let every shard hold so many shares."""
        arrays = self.arrays
        if (capacity := arrays.level_of.shape[1]) < shares:
            pages = -(-max(shares, capacity * 3 // 2) // PAGE)
            self.arrays = arrays._replace(
                shares=_grown(arrays.shares, pages * PAGE, 0, axis=1),
                level_of=_grown(arrays.level_of, pages * PAGE, NO_LEVEL, axis=1),
                changed=_grown(arrays.changed, pages, 0, axis=1),
                marks=_grown(arrays.marks, pages * PAGE, 0, axis=1),
            )

    def dump_pages(self, shard: int, *, changed_only: bool) -> dict[str, bytes]:
        arrays = self.arrays
        filled = (arrays.level_of[shard] != NO_LEVEL).reshape(-1, PAGE).any(axis=1)
        pages = np.flatnonzero(arrays.changed[shard] if changed_only else filled)
        arrays.changed[shard] &= not changed_only
        return {str(page): self._encode(shard, page) if filled[page] else b"" for page in pages.tolist()}

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        self.make_room(PAGE * (max(map(int, pages), default=0) + 1))
        # A level can have moved from one of these pages to another, so all the old ones go first.
        self._vacate(shard, (PAGE * np.array(list(map(int, pages)), dtype=np.int64)[:, None] + np.arange(PAGE)).ravel())
        for page, stored in pages.items():
            if stored:
                self._decode(shard, int(page), stored)
        self._reclaim(PAGE * len(pages))

    def copy_shares(self, other: "LevelTable", levels: Ints, shard: int) -> None:
        """Give an empty shard an empty share of some levels of another table, in their order."""
        self.make_room(len(levels))
        sums, marks = np.zeros((len(levels), max(self._sizes))), np.zeros((len(levels), 2))
        sums[:, CLOCK], marks[:, LAST_SEEN] = other.arrays.totals[levels, CLOCK], other.arrays.last_seen[levels]
        for factor in range(1, len(self.numbers)):
            own = np.flatnonzero(other.factor_of[levels] == factor)
            self._fill(shard, own, factor, other.names[levels[own]].tolist(), sums[own], marks[own])

    def retired(self) -> Floats:
        """For each level, how many of its events are of retired individuals."""
        arrays, counts = self.arrays, np.zeros(len(self.names))
        np.add.at(counts, arrays.level_of, arrays.marks[:, :, RETIRED:].sum(axis=2))
        return counts

    def retire(self, shard: int, shares: Ints, events: Floats, before: float) -> tuple[Ints, Floats]:
        """Note events of these shares as retired. Then drop the shard's shares of idle levels that have no others.

        Returns the factors and the sums of those that were dropped.
        """
        arrays = self.arrays
        np.add.at(arrays.marks[shard, :, RETIRED], shares, events)
        arrays.changed[shard, shares // PAGE] = True
        retired, levels = arrays.marks[shard, :, RETIRED], arrays.level_of[shard]
        idle = np.flatnonzero(
            (retired > 0) & (retired >= arrays.shares[shard, :, N]) & (arrays.last_seen[levels] < before)
        )
        dropped = self.factor_of[levels[idle]], arrays.shares[shard, idle]
        self._vacate(shard, idle)
        arrays.changed[shard, idle // PAGE] = True
        return dropped

    def replace_sums(self, shard: int, shares: Floats) -> None:
        """Give a shard's shares new sums, and add up the totals afresh."""
        arrays = self.arrays
        arrays.shares[shard], arrays.changed[shard], arrays.totals[:] = shares, True, 0.0
        for each, level_of in enumerate(arrays.level_of):
            filled = level_of != NO_LEVEL
            self._add_to_totals(level_of[filled], arrays.shares[each, filled], 1.0)

    def _encode(self, shard: int, page: int) -> bytes:
        """The revision; the length of a JSON text; that text, with places, factors, names and any marks; the sums."""
        places = np.flatnonzero(self.arrays.level_of[shard, page * PAGE : (page + 1) * PAGE] != NO_LEVEL)
        levels, sums = (
            self.arrays.level_of[shard, page * PAGE + places],
            self.arrays.shares[shard, page * PAGE + places],
        )
        index = [places.tolist(), self.factor_of[levels].tolist(), self.names[levels].tolist()]
        index += self.arrays.marks[shard, page * PAGE + places].T.tolist()
        text = json.dumps(index, separators=(",", ":")).encode()
        return b"".join([self._revision, _LENGTH.pack(len(text)), text, sums.astype("<f8").tobytes()])

    def _decode(self, shard: int, page: int, stored: bytes) -> None:
        revision, start = stored[: 1 + stored[0]], 1 + stored[0] + _LENGTH.size
        end = start + _LENGTH.unpack_from(stored, len(revision))[0]
        places, factors, names, *marked = json.loads(stored[start:end])
        marks = np.array(marked).T if marked else np.zeros((len(places), 2))
        sums = np.frombuffer(stored, "<f8", offset=end).reshape(len(places), -1)
        for factor in set(factors):
            own = np.equal(factors, factor)
            own_names, own_sums = list(compress(names, own.tolist())), sums[own]
            if revision != self._revision:
                old = self._labels.at(revision).level(factor)
                own_sums = self._labels.level(factor).migrate(own_sums[:, : old.size], old)
                own_sums = _grown(own_sums, max(self._sizes), 0, axis=1)
            self._fill(shard, page * PAGE + np.array(places)[own], factor, own_names, own_sums, marks[own])

    def _fill(self, shard: int, shares: Ints, factor: int, names: Sequence[str], sums: Floats, marks: Floats) -> None:
        self._admit(factor, [name for name in names if name not in self.numbers[factor]])
        arrays, levels = self.arrays, self.find(factor, names)
        arrays.shares[shard, shares], arrays.level_of[shard, shares] = sums, levels
        arrays.share_of[levels, shard] = shares
        arrays.used[shard] += len(shares)
        if arrays.marks.size:
            arrays.marks[shard, shares] = marks
            arrays.last_seen[levels] = np.maximum(arrays.last_seen[levels], marks[:, LAST_SEEN])
            arrays.last_seen[UNSEEN] = marks[:, LAST_SEEN].max(initial=arrays.last_seen[UNSEEN])
        self._add_to_totals(levels, sums, 1.0)

    def _vacate(self, shard: int, shares: Ints) -> None:
        arrays = self.arrays
        shares = shares[arrays.level_of[shard, shares] != NO_LEVEL]
        levels = arrays.level_of[shard, shares]
        self._add_to_totals(levels, arrays.shares[shard, shares], -1.0)
        arrays.shares[shard, shares] = arrays.marks[shard, shares] = 0.0
        arrays.level_of[shard, shares] = arrays.share_of[levels, shard] = NO_LEVEL
        arrays.used[shard] -= len(shares)
        arrays.first_vacant[shard] = 0

    def _add_to_totals(self, levels: Ints, shares: Floats, sign: float) -> None:
        totals = self.arrays.totals[levels]
        clock = np.maximum(totals[:, CLOCK], shares[:, CLOCK])
        totals[:, LEVEL_BODY:] *= self._decay(totals[:, CLOCK], clock)
        totals[:, LEVEL_BODY:] += sign * self._decay(shares[:, CLOCK], clock) * shares[:, LEVEL_BODY:]
        totals[:, N] += sign * shares[:, N]
        totals[:, CLOCK] = clock
        self.arrays.totals[levels] = np.where(totals[:, [N]] > 0, totals, 0.0)

    def _decay(self, then: Floats, now: Floats | float) -> Floats:
        return np.asarray(np.exp(-self._rate * np.maximum(now - then, 0.0))[:, None])

    def _admit(self, factor: int, names: Sequence[str]) -> list[int]:
        if len(self._free) < len(names):
            self._grow(len(self.names) * 3 // 2 + len(names))
        levels = [self._free.pop() for _ in names]
        self.numbers[factor].update(zip(names, levels, strict=True))
        self.names[levels], self.factor_of[levels] = names, factor
        self.arrays.signs[levels] = [_sign_bits(name) for name in names]
        return levels

    def _reclaim(self, work: int) -> None:
        """Free the numbers of levels that have no events, once that costs little beside the work that was done."""
        self._work_since_reclaim += work
        if self._work_since_reclaim < len(self.names) / 8:
            return
        self._work_since_reclaim = 0.0
        empty = (self.factor_of > 0) & (self.arrays.totals[:, N] == 0) & (self._reserved_until <= self._seen)
        for level in np.flatnonzero(empty).tolist():
            del self.numbers[self.factor_of[level]][self.names[level]]
            self._free.append(level)
        self.names[empty], self.factor_of[empty], self.arrays.last_seen[empty] = None, 0, 0.0

    def _grow(self, size: int) -> None:
        arrays = self.arrays
        self._free[:0] = reversed(range(len(self.names), size))
        self.names, self.factor_of = _grown(self.names, size, None), _grown(self.factor_of, size, 0)
        self._reserved_until = _grown(self._reserved_until, size, 0)
        self.arrays = arrays._replace(
            totals=_grown(arrays.totals, size, 0),
            last_seen=_grown(arrays.last_seen, size, 0),
            signs=_grown(arrays.signs, size, 0),
            share_of=_grown(arrays.share_of, size, NO_LEVEL),
        )


def _sign_bits(name: str) -> int:
    """A CRC is linear in its input, so it is scrambled by Knuth's multiplier."""
    return (zlib.crc32(name.encode(errors="replace")) * 0x9E3779B97F4A7C15 >> 32) & 0xFFFFFFFF


def _grown(array: NDArray[Any], size: int, value: int | None, axis: int = 0) -> NDArray[Any]:
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    grown = np.zeros(shape, array.dtype) if value == 0 else np.full(shape, value, array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown

"""Outcomes wait here for their requests' windows to close.

An outcome belongs to every request with its match whose time is within a window of its own, before or after. The
caller says when a window has closed, and keeps the requests until then. So memory goes with the outcomes alone.

A forget needs nothing here. A labelled request keeps its time, and the engine learns nothing from before a forget.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from semastream.codec.events.decoded import Reason
from semastream.outcomes.labels import LabelRule
from semastream.outcomes.log import Outcome
from semastream_models.runtime import Flags, Floats, Ints

# A hash of so many closed requests is kept, in 4 MB, only to tell a late outcome from one that matches nothing.
_CLOSED_KEPT = 500_000


class Labels(NamedTuple):
    y: Floats
    """Each request's response. It is NaN for one that is not to be learned."""
    matched: Flags
    """Which had an outcome."""
    faults: list[str]
    """Why the outcomes of some requests make no response together, such as a sum that is too large."""


class Unclaimed(NamedTuple):
    """An outcome that was in no request's window."""

    outcome: Outcome
    reason: Reason
    detail: str


@dataclass(slots=True)
class _Batch:
    outcomes: Sequence[Outcome]
    position: int
    expiry: float
    arrived: float
    claimed: set[int] = field(default_factory=set)
    first_claim: int | None = None


class Join:
    """A *position* is the caller's number for a batch of outcomes or of requests. It says where to recover from."""

    def __init__(self, window: float) -> None:
        """`window` is the longest of the models'."""
        self.size = 0
        """How many outcomes are kept."""
        self._window = window
        self._batches: deque[_Batch] = deque()
        self._by_match: dict[str, list[tuple[_Batch, int]]] = {}
        self._closed: deque[Ints] = deque()
        self._closed_count = 0

    def add(self, outcomes: Sequence[Outcome], position: int = 0, arrived: float = np.inf) -> None:
        """A time that lies after their arrival keeps no outcome for longer."""
        if outcomes:
            expiry = min(max(each.time for each in outcomes), arrived) + self._window
            self._batches.append(batch := _Batch(outcomes, position, expiry, arrived))
            self.size += len(outcomes)
            for row, outcome in enumerate(outcomes):
                self._by_match.setdefault(outcome.match, []).append((batch, row))

    def label(self, rule: LabelRule, matches: Sequence[str], times: Floats, position: int = 0) -> Labels:
        """Close the windows of some requests of one model. All their outcomes must have been added."""
        window, by_match, responses = rule.settings.window, self._by_match, {}
        for row in [row for row, match in enumerate(matches) if match in by_match]:
            found, time = [], float(times[row])
            for batch, at in by_match[matches[row]]:
                if abs(batch.outcomes[at].time - time) <= window:
                    found.append(batch.outcomes[at])
                    batch.claimed.add(at)
                    batch.first_claim = position if batch.first_claim is None else batch.first_claim
            if (response := rule.combine(found)) is not None:
                responses[row] = response
        self._note_closed(matches)
        coded, faults = rule.code([rule.settings.default, *responses.values()])
        y, matched = np.full(len(matches), coded[0]), np.zeros(len(matches), np.bool_)
        y[list(responses)], matched[list(responses)] = coded[1:], True
        return Labels(y, matched, [f"{name} {error}" for name, error in faults.values()])

    def expire(self, closed_before: float, arrived_before: float = np.inf) -> list[Unclaimed]:
        """Drop the outcomes that no request can claim, once all requests from before a time have been labelled.

        Those that arrived after `arrived_before` stay.
        """
        unclaimed, batches = [], self._batches
        while batches and batches[0].expiry < closed_before and batches[0].arrived <= arrived_before:
            batch = batches.popleft()
            self.size -= len(batch.outcomes)
            for row, outcome in enumerate(batch.outcomes):
                del (same := self._by_match[outcome.match])[0]
                if not same:
                    del self._by_match[outcome.match]
                # One that a model refused has had its dead letter.
                if row not in batch.claimed and None not in outcome.responses.values():
                    unclaimed.append(outcome)
        return self._explain(unclaimed) if unclaimed else []

    @property
    def oldest(self) -> int | None:
        """The position of the first outcome that is kept."""
        return self._batches[0].position if self._batches else None

    @property
    def next_expiry(self) -> float:
        return self._batches[0].expiry if self._batches else np.inf

    @property
    def first_claim(self) -> int | None:
        """The position of the first request that claimed an outcome which is still kept."""
        return min((batch.first_claim for batch in self._batches if batch.first_claim is not None), default=None)

    def _note_closed(self, matches: Sequence[str]) -> None:
        self._closed.append(_hashes(matches))
        self._closed_count += len(matches)
        while self._closed_count - len(self._closed[0]) > _CLOSED_KEPT:
            self._closed_count -= len(self._closed.popleft())

    def _explain(self, outcomes: Sequence[Outcome]) -> list[Unclaimed]:
        hashes = _hashes([each.match for each in outcomes])
        known = np.isin(hashes, np.concatenate([hashes[:0], *self._closed])).tolist()
        late = Reason.LATE_OUTCOME, "it came outside its request's window: see outcome.window and outcome.grace"
        unmatched = Reason.UNMATCHED_OUTCOME, "no request with its outcome.match came within a window of it"
        return [Unclaimed(each, *(late if seen else unmatched)) for each, seen in zip(outcomes, known, strict=True)]


def _hashes(matches: Sequence[str]) -> Ints:
    return np.fromiter(map(hash, matches), np.int64, len(matches))

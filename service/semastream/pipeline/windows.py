"""One partition of a join: its two logs, read side by side.

The outcome log is read as far as memory allows, and the request log as far as windows have closed. A mark in the one
says which outcomes have all come, and so closes windows. A mark in the other says which requests have all been
labelled, and so lets outcomes go.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from confluent_kafka import Message

from semastream.codec.envelope import UnreadableError, decode_envelope
from semastream.codec.offset_metadata import JoinMetadata
from semastream.codec.packets import Packet
from semastream.codec.snapshots import from_bytes
from semastream.errors import FatalError
from semastream.kafka.assignment import written_at
from semastream.kafka.partition_reader import PartitionQueues
from semastream.outcomes.join import Join, Unclaimed
from semastream.outcomes.log import MARK, Mark, Outcome

T = TypeVar("T")


class Waiting(NamedTuple):
    """A packet of requests, whose windows close together."""

    packet: Packet
    offset: int
    arrived: float
    end: float
    """When the last of its windows ends."""


class _Marks:
    """The latest times of a log's marks."""

    def __init__(self) -> None:
        self.proved = self.estimated = -math.inf

    def note(self, mark: Mark) -> None:
        self.estimated = max(self.estimated, mark.time)
        self.proved = max(self.proved, mark.time) if mark.proved else self.proved


class Windows:
    def __init__(
        self,
        partition: int,
        requests: PartitionQueues,
        outcomes: PartitionQueues,
        window: float,
        room: int,
        committed: tuple[int, JoinMetadata],
    ) -> None:
        """There is `room` for so many outcomes. What lies before `committed` is read only to recover."""
        self.join = Join(window)
        self._partition, self._requests, self._outcomes = partition, requests, outcomes
        self._window, self._room = window, room
        self._committed, self._outcomes_end = committed[0], committed[1].outcomes_end
        self._outcome_marks, self._request_marks = _Marks(), _Marks()
        self._first: Waiting | None = None

    @property
    def offset(self) -> int:
        """The requests before it have been labelled."""
        return self._requests.offset(self._partition)

    @property
    def metadata(self) -> JoinMetadata:
        read, oldest, claim = self._outcomes.offset(self._partition), self.join.oldest, self.join.first_claim
        first_claim = self.offset if claim is None else claim
        return JoinMetadata(read if oldest is None else oldest, max(read, self._outcomes_end), first_claim)

    @property
    def next_end(self) -> float:
        """When the first open window ends."""
        return math.inf if self._first is None else self._first.end

    @property
    def is_full(self) -> bool:
        return self.join.size >= self._room

    @property
    def is_crowded(self) -> bool:
        """Estimated marks are believed only when waiting for proof could fill the memory."""
        return 2 * self.join.size > self._room

    def read_outcomes(self) -> None:
        while (message := self._outcomes.first(self._partition)) is not None:
            offset = message.offset() or 0
            if message.key() == MARK:
                self._outcome_marks.note(_decode(message, Mark))
            elif self.is_full and offset >= self._outcomes_end:
                return
            else:
                self.join.add(_decode(message, list[Outcome]), offset, written_at(message))
            self._outcomes.drop_first(self._partition)

    def close(self, most: int) -> Iterator[Waiting]:
        """Take the requests whose windows have closed, up to about so many. Label them before calling `expire`."""
        while most > 0 and (message := self._requests.first(self._partition)) is not None:
            if message.key() == MARK:
                self._request_marks.note(_decode(message, Mark))
            else:
                first = self._first = self._first or self._waiting(message)
                if not self._has_closed(first):
                    return
                most, self._first = most - first.packet.count, None
                yield first
            self._requests.drop_first(self._partition)

    def was_labelled(self, waiting: Waiting) -> bool:
        return waiting.offset < self._committed

    def expire(self) -> list[Unclaimed]:
        marks = self._request_marks
        if self.offset < self._committed:
            return []
        return self.join.expire(marks.estimated) if self.is_crowded else self.join.expire(marks.proved, marks.proved)

    def _waiting(self, message: Message) -> Waiting:
        packet, arrived = _decode(message, Packet), written_at(message)
        end = min(float(from_bytes(packet.timestamps or b"").max()), arrived) + self._window
        return Waiting(packet, message.offset() or 0, arrived, end)

    def _has_closed(self, waiting: Waiting) -> bool:
        marks = self._outcome_marks
        if self._outcomes.offset(self._partition) < self._outcomes_end:
            return False
        if self.was_labelled(waiting):
            return True
        # When history is loaded, a request and its outcome have their grace from when they arrive.
        return marks.estimated > waiting.end if self.is_crowded else marks.proved > max(waiting.end, waiting.arrived)


def _decode(message: Message, kind: type[T]) -> T:
    try:
        return decode_envelope(message.value() or b"", kind)
    except UnreadableError as error:
        raise FatalError(
            f"the message at offset {message.offset()} of {message.topic()} partition {message.partition()} {error}. "
            "Only workers may write to that topic. To pass over it, delete up to there with kafka-delete-records."
        ) from None

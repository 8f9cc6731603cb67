"""How far the stages before the joiner have come, in time.

A window may close only when every outcome from before its end has reached the joiner. Timestamps cannot prove that,
since they need not be in order. Offsets can: note the time, and where the topics end. Once each stage has committed
past those ends, all that had been sent by then has come through. That holds on a silent stream too.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from semastream.codec.offset_metadata import ShardMetadata
from semastream.kafka.assignment import written_at
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topics import Topics
from semastream.outcomes.log import Mark
from semastream.pipeline.context import StageContext

_ASK_EVERY = 0.2
_MARK_EVERY = 1.0
_SLOW = 2.0  # a stage that keeps up commits within a second
_SAMPLE = 256  # so that no single wrong timestamp counts


class Hop(NamedTuple):
    """A group, and topics that it reads."""

    group: str
    topics: Sequence[str]
    models: Collection[str] = ()
    """It has not passed the events of one of these that was set aside."""


class Checkpoint:
    """The ends of some topics at one moment. Blocks on Kafka."""

    def __init__(self, context: StageContext, hop: Hop) -> None:
        self._topics, self._clock, self._hop, self._ask_at = context.topics, context.clock, hop, -math.inf
        self._taken_at = self._clock()
        self._held = {name: self._topics.watermarks(name, self._topics.partitions_of(name)) for name in hop.topics}

    def passed(self) -> bool:
        """Whether the group has committed all that lay before them."""
        if self._held and self._clock() >= self._ask_at:
            self._ask_at = self._clock() + _ASK_EVERY
            self._held = {name: held for name, held in self._held.items() if not self._has_passed(name)}
        return not self._held

    def _has_passed(self, topic: str) -> bool:
        held, done = self._held[topic], {}
        if self._clock() > self._taken_at + _SLOW:
            # What has expired since, or went with a topic that was recreated, will never be read.
            now = self._topics.watermarks(topic, self._topics.partitions_of(topic))
            held.update(
                {at: (now[at][0], min(now[at][1], high)) if at in now else (0, 0) for at, (_, high) in held.items()}
            )
        for partition, commit in self._topics.group_commits(self._hop.group, topic, list(held)).items():
            behind = ShardMetadata.decode(commit.metadata or "").behind
            done[partition] = min([commit.offset, *(behind[model] for model in self._hop.models if model in behind)])
        return all(max(done.get(partition, low), low) >= high for partition, (low, high) in held.items())


class Frontier:
    """Finds the marks for one of a join's logs, whose messages come by way of some hops. Blocks on Kafka."""

    def __init__(self, context: StageContext, hops: Sequence[Hop], grace: float) -> None:
        """A message may take `grace` seconds from its timestamp to its topic."""
        self._context, self._clock, self._hops, self._grace = context, context.clock, hops, grace
        self._proving, self._estimating = self._proofs(), self._estimates()
        self._calm_since = self._polled_at = self._clock()
        self._wanted = self._urgent = False

    def poll(self, *, wanted: bool, urgent: bool) -> list[Mark]:
        """Marks to append to the log now. If they are `urgent`, an estimate will do."""
        self._wanted, self._urgent = wanted, urgent
        proof = next(self._proving)
        # After an outage the producers need time to deliver what they have held back.
        if self._clock() - self._polled_at > max(self._grace / 2, _SLOW):
            self._calm_since, self._proving, proof = self._clock(), self._proofs(), None
        estimate = next(self._estimating)
        self._polled_at = self._clock()
        return [mark for mark in (proof, estimate) if mark is not None]

    def _proofs(self) -> Iterator[Mark | None]:
        while True:
            while not (self._wanted and self._clock() >= self._calm_since + self._grace):
                yield None
            began, time = self._clock(), self._context.now() - self._grace
            yield from self._pass(self._hops)
            yield Mark(time, proved=True)
            while self._clock() < began + _MARK_EVERY:
                yield None

    def _estimates(self) -> Iterator[Mark | None]:
        """A backlog gives no proof until its end, and its outcomes may not fit in memory."""
        context, (first, *later) = self._context, self._hops
        began = -math.inf
        while True:
            while not (self._wanted and self._urgent and self._clock() >= began + _MARK_EVERY):
                yield None
            began, now = self._clock(), context.now()
            if (time := first_unread(context.topics, first.group, first.topics, context.reader)) < math.inf:
                yield from self._pass(later)
                yield Mark(min(time, now) - self._grace, proved=False)

    def _pass(self, hops: Sequence[Hop]) -> Iterator[None]:
        for hop in hops:
            checkpoint = Checkpoint(self._context, hop)
            while not checkpoint.passed():
                yield None


def first_unread(
    topics: Topics, group: str, names: Sequence[str], open_reader: Callable[[str], PartitionReader]
) -> float:
    """The earliest timestamp among the next messages that a group has to read. Infinity if it has none."""
    earliest = math.inf
    for name in names:
        partitions = topics.partitions_of(name)
        done = topics.group_offsets(group, name, partitions)
        with closing(open_reader(name)) as reader:
            for partition, (low, high) in topics.watermarks(name, partitions, stable=True).items():
                if (start := max(done.get(partition, low), low)) < high:
                    reader.seek({partition: start})
                    earliest = min([earliest, *map(written_at, islice(reader.read_until(partition, high), _SAMPLE))])
    return earliest

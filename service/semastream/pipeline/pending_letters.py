"""The router's dead letters, from a rejection to the commit of its offset."""

from collections.abc import Mapping, Sequence
from functools import partial

from semastream.codec.events.decoded import Rejection
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.kafka.assignment import Assignment, Consumed
from semastream.metrics import Metrics
from semastream.pipeline.dead_letters import DeadLetter

_MOST_BYTES = 1_000_000


class PendingLetters:
    """They wait for the assignment's next commit. If it ends first, the next owner reads their events again."""

    def __init__(self, assignment: Assignment, metadata: Mapping[int, OffsetMetadata], metrics: Metrics) -> None:
        self._assignment, self._metadata, self._metrics = assignment, metadata, metrics
        self.gaps: list[tuple[int, int]] = []
        """The partition and the offset of each."""
        self.committed_counts = self._counts()
        """For each partition that has had any, how many dead letters are committed."""
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes > _MOST_BYTES

    def add(self, batch: Consumed, rejections: Sequence[Rejection], letters: Sequence[DeadLetter]) -> None:
        for rejection in rejections:
            partition = batch.partitions[rejection.position]
            self.gaps.append((partition, batch.offsets[rejection.position]))
            self._metadata[partition].rejected += 1
        self._bytes += sum(len(letter.value) for letter in letters)
        self._assignment.defer(partial(self._produce, letters), partial(self._note_commit, rejections))

    def _produce(self, letters: Sequence[DeadLetter]) -> None:
        for letter in letters:
            letter.produce(self._assignment.transactions.producer)

    def _note_commit(self, rejections: Sequence[Rejection]) -> None:
        self.gaps, self.committed_counts, self._bytes = [], self._counts(), 0
        for rejection in rejections:
            self._metrics.rejected.labels(rejection.reason).inc()

    def _counts(self) -> dict[int, int]:
        return {partition: own.rejected for partition, own in self._metadata.items() if own.rejected}

"""The work that a consumer loop drives. A stage holds no consumer, so it can be tested without a broker."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from confluent_kafka import Consumer, Message

from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.topic_limits import TopicLimits

IDLE_WAIT = 0.25


class OutdatedError(Exception):
    """Raised by a stage that must drop its assignment and begin it again. That is no fault."""


class Stage(ABC):
    """The loop calls every method on one thread, and each may block."""

    name: str
    topic: str
    group: str
    consumer_properties: dict[str, int]
    fetches = True
    """Whether the loop reads for it. Otherwise its steps are empty, and it moves `next_offsets` itself."""

    @property
    @abstractmethod
    def outputs(self) -> Sequence[TopicLimits]:
        """The topics that it writes to. The loop keeps their limits up to date."""

    def open_session(self, batch_bytes: int) -> None:  # noqa: B027
        """Get ready to work. A batch of outgoing messages may have so many bytes."""

    @abstractmethod
    def may_work(self) -> bool:
        """When this turns false the assignment ends. The loop stays in its group, and begins again when it is true."""

    @abstractmethod
    def begin(self, assignment: Assignment) -> None:
        """Begin an assignment, and set its `next_offsets`."""

    def gather(self, first: Message, consumer: Consumer) -> list[Message]:
        """Add to a message those that are waiting behind it."""
        return [first]

    @abstractmethod
    def step(self, batch: Consumed) -> None:
        """Process a batch, with the assignment's `next_offsets` already past it. It may be empty."""

    @abstractmethod
    def end(self, *, cleanly: bool) -> None:
        """End an assignment. Unless it ends cleanly, what is in memory may be ahead of what is committed."""

    def close_session(self) -> None:  # noqa: B027
        """Let go of what `open_session` opened, even if that failed."""

    @property
    def poll_timeout(self) -> float:
        """How long to wait for a message before taking an empty step."""
        return IDLE_WAIT

    def has_finished(self) -> bool:
        """Whether to leave now, once asked to stop."""
        return True

    @property
    def recovering(self) -> bool:
        """Whether it is still reading what lies before its committed offsets."""
        return False

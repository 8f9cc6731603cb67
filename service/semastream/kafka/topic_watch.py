"""Notices when a topic is deleted, or deleted and created again, and when a broker is gone.

librdkafka keeps its position when a topic's id changes, and would go on in the middle of the new topic. But it pauses
for half a second (`fetch.error.backoff.ms`) on finding the old one gone. So a message that comes soon after the id was
confirmed belongs to the topic with that id.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

from semastream.config import Config
from semastream.errors import RetriableError
from semastream.kafka.clients import BrokerError
from semastream.kafka.topics import Topics

_VALID_FOR = 0.2
# The broker that is asked may be the one that has just died, so it does not get long before another is.
_TIMEOUTS = (1.0, 2.0, 4.0)


class TopicWatch:
    def __init__(self, config: Config, topics: Topics, names: Sequence[str], clock: Callable[[], float]) -> None:
        """Raises RetriableError if one of the topics does not exist."""
        self._config, self._topics, self._names, self._clock = config, topics, names, clock
        self._confirmed_at = clock()
        self.ids = self._read_ids()
        self._brokers = topics.brokers() or set()

    def has_lost_a_broker(self) -> bool:
        """A transactional producer whose coordinator has left the cluster can hang, where a new one would not."""
        alive = self._topics.brokers()
        return alive is not None and not alive >= self._brokers

    def confirm(self) -> None:
        """Raise RetriableError unless the topics are those that they were. Blocks on Kafka a few times a second."""
        if (now := self._clock()) > self._confirmed_at + _VALID_FOR:
            for name, found in self._read_ids().items():
                if found != self.ids[name]:
                    raise RetriableError(f"the topic {name} was deleted and created again")
            self._confirmed_at = now

    def _read_ids(self) -> dict[str, str]:
        for timeout in _TIMEOUTS[:-1]:
            with suppress(BrokerError):
                return self._ask(timeout)
            self._topics.brokers()  # new metadata names another broker to ask
        return self._ask(_TIMEOUTS[-1])

    def _ask(self, timeout: float) -> dict[str, str]:
        found = self._topics.describe(self._names, timeout=timeout)
        for name in self._names:
            if name not in found:
                raise RetriableError(missing_topic(self._config, name))
        return {name: topic.id for name, topic in found.items()}


def missing_topic(config: Config, name: str) -> str:
    """What to tell the operator about a topic that the deployment once had."""
    kafka = config.kafka
    if name in config.source_topics:
        return f"the input topic {name} was deleted. Create it again, and it will be read from its start"
    roles = {kafka.output_topic: "output", kafka.dead_letter_topic: "dead-letter"}
    return f"the {roles.get(name, 'internal')} topic {name} was deleted. Create it again, or restart a worker to do so"

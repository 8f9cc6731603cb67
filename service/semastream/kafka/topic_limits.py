"""What a topic accepts, as its settings and its refusals show."""

from collections.abc import Mapping

from confluent_kafka import KafkaError

from semastream.config import KafkaConfig
from semastream.errors import FatalError
from semastream.kafka.clients import MAX_MESSAGE_BYTES, BrokerError

_DEFAULT_BYTES = 1_000_000
# What a batch of one message takes beside its key, value and headers, with room for compression to backfire.
_FRAMING = 256
_LEAST_GUESS = 4 * _FRAMING
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class TopicLimits:
    def __init__(self, config: KafkaConfig, topic: str, settings: Mapping[str, str] | None = None) -> None:
        own = config.client.get("message.max.bytes")
        self.topic = topic
        self.needs_key = False
        """A compacted topic refuses a message without a key."""
        self._producer_limit = int(own.get_secret_value()) if own else MAX_MESSAGE_BYTES
        self._limit = min(_DEFAULT_BYTES, self._producer_limit)
        self._described: str | None = None
        self.update(settings or {})

    @property
    def message_bytes(self) -> int:
        """How much a message's key, value and headers may take."""
        return self._limit * 99 // 100 - _FRAMING

    @property
    def batch_bytes(self) -> int:
        """How much a batch of several messages should take."""
        return max(min(self._limit, _DEFAULT_BYTES) // 2, 1)

    def update(self, settings: Mapping[str, str]) -> None:
        """Take in the topic's settings. While they stay the same, what a refusal has shown stands."""
        self.needs_key |= "compact" in settings.get("cleanup.policy", "")
        if (described := settings.get("max.message.bytes", self._described)) != self._described and described:
            self._described, self._limit = described, min(int(described), self._producer_limit)

    def learn_from(self, fault: BrokerError) -> None:
        """Narrow the limits after this topic refused a message. Raises FatalError if nothing is left to try."""
        if fault.code not in (*_TOO_LARGE, KafkaError.INVALID_RECORD) or f" {self.topic} [" not in str(fault):
            return
        if fault.code in _TOO_LARGE and self._limit > _LEAST_GUESS:
            self._limit = max(self._limit // 2, _LEAST_GUESS)
        elif fault.code == KafkaError.INVALID_RECORD and not self.needs_key:
            self.needs_key = True
        else:
            raise FatalError(
                f"the topic {self.topic} refuses even small messages with keys. Look at its max.message.bytes, its "
                f"cleanup.policy, and any validation on the broker. {fault}"
            )

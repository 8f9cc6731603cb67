"""The topic NAME.models: the versions of the models, and what must be known even when Redis has lost everything."""

import logging
import threading
from collections.abc import Mapping

from semastream.codec.catalogue import CatalogueEntries
from semastream.codec.envelope import UnreadableError
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.sender import Sender
from semastream.kafka.topic_watch import missing_topic
from semastream.kafka.topics import Topics

log = logging.getLogger(__name__)


class Catalogue:
    """Safe on any thread. Every method blocks on Kafka."""

    def __init__(self, config: Config, topics: Topics) -> None:
        self.entries = CatalogueEntries()
        """As last read."""
        self._config, self._topics, self._topic = config, topics, config.models_topic
        self._records: dict[str, bytes] = {}
        self._topic_id: str | None = None
        self._next_offset = 0
        self._lock = threading.Lock()

    def read(self) -> CatalogueEntries:
        """Read to the topic's end. If it has lost what was read from it before, that is written again."""
        with self._lock:
            if (found := self._topics.describe([self._topic]).get(self._topic)) is None:
                if self._records:
                    raise RetriableError(missing_topic(self._config, self._topic))
                return self.entries
            low, high = self._topics.watermarks(self._topic, [0])[0]
            if self._records and (found.id != self._topic_id or low == high > 0):
                log.error("the topic %s has lost its records. This worker writes them again.", self._topic)
                self._send(self._records)
                self._records, self._next_offset = {}, 0
                low, high = self._topics.watermarks(self._topic, [0])[0]
            self._topic_id = found.id
            if (start := max(self._next_offset, low)) < high:
                self._read_range(start, high)
            return self.entries

    def _read_range(self, start: int, end: int) -> None:
        reader = PartitionReader(self._config, self._topic)
        try:
            reader.seek({0: start})
            for message in reader.read_until(0, end):
                self._records[(message.key() or b"").decode(errors="replace")] = message.value() or b""
            self.entries = CatalogueEntries.decode({key: value for key, value in self._records.items() if value})
            self._next_offset = reader.next_offsets[0]
        except UnreadableError as error:
            raise FatalError(f"a record of the topic {self._topic} {error}") from None
        finally:
            reader.close()

    def write(self, entries: CatalogueEntries) -> bool:
        """Add entries. Returns False if another writer was first with the number of one of their versions."""
        self._send(entries.encode())
        versions = self.read().versions
        return all(versions.get(number) == version for number, version in entries.versions.items())

    def _send(self, records: Mapping[str, bytes]) -> None:
        if records:
            sender = Sender(self._config)
            for key, value in records.items():
                sender.send(self._topic, value, key=key, partition=0)
            sender.finish()

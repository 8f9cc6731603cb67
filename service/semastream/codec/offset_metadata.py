"""What each stage commits with a partition's offset. It is text, which Kafka's own tools show."""

import re
import secrets
from dataclasses import dataclass, field
from typing import NamedTuple

# The first release wrote only what comes before the topic.
_TEXT = re.compile(
    r"stream (?P<source>[0-9a-f]{1,15}) at (?P<offset>[0-9]{1,19}), (?P<rejected>[0-9]{1,18}) rejected"
    r"(, topic (?P<topic>[^ ,]+))?(, version (?P<version>[0-9]{1,9}))?(?P<backfills>(, backfill \S+ at [0-9]{1,19})*)"
)
_BACKFILL = re.compile(r", backfill (\S+) at ([0-9]+)")
_JOIN = re.compile(r"outcomes ([0-9]+) to ([0-9]+), claimed from ([0-9]+)")


@dataclass
class OffsetMetadata:
    """The router's."""

    source_id: int = field(default_factory=lambda: secrets.randbits(60))
    """Names one reading of the partition, in which an offset always means the same event.

    When an operator sets the group's offsets, or mirrors the topic, the text is gone or no longer has the right offset.
    The partition then gets a new source id, so that its events are not taken for duplicates.
    """
    rejected: int = 0
    """How many dead letters there have been."""
    topic_id: str = ""
    """Of the topic in which the offset counts, if that is known."""
    version: int = 0
    """The catalogue's version under which the events from this offset on are routed."""
    backfills: dict[str, int] = field(default_factory=dict)
    """For each model that has not yet caught up in this partition, the next offset that it will learn."""

    @staticmethod
    def decode(text: str, offset: int) -> "OffsetMetadata | None":
        """None unless a router committed the text with this very offset."""
        found = _TEXT.fullmatch(text)
        if found is None or int(found["offset"]) != offset:
            return None
        return OffsetMetadata(
            source_id=int(found["source"], 16),
            rejected=int(found["rejected"]),
            topic_id=found["topic"] or "",
            version=int(found["version"] or 0),
            backfills={model: int(at) for model, at in _BACKFILL.findall(found["backfills"])},
        )

    def encode(self, offset: int) -> str:
        parts = [f"stream {self.source_id:x} at {offset}", f"{self.rejected} rejected"]
        parts += [f"topic {self.topic_id}"] if self.topic_id else []
        parts += [f"version {self.version}"] if self.version else []
        return ", ".join(parts + [f"backfill {model} at {at}" for model, at in self.backfills.items()])


@dataclass
class ShardMetadata:
    """The updater's."""

    rejected: int = 0
    """How many dead letters there have been."""
    ids_from: int | None = None
    """The first offset with an event whose id is still remembered, to tell a duplicate."""
    behind: dict[str, int] = field(default_factory=dict)
    """For each model that was set aside, the offset from which its predictions are still due."""

    @staticmethod
    def decode(text: str) -> "ShardMetadata":
        metadata = ShardMetadata()
        for part in text.split(", "):
            match part.split():
                case [count, "rejected"] if count.isdecimal():
                    metadata.rejected = int(count)
                case ["ids", "from", offset] if offset.isdecimal():
                    metadata.ids_from = int(offset)
                case [model, "behind", "at", offset] if offset.isdecimal():
                    metadata.behind[model] = int(offset)
        return metadata

    def encode(self) -> str:
        parts = [f"{self.rejected} rejected"] if self.rejected else []
        parts += [] if self.ids_from is None else [f"ids from {self.ids_from}"]
        return ", ".join(parts + [f"{model} behind at {offset}" for model, offset in self.behind.items()])


class JoinMetadata(NamedTuple):
    """The joiner's: how to get back what it held in memory."""

    first_outcome: int
    outcomes_end: int
    """The offsets of the outcome log that were in memory."""
    first_claim: int
    """The first offset of the request log that had claimed any of them."""

    @staticmethod
    def decode(text: str) -> "JoinMetadata | None":
        found = _JOIN.fullmatch(text)
        return None if found is None else JoinMetadata._make(map(int, found.groups()))

    def encode(self) -> str:
        return "outcomes {} to {}, claimed from {}".format(*self)

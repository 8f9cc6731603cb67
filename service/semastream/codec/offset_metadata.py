"""What the router commits with each input partition's offset."""

import re
import secrets
from dataclasses import dataclass, field

# The first release wrote only what comes before the topic.
_TEXT = re.compile(
    r"stream (?P<source>[0-9a-f]{1,15}) at (?P<offset>[0-9]{1,19}), (?P<rejected>[0-9]{1,18}) rejected"
    r"(, topic (?P<topic>[^ ,]+))?(, version (?P<version>[0-9]{1,9}))?(?P<backfills>(, backfill \S+ at [0-9]{1,19})*)"
)
_BACKFILL = re.compile(r", backfill (\S+) at ([0-9]+)")


@dataclass
class OffsetMetadata:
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

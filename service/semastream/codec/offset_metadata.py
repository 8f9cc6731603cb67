"""What the router commits with each input partition's offset."""

import re
import secrets
from dataclasses import dataclass, field

_NOTE = re.compile(r"stream ([0-9a-f]{1,15}) at ([0-9]{1,19}), ([0-9]{1,18}) rejected")


@dataclass
class OffsetMetadata:
    stream: int = field(default_factory=lambda: secrets.randbits(60))
    """Names one reading of the partition, in which an offset always means the same event.

    When an operator sets the group's offsets, or recreates or mirrors the topic, the note is gone or no longer has the
    right offset. A new stream begins then, so that its events are not taken for repeats.
    """
    rejected: int = 0
    """How many dead letters there have been."""

    @staticmethod
    def read(note: str, offset: int) -> "OffsetMetadata | None":
        found = _NOTE.fullmatch(note)
        return OffsetMetadata(int(found[1], 16), int(found[3])) if found and int(found[2]) == offset else None

    def note(self, offset: int) -> str:
        return f"stream {self.stream:x} at {offset}, {self.rejected} rejected"

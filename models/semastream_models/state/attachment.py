"""State of varying size, kept beside the fixed records and sums."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from semastream_models.numeric.jit import Flags, Ints


class Attachment:
    """Some bytes for each individual, and named pages of bytes for each shard. A subclass overrides what it has.

    The bytes are stored in the same atomic write as the record and the sums that they belong to. Whoever changes an
    individual's bytes also sets `changed` for their slot.
    """

    @property
    def nbytes(self) -> int:
        """Roughly how much memory the individuals' part takes."""
        return 0

    def occupied(self, slots: Ints) -> Flags:
        """Which of these slots have any bytes. Their records are kept even if they have learned no event."""
        return np.zeros(len(slots), dtype=np.bool_)

    def dump(self, slots: Ints) -> Sequence[bytes]:
        """The bytes of slots that are occupied."""
        return []

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        """Fill slots that were just admitted."""

    def release(self, slots: Ints) -> None:
        """Drop slots from memory. As with a record, what they have added to their shard stays."""

    def copy_from(self, other: Self, old_slots: Ints, slots: Ints) -> None:
        """Take on the state of a model with another count of shards, whose individuals now stand in `slots`.

        By default the first shard keeps its pages.
        """
        self.load_pages(0, other.dump_pages(0, changed_only=False))
        if (occupied := other.occupied(old_slots)).any():
            self.load(slots[occupied], other.dump(old_slots[occupied]))

    def dump_pages(self, shard: int, *, changed_only: bool) -> Mapping[str, bytes]:
        """A shard's pages, or only those that changed since the last such call. An empty page is deleted."""
        return {}

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        """Replace some of a shard's pages: at the start, and whenever another worker has changed them."""

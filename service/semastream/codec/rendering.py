"""Making many texts of one shape, from fixed parts and from columns that hold a cell for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.runtime import BLOCK, Bytes, Flags, Ints, batch_kernel, copy_block

_NEWLINE = ord("\n")


class Varying(NamedTuple):
    """A part that differs from text to text: one cell for each, with a delimiter between them."""

    text: bytes | memoryview
    delimiter: bytes = b"\n"


def render_rows(parts: Sequence[bytes | Varying], count: int) -> list[bytes]:
    """So many texts, each of all the parts in order. No cell or fixed part may hold a newline."""
    varying = np.array([isinstance(part, Varying) for part in parts])
    cells = [part if isinstance(part, Varying) else Varying(part) for part in parts]
    text = np.frombuffer(b"".join([*(piece for each in cells for piece in each), bytes(BLOCK)]), np.uint8)
    lengths = np.array([len(each.text) + 1 for each in cells])
    ends = lengths.cumsum()
    rendered = np.empty(int(np.where(varying, lengths, count * lengths).sum()) + count + BLOCK, np.uint8)
    length = _render_rows(text, ends - lengths, ends - 1, varying, count, rendered)
    return rendered[:length].tobytes().split(b"\n")[:count]


@batch_kernel
def _render_rows(text: Bytes, starts: Ints, ends: Ints, varying: Flags, count: int, rendered: Bytes) -> int:
    """`ends` is where each part's last delimiter stands. Returns the length of what was written."""
    length = 0
    for _ in range(count):
        for part in range(len(starts)):
            at, copied = starts[part], BLOCK
            if at > ends[part]:
                raise IndexError("a column has too few cells")
            while copied == BLOCK:
                copied = copy_block(text, at, rendered, length, text[ends[part]])
                at, length = at + copied, length + copied
            if varying[part]:
                starts[part] = at + 1
        rendered[length] = _NEWLINE
        length += 1
    return length

"""Some thousands of a file's rows, column by column, before their cells have a meaning."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from semastream.files.notation import Decimal
from semastream_models.runtime import Floats, Ints

BLOCK_SIZE = 1 << 22
"""How many characters of a text file make a block."""


class RawColumn(Protocol):
    """One column of a block."""

    def distinct(self) -> tuple[list[str], Ints]:
        """The texts that occur, without spaces around them, and which of them each cell has."""

    def numbers(self, decimal: Decimal) -> Floats:
        """The cells that are plainly numbers, and NaN for the rest. It is quick, and may leave any cell as NaN."""

    def take(self, rows: Ints) -> "RawColumn": ...

    def stored_values(self) -> list[Any] | None:
        """The values, if the file stores them with a type other than text."""


class TextColumn(NamedTuple):
    texts: Sequence[str]

    def distinct(self) -> tuple[list[str], Ints]:
        codes = {text: code for code, text in enumerate(dict.fromkeys(self.texts))}
        return list(map(str.strip, codes)), np.fromiter(map(codes.__getitem__, self.texts), np.int64, len(self.texts))

    def numbers(self, decimal: Decimal) -> Floats:
        joined = "".join(self.texts)
        # Python would also read 1_000, and the digits of other scripts.
        if joined.isascii() and "_" not in joined and (decimal == "point" or "." not in joined):
            with suppress(ValueError):
                return np.array(self.texts if decimal == "point" else [t.replace(",", ".") for t in self.texts], float)
        return np.full(len(self.texts), math.nan)

    def take(self, rows: Ints) -> "TextColumn":
        return TextColumn([self.texts[row] for row in rows.tolist()])

    def stored_values(self) -> None:
        return None


class Misfit(NamedTuple):
    """A row that cannot be made into an event."""

    line: int
    text: str
    reason: str
    detail: str


class Block(NamedTuple):
    lines: Ints
    """The line on which each row starts. In Parquet, the row's number."""
    columns: Mapping[str, RawColumn]
    misfits: Sequence[Misfit]
    share_read: float
    """How much of the file has been read with this block."""

    @property
    def size(self) -> int:
        return len(self.lines) + len(self.misfits)

"""A file of events, whatever its format. It is read in blocks, as often as needed, and never held whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from semastream.codec.events.decoded import Decoded
from semastream.codec.events.decoder import Decoder
from semastream.errors import FatalError
from semastream.files.blocks import Block
from semastream.files.notation import Decimal
from semastream.files.reading import Reading, absent_column
from semastream.files.writing import json_objects
from semastream_models.runtime import Column, Fields, shown


class Batch:
    """A block's rows as events."""

    def __init__(self, block: Block, reading: Reading) -> None:
        self.block, self._reading = block, reading

    def parts(self) -> list[Fields]:
        """Every row that is an event, in no particular order."""
        return [self._fields()]

    def _fields(self) -> Fields:
        size, columns = len(self.block.lines), self.block.columns

        @cache
        def column(name: str) -> Column:
            return self._reading.column(name, columns[name]) if name in columns else absent_column(size)

        return Fields(size, column)

    def values(self, name: str) -> list[Any]:
        """One field of every row."""
        return self._fields().field(name).values()

    def decode(self, decoder: Decoder) -> Decoded:
        return decoder.decode_fields(self._fields(), np.arange(len(self.block.lines)))

    def payloads(self) -> list[bytes]:
        """A JSON object for each row, without the cells that are missing."""
        names, column = list(self.block.columns), self._fields().column
        return json_objects(names, [column(name).values() for name in names])


class Source(ABC):
    position = "line"
    """What says where a row is."""
    usual_decimal: Decimal = "point"
    stores_types = False
    """Whether the format tells numbers from text. Its decimal mark is then a point."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path, self.names = path, names

    @abstractmethod
    def blocks(self, names: Iterable[str]) -> Iterator[Block]:
        """One pass over the file, with some of its columns."""

    def batches(self, names: Iterable[str], reading: Reading) -> Iterator[Batch]:
        return (Batch(block, reading) for block in self.blocks(names))

    def stored_levels(self, name: str) -> list[str] | None:
        """None unless the file says that a column is text. Then its levels, if it also gives their order."""
        return None

    @abstractmethod
    def missing(self, field: str) -> FatalError:
        """The error for a field that the file lacks."""

    def _no_column(self, field: str, header: str) -> FatalError:
        columns = ", ".join(map(shown, self.names[:30]))
        return FatalError(f"{self.path} has no column {field!r}. {header} has {columns}")

"""A JSON Lines file. Each line is read just as the service would read that message."""

import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.decoded import Decoded
from semastream.codec.events.decoder import Decoder
from semastream.codec.events.messages import MessageReader
from semastream.codec.events.trees import fields_in
from semastream.config import Config
from semastream.errors import FatalError
from semastream.files.blocks import BLOCK_SIZE, Block, TextColumn
from semastream.files.notation import Decimal
from semastream.files.reading import Reading
from semastream.files.source import Batch, Source
from semastream.files.text import open_text
from semastream_models.runtime import Column, Fields, Floats, Ints, as_text


class _JsonColumn(NamedTuple):
    column: Column

    def distinct(self) -> tuple[list[str], Ints]:
        return TextColumn(
            [value if type(value) is str else as_text(value) or "" for value in self.column.values()]
        ).distinct()

    def numbers(self, decimal: Decimal) -> Floats:
        return self.column.numbers()

    def take(self, rows: Ints) -> "_JsonColumn":
        return _JsonColumn(self.column.take(rows))

    def stored_values(self) -> list[Any]:
        return self.column.values()


class _Messages(Batch):
    def __init__(self, block: Block, payloads: list[bytes], reader: MessageReader) -> None:
        self.block, self._payloads, self._reader = block, payloads, reader

    def parts(self) -> list[Fields]:
        return [fields_in(tree, len(rows)) for rows, tree in self._reader.read_values(self._payloads).parts]

    def values(self, name: str) -> list[Any]:
        values = [None] * len(self._payloads)
        for rows, tree in self._reader.read_values(self._payloads).parts:
            for row, value in zip(rows.tolist(), fields_in(tree, len(rows)).field(name).values(), strict=True):
                values[row] = value
        return values

    def decode(self, decoder: Decoder) -> Decoded:
        return decoder.decode(self._payloads)

    def payloads(self) -> list[bytes]:
        return self._payloads


class JsonLines(Source):
    stores_types = True

    def __init__(self, path: Path, encoding: str, wanted: Sequence[str], config: Config) -> None:
        """It has no header, so it is read until every field of the models has turned up."""
        super().__init__(path, [])
        self._encoding = encoding
        self._reader = MessageReader(wanted, config.limits, config.events, None)
        needed = {name for model in config.models.values() for name in model.spec.fields}
        for fields in (part for batch in self._messages() for part in batch.parts()):
            self.names = [name for name in wanted if name in self.names or not fields.field(name).absent().all()]
            if needed.issubset(self.names):
                break

    def blocks(self, names: Iterable[str]) -> Iterator[Block]:
        for batch in self._messages():
            for fields in batch.parts():
                yield batch.block._replace(columns={name: _JsonColumn(fields.field(name)) for name in names})

    def batches(self, names: Iterable[str], reading: Reading) -> Iterator[Batch]:
        return self._messages()

    def _messages(self) -> Iterator[_Messages]:
        with open_text(self.path, self._encoding) as file:
            first = 1
            while text := file.read_block(BLOCK_SIZE):
                lines = [line.strip().encode(errors="surrogateescape") for line in io.StringIO(text, newline="")]
                numbers = first + np.flatnonzero(list(map(bool, lines)))
                yield _Messages(Block(numbers, {}, (), file.share_read), list(filter(None, lines)), self._reader)
                first += len(lines)

    def missing(self, field: str) -> FatalError:
        return FatalError(f"no line of {self.path} is a UTF-8 JSON object with the field {field!r}")

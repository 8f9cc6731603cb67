"""Reading Parquet, in blocks. Needs the `parquet` extra."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from semastream.errors import FatalError
from semastream.files.arrow import ArrowColumn, is_text
from semastream.files.blocks import Block
from semastream.files.header import name_columns
from semastream.files.source import Source

_BLOCK_ROWS = 16_384


class Parquet(Source):
    """The members of a struct are columns with dotted names."""

    position = "row"
    stores_types = True

    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        self.path = path
        with self._open() as file:
            self._stored = list(_leaves(file.schema_arrow))
        super().__init__(path, name_columns([field.name for field in self._stored], wanted, str(path)))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            # Without a buffer size, each column of a row group is read whole, however large the group.
            with pyarrow.parquet.ParquetFile(self.path, buffer_size=1 << 18, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise FatalError(f"{self.path} is a Parquet file that is damaged or cut short: {error}") from None

    def _tables(self, stored: list[str]) -> Iterator[tuple[Any, int]]:
        with self._open() as file:
            for table in file.iter_batches(_BLOCK_ROWS, columns=stored, use_threads=False):
                yield _flat(pa.Table.from_batches([table])), file.metadata.num_rows

    def blocks(self, names: Iterable[str]) -> Iterator[Block]:
        stored, done = {name: self._stored[self.names.index(name)].name for name in names}, 0
        for table, total in self._tables(list(stored.values())):
            columns = {name: ArrowColumn(_plain(table[key].combine_chunks())) for name, key in stored.items()}
            yield Block(np.arange(done, done + len(table)) + 1, columns, (), (done := done + len(table)) / total)

    def stored_levels(self, name: str) -> list[str] | None:
        field = self._stored[self.names.index(name)]
        if not pa.types.is_dictionary(field.type):
            return [] if is_text(field.type) else None
        for table, _ in self._tables([field.name]):
            return [str(level).strip() for level in table[field.name].chunk(0).dictionary.to_pylist()]
        return []

    def missing(self, field: str) -> FatalError:
        return self._no_column(field, "It")


def _leaves(fields: Iterable[Any]) -> Iterator[Any]:
    for field in fields:
        yield from _leaves(field.flatten()) if pa.types.is_struct(field.type) else [field]


def _flat(table: Any) -> Any:
    return _flat(table.flatten()) if any(map(pa.types.is_struct, table.schema.types)) else table


def _plain(array: Any) -> Any:
    """The array in a type that pyarrow's functions all take."""
    if pa.types.is_dictionary(array.type):
        return _plain(array.dictionary_decode())
    if isinstance(array.type, pa.BaseExtensionType):
        return pa.array([None if value is None else str(value) for value in array.to_pylist()], pa.string())
    if pa.types.is_duration(array.type):
        per_day = 86_400 * {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[array.type.unit]
        return pa.compute.divide(array.cast(pa.int64()).cast(pa.float64(), safe=False), per_day)
    if pa.types.is_null(array.type) or pa.types.is_string_view(array.type) or pa.types.is_decimal(array.type):
        return array.cast(pa.string())
    return array.cast(pa.float32()) if pa.types.is_float16(array.type) else array

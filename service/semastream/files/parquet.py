"""Reading Parquet, in blocks. Needs the `parquet` extra."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from semastream.errors import FatalError
from semastream.files.arrow import ArrowColumn, is_text
from semastream.files.blocks import Block
from semastream.files.header import name_columns
from semastream.files.source import Source

_BLOCK_ROWS = 16_384
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Parquet(Source):
    """The members of a struct are columns with dotted names. So is each `key=value` in a partitioned folder's paths."""

    position = "row"
    stores_types = True

    def __init__(self, path: Path, files: Sequence[Path], wanted: Sequence[str]) -> None:
        self._partitions = {each: _partition(each.relative_to(path)) for each in files}
        self._types: dict[str, Any] = {}
        """Those of the stored columns. A file of the folder may lack some."""
        self._rows = 0
        for each in files:
            with _open(each) as file:
                self._types = dict(_members(file.schema_arrow, wanted)) | self._types
                self._rows += file.metadata.num_rows
        self._stored = list(dict.fromkeys([*self._types, *chain.from_iterable(self._partitions.values())]))
        super().__init__(path, name_columns(self._stored, wanted, str(path)))

    def _arrays(self, keys: Sequence[str]) -> Iterator[tuple[int, dict[str, Any]]]:
        for path, partition in self._partitions.items():
            with _open(path) as file:
                for batch in file.iter_batches(_BLOCK_ROWS, columns=keys, use_threads=False):
                    found = dict(_with_members(batch.schema, batch.columns))
                    for key in set(keys) - found.keys():
                        found[key] = pa.repeat(pa.scalar(partition.get(key), pa.string()), len(batch))
                    yield len(batch), found

    def blocks(self, names: Iterable[str]) -> Iterator[Block]:
        keys, done = {name: self._stored[self.names.index(name)] for name in names}, 0
        for size, arrays in self._arrays(list(keys.values())):
            columns = {name: ArrowColumn(_plain(arrays[key])) for name, key in keys.items()}
            yield Block(np.arange(done, done + size) + 1, columns, (), (done := done + size) / self._rows)

    def stored_levels(self, name: str) -> list[str] | None:
        key = self._stored[self.names.index(name)]
        if (kind := self._types.get(key)) is None or not pa.types.is_dictionary(kind):
            return [] if kind is not None and is_text(kind) else None
        for _, arrays in self._arrays([key]):
            if pa.types.is_dictionary(arrays[key].type):
                return [str(level).strip() for level in arrays[key].dictionary.to_pylist()]
        return []

    def missing(self, field: str) -> FatalError:
        return self._no_column(field, "It")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    # Without a buffer size, each column of a row group is read whole, however large the group. In nanoseconds, Spark's
    # INT96 times would wrap round after 2262.
    settings = {"buffer_size": 1 << 18, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
    try:
        with pyarrow.parquet.ParquetFile(path, **settings) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise FatalError(f"{path} is a Parquet file that is damaged or cut short: {error}") from None


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in path.parts[:-1] if "=" in folder)
    return {key: None if value == _NULL_PARTITION else value for key, value in pairs}


def _members(fields: Iterable[Any], wanted: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Each column's name and type. A struct counts as a column itself only if it is wanted whole."""
    for field in fields:
        if not pa.types.is_struct(field.type) or field.name in wanted:
            yield field.name, field.type
        if pa.types.is_struct(field.type):
            yield from _members(field.flatten(), wanted)


def _with_members(fields: Iterable[Any], arrays: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    for field, array in zip(fields, arrays, strict=True):
        yield field.name, array
        if pa.types.is_struct(field.type):
            yield from _with_members(field.flatten(), array.flatten())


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

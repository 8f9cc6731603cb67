"""Writing a table in the format that the file's name asks for: CSV, TSV, Parquet or JSON Lines, and gzip."""

import gzip
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Literal, cast

import msgspec
import numpy as np
import orjson
from numpy.typing import NDArray

from semastream.files.text import require_pyarrow

Table = Mapping[str, NDArray[Any]]
"""Columns of one length: numbers with NaN where one is missing, or text with None."""

Format = Literal["csv", "tsv", "parquet", "jsonl"]

_FORMATS: dict[str, Format] = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_NUMBER = re.compile(r"[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Semicolons too, since a spreadsheet may split at them, and what follows one would then start a cell.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')


def format_of(path: Path) -> Format:
    """JSON Lines, unless the name says otherwise."""
    format_ = _FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix, "jsonl")
    if format_ == "parquet":
        require_pyarrow(path)
    return format_


def open_output(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path, "wb", compresslevel=3)) if path.suffix.lower() == ".gz" else path.open("wb")


@contextmanager
def table_writer(path: Path) -> Iterator[Callable[[Table], None]]:
    """Gives the function that appends rows. Every call must bring the same columns, with the same types."""
    format_ = format_of(path)
    if format_ == "parquet":
        with _parquet_writer(path) as write:
            yield write
        return
    with open_output(path) as file:
        yield _json_writer(file) if format_ == "jsonl" else _DelimitedWriter(file, b"," if format_ == "csv" else b"\t")


def as_payloads(table: Table) -> list[bytes]:
    """One JSON object for each row."""
    return json_objects(list(table), [column.tolist() for column in table.values()])


def write_lines(file: BinaryIO, lines: list[bytes]) -> None:
    file.write(b"\n".join([*lines, b""]))
    file.flush()


@contextmanager
def _parquet_writer(path: Path) -> Iterator[Callable[[Table], None]]:
    """Each call writes a row group. NaN and None are stored as null."""
    import pyarrow as pa
    import pyarrow.parquet

    with ExitStack() as stack:
        file, writer = stack.enter_context(path.open("wb")), None

        def write(table: Table) -> None:
            nonlocal writer
            arrays = {
                name: pa.array(column, None if column.dtype.kind in "biuf" else pa.string(), from_pandas=True)
                for name, column in table.items()
            }
            rows = pa.table(arrays)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(file, rows.schema))
            writer.write_table(rows)

        yield write


def _json_writer(file: BinaryIO) -> Callable[[Table], None]:
    return lambda table: write_lines(file, as_payloads(table))


class _DelimitedWriter:
    def __init__(self, file: BinaryIO, delimiter: bytes) -> None:
        self._file, self._delimiter, self._started = file, delimiter, False

    def __call__(self, table: Table) -> None:
        if not self._started:
            write_lines(self._file, [self._delimiter.join(map(text_cell, table))])
            self._started = True
        write_lines(self._file, list(map(self._delimiter.join, zip(*map(_cells, table.values()), strict=True))))


def _cells(column: NDArray[Any]) -> list[bytes]:
    if column.dtype.kind in "biuf":
        text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
        return text[1:-1].replace(b"null", b"").split(b",")[: len(column)]
    texts = column.tolist()
    return list(map({text: text_cell(text) for text in set(texts)}.__getitem__, texts))


def text_cell(text: str | None) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it.

    >>> text_cell("=1+1"), text_cell("-7")
    (b"'=1+1", b'-7')
    """
    text = text or ""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"{}"'.format(text.replace('"', '""'))
    return text.encode(errors="backslashreplace")


_encode = msgspec.json.Encoder(enc_hook=str, decimal_format="number").encode


def json_objects(names: Sequence[str], columns: Sequence[Sequence[object]]) -> list[bytes]:
    """A value that is None is left out."""
    return list(map(_encode, map(_row_type(tuple(names)), *columns)))


@lru_cache(maxsize=16)
def _row_type(names: tuple[str, ...]) -> Callable[..., Any]:
    """A struct is made and encoded in a third of a dict's time, but takes no key that JSON has to escape."""
    if any(json.dumps(name, ensure_ascii=False)[1:-1] != name for name in names):
        return lambda *row: {name: value for name, value in zip(names, row, strict=True) if value is not None}
    keys = {f"field{at}": name for at, name in enumerate(names)}
    return msgspec.defstruct("Row", [(key, object, None) for key in keys], rename=keys, omit_defaults=True, gc=False)

"""Cells that pyarrow holds: a Parquet file's, and those of a large CSV file. Needs the `parquet` extra.

Arrays are converted through their buffers, because `to_numpy` and `pyarrow.array` import pandas where it is installed,
which takes as long as reading half a million rows.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from semastream.files.blocks import TextColumn
from semastream.files.notation import Decimal
from semastream_models.runtime import Floats, Ints, as_text

_PLAIN = {"point": r"^-?\d+(\.\d*)?([eE][-+]?\d+)?$", "comma": r"^-?\d+(,\d*)?([eE][-+]?\d+)?$"}
_QUOTE = ord('"')


class ArrowColumn(NamedTuple):
    array: Any

    def distinct(self) -> tuple[list[str], Ints]:
        if pa.types.is_nested(self.array.type):
            return TextColumn([text or "" for text in _as_texts(self.array)]).distinct()
        encoded = pc.dictionary_encode(self.array, null_encoding="encode")
        texts = [text.strip() if text else "" for text in _as_texts(encoded.dictionary)]
        return texts, _to_numpy(encoded.indices, np.int32).astype(np.int64)

    def numbers(self, decimal: Decimal) -> Floats:
        array = self.array
        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            return _floats(array)
        if not is_text(array.type):
            return np.full(len(array), math.nan)
        if decimal == "point":
            with suppress(pa.ArrowInvalid):
                _floats(array[:64])  # A cast that fails takes long, so most are made to fail early.
                return _floats(array)
        array = pc.ascii_trim_whitespace(array)
        plain = pc.match_substring_regex(array, _PLAIN[decimal])
        array = pc.if_else(plain, array, pa.nulls(len(array), array.type))
        return _floats(array if decimal == "point" else pc.replace_substring(array, ",", "."))

    def take(self, rows: Ints) -> "ArrowColumn":
        indices = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(np.ascontiguousarray(rows))])
        return ArrowColumn(self.array.take(indices))

    def stored_values(self) -> list[Any] | None:
        kind = self.array.type
        if is_text(kind):
            return None
        values: list[Any] = _as_texts(self.array) if pa.types.is_temporal(kind) else self.array.to_pylist()
        return values


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _as_texts(array: Any) -> list[str | None]:
    if not (is_text(array.type) or pa.types.is_temporal(array.type)):
        return [None if value is None else _text_of(value) for value in array.to_pylist()]
    texts: list[str | None] = array.cast(pa.large_string()).to_pylist()
    return texts


def _text_of(value: object) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else as_text(value) or str(value)


def _to_numpy(array: Any, dtype: type[np.generic]) -> NDArray[Any]:
    return np.frombuffer(array.buffers()[1] or b"", dtype, array.offset + len(array))[array.offset :]


def _floats(array: Any) -> Floats:
    floats = array.cast(pa.float64(), safe=False)
    numbers: Floats = _to_numpy(floats, np.float64).copy()
    if floats.null_count:
        numbers[_to_numpy(floats.is_null().cast(pa.uint8()), np.bool_)] = math.nan
    return numbers


def split_block(
    data: bytes, delimiter: str, width: int, wanted: Mapping[str, int]
) -> tuple[int, dict[str, ArrowColumn]] | None:
    """The number of rows and the wanted columns, if each line of this UTF-8 text is one row of `width` cells."""
    text = np.frombuffer(data, np.uint8)
    if not data.endswith(b"\n") or (b'"' in data and not _quotes_enclose_cells(text, delimiter)):
        return None
    chosen = [str(at) for at in wanted.values()] or ["0"]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != np.count_nonzero(text == ord("\n")):
        return None
    return len(table), {name: ArrowColumn(table[str(at)].combine_chunks()) for name, at in wanted.items()}


def _quotes_enclose_cells(text: NDArray[np.uint8], delimiter: str) -> bool:
    """pyarrow reads past a misplaced quote without a word."""
    quotes = np.flatnonzero(text == _QUOTE)
    neighbours = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(neighbours, list(f'{delimiter}"\r\n'.encode())).all())

"""A CSV or TSV file in blocks.

The csv module has the last word on how text splits into cells. In a large file, a block in which each line is one
well-formed row goes through pyarrow instead, if that is installed.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from itertools import chain, islice
from pathlib import Path

import numpy as np

from semastream.errors import FatalError
from semastream.files.blocks import BLOCK_SIZE, Block, Misfit, TextColumn
from semastream.files.header import find_header, name_columns
from semastream.files.source import Source
from semastream.files.text import MAX_LINE, is_garbled, open_text, unknown_code_page
from semastream_models.runtime import folded

_TOTALS = frozenset({"total", "totals", "grand total", "sum"})

_Row = tuple[int, list[str]]


class Delimited(Source):
    def __init__(self, path: Path, encoding: str, wanted: Sequence[str]) -> None:
        self._encoding, self._wanted = encoding, wanted
        self._header = header = find_header(path, encoding, wanted)
        super().__init__(path, name_columns(header.cells, wanted, f"{path} line {header.line}"))
        self.usual_decimal = "comma" if header.delimiter == ";" else "point"
        csv.field_size_limit(MAX_LINE)

    def missing(self, field: str) -> FatalError:
        if garbled := [name for name in self.names if is_garbled(name)]:
            return unknown_code_page(self.path, self._header.line, garbled[0])
        return self._no_column(field, f"Line {self._header.line}")

    def blocks(self, names: Iterable[str]) -> Iterator[Block]:
        wanted = {name: self.names.index(name) for name in names}
        with open_text(self.path, self._encoding) as file:
            line = len(list(islice(file.lines(), self._header.line))) + 1
            while text := file.read_block(BLOCK_SIZE):
                last = len(text) < BLOCK_SIZE
                if not (last and _left_to_csv_module(text)) and (block := self._regular_block(text, line, wanted)):
                    line += len(block.lines)
                else:
                    rows, line = self._rows(text, file.lines(one_row=True), line)
                    block = self._block_of(rows, wanted, last=last)
                yield block._replace(share_read=file.share_read)

    def _regular_block(self, text: str, line: int, wanted: Mapping[str, int]) -> Block | None:
        header, width = self._header, len(self.names)
        blank = header.delimiter * (width - 1)
        if header.delimiter == " " or find_spec("pyarrow") is None or text.startswith(blank):
            return None
        if header.text in text or f"\n{blank}" in text or (not text.isascii() and is_garbled(text)):
            return None
        from semastream.files.arrow import split_block

        split = split_block(text.encode(), header.delimiter, width, wanted)
        return split and Block(np.arange(line, line + split[0]), split[1], (), 0.0)

    def _rows(self, text: str, rest: Iterable[str], first: int) -> tuple[list[_Row], int]:
        """Each row that is not blank with its line, and the next line. A quoted cell may run on into `rest`."""
        lines = io.StringIO(text, newline="").readlines()
        reader = csv.reader(chain(lines, rest), delimiter=self._header.delimiter, skipinitialspace=True, strict=True)
        rows, line = [], first
        try:
            while reader.line_num < len(lines):
                if "".join(cells := next(reader)).strip():
                    rows.append((line, cells))
                line = first + reader.line_num
        except csv.Error as error:
            raise FatalError(
                f"{self.path} line {line} has a quote that is misplaced or never closed ({error})"
            ) from None
        return rows, line

    def _block_of(self, rows: list[_Row], wanted: Mapping[str, int], *, last: bool) -> Block:
        width, kept, misfits = len(self.names), [], []
        total = rows.pop() if last and _ends_with_total(rows) else None
        for line, cells in rows:
            if self._repeats_header(cells):
                continue
            if len(cells) == width:
                kept.append((line, cells))
            elif not "".join(cells[width:]).strip() and not any(self.names[len(cells) :]):
                kept.append((line, (cells + [""] * width)[:width]))
            else:
                detail = f"the row has {len(cells)} cells, and the header has {width}"
                misfits.append(Misfit(line, self._header.delimiter.join(cells), "wrong_width", detail))
        if total is not None:
            misfits.append(Misfit(total[0], self._header.delimiter.join(total[1]), "total", "the row is a total"))
        columns = {name: self._column(name, at, kept) for name, at in wanted.items()}
        return Block(np.array([line for line, _ in kept], np.int64), columns, misfits, 0.0)

    def _repeats_header(self, cells: list[str]) -> bool:
        """As where two files have been joined. The second may have brought its byte-order mark."""
        header = self._header.cells
        return cells[-1].strip() == header[-1] and [cell.strip(' \t\ufeff"') for cell in cells] == header

    def _column(self, name: str, at: int, rows: Sequence[_Row]) -> TextColumn:
        texts = [cells[at] for _, cells in rows]
        if not is_garbled("".join(texts)):
            return TextColumn(texts)
        if name in self._wanted:
            line, cells = next(row for row in rows if is_garbled(row[1][at]))
            raise unknown_code_page(self.path, line, cells[at].strip())
        return TextColumn([text.encode(errors="replace").decode() for text in texts])


def _left_to_csv_module(text: str) -> bool:
    """Whether a file's last block is too short to pay for importing pyarrow, or may end with a total."""
    final = text.rstrip().rpartition("\n")[2].lower()
    return len(text) < BLOCK_SIZE // 8 or any(word in final for word in _TOTALS)


def _ends_with_total(rows: Sequence[_Row]) -> bool:
    """Whether the last row starts with a word such as Total, which no other row has in that column."""
    if not rows:
        return False
    at, label = next((at, cell) for at, cell in enumerate(rows[-1][1]) if cell.strip())
    return folded(label).rstrip(":") in _TOTALS and not any(cells[at : at + 1] == [label] for _, cells in rows[:-1])

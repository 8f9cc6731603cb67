"""The rows of a CSV or TSV file: its delimiter, its header, and each row's line number."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from semastream.errors import FatalError
from semastream.files.text import is_garbled, open_text, unknown_code_page
from semastream_models.runtime import folded, shown

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50


class Table:
    """The header is the early line that names most of the wanted fields, in whichever letter case."""

    def __init__(self, path: Path, encoding: str, wanted: Sequence[str]) -> None:
        self.path, self._encoding = path, encoding
        with open_text(path, encoding) as file:
            head = list(islice(file, _HEADER_WITHIN))
        sought = set(map(folded, wanted))
        guesses = [
            (len(sought.intersection(map(folded, cells))), -line, len(cells), delimiter, cells)
            for line, text in enumerate(head, start=1)
            for delimiter in _DELIMITERS
            if any(cells := _split(text, delimiter))
        ]
        if not guesses:
            raise FatalError(f"{path} is empty")
        _, line, _, self.delimiter, cells = max(guesses, key=lambda guess: guess[:3])
        self.header, self.header_line = cells, -line
        self.names = self._name_columns(cells, wanted)

    def _name_columns(self, cells: list[str], wanted: Sequence[str]) -> list[str]:
        names = list(cells)
        for field in dict.fromkeys(wanted):
            matches = [at for at, cell in enumerate(cells) if cell == field] or [
                at for at, cell in enumerate(cells) if folded(cell) == folded(field) and cell not in wanted
            ]
            if len(matches) > 1:
                raise FatalError(
                    f"{self.path} line {self.header_line} has {len(matches)} columns named {field!r}: rename one"
                )
            if matches:
                names[matches[0]] = field
        return names

    def missing_column(self, field: str) -> FatalError:
        if garbled := [name for name in self.names if is_garbled(name)]:
            return unknown_code_page(self.path, self.header_line, garbled[0])
        columns = ", ".join(map(shown, self.names[:30]))
        return FatalError(f"{self.path} has no column {field!r}. Line {self.header_line} has {columns}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with the line on which it starts."""
        with open_text(self.path, self._encoding) as file:
            reader = csv.reader(
                islice(file, self.header_line, None), delimiter=self.delimiter, skipinitialspace=True, strict=True
            )
            line = self.header_line + 1
            try:
                for row in reader:
                    if any(cells := list(map(str.strip, row))):
                        yield line, cells
                    line = self.header_line + reader.line_num + 1
            except csv.Error as error:
                raise FatalError(
                    f"{self.path} line {line} has a quote that is misplaced or never closed ({error})"
                ) from None

    def fits(self, cells: list[str]) -> bool:
        """Whether a row lines up with the header. Empty cells at the end of either do not count."""
        return not any(cells[len(self.names) :]) and not any(self.names[len(cells) :])


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []

"""Finding a CSV or TSV file's header and delimiter, and the column that each field stands for."""

import csv
import re
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from semastream.errors import FatalError
from semastream.files.text import open_text
from semastream_models.runtime import folded

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 50


class Header(NamedTuple):
    line: int
    text: str
    delimiter: str
    cells: list[str]


def find_header(path: Path, encoding: str, wanted: Sequence[str]) -> Header:
    """The early line that names most of the wanted fields, in whichever letter case."""
    with open_text(path, encoding) as file:
        lines = list(islice(file.lines(), _HEADER_WITHIN))
    guesses = [
        Header(line, text.strip(), delimiter, cells)
        for line, text in enumerate(lines, start=1)
        for delimiter in _DELIMITERS
        if any(cells := _split(text, delimiter))
    ]
    if not guesses:
        raise FatalError(f"{path} is empty")
    sought = set(map(_as_r_name, wanted))

    def merit(guess: Header) -> tuple[int, bool, int, int]:
        named = len(sought.intersection(map(_as_r_name, guess.cells)))
        return named, guess.delimiter != " ", -guess.line, len(guess.cells)

    header = max(guesses, key=merit)
    return header._replace(cells=["", *header.cells]) if _has_row_names(header, lines[header.line :]) else header


def _has_row_names(header: Header, lines: Sequence[str]) -> bool:
    """R's write.table starts each row with its quoted name, and has no cell for that in the header."""
    rows = [_split(text, header.delimiter) for text in lines]
    return (
        all(text.startswith('"') for text in (header.text, *lines))
        and {len(row) for row in rows} == {len(header.cells) + 1}
        and len({row[0] for row in rows}) == len(rows)
        and any(row[-1] for row in rows)
    )


def name_columns(names: Sequence[str], wanted: Sequence[str], where: str) -> list[str]:
    """The columns' names, respelled as the wanted fields where only letter case or R's dots set them apart."""
    respelled = list(names)
    spellings: tuple[Callable[[str], str], ...] = (str, folded, _as_r_name)
    for field in dict.fromkeys(wanted):
        free = [at for at, name in enumerate(respelled) if name == field or name not in wanted]
        found = ([at for at in free if spelling(names[at]) == spelling(field)] for spelling in spellings)
        matches = next(filter(None, found), [])
        if len(matches) > 1:
            raise FatalError(f"{where} has {len(matches)} columns named {field!r}: rename one")
        if matches:
            respelled[matches[0]] = field
    return respelled


def _as_r_name(name: str) -> str:
    """read.csv makes `total.fruits` of "total fruits", and formulas are written for that."""
    return re.sub(r"\W", ".", folded(name))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []

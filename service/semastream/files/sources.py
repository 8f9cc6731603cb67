"""A file as a stream of JSON events. It is read twice and never held whole: once to survey it, once for its events."""

import json
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from semastream.codec.events.payloads import PayloadReader, fields_of
from semastream.config import LimitsConfig, ModelConfig
from semastream.errors import FatalError
from semastream.files import cells
from semastream.files.cells import Decimal
from semastream.files.survey import Tally, decimal_mark
from semastream.files.tables import Table
from semastream.files.text import detect_encoding, is_garbled, open_text, unknown_code_page
from semastream_models.runtime import InvalidEventError, as_text

T = TypeVar("T")

_CHUNK = 4096


class Line(NamedTuple):
    number: int
    payload: bytes
    fault: str | None = None
    """What is wrong with a row that could not be made into an event. Its payload is then the row's text."""


def chunks(items: Iterable[T], size: int = _CHUNK) -> Iterator[list[T]]:
    remaining = iter(items)
    return iter(lambda: list(islice(remaining, size)), [])


class Source(ABC):
    """A surveyed file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows = 0
        self.tallies: dict[str, Tally] = {}
        """For each wanted field that the file has."""

    @abstractmethod
    def lines(self, models: Mapping[str, ModelConfig]) -> Iterator[Line]:
        """The events, typed as these models expect them."""

    @abstractmethod
    def missing(self, field: str) -> FatalError:
        """The error for a field that the file lacks."""


def survey(path: Path, wanted: Sequence[str], encoding: str | None = None, decimal: Decimal | None = None) -> Source:
    """Open a CSV, TSV or JSON Lines file, whatever its name, and tally the wanted fields."""
    encoding = detect_encoding(path, encoding)
    try:
        with open_text(path, encoding) as file:
            start = file.read(4096).lstrip()
        if start.startswith("[") and start[1:].lstrip().startswith("{"):
            raise FatalError(f"{path} is one JSON array: write one object on each line, for example with `jq -c '.[]'`")
        if start.startswith("{") or (start and path.suffix.lower() in (".jsonl", ".ndjson")):
            return _JsonLines(path, encoding, wanted)
        return _Delimited(Table(path, encoding, wanted), wanted, decimal)
    except UnicodeError as error:
        raise FatalError(f"{path} is not {encoding} text throughout: {error}") from None


class _JsonLines(Source):
    def __init__(self, path: Path, encoding: str, wanted: Sequence[str]) -> None:
        super().__init__(path)
        self._encoding = encoding
        reader = PayloadReader(wanted, LimitsConfig())
        for lines in chunks(self.lines({})):
            self.rows += len(lines)
            events = []
            for line in lines:
                with suppress(InvalidEventError):
                    events.append(reader.read(line.payload) or {})
            fields = fields_of(events)
            for name in dict.fromkeys(wanted):
                texts = map(as_text, fields.field(name).values())
                if counts := Counter(text.strip() for text in texts if text is not None):
                    self.tallies.setdefault(name, Tally(name)).add(counts)

    def lines(self, models: Mapping[str, ModelConfig]) -> Iterator[Line]:
        with open_text(self.path, self._encoding) as file:
            for number, text in enumerate(file, start=1):
                if text := text.strip():
                    yield Line(number, text.encode(errors="surrogateescape"))

    def missing(self, field: str) -> FatalError:
        return FatalError(f"no line of {self.path} is a UTF-8 JSON object with the field {field!r}")


class _Delimited(Source):
    def __init__(self, table: Table, wanted: Sequence[str], decimal: Decimal | None) -> None:
        super().__init__(table.path)
        self._table, self._decimal = table, decimal
        columns = {name: table.names.index(name) for name in wanted if name in table.names}
        self.tallies = {name: Tally(name) for name in columns}
        for rows in chunks(table.rows()):
            self.rows += len(rows)
            rows = [(line, row) for line, row in rows if table.fits(row) and not self._repeats_header(row)]
            for name, at in columns.items():
                counts = Counter(row[at] for _, row in rows)
                for text in filter(is_garbled, counts):
                    raise unknown_code_page(self.path, next(line for line, row in rows if row[at] == text), text)
                self.tallies[name].add(counts)

    def _repeats_header(self, row: list[str]) -> bool:
        return row == self._table.header

    def lines(self, models: Mapping[str, ModelConfig]) -> Iterator[Line]:
        # The readers are chosen now, so that an ambiguous file is refused before its first event is used.
        return self._lines(self._readers(models))

    def _lines(self, readers: list[tuple[int, str, Callable[[str], Any]]]) -> Iterator[Line]:
        table = self._table
        for number, row in table.rows():
            if self._repeats_header(row):
                continue
            if table.fits(row):
                event = {name: value for at, name, read in readers if (value := read(row[at])) is not None}
                try:
                    yield Line(number, msgspec.json.encode(event))
                except UnicodeEncodeError:  # in a column that no model reads
                    yield Line(number, json.dumps(event, ensure_ascii=False).encode(errors="replace"))
            else:
                text = table.delimiter.join(row).encode(errors="surrogateescape")
                yield Line(number, text, f"the row has {len(row)} cells, and the header has {len(table.names)}")

    def _readers(self, models: Mapping[str, ModelConfig]) -> list[tuple[int, str, Callable[[str], Any]]]:
        """For each named column, its position, its name, and what turns a cell into a JSON value."""
        numeric, ids, declared = set(), set(), set()
        for config in models.values():
            model = config.spec
            numeric |= {model.design.formula.response, model.options.time, *model.design.variables} - set(config.levels)
            ids |= {model.id_field}
            declared |= {(name, level) for name, levels in config.levels.items() for level in levels}
        tallies = [tally for name, tally in self.tallies.items() if name in numeric - ids]
        decimal = self._decimal or decimal_mark(tallies, self._table.delimiter)

        def reader(name: str) -> Callable[[str], Any]:
            if name in ids:
                return cells.id_value
            if name in numeric:
                return partial(cells.number_value, decimal=decimal)
            return lambda cell: cell if (name, cell) in declared or cell not in cells.MISSING_TEXT else None

        return [(at, name, lru_cache(_CHUNK)(reader(name))) for at, name in enumerate(self._table.names) if name]

    def missing(self, field: str) -> FatalError:
        return self._table.missing_column(field)

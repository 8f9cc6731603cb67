"""The first pass over a file: what its columns hold, and how its numbers and dates are written."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from semastream.errors import FatalError
from semastream.files.blocks import RawColumn
from semastream.files.cells import Missing, iso_date, parse_number
from semastream.files.notation import DateOrder, Decimal, Notation
from semastream.files.reading import Reading
from semastream.files.source import Source
from semastream_models.runtime import Tally

_SAMPLE = 200


class CellTally(Tally):
    """A column's cells, and how its numbers and dates are written."""

    typed = False

    def __init__(self, name: str, missing: Missing) -> None:
        super().__init__(name)
        self._missing = missing
        self.signs: Counter[str] = Counter()
        """Cells that only one reading explains, under "point", "comma", "dmy" or "mdy", and those that two would, under
        ".", "," or "/"."""
        self.examples: dict[str, str] = {}

    def add(self, cells: RawColumn, decimal: Decimal) -> None:
        numbers = cells.numbers(decimal)
        plain = np.isfinite(numbers)
        if len(np.unique(numbers[plain])) <= self.most_levels:
            self._count(cells)
            return
        # There is no need to look at each of so many numbers: a sample shows how they are written.
        rows, step = np.flatnonzero(plain), max(int(plain.sum()) // _SAMPLE, 1)
        self.continuous = True
        self._count(cells.take(rows[::step]), step)
        self._count(cells.take(np.flatnonzero(~plain)))

    def _count(self, cells: RawColumn, weight: int = 1) -> None:
        texts, indices = cells.distinct()
        for text, count in zip(texts, (weight * np.bincount(indices, minlength=len(texts))).tolist(), strict=True):
            self.count(text, count)

    def _counter_for(self, text: str, count: int) -> Counter[str]:
        counter, sign = self._classify(text)
        if sign is not None:
            self.signs[sign] += count
            self.examples.setdefault(sign, text)
        return counter

    def _classify(self, text: str) -> tuple[Counter[str], str | None]:
        if text in self._missing:
            return self.marks, None
        point, comma = parse_number(text, "point"), parse_number(text, "comma")
        if point is not None or comma is not None:
            either = None if point == comma else "," if "," in text else "."
            return self.numbers, "comma" if point is None else "point" if comma is None else either
        day_first, month_first = iso_date(text, "dmy"), iso_date(text, "mdy")
        if day_first is None and month_first is None:
            return self.words, None
        either = None if iso_date(text, None) else "/"
        return self.dates, "mdy" if day_first is None else "dmy" if month_first is None else either


def evident_decimal(tallies: Sequence[CellTally]) -> Decimal | None:
    point, comma = (sum(tally.signs[mark] for tally in tallies) for mark in ("point", "comma"))
    return "comma" if comma > point else "point" if point else None


def decimal_mark(tallies: Sequence[CellTally], usual: Decimal) -> Decimal:
    """The decimal mark of a file's numeric columns. Refuses to guess at 1,234 or, among semicolons, at 1.234."""
    if evident := evident_decimal(tallies):
        return evident
    doubtful = "." if usual == "comma" else ","
    for tally in tallies:
        if doubtful in tally.examples:
            raise FatalError(
                f"{tally.examples[doubtful]} in the column {tally.name!r} could have a decimal mark or a thousands "
                "separator: add --decimal point or --decimal comma"
            )
    return usual


def date_order(tallies: Sequence[CellTally]) -> DateOrder | None:
    """Whether a file's dates have the day or the month first. Refuses to guess at 01/02/2024."""
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    shown = [order for order in orders if any(tally.signs[order] for tally in tallies)]
    if len(shown) == 1:
        return shown[0]
    for tally in tallies:
        for sign in {"/", *shown} & tally.examples.keys():
            raise FatalError(
                f"the dates in the column {tally.name!r}, such as {tally.examples.get('/', tally.examples[sign])}, "
                "could have the day or the month first: add --dates dmy or --dates mdy"
            )
    return None


Report = Callable[[float], object]
"""Is told what share of a pass is done."""


class Survey:
    def __init__(
        self,
        source: Source,
        reading: Reading,
        candidates: Collection[str],
        notation: Notation,
        report: Report,
    ) -> None:
        """`candidates` are the columns that may turn out to be factors. It reads only until nothing is left open."""
        self._source, self._candidates = source, candidates
        self._notation = notation._replace(decimal="point") if source.stores_types else notation
        names = reading.numeric.union(candidates)
        self.tallies = {name: CellTally(name, Missing(notation.missing)) for name in source.names if name in names}
        open_ = list(self.tallies.values())
        for block in source.blocks(self.tallies) if open_ else ():
            decimal = self._notation.decimal or evident_decimal(self._numeric_so_far()) or source.usual_decimal
            for tally in open_:
                tally.add(block.columns[tally.name], decimal)
            report(block.share_read)
            if not (open_ := [tally for tally in open_ if not self._settled(tally)]):
                break

    def _numeric_so_far(self) -> list[CellTally]:
        return [tally for tally in self.tallies.values() if tally.continuous or not tally.words]

    def _settled(self, tally: CellTally) -> bool:
        """Whether the rest of the file cannot change how this column is read."""
        if not tally.continuous and (tally.name in self._candidates or not (tally.numbers or tally.dates)):
            return False
        if tally.dates.total() > tally.numbers.total():
            return bool(self._notation.dates or not tally.signs["/"] or tally.signs["dmy"] or tally.signs["mdy"])
        return bool(self._notation.decimal or evident_decimal(self._numeric_so_far()))

    def reading(self, reading: Reading) -> Reading:
        """The reading with the file's notation. Refuses a file that could be read in two ways."""
        given = self._notation
        tallies = [tally for name, tally in self.tallies.items() if name in reading.numeric]
        return replace(
            reading,
            decimal=given.decimal or decimal_mark(tallies, self._source.usual_decimal),
            dates=given.dates or date_order(tallies),
            missing=given.missing,
        )

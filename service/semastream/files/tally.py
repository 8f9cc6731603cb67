"""What the cells of a column are: numbers, dates or words, and how they are written."""

from collections import Counter
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from semastream.errors import FatalError
from semastream.files.blocks import Cells
from semastream.files.cells import MISSING, parse_number
from semastream.files.dates import iso_date
from semastream.files.notation import DateOrder, Decimal
from semastream_models.runtime import MAX_FIXED

_MAX_TEXTS = 10 * MAX_FIXED
_SAMPLE = 200


class Tally:
    """A column's cells, counted in bounded memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.numbers: Counter[str] = Counter()
        self.words: Counter[str] = Counter()
        self.dates: Counter[str] = Counter()
        self.marks: Counter[str] = Counter()
        """Missing values, by their mark."""
        self.continuous = False
        """Whether it has more distinct numbers or dates than a factor can have levels."""
        self.signs: Counter[str] = Counter()
        """Cells that only one reading explains, under "point", "comma", "dmy" or "mdy", and those that two would, under
        ".", "," or "/"."""
        self.examples: dict[str, str] = {}

    def add(self, cells: Cells, decimal: Decimal) -> None:
        numbers = cells.numbers(decimal)
        plain = np.isfinite(numbers)
        if len(np.unique(numbers[plain])) <= MAX_FIXED:
            self._count(cells)
            return
        # There is no need to look at each of so many numbers: a sample shows how they are written.
        rows, step = np.flatnonzero(plain), max(int(plain.sum()) // _SAMPLE, 1)
        self.continuous = True
        self._count(cells.take(rows[::step]), step)
        self._count(cells.take(np.flatnonzero(~plain)))

    def _count(self, cells: Cells, weight: int = 1) -> None:
        texts, indices = cells.distinct()
        for text, count in zip(texts, (weight * np.bincount(indices, minlength=len(texts))).tolist(), strict=True):
            counter, sign = self._classify(text := normalize("NFC", text))
            if text in counter or len(counter) < _MAX_TEXTS:
                counter[text] += count
            if sign is not None:
                self.signs[sign] += count
                self.examples.setdefault(sign, text)
        self.continuous |= max(len(self.numbers), len(self.dates)) > MAX_FIXED

    def _classify(self, text: str) -> tuple[Counter[str], str | None]:
        if text in MISSING:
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


def evident_decimal(tallies: Sequence[Tally]) -> Decimal | None:
    point, comma = (sum(tally.signs[mark] for tally in tallies) for mark in ("point", "comma"))
    return "comma" if comma > point else "point" if point else None


def decimal_mark(tallies: Sequence[Tally], usual: Decimal) -> Decimal:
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


def date_order(tallies: Sequence[Tally]) -> DateOrder | None:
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

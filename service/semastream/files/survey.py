"""What one pass over a column shows: whether it is numeric, which levels it has, and how its numbers are written."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from semastream.errors import FatalError
from semastream.files import cells
from semastream.files.cells import Decimal
from semastream_models.runtime import MAX_FIXED, folded, shown

_MAX_TEXTS = 10 * MAX_FIXED
_SLIP = 0.1


class Tally:
    """A column's cells, counted in bounded memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.numbers = self.words = self.decorated = 0
        self.texts: Counter[str] = Counter()
        self.marks: Counter[str] = Counter()
        """Cells that only a decimal "point" or only a "comma" explains, and those that either would: "." and ","."""
        self.examples: dict[str, str] = {}

    def add(self, counts: Mapping[str, int]) -> None:
        for cell, count in counts.items():
            if cell in cells.MISSING_TEXT:
                continue
            if cell in self.texts or len(self.texts) < _MAX_TEXTS:
                self.texts[cell] += count
            point, comma = cells.parse_number(cell, "point"), cells.parse_number(cell, "comma")
            if point != comma:
                mark = "comma" if point is None else "point" if comma is None else "," if "," in cell else "."
                self.marks[mark] += count
                self.examples.setdefault(mark, cell)
            if point is not None or comma is not None or cells.is_number_word(cell):
                self.numbers += count
            elif not cells.is_missing_number(cell):
                self.words += count
                self.decorated += count * cells.is_decorated(cell)

    def levels(self) -> list[str] | None:
        """The levels in sorted order, or None if most cells are numbers: then a word among them is a bad row."""
        if self.numbers >= self.words:
            return None
        common = self.texts.most_common(1)[0][0]
        if 2 * self.decorated > self.words:
            raise FatalError(
                f"the column {self.name!r} holds values such as {shown(common)}: save them as plain numbers"
            )
        spellings = defaultdict(list)
        for text, _ in self.texts.most_common():
            spellings[folded(text)].append(text)
        if len(spellings) > MAX_FIXED:
            raise FatalError(
                f"the column {self.name!r} is text with too many values for a factor, such as {shown(common)}"
            )
        for usual, *others in spellings.values():
            if others and self.texts[others[0]] > max(_SLIP * self.texts[usual], 1):
                raise FatalError(
                    f"the column {self.name!r} has both {usual!r} and {others[0]!r}, too often for a slip. "
                    "Spell them alike, or list the levels that you mean under `levels` in a config."
                )
        return sorted(usual for usual, *_ in spellings.values())


def decimal_mark(tallies: Iterable[Tally], delimiter: str) -> Decimal:
    """The decimal mark of a file's numeric columns. Refuses to guess at 1,234 or, among semicolons, at 1.234."""
    tallies = list(tallies)
    marks = sum((tally.marks for tally in tallies), Counter[str]())
    if marks["point"] or marks["comma"]:
        return "comma" if marks["comma"] > marks["point"] else "point"
    doubtful = "." if delimiter == ";" else ","
    for tally in tallies:
        if doubtful in tally.examples:
            raise FatalError(
                f"{tally.examples[doubtful]} in the column {tally.name!r} could have a decimal mark or a thousands "
                "separator: add --decimal point or --decimal comma"
            )
    return "comma" if delimiter == ";" else "point"

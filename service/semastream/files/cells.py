"""What the text of a cell stands for: a number, a date, a level, an id, or nothing."""

import math
import re
from collections.abc import Container, Sequence
from contextlib import suppress
from datetime import datetime

from semastream.files.notation import DateOrder, Decimal
from semastream_models.runtime import InvalidEventError, Levels

_USUAL_MARKS = (
    *(".", "NA", "na", "<NA>", "N/A", "n/a", "N/a", "#N/A", "#n/a", "NULL", "Null", "null", "\\N"),
    *("NaN", "nan", "NAN", "NaT", "None"),
)
_GROUPING = " \u00a0\u202f'’"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_CLEANERS = {
    "point": str.maketrans("−", "-", "," + _GROUPING),
    "comma": str.maketrans("−,", "-.", "." + _GROUPING),
}
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+", re.ASCII)

Value = float | str | None


def parse_number(cell: str, decimal: Decimal) -> float | None:
    return float(cell.translate(_CLEANERS[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


class Missing:
    """The marks for a missing value, in numbers, factors and ids alike. One that is a number counts in any spelling."""

    def __init__(self, given: Sequence[str] | None = None, levels: Container[str] = ()) -> None:
        """`given` is from `Notation`. A level that is declared is never a mark."""
        marks = _USUAL_MARKS if given is None else [mark.strip() for each in given for mark in each.split(",")]
        self._texts = {mark for mark in ("", *marks) if mark not in levels}
        self.numbers = [number for mark in self._texts if (number := parse_number(mark, "point")) is not None]

    def __contains__(self, cell: str) -> bool:
        return cell in self._texts or (
            bool(self.numbers) and parse_number(cell.replace(",", "."), "point") in self.numbers
        )


def number_value(missing: Missing, decimal: Decimal, dates: DateOrder | None, cell: str) -> Value:
    """A cell of a column of numbers or dates. What is neither stays text, for the value rules to judge."""
    if cell in missing:
        return None
    if (number := parse_number(cell, decimal)) is not None:
        return cell if math.isinf(number) else number
    if decimal == "comma" and parse_number(cell, "point") is not None:
        # The value rules would read 1.5 as a number, but here it could as well be a slip for 1.500.
        return f"{cell} (among decimal commas)"
    return iso_date(cell, dates) or cell


def level_value(missing: Missing, levels: Levels, decimal: Decimal, cell: str) -> Value:
    """A factor's cell, spelled as its level. A spreadsheet's 1.0 or 1,5 finds the level 1 or 1.5."""
    if cell in missing:
        return None
    for spelling in (cell, parse_number(cell, decimal)):
        with suppress(InvalidEventError):
            return levels.names[levels.code(spelling)]
    return cell


def id_value(missing: Missing, cell: str) -> Value:
    """An id stays text, so that 007 survives. A spreadsheet's 7.0 is 7."""
    if cell in missing:
        return None
    whole = cell[-1:] == "0" and _WHOLE_FLOAT.fullmatch(cell)
    return whole[1] if whole else cell


def text_value(cell: str) -> Value:
    """A cell that is only copied or compared."""
    return None if cell in ("", "NA") else cell


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: at + 1 for at, name in enumerate(_MONTHS.split()) for end in (3, 4, None)}
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d{4}|\d\d)",
        r"(?P<first>\d\d?)-(?P<second>\d\d?)-(?P<year>\d{4})",
        r"(?P<day>\d\d?)[- ]?(?P<month>[a-z]{3,9})\.?[- ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]


def iso_date(cell: str, order: DateOrder | None) -> str | None:
    """A date, with its time of day if it has one. `order` says what 01/02/2024 means; without it, that is no date.

    >>> iso_date("31 Jan 2024", None), iso_date("1/2/24 3:04 PM", "mdy"), iso_date("31/31/2024", "dmy")
    ('2024-01-31', '2024-01-02T15:04:00', None)
    """
    if cell[4:5] == cell[7:8] == "-":
        with suppress(ValueError):
            datetime.fromisoformat(cell)
            return cell
    match = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "first" in parts:
        if order is None:
            return None
        parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if order == "dmy" else -1]
    try:
        moment = datetime.fromisoformat(_day(parts) + _time_of_day(parts))
    except (KeyError, ValueError):
        return None
    return moment.isoformat() if parts["hour"] else moment.date().isoformat()


def _day(parts: dict[str, str]) -> str:
    year, month = int(parts["year"]), parts["month"]
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # as POSIX and R have it
    return f"{year:04}-{int(month) if month.isdigit() else _MONTH_NUMBERS[month.lower()]:02}-{int(parts['day']):02}"


def _time_of_day(parts: dict[str, str]) -> str:
    if not parts["hour"]:
        return ""
    hour, zone = int(parts["hour"]), parts["zone"] or ""
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    return f"T{hour:02}{parts['rest']}{'Z' if zone.isalpha() else zone}"

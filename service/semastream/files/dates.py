"""Dates as people write them, turned into ISO 8601."""

import re
from contextlib import suppress
from datetime import datetime

from semastream.files.notation import DateOrder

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

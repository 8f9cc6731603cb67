"""What the text of a cell stands for."""

import math
import re
from collections.abc import Container
from contextlib import suppress

from semastream.files.dates import iso_date
from semastream.files.notation import DateOrder, Decimal
from semastream_models.runtime import InvalidEventError, Levels

MISSING = frozenset(
    {"", ".", "NA", "na", "<NA>", "N/A", "n/a", "N/a", "#N/A", "#n/a", "NULL", "Null", "null", "\\N"}
    | {"NaN", "nan", "NAN", "NaT", "None"}
)
"""The marks for a missing value, in numbers, factors and ids alike. A level that is declared is never one."""

_GROUPING = " \u00a0\u202f'’"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_CLEANERS = {
    "point": str.maketrans("−", "-", "," + _GROUPING),
    "comma": str.maketrans("−,", "-.", "." + _GROUPING),
}
_DECORATED = re.compile(r"[-+−(]?\s*(?:[$€£¥]\s*[-−]?[\d.,\s]+|[\d.,\s]+[$€£¥%])\)?")
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+", re.ASCII)

Value = float | str | None


def parse_number(cell: str, decimal: Decimal) -> float | None:
    return float(cell.translate(_CLEANERS[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_decorated(cell: str) -> bool:
    """Whether it is a number with a currency or a per cent sign."""
    return bool(_DECORATED.fullmatch(cell))


def number_value(levels: Container[str], decimal: Decimal, dates: DateOrder | None, cell: str) -> Value:
    """A cell of a column of numbers or dates. What is neither stays text, for the value rules to judge.

    `levels` are those of another model, which takes the column for a factor.
    """
    if cell in MISSING:
        return cell if cell in levels else None
    if (number := parse_number(cell, decimal)) is not None:
        return cell if math.isinf(number) else number
    if decimal == "comma" and parse_number(cell, "point") is not None:
        # The value rules would read 1.5 as a number, but here it could as well be a slip for 1.500.
        return f"{cell} (among decimal commas)"
    return iso_date(cell, dates) or cell


def level_value(levels: Levels, decimal: Decimal, cell: str) -> Value:
    """A factor's cell, spelled as its level. A spreadsheet's 1.0 or 1,5 finds the level 1 or 1.5."""
    if cell in MISSING and cell not in levels.codes:
        return None
    for spelling in (cell, parse_number(cell, decimal)):
        with suppress(InvalidEventError):
            return levels.names[levels.code(spelling)]
    return cell


def id_value(levels: Container[str], cell: str) -> Value:
    """An id stays text, so that 007 survives. A spreadsheet's 7.0 is 7."""
    if cell in MISSING:
        return cell if cell in levels else None
    whole = cell[-1] == "0" and _WHOLE_FLOAT.fullmatch(cell)
    return whole[1] if whole else cell


def text_value(cell: str) -> Value:
    """A cell that is only copied or compared."""
    return None if cell in ("", "NA") else cell

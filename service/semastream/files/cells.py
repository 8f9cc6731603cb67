"""What the text of a cell stands for."""

import math
import re
from typing import Literal

from semastream_models.runtime import NUMBER, TRUTHS

Decimal = Literal["point", "comma"]

MISSING_TEXT = frozenset({"", "NA"})
_MISSING_NUMBER = frozenset({"", "na", "n/a", "#n/a", "null", "none", "."})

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


def parse_number(cell: str, decimal: Decimal) -> float | None:
    return float(cell.translate(_CLEANERS[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_missing_number(cell: str) -> bool:
    return cell.lower() in _MISSING_NUMBER


def is_number_word(cell: str) -> bool:
    """TRUE, FALSE, Inf and NaN belong in a numeric column."""
    return cell.lower() in TRUTHS or bool(NUMBER.fullmatch(cell))


def is_decorated(cell: str) -> bool:
    """Whether it is a number with a currency or a per cent sign."""
    return bool(_DECORATED.fullmatch(cell))


def number_value(cell: str, decimal: Decimal) -> int | float | str | None:
    """A numeric column's cell as a JSON value. What is not a number stays text, for the decoder to judge."""
    if (number := parse_number(cell, decimal)) is not None:
        return cell if math.isinf(number) else int(number) if number.is_integer() and abs(number) < 2**53 else number
    if is_missing_number(cell):
        return None
    # The decoder would read 1.5 as a number, but among decimal commas it could as well be a slip for 1.500.
    return f"{cell} (among decimal commas)" if decimal == "comma" and parse_number(cell, "point") is not None else cell


def id_value(cell: str) -> str | None:
    """An id stays text, so that 007 survives. A spreadsheet's 7.0 is 7."""
    whole = _WHOLE_FLOAT.fullmatch(cell)
    return None if cell in MISSING_TEXT else whole[1] if whole else cell

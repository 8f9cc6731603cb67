"""Times as producers send them, and their place in the calendar."""

import math
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from semastream_models.numeric.jit import Floats

TimeUnit = Literal["auto", "days", "s", "ms", "us", "ns"]

DAY = 86400.0
LATEST_TIME = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
EARLIEST_DATE = datetime(1800, 1, 1, tzinfo=UTC).timestamp()
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
"""March 1973 in each finer unit. What lies between 2200 in one unit and 1973 in the next is no time."""
_QUARTER_HOUR = 900.0


def to_seconds(numbers: Floats, unit: TimeUnit) -> Floats:
    """Epoch seconds. With "auto", each number's size tells its unit."""
    if unit == "auto":
        return np.asarray(numbers / 1e3 ** np.searchsorted(_UNIT_STARTS, numbers, "right"))
    return numbers * DAY if unit == "days" else numbers / _PER_SECOND[unit]


def iso_seconds(text: str, zone: str = "UTC") -> float:
    """The epoch seconds of ISO 8601 text, or NaN. A time that names no zone is in `zone`."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC if zone == "UTC" else ZoneInfo(zone))).timestamp()


def iso_days(text: str) -> float | None:
    """The days since 1970 of a date such as 2024-03-01, with a fraction if it has a time of day."""
    days = iso_seconds(text) / DAY if text[4:5] == "-" else math.nan
    return None if math.isnan(days) else days


def calendar_part(part: str, seconds: Floats, zone: str) -> Floats:
    """The "hour", "weekday" or "month" in a time zone, counted from 0."""
    known = ~np.isnan(seconds)
    local = np.where(known, seconds, 0.0)
    if zone != "UTC":
        # Clocks change only on a quarter of an hour.
        quarters, which = np.unique(local // _QUARTER_HOUR, return_inverse=True)
        local += np.array([_utc_offset(zone, quarter) for quarter in quarters.tolist()])[which]
    hours = np.floor(local / 3600).astype(np.int64)
    if part == "month":
        codes = hours.astype("datetime64[h]").astype("datetime64[M]").astype(np.int64) % 12
    else:
        codes = hours % 24 if part == "hour" else (hours // 24 + WEEKDAYS.index("Thursday")) % 7
    return np.where(known, codes, np.nan)


@lru_cache(maxsize=1 << 16)
def _utc_offset(zone: str, quarter: float) -> float:
    offset = datetime.fromtimestamp(quarter * _QUARTER_HOUR, ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0

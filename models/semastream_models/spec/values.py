"""The value rules: one value as an id, a number, a level, an outcome or a time."""

import math
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum

import numpy as np

from semastream_models.spec.times import LATEST_TIME, TimeUnit, iso_days, iso_seconds, to_seconds
from semastream_models.text import as_text

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE)
TRUTHS = {"true": 1.0, "false": 0.0}
_OUTCOMES = {**TRUTHS, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}

UNKNOWN = -1
"""The code of a value that is no level."""


class ValueReason(StrEnum):
    """Why a value was rejected: a dead letter's `reason` header, and a metric label."""

    MISSING_FIELD = "missing_field"
    INVALID_ID = "invalid_id"
    NOT_A_NUMBER = "not_a_number"
    NOT_FINITE = "not_finite"
    OUT_OF_RANGE = "out_of_range"
    UNKNOWN_LEVEL = "unknown_level"
    NOT_BINARY = "not_binary"
    NOT_A_COUNT = "not_a_count"
    OUT_OF_DOMAIN = "out_of_domain"
    INVALID_TIME = "invalid_time"


class InvalidEventError(Exception):
    """A message or a value that cannot be used."""

    def __init__(self, reason: StrEnum, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def shown(value: object) -> str:
    """A value as a short text that is safe in a log line or a header."""
    return "a huge number" if isinstance(value, int) and value.bit_length() > 256 else reprlib.repr(value)


def folded(text: str) -> str:
    """Text without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _present(value: object) -> None:
    if value is None:
        raise InvalidEventError(ValueReason.MISSING_FIELD, "is missing")


def to_id(value: object, max_length: int) -> str:
    _present(value)
    if isinstance(value, float) and not abs(value) < 2**53:
        raise InvalidEventError(
            ValueReason.INVALID_ID, f"is {value!r}, which a float cannot hold exactly: send it as text"
        )
    text = as_text(value)
    if not text or isinstance(value, bool):
        raise InvalidEventError(ValueReason.INVALID_ID, f"is {shown(value)}: an id is a number or some text")
    if len(text) > max_length:
        raise InvalidEventError(
            ValueReason.INVALID_ID, f"has {len(text)} characters, and limits.max_id_length is {max_length}"
        )
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidEventError(ValueReason.INVALID_ID, "holds half of a surrogate pair") from None
    return text


def to_number(value: object, limit: float) -> float:
    """A truth is 0 or 1, and a date is the days since 1970."""
    _present(value)
    if isinstance(value, str):
        text = value.strip()
        number = float(text) if NUMBER.fullmatch(text) else TRUTHS.get(text.lower(), iso_days(text))
        value = value if number is None else number
    if not isinstance(value, int | float):
        raise InvalidEventError(ValueReason.NOT_A_NUMBER, f"is {shown(value)}, not a number")
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidEventError(ValueReason.NOT_FINITE, f"is {value}")
    if abs(value) > limit:
        raise InvalidEventError(ValueReason.OUT_OF_RANGE, f"is {shown(value)}, beyond ±{limit:g}")
    return float(value)


def to_outcome(value: object, *, proportion: bool = False) -> float:
    """A response of the binomial family that needs no levels to be understood."""
    outcome = value
    if isinstance(value, str):
        text = value.strip().lower()
        outcome = float(text) if NUMBER.fullmatch(text) else _OUTCOMES.get(text)
    if isinstance(outcome, int | float) and (0 <= outcome <= 1 if proportion else outcome in (0, 1)):
        return float(outcome)
    if isinstance(outcome, float) and 0 < outcome < 1:
        advice = 'for a proportion, give the number of trials as `weights`, or use kind = "beta"'
    else:
        advice = "for two other values, list them as the response's `levels`, the event last"
    wanted = "between 0 and 1" if proportion else "0 or 1"
    raise InvalidEventError(
        ValueReason.NOT_BINARY, f"is {shown(value)}, not {wanted}, true or false, yes or no: {advice}"
    )


def to_time(value: object, unit: TimeUnit = "auto", zone: str = "UTC", earliest: float = 0.0) -> float:
    """Epoch seconds, from a number or ISO 8601 text. A time that names no zone is in `zone`."""
    _present(value)
    try:
        if isinstance(value, str) and not NUMBER.fullmatch(value.strip()):
            seconds = iso_seconds(value.strip(), zone)
        else:
            seconds = float(to_seconds(np.array(to_number(value, 1e20)), unit))
    except InvalidEventError:
        seconds = math.nan
    if not earliest <= seconds <= LATEST_TIME:
        number = "epoch seconds, milliseconds, microseconds or nanoseconds" if unit == "auto" else f"epoch {unit}"
        span = f"between {1800 if earliest else 1970} and 2200"
        raise InvalidEventError(ValueReason.INVALID_TIME, f"is {shown(value)}, not ISO 8601 or {number} {span}")
    return seconds


def _loosely(text: str) -> str:
    """What is left of a level without its letter case, stray spaces, or the way that its decimals are written."""
    text = folded(text)
    if "." not in text or not NUMBER.fullmatch(text) or abs(number := float(text)) >= 1e15:
        return text
    return f"{number + 0.0:.15g}"


class Levels:
    """A factor's levels, found also in another letter case, with stray spaces or as 2.0 for 2, where only one fits."""

    def __init__(self, levels: Sequence[str]) -> None:
        self.names = tuple(levels)
        self.codes = {level: code for code, level in enumerate(levels)}
        counts = Counter(map(_loosely, levels))
        self._loose = {_loosely(level): code for level, code in self.codes.items() if counts[_loosely(level)] == 1}
        if self.names == ("FALSE", "TRUE"):
            self._loose |= {"f": 0, "t": 1, "0": 0, "1": 1}

    def code(self, value: object) -> int:
        _present(value)
        if (text := as_text(value)) is not None:
            code = self.codes.get(text, self.codes.get(text.strip()))
            if code is not None or (code := self._loose.get(_loosely(text))) is not None:
                return code
        raise InvalidEventError(
            ValueReason.UNKNOWN_LEVEL, f"is {shown(value)}, which is not one of its declared levels"
        )

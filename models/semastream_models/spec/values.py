"""The value rules: one value as an id, a number, a level, an outcome or a time."""

import math
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from enum import StrEnum

from semastream_models.text import as_text

LATEST_TIME = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
"""One event from the far future would fade all that came before it. Milliseconds are the usual cause."""

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE)
TRUTHS = {"true": 1.0, "false": 0.0}
_OUTCOMES = {**TRUTHS, "yes": 1.0, "no": 0.0}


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
    _present(value)
    if isinstance(value, str):
        text = value.strip()
        value = float(text) if NUMBER.fullmatch(text) else TRUTHS.get(text.lower(), value)
    if not isinstance(value, int | float):
        raise InvalidEventError(ValueReason.NOT_A_NUMBER, f"is {shown(value)}, not a number")
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidEventError(ValueReason.NOT_FINITE, f"is {value}")
    if abs(value) > limit:
        raise InvalidEventError(ValueReason.OUT_OF_RANGE, f"is {shown(value)}, beyond ±{limit:g}")
    return float(value)


def to_outcome(value: object) -> float:
    outcome = value
    if isinstance(value, str):
        text = value.strip().lower()
        outcome = float(text) if NUMBER.fullmatch(text) else _OUTCOMES.get(text)
    if not isinstance(outcome, int | float) or outcome not in (0, 1):
        raise InvalidEventError(ValueReason.NOT_BINARY, f"is {shown(value)}, not 0 or 1, true or false, yes or no")
    return float(outcome)


def to_time(value: object) -> float:
    """Epoch seconds, from a number or ISO 8601 text. A time without a zone is UTC."""
    _present(value)
    try:
        if isinstance(value, str) and not NUMBER.fullmatch(value.strip()):
            moment = datetime.fromisoformat(value.strip())
            value = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        seconds = to_number(value, LATEST_TIME)
    except (ValueError, InvalidEventError):
        seconds = -1.0
    if seconds < 0:
        raise InvalidEventError(
            ValueReason.INVALID_TIME, f"is {shown(value)}, not epoch seconds or ISO 8601 between 1970 and 2200"
        )
    return seconds


class Levels:
    """A factor's levels, found also in another letter case or with stray spaces where only one fits."""

    def __init__(self, levels: Sequence[str]) -> None:
        self.names = tuple(levels)
        self.codes = {level: code for code, level in enumerate(levels)}
        counts = Counter(map(folded, levels))
        self._loose = {folded(level): code for level, code in self.codes.items() if counts[folded(level)] == 1}

    def code(self, value: object) -> int:
        _present(value)
        if (text := as_text(value)) is not None:
            code = self.codes.get(text, self.codes.get(text.strip()))
            if code is not None or (code := self._loose.get(folded(text))) is not None:
                return code
        raise InvalidEventError(
            ValueReason.UNKNOWN_LEVEL, f"is {shown(value)}, which is not one of its declared levels"
        )

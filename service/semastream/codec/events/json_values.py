"""JSON text to Python values and back, without losing a number's digits."""

import json
import math
from contextlib import suppress
from typing import Any

import msgspec

_SAFE_LENGTH = 16  # with its point, a number of up to 15 digits survives being a float


class LongNumber(float):
    """A float that remembers the digits that it was rounded from."""

    text: str


def exact_number(text: str) -> float:
    if len(text) <= _SAFE_LENGTH or not math.isfinite(number := LongNumber(text)):
        return float(text)
    number.text = text
    return number


_decode_exactly = msgspec.json.Decoder(float_hook=exact_number).decode
encode = msgspec.json.Encoder(enc_hook=lambda number: msgspec.Raw(number.text.encode())).encode


def as_json(value: Any) -> bytes:
    """Any value that `parse` can give."""
    try:
        return encode(value)
    except UnicodeEncodeError:  # half of a surrogate pair
        return json.dumps(value).encode()


def parse(text: bytes, *, exact: bool = True) -> Any:
    """Any JSON value. Unless `exact`, long numbers are plain floats, which is quicker. Raises ValueError."""
    with suppress(ValueError, msgspec.DecodeError):
        return _decode_exactly(text) if exact else msgspec.json.decode(text)
    # The standard library reads NaN, Infinity and 1e999, so that the field which holds one can be named.
    return json.loads(text.decode(), parse_float=exact_number)

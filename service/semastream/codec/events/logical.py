"""Logical types: the times, dates and decimals that a schema stores as integers or bytes.

A time or a date becomes ISO 8601 text and a decimal becomes a number, as a JSON producer would have sent them. Nothing
here raises: a value that does not fit its type is left as it is, for the value rules to judge if a model needs it.
"""

import base64
import uuid
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from semastream.codec.events.json_values import exact_number

Converter = Callable[[list[Any]], list[Any]]

_MAX_DECIMAL_BYTES, _MAX_SCALE = 512, 1200


def iso_times(values: list[Any], unit: str, *, utc: bool = True) -> list[Any]:
    """Counts of one of NumPy's units since 1970."""
    rows = [row for row, value in enumerate(values) if type(value) is int and abs(value) < 2**63]
    times = np.array([values[row] for row in rows], np.int64).view(f"datetime64[{unit}]")
    converted = list(values)
    for row, text in zip(rows, np.datetime_as_string(times, timezone="UTC" if utc else "naive").tolist(), strict=True):
        converted[row] = text
    return converted


def decimal(unscaled: Any, scale: Any) -> Any:
    """The number that big-endian bytes, or their Base64 text, stand for."""
    with suppress(ValueError, TypeError):
        digits = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
        if isinstance(digits, bytes) and len(digits) <= _MAX_DECIMAL_BYTES and abs(int(scale)) <= _MAX_SCALE:
            number = Decimal(f"{int.from_bytes(digits, signed=True)}E{-int(scale)}")
            return int(number) if number == int(number) else exact_number(f"{number:f}")
    return unscaled


def bytes_as_text(values: list[Any]) -> list[Any]:
    """Bytes in Base64, which is how JSON carries them."""
    return [base64.b64encode(value).decode() if isinstance(value, bytes) else value for value in values]


def _big_decimal(value: Any) -> Any:
    """Avro's bytes of the unscaled number, and then Avro's int of its scale."""
    with suppress(IndexError, TypeError):
        length, start = _zigzag(value, 0)
        scale, end = _zigzag(value, start + max(length, 0))
        if end == len(value):
            return decimal(value[start : start + length], scale)
    return value


def _zigzag(data: bytes, at: int) -> tuple[int, int]:
    """An int in Avro's encoding, and where it ends."""
    number = 0
    for count, byte in enumerate(data[at : at + 5]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number >> 1 ^ -(number & 1), at + count + 1
    raise IndexError(at)


def _variable_scale_decimal(value: Any) -> Any:
    return decimal(value.get("value"), value.get("scale")) if isinstance(value, dict) else value


def _uuid(value: Any) -> Any:
    return str(uuid.UUID(bytes=value)) if isinstance(value, bytes) and len(value) == 16 else value


def _without_zone(value: Any) -> Any:
    return value.removesuffix("Z") if isinstance(value, str) else value


def _each(convert: Callable[[Any], Any]) -> Converter:
    return lambda values: list(map(convert, values))


_DECIMALS = ("decimal", "org.apache.kafka.connect.data.Decimal")
_CONVERTERS: dict[str, Converter] = {
    # Avro
    "date": partial(iso_times, unit="D"),
    "timestamp-millis": partial(iso_times, unit="ms"),
    "timestamp-micros": partial(iso_times, unit="us"),
    "timestamp-nanos": partial(iso_times, unit="ns"),
    "local-timestamp-millis": partial(iso_times, unit="ms", utc=False),
    "local-timestamp-micros": partial(iso_times, unit="us", utc=False),
    "local-timestamp-nanos": partial(iso_times, unit="ns", utc=False),
    "uuid": _each(_uuid),
    "big-decimal": _each(_big_decimal),
    # Kafka Connect
    "org.apache.kafka.connect.data.Date": partial(iso_times, unit="D"),
    "org.apache.kafka.connect.data.Timestamp": partial(iso_times, unit="ms"),
    # Debezium
    "io.debezium.time.Date": partial(iso_times, unit="D"),
    "io.debezium.time.IsoDate": _each(_without_zone),
    "io.debezium.time.IsoTimestamp": _each(_without_zone),
    "io.debezium.time.Timestamp": partial(iso_times, unit="ms", utc=False),
    "io.debezium.time.MicroTimestamp": partial(iso_times, unit="us", utc=False),
    "io.debezium.time.NanoTimestamp": partial(iso_times, unit="ns", utc=False),
    "io.debezium.data.VariableScaleDecimal": _each(_variable_scale_decimal),
}


def converter(name: object, parameters: object = None) -> Converter | None:
    """What converts values of the logical type with this name, if it needs converting. A decimal takes its `scale`."""
    if name in _DECIMALS:
        return _each(partial(decimal, scale=parameters.get("scale", 0) if isinstance(parameters, dict) else 0))
    return _CONVERTERS.get(name) if isinstance(name, str) else None

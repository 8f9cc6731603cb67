"""Predictions as they leave the service: as JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import orjson

from semastream.codec.rendering import Varying, render_rows
from semastream_models.runtime import Applied, Floats, Ints

_encoder = msgspec.json.Encoder()

Source = dict[str, str | list[str] | Ints]
"""The fields of a prediction's `source`: each the same text for all rows, or a column."""


def columns(
    name: str, ids: list[str] | None, made: Applied, source: Source, version: int | None = None
) -> dict[str, Any]:
    """The fields of every prediction, nested as in its JSON. Each is a constant, or a list or an array over the rows.

    `version` is that of the deployment's models, if there is a deployment.
    """
    fields = {field: version if field == "version" else made.field(field) for field in made.fields()}
    return {"model": name, "id": ids, **fields} | ({"source": source} if source else {})


def encode(
    name: str,
    ids: list[str] | None,
    made: Applied,
    source: Source,
    passthrough: Sequence[bytes] | None = None,
    version: int | None = None,
) -> list[bytes]:
    """One JSON object for each row. NaN, as for a missing response, becomes null."""
    *parts, closing = _parts(columns(name, ids, made, source, version))
    if made.held_counts():
        parts.append(Varying("\n".join(f',"held":"{each}"' if each else "" for each in made.held_reasons()).encode()))
    if passthrough is not None:
        parts.append(Varying(b"\n".join([b"," + each[1:-1] if len(each) > 2 else b"" for each in passthrough])))
    return render_rows([*parts, closing], len(made.out))


def _parts(value: Any) -> Iterator[bytes | Varying]:
    """The JSON of a value in which lists and arrays stand for columns."""
    if isinstance(value, list):
        yield Varying(_encoder.encode_lines(value))
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        # A list for each row. The classes that are not in use come last, and are NaN.
        yield Varying(_dump(value)[1:-1].replace(b",null", b"").replace(b"],", b"]\n"))
    elif isinstance(value, np.ndarray):
        yield Varying(memoryview(_dump(value))[1:-1], b",")
    elif isinstance(value, dict) and value:
        for at, (key, inner) in enumerate(value.items()):
            yield (b"," if at else b"{") + _encoder.encode(key) + b":"
            yield from _parts(inner)
        yield b"}"
    else:
        yield _encoder.encode(value)


def _dump(numbers: Floats | Ints) -> bytes:
    """orjson reads an array's memory, where msgspec would need an object for each number."""
    return orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)

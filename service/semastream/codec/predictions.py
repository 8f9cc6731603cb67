"""Predictions as they leave the service: as JSON, and as error totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import orjson

from semastream.codec.rendering import Cells, render_rows
from semastream_models.estimators.base import Estimator
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.arrays import COUNT, DETAILS, LOWER, POPULATION, PREDICTED, UPPER

_ESTIMATES = ("predicted", "lower", "upper", "population", "updated")

_encoder = msgspec.json.Encoder()

Source = dict[str, str | list[str] | Ints]
"""The fields of a prediction's `source`: each the same text for all rows, or a column."""


def encode(
    name: str,
    model: Estimator[Any],
    ids: list[str] | None,
    observed: Floats,
    out: Floats,
    source: Source,
    passthrough: Sequence[bytes] | None = None,
) -> list[bytes]:
    """One JSON object for each row of a model's output. A response that is NaN becomes null."""
    fields: dict[str, Any] = {"model": name, "id": ids, "n": out[:, COUNT].astype(np.int64), "observed": observed}
    fields |= zip(_ESTIMATES, out[:, PREDICTED:DETAILS].T, strict=True)
    if model.details_key == "membership":
        # The classes that are not in use come last, and are NaN.
        fields["membership"] = Cells(_dump(out[:, DETAILS:])[1:-1].replace(b",null", b"").replace(b"],", b"]\n"))
    else:
        fields["effects"] = dict(zip(model.details, out[:, DETAILS:].T, strict=True))
    *parts, closing = _parts(fields | ({"source": source} if source else {}))
    if passthrough is not None:
        parts.append(Cells(b"\n".join([b"," + each[1:-1] if len(each) > 2 else b"" for each in passthrough])))
    return render_rows([*parts, closing], len(out))


def _parts(value: Any) -> Iterator[bytes | Cells]:
    """The JSON of a value in which lists and arrays stand for columns."""
    if isinstance(value, Cells):
        yield value
    elif isinstance(value, list):
        yield Cells(_encoder.encode_lines(value))
    elif isinstance(value, np.ndarray):
        yield Cells(memoryview(_dump(value))[1:-1], b",")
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


@dataclass
class Score:
    """Totals over predictions whose response was known. The error is absolute, or for a binary model the log loss."""

    scored: int = 0
    error: float = 0.0
    population_error: float = 0.0
    covered: int = 0

    @staticmethod
    def of(observed: Floats, out: Floats, *, binary: bool) -> "Score":
        known = ~np.isnan(observed)
        y, rows = observed[known], out[known, :DETAILS]
        misses = np.abs(rows[:, [PREDICTED, POPULATION]] - y[:, None])
        error, population = (-np.log1p(-misses.clip(max=1 - 1e-15)) if binary else misses).sum(axis=0).tolist()
        return Score(len(y), error, population, int(((rows[:, LOWER] <= y) & (y <= rows[:, UPPER])).sum()))

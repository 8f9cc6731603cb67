"""Predictions as they leave the service: as JSON, and as error totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import orjson
from numpy.typing import NDArray

from semastream.codec.rendering import Varying, render_rows
from semastream_models.runtime import (
    COUNT,
    DETAILS,
    DRIFT,
    HELD,
    HELD_REASONS,
    LOWER,
    POPULATION,
    PREDICTED,
    TAIL,
    UPPER,
    Engine,
    Family,
    Floats,
    Ints,
    Rows,
    select,
)

_ESTIMATES = ("predicted", "lower", "upper", "population", "updated")

_encoder = msgspec.json.Encoder()

Source = dict[str, str | list[str] | Ints]
"""The fields of a prediction's `source`: each the same text for all rows, or a column."""


def columns(
    name: str,
    model: Engine,
    ids: list[str] | None,
    rows: Rows | Floats,
    out: Floats,
    source: Source,
    groups: NDArray[np.object_] | None = None,
    *,
    version: int | None = None,
) -> dict[str, Any]:
    """The fields of every prediction, nested as in its JSON. Each is a constant, or a list or an array over the rows.

    `version` is that of the deployment's models, if there is a deployment.
    """
    if not isinstance(rows, Rows):
        blank = Rows.blank(len(rows), 0)
        rows = blank._replace(y=rows, groups=blank.groups if groups is None else groups)
    chosen = model.spec.options.fields
    fields: dict[str, Any] = {"model": name, "id": ids}
    for field in _usual_fields(model) if chosen is None else chosen:
        fields[field] = version if field == "version" else _column(field, model, rows, out)
    return fields | ({"source": source} if source else {})


def held_reasons(out: Floats) -> list[str | None]:
    """Why each event was held, if it was."""
    return select((None, *HELD_REASONS), out[:, HELD].astype(np.int64))


def encode(
    name: str,
    model: Engine,
    ids: list[str] | None,
    rows: Rows | Floats,
    out: Floats,
    source: Source,
    passthrough: Sequence[bytes] | None = None,
    groups: NDArray[np.object_] | None = None,
    *,
    version: int | None = None,
) -> list[bytes]:
    """One JSON object for each row of a model's output. NaN, as for a missing response, becomes null."""
    *parts, closing = _parts(columns(name, model, ids, rows, out, source, groups, version=version))
    if out[:, HELD].any():
        parts.append(Varying("\n".join(f',"held":"{each}"' if each else "" for each in held_reasons(out)).encode()))
    if passthrough is not None:
        parts.append(Varying(b"\n".join([b"," + each[1:-1] if len(each) > 2 else b"" for each in passthrough])))
    return render_rows([*parts, closing], len(out))


def _usual_fields(model: Engine) -> list[str]:
    spec = model.spec
    own = {"drift": spec.options.drift, "probabilities": spec.family.levels, "groups": spec.design.factors[1:]}
    return ["n", "observed", *_ESTIMATES, model.details_key, *(field for field, present in own.items() if present)]


def _column(field: str, model: Engine, rows: Rows, out: Floats) -> Any:
    details = out[:, DETAILS : DETAILS + len(model.details)]
    match field:
        case "n":
            return out[:, COUNT].astype(np.int64)
        case "observed":
            return rows.y
        case "effects":
            return dict(zip(model.details, details.T, strict=True))
        case "membership":
            return details
        case "groups":
            return _groups(model, rows.groups, out[:, DETAILS + len(model.details) :])
        case "probabilities":
            return out[:, out.shape[1] - len(model.spec.family.levels) :]
        case "drift":
            return out[:, DRIFT]
        case "tail":
            return np.where(np.isnan(rows.y), np.nan, out[:, TAIL])
        case "time":
            return rows.time if model.spec.options.time else np.where(rows.timestamp, rows.timestamp, np.nan)
    return out[:, PREDICTED + _ESTIMATES.index(field)]


def _groups(model: Engine, levels: NDArray[np.object_], out: Floats) -> dict[str, Any]:
    remaining = iter(out.T)
    return {
        factor.name: {
            "level": own.tolist(),
            "n": next(remaining).astype(np.int64),
            "effects": {term: next(remaining) for term in factor.columns.names},
        }
        for factor, own in zip(model.spec.design.factors[1:], levels.T, strict=True)
    }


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


@dataclass
class Score:
    """Totals over predictions whose response was known and not held. The error is the family's loss."""

    scored: int = 0
    error: float = 0.0
    population_error: float = 0.0
    covered: int = 0

    @staticmethod
    def of(observed: Floats, out: Floats, family: Family) -> "Score":
        known = ~np.isnan(observed) & (out[:, HELD] == 0)
        y, rows = observed[known], out[known, :DETAILS]
        error, population = (float(family.loss(y, rows[:, column]).sum()) for column in (PREDICTED, POPULATION))
        return Score(len(y), error, population, int(((rows[:, LOWER] <= y) & (y <= rows[:, UPPER])).sum()))

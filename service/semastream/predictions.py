"""Predictions as they leave the service: as JSON, and as error totals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from semastream_models.compiled import Floats
from semastream_models.model import Model
from semastream_models.state import COUNT, DETAILS, LOWER, POPULATION, PREDICTED, UPPER

_encode = msgspec.json.Encoder().encode


class TopicSource(msgspec.Struct, gc=False):
    topic: str
    partition: int
    offset: int


class FileSource(msgspec.Struct, gc=False):
    file: str
    line: int


class _Prediction(msgspec.Struct, gc=False, omit_defaults=True):
    model: str
    id: str | None
    n: int
    observed: float | None
    predicted: float
    lower: float
    upper: float
    population: float
    updated: float
    effects: Any = None
    membership: Any = None
    source: Any = None


def encode(
    name: str,
    model: Model[Any],
    ids: Sequence[str] | None,
    observed: Floats,
    out: Floats,
    sources: Iterable[object],
    passthrough: Sequence[bytes] | None = None,
) -> list[bytes]:
    """One JSON object for each row of a model's output. A response that is NaN becomes null."""
    effects: Iterable[Any] = repeat(None)
    membership: Iterable[Any] = repeat(None)
    details = out[:, DETAILS:]
    if model.details_key == "membership":
        counts = np.count_nonzero(~np.isnan(details), axis=1).tolist()
        membership = [row[:count] for row, count in zip(details.tolist(), counts, strict=True)]
    else:
        effects = _effects(model.details, details)
    counts, numbers = out[:, COUNT].astype(np.int64).tolist(), map(_floats, out[:, PREDICTED:DETAILS].T)
    columns = (repeat(name), repeat(None) if ids is None else ids, counts, _floats(observed), *numbers)
    encoded = list(map(_encode, map(_Prediction, *columns, effects, membership, sources)))
    if passthrough is None:
        return encoded
    return [
        own if len(more) <= 2 else own[:-1] + b"," + more[1:] for own, more in zip(encoded, passthrough, strict=True)
    ]


def _floats(column: Floats) -> Iterable[float]:
    """Python floats that are made one at a time. A list of them all would not fit the processor's cache."""
    return column.data


def _effects(names: tuple[str, ...], values: Floats) -> Iterable[Any]:
    if names and (struct := _effects_struct(names)):
        return map(struct, *map(_floats, values.T))
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


@cache
def _effects_struct(names: tuple[str, ...]) -> Any:
    """A struct encodes faster than a dict, but cannot have a quote or a control character in a field's name."""
    fields = {f"effect{at}": name for at, name in enumerate(names)}
    try:
        return msgspec.defstruct("Effects", list(fields), rename=fields, gc=False)
    except ValueError:
        return None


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

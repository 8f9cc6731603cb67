"""From a user's data to the rows that an engine takes, with errors that name the row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.engine.ranking import read_values
from semastream_models.errors import MissingValueError, ModelError
from semastream_models.library.data import Frame
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.encoding import RowEncoder
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows, select
from semastream_models.spec.values import InvalidEventError, ValueReason, shown
from semastream_models.text import as_text

_STRANGER = "\0"
"""An id that nobody has."""

_PROBLEMS: dict[str, str] = {
    ValueReason.MISSING_FIELD: "{field!r} holds a value that is missing, in row {row}",
    ValueReason.NOT_A_NUMBER: "{field!r} must hold numbers, or be declared in `levels`: in row {row} it {detail}",
    ValueReason.UNKNOWN_LEVEL: (
        "{value} is not a declared level of {field!r}, in row {row}. List every level in `levels` or in a categorical "
        "column, or name one in `other` for the rest"
    ),
    ValueReason.NOT_BINARY: "the response {field!r} must be 0 or 1: in row {row} it {detail}",
}


class Coded(NamedTuple):
    """The rows of a frame that lack no value."""

    kept: Ints
    ids: list[str] | None
    rows: Rows
    levels: NDArray[np.object_]
    """For every row of the frame, its id and then its other levels. They are None where it has none."""


def open_frame(spec: ModelSpec, data: object, *, learning: bool) -> Frame:
    """Check that the columns are there. For predicting, hide the response, and make strangers of missing ids."""
    frame = Frame(data, spec.fields if learning else spec.needed_fields)
    covariates = {each.field for each in spec.design.program.inputs}
    ids = [name for name in dict.fromkeys([*spec.id_fields, *spec.design.group_fields]) if name not in covariates]
    wanted = _wanted_to_learn(spec, frame) if learning else [name for name in spec.required_fields if name not in ids]
    for name in wanted:
        if name not in frame and (frame.names or frame.size):
            raise ModelError(f"the data have no column {name!r}")
    for name in () if learning else set(spec.design.response_fields) - set(spec.needed_fields):
        frame.replace(name, None)
    for name in ids:
        _prepare_ids(frame, name, None if learning or name in spec.options.defaults else _STRANGER)
    return frame


def open_candidates(spec: ModelSpec, context: Mapping[str, object], candidates: object) -> Frame:
    """Each candidate with the context's fields. The individual is a stranger only if none of them has an id."""
    if not isinstance(context, Mapping):
        raise ModelError("the context must be a dict of the fields that the candidates share")
    frame = Frame(candidates, spec.needed_fields)
    frame.fill(context)
    for name in set(spec.design.response_fields) - set(spec.needed_fields):
        frame.replace(name, None)
    for name in dict.fromkeys([*spec.id_fields, *spec.design.group_fields]):
        nobody = (
            name in spec.id_fields and name not in spec.options.defaults and frame.fields.field(name).absent().all()
        )
        _prepare_ids(frame, name, _STRANGER if nobody else None)
    return frame


def numbers(spec: ModelSpec, frame: Frame, field: str) -> Floats:
    """A field that every row must have."""
    values, faults = read_values(spec, frame.fields, field)
    if faults:
        raise _bad_value(frame, min(faults), *faults[min(faults)])
    return values


def _wanted_to_learn(spec: ModelSpec, frame: Frame) -> list[str]:
    """Data that bring remembered fields and no response need only the id."""
    responses = [name for name in spec.response_fields if name not in spec.options.defaults]
    if any(name in frame for name in spec.options.remember) and not any(name in frame for name in responses):
        return list(spec.id_fields)
    return responses + spec.required_fields


def _prepare_ids(frame: Frame, name: str, missing: str | None) -> None:
    """A column of truths can be ids here, though not in an event."""
    column = frame.fields.field(name)
    absent = column.absent()
    first = column.take(np.flatnonzero(~absent)[:1]).values()
    if (missing and absent.any()) or any(isinstance(value, bool) for value in first):
        texts = (as_text(value) if isinstance(value, bool) else value for value in column.values())
        frame.replace(name, [missing if value is None else value for value in texts])


def encode(encoder: RowEncoder, frame: Frame, *, skip_missing: bool) -> Coded:
    """Raises ModelError for the first bad value, and for a missing one if no row is without."""
    ids, rows, faults = encoder.encode(frame.fields)
    bad = [row for row, (_, error) in faults.items() if error.reason != ValueReason.MISSING_FIELD]
    if bad or (faults and (not skip_missing or len(faults) == frame.size)):
        row = min(bad or faults)
        raise _bad_value(frame, row, *faults[row])
    levels = np.column_stack([np.full(frame.size, None) if ids is None else np.array(ids, dtype=object), rows.groups])
    if _STRANGER in "".join(filter(None, levels.flat)):
        levels[np.vectorize(lambda level: _STRANGER in (level or ""))(levels)] = None
    if not faults:
        return Coded(np.arange(frame.size), ids, rows, levels)
    levels[levels == ""] = None
    kept = np.delete(np.arange(frame.size), list(faults))
    return Coded(kept, ids and select(ids, kept), rows.take(kept), levels)


def _bad_value(frame: Frame, row: int, field: str, error: InvalidEventError) -> ModelError:
    value = frame.fields.field(field).take(np.array([row])).values()[0]
    problem = _PROBLEMS.get(error.reason, "in row {row}, {field} {detail}")
    kind = MissingValueError if error.reason == ValueReason.MISSING_FIELD else ModelError
    return kind(problem.format(field=field, value=shown(value), detail=error, row=row))

"""Data as the library takes them: pandas, Polars and Arrow frames, dicts of columns, and lists of dicts.

None of those packages is imported. Their columns are known by the methods that they have.
"""

import math
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semastream_models.errors import ModelError
from semastream_models.spec.columns import Column, Fields, NumberColumn, ObjectColumn
from semastream_models.text import as_text

Data = Any
"""Columns by name, such as a data frame or a dict of lists, or else a list of events, each a dict."""


class Frame:
    """A user's data, whose columns are converted when they are first asked for."""

    def __init__(self, data: Data, wanted: Iterable[str]) -> None:
        self.index = data.index if _package(data) == "pandas" and hasattr(data, "columns") else None
        self.package = _package(data)
        self._given = _by_name(data)
        self._columns: dict[str, Column] = {}
        used = [name for each in wanted for name in (each, each.partition(".")[0]) if name in self._given]
        sizes = {_size(name, self._given[name]) for name in used or self._given}
        if len(sizes) > 1:
            raise ModelError("the data must be columns of one length")
        self.size = sizes.pop() if sizes else len(data) if isinstance(data, list | tuple) else 0

    def __contains__(self, field: str) -> bool:
        return field in self._given or field.partition(".")[0] in self._given

    @property
    def names(self) -> list[str]:
        return list(self._given)

    @property
    def fields(self) -> Fields:
        return Fields(self.size, self.column)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = _column(self._given[name]) if name in self._given else self._absent()
        return self._columns[name]

    def replace(self, name: str, values: list[Any] | None) -> None:
        """Put other values in a column's place, or none."""
        self._columns[name] = self._absent() if values is None else ObjectColumn(values)

    def fill(self, shared: Mapping[str, object]) -> None:
        """Give these values to the rows that lack their fields."""
        for name, value in shared.items():
            own = self.column(name).values() if name in self._given else [None] * self.size
            self._given, value = {**self._given, name: own}, as_json(value)
            self.replace(name, [value if each is None else each for each in own])

    def categories(self, name: str) -> list[str] | None:
        """The levels that a pandas Categorical or a Polars Enum declares, in its order."""
        dtype = getattr(self._given.get(name), "dtype", None)
        categories = getattr(dtype, "categories", None)
        if categories is None or type(dtype).__name__ not in ("CategoricalDtype", "Enum"):
            return None
        return [as_text(as_json(each)) or str(each) for each in categories]

    def is_categorical(self, name: str) -> bool:
        return type(getattr(self._given.get(name), "dtype", None)).__name__ in (
            "CategoricalDtype",
            "Categorical",
            "Enum",
        )

    def _absent(self) -> Column:
        return NumberColumn(np.full(self.size, np.nan))


def as_json(value: object) -> object:
    """A value as an event would have it. Every mark for a missing value becomes None."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _array_column(np.array([value])).values()[0]
    value = value.item() if isinstance(value, np.generic) else value
    value = float(value) if isinstance(value, Decimal) and value != value.to_integral() else value
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, str | int | float):
        return None if isinstance(value, float) and math.isnan(value) else value
    if isinstance(value, Mapping):
        return {key: as_json(inner) for key, inner in value.items()}
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    return value.isoformat() if isinstance(value, date) else str(value)


def _package(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _by_name(data: Data) -> Mapping[str, Any]:
    if isinstance(data, Mapping):
        return data
    if hasattr(data, "collect_schema") and not hasattr(data, "height"):
        raise ModelError("the data are a lazy frame: call collect() first")
    for names in (getattr(data, "column_names", None), getattr(data, "columns", None)):
        if names is not None:
            return {name: data[name] for name in names if isinstance(name, str)}
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in names}
    if hasattr(data, "keys"):
        return dict(data)
    events = list(data) if isinstance(data, Iterable) else [data]
    if not all(isinstance(event, Mapping) for event in events):
        raise ModelError("the data must be a data frame, a dict of columns, or a list of dicts")
    return {name: [event.get(name) for event in events] for name in {name: None for event in events for name in event}}


def _size(name: str, given: Any) -> int:
    shape = getattr(given, "shape", None)
    if shape is not None and len(shape) > 1:
        raise ModelError(f"{name!r} must be one column, but it has the shape {shape}")
    scalar = isinstance(given, str | bytes | Mapping) or shape == () or not hasattr(given, "__len__")
    return 1 if scalar else len(given)


def _column(given: Any) -> Column:
    """Columns with gaps go value by value, since an array would turn their whole numbers into floats."""
    if isinstance(given, list | tuple):
        return _objects(given)
    package, dtype = _package(given), getattr(given, "dtype", None)
    if package == "pyarrow":
        return _objects(given.to_pylist())
    if package == "polars" and (given.null_count() or getattr(dtype, "time_zone", None) or given.dtype.is_nested()):
        return _objects(given.to_list())
    if package == "pandas" and not isinstance(dtype, np.dtype) and hasattr(given, "tolist"):
        return _objects(given.tolist())
    return _array_column(np.atleast_1d(np.asarray(given)))


def _array_column(array: NDArray[Any]) -> Column:
    if array.dtype.kind in "biuf":
        return NumberColumn(array)
    if array.dtype.kind == "m":
        return NumberColumn(array / np.timedelta64(1, "D"))
    if array.dtype.kind == "M":
        texts = np.datetime_as_string(array, unit="D" if np.datetime_data(array.dtype)[0] in "YMWD" else "us")
        return ObjectColumn([None if text == "NaT" else text for text in texts.tolist()])
    return _objects(array.tolist())


def _objects(values: Iterable[object]) -> Column:
    return ObjectColumn([value if type(value) in (str, int) else as_json(value) for value in values])

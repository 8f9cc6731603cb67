"""Predictions and effects as tables."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semastream.errors import FatalError
from semastream.files.writing import Table, format_of, table_writer
from semastream_models.runtime import Engine, ModelSpec


def flatten(fields: Mapping[str, Any], size: int, prefix: str = "") -> dict[str, NDArray[Any]]:
    """Nested constants and columns as a table with dotted names. A matrix gives columns numbered from 1."""
    table: dict[str, NDArray[Any]] = {}
    for key, value in fields.items():
        if isinstance(value, np.ndarray) and value.ndim == 2:
            value = {str(at): column for at, column in enumerate(value.T, start=1)}
        if isinstance(value, Mapping):
            table |= flatten(value, size, f"{prefix}{key}.")
        elif isinstance(value, np.ndarray):
            table[prefix + key] = value
        else:
            table[prefix + key] = np.array(value if isinstance(value, list) else [value] * size, object)
    return table


def passthrough_columns(names: Sequence[str], objects: Sequence[bytes]) -> dict[str, list[str | None]]:
    """Copied fields as text, since nothing fixes their types."""
    copies = list(map(json.loads, objects))
    return {
        name: [each if isinstance(each := copy.get(name), str | None) else json.dumps(each) for copy in copies]
        for name in names
    }


def stack(tables: Sequence[Table]) -> dict[str, NDArray[Any]]:
    """The rows of all the tables, under all their columns. Where a table lacks a column, its values are missing."""
    numeric = {name: column.dtype.kind in "biuf" for table in tables for name, column in table.items()}

    def column(table: Table, name: str) -> NDArray[Any]:
        size = len(next(iter(table.values())))
        return table[name] if name in table else np.full(size, np.nan if numeric[name] else None)

    return {name: np.concatenate([column(table, name) for table in tables]) for name in numeric}


def _chosen_groups(engines: Mapping[str, Engine], group: str | None) -> list[tuple[str, str]]:
    """The models and grouping factors to export: every one, or those of this name."""
    every = [(model, each) for model, engine in engines.items() for each in _groups(engine.spec)]
    if chosen := [(model, each) for model, each in every if group in (None, each)]:
        return chosen
    if not every:
        raise FatalError("there are no effects to write: no model has a grouping factor or an id")
    raise FatalError(f"no model groups by {group!r}: choose from {', '.join(dict.fromkeys(each for _, each in every))}")


def _groups(spec: ModelSpec) -> list[str]:
    return [factor.name for factor in spec.design.factors] or list(spec.id_fields)


def check_effects(path: Path, engines: Mapping[str, Engine], group: str | None) -> None:
    """Refuse now what `write_effects` would refuse after all the work."""
    format_of(path)
    _chosen_groups(engines, group)


def write_effects(path: Path, engines: Mapping[str, Engine], group: str | None = None) -> None:
    """A row for each level of each grouping factor, or of the one that is named. The engines must hold every record."""
    tables = []
    for model, name in _chosen_groups(engines, group):
        levels, *_ = (effects := engines[model].effects(name)).values()
        names = {"model": model, "group": name, "level": levels}
        tables.append(flatten(names | dict(list(effects.items())[1:]), len(levels)))
    with table_writer(path) as write:
        write(stack(tables))

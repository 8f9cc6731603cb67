"""How each column of a file is read, given what the models want of it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from semastream.files import cells
from semastream.files.blocks import Cells
from semastream.files.columns import DictionaryColumn, NumericColumn
from semastream.files.notation import DateOrder, Decimal
from semastream_models.runtime import Column, Levels, ModelSpec, ObjectColumn


@dataclass(frozen=True)
class Reading:
    ids: frozenset[str]
    levels: dict[str, Levels]
    numeric: frozenset[str]
    """Covariates that have no levels, responses, weights and times."""
    decimal: Decimal = "point"
    dates: DateOrder | None = None

    @staticmethod
    def of(specs: Iterable[ModelSpec]) -> "Reading":
        ids: set[str] = set()
        levels: dict[str, set[str]] = defaultdict(set)
        numeric: set[str] = set()
        for spec in specs:
            ids.update(*spec.design.group_parts.values() or [spec.id_fields])
            numeric.update(name for name in spec.fields if name not in spec.design.levels)
            for name, own in spec.design.levels.items():
                levels[name].update(own)
        known = {name: Levels(sorted(own)) for name, own in levels.items()}
        return Reading(frozenset(ids), known, frozenset(numeric - ids))

    def column(self, name: str, raw: Cells) -> Column:
        declared = self.levels[name].codes if name in self.levels else {}
        if name in self.ids:
            return DictionaryColumn.of(raw, partial(cells.id_value, declared))
        if name in self.numeric:
            return NumericColumn.of(raw, self.decimal, partial(cells.number_value, declared, self.decimal, self.dates))
        if name in self.levels:
            return DictionaryColumn.of(raw, partial(cells.level_value, self.levels[name], self.decimal))
        stored = raw.stored_values()
        return DictionaryColumn.of(raw, cells.text_value) if stored is None else ObjectColumn(stored)

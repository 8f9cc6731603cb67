"""Traits: fields that an individual sends once, and that are filled into their later events."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from semastream_models.engine.holding.codes import MISSING_TRAIT, TRAITS_ONLY
from semastream_models.numeric.jit import Flags, Floats, Ints, batch_kernel
from semastream_models.spec.rows import Rows
from semastream_models.spec.traits import Traits
from semastream_models.state.attachment import Attachment
from semastream_models.state.table import Table

# The codes below MISSING_TRAIT count through the traits, and so name the one that is missing.
_UNDEFINED = MISSING_TRAIT


@batch_kernel
def _fill(given: Floats, required: Flags, forget: Flags, owners: Ints, memory: Floats, codes: Ints) -> None:
    """Row by row, remember the traits that are given and fill in the others. A row with a fault changes nothing."""
    for row in range(len(given)):
        own = memory[owners[row]]
        for trait in range(len(own)):
            lacking = required[trait] and math.isnan(given[row, trait]) and math.isnan(own[trait])
            if lacking and codes[row] == 0 and not forget[row]:
                codes[row] = MISSING_TRAIT - 1 - trait
        for trait in range(len(own) if codes[row] > MISSING_TRAIT else 0):
            if forget[row]:
                own[trait] = math.nan
            elif math.isnan(given[row, trait]):
                given[row, trait] = own[trait]
            else:
                own[trait] = given[row, trait]


class TraitMemory(Attachment):
    """Beside each record, a number for each trait: NaN until the individual has sent it."""

    def __init__(self, traits: Traits, table: Table) -> None:
        self._traits, self._table = traits, table
        self._known = np.full((0, len(traits.columns)), np.nan)
        self.defaulted: Counter[str] = Counter()
        """How often each field's default has stood in for a trait."""

    @property
    def _by_slot(self) -> Floats:
        if (extra := len(self._table.records) - len(self._known)) > 0:
            self._known = np.pad(self._known, ((0, extra), (0, 0)), constant_values=np.nan)
        return self._known

    def complete(self, rows: Rows, slots: Ints, *, remember: bool) -> tuple[Rows, Ints]:
        """The rows with their traits filled in, and their codes for the column HELD."""
        distinct, owners = np.unique(slots, return_inverse=True) if remember else (slots, np.arange(len(slots)))
        given, before = np.ascontiguousarray(rows.values[:, self._traits.columns]), self._by_slot[distinct]
        brings_traits, preset = ~np.isnan(given).all(axis=1), np.where(rows.weight == 0.0, TRAITS_ONLY, 0)
        while True:
            traits, memory, codes = given.copy(), before.copy(), preset.copy()
            _fill(traits, np.isnan(self._traits.defaults), rows.forget, owners, memory, codes)
            filled = rows._replace(values=rows.values.copy(), y=rows.y.copy(), offset=rows.offset.copy())
            filled.values[:, self._traits.columns] = traits
            usable, defaulted = self._traits.complete(filled._replace(weight=np.where(codes < 0, 0.0, rows.weight)))
            undefined = ~usable & (codes == 0)
            if not len(spoilers := np.flatnonzero(undefined & brings_traits)):
                break
            # Such a row must not be remembered. Each individual's first one may be the cause of their others.
            preset[spoilers[np.unique(owners[spoilers], return_index=True)[1]]] = _UNDEFINED
        codes[undefined] = _UNDEFINED
        if remember:
            self._table.changed[distinct] |= ((memory != before) & ~(np.isnan(memory) & np.isnan(before))).any(axis=1)
            self._by_slot[distinct] = memory
            self.defaulted.update(defaulted)
        return filled, codes

    def fault(self, code: int) -> str:
        if code == _UNDEFINED:
            return f"a term of the formula is not defined for the values of {', '.join(map(repr, self.fields))}"
        field = self._traits.fields[MISSING_TRAIT - 1 - code]
        return f"{field!r} is missing, and none is remembered for this individual"

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(self._traits.fields))

    def describe(self, slot: int) -> dict[str, float | bool | str]:
        return self._traits.describe(self._by_slot[slot])

    @property
    def nbytes(self) -> int:
        return len(self._table) * 8 * self._known.shape[1]

    def occupied(self, slots: Ints) -> Flags:
        return np.asarray(~np.isnan(self._by_slot[slots]).all(axis=1))

    def dump(self, slots: Ints) -> Sequence[bytes]:
        return [row.tobytes() for row in self._by_slot[slots].astype("<f8")]

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        self._by_slot[slots] = np.frombuffer(b"".join(stored), dtype="<f8").reshape(len(slots), -1)

    def release(self, slots: Ints) -> None:
        self._by_slot[slots] = np.nan

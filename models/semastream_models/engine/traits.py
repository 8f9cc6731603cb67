"""Traits: fields that an individual sends once, and that are filled into their later events."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints, batch_kernel
from semastream_models.spec.rows import Operation, Rows
from semastream_models.spec.traits import Traits
from semastream_models.state.attachment import Attachment
from semastream_models.state.table import Table

_NONE = -1
_FORGET, _TRAITS, _CLEAR_TRAITS, _OBSERVE = map(
    int, (Operation.FORGET, Operation.TRAITS, Operation.CLEAR_TRAITS, Operation.OBSERVE)
)


@batch_kernel
def _fill(given: Floats, required: Flags, operation: Ints, owners: Ints, memory: Floats, lacking: Ints) -> None:
    """Row by row, remember the traits that are given and fill in the others.

    An event that still lacks a required trait changes nothing, and has that trait's column in `lacking`.
    """
    for row in range(len(given)):
        own, asked = memory[owners[row]], operation[row]
        for trait in range(len(own) if asked != _TRAITS else 0):
            if asked in (_FORGET, _CLEAR_TRAITS):
                own[trait] = math.nan
            elif lacking[row] == _NONE and required[trait] and math.isnan(given[row, trait]) and math.isnan(own[trait]):
                lacking[row] = trait
        for trait in range(len(own) if lacking[row] == _NONE else 0):
            if math.isnan(given[row, trait]):
                given[row, trait] = own[trait]
            elif asked in (_OBSERVE, _TRAITS):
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

    def complete(self, rows: Rows, slots: Ints) -> tuple[Rows, dict[int, str]]:
        """The rows with their traits filled in, and what is wrong with each event for which that cannot be done."""
        distinct, owners = np.unique(slots, return_inverse=True)
        given, before = np.ascontiguousarray(rows.values[:, self._traits.columns]), self._by_slot[distinct]
        brings_traits, operation = ~np.isnan(given).all(axis=1), rows.operation.copy()
        while True:
            traits, memory, lacking = given.copy(), before.copy(), np.full(len(slots), _NONE)
            _fill(traits, np.isnan(self._traits.defaults), operation, owners, memory, lacking)
            filled = rows._replace(values=rows.values.copy(), y=rows.y.copy(), offset=rows.offset.copy())
            filled.values[:, self._traits.columns] = traits
            usable, defaulted = self._traits.complete(filled, wanted := rows.is_event & (lacking == _NONE))
            undefined = wanted & ~usable
            if not len(spoilers := np.flatnonzero(undefined & brings_traits & (operation == Operation.OBSERVE))):
                break
            # Such a row must not be remembered. Each individual's first one may be the cause of their others.
            operation[spoilers[np.unique(owners[spoilers], return_index=True)[1]]] = Operation.ASK
        self._table.changed[distinct] |= ((memory != before) & ~(np.isnan(memory) & np.isnan(before))).any(axis=1)
        self._by_slot[distinct] = memory
        if (rows.operation != Operation.ASK).any():
            self.defaulted.update(defaulted)
        return filled, {row: self._fault(lacking[row]) for row in np.flatnonzero(rows.is_event & ~usable).tolist()}

    def _fault(self, lacking: int) -> str:
        if lacking != _NONE:
            return f"{self._traits.fields[lacking]!r} is missing, and none is remembered for this individual"
        fields = ", ".join(map(repr, dict.fromkeys(self._traits.fields)))
        return f"a term of the formula is not defined for the values of {fields}"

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

"""Traits: fields that an individual sends once, and that are filled into their later events."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints, batch_kernel
from semastream_models.spec.rows import Operation, Rows
from semastream_models.spec.traits import Described, Traits
from semastream_models.state.attachment import Attachment
from semastream_models.state.table import Table

_NONE = -1
_FORGET, _TRAITS, _CLEAR_TRAITS, _OBSERVE = map(
    int, (Operation.FORGET, Operation.TRAITS, Operation.CLEAR_TRAITS, Operation.OBSERVE)
)
_VALUE, _TIMESTAMP = range(2)


@batch_kernel
def _fill(
    given: Floats, required: Flags, operation: Ints, timestamps: Floats, owners: Ints, memory: Floats, lacking: Ints
) -> None:
    """Row by row, remember the traits that are given unless newer ones are known, and fill in the others.

    An event that still lacks a required trait changes nothing, and has that trait's column in `lacking`.
    """
    for row in range(len(given)):
        known, since, asked = memory[owners[row], _VALUE], memory[owners[row], _TIMESTAMP], operation[row]
        for trait in range(len(known) if asked not in (_TRAITS, _FORGET, _CLEAR_TRAITS) else 0):
            if lacking[row] == _NONE and required[trait] and math.isnan(given[row, trait]) and math.isnan(known[trait]):
                lacking[row] = trait
        for trait in range(len(known) if lacking[row] == _NONE else 0):
            is_newest = not 0.0 < timestamps[row] < since[trait]
            if asked == _FORGET or (asked == _CLEAR_TRAITS and is_newest):
                known[trait], since[trait] = math.nan, math.nan
            elif math.isnan(given[row, trait]):
                given[row, trait] = known[trait]
            elif asked in (_OBSERVE, _TRAITS) and is_newest:
                known[trait], since[trait] = given[row, trait], timestamps[row]


class TraitMemory(Attachment):
    """Beside each record, each trait and the timestamp of the event that brought it: NaN until there is one."""

    def __init__(self, traits: Traits, table: Table) -> None:
        self._traits, self._table = traits, table
        self._known = np.full((0, 2, len(traits.columns)), np.nan)
        self.defaulted: Counter[str] = Counter()
        """How often each field's default has stood in for a trait."""

    @property
    def _by_slot(self) -> Floats:
        if (extra := len(self._table.state.records) - len(self._known)) > 0:
            room = max(extra, len(self._known) // 2)
            self._known = np.pad(self._known, ((0, room), (0, 0), (0, 0)), constant_values=np.nan)
        return self._known

    def complete(self, rows: Rows, slots: Ints) -> tuple[Rows, dict[int, str]]:
        """The rows with their traits filled in, and what is wrong with each event for which that cannot be done."""
        distinct, owners = np.unique(slots, return_inverse=True)
        given, before = np.ascontiguousarray(rows.values[:, self._traits.columns]), self._by_slot[distinct]
        brings_traits, operation = ~np.isnan(given).all(axis=1), rows.operation.copy()
        while True:
            traits, memory, lacking = given.copy(), before.copy(), np.full(len(slots), _NONE)
            _fill(traits, np.isnan(self._traits.defaults), operation, rows.timestamp, owners, memory, lacking)
            filled = rows._replace(values=rows.values.copy(), y=rows.y.copy(), offset=rows.offset.copy())
            filled.values[:, self._traits.columns] = traits
            usable, defaulted = self._traits.complete(filled, wanted := rows.is_event & (lacking == _NONE))
            undefined = wanted & ~usable
            if not len(spoilers := np.flatnonzero(undefined & brings_traits & (operation == Operation.OBSERVE))):
                break
            # Such a row must not be remembered. Each individual's first one may be the cause of their others.
            operation[spoilers[np.unique(owners[spoilers], return_index=True)[1]]] = Operation.ASK
        self._table.changed[distinct] |= (memory.view(np.int64) != before.view(np.int64)).any(axis=(1, 2))
        self._by_slot[distinct] = memory
        if (rows.operation != Operation.ASK).any():
            self.defaulted.update(defaulted)
        return filled, {row: self._fault(lacking[row]) for row in np.flatnonzero(rows.is_event & ~usable).tolist()}

    def inherit(self, slots: Ints, described: Sequence[Described]) -> None:
        """Fill in unknown traits with what another model remembers. Any event may replace them, however old."""
        known = self._by_slot[slots, _VALUE]
        self._by_slot[slots, _VALUE] = np.where(np.isnan(known), self._traits.read(described), known)

    def _fault(self, lacking: int) -> str:
        if lacking != _NONE:
            return f"{self._traits.fields[lacking]!r} is missing, and none is remembered for this individual"
        fields = ", ".join(map(repr, dict.fromkeys(self._traits.fields)))
        return f"a term of the formula is not defined for the values of {fields}"

    def describe(self, slot: int) -> Described:
        return self._traits.describe(self._by_slot[slot, _VALUE])

    @property
    def nbytes(self) -> int:
        return len(self._table) * 16 * self._known.shape[2]

    def occupied(self, slots: Ints) -> Flags:
        return np.asarray(~np.isnan(self._by_slot[slots, _VALUE]).all(axis=1))

    def dump(self, slots: Ints) -> Sequence[bytes]:
        return [row.tobytes() for row in self._by_slot[slots].astype("<f8")]

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        """Format 2 has no timestamps."""
        whole = b"".join(own.ljust(16 * self._known.shape[2], b"\0") for own in stored)
        self._by_slot[slots] = np.frombuffer(whole, dtype="<f8").reshape(len(slots), 2, -1)

    def release(self, slots: Ints) -> None:
        self._by_slot[slots] = np.nan

"""Checking a batch of Avro messages and finding their fields, without making a Python object for any.

Nothing here recurses or trusts a length, so no message can exhaust the stack or the memory. The functions take a
position in the text and return the next. On a fault they return one beyond any text, from which each fails again.

A value is three integers: its node in the schema, where its content starts, and a number. That is the value itself for
a long, a boolean or an enum, and the content's length for other scalars.
"""

from typing import NamedTuple

import numpy as np

from semastream.codec.events.avro_schema import (
    BOOLEAN,
    BYTES,
    DOUBLE,
    ENUM,
    FLOAT,
    LONG,
    MAP,
    RECORD,
    STRING,
    UNION,
    Tables,
)
from semastream_models.runtime import Bytes, Ints, batch_kernel, jit, jit_inline

BROKEN, TOO_DEEP, TOO_MANY = 2**62, 2**62 + 1, 2**62 + 2
NODE, START, NUMBER = range(3)

# A null takes no bytes, so a short message could hold any number of them.
_VALUES_PER_BYTE = 16
_COUNTLESS = 2**48


class Source(NamedTuple):
    text: Bytes
    schema: Tables
    stack: Ints
    """A row for each level that a message may have: a node, and how far it has been read."""


@batch_kernel
def read_messages(source: Source, root: int, bounds: Ints, values: Ints, ends: Ints) -> None:
    """Read the value that starts at each bound, and note where it ends."""
    for row in range(len(values)):
        start, stop = bounds[row], bounds[row + 1]
        most = len(source.schema.members) + _VALUES_PER_BYTE * (stop - start + 1)
        ends[row] = _read(source, root, start, stop, most, values, row)


@batch_kernel
def read_members(source: Source, values: Ints, counts: Ints, members: Ints) -> None:
    """Count the members of checked records, arrays or maps, and list as many as there is room for, end to end."""
    total, stop = 0, len(source.text)
    for row in range(len(values)):
        before = total
        node, count, at = _next_member(source, values[row, NODE], 0, values[row, START], stop)
        while node >= 0:
            at = _read(source, node, at, stop, _COUNTLESS, members, min(total, len(members) - 1))
            node, count, at = _next_member(source, values[row, NODE], count, at, stop)
            total += 1
        counts[row] = total - before


@jit_inline
def _read(source: Source, node: int, at: int, stop: int, most: int, values: Ints, row: int) -> int:
    node, start = _branch(source, node, at, stop)
    if source.schema.kinds[node] < RECORD:
        at, start, number = _scalar(source, node, start, stop)
    else:
        at, number = _skip(source, node, start, stop, most), 0
    values[row, NODE], values[row, START], values[row, NUMBER] = node, start, number
    return at


@jit
def _skip(source: Source, node: int, at: int, stop: int, most: int) -> int:
    """Skip a value that is made of at most so many."""
    stack, depth = source.stack, 0
    for _ in range(most):
        node, at = _branch(source, node, at, stop)
        if source.schema.kinds[node] < RECORD:
            at = _scalar(source, node, at, stop)[0]
        elif depth == len(stack):
            return TOO_DEEP
        else:
            stack[depth, 0], stack[depth, 1] = node, 0
            depth += 1
        node = -1
        while node < 0:
            if depth == 0 or at > stop:
                return at
            node, stack[depth - 1, 1], at = _next_member(source, stack[depth - 1, 0], stack[depth - 1, 1], at, stop)
            depth -= int(node < 0)
    return TOO_MANY


@jit_inline
def _next_member(source: Source, node: int, count: int, at: int, stop: int) -> tuple[int, int, int]:
    """The next member's node, or -1 at the end. `count` is of a record's fields so far, or of a block's items to go."""
    schema = source.schema
    if schema.kinds[node] == RECORD:
        return (schema.members[schema.firsts[node] + count] if count < schema.sizes[node] else -1), count + 1, at
    is_map = int(schema.kinds[node] == MAP)  # its keys and values take turns
    if count == 0:
        at, count = _long(source.text, at, stop)
        if count < 0:  # the block's size in bytes follows
            at, count = _long(source.text, at, stop)[0], -max(count, -_COUNTLESS)
        count = min(count, _COUNTLESS) << is_map
    return (schema.members[schema.firsts[node] + (count & is_map)] if count else -1), count - 1, at


@jit_inline
def _branch(source: Source, node: int, at: int, stop: int) -> tuple[int, int]:
    """For a union, the branch that the value takes."""
    schema = source.schema
    if schema.kinds[node] != UNION:
        return node, at
    at, branch = _long(source.text, at, stop)
    return (schema.members[schema.firsts[node] + branch], at) if 0 <= branch < schema.sizes[node] else (0, BROKEN)


@jit_inline
def _scalar(source: Source, node: int, at: int, stop: int) -> tuple[int, int, int]:
    """The next position, where the content starts, and the value's number."""
    kind, length = source.schema.kinds[node], source.schema.sizes[node]
    if kind in (LONG, ENUM):
        end, number = _long(source.text, at, stop)
        return (end if kind == LONG or 0 <= number < length else BROKEN), at, number
    if kind == BOOLEAN:
        return (at + 1, at, source.text[at] & 1) if at < stop and source.text[at] < 2 else (BROKEN, at, 0)
    if kind in (BYTES, STRING):
        at, length = _long(source.text, at, stop)
    elif kind in (FLOAT, DOUBLE):
        length = 4 if kind == FLOAT else 8
    return _advance(at, length, stop), at, length


@jit_inline
def _advance(at: int, length: int, stop: int) -> int:
    return at + length if 0 <= length <= stop - at else BROKEN


@jit_inline
def _long(text: Bytes, at: int, stop: int) -> tuple[int, int]:
    """A zigzag varint: seven bits to a byte, of which the very first is the sign."""
    if at >= stop:
        return BROKEN, 0
    byte = np.int64(text[at])
    sign, magnitude, shift = byte & 1, (byte & 0x7F) >> 1, 6
    while byte & 0x80:
        at += 1
        if at >= stop or (shift == 62 and text[at] > 1):
            return BROKEN, 0
        byte = np.int64(text[at])
        magnitude, shift = magnitude | (byte & 0x7F) << shift, shift + 7
    return at + 1, int(magnitude ^ -sign)

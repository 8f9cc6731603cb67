"""The arrays of cells and of levels, as kernels work on them. cells.py and levels.py look after their size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.numeric.jit import Flags, Floats, Ints

START, LENGTH, ROOM = range(3)
PAGE = 128
"""Shares to a page."""
UNSEEN = 0
"""The number of no level. Its sums are always zero."""


class Cells(NamedTuple):
    """The cells of all slots."""

    rows: Floats
    extents: Ints  # for each slot: START, LENGTH and ROOM
    end: Ints  # one number: where the rows begin that no slot has had


class Levels(NamedTuple):
    """The levels of all factors are numbered together."""

    totals: Floats  # (level, sums)
    signs: Ints  # for each level, bits that give the signs of its probes
    share_of: NDArray[np.int32]  # (level, shard): the number of a share, or NO_LEVEL
    shares: Floats  # (shard, share, sums)
    level_of: Ints  # (shard, share), or NO_LEVEL for a vacant share
    used: Ints  # for each shard, how many shares are not vacant
    first_vacant: Ints  # for each shard, a number below which none is
    changed: Flags  # (shard, page)

"""The messages of a join's two logs, besides packets. Each is in an envelope, and a mark is told by its key."""

import zlib
from collections.abc import Sequence

import msgspec
import numpy as np

from semastream.config.model import Response
from semastream_models.runtime import Ints

MARK = b"mark"


class Mark(msgspec.Struct, array_like=True):
    """Says that all with a timestamp before this time stand before it in the log."""

    time: float
    proved: bool
    """Otherwise it holds only as far as the input's timestamps are in order."""


class Outcome(msgspec.Struct, array_like=True, gc=False):
    """A message of the outcome log is a list of these."""

    match: str
    time: float
    responses: dict[str, Response | None]
    """For each model, the response's field before any function of the formula. None if the model refused it."""
    identity: str | None
    """What an outcome that is sent again has in common with the first."""
    partition: int
    offset: int
    """Where it came from. For a file, that is its line."""


def partitions_for(matches: Sequence[str], count: int) -> Ints:
    """A request and its outcomes wait in partitions with the same number."""
    return np.fromiter(map(zlib.crc32, map(str.encode, matches)), np.int64, len(matches)) % count

"""Columns as one JSON object for each row."""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import msgspec

_encode = msgspec.json.Encoder(enc_hook=str, decimal_format="number").encode


def json_objects(names: Sequence[str], columns: Sequence[Sequence[object]]) -> list[bytes]:
    """A value that is None is left out."""
    return list(map(_encode, map(_row_type(tuple(names)), *columns)))


@lru_cache(maxsize=16)
def _row_type(names: tuple[str, ...]) -> Callable[..., Any]:
    """A struct is made and encoded in a third of a dict's time, but takes no key that JSON has to escape."""
    if any(json.dumps(name, ensure_ascii=False)[1:-1] != name for name in names):
        return lambda *row: {name: value for name, value in zip(names, row, strict=True) if value is not None}
    keys = {f"field{at}": name for at, name in enumerate(names)}
    return msgspec.defstruct("Row", [(key, object, None) for key in keys], rename=keys, omit_defaults=True, gc=False)

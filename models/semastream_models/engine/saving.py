"""A model with all that it has learned, as one file: a zip archive of JSON and NumPy arrays, with no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from semastream_models.engine.engine import Engine
from semastream_models.errors import ModelError
from semastream_models.estimators.registry import define
from semastream_models.state.layout import FORMAT

_HEADER, _ATTACHMENTS = "model.json", "attachments.msgpack"
_ARRAYS = ("records", "shard_of", "sums", "params")


class Saved(NamedTuple):
    engine: Engine
    extras: dict[str, Any]
    """Whatever else the caller wanted to keep, as JSON values."""


class _Attachments(msgspec.Struct):
    by_slot: dict[int, dict[str, bytes]]
    pages: list[dict[str, bytes]]


def save(engine: Engine, path: Path, extras: Mapping[str, Any] | None = None) -> None:
    """Write an engine that has every record in memory. The file appears only when it is whole."""
    spec, table, state = engine.spec, engine.table, engine.state
    header = {
        "format": FORMAT,
        "model": {"kind": spec.kind, "formula": spec.design.text, "levels": spec.design.levels},
        "options": spec.options.model_dump(mode="json", exclude_defaults=True),
        "origin": None if engine.origin is None else engine.origin.tolist(),
        "ids": table.ids[: len(state.records)].tolist(),
        "free_slots": table.free_slots,
        "extras": dict(extras or {}),
    }
    slots = np.arange(len(state.records))
    arrays = table.dump_records(slots), state.shard_of, table.dump_sums(), table.dump_params()
    attachments = _Attachments(
        table.dump_attachments(slots),
        [table.dump_pages(shard, changed_only=False) for shard in range(len(table.sums))],
    )
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                # A bare ZipInfo has no time of writing, so the same model gives the same bytes.
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
                archive.writestr(zipfile.ZipInfo(_ATTACHMENTS), msgspec.msgpack.encode(attachments))
                for name, array in zip(_ARRAYS, arrays, strict=True):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path) -> Saved:
    """Read what `save` wrote. Raises ModelError for any other file, and OSError if it cannot be opened."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except ModelError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise ModelError(f"{path} is not a saved learner, or is damaged: {error}") from None


def _read(archive: zipfile.ZipFile, path: Path) -> Saved:
    header = json.loads(archive.read(_HEADER))
    if (version := header["format"]) > FORMAT:
        raise ModelError(f"{path} has format {version}, and this release reads up to {FORMAT}: use the newer release")
    records, shard_of, sums, params = (
        np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False) for name in _ARRAYS
    )
    attachments = msgspec.msgpack.decode(archive.read(_ATTACHMENTS), type=_Attachments)

    engine = Engine(define(**header["model"], **header["options"]), len(sums), max(len(records), 1))
    if header["origin"] is not None:
        engine.anchor(np.array(header["origin"]))
    table, slots = engine.table, np.arange(len(records))
    table.restore_slots(header["ids"], shard_of, header["free_slots"])
    records, sums, params = (
        layout.migrate(stored, layout.as_of(version))
        for layout, stored in zip(table.layouts, (records, sums, params), strict=True)
    )
    table.load_records(slots, records)
    table.load_params(params)
    for shard, own in enumerate(sums):
        table.load_sums(shard, own)
    for shard, pages in enumerate(attachments.pages):
        table.load_pages(shard, pages)
    table.load_attachments(slots, attachments.by_slot)
    return Saved(engine, header["extras"])

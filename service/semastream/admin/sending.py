"""Producing events to the input topic."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np

from semastream.codec.events.decoded import Decoded
from semastream.config import Config
from semastream.files.job import Job
from semastream.files.source import Batch
from semastream.files.survey import Report
from semastream.kafka.sender import Sender
from semastream.kafka.topics import Topics
from semastream_models.runtime import InvalidEventError, as_text, to_time

_NOW, _NO_TIME = 0, -1
"""Timestamps with a meaning of their own. The service dead-letters an event that needs a time and has none."""


def input_sender(config: Config) -> Sender:
    Topics(config).create_missing(input_only=True)
    return Sender(config)


def send_batch(sender: Sender, topic: str, payloads: Sequence[bytes], decoded: Decoded) -> None:
    sender.send_many(topic, zip(payloads, _ids(decoded, len(payloads)), repeat(_NOW)))


def _ids(decoded: Decoded, size: int) -> list[str | None]:
    """Events are keyed by their ids, to keep each individual's order."""
    ids = np.full(size, None)
    for events in reversed(decoded.events.values()):
        if events.ids is not None:
            ids[events.positions] = events.ids
    return list(ids)


def send_file(job: Job, report: Report) -> None:
    """Bad rows go too, to be dead-lettered. A field that the service takes from the key or timestamp is put there."""
    sender, settings = input_sender(job.config), job.config.events
    for batch, decoded in job.chunks(every_column=True):
        payloads = _messages(batch)
        keys: Iterable[str | bytes | None] = _ids(decoded, len(payloads))
        timestamps: Iterable[int] = repeat(_NOW)
        if settings.key_field is not None:
            keys = chain((_key(value, settings.key_format) for value in batch.values(settings.key_field)), repeat(None))
        if settings.timestamp_field is not None:
            stamp = partial(_timestamp, _time_options(job.config, settings.timestamp_field))
            timestamps = chain(map(stamp, batch.values(settings.timestamp_field)), timestamps)
        sender.send_many(job.config.kafka.input_topic, zip(payloads, keys, timestamps, strict=False))
        report(batch.block.share_read)
    sender.finish()


def _key(value: object, key_format: str) -> str | bytes | None:
    text = as_text(value)
    if text is not None and key_format == "integer":
        with suppress(ValueError, OverflowError):
            return int(text).to_bytes(8, signed=True)
        return None
    return json.dumps(text) if text and key_format == "auto" and text[0] in '{"' else text


def _time_options(config: Config, field: str) -> dict[str, Any]:
    """How the first model that reads this field reads a time."""
    for model in config.models.values():
        if field in model.spec.fields:
            return {"unit": model.spec.options.time_unit, "zone": model.spec.options.time_zone}
    return {}


def _timestamp(options: dict[str, Any], value: object) -> int:
    try:
        return max(round(1000 * to_time(value, **options)), 1)
    except InvalidEventError:
        return _NO_TIME


def file_messages(job: Job) -> Iterator[list[bytes]]:
    return filter(None, (_messages(batch) for batch, _ in job.chunks(every_column=True)))


def _messages(batch: Batch) -> list[bytes]:
    """A row that cannot be made into an event goes as its text."""
    return batch.payloads() + [misfit.text.encode(errors="surrogateescape") for misfit in batch.block.misfits]

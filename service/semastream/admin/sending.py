"""Producing events to the input topic."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, repeat

import numpy as np

from semastream.codec.events.decoded import Decoded
from semastream.codec.events.headers import OWN_TIME
from semastream.config import Config
from semastream.files.job import Job
from semastream.files.source import Batch
from semastream.files.survey import Report
from semastream.kafka.sender import Sender
from semastream.kafka.topics import Topics
from semastream_models.runtime import as_text


def input_sender(config: Config) -> Sender:
    Topics(config).create_missing(input_only=True)
    return Sender(config)


def send_batch(sender: Sender, topic: str, payloads: Sequence[bytes], decoded: Decoded) -> None:
    sender.send_many(topic, zip(payloads, _ids(decoded, len(payloads)), strict=True))


def _ids(decoded: Decoded, size: int) -> list[str | None]:
    """Events are keyed by their ids, to keep each individual's order."""
    ids = np.full(size, None)
    for events in reversed(decoded.events.values()):
        if events.ids is not None:
            ids[events.positions] = events.ids
    return list(ids)


def send_file(job: Job, report: Report) -> None:
    """Bad rows go too, to be dead-lettered. A field that the service takes from the key is put there.

    A row's time stays in the row: as a message's timestamp, an old one would have Kafka's retention delete it at once.
    """
    sender, settings = input_sender(job.config), job.config.events
    headers = None if settings.timestamp_field is None else [(OWN_TIME, b"")]
    for batch, decoded in job.chunks(every_column=True):
        payloads = _messages(batch)
        keys: Iterable[str | bytes | None] = _ids(decoded, len(payloads))
        if settings.key_field is not None:
            keys = chain((_key(value, settings.key_format) for value in batch.values(settings.key_field)), repeat(None))
        sender.send_many(job.config.kafka.input_topics[0], zip(payloads, keys, strict=False), headers)
        report(batch.block.share_read)
    sender.finish()


def _key(value: object, key_format: str) -> str | bytes | None:
    text = as_text(value)
    if text is not None and key_format == "integer":
        with suppress(ValueError, OverflowError):
            return int(text).to_bytes(8, signed=True)
        return None
    return json.dumps(text) if text and key_format == "auto" and text[0] in '{"' else text


def file_messages(job: Job) -> Iterator[list[bytes]]:
    return filter(None, (_messages(batch) for batch, _ in job.chunks(every_column=True)))


def _messages(batch: Batch) -> list[bytes]:
    """A row that cannot be made into an event goes as its text."""
    return batch.payloads() + [misfit.text.encode(errors="surrogateescape") for misfit in batch.block.misfits]

"""Producing events to the input topic."""

from collections.abc import Iterator, Sequence

import numpy as np

from semastream.codec.events.decoded import Decoded
from semastream.config import Config
from semastream.files.job import Job
from semastream.files.source import Batch
from semastream.files.survey import Report
from semastream.kafka.sender import Sender
from semastream.kafka.topics import Topics


def input_sender(config: Config) -> Sender:
    Topics(config).create_missing(input_only=True)
    return Sender(config)


def send_batch(sender: Sender, topic: str, payloads: Sequence[bytes], decoded: Decoded) -> None:
    """Key each event by its id, to keep each individual's order. Bad ones go too, to be dead-lettered."""
    keys = np.full(len(payloads), None)
    for events in reversed(decoded.events.values()):
        if events.ids is not None:
            keys[events.positions] = events.ids
    for payload, key in zip(payloads, keys.tolist(), strict=True):
        sender.send(topic, payload, key=key)


def send_file(job: Job, report: Report) -> None:
    sender = input_sender(job.config)
    for batch, decoded in job.chunks(every_column=True):
        send_batch(sender, job.config.kafka.input_topic, _messages(batch), decoded)
        report(batch.block.share_read)
    sender.finish()


def file_messages(job: Job) -> Iterator[list[bytes]]:
    return filter(None, (_messages(batch) for batch, _ in job.chunks(every_column=True)))


def _messages(batch: Batch) -> list[bytes]:
    """A row that cannot be made into an event goes as its text."""
    return batch.payloads() + [misfit.text.encode(errors="surrogateescape") for misfit in batch.block.misfits]

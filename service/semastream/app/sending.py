"""Producing events to the input topic."""

from collections.abc import Sequence

from semastream.codec.events.decoded import Decoded
from semastream.kafka.sender import Sender


def send_batch(sender: Sender, topic: str, payloads: Sequence[bytes], decoded: Decoded) -> None:
    """Key each event by its id, to keep each individual's order. Bad ones go too, to be dead-lettered."""
    keys: dict[int, str] = {}
    for events in reversed(decoded.events.values()):
        if events.ids is not None:
            keys.update(zip(events.positions.tolist(), events.ids, strict=True))
    for position, payload in enumerate(payloads):
        sender.send(topic, payload, key=keys.get(position))

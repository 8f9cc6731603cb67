import threading
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from semastream.errors import RetriableError
from semastream.kafka.clients import call_with_timeout
from semastream.kafka.topics import committed


def test_a_call_that_never_returns_is_abandoned():
    release = threading.Event()
    with pytest.raises(RetriableError, match="does not answer"):
        call_with_timeout(release.wait, 0.05)
    release.set()


@pytest.mark.thorough
def test_a_slow_call_is_abandoned_as_soon_as_it_is_futile():
    release = threading.Event()
    with pytest.raises(RetriableError, match="does not answer"):
        call_with_timeout(release.wait, 3600, lambda: True)
    release.set()


def test_offsets_are_asked_for_again_when_the_coordinator_has_moved():
    def answer(partitions, timeout):
        if refusals:
            raise KafkaException(KafkaError(refusals.pop()))
        return [TopicPartition("events", 0, 7)]

    refusals = [KafkaError.NOT_COORDINATOR]
    assert committed(SimpleNamespace(committed=answer), "events", [0])[0].offset == 7
    refusals = [KafkaError.GROUP_AUTHORIZATION_FAILED]
    with pytest.raises(KafkaException):
        committed(SimpleNamespace(committed=answer), "events", [0])


def test_a_call_that_fails_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        call_with_timeout(lambda: 1 / 0, 10)

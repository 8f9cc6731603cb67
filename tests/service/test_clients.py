import multiprocessing
import threading
import time
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from semastream.config import KafkaConfig
from semastream.errors import RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import call_with_timeout
from semastream.kafka.topics import committed
from tests.service.samples import LINEAR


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


def leave_after_losing_the_partitions(address, topic):
    impatient = {"session.timeout.ms": 1000, "heartbeat.interval.ms": 300, "max.poll.interval.ms": 1500}
    impatient |= {"auto.offset.reset": "earliest", "enable.partition.eof": False}
    members = [clients.consumer(KafkaConfig(bootstrap_servers=address), f"{topic}{at}", impatient) for at in range(8)]
    for member in members:
        member.subscribe([topic], on_assign=lambda *_: None, on_revoke=lambda *_: None)
    while not all(member.assignment() for member in members):
        for member in members:
            member.poll(0.01)
    time.sleep(3)
    for member in members:
        member.assign([])
        time.sleep(0.02)
        assert member.poll(0).error().code() == KafkaError._MAX_POLL_EXCEEDED
        clients.leave_group(member)


def test_a_member_that_was_dropped_for_not_polling_can_leave(deploy, brokers):
    """In a process of its own, because the deadlock would hold the GIL."""
    deployment = deploy({"m": LINEAR})
    deployment.create_topic(deployment.input, 2)
    arguments = (brokers.kafka, deployment.input)
    child = multiprocessing.get_context("spawn").Process(target=leave_after_losing_the_partitions, args=arguments)
    child.start()
    child.join(60)
    outcome = child.exitcode
    child.kill()
    assert outcome == 0

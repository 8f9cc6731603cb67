"""How the service's topics are created, and judged, on clusters that one test broker cannot stand in for."""

from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from semastream.config import validate
from semastream.errors import FatalError
from semastream.kafka import clients
from semastream.kafka.topics import TopicDescription, Topics
from semastream.worker.topic_rules import Severity, judge_topics
from tests.servers.brokers import Brokers
from tests.servers.kafka_cluster import KafkaCluster
from tests.service.in_process import InProcess
from tests.service.samples import LINEAR


def config(**kafka):
    return validate({"models": {"m": LINEAR}, "kafka": kafka})


def reply(result=None, refusal=None):
    future = Future()
    future.set_result(result) if refusal is None else future.set_exception(KafkaException(KafkaError(refusal)))
    return future


class Cluster:
    """An admin client's answers, from a cluster whose input topic has three replicas and whose default is one."""

    def __init__(self, refuses):
        self.topics, self._refuses = {"observations": (3, {"min.insync.replicas": "2"})}, refuses

    def list_topics(self, **_):
        topics = dict.fromkeys(self.topics, SimpleNamespace(partitions=[0]))
        return SimpleNamespace(controller_id=1, brokers={1: None}, topics=topics)

    def describe_topics(self, collection, **_):
        def described(replicas):
            partition = SimpleNamespace(replicas=[0] * replicas, isr=[0] * replicas)
            return SimpleNamespace(topic_id="id", partitions=[partition], authorized_operations=None)

        return {name: reply(described(self.topics[name][0])) for name in collection.topic_names}

    def describe_configs(self, resources, **_):
        settings = self.topics[resources[0].name][1]
        return {resources[0]: reply({key: SimpleNamespace(value=value) for key, value in settings.items()})}

    def create_topics(self, topics, **_):
        (topic,) = topics
        if self._refuses(topic.config):
            return {topic.topic: reply(refusal=KafkaError.POLICY_VIOLATION)}
        self.topics[topic.topic] = (max(topic.replication_factor, 1), topic.config)
        return {topic.topic: reply()}


@pytest.fixture
def create(monkeypatch):
    def run(refuses=lambda settings: False, **kafka):
        cluster = Cluster(refuses)
        monkeypatch.setattr(clients, "admin", lambda *_, **__: cluster)
        Topics(config(**kafka)).create_missing()
        del cluster.topics["observations"]
        return cluster.topics

    return run


def test_topics_are_as_durable_as_the_input_unless_the_config_says_otherwise(create):
    assert [(replicas, own["min.insync.replicas"]) for replicas, own in create().values()] == [(3, "2")] * 4
    assert [replicas for replicas, _ in create(replication_factor=2).values()] == [2] * 4


def test_a_setting_that_the_cluster_refuses_is_left_out(create, caplog):
    created = create(lambda settings: "max.message.bytes" in settings or "retention.bytes" in settings)
    assert created["observations.rejected"] == (3, {"min.insync.replicas": "2"})
    assert created["semastream.shards"][1].keys() == {"min.insync.replicas", "cleanup.policy", "retention.ms"}
    assert "observations.rejected goes without max.message.bytes" in caplog.text
    with pytest.raises(FatalError, match="cannot create the topic predictions"):
        create(lambda settings: True)


def test_a_partition_without_a_leader_is_not_taken_for_an_empty_one(monkeypatch):
    def list_offsets(wanted, **_):
        offset = answers.pop(0)
        return {each: reply(SimpleNamespace(offset=offset)) for each in wanted}

    answers = [0, -1, 0, 7]
    monkeypatch.setattr(clients, "admin", lambda *_, **__: SimpleNamespace(list_offsets=list_offsets))
    assert Topics(config()).watermarks("observations", [0]) == {0: (0, 7)}


@pytest.mark.parametrize(
    ("output", "minimum", "severity", "words"),
    [
        (TopicDescription("", 1, 1, 1), 1, Severity.WARNING, "replication factor 1, and should have 3"),
        (TopicDescription("", 1, 3, 3), 4, Severity.WARNING, "min.insync.replicas = 4"),
        (TopicDescription("", 1, 3, 1), 2, Severity.OUTAGE, "takes no writes"),
        (TopicDescription("", 1, 3, 3, frozenset({"DESCRIBE_CONFIGS"})), 2, Severity.FATAL, "do not allow Write"),
    ],
)
def test_a_topic_that_is_frail_or_forbidden_is_named(output, minimum, severity, words):
    found = {"observations": TopicDescription("", 1, 3, 3), "predictions": output}
    (finding,) = judge_topics(config(), found, {name: {"min.insync.replicas": str(minimum)} for name in found})
    assert (finding.severity, words in finding.text, "predictions" in finding.text) == (severity, True, True)


@pytest.mark.slow
def test_on_three_brokers_with_a_default_of_one_the_topics_follow_the_input(tmp_path, own_redis):
    with KafkaCluster(tmp_path, {"default.replication.factor": 1, "min.insync.replicas": 1}) as cluster:
        with InProcess(tmp_path, Brokers(cluster.address, own_redis.url), {"m": LINEAR}) as deployment:
            deployment.create_topic(deployment.input, 2, replicas=3)
            deployment.serve()
            listed = deployment.admin.list_topics(timeout=10).topics
        assert {len(listed[name].partitions[0].replicas) for name in deployment.config.topics} == {3}

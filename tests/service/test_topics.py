"""Topics that are deleted, recreated, or set up so that they refuse messages. Nothing is lost or stalls in silence."""

import json
import re
import secrets
import shlex
import signal
from contextlib import closing

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.servers.process import wait_for
from tests.service.in_process import deploy_here  # noqa: F401
from tests.service.samples import EVENT, LINEAR, assert_each_once, events

COPYING = LINEAR | {"passthrough": ["note"]}
WITHOUT_ID = {"kind": "ofmlr", "formula": "yes ~ x", "classes": 2, "method": "paper"}
FIRST, SECOND = events(200, seed=1), events(600, seed=2)


@pytest.fixture
def here(deploy_here):  # noqa: F811
    return deploy_here


def delete_topic(deployment, topic):
    deployment.admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in deployment.admin.list_topics(timeout=10).topics, f"{topic} to go")


def recreate_topic(deployment, topic, partitions, **settings):
    delete_topic(deployment, topic)
    deployment.create_topic(topic, partitions, **settings)


def alter_topic(deployment, topic, key, value):
    entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", topic, incremental_configs=[entry])
    deployment.admin.incremental_alter_configs([resource])[resource].result()
    wait_for(lambda: deployment.admin.describe_configs([resource])[resource].result()[key].value == value, key)


def learn(deployment, sent):
    """Gives the worker, which is still running."""
    worker = deployment.serve()
    deployment.produce(sent, key="id")
    deployment.drain()
    return worker


def assert_counted_once(deployment, sent):
    """Offsets repeat when a topic is recreated, so this goes by each individual's count."""
    predictions = [each | {"source": {"at": at}} for at, each in enumerate(deployment.predictions())]
    assert_each_once(predictions, sent, "m")


@pytest.mark.parametrize("state", ["running", "paused", "stopped"])
def test_a_recreated_input_is_read_from_its_start(here, deploy, state):
    deployment = (deploy if state == "paused" else here)({"m": LINEAR}, kafka={"partitions": 2})
    worker = learn(deployment, FIRST)
    if state == "paused":
        worker.process.send_signal(signal.SIGSTOP)
    elif state == "stopped":
        assert worker.stop() == 0
    recreate_topic(deployment, deployment.input, 2)
    deployment.produce(SECOND, key="id")
    if state == "paused":
        worker.process.send_signal(signal.SIGCONT)
    elif state == "stopped":
        worker = deployment.serve()
    assert_counted_once(deployment, FIRST + SECOND)
    assert "is read from its start" in worker.output
    assert worker.metric("semastream_input_resets_total", cause="topic_recreated") == 1


def test_a_deleted_input_is_not_created_again_and_a_new_one_is_announced(here):
    deployment = here({"m": LINEAR})
    worker = learn(deployment, FIRST)
    assert f"the input topic {deployment.input} did not exist, and was created" in worker.output
    delete_topic(deployment, deployment.input)
    wait_for(lambda: f"the input topic {deployment.input} was deleted" in worker.output, lambda: worker.output)
    assert "was deleted" in deployment.run("check", check=False).stderr
    assert "Create it again" in deployment.launch().refusal()
    assert deployment.input not in deployment.admin.list_topics(timeout=10).topics


@pytest.mark.parametrize("role", ["output", "dead-letter"])
def test_a_deleted_topic_is_named_and_its_remedy_works(here, role):
    deployment = here({"m": LINEAR})
    worker, topic = deployment.serve(), deployment.output if role == "output" else deployment.dead
    delete_topic(deployment, topic)
    deployment.produce([*FIRST, b"broken"])
    wait_for(lambda: f"the {role} topic {topic} was deleted. Create it" in worker.output, lambda: worker.output)
    wait_for(lambda: worker.metric("semastream_lag_offsets") > 0, "the lag to show")
    deployment.serve()
    assert_each_once(deployment.predictions(), FIRST, "m")
    assert len(deployment.dead_letters()) == 1


def test_a_rewound_group_is_announced_and_an_open_transaction_is_no_recreation(here):
    deployment = here({"m": LINEAR})
    assert learn(deployment, FIRST).stop() == 0
    upstream = Producer(deployment.client | {"transactional.id": deployment.input})
    upstream.init_transactions()
    upstream.begin_transaction()
    upstream.produce(deployment.input, json.dumps(EVENT), partition=0)
    upstream.flush()
    with closing(
        Consumer(deployment.client | {"group.id": deployment.name, "isolation.level": "read_uncommitted"})
    ) as c:
        end = c.get_watermark_offsets(TopicPartition(deployment.input, 0))[1]
        c.commit(offsets=[TopicPartition(deployment.input, 0, end)], asynchronous=False)
    worker = deployment.serve()
    assert f"partition 0 was rewound or moved to {end}" in worker.output
    upstream.abort_transaction()
    deployment.produce([EVENT], partition=0)
    assert_each_once(deployment.predictions(), [*FIRST, EVENT], "m")


def follow_advice(deployment, refusal, backup, commands):
    """Run some of the commands that an error gives, as they are written."""
    advice = [shlex.split(each.replace("FILE", str(backup))) for each in re.findall(r"`semastream (.*?)`", refusal)]
    assert commands <= {command for command, *_ in advice}
    for command, *arguments in advice:
        if command in commands:
            deployment.run(command, *arguments, input="y\n")
    return {command for command, *_ in advice}


@pytest.mark.parametrize(
    ("fault", "remedy", "kept"),
    [
        ("wiped", {"reset"}, 0),
        ("one shard lost", {"backup", "restore"}, 1),
        ("recreated", {"backup", "restore"}, 2),
        ("recreated", {"reset"}, 0),
        ("foreign message", {"reset"}, 0),
    ],
    ids=lambda value: "+".join(sorted(value)) if isinstance(value, set) else str(value),
)
def test_every_remedy_for_lost_state_works(here, own_redis, tmp_path, fault, remedy, kept):
    deployment = here({"m": LINEAR}, on=own_redis)
    name, topic, sent = deployment.name, deployment.config.shard_topic, [EVENT | {"id": who} for who in "ad"]
    assert learn(deployment, sent).stop() == 0
    if fault == "recreated":
        recreate_topic(deployment, topic, 2)
    elif fault == "foreign message":
        (producer := Producer(deployment.client)).produce(topic, b"hello", partition=0)
        producer.flush()
    else:
        deployment.expire(topic)
        own_redis.client.flushall() if fault == "wiped" else own_redis.client.delete(f"{name}:{{{name}:0}}:m")
    if fault != "foreign message":
        assert "cannot recover" in deployment.run("check", check=False).stderr
    advised = follow_advice(deployment, deployment.launch().refusal(), tmp_path / "backup", remedy)
    assert fault != "wiped" or advised == remedy
    assert learn(deployment, [EVENT]).stop() == 0
    assert deployment.summary()["models"]["m"]["n"] == kept + 1
    if fault == "recreated" and "backup" in remedy:
        assert "Add --accept-gap" in deployment.run("restore", tmp_path / "backup", "--yes", check=False).stderr


@pytest.mark.parametrize(("remedy", "kept"), [("delete the key", 200), ("restore", 200), ("reset", 0)])
def test_every_remedy_for_a_corrupt_snapshot_works(here, own_redis, tmp_path, remedy, kept):
    deployment = here({"m": LINEAR}, on=own_redis)
    assert learn(deployment, FIRST).stop() == 0
    deployment.run("backup", backup := tmp_path / "backup")
    own_redis.client.hset(f"{deployment.name}:{{{deployment.name}:0}}:m", b"\xffsnapshot", b"\1damaged")
    refusal = deployment.launch().refusal()
    if remedy == "delete the key":
        own_redis.client.delete(re.search(r"the Redis key (\S+)", refusal)[1])
    else:
        assert f"`semastream {remedy}" in refusal
        deployment.run(remedy, backup if remedy == "restore" else "m", "--yes")
    assert learn(deployment, [EVENT]).stop() == 0
    assert deployment.summary()["models"]["m"]["n"] == kept + 1


def test_a_catalogue_that_was_lost_does_not_let_a_wiped_redis_reset_the_model(here, own_redis):
    deployment = here({"m": LINEAR}, on=own_redis)
    worker, topic = learn(deployment, FIRST), deployment.config.models_topic
    recreate_topic(deployment, topic, 1, **{"cleanup.policy": "compact"})
    wait_for(lambda: len(list(deployment.read(topic))) == 4, "the worker to write its records again")
    assert worker.stop() == 0

    recreate_topic(deployment, topic, 1, **{"cleanup.policy": "compact"})
    own_redis.client.flushall()
    worker = learn(deployment, [EVENT])
    assert "has lost its records" in worker.output
    assert_each_once(deployment.predictions(), [*FIRST, EVENT], "m")


@pytest.mark.parametrize(
    ("topic", "settings", "words"),
    [
        ("models", {"cleanup.policy": "delete"}, "Set it to compact"),
        ("shards", {"cleanup.policy": "compact"}, "Set it to delete"),
        ("shards", {"max.message.bytes": "300"}, "Raise its max.message.bytes"),
        ("out", {"cleanup.policy": "compact"}, "models.m has no id"),
        ("out", {"max.message.bytes": "300"}, "Raise its max.message.bytes"),
    ],
)
def test_check_and_serve_refuse_a_topic_that_can_never_work(here, topic, settings, words):
    deployment = here({"m": WITHOUT_ID})
    deployment.create_topic(f"{deployment.name}.{topic}", 2 if topic == "shards" else 1, **settings)
    checked = deployment.run("check", check=False)
    assert (checked.returncode, words in checked.stderr) == (1, True)
    assert words in deployment.launch().refusal()


@pytest.mark.parametrize(
    ("client", "words"),
    [
        ({"transaction.timeout.ms": 10_000_000}, "Lower transaction.timeout.ms"),
        ({"acks": 1}, "kafka.client"),
        ({"session.timeout.ms": 500, "heartbeat.interval.ms": 100}, "session.timeout.ms from"),
    ],
)
def test_check_and_serve_refuse_a_client_that_can_never_work(here, client, words):
    deployment = here({"m": LINEAR}, kafka={"client": client})
    assert words in deployment.run("check", check=False).stderr
    assert words in deployment.launch().refusal()


def test_check_creates_nothing_and_tries_what_serve_would_create(here):
    deployment = here({"m": LINEAR})
    assert "serve will create" in deployment.run("check").stdout
    assert not any(topic.startswith(deployment.name) for topic in deployment.admin.list_topics(timeout=10).topics)
    deployment.configure(kafka={"replication_factor": 5})
    assert "cannot create the topic" in deployment.run("check", check=False).stderr


def test_workers_do_not_share_a_group_instance_id(here):
    deployment = here({"m": LINEAR}, kafka={"client": {"group.instance.id": "same", "heartbeat.interval.ms": 200}})
    workers = []
    for port in (1, 2):
        deployment.configure(http={"port": port})
        workers.append(deployment.serve())
    deployment.produce(FIRST)
    assert_each_once(deployment.predictions(), FIRST, "m")
    assert deployment.admin.describe_consumer_groups([deployment.name])[deployment.name].result().members[1:]
    assert sum(worker.metric("semastream_interruptions_total") for worker in workers) == 0


@pytest.mark.parametrize("limited", ["before", "while running"])
def test_a_prediction_too_large_for_its_topic_goes_without_its_passthrough(here, limited):
    deployment = here({"m": COPYING})
    deployment.create_topic(deployment.output, 1, **{"max.message.bytes": "100000"} if limited == "before" else {})
    worker = deployment.serve()
    alter_topic(deployment, deployment.output, "max.message.bytes", "100000")
    deployment.produce([EVENT | {"note": note} for note in ("a", secrets.token_hex(100_000), "b")], partition=0)
    assert [(each["n"], each.get("note"), each.get("passthrough_dropped")) for each in deployment.predictions()] == [
        (1, "a", None),
        (2, None, True),
        (3, "b", None),
    ]
    wait_for(lambda: worker.metric("semastream_passthrough_dropped_total") == 1, "the count")
    assert "went without its passthrough" in worker.output


@pytest.mark.parametrize(("topic", "field", "learned"), [("shards", "note", 2), ("out", "id", 3)])
def test_an_event_that_cannot_get_through_a_topic_is_dead_lettered(here, topic, field, learned):
    deployment = here({"m": COPYING}, limits={"max_id_length": 4096})
    deployment.create_topic(f"{deployment.name}.{topic}", 2, **{"max.message.bytes": "2000"})
    worker, large = deployment.serve(), EVENT | {field: secrets.token_hex(2000)}
    deployment.produce([EVENT, large, EVENT], partition=0)
    assert_each_once(deployment.predictions(), [EVENT, EVENT], "m")
    ((value, about),) = deployment.dead_letters()
    assert (json.loads(value), about["model"], about["source.offset"]) == (large, "m", "1")
    assert about["reason"] == ("too_large" if topic == "shards" else "prediction_too_large")
    assert f"{deployment.name}.{topic}" in about["detail"]
    assert worker.stop() == 0
    summary = deployment.summary()
    assert (summary["models"]["m"]["n"], summary["rejected"]) == (learned, 1)


def test_topics_that_become_compacted_get_keys(here):
    deployment = here({"m": WITHOUT_ID})
    deployment.serve()
    for topic in (deployment.output, deployment.dead):
        alter_topic(deployment, topic, "cleanup.policy", "compact")
    deployment.produce([EVENT, b"broken"], partition=0)
    deployment.drain()
    assert [each.key() for each in deployment.read(deployment.output)] == [b"m"]
    assert [each.key() for each in deployment.read(deployment.dead)] == [f"{deployment.input}:0:1".encode()]

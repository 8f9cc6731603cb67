"""What a worker does when its state is gone, old, or no longer fits, and the commands that mend it."""

from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition

from semastream.codec.offset_metadata import OffsetMetadata
from tests.servers.process import wait_for
from tests.service.samples import EVENT, LINEAR, MIXTURE, assert_each_once, events

FIRST, SECOND = events(seed=1), events(seed=2)


def learn(deployment, sent):
    worker = deployment.serve()
    deployment.produce(sent, key="id")
    deployment.drain()
    assert worker.stop() == 0
    return worker


def counts(deployment):
    return {name: summary["n"] for name, summary in deployment.summary()["models"].items()}


@pytest.fixture
def learned(deploy, own_redis):
    deployment = deploy({"m": LINEAR}, on=own_redis)
    learn(deployment, FIRST)
    return deployment


def test_redis_wiped_under_a_running_worker_is_rebuilt_without_publishing_again(learned, own_redis):
    worker = learned.serve()
    own_redis.client.flushall()
    learned.produce(SECOND, key="id")
    assert_each_once(learned.predictions(), FIRST + SECOND, "m")
    assert worker.stop() == 0
    assert counts(learned) == {"m": 4000}


def test_events_routed_again_count_once_unless_an_operator_has_moved_the_offsets(learned):
    def rewind(metadata_of):
        with closing(Consumer(learned.client | {"group.id": learned.name})) as group:
            partitions = [TopicPartition(learned.input, at) for at in range(learned.config.kafka.partitions)]
            offsets = [
                TopicPartition(each.topic, each.partition, 0, metadata_of(each)) for each in group.committed(partitions)
            ]
            group.commit(offsets=offsets, asynchronous=False)

    # As after a crash that came before any offset was committed.
    rewind(lambda each: OffsetMetadata.decode(each.metadata, each.offset).encode(0))
    learn(learned, SECOND)
    assert_each_once(learned.predictions(), FIRST + SECOND, "m")
    assert counts(learned) == {"m": 4000}
    rewind(lambda each: each.metadata if each.partition % 2 else "")
    learn(learned, [])
    assert counts(learned) == {"m": 8000}


def test_state_that_the_shard_topic_cannot_bring_up_to_date_stops_the_worker(learned, own_redis, tmp_path):
    learned.run("backup", backup := tmp_path / "backup")
    own_redis.client.save()
    learn(learned, SECOND)
    learned.expire(learned.config.shard_topic)
    assert learn(learned, []).process.returncode == 0

    own_redis.kill()
    own_redis.start()
    assert "its snapshot stands at offset" in learned.launch().refusal()
    own_redis.client.flushall()
    assert "Redis has no state for it" in learned.launch().refusal()
    assert "Add --accept-gap" in learned.run("restore", backup, check=False).stderr
    learned.run("restore", backup, "--accept-gap")
    learn(learned, [EVENT])
    assert counts(learned) == {"m": 2001}


def test_a_restored_backup_catches_up_and_a_damaged_one_changes_nothing(learned, deploy, own_redis, tmp_path):
    before = learned.summary()
    learned.run("backup", backup := tmp_path / "backup")
    learn(learned, SECOND)
    (damaged := tmp_path / "damaged").write_bytes(backup.read_bytes()[:-20])
    assert "is corrupt" in learned.run("restore", damaged, "--yes", check=False).stderr
    assert learned.run("restore", backup, input="n\n", check=False).returncode == 1
    assert counts(learned) == {"m": 4000}
    learned.run("restore", backup, input="y\n")
    assert learned.summary() == before
    learn(learned, [EVENT])
    assert counts(learned) == {"m": 4001}
    assert len(list(learned.read(learned.output))) == 4001

    elsewhere = deploy({"m": LINEAR})
    elsewhere.run("restore", backup)
    learn(elsewhere, [EVENT])
    assert counts(elsewhere) == {"m": 2001}


def test_models_grow_join_and_are_reset(learned, own_redis):
    learned.configure(models={"m": LINEAR | {"levels": {"arm": ["a", "b", "c", "d"]}}, "new": MIXTURE})
    worker = learned.serve()
    learned.produce([EVENT | {"arm": "d"}])
    learned.drain()
    assert "stop them first" in learned.run("reset", "m", "--yes", check=False).stderr
    assert worker.stop() == 0
    assert counts(learned) == {"m": 2001, "new": 1}

    learned.configure(models={"m": {"formula": "y ~ x + (1 | id)"}})
    assert "formula was 'y ~ 1 + x + arm + (1 + x | id)'" in learned.launch().refusal()
    assert learned.run("reset", "m", input="n\n", check=False).returncode == 1
    learned.run("reset", "m", input="y\n")
    learn(learned, SECOND)
    # A rebuild must not bring back what was reset.
    own_redis.client.flushall()
    worker = learned.serve()
    assert worker.stop() == 0
    assert counts(learned) == {"m": 2000, "new": 2001}

    learned.configure(state={"shards": 3})
    assert "state.shards is 3, but the stored state has 8" in learned.launch().refusal()


def test_input_that_expired_unread_is_reported_and_counted(learned):
    learned.produce(SECOND)
    learned.expire(learned.input)
    worker = learned.serve()
    learned.produce([EVENT])
    assert len(learned.predictions()) == 2001
    assert worker.metric("semastream_input_expired_total") == 2000
    assert "INPUT LOST" in worker.output


def test_lost_offsets_need_a_decision(learned):
    learned.admin.delete_consumer_groups([learned.name])[learned.name].result()
    assert "Set kafka.start_from" in learned.launch().refusal()
    learned.configure(kafka={"start_from": "latest"})
    learn(learned, [EVENT])
    assert counts(learned) == {"m": 2001}


def test_while_redis_is_away_the_worker_is_unready_and_leaves_the_input_alone(learned, own_redis):
    worker = learned.serve()
    own_redis.client.shutdown(save=True)
    wait_for(lambda: not worker.metric("semastream_ready"), "both stages to pause")
    learned.produce(SECOND, key="id")
    seen = worker.metric("semastream_interruptions_total")
    wait_for(lambda: worker.metric("semastream_interruptions_total") > seen + 1, "further attempts")
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0], worker.get("/models/m")[0]) == (200, 503, 503)
    assert worker.metric("semastream_events_total") == 0
    own_redis.start()
    assert_each_once(learned.predictions(), FIRST + SECOND, "m")

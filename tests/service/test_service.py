"""Workers on real Kafka and Redis."""

import json
import subprocess

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from tests import reference
from tests.conftest import required
from tests.servers.deployment import QUICK
from tests.servers.kafka import java
from tests.servers.process import wait_for
from tests.servers.redis import Cluster
from tests.service.samples import EVENT, LINEAR, MIXTURE, assert_each_once, events


def test_real_ratings_through_a_restart_with_two_models_on_one_topic(deploy, tmp_path):
    frame = reference.data("InstEval").assign(liked=lambda rows: np.where(rows["y"] > 3, "yes", "no"))
    models = {
        "ratings": {"kind": "sema", "formula": reference.LINEAR["InstEval"].formula},
        "liking": {"kind": "ofmlr", "formula": "liked ~ service", "id": "d", "classes": [1, 2]},
    }
    deployment = deploy(models)
    for half in (frame[:36_000], frame[36_000:]):
        half.to_csv(tmp_path / "half.csv")
        deployment.run("send", tmp_path / "half.csv")
        worker = deployment.serve()
        wait_for(lambda worker=worker: worker.metric("semastream_predictions_total"), "predictions")
        if len(deployment.workers) == 2:
            predictions = deployment.predictions()
        assert worker.stop() == 0
    for name, summary in deployment.summary("--refit", "ml")["models"].items():
        assert_each_once(predictions, [{"id": who} for who in frame["d"]], name)
        assert (summary["n"], summary["individuals"]) == (73_421, 1128)
        if name == "ratings":
            assert summary["loglik"] == pytest.approx(reference.LINEAR["InstEval"].ml.loglik, abs=1e-3)


def test_the_messages_that_go_out(deploy):
    models = {
        "linear": LINEAR | {"passthrough": ["ref"]},
        "mixture": {"kind": "ofmlr", "formula": "yes ~ x", "classes": 2, "method": "paper"},
    }
    deployment = deploy(models, kafka={"partitions": 3})
    worker = deployment.serve()
    odd = "{a}:b\n張"
    sent = [
        EVENT | {"id": "21", "ref": {"k": [1]}},
        EVENT | {"id": 21, "y": None},
        {"_op": "forget", "id": 21.0},
        EVENT | {"id": 21},
        EVENT | {"id": odd},
    ]
    deployment.produce([*sent, None], partition=1)
    deployment.produce([b"\xff{", EVENT | {"arm": "z"}], partition=2, headers={"trace": "t1"})
    deployment.drain()

    messages = [(each.key(), each.partition(), json.loads(each.value())) for each in deployment.read(deployment.output)]
    # Kafka's Java client puts the key "21" on partition 0 of 3: its murmur2 is -973932308.
    own = [value for key, partition, value in messages if (key, partition) == (b"21", (-973932308 & 0x7FFFFFFF) % 3)]
    assert [(each["n"], each["observed"], each.get("ref")) for each in own] == [
        (1, 3.0, {"k": [1]}),
        (1, None, None),
        (1, 3.0, None),
    ]
    assert own[1]["source"] == {"topic": deployment.input, "partition": 1, "offset": 1}
    assert list(own[0]["effects"]) == ["(Intercept)", "x"]
    assert odd.encode() in {key for key, *_ in messages}
    mixed = [value for *_, value in messages if value["model"] == "mixture"]
    assert [(each["id"], sum(each["membership"])) for each in mixed] == [(None, pytest.approx(1))] * 5

    (broken, about), (_, refused) = deployment.dead_letters()
    assert (broken, about["reason"], about["source.offset"], about["trace"]) == (b"\xff{", "invalid_utf8", "0", "t1")
    assert (refused["reason"], refused["field"], refused["model"]) == ("unknown_level", "arm", "linear")
    assert (worker.metric("semastream_tombstones_total"), worker.metric("semastream_forgets_total")) == (1, 1)
    assert worker.stop() == 0
    summary = deployment.summary()
    assert (summary["models"]["linear"]["n"], summary["models"]["mixture"]["n"], summary["rejected"]) == (2, 5, 2)


def test_dead_letters_too_large_for_their_topic_do_not_wedge_the_worker(deploy):
    deployment, noise = deploy({"m": LINEAR}), np.random.default_rng(0).bytes
    deployment.create_topic(deployment.dead, 1, **{"max.message.bytes": "4000"})
    deployment.serve()
    large, small = b"!" + noise(500_000), [b"!" + noise(1500) for _ in range(30)]
    deployment.produce([large, *small, EVENT], partition=0)
    assert len(deployment.predictions()) == 1
    (cut, about), *others = deployment.dead_letters()
    assert (about["reason"], about["truncated"]) == ("too_large", "500001")
    assert cut == large[: max(len(cut), 1000)]
    assert [value for value, _ in others] == small


def test_however_producers_key_and_commit_an_individual_has_one_record(deploy, brokers):
    with required():
        console = java(
            "org.apache.kafka.tools.ConsoleProducer",
            "--bootstrap-server",
            brokers.kafka,
            "--property",
            "parse.key=true",
        )
    deployment, sent = deploy({"m": LINEAR}), events(300)
    deployment.create_topic(deployment.input, 5)
    workers = [deployment.launch(), deployment.launch()]
    lines = "".join(f"{event['id']}\t{json.dumps(event)}\n" for event in sent)
    subprocess.run([*console, "--topic", deployment.input], input=lines, text=True, check=True, capture_output=True)
    deployment.produce(sent, key="id")
    deployment.produce(sent)
    assert len({(each.key(), each.partition()) for each in deployment.read(deployment.input) if each.key()}) > 80

    transactional = Producer(deployment.client | {"transactional.id": deployment.name})
    transactional.init_transactions()
    for finish in (transactional.abort_transaction, transactional.commit_transaction):
        transactional.begin_transaction()
        for event in sent:
            transactional.produce(deployment.input, json.dumps(event))
        transactional.flush()
        finish()
    for worker in workers:
        worker.await_ready()
    deployment.admin.create_partitions([NewPartitions(deployment.input, 6)])[deployment.input].result()
    wait_for(
        lambda: len(deployment.admin.list_topics(deployment.input).topics[deployment.input].partitions) == 6,
        "a partition",
    )
    deployment.produce(sent, partition=5)

    assert_each_once(deployment.predictions(), sent * 5, "m")
    wait_for(lambda: not sum(worker.metric("semastream_lag_offsets") for worker in workers), "the lag to read zero")
    assert [worker.stop() for worker in workers] == [0, 0]
    assert deployment.summary()["models"]["m"]["individuals"] == 60


def test_three_workers_on_a_cluster_predict_as_well_as_one(deploy, tmp_path):
    sent, errors = events(60_000, individuals=2000), []
    with Cluster(tmp_path) as cluster:
        for count in (1, 3):
            deployment = deploy({"m": LINEAR, "classes": MIXTURE}, on=cluster, kafka={"client": QUICK})
            workers = [deployment.launch() for _ in range(count)]
            for worker in workers:
                worker.await_ready()
            wait_for(
                lambda workers=workers: all(
                    "working on partitions" in each.output and each.answers() for each in workers
                ),
                "a rebalance",
            )
            deployment.produce(sent, key="id")
            predictions = deployment.predictions()
            assert_each_once(predictions, sent, "m")
            errors.append(
                np.mean([abs(each["predicted"] - each["observed"]) for each in predictions if each["model"] == "m"])
            )
            assert all(worker.metric("semastream_predictions_total") for worker in workers)
            wait_for(
                lambda workers=workers: (
                    {each.metric("semastream_model_events", model="m") for each in workers} == {60_000}
                ),
                "the workers to agree",
            )
            assert [worker.stop() for worker in workers] == [0] * count
        live, exact = (deployment.summary(*arguments)["models"]["m"] for arguments in ([], ["--refit", "ml"]))
    distance = max(abs(live["fixed"][term] - value) / exact["se"][term] for term, value in exact["fixed"].items())
    print(f"errors {errors}, distance {distance:.3f} standard errors")
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert distance < 0.25

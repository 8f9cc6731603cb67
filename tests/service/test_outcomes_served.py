"""Outcomes that arrive later, on real servers."""

import json
import time

from tests.servers.process import wait_for
from tests.service.in_process import deploy_here  # noqa: F401

RATE = {"kind": "shrinkage", "formula": "y ~ (1 | id)"}


def send(deployment, topic, events, **options):
    main, deployment.input = deployment.input, topic
    deployment.produce(events, **options)
    deployment.input = main


def test_a_model_with_outcomes_joins_a_running_deployment_and_outlives_its_workers(deploy_here):  # noqa: F811
    deployment = deploy_here({"plain": {"formula": "y ~ z + x + (1 | id)", "remember": ["z"]}})
    clicks, profiles = f"{deployment.name}.clicks", f"{deployment.name}.profiles"
    deployment.create_topic(deployment.input, 2)
    deployment.create_topic(clicks, 2)
    deployment.create_topic(profiles, 1, **{"cleanup.policy": "compact"})
    deployment.configure(kafka={"input_topic": [deployment.input, profiles]})
    send(deployment, profiles, [{"id": f"u{user}", "z": user} for user in range(5)], key="id")
    send(deployment, clicks, [{"request": "of long ago"}], timestamp=int(1000 * (time.time() - 600)))
    deployment.produce([{"id": "u1", "x": 1, "y": 1}])
    old = deployment.serve()
    assert len(deployment.predictions()) == 1
    assert not [topic for topic in deployment.admin.list_topics().topics if topic.startswith(f"{deployment.name}.wait")]

    outcome = {"topic": clicks, "match": "request", "window": "3s", "grace": "1s", "value": 1, "default": 0}
    deployment.configure(models={"rate": RATE | {"outcome": outcome}})
    new = deployment.serve()
    wait_for(
        lambda: old.metric("semastream_ready", stage="joiner") and old.answers() and new.answers(), deployment.logs
    )
    deployment.produce([{"request": number, "id": f"u{number % 5}", "x": 1} for number in range(100)], partition=0)
    send(deployment, clicks, [{"request": number} for number in (*range(0, 100, 4), 0, "stray")])
    assert len(deployment.predictions()) == 201
    assert old.stop() == 0

    wait_for(deployment.dead_letters, deployment.logs, 60)
    deployment.drain()
    scored = [json.loads(each.value()) for each in deployment.read(deployment.config.scored_topic)]
    labels = sorted((each["source"]["offset"], each["observed"]) for each in scored)
    assert [label for _, label in labels] == [number % 4 == 0 for number in range(100)]
    assert [(value, about["reason"]) for value, about in deployment.dead_letters()] == [
        (b'{"request": "stray"}', "unmatched_outcome")
    ]
    assert new.stop() == 0
    assert deployment.summary()["models"]["rate"]["n"] == 100


def test_a_backlog_that_two_models_refuse_gets_one_letter_each_and_is_redriven_once_the_trait_is_there(deploy_here):  # noqa: F811
    model = {"formula": "y ~ z + x + (1 | id)", "remember": ["z"]}
    deployment = deploy_here({"one": model, "two": model}, kafka={"batch_size": 300})
    deployment.create_topic(deployment.input, 1)
    deployment.produce([{"id": f"u{number % 4}", "x": number, "y": 1} for number in range(1000)])
    worker = deployment.serve()
    deployment.drain()
    assert [about["model"] for _, about in deployment.dead_letters()] == ["one,two"] * 1000
    assert json.loads(deployment.run("redrive", "--json").stdout)["sent"] == 0

    deployment.produce(
        [{"id": "u0", "z": 1}, {"id": "u1", "z": 1}, {"_op": "forget", "id": "u1"}, {"id": "u1", "z": 2}]
    )
    deployment.drain()
    wait_for(lambda: json.loads(deployment.run("redrive", "--dry-run", "--json").stdout)["sent"] == 500, "a snapshot")
    assert [json.loads(deployment.run("redrive", "--json").stdout)["sent"] for _ in range(2)] == [500, 0]
    deployment.drain()
    assert worker.stop() == 0
    assert len(deployment.dead_letters()) == 1000
    assert [fit["n"] for fit in deployment.summary()["models"].values()] == [250, 250]

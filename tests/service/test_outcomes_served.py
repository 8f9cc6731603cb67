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

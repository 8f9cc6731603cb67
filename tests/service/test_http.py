import json
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import pytest
from fastapi.testclient import TestClient

from semastream.web.app import create_app
from semastream.web.server import serving
from semastream.worker.worker import Worker
from tests.servers.deployment import fetch
from tests.servers.process import wait_for
from tests.service.samples import EVENT, LINEAR, MIXTURE, events


def test_lookups_learn_nothing_and_agree_with_the_stream(deploy):
    deployment = deploy({"m": LINEAR, "classes": MIXTURE}, state={"snapshot_interval": 0.2})
    worker, odd = deployment.serve(), "a/b {c}\n張?"
    deployment.produce([*events(), EVENT | {"id": odd}], key="id")

    def ask(path, event=None):
        status, body = worker.get(path, event and json.dumps(event).encode())
        return json.loads(body) if status == 200 else status

    wait_for(lambda: ask("/models/m")["n"] == ask("/models/classes")["n"] == 2001, "a snapshot")
    assert ask("/models/m")["fixed"] == deployment.summary()["models"]["m"]["fixed"]
    assert ask(f"/models/m/individuals/{quote(odd, safe='')}")["n"] == 1
    assert sum(ask("/models/classes/individuals/7")["membership"]) == pytest.approx(1)
    asked, stranger = ask("/models/m/predict", EVENT | {"id": 7}), ask("/models/m/predict", {"x": 0.5, "arm": "b"})
    assert stranger["predicted"] == stranger["population"] == asked["population"]
    assert asked["effects"] == pytest.approx(ask("/models/m/individuals/7")["effects"], abs=0.02)
    assert [ask("/models/m/individuals/nobody"), ask("/models/other")] == [404, 404]
    refused = [EVENT | {"arm": "z"}, {"_op": "forget", "id": 7}, [1], EVENT | {"note": "x" * 70_000}]
    assert [ask("/models/m/predict", event) for event in refused] == [422, 422, 422, 413]
    assert "/models/{model}/predict" in ask("/openapi.json")["paths"]

    deployment.produce([EVENT | {"id": 7, "y": None}])
    (streamed,) = [each for each in deployment.predictions() if each["observed"] is None]
    assert (streamed["n"], streamed["predicted"]) == (asked["n"], pytest.approx(asked["predicted"], abs=0.02))


def test_held_events_and_the_levels_of_any_factor(deploy):
    deployment = deploy({"m": {"formula": "y ~ x + (1 | id) + (1 | shop)"}}, state={"snapshot_interval": 0.2})
    worker = deployment.serve()
    sent = [event | {"shop": f"s/{at % 8}"} for at, event in enumerate(events(800, 40))]
    deployment.produce([*sent, *(sent[0] | {"id": name, "y": 1e9} for name in ("w1", "w2"))], partition=0)

    def ask(path):
        status, body = worker.get(f"/models/m{path}")
        return json.loads(body) if status == 200 else status

    wait_for(lambda: (ask("")["n"], ask("")["held"]) == (800, 2), "a snapshot")
    held = {(each["id"], each["reason"], each["source"]["offset"]) for each in ask("/held")["events"]}
    assert held == {("w1", "response", 800), ("w2", "response", 801)}
    assert (ask("/held?limit=1")["held"], len(ask("/held?limit=1")["events"]), ask("/held?limit=0")) == (2, 1, 422)
    assert (ask("/groups/shop/s/3")["n"], ask("/groups/id/7")["effects"]) == (100, ask("/individuals/7")["effects"])
    assert [ask("/groups/shop/s9"), ask("/groups/town/s/3")] == [404, 404]


def test_slow_clients_are_dropped_and_stall_nothing(deploy):
    deployment = deploy({"m": LINEAR}, http={"request_timeout": 1})
    worker = deployment.serve()
    starts = [
        b"",
        b"GET /models/m HTTP/1.1\r\nHost: a",
        b"POST /models/m/predict HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{",
    ]
    clients = [socket.create_connection(("127.0.0.1", worker.port), timeout=30) for _ in starts * 10]
    for client, start in zip(clients, starts * 10, strict=True):
        client.sendall(start)
    deployment.produce(events(100))
    assert worker.get("/models/m")[0] == 200
    assert len(deployment.predictions()) == 100
    assert [client.recv(12) for client in clients] == [b"", b"", b"HTTP/1.1 408"] * 10
    for client in clients:
        client.close()


@pytest.mark.parametrize("token", ["sesame", None])
def test_beyond_loopback_only_metrics_and_health_are_open(deploy, token):
    # The app is called in process: nothing listens on this address.
    client = TestClient(create_app(Worker(deploy({"m": LINEAR}, http={"host": "0.0.0.0", "token": token}).config)))
    assert [client.get(path).status_code for path in ("/metrics", "/healthz", "/readyz")] == [200, 200, 503]
    for given in ("", "Bearer ", "Bearer wrong", "Basic sesame", "Bearer sesame"):
        headers, allowed = {"Authorization": given}, token and given == "Bearer sesame"
        replies = [client.get(path, headers=headers) for path in ("/models", "/models/m", "/openapi.json")]
        replies.append(client.post("/models/m/predict", json=EVENT, headers=headers))
        replies.append(client.post("/models/m/rank", json={"candidates": [EVENT]}, headers=headers))
        assert {reply.status_code for reply in replies} == {200 if allowed else 401}
    assert client.get("/models/m/individuals/7").status_code == 401


@pytest.mark.parametrize("token", [None, "sesame"])
def test_without_a_token_a_foreign_host_header_gets_no_lookups(deploy, token):
    client = TestClient(create_app(Worker(deploy({"m": LINEAR}, http={"token": token}).config)))

    def status(host, path="/models"):
        return client.get(path, headers={"Host": host, "Authorization": f"Bearer {token}"}).status_code

    assert {status(host) for host in ("localhost:9108", "LOCALHOST", "127.0.0.1:80", "[::1]:9108", "[::1]")} == {200}
    foreign = ("site.example", "localhost.site.example:9108", "127.0.0.1.site.example", "192.0.2.1", "[2001:db8::1]")
    assert {status(host) for host in foreign} == {200 if token else 403}
    assert status("site.example", "/healthz") == 200


def test_idle_connections_do_not_keep_a_probe_out(deploy):
    worker = Worker(deploy({"m": LINEAR}, http={"port": 0, "request_timeout": 60}).config)
    with serving(worker) as port, ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=30)) for _ in range(515)]
        assert fetch(f"http://127.0.0.1:{port}/healthz") == (200, "ok\n")
        assert idle[0].recv(1) == b""


def test_candidates_are_ranked_and_lists_are_predicted(deploy):
    model = {"formula": "y ~ x + (1 | id) + (1 | shop)"}
    deployment = deploy({"m": model}, state={"snapshot_interval": 0.2}, http={"max_list_bytes": 1_000_000})
    worker, candidates = deployment.serve(), [{"shop": shop, "x": shop / 100} for shop in range(10)]

    def ask(route, body):
        status, reply = worker.get(f"/models/m/{route}", body if isinstance(body, bytes) else json.dumps(body).encode())
        return json.loads(reply) if status == 200 else (status, *map(json.loads(reply).get, ("index", "field")))

    def rank(candidates=candidates, **settings):
        return ask("rank", {"context": {"id": 7}, "candidates": candidates} | settings)

    assert [each["propensity"] for each in rank(explore="thompson")["ranked"]] == [0.1] * 10
    deployment.produce([each | {"shop": at % 8, "y": each["y"] + at % 8} for at, each in enumerate(events(800, 39))])
    wait_for(lambda: json.loads(worker.get("/models/m")[1])["n"] == 800, "a snapshot")

    listed = ask("predict", [*({"id": 7} | each for each in candidates), candidates[0]])
    assert (listed[-1]["id"], listed[-1]["n"], listed[0]["id"], ask("predict", [])) == (None, 0, "7", [])
    assert listed[3]["predicted"] == ask("predict", {"id": 7} | candidates[3])["predicted"]
    best = rank(top=2)
    assert [(each["index"], each["upper"]) for each in best["ranked"]] == [(at, listed[at]["upper"]) for at in (7, 6)]
    assert best["version"] == 1
    assert rank(explore="thompson", seed=1)["ranked"] == rank(explore="thompson", seed=1)["ranked"]
    assert rank(value="x", top=1)["ranked"][0]["score"] == pytest.approx(
        max(listed[at]["predicted"] * at / 100 for at in range(10))
    )
    assert (len(rank(candidates * 1000, explore="ucb")["ranked"]), rank([])["ranked"]) == (10_000, [])

    refused = [
        (rank([candidates[0], {"shop": 1, "x": "far"}]), (422, 1, "x")),
        (rank([candidates[0], {"x": 1}]), (422, 1, "shop")),
        (rank([candidates[0], 5]), (422, 1, None)),
        (rank([candidates[0] | {"id": 1}, candidates[0]], context={}), (422, 1, "id")),
        (rank(value="price"), (422, 0, "price")),
        (rank(explore="greedy"), (422, None, "explore")),
        (rank(topp=1), (422, None, "topp")),
        (rank(**{"\ud800": 1}), (422, None, "\ud800")),
        (rank(None), (422, None, "candidates")),
        (ask("rank", b"{"), (422, None, None)),
        (ask("predict", [candidates[0], {"shop": 1}]), (422, 1, "x")),
        (rank(candidates * 1001), (413, None, None)),
    ]
    assert [got for got, _ in refused] == [wanted for _, wanted in refused]
    with socket.create_connection(("127.0.0.1", worker.port), timeout=30) as client:
        client.sendall(b"POST /models/m/rank HTTP/1.1\r\nHost: a\r\nContent-Length: 1000001\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 413"
    assert "/models/{model}/rank" in json.loads(worker.get("/openapi.json")[1])["paths"]
    assert json.loads(worker.get("/models/m")[1])["n"] == 800


@pytest.mark.slow
def test_the_example_closes_the_loop(deploy, brokers):
    root = Path(__file__).parents[2]
    example = tomllib.loads((root / "config/offers.toml").read_text())
    deployment = deploy(example["models"], state=example["state"])
    url = f"http://127.0.0.1:{deployment.serve().port}"
    command = [sys.executable, root / "examples/explore.py", brokers.kafka, deployment.input, url, "2"]
    assert "After 200 visits" in subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert {name: fit["n"] for name, fit in deployment.summary()["models"].items()} == {"none": 200, "thompson": 200}

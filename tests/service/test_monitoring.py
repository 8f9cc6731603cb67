"""Metrics, alerts and dashboards, checked by real Prometheus and promtool."""

import json
import re
import runpy
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest

from semastream.metrics import Metrics
from semastream.replay.readings import MODEL_GAUGES
from tests.conftest import program
from tests.servers.deployment import fetch
from tests.servers.process import Process, free_port, wait_for
from tests.service.samples import EVENT, LINEAR, MIXTURE, events

CONFIG = Path(__file__).parents[2] / "config"
BOARDS = {path.name: path.read_text(encoding="utf-8") for path in (CONFIG / "grafana/dashboards").glob("*.json")}
CHOSEN = {"service.json": "", "models.json": "m", "mixtures.json": "classes"}


def test_the_dashboards_are_those_that_the_code_generates():
    assert runpy.run_path(str(CONFIG / "grafana/dashboards.py"))["FILES"] == BOARDS


def test_the_alerts_and_dashboards_ask_only_for_metrics_that_exist():
    text = (CONFIG / "prometheus/alerts.yml").read_text() + "".join(BOARDS.values())
    known = {family.name.removeprefix("semastream_") for family in Metrics().registry.collect()} | MODEL_GAUGES.keys()
    assert set(re.findall(r"semastream_(\w+?)(?:_total|_bucket)?\b", text)) - known == set()


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool_accepts_the_config_and_the_alerts(arguments):
    done = subprocess.run(
        [program("promtool"), *arguments.split()],
        cwd=CONFIG / "prometheus",
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_panel_has_data_and_is_right_with_two_workers(deploy, tmp_path):
    deployment, port = deploy({"m": LINEAR, "classes": MIXTURE}, state={"snapshot_interval": 0.2}), free_port()
    workers = [deployment.launch(), deployment.launch()]
    scrape = {
        "job_name": "test",
        "scrape_interval": "300ms",
        "static_configs": [{"targets": [f"127.0.0.1:{each.port}" for each in workers]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    flags = [
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def values(expression):
        query = expression.replace("$__rate_interval", "1m").replace("$job", "test").replace("$term", ".*")
        status, body = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}")
        assert status != 400, body
        results = json.loads(body)["data"]["result"] if status == 200 else []
        return [float(each["value"][1]) for each in results if each["value"][1] != "NaN"]

    queries = {
        (name, panel["title"]): [target["expr"].replace("$model", CHOSEN[name]) for target in panel["targets"]]
        for name, board in BOARDS.items()
        for panel in json.loads(board)["panels"]
        if panel["type"] != "row"
    }
    wild = EVENT | {"id": "private-id", "x": 1e9}
    with Process([program("prometheus"), *flags], tmp_path / "prometheus.log"):
        wait_for(lambda: values("sum(semastream_ready)") == [4], "Prometheus to see both workers ready")
        for start in range(0, 6000, 2000):
            deployment.produce(
                [*events(6000)[start : start + 2000], EVENT | {"id": "private-id", "arm": "private-text"}, wild]
            )
            deployment.drain()
        wait_for(lambda: values('semastream_model_events{model="m"}') == [6000, 6000], "the workers to agree")
        assert len(queries) == 46
        assert values("count(semastream_convergence{parameter='fixed'}) by (model)") == [2]
        assert [title for title, own in queries.items() if not all(map(values, own))] == []
        assert values("sum(semastream_events_total)") == [6006]
        assert values(queries["models.json", "Interval coverage"][0]) == [pytest.approx(0.95, abs=0.02)]
        assert any(
            value == pytest.approx(1, rel=0.1) for value in values(queries["models.json", "Variance components"][1])
        )
        checks = values('semastream_score{model="m", name="coverage"}')
        assert checks == [pytest.approx(0.95, abs=0.02)] * 2
        predicted, observed, _ = map(values, queries["models.json", "Calibration"])
        assert sorted(observed) == pytest.approx(sorted(predicted), abs=0.3)
        assert sum(values(queries["mixtures.json", "Class shares"][0])) == pytest.approx(1)

    exposed = workers[0].get("/metrics")[1]
    assert "private" not in exposed
    linted = subprocess.run(
        [program("promtool"), "check", "metrics"], input=exposed, capture_output=True, text=True, check=False
    )
    assert linted.returncode == 0, linted.stdout + linted.stderr

"""Each way of stalling fires an alert in real Prometheus, under the shipped rules with their waits cut short."""

import json
import re
import socket
from contextlib import ExitStack, closing
from pathlib import Path

from semastream.web.server import serving
from tests.conftest import program
from tests.servers.deployment import fetch
from tests.servers.process import Process, free_port, wait_for
from tests.service.in_process import deploy_here  # noqa: F401
from tests.service.samples import EVENT, LINEAR
from tests.service.test_topics import delete_topic

RULES = (Path(__file__).parents[2] / "config/prometheus/alerts.yml").read_text(encoding="utf-8")


def prometheus(folder, port, targets):
    (folder / "alerts.yml").write_text(re.sub(r"for: \w+", "for: 1s", RULES), encoding="utf-8")
    jobs = [{"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{own}"]}]} for job, own in targets.items()]
    timing = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings = {"global": timing, "rule_files": ["alerts.yml"], "scrape_configs": jobs}
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    return Process([program("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"], folder / "prometheus.log")


def test_every_stall_fires_an_alert_that_names_it(deploy_here, own_redis, tmp_path):  # noqa: F811
    with ExitStack() as stack:
        (refusing := stack.enter_context(closing(socket.socket()))).bind(("127.0.0.1", 0))
        special = {
            "redis": {"on": own_redis},
            "registry": {"schema_registry": {"url": f"http://127.0.0.1:{refusing.getsockname()[1]}"}},
        }
        jobs = {
            job: deploy_here({"m": LINEAR}, http={"port": 0}, **special.get(job, {}))
            for job in ("healthy", "output", "letters", "redis", "registry")
        }
        workers = {job: deployment.serve() for job, deployment in jobs.items()}
        targets = {job: stack.enter_context(serving(each.worker)) for job, each in workers.items()}
        stack.enter_context(prometheus(tmp_path, port := free_port(), targets))

        for job, topic in (("output", jobs["output"].output), ("letters", jobs["letters"].dead)):
            delete_topic(jobs[job], topic)
            wait_for(lambda job=job: not workers[job].answers(), "the worker to notice")
        own_redis.client.client_pause(120_000)
        stack.callback(own_redis.kill)
        for job, deployment in jobs.items():
            deployment.produce([b"\0\0\0\0\1avro" if job == "registry" else EVENT], partition=1)

        def firing():
            status, body = fetch(f"http://127.0.0.1:{port}/api/v1/alerts")
            alerts = json.loads(body)["data"]["alerts"] if status == 200 else []
            labels = [alert["labels"] for alert in alerts if alert["state"] == "firing"]
            return {(own["job"], own["alertname"], own.get("topic") or own.get("partition")) for own in labels}

        expected = {
            *((job, "SemastreamStalled", "1") for job in ("output", "letters", "redis", "registry")),
            ("output", "SemastreamTopicMissing", jobs["output"].output),
            ("letters", "SemastreamTopicMissing", jobs["letters"].dead),
        }
        wait_for(lambda: firing() >= expected, lambda: f"the alerts {expected - firing()}", 90)
        assert [alert for alert in firing() if alert[:2] == ("healthy", "SemastreamStalled")] == []
        lags = {job: worker.metric("semastream_lag_offsets") > 0 for job, worker in workers.items()}
        assert lags == {job: job != "healthy" for job in jobs}

"""`make test-versions`: the lowest versions that pyproject.toml allows, and the latest ones on newer Pythons.

Each is installed afresh, and runs the commands and a worker on real Kafka and Redis.
"""

import json
import sys
import tempfile
from pathlib import Path

from tests.install.environment import ROOT, Environment
from tests.servers.brokers import brokers
from tests.servers.deployment import Deployment
from tests.service.samples import EVENT, LINEAR, assert_each_once, events

EXTRAS = ("--extra=demo", "--extra=parquet", "--extra=plot", "--extra=registry")
CASES = {"3.11": "lowest-direct", "3.12": "highest", "3.13": "highest"}


def interpreter(version):
    """One that pyenv has, or else whichever uv finds."""
    return next(Path.home().glob(f".pyenv/versions/{version}.*/bin/python"), version)


def exercise(environment, running):
    assert "serve" in environment.run("semastream", "--help").stdout
    environment.run("semastream", "simulate", "smart-scale", "-n", 3000, "-o", "weights.csv")
    fit = ["--formula", "kg ~ poly(height, 2) + (1 | person)", "--refit", "REML", "--json"]
    written = ["--predictions", "out.parquet", "--plot", "out.png"]
    assert json.loads(environment.run("semastream", "replay", "weights.csv", *fit, *written).stdout)["rejected"] == 0
    assert json.loads(environment.run("semastream", "demo", "weights.csv", *fit).stdout)["predictions"] == 3000
    environment.run("python", "-c", "import semastream.codec.events.registry")
    with Deployment(environment.folder, running, {"m": LINEAR}) as deployment:
        environment.run("semastream", "check", "-c", deployment.path)
        worker = deployment.serve(launcher=[environment.bin / "semastream"], environment={"PYTHONPATH": ""})
        deployment.produce(sent := events(500), key="id")
        assert_each_once(deployment.predictions(), sent, "m")
        assert worker.metric("semastream_events_total") == 500
        assert [worker.get("/openapi.json")[0], worker.get("/models/m/predict", json.dumps(EVENT).encode())[0]] == [
            200,
            200,
        ]
        assert worker.stop() == 0


def main(versions):
    with tempfile.TemporaryDirectory() as name, brokers() as running:
        for version in versions:
            (folder := Path(name, version)).mkdir()
            wanted = ["--resolution", CASES[version], "--requirement", ROOT / "pyproject.toml", *EXTRAS, ROOT]
            exercise(Environment(folder, *wanted, python=interpreter(version)), running)
            print(f"Python {version}, {CASES[version]} versions: passed", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)

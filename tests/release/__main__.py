"""Write a release's fixtures with a checkout of it. They are not meant to change.

Release 0.1.0 is commit 6041858, and 0.2.0 is commit 88b38cb, whose copy of this folder recorded 0.1.0.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.release import fixtures, observing, stored
from tests.release.scenario import INVALID, MODELS, NAME, SECTIONS, first_models, phases
from tests.servers.brokers import brokers
from tests.servers.deployment import Deployment


def record(deployment, release):
    """Run the phases, and keep each store as it stands after a different one: the remains of a crash."""
    events, state, seen = phases(), {}, {}
    shard_topic, updater_group = f"{NAME}.shards", f"{NAME}.updater"

    def run(phase):
        deployment.produce(events[phase], key="id")
        deployment.drain()

    worker = deployment.serve()
    run("before the config changed")
    assert worker.stop() == 0
    deployment.configure(models=MODELS[release])
    worker = deployment.serve()
    run("in the snapshot")
    assert worker.stop() == 0
    state["redis"], seen["summaries"] = stored.copy_redis(deployment), observing.summaries(deployment)
    deployment.run("backup", backup := deployment.path.with_suffix(".backup"))
    state["backup"] = backup.read_bytes()

    worker = deployment.serve()
    seen["lookups"] = observing.lookups(deployment, worker)
    run("published")
    state["updater offsets"] = stored.copy_offsets(deployment, updater_group, shard_topic)
    published, rejected = observing.predictions(deployment), observing.dead_letters(deployment)
    run("routed")
    state["router offsets"] = stored.copy_offsets(deployment, NAME, deployment.input)
    run("routed but not committed")
    state["shard topic"] = stored.copy_topic(deployment, shard_topic)
    state["models topic"] = stored.copy_topic(deployment, f"{NAME}.models")
    state["topic ids"] = stored.topic_ids(deployment)
    deployment.produce(INVALID, partition=0)
    run("unread")
    state["input topic"] = stored.copy_topic(deployment, deployment.input)

    seen["predictions"] = {
        model: _without(own, published[model]) for model, own in observing.predictions(deployment).items()
    }
    seen["dead letters"] = _without(observing.dead_letters(deployment), rejected)
    seen["routes"], seen["metrics"] = observing.routes(worker), observing.metrics(worker)
    assert worker.stop() == 0
    seen["final summaries"] = observing.summaries(deployment)
    return state, seen


def _without(found, earlier):
    return {place: each for place, each in found.items() if place not in earlier}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
checkout = parser.parse_args().checkout.resolve()
os.environ["PYTHONPATH"] = f"{checkout / 'models'}:{checkout / 'service'}"
release = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["version"]
(fixtures.FOLDER / release).mkdir(exist_ok=True)

surface = subprocess.check_output([sys.executable, "-P", Path(__file__).with_name("surface.py"), checkout])
(fixtures.FOLDER / release / "surface.json").write_text(json.dumps(json.loads(surface)) + "\n")
subprocess.check_call([sys.executable, "-m", "tests.release.learners", "--record", release])
with (
    tempfile.TemporaryDirectory() as folder,
    brokers(light=True) as servers,
    Deployment(Path(folder), servers, first_models(release), name=NAME, **SECTIONS) as deployment,
):
    state, seen = record(deployment, release)
fixtures.save(release, "state", state)
fixtures.save(release, "seen", seen)

"""Today's workers started beside running workers of each earlier release."""

import os
import subprocess
from pathlib import Path

import pytest

from semastream_models.runtime import FORMAT
from tests.servers.process import wait_for
from tests.service.samples import LINEAR, assert_each_once
from tests.service.test_changes import traffic

COMMITS = {"0.1.0": "6041858", "0.2.0": "88b38cb"}
CROSSED = {"formula": "y ~ x + (1 | id) + (1 | arm)"}


def checked_out(release, folder):
    """The environment that runs a release from git."""
    archive = subprocess.check_output(["git", "archive", COMMITS[release]], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": f"{folder}/models{os.pathsep}{folder}/service"}


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("release", COMMITS)
def test_the_old_workers_stop_by_name_and_nothing_is_lost(deploy, release, tmp_path):
    models = {"m": LINEAR} | ({} if release == "0.1.0" else {"crossed": CROSSED})
    deployment, earlier = deploy(models), checked_out(release, tmp_path)
    old = [deployment.serve(environment=earlier) for _ in range(2)]
    with traffic(deployment) as sent:
        wait_for(lambda: all(each.metric("semastream_predictions_total") for each in old), "predictions")
        new = deployment.serve()
        for worker in old:
            assert f"has format {FORMAT}" in worker.refusal()
    predictions = deployment.predictions()
    assert not deployment.dead_letters()
    assert new.stop() == 0
    assert f"has format {FORMAT}" in deployment.launch(environment=earlier).refusal()
    for name, summary in deployment.summary()["models"].items():
        assert_each_once(predictions, sent, name)
        assert summary["n"] == len(sent)

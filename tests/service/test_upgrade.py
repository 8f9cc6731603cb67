"""Today's workers started beside running workers of the first release."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.servers.process import wait_for
from tests.service.samples import LINEAR, assert_each_once
from tests.service.test_changes import traffic


@pytest.fixture
def release(tmp_path):
    """The environment that runs the first release: from the checkout in TEST_RELEASE, or else from git."""
    folder = Path(os.environ.get("TEST_RELEASE", tmp_path))
    if "TEST_RELEASE" not in os.environ:
        archive = subprocess.check_output(["git", "archive", "6041858"], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": f"{folder}/models{os.pathsep}{folder}/service", "NUMBA_CACHE_DIR": ""}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_old_workers_stop_by_name_and_nothing_is_lost(deploy, release):
    deployment = deploy({"m": LINEAR})
    old = [deployment.serve(environment=release) for _ in range(2)]
    with traffic(deployment) as sent:
        wait_for(lambda: all(each.metric("semastream_predictions_total") for each in old), "predictions")
        new = deployment.serve()
        for worker in old:
            assert "has format 2" in worker.refusal()
    assert_each_once(deployment.predictions(), sent, "m")
    assert new.stop() == 0
    assert "has format 2" in deployment.launch(environment=release).refusal()
    assert deployment.summary()["models"]["m"]["n"] == len(sent)

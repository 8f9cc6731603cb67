"""The manifest, on a real API server with its controllers."""

import json
from functools import partial
from pathlib import Path

import pytest

from tests.conftest import required
from tests.servers.kubernetes import control_plane
from tests.servers.process import wait_for

MANIFEST = Path(__file__).parents[2] / "config/kubernetes/semastream.yaml"


@pytest.fixture
def kubectl(tmp_path):
    """In a namespace that admits only restricted pods, with the manifest applied."""
    with required(), control_plane(tmp_path) as run:
        run("create", "namespace", "own")
        run(
            "label",
            "namespace",
            "own",
            *(f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")),
        )
        run = partial(run, "--namespace", "own")
        run("create", "serviceaccount", "default")
        run("apply", "--server-side", "--validate=strict", "--warnings-as-errors", "-f", MANIFEST)
        yield run


def test_a_drain_takes_one_ready_worker_at_a_time_and_any_that_are_not_ready(kubectl):
    def report(ready):
        """As three nodes would. Returns the pods."""

        def three():
            names = kubectl("get", "pods", "-o", "jsonpath={.items[*].metadata.name}").stdout.split()
            return len(names) == 3 and names

        status = {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": str(ready)}]}}
        for pod in (pods := wait_for(three, "three pods", pause=0.5)):
            kubectl("patch", "pod", pod, "--subresource=status", "--type=merge", "-p", json.dumps(status))
        budget = partial(
            kubectl, "get", "pdb", "semastream", "-o", "jsonpath={.status.currentHealthy}/{.status.expectedPods}"
        )
        wait_for(lambda: budget().stdout == f"{3 * ready}/3", "the budget to follow", pause=0.5)
        return pods

    def evict(pod):
        eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}})
        path = f"/api/v1/namespaces/own/pods/{pod}/eviction"
        return kubectl("create", "--raw", path, "-f", "-", input=eviction, check=False).stderr

    first, second, _ = report(ready=True)
    assert evict(first) == ""
    assert "disruption budget" in evict(second)
    assert [evict(pod) for pod in report(ready=False)] == ["", "", ""]

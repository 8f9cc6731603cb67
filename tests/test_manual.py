"""The manual, the examples and the deployment files against the code."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from semastream.codec.events.decoded import REASONS
from semastream.config import Config, ModelConfig, Section, load
from semastream.metrics import Metrics
from semastream.replay.readings import MODEL_GAUGES
from semastream_models.estimators.registry import KINDS
from tests.conftest import program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(path.read_text(encoding="utf-8") for path in PAGES)
SETTINGS = "".join(re.findall(r"^\| Setting \| Default .*\n((?:\|.*\n)+)", MANUAL, re.MULTILINE))


def test_the_config_reference_lists_every_setting_with_its_default():
    fields = {"name": Config.model_fields["name"], **ModelConfig.model_fields}
    for name, section in Config.model_fields.items():
        if isinstance(section.default, Section):
            fields |= {f"{name}.{key}": field for key, field in type(section.default).model_fields.items()}
    for kind in KINDS.values():
        fields |= kind.options.model_fields
    documented = dict(re.findall(r"^\| `([\w.]+)` \| (.*?) \|", SETTINGS, re.MULTILINE))
    assert documented.keys() == fields.keys()
    for name, field in fields.items():
        default = field.default.get_secret_value() if hasattr(field.default, "get_secret_value") else field.default
        if field.is_required() or default is None:
            assert documented[name] == ("required" if field.is_required() else "none"), name
        else:
            assert tomllib.loads(f"value = {documented[name].strip('`')}")["value"] == json.loads(
                json.dumps(default)
            ), name


def test_every_reason_and_metric_is_documented():
    assert [reason for reason in REASONS if f"`{reason}`" not in MANUAL] == []
    names = [
        family.name.removeprefix("semastream_")
        for family in Metrics().registry.collect()
        if family.name.startswith("semastream")
    ]
    assert [name for name in [*names, *MODEL_GAUGES] if not re.search(f"`{name}(_total)?`", MANUAL)] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
        page = path.parent / target if target else path
        assert page.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], target


def test_the_examples_run(deploy, brokers):
    assert load(ROOT / "config/smart-scale.toml").models.keys() == {"weight"}
    deployment = deploy(tomllib.loads((ROOT / "config/clicks.toml").read_text())["models"])
    deployment.serve()
    subprocess.run([sys.executable, ROOT / "examples/produce.py", brokers.kafka, deployment.input], check=True)
    deployment.drain()
    printed = subprocess.run(
        [sys.executable, ROOT / "examples/consume.py", brokers.kafka, deployment.output],
        check=True,
        capture_output=True,
    )
    predictions = list(map(json.loads, printed.stdout.splitlines()))
    assert len(predictions) == 6
    assert [(each["model"], each["observed"]) for each in predictions if each.get("request") == "r-1"] == [
        ("chance", None)
    ]


def test_the_kubernetes_manifest_is_valid_and_locked_down():
    documents = list(yaml.safe_load_all((ROOT / "config/kubernetes/semastream.yaml").read_text()))
    for document in documents:
        kubernetes_validate.validate(document, "1.32", strict=True)
    by_kind = {document["kind"]: document for document in documents}
    (container,) = by_kind["Deployment"]["spec"]["template"]["spec"]["containers"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert [container[f"{probe}Probe"]["httpGet"]["path"] for probe in ("liveness", "readiness")] == [
        "/healthz",
        "/readyz",
    ]
    assert "PodDisruptionBudget" in by_kind


def test_the_compose_file_is_valid_and_binds_only_to_loopback():
    resolved = subprocess.run([program("docker-compose"), "config"], cwd=ROOT, check=True, capture_output=True)
    assert yaml.safe_load(resolved.stdout)["services"].keys() == {
        "kafka",
        "redis",
        "worker",
        "traffic",
        "prometheus",
        "grafana",
    }
    for service in yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert all(
            (ROOT / volume.partition(":")[0]).exists()
            for volume in service.get("volumes", ())
            if volume.startswith(".")
        )

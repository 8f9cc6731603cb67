"""The README, the tutorial and each extra, from a wheel that is installed outside the checkout."""

import json
import re
import subprocess
import tomllib

import pytest

from tests.install.environment import PINNED, ROOT, Environment, build_wheel
from tests.servers.deployment import Deployment
from tests.service.samples import LINEAR
from tests.service.schema_registry import running_registry
from tests.service.test_registry import SCHEMAS, avro

pytestmark = pytest.mark.thorough

INSTALL = "make install && source .venv/bin/activate\n"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def install(wheel, tmp_path):
    return lambda extras, *more: Environment(tmp_path, *PINNED, f"semastream[{extras}] @ {wheel.as_uri()}", *more)


def shell(environment, script, **variables):
    command, variables = ["bash", "-eo", "pipefail", "-c", script], environment.variables | variables
    done = subprocess.run(command, cwd=environment.folder, env=variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readme_leads_to_predictions(install, brokers, tmp_path):
    environment, own = install(""), Deployment(tmp_path, brokers, {"m": LINEAR})
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = "".join(blocks("README.md", "sh"))
    assert script.startswith(INSTALL)
    # The wheel stands in for the install, and this test's servers and topics for those of `make brokers`.
    stand_ins = {INSTALL: "", "127.0.0.1:19092": brokers.kafka, "redis://127.0.0.1:16379": brokers.redis}
    for written, used in (stand_ins | {" predictions ": f" {own.output} "}).items():
        script = script.replace(written, used)
    variables = {f"SEMASTREAM_KAFKA__{key.upper()}": value for key, value in own.settings["kafka"].items()}
    variables |= {"SEMASTREAM_NAME": own.name, "SEMASTREAM_HTTP__PORT": "0"}
    printed = shell(environment, f"trap 'kill $!; wait' EXIT\n{script}", **variables)
    assert printed.count("Number of obs: 20000, groups: person, 500") == 2
    predictions = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    assert [list(each) for each in predictions] == [list(json.loads(blocks("README.md", "json")[0]))] * 3


def test_the_tutorial_prints_what_it_shows(install):
    environment = install("", "pandas")
    for session in blocks("docs/tutorial.md", "console"):
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE):
            assert shell(environment, command).split() == shown.split()
    environment.run("python", "-m", "doctest", ROOT / "docs/tutorial.md")


SIMULATE = "semastream simulate smart-scale -n 300 -o data.csv\n"
FIT = "--formula 'kg ~ height + (1 | person)'"
ADAPTER = "python -c \"from semastream_models.adapters.{} import MixedRegressor; m = MixedRegressor('y ~ x0'); {}\""
JOBS = {
    "demo": f"{SIMULATE}semastream demo data.csv {FIT} --json | grep '\"predictions\": 300'",
    "plot": f"{SIMULATE}semastream replay data.csv {FIT} --plot traces.png; test -s traces.png",
    "parquet": f"{SIMULATE}semastream replay data.csv {FIT} --predictions out.parquet\n"
    "semastream replay out.parquet --formula 'observed ~ (1 | id)' | grep 'Number of obs: 300'",
    "river": ADAPTER.format("river", "m.learn_one({'x0': 1}, 2); assert m.predict_one({'x0': 1}) == 2"),
    "sklearn": ADAPTER.format("sklearn", "assert m.fit([[1]] * 3, [2] * 3).predict([[1]]) == [2]"),
}


def test_every_extra_has_a_job():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert extras.keys() == {*JOBS, "registry", "dev", "bench"}


@pytest.mark.parametrize("extra", JOBS)
def test_an_extra_installs_alone_and_does_its_job(install, extra):
    shell(install(extra), JOBS[extra])


def test_the_registry_extra_installs_alone_and_reads_avro(install, deploy):
    with running_registry() as registry:
        registry.register("events", SCHEMAS[0])
        deployment = deploy({"m": LINEAR}, schema_registry={"url": registry.url})
        deployment.serve(launcher=[install("registry").bin / "semastream"], environment={"PYTHONPATH": ""})
        deployment.produce([avro()])
        assert [each["observed"] for each in deployment.predictions()] == [3.0]

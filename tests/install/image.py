"""`make image-test`: build the Dockerfile, and have the image turn events into predictions under a strange user id.

Docker does it where it runs. Elsewhere buildah does, as root, on a stand-in for the Python image that mmdebstrap makes
from Debian's packages. buildah cannot make the root read-only, but that user can write nowhere except in /tmp.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.servers.brokers import brokers, docker_runs
from tests.servers.deployment import Deployment, fetch
from tests.servers.process import Process, free_port, wait_for
from tests.service.samples import LINEAR, MIXTURE, assert_each_once, events

ROOT = Path(__file__).parents[2]
TAG, BASE, USER = "semastream-test", "docker.io/library/python:3.11-slim", "54321:54321"


def output(*command):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def health_check():
    dockerfile = (ROOT / "Dockerfile").read_text()
    return json.loads(dockerfile.partition("HEALTHCHECK")[2].partition("CMD ")[2].splitlines()[0])


@contextmanager
def with_docker(_):
    """Gives the function that makes the command to run something in the image."""
    output("docker", "build", "--tag", TAG, ROOT)
    fixed = ["docker", "run", "--rm", "--read-only", "--network=host", "--entrypoint="]
    yield lambda options, command: [*fixed, *options, TAG, *command]


@contextmanager
def with_buildah(folder):
    if not (shutil.which("buildah") and shutil.which("mmdebstrap")):
        sys.exit("install Docker, or Debian's buildah and mmdebstrap")
    buildah = ["buildah", "--storage-driver=vfs", f"--root={folder}/images", f"--runroot={folder}/run"]
    wheels, base = folder / "wheels", folder / "base.tar"
    # Debian's Python is a little older, and its redis-py needs async-timeout.
    wanted = ["--constraint", ROOT / "constraints.txt", f"{ROOT}[parquet,registry]", "hatchling", "async-timeout"]
    output(sys.executable, "-m", "pip", "download", "--quiet", "--dest", wheels, *wanted)
    sources = [path for path in Path("/etc/apt").glob("**/*") if path.suffix in (".list", ".sources")]
    debian = [path for path in sources if "bookworm-updates" in path.read_text()]
    output(
        "mmdebstrap", "--quiet", "--variant=apt", "--include=python3-venv,python-is-python3", "bookworm", base, *debian
    )
    stand_in = output(*buildah, "from", "scratch")
    output(*buildah, "add", stand_in, base, "/")
    settings = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"]
    output(*buildah, "config", *(f"--env={each}" for each in settings), stand_in)
    output(*buildah, "commit", "--quiet", "--rm", stand_in, BASE)
    isolated = ["--isolation=chroot", f"--volume={wheels}:/wheels:ro"]
    output(*buildah, "build", *isolated, "--pull-never", "--format=docker", "--tag", TAG, ROOT)
    container = output(*buildah, "from", "--pull-never", TAG)
    yield lambda options, command: [*buildah, "run", *isolated, *options, container, "--", *command]


def serve_events(in_image, deployment, folder):
    port, sent = free_port(), events(1000)
    # The proxy is one that refuses every connection.
    environment = {"SEMASTREAM_HTTP__PORT": port, "SEMASTREAM_HTTP__HOST": "127.0.0.1"}
    environment |= dict.fromkeys(("HTTP_PROXY", "http_proxy"), f"http://127.0.0.1:{free_port()}")
    options = [f"--user={USER}", f"--volume={deployment.path}:/etc/semastream/config.toml:ro"]
    options += [f"--env={name}={value}" for name, value in environment.items()]
    assert "serve" in output(*in_image(options, ["semastream", "--help"]))
    command = in_image(options, ["semastream", "serve", "-c", "/etc/semastream/config.toml"])
    with Process(command, folder / "worker.log") as worker:
        try:
            wait_for(lambda: fetch(f"http://127.0.0.1:{port}/readyz")[0] == 200, lambda: worker.output, 120)
            output(*in_image(options, health_check()))
            deployment.produce(sent, key="id")
            predictions = deployment.predictions()
        finally:
            worker.stop()
    for model in deployment.config.models:
        assert_each_once(predictions, sent, model)
    print(f"The image, run as {USER}, passed its health check and made {len(predictions)} predictions.")


def main():
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        folder, build = Path(name), with_docker if docker_runs() else with_buildah
        with build(folder) as in_image, brokers() as running:
            serve_events(in_image, Deployment(folder, running, {"m": LINEAR, "classes": MIXTURE}), folder)


if __name__ == "__main__":
    main()

"""What a user waits for at the command line: a large file, a first run, and --help."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.figure import Figure
from benchmarks.workload import SEMA
from tests import reference

ROWS, INDIVIDUALS = 1_000_000, 10_000


def _seconds(*arguments, environment=None):
    """From start to exit, imports included."""
    command, started = [sys.executable, "-m", "semastream", *map(str, arguments)], time.perf_counter()
    subprocess.run(command, env=os.environ | (environment or {}), capture_output=True, check=True)
    return time.perf_counter() - started


def _simulated(rig, name):
    if not (path := rig.folder / name).exists():
        _seconds("simulate", "sema-b", "-n", ROWS, "--individuals", INDIVIDUALS, "-o", path)
    return path


def large_files(rig):
    """The service's rate leaves its start out, and a command's does not."""
    topic, model = rig.topic(ROWS, INDIVIDUALS), ("--formula", SEMA["formula"])
    csv, parquet = _simulated(rig, "sema-b.csv"), _simulated(rig, "sema-b.parquet")
    rig.warm_up(lambda: (rig.service(SEMA, topic), _seconds("replay", csv, *model)), "files")
    service = rig.service(SEMA, topic)[0].rate()
    from_csv, from_parquet = (ROWS / _seconds("replay", path, *model) for path in (csv, parquet))
    yield Figure("`replay` of CSV / the service", from_csv / service, least=2)
    yield Figure("`replay` of Parquet / of CSV", from_parquet / from_csv, least=1)
    with rig.deployment(SEMA) as deployment:
        started = time.perf_counter()
        deployment.run("send", csv)
        yield Figure("`send` / the service", ROWS / (time.perf_counter() - started) / service, least=1)


def first_start(rig):
    """Each first `replay` has an empty compile cache."""
    reference.data("sleepstudy").to_csv(data := rig.folder / "sleepstudy.csv", index=False)
    helps, replays = [], []
    for release in (rig.release(), {}):
        helps.append(min(_seconds("--help", environment=release) for _ in range(3)))
        with tempfile.TemporaryDirectory() as cache:
            arguments = ("replay", data, "--formula", reference.LINEAR["sleepstudy"].formula)
            replays.append(_seconds(*arguments, environment=release | {"NUMBA_CACHE_DIR": cache}))
    yield Figure("Time for `--help` / that of 0.2.0", helps[1] / helps[0], most=1.1)
    yield Figure("Time for a first `replay` of 180 rows / that of 0.2.0", replays[1] / replays[0], most=1.1)

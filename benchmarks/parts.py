"""What each clever part is worth: `python -m benchmarks.parts`, or name some. All figures are CPU time.

A part of the compiler is taken out by editing a copy of the source, which is then compiled into an empty cache. The
others have a plain twin here, or in the service.

What it gave for `sema` with 15 fixed and 5 random effects, where a worker takes about 10 µs for an event:

    pipeline          With numba's own compiler pipeline, compiling takes 2.6 times as long
    reference counts  With them, 2.4 µs more
    vectors           With one number at a time in place of eight, 1.9 µs more
    split             With slices for a record's blocks, compiling takes 1.2 times as long
    assembler         With msgspec, 1.0 µs more. (Decoding by msgspec, in benchmarks.decoding, takes 1.4 µs more.)
    redis_writes      With the Lua script in place of WATCH and MULTI, 5 µs more for each record
    generic CPU       Compiled for any processor, as the image is, 0.2 µs more
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgspec
import numpy as np

from benchmarks.paper_tables import show
from semastream.codec import predictions
from semastream.store import redis_store
from semastream.store.bulk import write_in_bulk
from semastream_models import Learner
from semastream_models.runtime import warm_up
from semastream_models.simulate import condition
from semastream_models.state.arrays import COUNT, DETAILS, HELD, PREDICTED
from tests.servers.redis import Redis

ROOT, BATCH, ROUNDS, INDIVIDUALS = Path(__file__).parents[1], 10_000, 15, 100_000
_BACKEND, _HOOKS = "numeric/numba_backend.py", "numeric/numba_hooks.py"
_SLICES = """
    if twin.__name__ == "split":
        @numba.extending.overload(twin, inline="always")
        def slices(blocks, array, edges):
            views = (f"array[edges[{at}] : edges[{at + 1}]], " for at in range(len(blocks.instance_class._fields)))
            return eval(f"lambda blocks, array, edges: blocks({''.join(views)})")
        return twin
    return intrinsic("""
# For each variant, its edits: a file, the text that it has, and the text to put there.
EDITS = {
    "pipeline": [(_HOOKS, '"pipeline_class": _CompactCompiler,', "")],
    "reference counts": [(_HOOKS, "_nrt=allocates", "_nrt=True"), (_HOOKS, "_nrt=False", "_nrt=True")],
    "vectors": [
        (_BACKEND, "ir.DoubleType(), 8)", "ir.DoubleType(), 1)"),
        ("numeric/simd.py", "LANES = 8", "LANES = 1"),
    ],
    "split": [(_BACKEND, "\n    return intrinsic(", _SLICES)],
    "hooks": [(_BACKEND, "HOOKS = _find_hooks()", "HOOKS = None")],
    "generic CPU": [],
}


def _least(action, count):
    """Microseconds for each of so many things, in the quickest of some rounds."""
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return 1e6 * min(times) / count


def _engine():
    """Print the seconds to compile `sema`. Then, for each line of input, the microseconds for each of some events."""
    start = time.process_time()
    warm_up(Learner(**condition("B").model).engine.spec)
    compiling, scenario = time.process_time() - start, condition("B", INDIVIDUALS)
    learner = Learner(**scenario.model)
    learner.learn(scenario.draw(400_000))
    print(compiling, flush=True)
    for _ in sys.stdin:
        batch, start = learner.rows(scenario.draw(4 * BATCH)), time.process_time()
        learner.engine.apply(*batch)
        print(1e6 * (time.process_time() - start) / (4 * BATCH), flush=True)


@contextmanager
def _variant(name=None):
    """A process that runs `_engine` from an edited copy of the source."""
    with tempfile.TemporaryDirectory() as folder:
        package = shutil.copytree(ROOT / "models/semastream_models", Path(folder, "semastream_models"))
        for file, old, new in EDITS.get(name, ()):
            text = (package / file).read_text()
            assert old in text, f"{file} no longer has {old!r}"
            (package / file).write_text(text.replace(old, new))
        variables = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": f"{folder}/cache"}
        variables |= {"NUMBA_CPU_NAME": "generic"} if name == "generic CPU" else {}
        command = [sys.executable, "-c", "from benchmarks.parts import _engine; _engine()"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | variables, **pipes) as process:
            yield process


def _round(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compiler(names):
    """Each variant compiles at the same time as the source as it is, and then the two take turns."""
    rows = []
    for name in names:
        with _variant() as kept, _variant(name) as edited:
            compiling = [float(each.stdout.readline()) for each in (kept, edited)]
            rounds = np.array([[_round(kept), _round(edited)] for _ in range(3 * ROUNDS)])
        extra = np.percentile(rounds[:, 1] - rounds[:, 0], [50, 25, 75])
        cells = [f"{compiling[1] / compiling[0]:.2f}", f"{np.median(rounds[:, 0]):.2f}"]
        rows.append([name, *cells, "{:+.2f} ({:+.2f} to {:+.2f})".format(*extra)])
    show(["Variant", "Time to compile / as it is", "µs an event as it is", "µs more, with quartiles"], rows)


def assembler():
    """Against the quickest way with a library: a msgspec struct for each prediction, all encoded in one call."""
    scenario = condition("B")
    learner = Learner(**scenario.model)
    (ids, rows), offsets = learner.rows(scenario.draw(BATCH)), np.arange(BATCH)
    out = (made := learner.engine.apply(ids, rows)).out
    source = {"topic": "events", "partition": offsets % 8, "offset": offsets}
    names = list(predictions.columns("m", ids, made, source))
    whole, origin = (msgspec.defstruct("Part", own, gc=False) for own in (names, list(source)))
    short = {f"effect{at}": term for at, term in enumerate(made.model.details)}
    effects = msgspec.defstruct("Effects", list(short), rename=short, gc=False)

    def with_library():
        columns = [["m"] * BATCH, ids, out[:, COUNT].astype(int).tolist(), rows.y.tolist()]
        columns += [*out[:, PREDICTED:HELD].T.tolist(), map(effects, *out[:, DETAILS:].T.tolist())]
        columns += [map(origin, ["events"] * BATCH, source["partition"].tolist(), offsets.tolist())]
        return msgspec.json.Encoder().encode_lines(list(map(whole, *columns))).split(b"\n")[:-1]

    def own():
        return predictions.encode("m", ids, made, source)

    assert list(map(json.loads, own())) == list(map(json.loads, with_library()))
    show(
        ["Writing a prediction", "Assembled", "msgspec"],
        [["µs", *(f"{_least(f, BATCH):.2f}" for f in (own, with_library))]],
    )


def redis_writes():
    """The worker's time and Redis's together."""
    fields = [(f"p{at}", os.urandom(1500)) for at in range(2000)]
    with tempfile.TemporaryDirectory() as name, Redis(Path(name)) as server:
        client, token = server.client, redis_store.TOKEN
        arguments = [b"a", b"b", b"", 0, *(part for field in fields for part in field)]

        def cost(write):
            def once():
                client.hset("shard", token, b"a")
                assert write()

            before = client.info("cpu")
            worker, after = _least(once, len(fields)), client.info("cpu")
            spent = sum(after[key] - before[key] for key in ("used_cpu_sys", "used_cpu_user"))
            return f"{worker + 1e6 * spent / ROUNDS / len(fields):.2f}"

        bulk = cost(lambda: write_in_bulk(client, "shard", token, (b"a", b"b"), fields, ()))
        script = cost(lambda: client.eval(redis_store._WRITE, 1, "shard", *arguments))
    show(["Writing a record to Redis", "`WATCH` and `MULTI`", "Lua"], [["µs", bulk, script]])


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*EDITS, "assembler", "redis_writes"]
    if variants := [name for name in EDITS if name in wanted]:
        compiler(variants)
    for measure in (assembler, redis_writes):
        if measure.__name__ in wanted:
            measure()

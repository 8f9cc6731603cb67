"""One worker on a full topic: each kind and format, beside the bare loop, a peer and the first release."""

import subprocess
import time

import numpy as np

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.rig import BARE, PEER, mean_absolute_error
from benchmarks.workload import MODELS, SEMA
from semastream.codec.events.decoder import Decoder
from semastream.config import validate
from semastream_models import Learner
from semastream_models.runtime import Engine, warm_up
from semastream_models.simulate import condition

EVENTS, INDIVIDUALS = 1_000_000, 10_000
_BATCH = 10_000


def kinds(rig):
    topic = rig.topic(EVENTS, INDIVIDUALS)
    rig.warm_up(lambda: (rig.baseline(BARE, topic), rig.service(SEMA, topic)), "throughput")
    bare = rig.baseline(BARE, topic)[0].rate()
    yield Figure("The bare loop, events/s", bare)
    traces = {kind: rig.service(model, topic)[0] for kind, model in MODELS.items()}
    yield Figure("`sema`, events/s", traces["sema"].rate())
    yield Figure("`sema`, µs of CPU time per event", 1e6 * traces["sema"].cpu_per_event())
    for kind, trace in traces.items():
        least = {"sema": 0.55, "ofmlr": 0.4, "shrinkage": 0.4}.get(kind, 0.35)
        yield Figure(f"`{kind}` / the bare loop", trace.rate() / bare, least=least)


def features(rig):
    """Two runs of a worker differ by more than these cost. So each is timed in one process, batch by batch."""
    whole = rig.service(SEMA, rig.topic(EVENTS, INDIVIDUALS))[0].cpu_per_event()
    believing, plain, functions = _seconds_per_event([SEMA | {"outliers": "learn"}, SEMA, workload.FUNCTIONS])
    yield Figure("Holding, % of a worker's CPU time", 100 * (plain - believing) / whole, most=5)
    yield Figure("Three functions in the formula, % of it", 100 * (functions - plain) / whole, most=10)


def _seconds_per_event(models):
    """The CPU time to decode and to learn, from a cold model. The models take turns with each batch."""
    configs = [validate({"models": {"m": model}}) for model in models]
    for config in configs:
        warm_up(config.models["m"].spec)
    steps = [(Decoder.of(config), Engine(config.models["m"].spec, config.state.shards)) for config in configs]
    seconds = np.zeros(len(models))
    for turn, (_, payloads) in enumerate(workload.batches(EVENTS, INDIVIDUALS)):
        for start in range(0, len(payloads), _BATCH):
            for at in np.roll(range(len(models)), turn + start // _BATCH):
                (decoder, engine), began = steps[at], time.process_time()
                events = decoder.decode(payloads[start : start + _BATCH]).events["m"]
                engine.apply(events.ids, events.rows)
                seconds[at] += time.process_time() - began
    return seconds / EVENTS


def formats(rig):
    flat = rig.service(SEMA, rig.topic(EVENTS, INDIVIDUALS))[0].rate()
    nested = rig.service(workload.NESTED, rig.topic(EVENTS, INDIVIDUALS, workload.nested))[0].rate()
    yield Figure("Nested JSON / flat JSON", nested / flat, least=0.8)
    with workload.registry() as url:
        topic = rig.topic(EVENTS // 2, INDIVIDUALS, workload.avro)
        yield Figure("Avro / flat JSON", rig.service(SEMA, topic, schema_registry={"url": url})[0].rate() / flat)


def release(rig):
    topic, old = rig.topic(EVENTS, INDIVIDUALS), rig.first_release()
    rig.warm_up(lambda: rig.service(SEMA, topic, environment=old), "release")
    # In this order, a drift in the machine's speed favours neither.
    cpu = [rig.service(SEMA, topic, environment=each)[0].cpu_per_event() for each in (old, None, None, old)]
    yield Figure("CPU time per event / the first release's", (cpu[1] + cpu[2]) / (cpu[0] + cpu[3]), most=1)
    then, now = (_seconds_to_ready(rig, each) for each in (old, None))
    yield Figure("Time until a worker is ready / the first release's", now / then, most=0.5)


def _seconds_to_ready(rig, environment):
    with rig.deployment(SEMA) as deployment:
        started = time.monotonic()
        deployment.serve(environment=environment)
        return time.monotonic() - started


def workers(rig):
    one, three = (rig.service(SEMA, rig.topic(EVENTS, INDIVIDUALS), workers=count)[0] for count in (1, 3))
    yield Figure("CPU time per event with three workers / with one", three.cpu_per_event() / one.cpu_per_event())


def peer(rig):
    topic = rig.topic(200_000, INDIVIDUALS)
    theirs, their_error = rig.baseline(PEER, topic, after=mean_absolute_error)
    ours, our_error = rig.service(SEMA, topic, after=mean_absolute_error)
    longer = rig.service(SEMA, rig.topic(EVENTS, INDIVIDUALS))[0]
    yield Figure("`sema` / the peer", longer.rate() / theirs.rate(), least=8)
    yield Figure("`sema` in its first 200,000 events / the peer", ours.rate() / theirs.rate())
    yield Figure("Its mean absolute error / the peer's", our_error / their_error, most=1)
    yield Figure("The engine alone / River alone", _engine_rate() / _river_rate(rig.folder), least=25)


def _engine_rate():
    """From a cold start, with parameter updates and sweeps. The rows are coded beforehand."""
    scenario = condition("B", INDIVIDUALS)
    Learner(**scenario.model).learn(scenario.draw(1000))
    learner = Learner(**scenario.model)
    ids, rows = learner.rows(scenario.draw(EVENTS))
    started = time.perf_counter()
    for start in range(0, EVENTS, 10_000):
        learner.update(ids[start : start + 10_000], rows.take(slice(start, start + 10_000)))
    return EVENTS / (time.perf_counter() - started)


def _river_rate(folder):
    lines = [payload for _, payloads in workload.batches(200_000, INDIVIDUALS) for payload in payloads]
    (file := folder / "river.jsonl").write_bytes(b"\n".join(lines))
    return float(subprocess.run([*PEER, file], capture_output=True, check=True).stdout)

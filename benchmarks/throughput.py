"""One worker on a full topic: each kind and format, beside the bare loop, a peer and 0.2.0."""

import subprocess
import time
from contextlib import closing
from itertools import islice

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
_SHORT = ["predicted", "lower", "upper"]


def kinds(rig):
    topic = rig.topic(EVENTS, INDIVIDUALS)
    rig.warm_up(lambda: rig.baseline(BARE, topic), "throughput")
    bare = rig.baseline(BARE, topic)[0].rate()
    yield Figure("The bare loop, events/s", bare)
    traces = {kind: rig.service(model, topic)[0] for kind, model in MODELS.items()}
    yield Figure("`sema`, events/s", traces["sema"].rate())
    yield Figure("`sema`, µs of CPU time per event", 1e6 * traces["sema"].cpu_per_event())
    for kind, trace in traces.items():
        yield Figure(f"`{kind}` / the bare loop", trace.rate() / bare)


def floor(rig):
    topic, published = rig.topic(EVENTS, INDIVIDUALS), rig.folder / "predictions.jsonl"

    def keep_some(deployment):
        with closing(deployment.consumer(deployment.output)) as consumer:
            published.write_bytes(b"\n".join(message.value() for message in consumer.consume(100_000, 30)))

    rig.warm_up(lambda: rig.service(SEMA, topic, after=keep_some), "floor")
    bare, least = (rig.baseline(BARE, topic, *file)[0].rate() for file in ((), [published]))
    whole, short = (rig.service(SEMA | each, topic)[0].rate() for each in ({}, {"fields": _SHORT}))
    yield Figure("The floor / the bare loop", least / bare)
    yield Figure("`sema` / the floor", whole / least, least=0.7)
    yield Figure("`sema` with three `fields` / the bare loop", short / bare, least=0.6)


def families(rig):
    topic = rig.topic(EVENTS // 2, INDIVIDUALS, workload.with_responses)
    logistic = rig.service(MODELS["logistic"], topic)[0].rate()
    for name, model in workload.FAMILIES.items():
        least = 0.5 if name == "tweedie" else 0.75
        yield Figure(f"`{name}` / `logistic`", rig.service(model, topic)[0].rate() / logistic, least=least)


def drift(rig):
    def record_bytes(deployment):
        key = rig.redis.keys(f"{deployment.name}:{{*")[0]
        return np.median([len(value) for _, value in islice(rig.redis.hscan_iter(key), 100)])

    topic = rig.topic(EVENTS, INDIVIDUALS, workload.timed)
    for name, model, least in (("`y ~ x + (1 \\| id)`", workload.NARROW, 0.7), ("`sema`", SEMA, 1 / 3)):
        still = rig.service(model, topic)[0]
        drifting, size = rig.service(model | workload.DRIFT, topic, after=record_bytes)
        yield Figure(f"{name} with drift, bytes of a record", size, most=1000 if model is workload.NARROW else None)
        yield Figure(f"{name} with drift / without", drifting.rate() / still.rate(), least=least)
    later = drifting.rate(50_000, 100_000) / drifting.rate(500_000)
    yield Figure("With drift, time per event, ten times the events", later, most=1.2)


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
    topic, old = rig.topic(EVENTS, INDIVIDUALS), rig.release()
    for kind, model in MODELS.items():
        cpu = [rig.service(model, topic, environment=each)[0].cpu_per_event() for each in (old, None)]
        yield Figure(f"`{kind}`, CPU time per event / that of 0.2.0", cpu[1] / cpu[0], most=1)
    then, now = (_seconds_to_ready(rig, each) for each in (old, None))
    yield Figure("Time until a worker is ready / that of 0.2.0", now / then, most=1.1)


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

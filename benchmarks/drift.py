"""What drift costs a worker."""

import itertools

import numpy as np

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.throughput import EVENTS, INDIVIDUALS

NARROW, DRIFT = {"formula": "y ~ x1 + (1 | id)"}, {"drift": True, "time": "at"}
_seconds = itertools.count(1_700_000_000)


def _timed(columns):
    """An event each second."""
    return workload.flat(columns | {"at": np.fromiter(_seconds, np.int64, len(columns["y"]))})


def rates(rig, events=EVENTS):
    def bytes_each(deployment):
        key = rig.redis.keys(f"{deployment.name}:{{*")[0]
        return np.median([len(value) for _, value in itertools.islice(rig.redis.hscan_iter(key), 100)])

    topic = rig.topic(events, INDIVIDUALS, _timed)
    rig.warm_up(lambda: rig.service(NARROW | DRIFT, rig.topic(10_000, INDIVIDUALS, _timed)), "drift")
    for name, model, least, most in (("`y ~ x + (1 | id)`", NARROW, 0.7, 1000), ("`sema`", workload.SEMA, 1 / 3, None)):
        still, (drifting, size) = rig.service(model, topic)[0], rig.service(model | DRIFT, topic, after=bytes_each)
        yield Figure(f"{name} with drift / without", drifting.rate() / still.rate(), least=least)
        yield Figure(f"{name}, CPU time with drift / without", drifting.cpu_per_event() / still.cpu_per_event())
        yield Figure(f"{name} with drift, bytes of a record", size, most=most)

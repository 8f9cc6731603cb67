"""Running a contender through a full topic, and watching it from outside."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks import workload
from tests.servers.deployment import Deployment
from tests.servers.process import Process

HERE = Path(__file__).parent
RELEASE = "88b38cb"
PEER = [HERE.parent / ".cache/peer/bin/python", HERE / "peer.py"]
BARE = [sys.executable, HERE / "bare_loop.py"]


class Trace(NamedTuple):
    """One sample each time that more output was committed. So start-up does not count."""

    seconds: np.ndarray
    events: np.ndarray
    cpu: np.ndarray
    megabytes: np.ndarray

    def _span(self, series, start, stop):
        start, stop = np.interp([max(start, self.events[0]), min(stop, self.events[-1])], self.events, series)
        return stop - start

    def rate(self, start=0, stop=np.inf):
        return self._span(self.events, start, stop) / self._span(self.seconds, start, stop)

    def cpu_per_event(self):
        return self._span(self.cpu, 0, np.inf) / self._span(self.events, 0, np.inf)

    def peak(self, stop=np.inf):
        return self.megabytes[self.events <= stop].max()


class Rig:
    def __init__(self, folder, brokers, redis):
        self.folder, self.brokers, self.redis = folder, brokers, redis
        self._topics, self._warm = {}, set()

    def topic(self, events, individuals, form=workload.flat):
        """A full topic, and how many events it has. It is made once."""
        if (key := (events, individuals, form)) not in self._topics:
            self._topics[key] = workload.fill(Deployment(self.folder, self.brokers, {"sema": workload.SEMA}), *key)
        return self._topics[key], events

    def warm_up(self, run, kind_of_load):
        if kind_of_load not in self._warm:
            self._warm.add(kind_of_load)
            run()

    def release(self):
        """The environment in which a command runs the code of 0.2.0."""
        folder = HERE.parent / ".cache" / RELEASE
        if not folder.exists():
            archive = subprocess.check_output(["git", "archive", RELEASE, "models", "service"], cwd=HERE.parent)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        return {"PYTHONPATH": f"{folder}/models{os.pathsep}{folder}/service"}

    @contextmanager
    def deployment(self, model, topic=None, **sections):
        """A deployment with default settings on an empty Redis. Its topics are deleted afterwards."""
        self.redis.flushall()
        with Deployment(self.folder, self.brokers, {"model": model}, **sections) as deployment:
            if topic is not None:
                deployment.configure(kafka={"input_topic": topic})
            deployment.create_topic(deployment.output, deployment.config.kafka.partitions)
            yield deployment
        for future in deployment.admin.delete_topics([deployment.output, deployment.config.shard_topic]).values():
            future.exception()

    def service(self, model, topic, *, workers=1, after=lambda deployment: None, environment=None, **sections):
        """The trace of a run, and what `after` makes of the deployment once its workers have stopped."""
        with self.deployment(model, topic[0], **sections) as deployment:
            trace = watch(deployment, [deployment.launch(environment=environment) for _ in range(workers)], topic[1])
            for worker in deployment.workers:
                assert worker.stop() == 0, worker.output
            return trace, after(deployment)

    def baseline(self, command, topic, *more, after=lambda deployment: None):
        with self.deployment(workload.SEMA) as deployment:
            arguments = [self.brokers.kafka, topic[0], deployment.output, *more]
            with Process([*command, *arguments], self.folder / "baseline.log", cwd=self.folder) as process:
                trace = watch(deployment, [process], topic[1])
            return trace, after(deployment)


def watch(deployment, processes, events):
    """Follow the committed end of the output topic until it has so many messages."""
    watched, samples = [psutil.Process(each.process.pid) for each in processes], []
    partitions = [TopicPartition(deployment.output, at, -1) for at in range(deployment.config.kafka.partitions)]
    deadline, done, peak = time.monotonic() + 900, 0, 0.0
    with closing(Consumer(deployment.client | {"group.id": "watch", "isolation.level": "read_committed"})) as consumer:
        while done < events:
            assert all(each.running for each in processes), processes[0].output
            assert time.monotonic() < deadline, processes[0].output
            time.sleep(0.03)
            peak = max(peak, *(each.memory_info().rss / 1e6 for each in watched))
            if (now := sum(each.offset for each in consumer.offsets_for_times(partitions, 30))) > done:
                done = now
                samples.append((time.monotonic(), done, sum(sum(each.cpu_times()[:2]) for each in watched), peak))
    return Trace(*np.array(samples).T)


def mean_absolute_error(deployment):
    replies = (json.loads(message.value()) for message in deployment.read(deployment.output))
    return np.mean([abs(reply["predicted"] - reply["observed"]) for reply in replies])

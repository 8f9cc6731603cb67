"""What the harness has done that changes the right answer: new configs, and new input topics."""

import bisect
import copy
import time
from typing import NamedTuple


class Place(NamedTuple):
    generation: int
    """How often the input topic had been recreated."""
    partition: int
    offset: int


class Version(NamedTuple):
    """Each partition must switch to these models at one offset, between its earliest and its latest."""

    models: dict
    generation: int
    earliest: dict[int, int]
    latest: dict[int, int]

    def may_apply(self, place):
        return (place.generation, place.offset) >= (self.generation, self.earliest[place.partition])

    def must_apply(self, place):
        return (place.generation, place.offset) >= (self.generation, self.latest[place.partition])


class History:
    def __init__(self, models):
        self.versions = [Version(copy.deepcopy(models), 0, {}, {})]
        self._deleted_events, self._deleted_at = [], []

    @property
    def levels(self):
        return self.versions[-1].models["linear"]["levels"]["arm"]

    def add_version(self, models, earliest, latest):
        """A level that was appended stays, also under a config that lacks it."""
        models = copy.deepcopy(models)
        levels = models["linear"]["levels"]
        levels["arm"] = max(levels["arm"], self.levels, key=len)
        self.versions.append(Version(models, len(self._deleted_at), earliest, latest))

    def backfills(self):
        """For each model with a backfill: the number of the version that added it, and its settings."""
        found = {}
        for number, version in enumerate(self.versions):
            found = {name: (number, model) for name, model in version.models.items() if "backfill" in model} | found
        return found

    def close_input(self, deployment):
        """Keep the events of an input topic that the workers are through with, and that is about to be deleted."""
        self._deleted_events = self.events(deployment)
        self._deleted_at.append(time.time() * 1000)

    def events(self, deployment):
        """Every event's place and bytes. They are keyed by id, so this has each individual's in order."""
        generation = len(self._deleted_at)
        return self._deleted_events + [
            (Place(generation, each.partition(), each.offset()), each.value())
            for each in deployment.read(deployment.input)
        ]

    def source_of(self, message, partition, offset):
        """The place of the event that a prediction or a dead letter answers."""
        return Place(bisect.bisect(self._deleted_at, message.timestamp()[1]), int(partition), int(offset))

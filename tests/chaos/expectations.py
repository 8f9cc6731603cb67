"""What the events call for, worked out without any of the service's code."""

import json
import re
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

from tests.chaos.load import WILD


class Due(NamedTuple):
    """What a prediction must show."""

    id: str
    n: int | None
    """None where it depends on timing: on when a window closes, or an individual is retired."""
    held: str | None
    arm: str | None
    """A passthrough field, in some versions of the config."""


class Expectations:
    def __init__(self, history, events, published, letters):
        """What was published, and dead-lettered, only tells where within its bounds each change took effect."""
        self.predictions = defaultdict(dict)
        """By the event's place, and then by model."""
        self.dead_letters = {}
        self.counts = defaultdict(Counter)
        self.held = defaultdict(Counter)
        self.accepted = defaultdict(list)
        """Each model's events and forgets."""
        self.requests = {}
        """By number, each request's individual and label."""
        self.purged = set()
        """The requests of those who were forgotten afterwards."""
        self._waiting, devices = defaultdict(list), []
        versions, backfills, in_force = history.versions, history.backfills(), Counter()
        for place, value in events:
            event = json.loads(value)
            seen = {name: due.arm for name, due in published.get(place, {}).items()}, place in letters
            in_force[place.partition] = number = _version_at(versions, in_force[place.partition], place, event, seen)
            if "_op" in event and "device" in event:
                devices.append(event["device"])
            elif "_op" in event:
                self._forget(versions[number].models, event)
            else:
                self._learn(versions[number].models, place, event, value)
                for name, (added, model) in backfills.items():
                    if number < added and place.generation == versions[added].generation and _takes(model, event):
                        self._count(name, model, event)
        # Every model that there has been must have forgotten them, in whichever order it read the partitions.
        for counts in (*self.counts.values(), *self.held.values()):
            for device in devices:
                del counts[device]

    def _forget(self, models, event):
        self.purged.update(self._waiting.pop(event["id"], ()))
        for name, model in models.items():
            if _id_field(model) == "id":
                del self.counts[name][event["id"]], self.held[name][event["id"]]
                self.accepted[name].append(event)

    def _learn(self, models, place, event, value):
        arms, rejected = _outcome(models, event)
        if rejected:
            self.dead_letters[place] = value
        for name, arm in arms.items():
            self.predictions[place][name] = Due(*self._count(name, models[name], event), arm)

    def _count(self, name, model, event):
        """Returns the id, their count with this event, and why it is held."""
        who, response = event[_id_field(model)], event.get(_fields(model["formula"])[0])
        if "outcome" in model:
            self.requests[event["request"]] = who, (response := bool(event["yes"]))
            self._waiting[who].append(event["request"])
        self.counts[name][who] += response not in (None, WILD)
        self.held[name][who] += response == WILD
        self.accepted[name].append(event)
        return who, None if is_timed(model) else self.counts[name][who], "response" if response == WILD else None


def _version_at(versions, number, place, event, seen):
    """The version stays until it must change, or until the next one may apply and alone explains what was seen."""
    while number + 1 < len(versions) and (following := versions[number + 1]).may_apply(place):
        if not following.must_apply(place) and ("_op" in event or _outcome(versions[number].models, event) == seen):
            break
        number += 1
    return number


def _outcome(models, event):
    """The models that take an event, each with the `arm` that it copies, and whether any refuses it."""
    arms = {
        name: event["arm"] if "arm" in model.get("passthrough", ()) and "note" not in event else None
        for name, model in models.items()
        if _takes(model, event)
    }
    return arms, len(arms) < len(models)


def _takes(model, event):
    if event["x"] == "broken" and "x" in _fields(model["formula"]):
        return False
    return all(event[factor] in levels for factor, levels in model.get("levels", {}).items())


@cache
def _fields(formula):
    return re.findall(r"[a-z]+", formula)


def _id_field(model):
    return next((field for field in ("device", "visit") if field in _fields(model["formula"])), "id")


def is_timed(model):
    return "outcome" in model or "expire_after" in model


def with_traits(events, model):
    """The events as a producer would send them that repeats each individual's last `age` on every one."""
    ages = {}
    for event in events:
        if "_op" in event:
            ages.pop(event["id"], None)
            yield event
        else:
            ages[event["id"]] = event.get("age", ages.get(event["id"], model["defaults"]["age"]))
            yield event | {"age": ages[event["id"]]}

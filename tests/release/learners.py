"""The learners that release 0.2.0 saved, and what a user saw of them, through the library's public names alone.

`python -m tests.release.learners [NAME...]` prints how far today's code is from that recording, in each of its parts.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from semastream_models import Learner, ModelError
from tests.release import fixtures
from tests.release.comparing import differences

_ARMS = {"levels": {"arm": ["a", "b", "c"]}}
_BY_TIME = {"half_life": "5h", "time": "at"}
_RESPONSES = {"sema": "y", "logistic": "yes", "poisson": "count", "negative_binomial": "count"}
_STRUCTURES = {
    "none": ("x + arm", _ARMS),
    "one": ("x + arm + age + (1 + x | id)", _ARMS | {"remember": ["age"]}),
    "one-time": ("x + (1 | id)", _BY_TIME),
    "crossed": ("x + age + (1 + x | id) + (1 | item)", {"remember": ["age"]}),
}
MODELS = {
    f"{kind}-{structure}": {"kind": kind, "formula": f"{response} ~ {terms}", **options}
    for kind, response in _RESPONSES.items()
    for structure, (terms, options) in _STRUCTURES.items()
} | {
    "sema-events": {"kind": "sema", "formula": "y ~ scale(x) + (1 | id)", "half_life": 300, "weights": "w"},
    "sema-nested": {"kind": "sema", "formula": "y ~ x + (1 | school/id)"},
    "sema-three-time": {"kind": "sema", "formula": "y ~ x + (1 | id) + (1 | item) + (1 | arm)", **_BY_TIME},
    "sema-paper": {"kind": "sema", "formula": "y ~ w + (1 + w | id)", "method": "paper", "training": 60},
    "sema-young": {"kind": "sema", "formula": "y ~ x + (1 | id)"},
    "poisson-offset": {"kind": "poisson", "formula": "count ~ x + offset(log(w)) + (1 | id)"},
    "ofmlr": {"kind": "ofmlr", "formula": "yes ~ x", "id": "id", "classes": [1, 2], "starts": 2},
    "ofmlr-paper": {"kind": "ofmlr", "formula": "yes ~ w", "id": "id", "classes": [2], "method": "paper"},
    "shrinkage": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"},
    "shrinkage-time": {"kind": "shrinkage", "formula": "yes ~ (1 | id)", **_BY_TIME},
}
SAVED_AFTER = 240
_FIRST_EVENTS = 30
"""`sema-young` is saved after so few events that they are still stored raw."""

_ASKED = ["p0", "p1", "p2", "p3", "stranger"]
_PROBES = [
    {"id": who, "school": "s0", "item": item, "x": 0.5, "w": 2, "arm": "b", "age": 0.3, "at": 1_700_030_000}
    for who, item in zip(_ASKED, ["i0", "i1", "i2", "unseen", "i3"], strict=True)
]
_COLUMNS = ["n", "predicted", "lower", "upper", "population"]


def draw_events():
    """Each individual gives their age once. Some events only ask, one has a wild response and one a wild covariate."""
    random = np.random.default_rng(2)
    levels, slopes, ages = random.normal(size=(3, 18)) * [[0.8], [0.3], [1.0]]
    items, events, met = 0.5 * random.normal(size=6), [], set()
    for at in range(SAVED_AFTER + 60):
        who, item, arm = (int(random.integers(count)) for count in (18, 6, 3))
        x, age = round(random.normal(), 2), round(ages[who], 2)
        mean = levels[who] + items[item] + (0.5 + slopes[who]) * x + 0.2 * (arm + age)
        event = {"id": f"p{who}", "school": f"s{who % 6}", "item": f"i{item}", "x": x, "arm": "abc"[arm]}
        event |= {"w": 1 + at % 3, "at": 1_700_000_000 + 60 * at} | ({} if who in met else {"age": float(age)})
        met.add(who)
        count = int(random.poisson(np.exp(mean) * random.gamma(4, 1 / 4)))
        answers = {"y": round(float(20 + mean + random.normal()), 2), "yes": int(random.logistic() < mean)}
        events.append(event | (answers | {"count": count} if at % 20 != 7 else {}))
    events[200] |= {"y": 20_000.0, "count": 90_000}
    events[210] |= {"x": 9999.0}
    return events


def events_until_saved(name, events):
    if name == "sema-paper":  # which would believe the wild response
        return [each for each in events[:SAVED_AFTER] if each.get("y", 0) < 1000]
    return events[: _FIRST_EVENTS if name == "sema-young" else SAVED_AFTER]


def learn_until_saved(name, events):
    """A new learner after the events and a forget, and its predictions of them."""
    learner = Learner(**MODELS[name])
    predictions = _columns(learner.learn(events_until_saved(name, events)))
    if not name.endswith("-none"):
        learner.forget(("p1", "s1") if name == "sema-nested" else "p1")
    return learner, predictions


def go_on(learner, events):
    predictions = _columns(learner.learn(events[SAVED_AFTER:]))
    return _plain({"predictions": predictions, "summary": learner.summary(), "refit": learner.refit("ml")})


def observe(learner):
    summary = learner.summary()
    seen = {"summary": summary, "asked": _columns(learner.predict(_PROBES)), "refit": learner.refit("ml")}
    seen["individuals"] = {who: _or_none(learner.individual, who) for who in _ASKED}
    seen["effects"] = {group: _lists(_or_none(learner.effects, group or None) or {}) for group in ("", "item")}
    return _plain(seen)


def saved(learner):
    with tempfile.TemporaryDirectory() as folder:
        learner.save(path := Path(folder, "learner"))
        return path.read_bytes()


def opened(content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "learner")).write_bytes(content)
        return Learner.load(path)


def record(name, events, content=None):
    """The path from nothing, what a saved file opens to, and the path from there on. By default the file is new."""
    learner, predictions = learn_until_saved(name, events)
    content = content or saved(learner)
    return {
        "file": content,
        "live": {"predictions": predictions, "summary": _plain(learner.summary())},
        "opened": observe(opened(content)),
        "continued": go_on(opened(content), events),
    }


def _or_none(ask, argument):
    try:
        return ask(argument)
    except ModelError:
        return None


def _plain(value):
    return json.loads(json.dumps(value))


def _lists(columns):
    return {name: np.asarray(column).tolist() for name, column in columns.items()}


def _columns(predictions):
    """In single precision, which halves the fixture."""
    numbers = {name: getattr(predictions, name).astype(np.float32).tolist() for name in _COLUMNS}
    return numbers | {"held": [each or None for each in predictions.held.tolist()]}


def _compare(words):
    pinned = fixtures.load("0.2.0", "learners")
    for name, recorded in pinned["models"].items():
        if not words or any(word in name for word in words):
            today = record(name, pinned["events"], recorded["file"])
            for part in ("opened", "live", "continued"):
                for what, value in recorded[part].items():
                    if found := list(differences(value, today[part][what], 1e-6)):
                        print(f"{name}, {part}, {what}: {len(found)} differ. {'; '.join(found[:3])[:400]}")
            print(f"{name}: compared")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--record", release]:
            drawn = draw_events()
            fixtures.save(
                release, "learners", {"events": drawn, "models": {name: record(name, drawn) for name in MODELS}}
            )
        case words:
            _compare(words)

"""The models and events from which the fixtures were written: every kind, method and half-life."""

import numpy as np

NAME = "t0123456789"
"""As long as the name of any other test deployment, so that one can replace the other in stored bytes."""

SECTIONS = {"kafka": {"partitions": 2}, "state": {"shards": 2, "snapshot_interval": 0.2}}
INDIVIDUALS = [f"p{number}" for number in range(12)]
RETIRED, FORGOTTEN = INDIVIDUALS[:2]
"""One has no event after a level was appended, and so keeps a record in the older layout. The other is erased."""

_KINDS = {
    "sema": {"formula": "y ~ x * arm + (1 + x | id)", "levels": {"arm": ["a", "b", "c"]}},
    "logistic": {"kind": "logistic", "formula": "yes ~ x + arm + (1 | id)", "levels": {"arm": ["a", "b", "c"]}},
    "ofmlr": {"kind": "ofmlr", "formula": "yes ~ x", "id": "id", "classes": [1, 2], "starts": 2},
    "shrinkage": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"},
}
_HALF_LIVES = {"": {}, "-events": {"half_life": 300}, "-time": {"half_life": "5h", "time": "at"}}

_OF_BOTH = {kind + suffix: model | decay for kind, model in _KINDS.items() for suffix, decay in _HALF_LIVES.items()} | {
    "sema-paper": {"formula": "y ~ x + (1 + x | id)", "method": "paper", "training": 60},
    "ofmlr-paper": _KINDS["ofmlr"] | {"method": "paper"},
    "ofmlr-no-id": {"kind": "ofmlr", "formula": "yes ~ x", "classes": [2], "starts": 1},
    "regression": {"formula": "y ~ x", "when": {"arm": "a"}, "passthrough": ["note"]},
    "added-later": {"formula": "y ~ x + (1 | id)"},
}
_TRAIT = {"remember": ["age"]}
MODELS = {
    "0.1.0": _OF_BOTH,
    "0.2.0": {name: _OF_BOTH[name] for name in [*_KINDS, "sema-time", "sema-paper", "regression", "added-later"]}
    | {
        "poisson": {"kind": "poisson", "formula": "count ~ x + age + (1 | id)", **_TRAIT},
        "negative_binomial": {"kind": "negative_binomial", "formula": "count ~ x + (1 | id)"},
        "crossed": {"formula": "y ~ x + age + (1 | id) + (1 | item)", **_TRAIT},
        "crossed-logistic": {"kind": "logistic", "formula": "yes ~ x + (1 | id) + (1 | item)"},
    },
}
"""By release. The formats of the other half-lives and methods did not change, and learners.py has them."""


def first_models(release):
    """Before a level was appended and a model added."""
    return {
        name: model | ({"levels": {"arm": ["a", "b"]}} if "levels" in model else {})
        for name, model in MODELS[release].items()
        if name != "added-later"
    }


PROBES = [
    {"id": who, "x": 3.5, "arm": arm, "at": 1_700_030_000, "note": "probe", "item": "i1", "age": 0.5}
    for who, arm in zip([*INDIVIDUALS[:4], "stranger"], "abcab", strict=True)
]
_VALID = {"id": "p5", "x": 1, "arm": "a", "y": 1, "yes": 1, "at": 1_700_030_000, "item": "i1", "count": 1}
INVALID = [
    *(b"\xff\xfe{", b"{", b"[1]", b"[" * 40 + b"]" * 40, b"\0\0\0\0\1{}", b" " * 300_000 + b"{}"),
    *({"_op": "upsert"}, {"_op": "forget"}),
    *(_VALID | {"x": x} for x in (None, "many", "inf", 1e30)),
    *(_VALID | wrong for wrong in ({"id": ""}, {"arm": "z"}, {"yes": 2}, {"at": 1e13})),
]


def phases():
    """Runs of events, each named for how far it has come when the release's worker dies.

    All but the one who is forgotten give their age only once. A wild event lies in the snapshot, and one beyond it.
    """
    random = np.random.default_rng(1)
    effects = dict(zip(INDIVIDUALS, random.normal(size=(len(INDIVIDUALS), 2)) * [2.0, 0.7], strict=True))
    ages = {who: number / 4 - 1 for number, who in enumerate(INDIVIDUALS)}
    times = iter(range(1_700_000_000, 1_800_000_000, 60))

    def draw(count, individuals=INDIVIDUALS[1:], arms="abc"):
        for number in range(count):
            who, arm, x = str(random.choice(individuals)), random.integers(len(arms)), round(random.normal(3), 2)
            mean = effects[who][0] + (1 + effects[who][1]) * (x - 3)
            answers = {"y": round(20 + arm + mean + random.normal(), 2), "yes": bool(random.logistic() < mean / 2)}
            answers["count"] = int(random.poisson(np.exp(mean / 4)))
            event = {"id": who, "x": x, "arm": arms[arm], "at": next(times), "note": number, "item": f"i{number % 5}"}
            event |= {"age": ages.pop(who, 0.0)} if who in ages or who == FORGOTTEN else {}
            yield event | (answers if number % 20 != 7 else {})

    broken, wild = _VALID | {"x": "broken"}, _VALID | {"x": 9999.0}
    return {
        "before the config changed": [*draw(120, INDIVIDUALS, "ab")],
        "in the snapshot": [*draw(200), broken, wild],
        "published": [*draw(30), broken],
        "routed": [*draw(15), wild | {"id": "p6"}, {"_op": "forget", "id": FORGOTTEN}],
        "routed but not committed": [*draw(15)],
        "unread": [*draw(15)],
    }

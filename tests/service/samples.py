"""Models and events for the tests of the service."""

from collections import Counter

from tests.models.streams import LEVELS, stream

LINEAR = {"kind": "sema", "formula": "y ~ x + arm + (1 + x | id)", "levels": LEVELS}
MIXTURE = {"kind": "ofmlr", "formula": "yes ~ x", "id": "id", "classes": [1, 2]}
EVENT = {"id": "p1", "x": 0.5, "arm": "b", "y": 3.0, "yes": 1}


def events(count=2000, individuals=60, seed=0):
    columns = stream(count, individuals, seed)
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]


def assert_each_once(predictions, sent, model):
    """One prediction per event, and every individual counted 1, 2, 3 and so on."""
    own = [each for each in predictions if each["model"] == model]
    assert len({tuple(each["source"].values()) for each in own}) == len(own) == len(sent)
    counts = Counter(str(event["id"]) for event in sent)
    assert {(each["id"], each["n"]) for each in own} == {
        (who, n + 1) for who, count in counts.items() for n in range(count)
    }

"""Compares what the release showed with what is shown today."""

import math

EXACT = 1e-7
"""What rounding may do to an estimate that is solved from the same sums."""

OPTIMUM = 1e-3
"""How far apart two optimisers may stop."""

FREE = {"warnings", "iterations", "evaluations"}
"""Advice, and the way to an optimum, may be improved."""


def differences(pinned, today, tolerance=EXACT, where=""):
    """Where today's value lacks or changes something. A mapping may have gained keys, and counts must be equal."""
    if isinstance(pinned, dict) and isinstance(today, dict):
        for key, value in pinned.items():
            if key in today:
                yield from differences(value, today[key], tolerance, f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(pinned, list) and isinstance(today, list | tuple) and len(pinned) == len(today):
        for at, pair in enumerate(zip(pinned, today, strict=True)):
            yield from differences(*pair, tolerance, f"{where}/{at}")
    elif isinstance(pinned, float) and isinstance(today, float | int):
        both_missing = math.isnan(pinned) and math.isnan(today)
        if not both_missing and not math.isclose(pinned, today, rel_tol=tolerance, abs_tol=tolerance):
            yield f"{where} was {pinned} and is {today}"
    elif pinned != today:
        yield f"{where} was {pinned!r} and is {today!r}"


def assert_kept(pinned, today, tolerance=EXACT, where=""):
    found = list(differences(pinned, today, tolerance, where))
    assert not found, "\n".join([f"{len(found)} differences from the release:", *found[:20]])


def only(keys, mapping):
    return {key: mapping[key] for key in keys if key in mapping}


def without(keys, value):
    """A value without these keys, at any depth."""
    if isinstance(value, dict):
        return {key: without(keys, each) for key, each in value.items() if key not in keys}
    return [without(keys, each) for each in value] if isinstance(value, list) else value

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semastream.codec.predictions import encode
from semastream.codec.rendering import Varying, render_rows
from semastream_models import Learner
from semastream_models.runtime import Applied
from semastream_models.state.arrays import DETAILS, HELD

AWKWARD = 'a,"\\\n%]é' + "x" * 40
LINEAR = Learner("sema", "y ~ (1 + arm | id)", {"arm": ["first", AWKWARD]}).engine
MIXTURE = Learner("ofmlr", "y ~ x", classes=[1, 3]).engine

floats = st.floats(allow_nan=False, allow_infinity=False)
rows = st.tuples(
    st.text(min_size=1) | st.just(AWKWARD),
    st.integers(0, 2**53),
    st.none() | floats,
    st.lists(floats, min_size=7, max_size=7),
    st.dictionaries(st.sampled_from(["ref", AWKWARD]), st.text() | st.lists(st.none())),
)


def made(engine, out, observed=0.0):
    rows = engine.spec.blank_rows(len(out))
    rows.y[:] = np.array(observed, dtype=float)
    return Applied(engine.estimator, rows, out, rows.is_event, {})


@given(st.lists(rows, min_size=1, max_size=5))
def test_every_field_comes_back_exactly(rows):
    ids, counts, observed, numbers, copies = map(list, zip(*rows, strict=True))
    source = {"topic": AWKWARD, "offset": np.arange(len(rows)) + 2**62}
    out, copied = (
        np.insert(np.column_stack([counts, numbers]), [HELD] * (DETAILS - HELD), 0.0, axis=1),
        [json.dumps(each).encode() for each in copies],
    )
    encoded = encode("m", ids, made(LINEAR, out, observed), source, copied)
    assert list(map(json.loads, encoded)) == [
        {"model": "m", "id": individual, "n": count, "observed": y}
        | dict(zip(("predicted", "lower", "upper", "population", "updated"), own, strict=False))
        | {"effects": {"(Intercept)": own[5], f"arm{AWKWARD}": own[6]}}
        | {"source": {"topic": AWKWARD, "offset": at + 2**62}}
        | copy
        for at, (individual, count, y, own, copy) in enumerate(rows)
    ]


def test_membership_lists_only_the_classes_in_use():
    out = np.array([[0.0] * DETAILS + [1.0, math.nan, math.nan], [0.0] * DETAILS + [0.5, 0.25, 0.25]])
    replies = list(map(json.loads, encode("m", None, made(MIXTURE, out), {})))
    assert [(each["id"], each["membership"]) for each in replies] == [(None, [1]), (None, [0.5, 0.25, 0.25])]


@pytest.mark.parametrize("model", [LINEAR, MIXTURE])
def test_no_rows_give_no_predictions(model):
    assert encode("m", [], made(model, np.zeros((0, DETAILS + len(model.estimator.details)))), {"topic": []}, []) == []


def test_a_short_column_is_refused():
    with pytest.raises(IndexError, match="too few cells"):
        render_rows([b"a", Varying(b"1,2", b",")], 3)

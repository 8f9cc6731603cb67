"""The value rules, which the service, files and the library share."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream_models import ModelError
from semastream_models.estimators.registry import define
from semastream_models.spec.columns import Fields, ObjectColumn
from semastream_models.spec.encoding import RowEncoder
from semastream_models.spec.ids import join_level
from semastream_models.spec.rows import Operation
from semastream_models.spec.survey import survey_model

PLANS = {"plan": ["basic", "plus"]}


def fields(events):
    return Fields(len(events), lambda name: ObjectColumn([event.get(name) for event in events]))


def encode(formula, events, kind="sema", levels=None, **options):
    return RowEncoder(define(kind, formula, levels, **options)).encode(fields(events))


def reasons(encoded):
    return {row: (field, error.reason) for row, (field, error) in encoded.faults.items()}


def each(**columns):
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def test_a_value_outside_a_domain_names_the_term():
    encoded = encode(
        "sqrt(y) ~ I(log(x) > 1) + exp(z) + log(w)",
        each(y=[4, -1, 1, 1, 1], x=[1, 1, -1, 1, 1], z=[0, 0, 0, 99, 0], w=[1, 1, 1, 1, 0]),
    )
    assert reasons(encoded) == {
        1: ("sqrt(y)", "out_of_domain"),
        2: ("I(log(x) > 1)", "out_of_domain"),
        3: ("exp(z)", "out_of_range"),
        4: ("log(w)", "out_of_domain"),
    }
    assert (str(encoded.faults[4][1]), encoded.rows.y[0]) == ("is not defined where w is 0", 2.0)


def test_offsets_add_up_and_weights_are_needed_only_to_learn():
    events = each(y=[1, None, 1, 1, 1], a=[1] * 5, b=[2] * 5, v=[0.5, None, None, -1, 1e300])
    encoded = encode("y ~ offset(a) + offset(2 * b)", events, weights="1/v")
    assert reasons(encoded) == {2: ("v", "missing_field"), 3: ("1/v", "out_of_range"), 4: ("v", "out_of_range")}
    assert (encoded.rows.offset[:2].tolist(), encoded.rows.weight[:2].tolist()) == ([5, 5], [2, 1])


def test_successes_and_failures_become_a_proportion_and_its_trials():
    encoded = encode("cbind(s, n - s) ~ 1", each(s=[1, None, 0, 5, 0.5], n=[4, 4, 0, 4, 4]), "logistic")
    np.testing.assert_array_equal(encoded.rows.y[:3], [0.25, np.nan, np.nan])
    assert encoded.rows.weight[:3].tolist() == [4, 1, 1]
    assert reasons(encoded) == dict.fromkeys([3, 4], ("cbind(s, n - s)", "not_a_count"))


def test_a_proportion_needs_its_weights():
    events = each(s=[1, 5], n=[4, 4])
    assert reasons(encode("s/n ~ 1", events, "logistic", weights="n")) == {1: ("s/n", "not_binary")}
    assert "`weights`" in str(encode("s/n ~ 1", events, "logistic").faults[0][1])


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["N", "y"], None),
        (["F", "T"], None),
        ([-1, 1], [-1, 1]),
        ([1.0, "2"], [1, 2]),
        (["Dead", "alive"], ["dead", "alive"]),
    ],
)
def test_any_two_values_can_be_a_response(values, levels):
    encoded = encode("y ~ 1", each(y=[*values, 9]), "logistic", levels and {"y": levels})
    assert (encoded.rows.y[:2].tolist(), reasons(encoded)) == ([0, 1], {2: ("y", "not_binary")})


@given(st.integers(100_000_001, 7_000_000_000))
def test_a_time_is_the_same_in_every_unit(seconds):
    times = [
        seconds,
        seconds * 10**3,
        str(seconds * 10**6),
        seconds * 10**9,
        datetime.fromtimestamp(seconds, UTC).isoformat(),
    ]
    encoded = encode("y ~ 1", each(at=times), time="at", half_life="1d")
    assert not encoded.faults
    np.testing.assert_allclose(encoded.rows.time, seconds, rtol=1e-15)


def test_the_unit_setting_settles_small_numbers_and_leaves_text_alone():
    encoded = encode("y ~ 1", each(at=[19000, "1970-01-02", 1.7e9]), time="at", half_life="1d", time_unit="days")
    assert (encoded.rows.time[:2].tolist(), reasons(encoded)) == ([19000 * 86400, 86400], {2: ("at", "invalid_time")})


def test_a_date_in_a_covariate_is_a_number_of_days():
    encoded = encode('y ~ day + I(day >= "1971-01-01")', each(day=["1970-01-11", "1971-01-01T12:00:00Z"]))
    assert encoded.rows.values.tolist() == [[10, 0], [365.5, 1]]


@settings(max_examples=30)
@given(st.integers(0, 4_000_000_000), st.sampled_from(["UTC", "Europe/Amsterdam", "America/St_Johns", "Asia/Kolkata"]))
def test_the_calendar_is_that_of_the_time_zone(seconds, zone):
    local = datetime.fromtimestamp(seconds, ZoneInfo(zone))
    events = each(at=[seconds, local.replace(tzinfo=None).isoformat()])
    encoded = encode("y ~ hour(at) + weekday(at) + month(at) + I(month(at) + 0)", events, time_zone=zone)
    assert encoded.rows.values.tolist() == [[local.hour, local.weekday(), local.month - 1, local.month]] * 2


@given(*[st.lists(st.text("a:\\", max_size=3), min_size=2, max_size=2)] * 2)
def test_different_parts_never_make_the_same_level(first, second):
    assert (join_level(first) == join_level(second)) == (first == second)


def test_a_nested_individual_is_named_by_all_its_fields():
    encoded = encode("y ~ (1 | school/pupil)", each(school=["s1", "s2", None], pupil=[7, 7.0, 7]))
    assert (encoded.ids[:2], encoded.rows.groups[:2].tolist()) == (["7:s1", "7:s2"], [["s1"], ["s2"]])
    assert reasons(encoded) == {2: ("school", "missing_field")}


def test_defaults_and_other_are_used_and_counted():
    encoder = RowEncoder(define("sema", "y ~ log(age) + plan", PLANS, defaults={"age": 1}, other={"plan": "plus"}))
    encoded = encoder.encode(fields(each(age=[None, 1, None, 1], plan=["Basic", "gold", None, ["gold"]])))
    assert encoded.rows.values[:2].tolist() == [[0, 0], [0, 1]]
    assert reasons(encoded) == {2: ("plan", "missing_field"), 3: ("plan", "unknown_level")}
    assert encoder.substitutions == {("default", "age"): 1, ("other", "plan"): 1}


def test_remembered_fields_give_the_rows_that_whole_events_give():
    formula = "y ~ poly(age, 2, raw = TRUE) + I(age * x) + plan + offset(log(age)) + offset(x) + (1 | id)"
    spec = define("sema", formula, PLANS, remember=["age", "plan"], defaults={"plan": "plus"})
    events = [{"id": 1, "age": 40}, {"id": 1, "x": 2, "y": 1}, {"id": 2, "x": 2, "y": 1}, {"id": 3, "age": -1}]
    encoded = RowEncoder(spec).encode(fields(events))
    assert reasons(encoded) == {3: ("offset(log(age))", "out_of_domain")}
    rows, traits = encoded.rows.take(slice(3)), spec.traits
    assert rows.operation.tolist() == [Operation.TRAITS, Operation.OBSERVE, Operation.OBSERVE]
    assert traits.describe(rows.values[0, traits.columns]) == {"age": 40}

    rows.values[1, traits.columns] = rows.values[0, traits.columns]
    usable, defaulted = traits.complete(rows, rows.is_event)
    whole = encode(formula, [events[1] | {"age": 40, "plan": "plus"}], levels=PLANS).rows
    assert (usable.tolist(), defaulted) == ([False, True, False], {"plan": 1})
    assert (rows.values[1, :4].tolist(), rows.offset[1]) == (whole.values[0].tolist(), whole.offset[0])


@pytest.mark.parametrize(
    ("formula", "options", "problem"),
    [
        ("y ~ scale(x)", {}, r"scale\(x\) needs its constants.*semastream init"),
        ("y ~ factor(x)", {}, r"factor\(x\) needs its levels"),
        ("y ~ scale(x)", {"constants": {"scale( x )": {"center": 1}}}, r"must be center \(1 number\) and scale"),
        ("y ~ x", {"constants": {"scale(x)": {"center": 1}}}, "no such call"),
        ("y ~ log(plan)", {"levels": PLANS}, "plan is a factor"),
        ('y ~ I(plan == "gold")', {"levels": PLANS}, "'gold' is not a level"),
        ("cbind(a, b) ~ x", {}, "logistic"),
        ("y ~ x", {"levels": {"y": ["a", "b"]}}, "logistic"),
        ("y ~ x", {"defaults": {"x": "tall"}}, "defaults.x is 'tall', not a number"),
        ("y ~ x + (1 | id)", {"defaults": {"id": 1}}, "defaults names 'id'"),
        ("y ~ plan", {"levels": PLANS, "other": {"plan": "gold"}}, "not one of its declared levels"),
        ("y ~ x", {"other": {"x": "a"}}, "not a factor"),
        ("y ~ x", {"remember": ["x"]}, "needs individuals"),
        ("y ~ x + (1 | id)", {"remember": ["z"]}, "remember names 'z'"),
        ("y ~ hour(at)", {"time_zone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_a_wrong_definition_is_named(formula, options, problem):
    with pytest.raises(ValueError, match=problem):
        encode(formula, [], **options)


def test_a_survey_takes_constants_from_every_row_and_levels_from_the_complete_ones():
    events = each(y=["dead", "alive", "dead", None], x=[1, 2, 3, 6], k=[10, 9, 10, 1])
    spec = define("logistic", "y ~ I(scale(x - mean(x), scale = FALSE)) + factor(k)")
    found = survey_model(spec, lambda: [fields(events[:2]), fields(events[2:])])
    assert found.levels == {"factor(k)": ["9", "10"], "y": ["alive", "dead"]}
    assert found.constants == {"mean(x)": {"value": 3}, "scale(x - mean(x), scale = FALSE)": {"center": 0}}
    assert "'dead' is taken as the event" in found.notes[0]


def test_a_response_of_three_values_is_not_guessed_at():
    with pytest.raises(ModelError, match="or have two values, but it has '1', '2', '3'"):
        survey_model(define("logistic", "y ~ 1"), lambda: [fields(each(y=[1, 2, 3] * 9))])

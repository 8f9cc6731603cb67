import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.events.decoded import Decoded, Rejection
from semastream.codec.events.decoder import Decoder
from semastream.codec.events.payloads import fields_of
from semastream.config import validate
from semastream_models.runtime import InvalidEventError, Operation
from tests.service.samples import EVENT, LINEAR, MIXTURE
from tests.service.schema_registry import message as kafka_message


def decoder(**models):
    return Decoder.of(validate({"models": models or {"m": LINEAR}}))


def payload(**changes):
    return json.dumps(EVENT | changes).encode()


def decode(*payloads, **models):
    return decoder(**models).decode(payloads)


def test_ids_that_are_one_individual_and_ids_that_are_not():
    ids = [7, "7", 7.0, "007", 2**53 + 1, 10**30, "{a}:b\nc", "張偉", 7.5]
    expected = ["7", "7", "7", "007", "9007199254740993", "1" + "0" * 30, "{a}:b\nc", "張偉", "7.5"]
    assert decode(*(payload(id=each) for each in ids)).events["m"].ids == expected
    assert [decode(payload(id=each)).events["m"].ids[0] for each in ids] == expected


@pytest.mark.parametrize(
    "message",
    [
        payload(x=" 1 ", y="3e0"),
        payload(x=True, arm=" B "),
        b"\xef\xbb\xbf" + payload(x=1),
        payload(x=1, ignored={"deep": [1, float("nan")]}),
        payload(x=1, payload={"not": "an envelope"}),
        json.dumps({"schema": {"type": "struct"}, "payload": EVENT | {"x": 1}}).encode(),
    ],
)
def test_other_spellings_of_one_event(message):
    events = decode(message).events["m"]
    assert (events.ids, events.rows.values.tolist(), events.rows.y.tolist()) == (["p1"], [[1.0, 1.0]], [3.0])


def test_a_request_needs_what_its_outcome_will_be_matched_by():
    model = LINEAR | {"outcome": {"topic": "results", "match": "ref", "window": "1m"}}
    decoded = decode(payload(y=None, ref=7), payload(y=None), payload(), payload(_op="forget"), m=model)
    assert decoded.events["m"].matches == ["7", "", ""]
    assert [(each.position, each.reason, each.field) for each in decoded.rejections] == [(1, "missing_field", "ref")]


@pytest.mark.parametrize("remember", [["arm"], ["arm", "x"]])
def test_a_table_of_individuals_only_sets_and_clears_traits(remember):
    config = validate(
        {"models": {"m": LINEAR | {"remember": remember}, "n": LINEAR}, "events": {"envelope": "debezium"}}
    )
    values = [{"arm": "b"}, {"op": "u", "after": EVENT}, None, {"other": 1}, {"_op": "forget"}, {"arm": "?"}]
    sent = [*(kafka_message(value, b"k") for value in values), kafka_message()]
    decoded = Decoder.of(config).for_models(config.models, traits=True).decode_messages(sent)
    events, operations = decoded.events["m"], ["TRAITS", "TRAITS", "CLEAR_TRAITS", "FORGET"]
    assert (events.ids, [Operation(each).name for each in events.rows.operation]) == (["k", "p1", "k", "k"], operations)
    assert (events.rows.values[0, 1], np.isnan(events.rows.y).all()) == (1, True)
    assert (decoded.events["n"].positions.tolist(), decoded.skipped, decoded.tombstones) == ([4], 1, 1)
    assert [(each.position, each.reason) for each in decoded.rejections] == [(5, "unknown_level")]


def test_a_forget_with_only_the_inner_id_reaches_a_nested_model():
    decoded = decode(b'{"_op": "forget", "id": "p7"}', m={"formula": "y ~ (1 | school/id)"})
    assert (decoded.events["m"].rows.forget.tolist(), decoded.rejections) == ([True], [])


def test_a_removed_model_gets_forgets_and_refuses_nothing():
    old = validate({"models": {"old": {"formula": "y ~ (1 | who)"}}}).models
    sent = [payload(who=1), b'{"_op": "forget", "who": 1}', payload(_op="forget", who=[])]
    decoded = decoder().for_models(validate({"models": {"m": LINEAR}}).models, removed=old).decode(sent)
    assert {name: each.positions.tolist() for name, each in decoded.events.items()} == {"m": [0, 2], "old": [1]}
    assert decoded.rejections == []


def test_dotted_names_find_nested_and_literal_fields():
    messages = [b'{"user": {"id": 1, "body": {"kg": 70}}}', b'{"user.id": 2, "user.body.kg": 80}', b'{"user": 5}']
    decoded = decode(*messages, m={"formula": "user.body.kg ~ (1 | user.id)"})
    assert (decoded.events["m"].ids, decoded.events["m"].rows.y.tolist()) == (["1", "2"], [70, 80])
    assert decoded.rejections[0].field == "user.id"


@pytest.mark.parametrize(
    "user",
    [
        b' { "body" : { "kg" : 70 } , "id" : 1 } ',
        b'{"id": 2, "id": 1, "body": {"kg": 5}, "body": {"kg": 70}, "other": {"id": 3}}',
        b'{"i\\u0064": 1, "body": {"\\u006bg": 70.0}}',
    ],
)
def test_nested_fields_however_they_are_spelt(user):
    others = [b'{"user": {"id": 4, "body": {}}}', b'{"user": {"id": 5, "body": [{"kg": 1}]}, "kg": 2}']
    events = decode(b'{"user": %b}' % user, *others, m={"formula": "user.body.kg ~ (1 | user.id)"}).events["m"]
    assert (events.ids, np.nan_to_num(events.rows.y).tolist()) == (["1", "4", "5"], [70, 0, 0])


@pytest.mark.parametrize("wrapping", [b"%b", b"\xef\xbb\xbf%b", b'{"schema": null, "payload": %b}'])
@pytest.mark.parametrize(
    "copied",
    [
        b"12345678901234567890.123456789",
        b"-0.10000000000000000001",
        b"1" + b"0" * 40 + b"1",
        b'[{"a":1.2345678901234567891e-5}]',
    ],
)
def test_a_long_passthrough_number_keeps_its_digits(copied, wrapping):
    message = wrapping % payload(ref=0).replace(b'"ref": 0', b'"ref": ' + copied)
    assert decode(message, m=LINEAR | {"passthrough": ["ref"]}).events["m"].passthrough == [b'{"ref":%b}' % copied]


def test_defaults_and_other_levels_are_counted_once():
    own = decoder(m=LINEAR | {"defaults": {"x": 1}, "other": {"arm": "a"}})
    for _ in range(2):
        decoded = own.decode([payload(x=None), b"\xef\xbb\xbf" + payload(x=None, arm="z"), payload(x=None, y="?")])
        assert decoded.substitutions == {("m", "x", "default"): 2, ("m", "arm", "other"): 1}


def test_a_name_with_a_quote():
    assert decode(b'{"5\\" nails": 2, "y": 1}', m={"formula": 'y ~ `5" nails`'}).events["m"].rows.values.tolist() == [
        [2]
    ]


@pytest.mark.parametrize(
    ("message", "reason", "field"),
    [
        (payload(x=float("nan")), "not_finite", "x"),
        (payload(y=float("nan")), "not_finite", "y"),
        (payload(y=float("-inf")), "not_finite", "y"),
        (payload(y="NaN"), "not_finite", "y"),
        (payload(x=7).replace(b"7", b"1e999"), "not_finite", "x"),
        (payload(x=1e200), "out_of_range", "x"),
        (payload(y=10**400), "out_of_range", "y"),
        (payload(x=None), "missing_field", "x"),
        (b'{"id": 1, "y": 2, "arm": "a"}', "missing_field", "x"),
        (payload(x="1_000"), "not_a_number", "x"),
        (payload(x=[1]), "not_a_number", "x"),
        (payload(arm="z"), "unknown_level", "arm"),
        (payload(arm=0), "unknown_level", "arm"),
        (payload(arm={}), "unknown_level", "arm"),
        (payload(id=""), "invalid_id", "id"),
        (payload(id=True), "invalid_id", "id"),
        (payload(id="x" * 257), "invalid_id", "id"),
        (payload(id="\ud800"), "invalid_id", "id"),
        (payload(id=9007199254740993.0), "invalid_id", "id"),
        (payload(_op="delete"), "unknown_operation", "_op"),
        (b'{"_op": "forget"}', "no_model", "id"),
        (payload(note="é").replace(b"\\u00e9", b"\xe9"), "invalid_utf8", None),
        (b"", "invalid_json", None),
        (payload()[:-1], "invalid_json", None),
        (b"[1]", "not_an_object", None),
        (payload(note="x" * 300_000), "too_large", None),
        (b'{"a":' * 40 + b"1" + b"}" * 40, "too_deep", None),
        (b"[" * 100_000, "too_deep", None),
        (b"\0\0\0\0\1{}", "unsupported_format", None),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_event_is_rejected_with_its_field_and_spares_its_neighbours(message, reason, field):
    decoded = decode(payload(), message, payload())
    assert [(each.position, each.reason, each.field) for each in decoded.rejections] == [(1, reason, field)]
    assert decoded.rejections[0].detail.isprintable()
    assert decoded.events["m"].positions.tolist() == [0, 2]


def test_brackets_in_text_are_not_nesting():
    assert not decode(payload(note='[{\\"' * 100)).rejections


def test_tombstones_are_skipped_and_counted():
    decoded = decode(None, payload(), b'{"schema": null, "payload": null}')
    assert (decoded.tombstones, decoded.rejections, decoded.events["m"].positions.tolist()) == (2, [], [1])


def test_a_missing_or_null_response_asks_for_a_prediction():
    assert np.isnan(decode(payload(y=None), b'{"id": 1, "x": 2, "arm": "a"}').events["m"].rows.y).tolist() == [
        True,
        True,
    ]


def test_levels_that_differ_only_in_case_are_not_guessed():
    decoded = decode(
        *(payload(arm=each) for each in ("Aa", " AA", "aA", 2.0)), m=LINEAR | {"levels": {"arm": ["AA", "Aa", 2]}}
    )
    assert decoded.events["m"].rows.values[:, 1].tolist() == [1, 0, 2]
    assert [each.position for each in decoded.rejections] == [2]


def test_yes_or_no_outcomes():
    good, bad = [0, 1, 1.0, True, False, "yes", " No", "TRUE", "0", "y"], [2, 0.5, -1, "m", "", [], float("nan")]
    decoded = decode(*(payload(yes=each) for each in good + bad), m=MIXTURE)
    assert decoded.events["m"].rows.y.tolist() == [0, 1, 1, 1, 0, 1, 0, 1, 0, 1]
    assert [each.reason for each in decoded.rejections] == ["not_binary"] * len(bad)


def test_times():
    times = [1.7e9, "2023-11-14T22:13:20Z", "2023-11-14 23:13:20+01:00", "2023-11-14T22:13:20", 1.7e12, "noon", -1]
    decoded = decode(*(payload(at=each) for each in times), m=LINEAR | {"half_life": "1d", "time": "at"})
    assert decoded.events["m"].rows.time.tolist() == [1.7e9] * 5
    assert [each.reason for each in decoded.rejections] == ["invalid_time"] * 2


def test_when_chooses_the_models_and_a_rejection_names_those_that_refused():
    models = {
        "a": LINEAR | {"when": {"type": "a"}},
        "b": MIXTURE | {"when": {"type": "a"}},
        "c": MIXTURE | {"when": {"type": 3}},
    }
    forgets = [b'{"_op": "forget", "id": 1}', b'{"_op": "forget", "id": 1, "type": 3}']
    decoded = decode(
        payload(type="a", arm="z"), payload(type="a", x="?"), payload(type=3.0), payload(), *forgets, **models
    )
    assert {name: events.positions.tolist() for name, events in decoded.events.items()} == {
        "a": [4],
        "b": [0, 4],
        "c": [2, 4, 5],
    }
    assert [(each.reason, each.models) for each in decoded.rejections] == [
        ("unknown_level", ("a",)),
        ("not_a_number", ("a", "b")),
        ("no_model", ()),
    ]


scalars = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["a", "b", "1", "forget"])
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)
objects = st.dictionaries(st.sampled_from([*EVENT, "_op", "payload", "ref"]), values, max_size=3).map(
    lambda changes: payload(**changes)
)
mangled = st.tuples(objects, st.integers(0, 70), st.binary(max_size=3)).map(
    lambda cut: cut[0][: cut[1]] + cut[2] + cut[0][cut[1] + 1 :]
)
FUZZED = decoder(m=LINEAR | {"passthrough": ["ref"]}, n=MIXTURE)


def decode_with_the_library(decoder, payload, position):
    try:
        event = decoder.reader.read(payload)
    except InvalidEventError as error:
        return Decoded({}, [Rejection.of(position, error)])
    return Decoded({}, []) if event is None else decoder.decode_fields(fields_of([event]), np.array([position]))


@pytest.mark.thorough
@settings(max_examples=600)
@given(st.lists(objects | mangled | st.binary(max_size=12) | st.none(), min_size=1, max_size=5))
def test_any_bytes_are_accounted_for_and_fare_in_a_scanned_batch_as_they_do_alone(payloads):
    def fates(decoded):
        taken = [
            (position, name, events.ids[at], events.rows.values[at].tolist(), str(events.rows.y[at] + 0.0))
            for name, events in decoded.events.items()
            for at, position in enumerate(events.positions.tolist())
        ]
        return sorted(taken), decoded.rejections

    together = FUZZED.decode(payloads)
    taken, refused = fates(together)
    assert len({each[0] for each in taken + refused}) + together.tombstones == len(payloads)
    assert all(np.isfinite(events.rows.values).all() for events in together.events.values())
    alone = [fates(decode_with_the_library(FUZZED, payload, at)) for at, payload in enumerate(payloads)]
    assert (taken, refused) == tuple([fate for each in alone for fate in each[part]] for part in (0, 1))

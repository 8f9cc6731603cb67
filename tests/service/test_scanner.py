"""The scanner against the standard library's reading of the same bytes."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.events.payloads import PayloadReader
from semastream.codec.events.trees import fields_in
from semastream.codec.events.vocabulary import UNKNOWN
from semastream.config import LimitsConfig
from semastream_models.runtime import Levels

KEYS = ["a", "ab", "é", 'q"']
READER = PayloadReader(KEYS, LimitsConfig())

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(10**30), 10**30)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3),
    max_leaves=6,
)
texts = st.builds(
    lambda event, escaped, indent: json.dumps(event, ensure_ascii=escaped, indent=indent).encode(),
    st.dictionaries(st.sampled_from([*KEYS, "b", "abc", ""]), values, min_size=1),
    st.booleans(),
    st.sampled_from([None, 0, "\t"]),
)


def read_plain(messages):
    scanned, vouched = READER.scan(messages)
    return fields_in(scanned, len(messages)), vouched


def strictly(text):
    def refuse(constant):
        raise ValueError(constant)

    return json.loads(text.decode(), parse_constant=refuse)


def assert_read_alike(messages):
    """Returns which messages the scanner vouched for."""
    fields, plain = read_plain(messages)
    events, fields = [strictly(messages[at]) for at in np.flatnonzero(plain)], fields.take(np.flatnonzero(plain))
    for key in KEYS:
        column, expected = fields.field(key), [event.get(key) for event in events]
        assert repr(column.values()) == repr(expected)
        assert column.absent().tolist() == [value is None for value in expected]
        numbers = [value if isinstance(value, int | float) else math.nan for value in expected]
        np.testing.assert_array_equal(column.numbers(), np.array(numbers, dtype=float))
    return plain


@pytest.mark.thorough
@settings(max_examples=300)
@given(st.lists(texts, max_size=4))
def test_what_a_library_writes_is_vouched_for_and_read_alike(messages):
    assert assert_read_alike(messages).all()


def test_no_small_change_gets_invalid_json_through():
    whole = b'{"a":-10.5e+1,"b":[true,{"c":[],"d":{}},"\\u00e9\\n",0], "ab" : null,"\xc3\xa9":false}'
    edits = [b"", *(bytes([byte]) for byte in b'{}[]",:\\ \n\0\x1f\xff-+.0159eEutnfx')]
    messages = [
        whole[:at] + edit + whole[at + cut :] for at in range(len(whole)) for cut in (0, 1, 2) for edit in edits
    ]
    plain = assert_read_alike([*messages, *(whole[:at] for at in range(len(whole)))])
    assert 500 < plain.sum() < len(messages) / 2


def test_numbers_are_rounded_correctly():
    random = np.random.default_rng(0)
    digits = [str(random.integers(10**length, dtype=np.uint64)) for length in random.integers(1, 20, 20_000).tolist()]
    cuts = random.integers(0, 22, len(digits)).tolist()
    tokens = [f"-{each[:cut] or 0}.{each[cut:] or 0}" for each, cut in zip(digits, cuts, strict=True)]
    assert assert_read_alike([f'{{"a":{token}}}'.encode() for token in digits + tokens]).all()


@pytest.mark.parametrize(
    "messages",
    [[b'{"a":1', b"}"], [b'{"a":"', b'"}'], [b'{"a":1}\0{"a":2}'], [b'{"a":1}{"a":2}'], [b'{"a":"\\'], [b"", None]],
)
def test_a_message_never_runs_into_the_next(messages):
    assert read_plain([*messages, b'{"a":1}'])[1].tolist() == [False] * len(messages) + [True]


def test_the_last_of_two_values_counts_however_its_key_is_spelt():
    assert assert_read_alike([b'{"a":1,"a":"x"}', b'{"a":1,"a":null}', b'{"a":1,"\\u0061":2}']).tolist() == [1, 1, 0]


@pytest.mark.parametrize(("limit", "vouched"), [(1, 1), (32, 32), (200, 61)])
def test_nesting_stops_at_the_limit_or_is_left_to_the_library(limit, vouched):
    messages = [b'{"a":' * depth + b"1" + b"}" * depth for depth in range(1, 100)]
    plain = PayloadReader(KEYS, LimitsConfig(max_nesting=limit)).scan(messages)[1]
    assert plain.tolist() == [depth <= vouched for depth in range(1, 100)]


def test_a_word_is_recognised_only_where_its_text_is_that_of_the_value():
    words = ["a", "ab", "é", "7", "07", "true", "null", ""]
    known = {
        '"a"': 0,
        '"ab"': 1,
        '"é"': 2,
        '"\\u00e9"': 2,
        "7": 3,
        '"7"': 3,
        '"07"': 4,
        "true": 5,
        '"null"': 6,
        '""': 7,
    }
    tokens = known | dict.fromkeys(['"abc"', '"A"', "70", "null", '["a"]'], UNKNOWN)
    fields, _ = read_plain([*(f'{{"a":{token}}}'.encode() for token in tokens), b'{"b":1}'])
    assert fields.field("a").codes(Levels(words)).tolist() == [*tokens.values(), UNKNOWN]

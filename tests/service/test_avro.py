"""The Avro reader against fastavro's writer."""

import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import fastavro
import numpy as np
import pytest
from confluent_kafka.schema_registry import SchemaReference
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.events.avro import read_avro
from semastream.codec.events.avro_schema import AvroSchema
from semastream.codec.events.decoded import Rejection
from semastream.codec.events.decoder import Decoder
from semastream.config import LimitsConfig, validate
from semastream_models.runtime import Levels
from tests.service.schema_registry import message, record, running_registry

TREE = record(
    "space.Tree",
    count="long",
    share=["null", "float", "string"],
    exact="double",
    flag="boolean",
    colour={"type": "enum", "name": "Colour", "symbols": ["red", "green"]},
    again=["null", "Colour"],
    nothing="null",
    tags={"type": "map", "values": ["null", "int"]},
    children={"type": "array", "items": "space.Tree"},
)
LEVELS = Levels(["green", "é", "red"])
CHAIN = record("Link", next=["null", "Link"])


def trees(children):
    return st.fixed_dictionaries(
        {
            "count": st.integers(-(2**63), 2**63 - 1),
            "share": st.none() | st.floats(width=32, allow_nan=False) | st.sampled_from(["", "é", "re", "redder"]),
            "exact": st.floats(allow_nan=False),
            "flag": st.booleans(),
            "colour": st.sampled_from(["red", "green"]),
            "again": st.sampled_from([None, "green"]),
            "nothing": st.none(),
            "tags": st.dictionaries(st.text(max_size=2), st.none() | st.integers(-99, 99), max_size=2),
            "children": children,
        }
    )


def write(schema, value):
    fastavro.schemaless_writer(buffer := io.BytesIO(), schema, value)
    return buffer.getvalue()


def read(schema, bodies):
    """The part that could be read, and the reasons for the rest."""
    *rejections, part = read_avro(AvroSchema(schema, []), LimitsConfig(), bodies, np.arange(len(bodies)))
    assert all(isinstance(each, Rejection) for each in rejections)
    return part, [each.reason for each in rejections]


@pytest.mark.thorough
@settings(max_examples=30)
@given(st.lists(trees(st.lists(trees(st.just([])), max_size=2)), max_size=3))
def test_what_a_library_writes_is_read_alike(values):
    part, reasons = read(TREE, [write(TREE, value) for value in values])
    assert (part.tree.values(), reasons) == (values, [])
    for key in ("count", "share", "exact", "flag", "colour", "again", "children", "unknown"):
        column, expected = part.tree.child(key), [value.get(key) for value in values]
        assert column.values() == expected
        assert column.absent().tolist() == [value is None for value in expected]
        codes = [LEVELS.codes.get(value, -1) if isinstance(value, str) else -1 for value in expected]
        assert key in ("count", "exact") or column.codes(LEVELS).tolist() == codes
        numbers = [value if isinstance(value, int | float) else np.nan for value in expected]
        np.testing.assert_array_equal(column.numbers(), np.array(numbers, float))
    assert part.tree.child("tags").child("a").values() == [value["tags"].get("a") for value in values]


def test_a_damaged_message_is_rejected_or_read_as_the_library_reads_it():
    leaf = {
        "count": -(2**62),
        "share": "é",
        "exact": 1.5,
        "flag": True,
        "colour": "red",
        "again": "green",
        "nothing": None,
    }
    whole = write(TREE, leaf | {"tags": {"a": 1}, "children": [leaf | {"tags": {}, "children": []}]})
    edits = [b"", b"\0", b"\1", b"\2", b"\x7e", b"\x80", b"\xff" * 9 + b"\1", b"\xff" * 11]
    bodies = [whole[:at] + edit + whole[at + cut :] for at in range(len(whole)) for cut in (1, 99) for edit in edits]
    part, reasons = read(TREE, bodies)
    expected = [
        fastavro.schemaless_reader(io.BytesIO(bodies[at]), TREE, handle_unicode_errors="surrogateescape")
        for at in part.positions
    ]
    assert repr(part.tree.values()) == repr(expected)
    assert set(reasons) == {"invalid_avro"}
    assert 100 < len(expected) < len(reasons)


def test_an_array_in_blocks_with_their_sizes():
    part, _ = read({"type": "array", "items": "int"}, [bytes([3, 4, 2, 4, 2, 6, 0])])
    assert part.tree.values() == [[1, 2, 3]]


def test_depth_stops_at_the_limit():
    part, reasons = read(CHAIN, [b"\2" * (depth - 1) + b"\0" for depth in (32, 33, 1200, 13_000, 200_000)])
    assert (part.positions.tolist(), reasons) == ([0], ["too_deep"] * 4)


def test_a_few_bytes_cannot_claim_endless_values():
    nulls = {"type": "array", "items": "null"}
    part, reasons = read(
        nulls, [write(nulls, [None] * 3), write("long", 2**62) + b"\0", write("long", -(2**63)) + b"\0\0"]
    )
    assert (part.tree.values(), reasons) == ([[None] * 3], ["too_large"] * 2)


@pytest.fixture(scope="module")
def registry():
    with running_registry() as server:
        yield server


def decode(registry, sent, **model):
    config = validate(
        {"models": {"m": {"formula": "y ~ x + (1 | id)"} | model}, "schema_registry": {"url": registry.url}}
    )
    return Decoder.of(config).decode_messages([message(**each) for each in sent])


def logical(kind, name, **more):
    return {"type": kind, "connect.name" if "." in name else "logicalType": name, **more}


MOMENT = datetime(1971, 2, 3, 4, 5, 6, tzinfo=UTC)  # so early that its size does not tell its unit
SECONDS = int(MOMENT.timestamp())


@pytest.mark.parametrize(
    ("kind", "value", "seconds"),
    [
        (logical("long", "timestamp-millis"), MOMENT, SECONDS),
        (logical("long", "timestamp-micros"), MOMENT, SECONDS),
        (logical("long", "timestamp-nanos"), SECONDS * 10**9, SECONDS),
        (logical("long", "local-timestamp-millis"), SECONDS * 1000, SECONDS),
        (logical("int", "date"), date(2023, 11, 14), 19675 * 86400),
        (logical("int", "io.debezium.time.Date"), 19675, 19675 * 86400),
        (logical("string", "io.debezium.time.IsoDate"), "2023-11-14Z", 19675 * 86400),
        (logical("long", "io.debezium.time.Timestamp"), SECONDS * 1000, SECONDS),
        (logical("long", "io.debezium.time.MicroTimestamp"), SECONDS * 10**6, SECONDS),
        (logical("long", "io.debezium.time.NanoTimestamp"), SECONDS * 10**9, SECONDS),
    ],
)
def test_a_logical_type_gives_a_time_its_unit(registry, kind, value, seconds):
    sent = registry.avro(record(id="int", y="int", x="int", at=["null", kind]))({"id": 1, "y": 1, "x": 1, "at": value})
    assert decode(registry, [sent], time="at", half_life="1d").events["m"].rows.time.tolist() == [seconds]


def test_decimals_are_numbers_and_a_date_is_days(registry):
    money = logical("bytes", "decimal", precision=30, scale=2)
    variable = record("Variable", scale="int", value="bytes") | {
        "connect.name": "io.debezium.data.VariableScaleDecimal"
    }
    write = registry.avro(record(id=money, y=variable, x=logical("int", "date"), ref=money))
    long = "1234567890123456789012345.67"
    event = {
        "id": Decimal("7.00"),
        "y": {"scale": 1, "value": b"\xff\x85"},
        "x": date(1970, 1, 11),
        "ref": Decimal(long),
    }
    events = decode(registry, [write(event)], passthrough=["ref", "x"]).events["m"]
    assert (events.ids, events.rows.y.tolist(), events.rows.values.tolist()) == (["7"], [-12.3], [[10]])
    assert events.passthrough == [b'{"ref":%b,"x":"1970-01-11"}' % long.encode()]


def test_a_bad_value_matters_only_in_a_field_that_is_used(registry):
    types = {"at": logical("long", "timestamp-millis"), "token": logical("string", "uuid"), "note": "string"}
    schema = record(id="int", y="int", x="int", **types)
    body = write(
        record(id="int", y="int", x="int", at="long", token="string", note="bytes"),
        {"id": 1, "y": 1, "x": 1, "at": 2**62, "token": "no uuid", "note": b"\xff"},
    )
    sent = [{"value": b"\0" + registry.register("odd", {"schema": json.dumps(schema)})["id"].to_bytes(4) + body}]
    assert decode(registry, sent, passthrough=["token"]).events["m"].passthrough == [b'{"token":"no uuid"}']
    assert [each.reason for each in decode(registry, sent, time="at", half_life="1d").rejections] == ["invalid_time"]
    assert [each.reason for each in decode(registry, sent, passthrough=["note"]).rejections] == ["invalid_utf8"]


def test_references_and_unions_of_records(registry):
    version = registry.register("user", {"schema": json.dumps(record("shop.User", name="string", id="long"))})[
        "version"
    ]
    schema = record(y="int", x="int", user=["shop.User", record("Guest", id="string", since="int"), "null"])
    write = registry.avro(schema, [SchemaReference("shop.User", "user", version)])
    users = [{"name": "n", "id": 7}, {"id": "g1", "since": 3}, None, {"name": "o", "id": 8}]
    decoded = decode(
        registry, [write({"y": 1, "x": 1, "user": user}) for user in users], formula="y ~ x + (1 | user.id)"
    )
    assert (decoded.events["m"].ids, [each.reason for each in decoded.rejections]) == (
        ["7", "g1", "8"],
        ["missing_field"],
    )

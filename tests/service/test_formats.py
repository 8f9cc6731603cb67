"""Protobuf, envelopes, keys and timestamps, from confluent-kafka's own serializers."""

import base64
import json
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry.confluent import meta_pb2
from confluent_kafka.serialization import IntegerSerializer, StringSerializer
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.events.decoder import Decoder
from semastream.config import validate
from tests.service.samples import EVENT, LINEAR
from tests.service.schema_registry import message, record, running_registry

FILES = [
    """name: "shop/user.proto" package: "shop" syntax: "proto3"
    message_type { name: "User" field { name: "id" number: 1 type: TYPE_INT64 }
                                field { name: "friend" number: 2 type_name: "User" } }""",
    """name: "shop/events.proto" package: "shop" syntax: "proto3"
    dependency: ["shop/user.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto",
                 "google/protobuf/struct.proto", "google/protobuf/duration.proto", "confluent/meta.proto"]
    enum_type { name: "Arm" value { name: "a" number: 0 } value { name: "b" number: 1 } }
    message_type { name: "Key" field { name: "id" number: 1 type: TYPE_STRING } }
    message_type { name: "Outer" nested_type { name: "Event"
        field { name: "id" number: 1 type: TYPE_INT64 }
        field { name: "x" number: 2 type: TYPE_DOUBLE }
        field { name: "arm" number: 3 type_name: "Arm" }
        field { name: "y" number: 4 type_name: ".google.protobuf.DoubleValue" }
        field { name: "at" number: 5 type_name: ".google.protobuf.Timestamp" }
        field { name: "_op" number: 6 type: TYPE_STRING }
        field { name: "user" number: 7 type_name: "User" }
        field { name: "tags" number: 8 type: TYPE_BYTES label: LABEL_REPEATED }
        field { name: "extra" number: 9 type_name: ".google.protobuf.Struct" }
        field { name: "took" number: 11 type_name: ".google.protobuf.Duration" }
        field { name: "day" number: 10 type: TYPE_INT32
                options { [confluent.field_meta] { params { key: "connect.name" value: "io.debezium.time.Date" } } } }
    } }""",
]
AVRO = record(id="long", x="double", arm="string", y="double")
ROW = EVENT | {"id": 7}
TIMED = LINEAR | {"time": "at", "half_life": "1d"}


@pytest.fixture(scope="module")
def types():
    assert meta_pb2.field_meta
    pool = descriptor_pool.Default()
    for text in FILES:
        pool.AddSerializedFile(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString())
    names = ("Key", "Outer.Event")
    return [message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}")) for name in names]


@pytest.fixture(scope="module")
def registry():
    with running_registry() as server:
        yield server


def decode(sent, model=LINEAR, registry=None, **events):
    settings = {"models": {"m": model}, "events": events, "schema_registry": {"url": registry and registry.url}}
    return Decoder.of(validate(settings)).decode_messages([message(**each) for each in sent])


def fates(decoded):
    """The positions that were accepted, the reasons of the rest, and how many were skipped."""
    accepted = decoded.events["m"].positions.tolist() if decoded.events else []
    return accepted, [each.reason for each in decoded.rejections], decoded.skipped


def test_one_event_is_the_same_in_every_format(registry, types):
    proto = types[1](id=7, x=0.5, arm="b", y={"value": 3})
    sent = [{"value": ROW}, {"value": ROW | {"id": "7"}}, {"value": {"schema": None, "payload": ROW}}]
    for in_header in (False, True):
        sent += [
            registry.avro(AVRO, in_header=in_header)(ROW),
            registry.json({"type": "object"}, in_header=in_header)(ROW),
            registry.protobuf(types[1], in_header=in_header)(proto),
        ]
    events = decode(sent * 2, registry=registry).events["m"]
    assert (events.positions.tolist(), events.ids) == (list(range(18)), ["7"] * 18)
    assert (events.rows.values.tolist(), events.rows.y.tolist()) == ([[0.5, 1]] * 18, [3] * 18)


def test_protobuf_presence_times_and_nested_fields(registry, types):
    full = types[1](
        arm="b", y={"value": 0}, at=datetime(1971, 1, 1, tzinfo=UTC), user={"id": 2**62, "friend": {"id": 1}},
        tags=[b"\xff"], extra={"a": [1, "b", None, {"c": False}]}, day=10,
    )  # fmt: skip
    sent = map(
        registry.protobuf(types[1]),
        [full, types[1](user={}, at={"seconds": 5}), types[1](user={"id": 3}, _op="forget")],
    )
    model = TIMED | {"formula": "y ~ day + arm + (1 | user.id)", "passthrough": ["tags", "extra", "user.friend", "day"]}
    events = decode(sent, model, registry).events["m"]
    assert (events.ids, events.rows.forget.tolist()) == ([str(2**62), "0", "3"], [False, False, True])
    np.testing.assert_array_equal(events.rows.y, [0, np.nan, np.nan])
    assert (events.rows.time[:2].tolist(), events.rows.values[0].tolist()) == ([365 * 86400, 5], [10, 1])
    assert json.loads(events.passthrough[0]) == {
        "tags": ["/w=="],
        "extra": {"a": [1, "b", None, {"c": False}]},
        "user.friend": {"id": 1, "friend": None},
        "day": "1970-01-11",
    }


def test_a_protobuf_duration_is_in_seconds(registry, types):
    sent = [registry.protobuf(types[1])(types[1](took={"seconds": 90, "nanos": 250_000_000}))]
    events = decode(sent, {"formula": "y ~ took + took.seconds"}, registry).events["m"]
    assert events.rows.values.tolist() == [[90.25, 90]]


def test_apicurios_framings(registry):
    confluent = registry.avro(AVRO)(ROW)["value"]
    body, content_id, global_id = confluent[5:], bytes(4) + confluent[1:5], (1000).to_bytes(8)
    registry.by_global_id["1000"] = AVRO
    sent = [
        {"value": b"\0" + global_id + body},
        {"value": body, "headers": [("apicurio.value.globalId", global_id)]},
        {"value": body, "headers": [("apicurio.value.contentId", content_id)]},
        {"value": confluent},
        {"value": b"\0" + content_id + body},
    ]
    settings = {"url": f"{registry.url}/apis/ccompat/v7", "unknown_schema_wait": 0}
    decoder = Decoder.of(validate({"models": {"m": LINEAR}, "schema_registry": settings}))
    assert fates(decoder.decode_messages([message(**each) for each in sent])) == (
        [0, 1, 2, 3],
        ["unsupported_format"],
        0,
    )
    assert "set schema_registry.url" in decode(sent[1:2]).rejections[0].detail


def test_avros_big_decimal(registry):
    write = registry.avro(record(y={"type": "bytes", "logicalType": "big-decimal"}))
    decoded = decode(
        [write({"y": each}) for each in (b"\6\1=i\6", b"\2\xf9\3", b"\6\1")], {"formula": "y ~ 1"}, registry
    )
    assert (decoded.events["m"].rows.y.tolist(), fates(decoded)[1]) == ([81.257, -700], ["not_a_number"])


def test_a_decimal_behind_references_in_a_json_schema(registry):
    money = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    other = registry.register("money", {"schemaType": "JSON", "schema": json.dumps({"$defs": {"a/b": money}})})
    schema = {
        "definitions": {"kg": {"anyOf": [{"type": "null"}, money]}},
        "properties": {"y": {"$ref": "#/definitions/kg"}, "x": {"$ref": "money#/$defs/a~1b"}, "next": {"$ref": "#"}},
    }
    references = [{"name": "money", "subject": "money", "version": other["version"]}]
    own = registry.register("own", {"schemaType": "JSON", "schema": json.dumps(schema), "references": references})
    value = b"\0" + own["id"].to_bytes(4) + json.dumps({"x": "BNI=", "y": "H70=", "next": {}}).encode()
    rows = decode([{"value": value}], {"formula": "y ~ x"}, registry).events["m"].rows
    assert (rows.values.tolist(), rows.y.tolist()) == ([[12.34]], [81.25])


def test_broken_protobuf_spares_its_neighbours(registry, types):
    good = registry.protobuf(types[1])(types[1](id=7, x=1))["value"]
    broken = [good[:-1], good[:5], good[:5] + b"\2\x7e", good[:5] + b"\x7f", good[:5] + b"\4\2\x80"]
    decoded = decode([{"value": each} for each in (good, *broken, good)], registry=registry)
    assert fates(decoded) == ([0, 6], ["invalid_protobuf"] * 5, 0)


def change(op, after=ROW, before=None):
    return {
        "op": op,
        "before": before,
        "after": after,
        "source": {"connector": "postgresql", "ts_ms": 1_700_000_000_000},
    }


@pytest.mark.parametrize("form", ["json", "connect", "library", "avro"])
def test_only_debeziums_creates_and_snapshot_reads_are_observations(registry, form):
    schema = record(
        "Envelope",
        before=["null", AVRO],
        after=["null", "Event"],
        op="string",
        source=record("Source", connector="string", ts_ms="long"),
    )
    write = {
        "json": lambda event: {"value": event},
        "connect": lambda event: {"value": {"schema": {"type": "struct"}, "payload": event}},
        "library": lambda event: {"value": b"\xef\xbb\xbf" + json.dumps(event).encode()},
        "avro": registry.avro(schema),
    }[form]
    changes = [
        change("r"),
        change("c"),
        change("u", ROW, ROW),
        change("d", None, ROW),
        change("t", None),
        change("?"),
        change("c", None),
    ]
    sent = [*map(write, changes), {"value": None}, {"value": {"_op": "forget", "id": 7}}]
    decoded = decode(sent, TIMED | {"time": "_envelope.source.ts_ms"}, registry, envelope="debezium")
    assert (fates(decoded), decoded.tombstones) == (([0, 1, 8], ["unknown_operation", "not_an_object"], 3), 1)
    assert decoded.events["m"].rows.time[:2].tolist() == [1.7e9] * 2


def test_flattened_change_events():
    marks = [
        {},
        {"__op": "r", "__deleted": "false"},
        {"op": "u"},
        {"__op": "u"},
        {"__op": "d"},
        {"__deleted": "true"},
        {"__deleted": True},
    ]
    sent = [*({"value": ROW | mark} for mark in marks), {"value": ROW, "headers": [("__op", b"u")]}]
    assert fates(decode(sent, envelope="debezium")) == ([0, 1, 2], [], 5)
    assert fates(decode(sent)) == ([0, 1, 2, 3, 7], [], 3)
    assert decode(sent, LINEAR | {"passthrough": ["__deleted"]}).skipped == 0


def test_connects_logical_types_in_json(registry):
    fields = [
        {"field": "at", "type": "int32", "name": "io.debezium.time.Date"},
        {"field": "y", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
    ]
    properties = {
        "at": {"oneOf": [{"type": "null"}, {"type": "integer", "title": fields[0]["name"]}]},
        "y": {"title": fields[1]["name"], "connect.parameters": {"scale": "2"}},
    }
    event = change("c", ROW | {"at": 19675, "y": base64.b64encode((8125).to_bytes(2)).decode()})
    wrapped = {"schema": {"type": "struct", "fields": [{"field": "after", "fields": fields}]}, "payload": event}
    sent = [
        {"value": wrapped},
        {"value": b"\xef\xbb\xbf" + json.dumps(wrapped).encode()},
        registry.json({"properties": {"after": {"properties": properties}}})(event),
    ]
    events = decode(sent, TIMED | {"passthrough": ["at"]}, registry, envelope="debezium").events["m"]
    assert (events.rows.y.tolist(), events.rows.time.tolist()) == ([81.25] * 3, [19675 * 86400] * 3)
    assert events.passthrough == [b'{"at":19675}'] * 3


def test_cloudevents_in_both_modes(registry):
    about = {"specversion": "1.0", "id": "e-1", "type": "weighing", "time": "2023-11-14T22:13:20Z"}
    headers = [(f"ce_{name}", value.encode()) for name, value in about.items()]
    encoded = [
        base64.b64encode(each).decode() for each in (json.dumps(ROW).encode(), registry.avro(AVRO)(ROW)["value"], b"{")
    ]
    sent = [
        {"value": about | {"data": ROW}},
        {"value": ROW, "headers": headers},
        registry.avro(AVRO)(ROW) | {"headers": headers},
        *({"value": about | {"data_base64": each}} for each in (*encoded, "?")),
        {"value": about},
        {"value": about | {"data": ROW, "type": "login"}},
        {"value": about | {"data": ROW | {"id": None}}},
        {"value": about | {"data": ROW}, "headers": [*headers, ("content-type", b"application/cloudevents+json")]},
    ]
    model = TIMED | {"time": "_envelope.time", "when": {"_envelope.type": "weighing"}}
    decoded = decode(sent, model, registry, envelope="cloudevents")
    assert fates(decoded) == (
        [0, 1, 2, 3, 4, 10],
        ["invalid_json", "invalid_json", "not_an_object", "no_model", "missing_field"],
        0,
    )
    assert (decoded.events["m"].ids, decoded.events["m"].rows.time.tolist()) == (["7"] * 6, [1.7e9] * 6)


def test_one_key_is_the_same_individual_in_every_format(registry, types):
    keys = [StringSerializer()("7"), b'"7"', b'{"id": 7, "shop": 1}', b'{"pk": 7.0}', b'{"schema": {}, "payload": 7}']
    sent = [{"key": key} for key in keys]
    for in_header in (False, True):
        options = {"in_header": in_header, "field": "key"}
        sent += [
            registry.avro({"type": "long"}, **options)(7),
            registry.avro(record(id="string"), **options)({"id": "7"}),
            registry.json({"type": "integer"}, **options)(7),
            registry.protobuf(types[0], **options)(types[0](id="7")),
        ]
    decoded = decode([each | {"value": EVENT} for each in sent], registry=registry, key_field="id")
    assert decoded.events["m"].ids == ["7"] * 13
    integers = [{"key": key, "value": EVENT} for key in (IntegerSerializer()(7), (7).to_bytes(8), b"7")]
    decoded = decode(integers, key_field="id", key_format="integer")
    assert (decoded.events["m"].ids, fates(decoded)[1]) == (["7", "7"], ["invalid_id"])
    assert decode([{"key": b"{7}", "value": EVENT}], key_field="id", key_format="text").events["m"].ids == ["{7}"]


def test_a_key_that_is_no_id_is_rejected_and_without_a_key_the_field_counts():
    keys = [None, b"\xff", (7).to_bytes(4), (7).to_bytes(8), b'{"a": 1, "b": 2}', b"{", b"x" * 300]
    decoded = decode([*({"key": key, "value": EVENT} for key in keys), {"key": b"\xff"}], key_field="id")
    assert (decoded.events["m"].ids, fates(decoded)[1], decoded.tombstones) == (["p1"], ["invalid_id"] * 6, 1)
    assert all(each.detail.isprintable() for each in decoded.rejections)


def test_the_time_from_the_timestamp_whatever_the_unit():
    sent = [{"value": ROW | {"at": 1}, "timestamp": 1_700_000_000_250}, {"value": ROW, "timestamp": -1}]
    decoded = decode(sent, TIMED | {"time_unit": "days"}, timestamp_field="at")
    assert (decoded.events["m"].rows.time.tolist(), fates(decoded)[1]) == ([1_700_000_000.25], ["missing_field"])


def test_a_worker_reads_debeziums_avro_with_the_key_and_the_timestamp(deploy, registry):
    events = {"envelope": "debezium", "key_field": "id", "timestamp_field": "at"}
    model = TIMED | {"passthrough": ["at"]}
    deployment = deploy({"m": model}, events=events, schema_registry={"url": registry.url})
    worker = deployment.serve()
    schema = record("Change", op="string", after=record(x="double", arm="string", y="double"))
    write, write_key = registry.avro(schema, in_header=True), registry.avro(record("Key", id="long"), field="key")
    now, producer = int(time.time()), Producer(deployment.client)
    for op in "rcud":
        parts = write_key({"id": 7}) | write({"op": op, "after": EVENT})
        producer.produce(deployment.input, **parts, timestamp=1000 * now)
    assert producer.flush(30) == 0
    predictions = [
        (each["id"], each["n"], datetime.fromisoformat(each["at"]).timestamp()) for each in deployment.predictions()
    ]
    assert (predictions, deployment.dead_letters()) == ([("7", 1, now), ("7", 2, now)], [])
    assert worker.metric("semastream_skipped_total") == 2


names = [
    "op",
    "after",
    "before",
    "source",
    "connector",
    "__op",
    "specversion",
    "data",
    "data_base64",
    "schema",
    "payload",
    "fields",
    "name",
]
odd = st.recursive(
    st.sampled_from([None, "c", "d", 1, True, [], "e30=", ROW, "io.debezium.time.Date"]),
    lambda inner: st.dictionaries(st.sampled_from(names), inner, max_size=3),
    max_leaves=5,
)
odd_messages = st.fixed_dictionaries(
    {
        "value": st.none() | odd.map(lambda value: json.dumps(value).encode()),
        "key": st.none() | st.binary(max_size=6) | odd.map(lambda value: json.dumps(value).encode()),
        "headers": st.lists(
            st.tuples(
                st.sampled_from(["__op", "ce_specversion", "semastream.redrive"]), st.none() | st.binary(max_size=2)
            ),
            max_size=1,
        ),
    }
)


@pytest.mark.thorough
@settings(max_examples=80)
@given(st.lists(odd_messages, max_size=5), st.sampled_from(["none", "debezium", "cloudevents"]))
def test_every_message_has_exactly_one_fate(sent, envelope):
    decoded = decode(sent, envelope=envelope, key_field="id")
    positions = fates(decoded)[0] + [each.position for each in decoded.rejections]
    assert len(set(positions)) == len(positions) == len(sent) - decoded.tombstones - decoded.skipped
    assert min(decoded.tombstones, decoded.skipped) >= 0

"""The kernels that read messages, on every cut of one. CI also runs them as plain Python, and with bounds checks."""

import json

import numpy as np

from semastream.codec.events.avro import read_avro
from semastream.codec.events.avro_schema import AvroSchema
from semastream.codec.events.payloads import PayloadReader
from semastream.config import LimitsConfig
from semastream_models.runtime import Levels

EVENT = {"user": {"id": -1234567, "arm": "b"}, "tags": {"k": [True, None]}}


def cuts(whole):
    return [*(whole[:end] for end in range(len(whole) + 1)), whole[:-1]]


def assert_read(tree):
    assert tree.values() == [EVENT]
    assert tree.child("user").child("id").numbers().tolist() == [-1234567]
    assert tree.child("user").child("arm").codes(Levels(["a", "b"])).tolist() == [1]


def test_json():
    scanned, vouched = PayloadReader(["user.id", "user.arm"], LimitsConfig()).scan(cuts(json.dumps(EVENT).encode()))
    assert_read(scanned.take(np.flatnonzero(vouched)))


def test_avro():
    user = {
        "type": "record",
        "name": "User",
        "fields": [{"name": "id", "type": "long"}, {"name": "arm", "type": "string"}],
    }
    tags = {"type": "map", "values": {"type": "array", "items": ["null", "boolean"]}}
    schema = {
        "type": "record",
        "name": "Event",
        "fields": [{"name": "user", "type": user}, {"name": "tags", "type": tags}],
    }
    bodies = cuts(b"\x8d\xda\x96\1" + b"\2b" + b"\2\2k" + b"\4\2\1\0\0" + b"\0")
    *_, part = read_avro(AvroSchema(schema, []), LimitsConfig(), bodies, np.arange(len(bodies)))
    assert_read(part.tree)

"""Schema Registry: what is waited for, and what is rejected."""

import io
import json
import subprocess
import sys

import fastavro
import pytest

from semastream.codec.events.decoder import Decoder
from semastream.codec.events.registry import SchemaRegistry
from semastream.config import validate
from semastream.errors import RetriableError
from tests.servers.process import free_port, wait_for
from tests.service.samples import EVENT, LINEAR
from tests.service.schema_registry import AWAY, NO_ROUTE, NOT_FOUND, message, record, running_registry

AVRO = record(id="string", x="double", arm={"type": "enum", "name": "Arm", "symbols": ["a", "b"]}, y=["null", "double"])
SCHEMAS = [
    {"schema": json.dumps(AVRO)},
    {"schemaType": "JSON", "schema": '{"type": "object"}'},
    {"schemaType": "PROTOBUF", "schema": "message Event {}"},
]


@pytest.fixture
def registry():
    with running_registry() as server:
        for schema in SCHEMAS:
            server.register("events", schema)
        yield server


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def avro(**changes):
    fastavro.schemaless_writer(buffer := io.BytesIO(), AVRO, EVENT | changes)
    return framed(1, buffer.getvalue())


class Reader:
    """A decoder whose clock the test moves."""

    def __init__(self, url, **client):
        self.now = 0.0
        config = validate(
            {"models": {"m": LINEAR}, "schema_registry": {"url": url, "client": {"max.retries": 0, **client}}}
        )
        self.decoder = Decoder(
            config.models, config.limits, None, SchemaRegistry(config.schema_registry, lambda: self.now)
        )

    def fate(self, payload, after=0.0):
        self.now += after
        try:
            decoded = self.decoder.decode([payload])
        except RetriableError:
            return "waits"
        return decoded.rejections[0].reason if decoded.rejections else "accepted"


def test_framed_events_wait_out_an_outage(deploy, registry):
    registry.failure = AWAY
    deployment = deploy({"m": LINEAR}, schema_registry={"url": registry.url, "unknown_schema_wait": 0.5})
    worker = deployment.serve()
    good = [avro(), avro(y=None), framed(2, json.dumps(EVENT).encode()), EVENT]
    deployment.produce(
        [*good, framed(3, b"\0\x08\x01"), framed(9, b"{}"), avro()[:8], avro(y=float("nan"))], partition=0
    )
    wait_for(lambda: worker.metric("semastream_interruptions_total", stage="router") > 1, "retries")
    assert deployment.dead_letters() == []
    registry.failure = None
    assert [each["observed"] for each in deployment.predictions()] == [3.0, None, 3.0, 3.0]
    letters = [headers for _, headers in deployment.dead_letters()]
    assert [each["reason"] for each in letters] == [
        "unsupported_format",
        "unsupported_format",
        "invalid_avro",
        "not_finite",
    ]
    assert "Protobuf is not supported" in letters[0]["detail"]


@pytest.mark.thorough
def test_the_registry_needs_no_http_library_but_the_clients_own():
    code = """
import importlib.util, sys
if importlib.util.find_spec("httpx2"):
    sys.modules["httpx"] = None
import semastream.codec.events.registry
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_refused_connection_is_waited_out():
    reader = Reader(f"http://127.0.0.1:{free_port()}")
    assert [reader.fate(avro()), reader.fate(avro(), after=3600)] == ["waits", "waits"]


@pytest.mark.parametrize("failure", [AWAY, NO_ROUTE, (200, "<html>"), (403, {"error_code": 403, "message": "no"})])
def test_a_registry_that_refuses_everything_is_waited_out(registry, failure):
    reader, registry.failure = Reader(registry.url), failure
    assert [reader.fate(avro()), reader.fate(avro(), after=30), reader.fate(avro(), after=3600)] == ["waits"] * 3
    registry.failure = None
    assert reader.fate(avro()) == "accepted"


def test_an_id_that_no_schema_can_have_is_rejected_without_asking(registry):
    assert (Reader(registry.url).fate(b"\0\xff\1\2\3\4"), registry.requests) == ("unsupported_format", 0)


def test_a_restarting_registry_is_not_believed(registry):
    reader, registry.failure = Reader(registry.url), NOT_FOUND
    assert [reader.fate(avro()), reader.fate(avro(), after=19)] == ["waits", "waits"]
    registry.failure = None
    assert reader.fate(avro()) == "accepted"


def test_garbage_is_waited_for_once_and_a_restart_meanwhile_is_still_noticed(registry):
    reader = Reader(registry.url)
    assert [reader.fate(avro()), reader.fate(framed(50, b""))] == ["accepted", "waits"]
    assert {reader.fate(framed(unknown, b""), after=21) for unknown in range(50, 55)} == {"unsupported_format"}
    event, registry.failure = framed(2, json.dumps(EVENT).encode()), NOT_FOUND
    assert [reader.fate(event), reader.fate(event, after=5)] == ["waits", "waits"]
    registry.failure = None
    assert reader.fate(event) == "accepted"
    assert reader.fate(framed(50, b""), after=3600) == "unsupported_format"


def test_a_schema_that_appears_later_is_used(registry):
    reader, event = Reader(registry.url), framed(4, json.dumps(EVENT).encode())
    assert [reader.fate(event), reader.fate(event, after=21)] == ["waits", "unsupported_format"]
    registry.register("events", SCHEMAS[1])
    assert reader.fate(event, after=31) == "accepted"


def test_credentials_are_sent(registry):
    registry.login = "me:1234"
    assert Reader(registry.url).fate(avro()) == "waits"
    assert Reader(registry.url, basic_auth_user_info="me:1234").fate(avro()) == "accepted"


def test_what_the_registry_says_cannot_steer_a_terminal(registry):
    registry.failure = 500, {"error_code": 500, "message": "\x1b[2J"}
    with pytest.raises(RetriableError) as caught:
        Reader(registry.url).decoder.decode([avro()])
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    "schema",
    [
        {"schema": "{"},
        {"schema": '"Missing"'},
        {"schema": '{"type": "fixed", "name": "F"}'},
        {"schema": "[" * 5000 + "]" * 5000},
        {"schemaType": "PROTOBUF", "schema": "AAAA"},
        {"schemaType": "XML", "schema": "<a/>"},
    ],
)
def test_a_schema_that_cannot_be_read_rejects_its_events(registry, schema):
    assert Reader(registry.url).fate(framed(registry.register("odd", schema)["id"], b"\0")) == "unsupported_format"


def test_a_framed_message_that_is_too_large_spares_its_neighbours(registry):
    decoded = Reader(registry.url).decoder.decode([avro(), avro(id="x" * 300_000), avro()])
    assert [(each.position, each.reason) for each in decoded.rejections] == [(1, "too_large")]
    assert decoded.events["m"].positions.tolist() == [0, 2]


def test_a_schema_id_in_a_header_needs_a_registry_and_must_be_one(registry):
    sent = [
        message(**registry.avro(AVRO, in_header=True)(EVENT)),
        message(EVENT, headers=[("__value_schema_id", b"\0")]),
    ]
    (lacking,) = Decoder.of(validate({"models": {"m": LINEAR}})).decode_messages(sent).rejections
    (broken,) = Reader(registry.url).decoder.decode_messages(sent).rejections
    assert [(each.position, each.reason) for each in (lacking, broken)] == [
        (0, "unsupported_format"),
        (1, "unsupported_format"),
    ]
    assert "set schema_registry.url" in lacking.detail

"""Schema Registry's framing, read through confluent-kafka's client from a stand-in for the registry's REST API."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest

from tests.servers.process import wait_for
from tests.service.samples import EVENT, LINEAR

TYPES = {
    "id": "string",
    "x": "double",
    "arm": {"type": "enum", "name": "Arm", "symbols": ["a", "b"]},
    "y": ["null", "double"],
}
AVRO = {"type": "record", "name": "Event", "fields": [{"name": name, "type": kind} for name, kind in TYPES.items()]}
SCHEMAS = {
    1: {"schema": json.dumps(AVRO)},
    2: {"schemaType": "JSON", "schema": '{"type": "object"}'},
    3: {"schemaType": "PROTOBUF", "schema": "message Event {}"},
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        schema = SCHEMAS.get(int(self.path.partition("?")[0].rpartition("/")[2]))
        status, body = (200, schema) if schema else (404, {"error_code": 40403, "message": "Schema not found"})
        status, body = (503, {"error_code": 50301, "message": "away"}) if self.server.away else (status, body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


@pytest.fixture
def registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def avro(**changes):
    fastavro.schemaless_writer(buffer := io.BytesIO(), AVRO, EVENT | changes)
    return framed(1, buffer.getvalue())


def test_framed_events_wait_out_an_outage(deploy, registry):
    registry.away = True
    deployment = deploy({"m": LINEAR}, schema_registry={"url": f"http://127.0.0.1:{registry.server_port}"})
    worker = deployment.serve()
    good = [avro(), avro(y=None), framed(2, json.dumps(EVENT).encode()), EVENT]
    deployment.produce(
        [*good, framed(3, b"\0\x08\x01"), framed(9, b"{}"), avro()[:8], avro(y=float("nan"))], partition=0
    )
    wait_for(lambda: worker.metric("semastream_interruptions_total", stage="router") > 1, "retries")
    assert deployment.dead_letters() == []
    registry.away = False
    assert [each["observed"] for each in deployment.predictions()] == [3.0, None, 3.0, 3.0]
    letters = [headers for _, headers in deployment.dead_letters()]
    assert [each["reason"] for each in letters] == [
        "unsupported_format",
        "unsupported_format",
        "invalid_avro",
        "not_finite",
    ]
    assert "Protobuf is not supported" in letters[0]["detail"]

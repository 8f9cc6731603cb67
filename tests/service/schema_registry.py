"""A stand-in for Schema Registry's REST API, and messages as confluent-kafka's own serializers write them."""

import base64
import json
import re
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from confluent_kafka import Message
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

NOT_FOUND = 404, {"error_code": 40403, "message": "Schema not found"}
NO_ROUTE = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
AWAY = 503, {"error_code": 50301, "message": "away"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._reply(self.server.get(unquote(self.path.partition("?")[0]), serialized="=serialized" in self.path))

    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._reply((200, self.server.register(unquote(self.path.partition("?")[0].split("/")[2]), schema)))

    def _reply(self, reply):
        login = self.server.login and f"Basic {base64.b64encode(self.server.login.encode()).decode()}"
        if login != self.headers["Authorization"]:
            reply = 401, {"error_code": 401, "message": "Unauthorized"}
        status, body = self.server.failure or reply
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        self.server.requests += 1


class Registry(ThreadingHTTPServer):
    failure = login = None
    """The reply to every request, and the "user:password" that is needed."""
    requests = 0

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas = []
        self.by_global_id = {}
        """What Apicurio's own API has."""
        self.client = SchemaRegistryClient({"url": self.url})

    def register(self, subject, schema):
        number = len(self.schemas) + 1
        own = {"id": number, "guid": str(uuid.UUID(int=number)), "subject": subject, "version": number}
        self.schemas.append(own | schema)
        return self.schemas[-1]

    def get(self, path, *, serialized):
        path = path.removeprefix("/apis/ccompat/v7")
        if path == "/subjects":
            return 200, [each["subject"] for each in self.schemas]
        if found := re.fullmatch(r"/apis/registry/v2/ids/globalIds/(\d+)", path):
            return (200, self.by_global_id[found[1]]) if found[1] in self.by_global_id else NO_ROUTE
        asked = re.fullmatch(r"/(?:schemas/(?:ids|guids)|subjects/.+/versions)/(.+)", path)
        if not asked or (asked[1].isdigit() and int(asked[1]) >= 2**31):
            return NO_ROUTE
        for each in self.schemas:
            if asked[1] in (str(each["id"]), each["guid"]):
                as_text = each.get("schemaType") == "PROTOBUF" and not serialized
                return 200, each | ({"schema": 'syntax = "proto3";'} if as_text else {})
        return NOT_FOUND

    def avro(self, schema, references=(), **options):
        return _writer(AvroSerializer, self.client, Schema(json.dumps(schema), "AVRO", list(references)), **options)

    def json(self, schema, **options):
        return _writer(JSONSerializer, json.dumps({"title": "Event"} | schema), self.client, **options)

    def protobuf(self, message_type, **options):
        return _writer(ProtobufSerializer, message_type, self.client, **options)


def _writer(serializer, *arguments, in_header=False, field="value"):
    """A function from an event to the keyword arguments of its message."""
    serialize = serializer(*arguments, conf={"schema.id.serializer": header_schema_id_serializer} if in_header else {})

    def write(event):
        headers = []
        return {field: serialize(event, SerializationContext("topic", field, headers)), "headers": headers}

    return write


@contextmanager
def running_registry():
    with Registry() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def message(value=None, key=None, headers=None, timestamp=1_700_000_000_000):
    """A message as a consumer would give it. A dict is sent as JSON."""
    value = json.dumps(value).encode() if isinstance(value, dict) else value
    return Message(value=value, key=key, headers=headers or None, timestamp=(1, timestamp))


def record(name="Event", /, **types):
    return {"type": "record", "name": name, "fields": [{"name": field, "type": kind} for field, kind in types.items()]}

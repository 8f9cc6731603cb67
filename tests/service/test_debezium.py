"""Change events in the shapes that Debezium 3.4 gives them, and what Kafka Connect's converters do to values."""

import base64
import json

import pytest

from semastream.codec.events.decoder import Decoder, connect_registry
from semastream.config import validate
from tests.service.schema_registry import message, record, running_registry

MODEL = {"formula": "kg ~ height + (1 | person)"}
ROW = {"id": 1, "person": "p1", "kg": 81.25, "height": 170}
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
ENCODED = base64.b64encode((8125).to_bytes(2)).decode()
KEY = b'{"id": 1}'


@pytest.fixture(scope="module")
def registry():
    with running_registry() as server:
        yield server


def decode(sent, model=MODEL, registry=None, envelope="debezium", **events):
    """What a batch gives, and the notes on it."""
    events, notes = events | {"envelope": envelope}, []
    config = validate({"models": {"m": model}, "events": events, "schema_registry": {"url": registry and registry.url}})
    decoder = Decoder(config.models, config.limits, config.events, connect_registry(config), note=notes.append)
    return decoder.decode_messages([message(**each) for each in sent]), notes


def accepted(decoded):
    assert decoded.rejections == []
    return decoded.events["m"].positions.tolist() if decoded.events else []


def change(op="c", row=ROW, sent_at=1, **source):
    source = {"connector": "postgresql", "snapshot": "false", "table": "visits", "lsn": 100} | source
    return {"before": None, "after": row, "source": source, "op": op, "ts_ms": sent_at}


def with_schema(payload, **columns):
    fields = [{"field": name} | column for name, column in columns.items()]
    return {"schema": {"type": "struct", "fields": [{"field": "after", "fields": fields}]}, "payload": payload}


def cloudevent(event, schema=True):
    data = {"before": None, "after": event["after"] | {"kg": ENCODED} if schema else event["after"]}
    attributes = {f"iodebezium{name}": str(value) for name, value in (event["source"] | {"op": event["op"]}).items()}
    return {"specversion": "1.0", "id": "e", **attributes, "data": with_schema(data, kg=DECIMAL) if schema else data}


FORMS = {
    "plain": ("debezium", dict),
    "with a schema": ("debezium", with_schema),
    "cloudevents": ("cloudevents", cloudevent),
    "cloudevents without a schema": ("debezium", lambda event: cloudevent(event, schema=False)),
}


@pytest.mark.parametrize(("envelope", "wrap"), FORMS.values(), ids=FORMS)
def test_a_row_that_the_topic_has_had_is_no_new_observation(envelope, wrap):
    sent = [
        {"value": wrap(change("r", snapshot="first"))},
        {"value": wrap(change("r", snapshot="incremental", lsn=None))},
        {"value": wrap(change("c")), "headers": [("__debezium.oldkey", KEY)]},
        {"value": wrap(change("u"))},
        {"value": wrap(change("c"))},
    ]
    decoded, notes = decode(sent, envelope=envelope)
    assert (accepted(decoded), decoded.skipped, decoded.events["m"].rows.y.tolist()) == ([0, 4], 3, [81.25] * 2)
    assert "incremental_snapshots" in notes[0]
    assert accepted(decode(sent, envelope=envelope, incremental_snapshots="learn")[0]) == [0, 1, 4]


@pytest.mark.parametrize(("envelope", "wrap"), FORMS.values(), ids=FORMS)
def test_only_a_change_that_is_sent_again_has_the_same_identity(envelope, wrap):
    sent = [
        (KEY, change()),
        (KEY, change(sent_at=2)),
        (KEY, change(lsn=200)),  # deleted, and inserted again
        (KEY, change(row=ROW | {"id": 2})),  # one COPY, keyed by person
        (KEY, change(table="other")),
        (b'{"id": 2}', change("r")),
        (b'{"id": 2}', change("r", lsn=300)),  # the snapshot starts over
        (b'{"id": 3}', change("r")),
        (None, change()),
    ]
    identities = decode([{"key": key, "value": wrap(event)} for key, event in sent], envelope=envelope)[0].identities
    assert [identities.tolist().index(each) for each in identities] == [0, 0, 2, 3, 4, 5, 5, 7, 8]
    assert identities[8] == 0


def test_the_id_field_identifies_an_event_in_any_spelling_but_never_a_forget():
    events = [ROW, ROW | {"id": "1"}, ROW | {"id": 2}, ROW | {"_op": "forget"}, ROW | {"id": None}]
    sent = [{"value": each} for each in events]
    first, again, other, *rest = decode(sent, envelope="none", id_field="id")[0].identities
    assert (first == again != other, rest) == (True, [0, 0])
    assert decode(sent, envelope="none")[0].identities is None


def test_a_config_with_paths_into_the_cloudevents_change_still_reads_it_but_not_its_updates():
    sent = [{"value": cloudevent(change(op))} for op in "cu"]
    decoded, _ = decode(sent, {"formula": "payload.after.height ~ (1 | payload.after.person)"}, envelope="cloudevents")
    assert accepted(decoded) == [0]


@pytest.mark.parametrize("form", [b"%b", b'"%b"', b'{"schema":{"type":"string"},"payload":"%b"}'])
def test_the_operation_in_a_header_from_any_converter(form):
    sent = [{"value": ROW, "headers": [("__op", form % op)]} for op in (b"r", b"u", b"c")]
    assert accepted(decode([*sent, {"value": ROW | {"__op": "r", "__source_snapshot": "incremental"}}])[0]) == [0, 2]


def test_a_default_that_may_stand_for_null_is_pointed_out(registry):
    defaulted = {"type": "int32", "optional": True, "default": 170}
    height = [{"type": "int", "connect.default": 170}, "null"]
    avro = record("Change", op="string", after=record(person="string", kg="double", height=height))
    schema = {"properties": {"height": {"oneOf": [{"type": "null"}, {"type": "integer", "default": 170}]}}}
    for sent in (
        {"value": with_schema(change(), height=defaulted)},
        registry.avro(avro)(change()),
        registry.json({"properties": {"after": schema}})(change()),
    ):
        (note,) = decode([sent], registry=registry)[1]
        assert note.startswith("height may be NULL")
        assert "replace.null.with.default = false" in note
    harmless = with_schema(change(), id=defaulted, height=defaulted | {"optional": False})
    assert decode([{"value": harmless}])[1] == []


def test_an_iso_timestamp_is_on_the_wall_clock():
    model = {"formula": "kg ~ I(hour(at) + 0)", "time_zone": "Asia/Tokyo"}
    event = change(row=ROW | {"at": "2026-03-01T23:30:00.123456Z"})
    sent = [with_schema(event, at={"name": f"io.debezium.time.{name}Timestamp"}) for name in ("Iso", "Zoned")]
    assert decode([{"value": each} for each in sent], model)[0].events["m"].rows.values.tolist() == [[23], [8]]


@pytest.mark.parametrize(
    ("model", "value", "advice"),
    [
        ({"formula": "kg ~ weekday(at)"}, 19723, 'time_unit = "days"'),
        (MODEL | {"time": "at"}, 19723, 'time_unit = "days"'),
        ({"formula": "kg ~ weekday(at)", "time_unit": "days"}, 19723, None),
        ({"formula": "kg ~ hour(at)", "time_zone": "Asia/Tokyo"}, 1772407800123456, "keep time_zone at UTC"),
        ({"formula": "kg ~ hour(at)"}, 1772407800123456, None),
        ({"formula": "kg ~ (1 | at)"}, "AKtUqYzrHwrS", "decimal.handling.mode"),
        ({"formula": "kg ~ (1 | at)"}, "Anna", None),
    ],
)
def test_a_value_that_has_lost_its_schema_gets_a_note(model, value, advice):
    notes = decode([{"value": change(row=ROW | {"at": value})}], model)[1]
    assert [advice in note for note in notes] == [True] * bool(advice)


@pytest.mark.parametrize("value", [ENCODED, {"scale": 2, "value": ENCODED}])
def test_a_decimal_without_its_schema_is_refused_with_the_connectors_setting(value):
    (rejection,) = decode([{"value": change(row=ROW | {"kg": value})}])[0].rejections
    assert "decimal.handling.mode" in rejection.detail


def test_a_decimal_is_passed_through_as_a_number():
    sent = [{"value": with_schema(change(row=ROW | {"kg": ENCODED}), kg=DECIMAL)}]
    (copy,) = decode(sent, MODEL | {"passthrough": ["kg", "_envelope.after"]})[0].events["m"].passthrough
    assert json.loads(copy) == {"kg": 81.25, "_envelope.after": ROW}

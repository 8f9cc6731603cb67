"""A table in PostgreSQL, through the real Debezium and Kafka 3.9, with the connector's config that the manual gives."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from semastream.codec.events.decoder import Decoder
from semastream_models import Learner
from tests.conftest import required
from tests.integration.connect import Apicurio, Connect, Postgres
from tests.servers.brokers import Brokers
from tests.servers.deployment import Deployment
from tests.servers.kafka import Kafka
from tests.servers.process import wait_for
from tests.servers.redis import Redis

pytestmark = pytest.mark.timeout(900)

FORMULA = "kg ~ height + (1 | person)"
MANUAL = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")
CONNECTOR = json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.DOTALL)[1])
SIGNALS = "create table sig (id varchar(42) primary key, type varchar(32), data varchar(2048));"


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("debezium")
    with (
        required(),
        Kafka(folder, light=True, version="3.9.1") as kafka,
        Redis(folder) as redis,
        Postgres(folder) as postgres,
        Connect(folder, kafka.address) as connect,
    ):
        postgres.sql(SIGNALS)
        yield Brokers(kafka.address, redis.url), postgres, connect


class Table:
    """A table of weighings, with its connector and a deployment that reads its topic."""

    def __init__(self, servers, folder, name, settings, **sections):
        brokers, self.postgres, self.connect = servers
        self.name, self.size = name, 0
        columns = "id bigint primary key, person int, kg numeric(6, 2) default 70, height int, at timestamp"
        self.postgres.sql(f"create table {name} ({columns});")
        own = {"database.hostname": "127.0.0.1", "database.port": self.postgres.port, "database.user": "postgres"}
        own |= {"database.dbname": "postgres", "topic.prefix": name, "slot.name": name}
        own |= {"table.include.list": f"public.{name},public.sig", "signal.data.collection": "public.sig"}
        own |= {"topic.creation.default.replication.factor": 1, "topic.creation.default.partitions": 2}
        self.connector = CONNECTOR | own | settings
        self.deployment = Deployment(folder, brokers, {"m": {"formula": FORMULA}}, events={"envelope": "debezium"})
        self.deployment.input = f"{name}.public.{name}"
        self.deployment.configure(kafka={"input_topic": self.deployment.input}, **sections)
        self.deployment.create_topic(self.deployment.input, 2)

    def insert(self, count):
        """One in eleven has no weight."""
        self.postgres.sql(f"""
            insert into {self.name}
            select i, i % 40, case when i % 11 > 0 then 60 + i % 40 / 2.0 + i % 7 + sin(i) end, 160 + i % 7 * 5,
                   timestamp '2024-01-01 23:30' + i * interval '1 day'
            from generate_series({self.size + 1}, {self.size + count}) i;""")
        self.size += count

    def start(self):
        self.connect.run(self.name, self.connector)

    def rows(self):
        return pd.read_csv(io.StringIO(self.postgres.sql(f"select * from {self.name} order by at;")))

    def messages(self):
        return sum(self.deployment.end_offsets(self.deployment.input).values())

    def await_messages(self, count):
        wait_for(
            lambda: self.messages() >= count, lambda: f"{count} messages:\n{self.connect.output[-3000:]}", 180, 0.5
        )


def test_a_model_has_the_tables_rows_whatever_connect_sends_again(servers, tmp_path):
    table = Table(servers, tmp_path, "visits", {})
    table.insert(1000)
    with table.deployment as deployment:
        worker = deployment.serve()
        table.start()
        table.await_messages(1000)
        table.insert(200)
        table.await_messages(1200)
        signal = json.dumps({"data-collections": ["public.visits"], "type": "incremental"})
        table.postgres.sql(f"insert into sig values ('1', 'execute-snapshot', '{signal}');")
        table.await_messages(2400)
        table.postgres.sql("update visits set id = -id where id <= 10;")
        table.await_messages(2430)  # a delete, a tombstone and a create for each

        table.connect.call("POST", "visits/tasks/0/restart")  # which saves its offsets
        table.insert(300)
        table.await_messages(2730)
        table.connect.kill()
        table.connect.start()
        table.start()
        table.await_messages(3030)

        assert len(deployment.predictions()) == 1500
        assert deployment.dead_letters() == []
        assert "replace.null.with.default" in worker.output
        worker.stop()
        mine = deployment.summary("--refit", "ml")["models"]["m"]
    learner = Learner("sema", FORMULA)
    learner.learn(table.rows())
    theirs = learner.refit("ml")
    assert mine["n"] == theirs["n"] == table.rows()["kg"].count()
    assert (mine["fixed"], mine["sigma2"]) == (pytest.approx(theirs["fixed"]), pytest.approx(theirs["sigma2"]))


def assert_read_as_they_are(table, null=np.nan):
    """The snapshot and later inserts, but no update."""
    table.insert(30)
    table.start()
    table.await_messages(30)
    table.postgres.sql(f"update {table.name} set kg = kg where id = 1;")
    table.insert(30)
    table.await_messages(61)
    table.connect.call("DELETE", table.name)
    model = {"formula": "kg ~ height + I(hour(at) + 0) + (1 | person)", "time": "at", "time_zone": "Asia/Tokyo"}
    table.deployment.configure(models={"m": model})
    decoded = Decoder.of(table.deployment.config).decode_messages(list(table.deployment.read(table.deployment.input)))
    events, rows = decoded.events["m"], table.rows()
    events = events.take(events.rows.time.argsort())
    assert (decoded.rejections, decoded.skipped, events.ids) == ([], 1, list(map(str, rows["person"])))
    np.testing.assert_array_equal(events.rows.y, rows["kg"].fillna(null))
    assert events.rows.values.tolist() == [[height, 23] for height in rows["height"]]


JSON = "org.apache.kafka.connect.json.JsonConverter"
FORMS = {
    "iso": {"time.precision.mode": "isostring", "decimal.handling.mode": "string"},
    "flat": {
        "transforms": "flat",
        "transforms.flat.type": "io.debezium.transforms.ExtractNewRecordState",
        "transforms.flat.add.headers": "op",
        "transforms.flat.replace.null.with.default": "false",
        "header.converter": JSON,
        "header.converter.schemas.enable": "false",
    },
    "cloudevents": {
        "value.converter": "io.debezium.converters.CloudEventsConverter",
        "value.converter.serializer.type": "json",
        "value.converter.data.serializer.type": "json",
        "value.converter.json.replace.null.with.default": "false",
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_json(servers, tmp_path, form):
    assert_read_as_they_are(Table(servers, tmp_path, form, FORMS[form]))


def test_avro_through_apicurio_in_its_own_framing_and_in_confluents(servers, tmp_path, caplog):
    """This converter always sends the default for a NULL, so the warning is all that can be done."""
    with required(), Apicurio(tmp_path) as registry:
        own = {"registry.url": registry.own_url, "registry.auto-register": "true"}
        confluent = {
            "registry.as-confluent": "true",
            "registry.headers.enabled": "false",
            "registry.use-id": "contentId",
        }
        for name, framing in {"apicurio": own, "confluent": own | confluent}.items():
            settings = {f"value.converter.apicurio.{key}": value for key, value in framing.items()}
            settings |= {"value.converter": "io.apicurio.registry.utils.converter.AvroConverter"}
            settings |= {"schema.name.adjustment.mode": "avro"}
            table = Table(servers, tmp_path, name, settings, schema_registry={"url": registry.url})
            assert_read_as_they_are(table, null=70)
    assert "drop the column's default" in caplog.text

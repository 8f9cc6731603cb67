import pytest

from semastream.codec.state_schema import StateSchema
from semastream.config import load, validate
from semastream.errors import FatalError
from tests.service.samples import LINEAR


def test_the_environment_overrides_the_file(tmp_path, monkeypatch):
    path = tmp_path / "config.toml"
    path.write_text(
        '\ufeff[kafka]\ninput_topic = "in"\nclient.linger.ms = 5\n[models.Weight]\nformula = "kg ~ (1 | id)"', "utf-8"
    )
    monkeypatch.setenv("SEMASTREAM_KAFKA__BOOTSTRAP_SERVERS", "broker:1")
    monkeypatch.setenv("SEMASTREAM_KAFKA__CLIENT__SASL_PASSWORD", "hunter2")
    monkeypatch.setenv("SEMASTREAM_HTTP__PORT", "81")
    monkeypatch.setenv("SEMASTREAM_MODELS__WEIGHT__HALF_LIFE", "500")
    config = load(path)
    assert (config.kafka.bootstrap_servers, config.kafka.input_topic, config.http.port) == ("broker:1", "in", 81)
    assert {key: value.get_secret_value() for key, value in config.kafka.client.items()} == {
        "linger.ms": "5",
        "sasl.password": "hunter2",
    }
    assert config.models["Weight"].spec.options.half_life == 500
    assert "hunter2" not in repr(config)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": {}}, "models: "),
        ({"kafka": {"topic": "x"}}, "kafka.topic: unknown setting"),
        ({"http": {"port": "high"}}, "http.port: "),
        ({"kafka": {"\x1b[2J": 1}}, r"kafka.\\x1b\[2J: unknown setting"),
        ({"name": "a{b}"}, "name: use up to 200 letters"),
        (
            {"kafka": {"client": {"isolation.level": "read_uncommitted"}}},
            "kafka.client: isolation.level is set by the service",
        ),
        ({"kafka": {"output_topic": "observations"}}, "must all differ"),
        ({"models": {"m": {"kind": "sema"}}}, "models.m.formula: this setting is required"),
        ({"models": {"m": LINEAR | {"kind": "lasso"}}}, "models.m: unknown kind 'lasso'"),
        ({"models": {"m": LINEAR | {"halflife": 3}}}, "models.m.halflife: unknown setting"),
        ({"models": {"m": LINEAR | {"passthrough": ["n"]}}}, "cannot copy 'n'"),
        ({"models": {"m": LINEAR | {"passthrough": ["time"], "fields": ["time"]}}}, "cannot copy 'time'"),
        (
            {"models": {"m": {"formula": "y ~ gamma(x)"}}},
            r"models.m: .*is not supported.*\n  y ~ gamma\(x\)\n      \^",
        ),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(FatalError, match=message):
        validate({"models": {"m": LINEAR}} | settings)


def test_secrets_are_scrubbed():
    settings = {
        "redis": {"url": "rediss://me:p%40ss@host/0"},
        "kafka": {"client": {"sasl.password": "hunter2", "acks": "all"}},
    }
    assert validate({"models": {"m": LINEAR}} | settings).scrub("p@ss p%40ss hunter2 all") == "*** *** *** all"


def identity(**changes):
    return StateSchema.of(validate({"models": {"m": LINEAR | changes}}).models["m"].spec)


@pytest.mark.parametrize(
    "change",
    [
        {"levels": {"arm": ["a", "b", "c", "d"]}},
        {"learn": "individuals"},
        {"formula": "y~1+x+arm+(x|id)"},
        {"when": {"a": 1}},
        {"method": "default"},
    ],
)
def test_changes_that_keep_the_state(change):
    grown = identity(**change)
    grown.require_grown_from(identity(), "m")
    assert grown.before([3]).digest() == identity().digest()


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"levels": {"arm": ["b", "a", "c"]}}, r"levels.arm was \['a', 'b', 'c'\] and is now \['b', 'a', 'c'\]"),
        ({"levels": {"arm": ["a", "b"]}}, "levels can only be appended"),
        ({"levels": {"arm": ["a", "b", "c"], "x": ["0", "1"]}}, r"levels.x was \[\]"),
        ({"formula": "y ~ x + arm + (1 | id)"}, "formula was"),
        ({"kind": "logistic"}, "kind was 'sema' and is now 'logistic'"),
        ({"half_life": 100}, "half_life was the default and is now 100"),
    ],
)
def test_other_changes_are_refused_with_the_way_forward(change, difference):
    with pytest.raises(FatalError, match=f"(?s){difference}.*semastream reset m"):
        identity(**change).require_grown_from(identity(), "m")


def test_registry_credentials_come_from_the_environment_and_are_scrubbed(tmp_path, monkeypatch):
    path = tmp_path / "config.toml"
    path.write_text('[schema_registry]\nclient.max.retries = 2\n[models.m]\nformula = "kg ~ (1 | id)"')
    monkeypatch.setenv("SEMASTREAM_SCHEMA_REGISTRY__CLIENT__BASIC_AUTH_USER_INFO", "me:hunter2")
    config = load(path)
    assert {key: value.get_secret_value() for key, value in config.schema_registry.client.items()} == {
        "max.retries": "2",
        "basic.auth.user.info": "me:hunter2",
    }
    assert config.scrub("me:hunter2 hunter2") == "*** ***"


def test_a_key_field_that_no_model_reads_is_refused(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text('[events]\nkey_field = "Id"\n[models.m]\nformula = "kg ~ (1 | id)"')
    with pytest.raises(FatalError, match=r"events\.key_field: no model reads the field 'Id'"):
        load(path)

"""Dead letters sent through again, on real brokers."""

import json
import subprocess
import sys
from collections import Counter
from contextlib import closing

import pytest
from confluent_kafka import Consumer, Producer

from semastream.admin.redrive import Redriver
from semastream.cli.redrive import redrive as redrive_command
from semastream.codec.catalogue import CatalogueEntries, SpecVersion
from semastream.codec.events.decoder import Decoder
from semastream.codec.events.letters import Letter
from semastream.config import validate
from semastream.errors import FatalError
from semastream.kafka.topics import Topics
from semastream.worker.catalogue import Catalogue
from tests.servers.process import wait_for
from tests.service.samples import EVENT, LINEAR
from tests.service.schema_registry import message

MENDED = LINEAR | {"levels": {"arm": [*LINEAR["levels"]["arm"], "new"]}}
PLAIN = {"formula": "y ~ x + (1 | id)"}
KILLED_IN_ITS_SECOND_TRANSACTION = """
import os, sys
from semastream.cli import main
from semastream.kafka import clients

def produce(producer, *arguments, calls=[], real=clients.produce, **more):
    real(producer, *arguments, **more)
    calls.append(producer.flush())
    if len(calls) == 25:
        os.kill(os.getpid(), 9)

clients.produce = produce
main()
"""


def redrive(deployment, *filters, dry_run=False):
    return Redriver(deployment.config, *filters).run(dry_run=dry_run).as_dict()


def outcomes(report):
    return {(reason, each): count for reason, own in report["reasons"].items() for each, count in own.items() if count}


def with_letters(deployment, letters):
    """Put letters in place as the first release wrote them, each an event and changes to its headers."""
    deployment.create_topic(deployment.input, 2)
    deployment.create_topic(deployment.dead, 1, **{"max.message.bytes": "4000000"})
    producer = Producer(deployment.client | {"message.max.bytes": 4_000_000})
    for offset, (event, changes) in enumerate(letters):
        about = {
            "reason": "unknown_level",
            "source.topic": deployment.input,
            "source.partition": 1,
            "source.offset": offset,
        }
        headers = [("reason", "the event's own"), *((name, str(value)) for name, value in (about | changes).items())]
        producer.produce(deployment.dead, json.dumps(event), "key", headers=headers)
    assert producer.flush(30) == 0
    return deployment


def copies(deployment):
    """The id and the models of each."""
    return [
        (json.loads(each.value())["id"], json.loads(dict(each.headers())["semastream.redrive"])["models"])
        for each in deployment.read(deployment.input)
    ]


def test_each_model_learns_each_event_once_through_a_kill_and_a_second_run(deploy):
    deployment = deploy({"strict": LINEAR, "plain": PLAIN}, kafka={"batch_size": 10})
    worker = deployment.serve()
    sent = [EVENT | {"id": number, "y": number % 5, "arm": "new" if number < 30 else "a"} for number in range(40)]
    deployment.produce([*sent, b"{"], key=None)
    deployment.drain()
    assert worker.stop() == 0

    deployment.configure(models={"strict": MENDED})
    dry = deployment.run("redrive", "--dry-run")
    assert dry.stdout.startswith("Would send 30 of 31 dead letters: 30 for strict.")
    assert "the message is not JSON" in dry.stderr
    assert deployment.config.receipts_topic not in deployment.admin.list_topics(timeout=10).topics
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_IN_ITS_SECOND_TRANSACTION, "redrive", "-c", deployment.path], check=False
    )
    assert killed.returncode == -9
    resumed = outcomes(redrive(deployment))
    assert 9 <= resumed["unknown_level", "sent_before"] == 30 - resumed["unknown_level", "sent"] <= 10
    assert outcomes(redrive(deployment)) == {("unknown_level", "sent_before"): 30, ("invalid_json", "still_refused"): 1}

    deployment.serve()
    learned = Counter((each["model"], each["id"], each["n"]) for each in deployment.predictions())
    assert learned == {(model, str(number), 1): 1 for model in ("strict", "plain") for number in range(40)}
    assert len(deployment.dead_letters()) == 31


def test_filters_and_letters_that_are_left_out(deploy):
    letters = [
        (EVENT | {"id": "a"}, {"model": "m"}),
        (EVENT | {"id": "b"}, {"reason": "no_model"}),
        (EVENT | {"id": "c", "arm": "z"}, {"model": "m,n"}),
        (EVENT, {"reason": "prediction_too_large", "model": "m"}),
        (EVENT, {"reason": "too_large", "truncated": 5000}),
        (EVENT | {"note": "x" * 2_000_000}, {"reason": "too_large"}),
        (EVENT, {"deployment": "another"}),
        (EVENT, {"source.topic": "another"}),
        (EVENT, {"source.offset": "no number"}),
        (EVENT | {"id": "a"}, {"model": "m", "source.offset": 0}),
    ]
    deployment = with_letters(deploy({"m": LINEAR, "n": PLAIN}, limits={"max_message_bytes": 3_000_000}), letters)
    assert redrive(deployment, ["no_model"], ["n"])["models"] == {"n": 1}
    assert outcomes(redrive(deployment)) == {
        ("unknown_level", "sent"): 2,
        ("unknown_level", "sent_before"): 1,
        ("no_model", "sent"): 1,
        ("prediction_too_large", "not_needed"): 1,
        ("too_large", "too_large"): 2,
    }
    assert copies(deployment) == [("b", ["n"]), ("a", ["m"]), ("b", ["m"]), ("c", ["n"])]
    first = next(deployment.read(deployment.input))
    assert (first.key(), first.partition(), first.headers()[0]) == (b"key", 1, ("reason", b"the event's own"))
    for filters in ((["nonsense"], []), ([], ["nobody"])):
        with pytest.raises(FatalError, match="there is no"):
            redrive(deployment, *filters)


def test_a_model_is_not_sent_what_its_backfill_reads(deploy):
    letters = [(EVENT | {"id": version}, {"reason": "no_model", "version": version}) for version in (1, 2)]
    late = PLAIN | {"backfill": True}
    deployment = with_letters(deploy({"old": PLAIN, "added": late, "coming": late}), letters)
    topics = Topics(deployment.config)
    topics.create_missing()
    version = SpecVersion(2, "", {"old": PLAIN, "added": late}, {}, {"added": 2})
    Catalogue(deployment.config, topics).write(CatalogueEntries(versions={2: version}))
    redrive(deployment)
    assert copies(deployment) == [(1, ["old"]), (2, ["old", "added"])]


def test_what_a_letter_says_cannot_steer_the_terminal(deploy, capsys):
    deployment = with_letters(deploy({"m": LINEAR}), [(EVENT | {"arm": "\x1b[2J"}, {"reason": "\x1b[2J"})])
    redrive_command(deployment.path, dry_run=True)
    out, errors = capsys.readouterr()
    assert [(text.count("\\x1b[2J"), text.count("\x1b")) for text in (out, errors)] == [(1, 0), (1, 0)]


def test_the_key_that_a_compacted_topic_needed_is_not_the_events():
    about = {"reason": "no_model", "source.topic": "in", "source.partition": "1", "source.offset": "2"}
    headers = [(name, value.encode()) for name, value in about.items()]
    assert [Letter.read(message(EVENT, key, headers)).message.key() for key in (b"in:1:2", b"p1")] == [None, b"p1"]


def test_of_two_runs_at_once_only_the_later_sends(deploy, monkeypatch):
    deployment = with_letters(deploy({"m": PLAIN}), [(EVENT, {})])
    send = Redriver._send

    def overtaken(*arguments):
        monkeypatch.undo()
        assert redrive(deployment)["sent"] == 1
        send(*arguments)

    monkeypatch.setattr(Redriver, "_send", overtaken)
    with pytest.raises(FatalError, match="another redrive has taken over"):
        redrive(deployment)
    assert copies(deployment) == [("p1", ["m"])]


def test_workers_that_keep_no_catalogue_would_ignore_the_header(deploy):
    deployment = with_letters(deploy({"m": PLAIN}), [(EVENT, {})])
    with closing(Consumer(deployment.client | {"group.id": deployment.config.updater_group})) as worker:
        worker.subscribe([deployment.input])
        wait_for(lambda: worker.poll(0.1) or worker.assignment(), "the group")
        with pytest.raises(FatalError, match="upgrade the workers first"):
            redrive(deployment)


def test_receipts_that_could_expire_are_refused(deploy):
    deployment = with_letters(deploy({"m": PLAIN}), [(EVENT, {})])
    deployment.create_topic(deployment.config.receipts_topic, 1)
    with pytest.raises(FatalError, match=r"set cleanup\.policy=compact"):
        redrive(deployment)


def copy(models, deployment="semastream", version=1, **changes):
    header = {"deployment": deployment, "models": models, "version": version, "timestamp": 5000}
    return message(EVENT | changes, headers=[("semastream.redrive", json.dumps(header).encode())])


def test_a_copy_reaches_only_its_models_and_is_never_dropped_in_silence():
    models = {"m": LINEAR | {"time": "at", "half_life": "1d"}, "n": PLAIN | {"when": {"arm": "b"}}}
    config = validate({"models": models, "events": {"timestamp_field": "at"}})
    sent = [
        copy(["m"]),
        copy(["m", "gone"]),
        copy(["n"], arm="a"),
        copy(["n"], "another"),
        copy(["n"], version=2),
        copy(["a,b"]),
    ]
    decoded = Decoder.of(config).decode_messages(sent)
    assert {name: events.positions.tolist() for name, events in decoded.events.items()} == {"m": [0, 1], "n": [4]}
    assert [(each.position, each.reason, each.models) for each in decoded.rejections] == [
        (1, "no_model", ("gone",)),
        (2, "no_model", ("n",)),
        (5, "unsupported_format", ()),
    ]
    assert (decoded.skipped, decoded.tombstones, decoded.events["m"].rows.time.tolist()) == (1, 0, [5, 5])

    backfill = Decoder.of(config).for_models({"n": config.models["n"]}, backfill=2)
    decoded = backfill.decode_messages([copy(["n"]), copy(["n"], version=2), copy(["m"], version=2)])
    assert (decoded.events["n"].positions.tolist(), decoded.rejections) == ([1], [])

"""Compares the input topic with the output topic, the dead-letter topic and Redis. The workers must have stopped."""

import json
from collections import Counter, defaultdict
from contextlib import closing

import msgspec
import numpy as np
import tomli_w

from semastream.config import validate
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.state.arrays import CLOCK, N
from tests.chaos.expectations import Due, Expectations, is_timed, with_traits
from tests.chaos.history import History
from tests.chaos.load import WILD
from tests.models.crossed_streams import assert_shares_agree
from tests.servers.deployment import semastream

REFITTED = ("linear", "crossed", "traits")
_EXAMPLES = 3


class _Source(msgspec.Struct):
    partition: int
    offset: int


class _Prediction(msgspec.Struct):
    model: str
    id: str
    n: int
    predicted: float
    source: _Source
    held: str | None = None
    arm: str | None = None
    request: int | None = None
    observed: float | None = None


class Problems(Counter):
    """How often each invariant was broken. The first few cases of each are printed."""

    def note(self, problem, *details):
        self[problem] += 1
        if self[problem] <= _EXAMPLES:
            print(f"{problem}:", *details, flush=True)


def check(deployment, history=None):
    """The problems, and the largest relative gap between a refit and that of an undisturbed replay."""
    history, problems = history or History(deployment.settings["models"]), Problems()
    published = _read_predictions(deployment, history, problems)
    letters, unclaimed = _read_letters(deployment, history, problems)
    expected = Expectations(history, history.events(deployment), published, letters)
    _check_predictions(expected.predictions, published, problems)
    for place in expected.dead_letters.keys() | letters.keys():
        if expected.dead_letters.get(place) != letters.get(place):
            problems.note("a dead letter is wrong" if place in letters else "a dead letter is lost", place)
    for topic in deployment.config.joins:
        _check_outcomes(deployment, topic, expected, unclaimed, problems)

    # Every model that there has been, since a removal erases nothing.
    models = {name: model for version in history.versions for name, model in version.models.items()}
    config = validate(deployment.settings | {"models": models})
    with closing(RedisStateStore(config)) as store:
        for name in models:
            _check_state(SnapshotReader(config, name, store), expected.counts[name], problems)
    return problems, _check_summary(deployment, models, expected, problems)


def _read_predictions(deployment, history, problems):
    published, decode = defaultdict(dict), msgspec.json.Decoder(_Prediction).decode
    timed = {name for name, model in history.versions[0].models.items() if is_timed(model)}
    for message in deployment.read(deployment.output):
        each = decode(message.value())
        place = history.source_of(message, each.source.partition, each.source.offset)
        if each.model in published[place]:
            problems.note("a prediction is doubled", place, each)
        if message.key().decode() != each.id:
            problems.note("a prediction has the wrong key", place, each)
        published[place][each.model] = Due(each.id, None if each.model in timed else each.n, each.held, each.arm)
    return published


def _read_letters(deployment, history, problems):
    """Those of events by their places, and how many each outcome got."""
    letters, unclaimed = {}, Counter()
    for message in deployment.read(deployment.dead):
        headers = dict(message.headers())
        if headers["source.topic"].decode() != deployment.input:
            unclaimed[int(headers["source.partition"]), int(headers["source.offset"])] += 1
            continue
        if (place := history.source_of(message, headers["source.partition"], headers["source.offset"])) in letters:
            problems.note("a dead letter is doubled", place)
        letters[place] = message.value()
    return letters, unclaimed


def _check_outcomes(deployment, topic, expected, unclaimed, problems):
    for message in deployment.read(topic):
        request, place = json.loads(message.value())["request"], (message.partition(), message.offset())
        if unclaimed[place] != (request not in expected.requests):
            problems.note("an outcome has the wrong number of dead letters", place, request, unclaimed[place])
    scored = Counter()
    for message in deployment.read(deployment.config.scored_topic):
        each = msgspec.json.decode(message.value(), type=_Prediction)
        scored[each.request] += 1
        if (each.id, each.observed) != expected.requests.get(each.request):
            problems.note("a label is wrong", each)
    for request in expected.requests:
        if scored[request] > 1 or not (scored[request] or request in expected.purged):
            problems.note("a scored prediction is doubled" if scored[request] else "a label is lost", request)


def _check_predictions(expected, published, problems):
    for place in sorted(expected.keys() | published.keys()):
        due, found = expected.get(place, {}), published.get(place, {})
        for name in due.keys() | found.keys() if due != found else ():
            if name not in found:
                problems.note("a prediction is lost", place, name)
            elif due.get(name) != found[name]:
                problems.note("a prediction is wrong", place, name, found[name], "instead of", due.get(name))


def _check_state(stored, counts, problems):
    stored.load_all(lambda _: None)
    state = stored.engine.table.state
    found = dict(zip(stored.engine.table.ids, state.records[:, N].tolist(), strict=False))
    # Of those who expire any may be gone, or have come back. The summary shows that none of their events is lost.
    for who in () if stored.engine.spec.options.expire_after else found.keys() | counts.keys():
        if found.get(who, 0) != counts[who]:
            problems.note("a record has the wrong count", stored.name, who, found.get(who), "instead of", counts[who])
    for shard, sums in enumerate(state.sums):
        exact = stored.engine.estimator.recompute(state.records[state.shard_of == shard], sums[CLOCK])
        known, sums = ~np.isnan(exact), sums.copy()
        if stored.engine.expiry.retired[shard]:
            stored.engine.recompute_sums(shard)
            exact = state.sums[shard]
        if not np.allclose(sums[known], exact[known], rtol=1e-7, atol=1e-6):
            problems.note("a shard's sums disagree with its records", stored.name, shard)
    if stored.name == "crossed":
        try:
            assert_shares_agree(stored.engine)
        except AssertionError as error:
            problems.note("a level's sums disagree with the cells", error)


def _check_summary(deployment, models, expected, problems):
    summary = deployment.summary("--refit", "ml")
    # The count is kept with the input's offsets, which Kafka drops with a deleted topic.
    generation = max(place.generation for place in expected.predictions)
    at_least = sum(place.generation == generation for place in expected.dead_letters)
    if not at_least <= summary["rejected"] <= len(expected.dead_letters):
        problems.note("the summary miscounts the dead letters", summary["rejected"], len(expected.dead_letters))
    for name, fit in summary["models"].items():
        counts = (expected.counts[name].total(), expected.held[name].total())
        if (fit["n"], fit.get("held", 0)) != counts:
            problems.note("the summary miscounts the events", name, fit["n"], fit.get("held"), "instead of", counts)
    gaps = [0.0]
    for name in models.keys() & set(REFITTED):
        ours, theirs = (
            _numbers(summary["models"][name]),
            _numbers(_replay(deployment, models[name], expected.accepted[name])),
        )
        gaps.append(float((np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1.0)).max()))
        if not gaps[-1] < 1e-5:
            problems.note("the refit differs from a replay's", name, gaps[-1])
    return max(gaps)


def _replay(deployment, model, events):
    """The refit of a file without the wild values, and with the traits on every event."""
    events = with_traits(events, model) if "remember" in model else events
    file, config = deployment.path.with_suffix(".jsonl"), deployment.path.with_suffix(".replay.toml")
    file.write_text("".join(json.dumps(event) + "\n" for event in events if event.get("y") != WILD))
    plain = {key: value for key, value in model.items() if key not in ("remember", "defaults")}
    config.write_text(tomli_w.dumps({"models": {"replayed": plain}}))
    return json.loads(semastream("replay", file, "-c", config, "--refit", "ml", "--json").stdout)["models"]["replayed"]


def _numbers(fit):
    variances = [each for factor in fit.get("random", [fit]) for each in np.ravel(factor["phi"])]
    errors = [error or 0.0 for error in fit["se"].values()]
    return np.array([*fit["fixed"].values(), *errors, *variances, fit["sigma2"], fit["loglik"]])

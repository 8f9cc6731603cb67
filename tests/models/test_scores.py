"""The scores of recent predictions, their warnings, and the comparison of two models."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from semastream_models import Learner, ModelError
from semastream_models.engine.engine import Engine
from semastream_models.engine.scores.comparison import Comparison
from semastream_models.engine.scores.tally import LAYOUTS
from semastream_models.estimators.registry import define
from semastream_models.spec.rows import Operation
from semastream_models.state.arrays import PREDICTED
from tests.models.streams import log_loss, stream, take

LINEAR = "y ~ x + (x | id)"


def learned(kind, formula, data, **options):
    learner = Learner(kind, formula, **options)
    return learner.learn(data), learner.summary()


def advice(kind, formula, data, **options):
    return {each["code"]: each["message"] for each in learned(kind, formula, data, **options)[1]["warnings"]}


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def moving_average(data, rate, strangers):
    """What it predicts for each event. A rate of one gives the last value."""
    predicted, seen = strangers.copy(), {}
    for row, (who, y) in enumerate(zip(data["id"], data["y"], strict=True)):
        count, average = seen.get(who, (0, strangers[row]))
        predicted[row], seen[who] = average, (count + 1, average + max(rate, 1 / (count + 1)) * (y - average))
    return predicted


def test_the_scores_of_numbers_are_those_of_the_latest_predictions():
    data = stream(3000, 300)
    out, summary = learned("sema", LINEAR, data)
    scores, recent = summary["scores"], slice(1024, None)
    y = data["y"][recent]
    rules = [rmse(y - moving_average(data, rate, out.population)[recent]) for rate in (1, 0.5, 0.25, 0.1, 0.02)]
    expected = {
        "n": len(y),
        "error": rmse(y - out.predicted[recent]),
        "population": rmse(y - out.population[recent]),
        "last_value": rules[0],
        "moving_average": min(rules[1:]),
        "coverage": np.mean((out.lower[recent] <= y) & (y <= out.upper[recent])),
        "calibration": out.predicted[recent].sum() / y.sum(),
        "dispersion": None,
        "auc": None,
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected)
    assert scores["autocorrelation"] == pytest.approx(0, abs=0.07)
    curve = np.array([list(point.values()) for point in scores["calibration_curve"]])
    assert len(curve) == 10
    np.testing.assert_allclose(curve[:, 1], np.sort(curve[:, 0]), atol=0.4)


def test_yes_or_no_has_a_log_loss_and_an_auc():
    data = stream(3000)
    out, summary = learned("logistic", "yes ~ x + (1 | id)", data)
    scores, y, predicted = summary["scores"], data["yes"][1024:], out.predicted[1024:]
    auc = mannwhitneyu(predicted[y == 1], predicted[y == 0]).statistic / (y.sum() * (1 - y).sum())
    assert (scores["error"], scores["coverage"]) == (pytest.approx(log_loss(y, predicted)), None)
    assert scores["auc"] == pytest.approx(auc, abs=0.003)
    assert scores["error"] < scores["moving_average"] < scores["last_value"]


def test_too_few_events_have_no_scores_and_an_individual_costs_64_bytes():
    scores = learned("sema", LINEAR, stream(40))[1]["scores"]
    assert [key for key, value in scores.items() if value] == ["n", "measure"]
    assert LAYOUTS.record.size * 8 == 64


def test_questions_and_held_events_are_not_scored():
    data = stream(1500)
    data["y"][1400], data["y"][1450:] = 1e9, np.nan
    scores = learned("sema", LINEAR, data)[1]["scores"]
    assert (scores["n"], scores["error"]) == (1449 - 512, pytest.approx(1.15, abs=0.15))


def test_shards_add_up_and_batches_do_not_matter():
    data, learner = stream(4000), Learner("sema", LINEAR)
    ids, rows = learner.rows(data)
    whole, in_parts = Engine(learner.engine.spec, 4), Engine(learner.engine.spec, 4)
    errors = data["y"] - whole.apply(ids, rows).out[:, PREDICTED]
    for start in range(0, 4000, 333):
        in_parts.apply(ids[start : start + 333], rows.take(slice(start, start + 333)))
    shards = [errors[whole.table.shards_of(ids) == shard] for shard in range(4)]
    recent = np.concatenate([own[2 ** ((len(own) - 1).bit_length() - 2) :] for own in shards])
    scores = whole.summary()["scores"]
    assert (scores["n"], scores["error"]) == (len(recent), pytest.approx(rmse(recent)))
    assert in_parts.summary()["scores"] == scores


def test_a_late_outcome_scores_the_prediction_that_was_served():
    data, learner = stream(2000), Learner("sema", LINEAR)
    ids, rows = learner.rows(data)
    served = np.tile([0.0, 12.0, 11.0, 13.0, 9.0], (2000, 1))
    learner.engine.apply(ids, rows._replace(operation=np.full(2000, Operation.LATE)), served=served)
    scores, y = learner.summary()["scores"], data["y"][512:]
    expected = [rmse(y - 12), rmse(y - 9), np.mean(abs(y - 12) <= 1), None]
    assert [scores[key] for key in ("error", "population", "coverage", "last_value")] == pytest.approx(expected)


def wandering(events=2000, individuals=40):
    random = np.random.default_rng(0)
    level = 0.4 * random.normal(size=(events // individuals, individuals)).cumsum(axis=0).ravel()
    return {"id": np.arange(events) % individuals, "y": 50 + level + random.normal(size=events)}


def test_individuals_who_change_call_for_drift():
    assert advice("sema", "y ~ (1 | id)", wandering())["drifting"].endswith("set drift = true")
    assert "in place of half_life" in advice("sema", "y ~ (1 | id)", wandering(), half_life=1e5)["drifting"]
    data = wandering()
    assert advice("sema", "y ~ (1 | id)", take(data, np.random.default_rng(0).permutation(2000))) == {}


def test_counts_that_vary_too_much_call_for_a_negative_binomial():
    data = stream(2000, spread=0.2)
    data["count"] = np.random.default_rng(0).negative_binomial(2, 2 / (2 + 40 * np.exp(0.3 * data["x"])))
    found = advice("poisson", "count ~ x + (1 | id)", data)
    assert list(found) == ["overdispersed", "poor_coverage"]
    assert all("negative_binomial" in message for message in found.values())
    assert advice("negative_binomial", "count ~ x + (1 | id)", data) == {}


def test_a_half_life_that_forgets_individuals_between_their_events_is_named():
    data = stream(3000, 600)
    assert "lengthen half_life" in advice("logistic", "yes ~ x + (1 | id)", data, half_life=150)["short_half_life"]
    assert advice("logistic", "yes ~ x + (1 | id)", data, half_life=10_000) == {}


def test_sampled_zeros_need_their_odds_divided_and_not_a_weight():
    random = np.random.default_rng(0)
    who, effects = random.integers(3000, size=40_000), random.normal(-3.5, 0.9, 3000)
    yes = random.logistic(size=40_000) < effects[who]
    kept = take({"id": who, "yes": yes, "w": 10 - 9 * yes}, yes | (random.random(40_000) < 0.1))
    assert "q / (q + k * (1 - q))" in advice("logistic", "yes ~ (1 | id)", kept, weights="w")["miscalibrated"]

    learner = Learner("logistic", "yes ~ (1 | id)")
    learner.learn(kept)
    q = learner.predict({"id": np.arange(3000)}).predicted
    assert learner.summary()["warnings"] == []
    assert np.mean(q / (q + 10 * (1 - q))) == pytest.approx(np.mean(1 / (1 + np.exp(-effects))), rel=0.1)


def compared(differences, ids):
    """Two models whose squared errors differ by this much."""
    comparison = Comparison(dict.fromkeys("ab", define("sema", "y ~ (1 | id)")))
    for name, sign in (("a", 1), ("b", -1)):
        errors = np.sqrt(np.maximum(sign * differences, 0))
        comparison.add(name, np.arange(len(ids)), ids, errors, np.zeros(len(ids)))
    return comparison.result()


def test_a_comparison_pairs_the_events_and_counts_the_others():
    comparison = Comparison({name: define("sema", "y ~ 1") for name in ("old", "new")})
    y = np.random.default_rng(0).normal(size=1000)
    easy = np.flatnonzero(abs(y) < 1.5)[::-1]
    comparison.add("old", np.arange(1000), None, y, np.zeros(1000))
    comparison.add("new", easy, None, y[easy], np.full(len(easy), 0.4))
    found = comparison.result()
    assert (found["n"], found["unpaired"], found["better"]) == (len(easy), {"old": 1000 - len(easy), "new": 0}, "old")
    assert found["lower"] < found["difference"] == pytest.approx(np.mean(y[easy] ** 2 - (y[easy] - 0.4) ** 2))


def test_a_few_busy_individuals_do_not_decide_a_comparison():
    random, wrong, found = np.random.default_rng(0), 0, 0
    for _ in range(40):
        who = random.choice(200, 2000, p=(share := 1 / np.arange(1, 201)) / share.sum())
        differences, ids = random.normal(size=200)[who] + random.normal(size=2000), who.astype(str).tolist()
        wrong += any(compared(differences[:look], ids[:look])["better"] for look in (100, 300, 1000, 2000))
        found += compared(differences + 2, ids)["better"] == "b"
    assert (wrong <= 2, found >= 36) == (True, True)


def test_too_few_events_or_individuals_make_neither_better():
    assert compared(np.ones(20), list(map(str, range(20))))["difference"] is None
    found = compared(1 + np.arange(500) % 2, ["one"] * 500)
    assert (found["difference"], found["lower"], found["better"]) == (pytest.approx(1.5), None, None)


def test_models_of_different_responses_are_not_compared():
    with pytest.raises(ModelError, match=r"a predicts y and b predicts log\(y\)"):
        Comparison({"a": define("sema", "y ~ 1"), "b": define("sema", "log(y) ~ 1")})

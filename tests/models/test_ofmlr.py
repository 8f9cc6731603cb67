from itertools import pairwise

import numpy as np
import pytest
from scipy.special import expit

from semastream_models import Learner
from semastream_models.estimators.mixture.selection import inherit_labels
from semastream_models.simulate import mixture
from tests import reference
from tests.models.streams import log_loss, stream, take

TRUTH = np.array([[3.0, -2.5], [-2.0, 5.0]])


def coefficients(candidate, key="coefficients"):
    return np.array([list(own.values()) for own in candidate[key]])


def test_the_papers_simulation_over_twenty_seeds():
    errors, scaled_errors, chosen, within = [], [], [], []
    for seed in range(20):
        scenario = mixture(seed=seed)
        data = scenario.draw(100_000)
        for scale, classes, found in ((1, [1, 2, 3], errors), (1000, [2], scaled_errors)):
            learner = Learner(**scenario.model | {"classes": classes})
            learner.learn(data | {"price": data["price"] * scale})
            summary = learner.summary()
            two = min(
                (each for each in summary["candidates"] if each["classes"] == 2),
                key=lambda each: (not each["serving"], each["sbic"]),
            )
            order = coefficients(two)[:, 1].argsort()
            found.append(coefficients(two)[order] * [1, scale] - TRUTH)
            chosen += [summary["best"]["classes"]] * (scale == 1)
            within.append(np.abs(found[-1]) < 1.96 * coefficients(two, "se")[order] * [1, scale])
    assert np.sqrt(np.mean(np.square(errors))) <= 0.35
    assert np.sqrt(np.mean(np.square(scaled_errors))) <= 0.35
    assert chosen.count(2) >= 18
    assert np.mean(within) > 0.85


@pytest.mark.parametrize("shuffle", range(3))
def test_with_an_id_it_matches_flexmix_and_predicts_better(shuffle):
    frame = reference.data("VerbAgg", shuffle)
    model = {
        "formula": reference.FLEXMIX_FORMULA,
        "levels": reference.levels(frame, reference.FLEXMIX_FORMULA),
        "classes": 2,
    }
    learner = Learner("ofmlr", **model, id="id")
    loss = log_loss(frame["r2"], learner.learn(frame).predicted)
    best = learner.summary()["best"]
    order = (-coefficients(best)[:, 0]).argsort()
    np.testing.assert_allclose(np.array(best["weights"])[order], reference.FLEXMIX_WEIGHTS, atol=0.05)
    np.testing.assert_allclose(coefficients(best)[order], reference.FLEXMIX_COEFFICIENTS, atol=0.25)
    assert loss < log_loss(frame["r2"], Learner("ofmlr", **model).learn(frame).predicted) - 0.04


@pytest.mark.parametrize("decay", [0.0, 0.5])
def test_the_papers_method_matches_its_equations(decay):
    data, window = mixture().draw(1500), 400
    learner = Learner(
        "ofmlr",
        "clicked ~ price",
        method="paper",
        classes=2,
        starts=1,
        learn_rate=0.3,
        learn_rate_decay=decay,
        window=window,
    )
    start = learner.summary()["best"]
    beta, alpha = coefficients(start), np.array(start["weights"])
    got, averages, predicted = learner.learn(data), np.zeros(3), []
    for t, (price, y) in enumerate(zip(data["price"], data["clicked"], strict=True), start=1):
        x, norm = np.array([1, price]), np.linalg.norm([*beta.ravel(), *alpha])
        p = expit(beta @ x)
        predicted.append(alpha @ p)
        likelihoods = p if y else 1 - p
        z = alpha * likelihoods / (alpha @ likelihoods)  # (8)
        scores = [np.log(alpha @ likelihoods), np.log(likelihoods[z.argmax()])]
        beta, alpha = beta + 0.3 * t**-decay * np.outer(z * (y - p), x), alpha + (z - alpha) / t  # (10), (11)
        averages += ([*scores, abs(np.linalg.norm([*beta.ravel(), *alpha]) - norm)] - averages) / min(
            t, window
        )  # (12), (15)
    best = learner.summary()["best"]
    np.testing.assert_allclose(got.predicted, predicted, atol=1e-9)
    np.testing.assert_allclose([*coefficients(best).ravel(), *best["weights"]], [*beta.ravel(), *alpha], atol=1e-9)
    criteria = [2 * 5 - 2 * window * averages[0], 5 * np.log(window) - 2 * window * averages[0]]
    np.testing.assert_allclose(
        [best[key] for key in ("loglik", "maxll", "d_norm", "saic", "sbic")], [*averages, *criteria], rtol=1e-8
    )


@pytest.mark.parametrize("model", [{"kind": "ofmlr", "classes": 1}, {"kind": "logistic"}], ids=["ofmlr", "logistic"])
def test_one_class_is_logistic_regression(model):
    data, learner = stream(20_000, spread=0.0), Learner(formula="yes ~ x", **model)
    learner.learn(data)
    x, beta = np.column_stack([np.ones(20_000), data["x"]]), np.zeros(2)
    for _ in range(10):
        p = expit(x @ beta)
        covariance = np.linalg.inv(x.T * p * (1 - p) @ x)
        beta += covariance @ x.T @ (data["yes"] - p)
    summary, errors = learner.summary(), np.sqrt(covariance.diagonal())
    got = summary.get("best") or {"coefficients": [summary["fixed"]], "se": [summary["se"]]}
    assert (np.abs(coefficients(got)[0] - beta) < errors).all()
    np.testing.assert_allclose(coefficients(got, "se")[0], errors, rtol=0.12)


def test_the_serving_candidate_does_not_flap_and_labels_keep_their_meaning():
    scenario = mixture(individuals=2000, seed=3)
    learner, serving, slopes = Learner(**scenario.model), [], []
    learner.learn(scenario.draw(5000))
    for _ in range(60):
        learner.learn(scenario.draw(1000))
        best = learner.summary()["best"]
        serving.append((best["classes"], best["start"]))
        slopes.append(np.sign(coefficients(best)[:, 1]).tolist())
    assert sum(a != b for a, b in pairwise(serving)) <= 1
    assert slopes == slopes[:1] * 60
    data = take(scenario.draw(1), [0])
    assert learner.predict(data).details[0, :2].tolist() == pytest.approx(
        learner.individual(data["visitor"][0])["membership"]
    )


def test_a_new_candidate_inherits_the_labels_of_the_classes_that_it_resembles():
    old = np.array([[0.0, 1.0], [5.0, 5.0]])
    assert inherit_labels(old, np.array([0, 1]), old[::-1] + 0.1).tolist() == [1, 0]
    assert inherit_labels(old, np.array([1, 0]), np.array([[9.0, -9.0], [0.0, 1.1], [5.0, 4.0]])).tolist() == [2, 1, 0]


def test_a_class_too_many_is_reported():
    data, learner = stream(60_000, spread=0.0), Learner("ofmlr", "yes ~ x", id="id", classes=2)
    learner.learn(data)
    best = learner.summary()["best"]
    assert best["dead"] or best["duplicates"]
    assert "is dead" in str(learner) or "are duplicates" in str(learner)

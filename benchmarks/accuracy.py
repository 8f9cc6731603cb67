"""The accuracy figures of docs/methods.md."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.paper_tables import show
from semastream_models import Learner
from semastream_models.simulate import clicks, mixture, response_rates
from tests import reference
from tests.models.streams import log_loss

SHUFFLES = range(10)


def learn(kind, name, formula, shuffle, **options):
    frame = reference.data(name, shuffle)
    learner = Learner(kind, formula, reference.levels(frame, formula), **options)
    return learner, learner.learn(frame).predicted, frame


def distances(summary, fit):
    """The worst fixed effect in standard errors, and the worse of the intercept's and the residual variance."""
    fixed = (np.abs(np.array(list(summary["fixed"].values())) - fit.fixed) / fit.se).max()
    return fixed, max(abs(summary["phi"][0][0] / fit.phi[0][0] - 1), abs(summary.get("sigma2", 1) / fit.sigma2 - 1))


def sema():
    rows = []
    for name, expected in reference.LINEAR.items():
        learner, _, frame = learn("sema", name, expected.formula, None)
        gap = max(abs(learner.refit(each)["loglik"] - getattr(expected, each).loglik) for each in ("ml", "reml"))
        live = ["", ""]
        if len(frame) > 1000:
            shuffled = [
                distances(learn("sema", name, expected.formula, seed)[0].summary(), expected.ml) for seed in SHUFFLES
            ]
            live = [
                "{:.2f}, {:.1%}".format(*each)
                for each in (distances(learner.summary(), expected.ml), np.max(shuffled, axis=0))
            ]
        rows.append([name, f"{len(frame):,}", f"{gap:.0e}", *live])
    show(["Data", "Rows", "Refit's log-likelihood, off by", "Live, in file order", "Live, worst of 10 shuffles"], rows)


def logistic():
    rows = []
    for label, shuffles in (("File order", [None]), ("Worst of 10 shuffles", SHUFFLES)):
        runs = [learn("logistic", "VerbAgg", reference.GLMER_FORMULA, seed) for seed in shuffles]
        worst = np.max(
            [(*distances(own.summary(), reference.GLMER), log_loss(frame["r2"], p)) for own, p, frame in runs], axis=0
        )
        rows.append([label, f"{worst[0]:.2f}", f"{worst[1]:.1%}", f"{worst[2]:.4f}"])
    show(["VerbAgg against glmer", "Fixed effects, in standard errors", "Variance", "Log loss"], rows)
    scenario = clicks(intercept=-5.3)
    data = scenario.draw(400_000)
    predicted = Learner(**scenario.model).learn(data).predicted
    fifths = np.split(predicted.argsort(), 5)
    series = {"Predicted": predicted, "Observed": data["clicked"]}
    rows = [[label, *(f"{values[fifth].mean():.2%}" for fifth in fifths)] for label, values in series.items()]
    show(["400,000 rare clicks, by fifth", *"12345"], rows)


def coefficients(candidate):
    """The classes, ordered by their intercepts from high to low."""
    values = np.array([list(own.values()) for own in candidate["coefficients"]])
    order = (-values[:, 0]).argsort()
    return values[order], np.array(candidate["weights"])[order]


def ofmlr():
    rows = []
    for label, options, scale in (
        ("Default", {}, 1),
        ("Default, x times 1,000", {}, 1000),
        ("Paper, rate 0.1", {"method": "paper"}, 1),
    ):
        errors, chosen = [], 0
        for seed in range(20):
            scenario = mixture(seed=seed)
            learner, data = Learner(**scenario.model, **options), scenario.draw(100_000)
            learner.learn(data | {"price": scale * data["price"]})
            twos = [each for each in learner.summary()["candidates"] if each["classes"] == 2]
            best = min(twos, key=lambda each: (not each["serving"], each["sbic"]))
            errors.append(coefficients(best)[0] * [1, scale] - coefficients(scenario.truth["best"])[0])
            chosen += best["serving"]
        rows.append([label, f"{np.sqrt(np.square(errors).mean()):.2f}", str(chosen)])
    show(["The paper's simulation, 100,000 events, 20 seeds", "Coefficient RMSE", "Runs that choose two classes"], rows)
    figures = []
    for seed in SHUFFLES:
        own, predicted, frame = learn("ofmlr", "VerbAgg", reference.FLEXMIX_FORMULA, seed, classes=2, id="id")
        anonymous = learn("ofmlr", "VerbAgg", reference.FLEXMIX_FORMULA, seed, classes=2)[1]
        pairs = zip(
            coefficients(own.summary()["best"]),
            (reference.FLEXMIX_COEFFICIENTS, reference.FLEXMIX_WEIGHTS),
            strict=True,
        )
        figures.append(
            [
                *(np.abs(got - wanted).max() for got, wanted in pairs),
                *(log_loss(frame["r2"], p) for p in (predicted, anonymous)),
            ]
        )
    worst = [f"{value:.3f}" for value in np.max(figures, axis=0)]
    show(
        ["VerbAgg against flexmix", "Coefficients", "Weights", "Log loss", "Log loss without an id"],
        [["Worst of 10 shuffles", *worst]],
    )


def shrinkage():
    def error(estimator, shape, seed):
        scenario = response_rates(shape, seed=seed)
        learner, rates = Learner(**scenario.model, estimator=estimator), scenario.truth["rates"]
        learner.learn(scenario.draw(10_000))
        return np.square(learner.predict({"person": list(rates)}).predicted - list(rates.values())).mean()

    shapes = ["centred", "skewed", "mixture"]
    rows = [
        [
            f"`{estimator}`",
            *(f"{np.mean([error(estimator, shape, seed) for seed in range(30)]):.4f}" for shape in shapes),
        ]
        for estimator in ("beta_binomial", "james_stein", "ml", "heuristic")
    ]
    show(["Squared error at 10,000 events, 30 runs", *shapes], rows)


if __name__ == "__main__":
    for section in (sema, logistic, ofmlr, shrinkage):
        section()

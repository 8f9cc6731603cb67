"""`make tables`: Tables 3 and 4 of the SEMA paper, with the default method and an oracle beside its four methods."""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.offline_em import Estimates, Window
from semastream_models import Learner
from semastream_models.simulate import condition

EVENTS, TRAINING, STEP, WINDOW, INDIVIDUALS = 50_000, 2000, 1000, 10_000, 1000
METHODS = ("SEMA", "SEMA Update", "EM", "SWEM", "default")

# As printed in Ippel, Kaptein and Vermunt (2019), for SEMA, SEMA Update, EM and SWEM. Table 3 is given without SWEM,
# whose columns are missing from the copy that was at hand.
PRINTED_PREDICTION = {
    "A": {"MAE": (1.860, 1.860, 1.870, 1.919), "RMSE": (2.349, 2.349, 2.372, 2.432)},
    "B": {"MAE": (2.058, 2.057, 2.075, 2.273), "RMSE": (2.631, 2.630, 2.665, 2.912)},
    "C": {"MAE": (2.055, 2.054, 2.072, 2.267), "RMSE": (2.628, 2.627, 2.662, 2.906)},
    "D": {"MAE": (2.031, 2.030, 2.046, 2.216), "RMSE": (2.594, 2.593, 2.627, 2.839)},
}
PRINTED_PARAMETERS = {
    "A": {
        "β = 100": (0.375, 0.366, 0.350),
        "β = 0.1": (0.008,) * 3,
        "φ² = 50": (1.802, 1.803, 1.801),
        "σ² = 5": (0.025,) * 3,
    },
    "B": {
        "β = 100": (0.393, 0.380, 0.355),
        "β = 0.1": (0.014,) * 3,
        "φ² = 50": (1.800, 1.803, 1.807),
        "φ² = 0.2": (0.011,) * 3,
        "σ² = 5": (0.027,) * 3,
    },
    "C": {
        "β = 100": (0.377, 0.362, 0.341),
        "β = 0.1": (0.014,) * 3,
        "φ² = 50": (1.768, 1.771, 1.774),
        "φ² = 0.2": (0.012,) * 3,
        "σ² = 5": (0.027,) * 3,
    },
    "D": {
        "β = 100": (0.345, 0.325, 0.298),
        "β = 0.1": (0.015, 0.014, 0.014),
        "φ² = 50": (1.851, 1.852, 1.853),
        "φ² = 0.2": (0.011,) * 3,
        "σ² = 5": (0.027,) * 3,
    },
}


def tracked(estimates):
    beta, phi, sigma2 = estimates
    slope = {"φ² = 0.2": phi[1, 1]} if len(phi) > 1 else {}
    return {"β = 100": beta[0], "β = 0.1": beta[1], "φ² = 50": phi[0, 0], **slope, "σ² = 5": sigma2}


def from_summary(summary):
    return Estimates(np.array(list(summary["fixed"].values())), np.array(summary["phi"]), summary["sigma2"])


def offline(who, rows, start, window):
    """EM every STEP events over the last `window`. Between fits, it predicts with the effects of the last."""
    size, errors = len(start.phi), []
    held = Window(INDIVIDUALS, rows.shape[1] - 1, size)
    held.add(who[:TRAINING], rows[:TRAINING])
    estimates, effects = held.fit(start, 1)
    for at in range(TRAINING, EVENTS, STEP):
        new, old = slice(at, at + STEP), slice(max(at - window, 0), max(at + STEP - window, 0))
        errors.append(rows[new] @ np.append(-estimates.beta, 1) - (rows[new, :size] * effects[who[new]]).sum(axis=1))
        held.add(who[new], rows[new])
        held.add(who[old], rows[old], sign=-1)
        estimates, effects = held.fit(estimates, 20)
    return held.fit(estimates, 800)[0], np.concatenate(errors)


def one_run(name, seed):
    """Each method's errors in the tracked parameters and in its predictions, and the default's coverage."""
    scenario = condition(name, INDIVIDUALS, seed)
    data, truth, results = scenario.draw(EVENTS), from_summary(scenario.truth), {}
    default = Learner(**scenario.model)
    ids, coded = default.rows(data)
    who, rows = (
        np.unique(ids, return_inverse=True)[1],
        np.column_stack([default.engine.estimator.design.fixed.matrix(coded.values), coded.y]),
    )

    training = Window(INDIVIDUALS, len(truth.beta), len(truth.phi))
    training.add(who[:TRAINING], rows[:TRAINING])
    trained = training.fit(truth, 800)[0]
    start = {
        "fixed": dict(zip(scenario.truth["fixed"], trained.beta, strict=True)),
        "phi": trained.phi.tolist(),
        "sigma2": trained.sigma2,
    }
    paper = {"method": "paper", "start": start, "training": TRAINING}
    known = {key: scenario.truth[key] for key in start}
    learners = {
        "SEMA": Learner(**scenario.model, **paper),
        "SEMA Update": Learner(**scenario.model, **paper, sweep_every=STEP),
        "oracle": Learner(**scenario.model, start=known, learn="individuals"),
        "default": default,
    }
    for method, learner in learners.items():
        _, predicted, lower, upper = learner.update(ids, coded)[TRAINING:, :4].T
        results[method] = from_summary(learner.summary()), coded.y[TRAINING:] - predicted
    results |= {"EM": offline(who, rows, trained, EVENTS), "SWEM": offline(who, rows, trained, WINDOW)}
    figures = {("default", "coverage"): np.mean((lower <= coded.y[TRAINING:]) & (coded.y[TRAINING:] <= upper))}
    for method, (estimates, errors) in results.items():
        figures |= {(method, "MAE"): np.abs(errors).mean(), (method, "RMSE"): np.sqrt(np.square(errors).mean())}
        figures |= {(method, key): value - tracked(truth)[key] for key, value in tracked(estimates).items()}
    return figures


def show(header, rows):
    print(*(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), "", sep="\n")


def beside(cells, printed):
    return [f"{cell} ({printed[at]:.3f})" if at < len(printed) else cell for at, cell in enumerate(cells)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs, results = parser.parse_args().runs, {}
    for name in PRINTED_PREDICTION:
        each = [one_run(name, seed) for seed in track(range(runs), f"Condition {name}", console=Console(stderr=True))]
        results[name] = {key: np.array([run[key] for run in each]) for key in each[0]}

    print(f"Table 3: MAE / RMSE of the final estimates over {runs} runs. The printed MAE is in parentheses.\n")
    rows = []
    for name, parameters in PRINTED_PARAMETERS.items():
        for parameter, printed in parameters.items():
            errors = [results[name][method, parameter] for method in METHODS]
            cells = [f"{np.abs(error).mean():.3f} / {np.sqrt(np.square(error).mean()):.3f}" for error in errors]
            rows.append([name, parameter, *beside(cells, printed)])
    show(["", "Parameter", *METHODS], rows)

    print("Table 4: prediction error over events 2,001 to 50,000. The printed figure is in parentheses.\n")
    rows = [
        [
            name,
            measure,
            *beside([f"{results[name][method, measure].mean():.3f}" for method in (*METHODS, "oracle")], printed),
        ]
        for name, measures in PRINTED_PREDICTION.items()
        for measure, printed in measures.items()
    ]
    show(["", "Error", *METHODS, "oracle"], rows)

    rows = []
    for name, result in results.items():
        excess, coverage = result["default", "MAE"] / result["oracle", "MAE"] - 1, result["default", "coverage"]
        rows.append(
            [name, f"{excess.mean():.2%}", f"{excess.max():.2%}", f"{coverage.min():.1%} to {coverage.max():.1%}"]
        )
    show(["", "Default's MAE above the oracle's", "In the worst run", "Coverage of its 95% intervals"], rows)


if __name__ == "__main__":
    main()

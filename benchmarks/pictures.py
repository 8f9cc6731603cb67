"""`make pictures`: the tutorial's pictures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from semastream_models import Learner
from semastream_models.simulate import smart_scale
from tests.models.streams import take

DOCS = Path(__file__).parents[1] / "docs"
FORMULA, EVENTS = "kg ~ weekday + height + (1 | person)", 20_000
# lme4 1.1-31, by ML, on the file that the tutorial simulates.
LME4 = {"Effect of height": 0.94655, "Variance between people": 148.060, "Residual variance": 1.67184}


def weighings():
    """As `semastream simulate` draws them."""
    scenario = smart_scale()
    parts = [scenario.draw(10_000) for _ in range(EVENTS // 10_000)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def panels(count, **shared):
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    return figure, np.atleast_1d(figure.subplots(1, count, **shared))


def estimates():
    data, learner, trace = weighings(), Learner("sema", FORMULA), []
    counts = np.geomspace(200, EVENTS, 60).round().astype(int)
    for start, stop in zip([0, *counts], counts, strict=False):
        learner.learn(take(data, slice(start, stop)))
        summary = learner.summary()
        trace.append([summary["fixed"]["height"], summary["phi"][0][0], summary["sigma2"]])
    figure, row = panels(3)
    for axes, (title, final), live in zip(row, LME4.items(), np.transpose(trace), strict=True):
        axes.plot(counts, live, label="live")
        axes.axhline(final, color="black", linestyle="--", linewidth=1, label="lme4, whole file")
        axes.set(title=title, xscale="log", xlabel="events")
    row[0].legend()
    return figure


def shrinkage():
    figure, row = panels(2, sharey=True)
    random, numbers = np.random.default_rng(4), np.arange(1, 21)
    for axes, noise in zip(row, (1.3, 15), strict=True):
        data, learner = weighings(), Learner("sema", FORMULA)
        learner.learn(data | {"kg": data["kg"] + random.normal(0, np.sqrt(noise**2 - 1.3**2), EVENTS)})
        kg = random.normal(67, noise, len(numbers))
        got = learner.learn([{"person": "ada", "weekday": "fri", "height": 0, "kg": each} for each in kg])
        axes.fill_between(numbers, got.lower, got.upper, alpha=0.15, label="95% interval")
        axes.plot(numbers, got.predicted, label="predicted")
        axes.plot(numbers, got.population, "k--", linewidth=1, label="population")
        axes.plot(numbers, kg, ".", label="observed")
        axes.set(title=f"Weighings that vary by {noise:g} kg", xlabel="this person's events", xticks=[1, 5, 10, 15, 20])
    row[0].set_ylabel("kg")
    row[0].legend(ncols=2, fontsize="small")
    return figure


def held():
    data, (figure, (axes,)) = weighings(), panels(1)
    data["kg"][EVENTS // 2] *= 1000
    for outliers in ("learn", "hold"):
        got = Learner("sema", FORMULA, outliers=outliers).learn(data)
        widths = np.median((got.upper - got.lower).reshape(-1, 100), axis=1)
        axes.plot(np.arange(100, EVENTS + 1, 100), widths, label=f'outliers = "{outliers}"')
    axes.set(title="Median width of the 95% intervals", xlabel="events", ylabel="kg", yscale="log")
    axes.legend()
    return figure


if __name__ == "__main__":
    for draw in (estimates, shrinkage, held):
        draw().savefig(DOCS / f"tutorial-{draw.__name__}.png", dpi=90)

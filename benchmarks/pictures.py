"""`make pictures`: those of the README and the tutorial."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.panels import PANELS, compare, summarise
from semastream_models import Learner
from semastream_models.simulate import drifting_weights

DOCS = Path(__file__).parents[1] / "docs"
DAY = 86_400


def panels():
    found = {panel.what: compare(panel) for panel in PANELS}
    summarise(found.values())
    ratios = pd.Series({what: ratio for what, (ratio, _, _) in found.items()}).sort_values()
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, half in zip(figure.subplots(1, 2), (ratios[:10], ratios[10:]), strict=True):
        bars = axes.barh(half.index, half, color=np.where(half < 1, "tab:blue", "tab:gray"))
        axes.bar_label(bars, fmt="%.2f", label_type="center", color="white", fontsize="small")
        axes.axvline(1, color="black", linestyle="--", linewidth=1)
        axes.set(xlim=(0, 1.15), ylim=(9.6, -0.6), xticks=[0, 0.5, 1], xticklabels=["0", "0.5", "moving average"])
    figure.suptitle("Prediction error on real data, over that of the best moving average")
    return figure


def tutorial():
    """One person's last weighings, and the forecast after them."""
    scenario = drifting_weights()
    data, learner = pd.DataFrame(scenario.draw(20_000)), Learner(**scenario.model)
    own = data.join(learner.learn(data).to_frame()).query("person == 'p7'")[1:]
    at = data["at"].max() + DAY * np.arange(60)
    weekday = pd.to_datetime(at, unit="s").strftime("%a").str.lower()
    ahead = learner.predict({"person": ["p7"] * 60, "at": at, "weekday": weekday, "height": [own.height.iloc[0]] * 60})

    figure = Figure(figsize=(9, 3), layout="constrained")
    axes, days = figure.subplots(), (np.append(own["at"], at) - data["at"].min()) / DAY
    past = days[: len(own)]
    axes.fill_between(days, [*own.lower, *ahead.lower], [*own.upper, *ahead.upper], alpha=0.15, label="95% interval")
    axes.plot(days, [*own.predicted, *ahead.predicted], label="predicted")
    axes.plot(past, own.kg.ewm(alpha=0.5).mean().shift(), "--", label="moving average")
    axes.plot(past, own.kg, "k.", label="weighed")
    axes.axvline(days[len(own)], color="black", linewidth=0.5)
    axes.set(xlabel="day", ylabel="kg")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    for draw in (panels, tutorial):
        draw().savefig(DOCS / f"{draw.__name__}.png", dpi=90)

"""Traces of a replay as a picture, after Figure 1 of the oFMLR paper. Needs the `plot` extra."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from semastream.replay.readings import readings
from semastream.replay.replay import TracePoint
from semastream_models.runtime import Summary

_MAX_LEGEND = 20

_Series = dict[str, dict[int, float]]
"""For each line, its value at each point of the trace."""


def draw(traces: Mapping[str, Sequence[TracePoint]], path: Path) -> None:
    """One row of panels for each model."""
    figure = Figure(figsize=(21, 4.4 * max(len(traces), 1)), layout="constrained")
    for row, (name, trace) in zip(
        figure.subfigures(max(len(traces), 1), squeeze=False)[:, 0], traces.items(), strict=False
    ):
        row.suptitle(f"{name}: {trace[-1].summary['formula']}", parse_math=False)
        events = np.cumsum([point.score.scored for point in trace])
        panels, curve = _panels(trace), trace[-1].summary["scores"]["calibration_curve"]
        all_axes = row.subplots(1, len(panels) + bool(curve), squeeze=False)[0]
        for axes, (title, series) in zip(all_axes, panels.items(), strict=False):
            _panel(axes, title, series, events)
        if curve:
            _calibration(all_axes[-1], curve)
    figure.savefig(path, dpi=100)


def _panels(trace: Sequence[TracePoint]) -> dict[str, _Series]:
    gauges: dict[str, _Series] = defaultdict(lambda: defaultdict(dict))
    for at, point in enumerate(trace):
        for gauge, labels, value in readings(point.summary):
            ungrouped = gauge == "variance" and labels[0] in ("(Drift)", "(Residual)")
            line = " ".join(label for label in labels if label != "all") or gauge
            gauges["group_variance" if ungrouped else gauge][line][at] = value
        for key in {"prior_events", "factor", "tau2"} & point.summary.keys():
            gauges["shrinkage"][key][at] = point.summary[key]
    titles = {
        "coefficient": "Coefficients",
        "group_variance": "Variances",
        "theta": "Theta",
        "class_share": "Class weights",
        "shrinkage": "Shrinkage",
        "convergence": "Convergence: mean change per event",
        "recent_error": f"Recent {trace[-1].summary['scores']['measure']}, predicting before learning",
    }
    return {title: gauges[gauge] for gauge, title in titles.items() if gauges[gauge]}


def _calibration(axes: Axes, curve: Sequence[Summary]) -> None:
    predicted, observed = ([point[mean] for point in curve] for mean in ("predicted", "observed"))
    axes.plot(predicted, predicted, "--", color="gray", linewidth=1)
    axes.plot(predicted, observed, "o-", linewidth=1.2)
    axes.set(title="Calibration of the recent predictions", xlabel="predicted", ylabel="observed")
    axes.grid(alpha=0.3)


def _panel(axes: Axes, title: str, series: _Series, events: np.ndarray[Any, Any]) -> None:
    palette = colormaps["tab10" if len(series) <= 10 else "tab20"]
    for count, (label, values) in enumerate(series.items()):
        shown = label.replace("$", r"\$").lstrip("_")
        axes.plot(
            events[list(values)], list(values.values()), label=shown, linewidth=1.2, color=palette(count % palette.N)
        )
    # The first estimates are wild, and would flatten the rest.
    settled = np.array([value for values in series.values() for at, value in values.items() if at >= len(events) // 20])
    if title.startswith(("Convergence", "Variances", "Recent")) and len(positive := settled[settled > 0]):
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(positive.min(), 1e-8 * positive.max()) / 2, 2 * positive.max())
    elif len(settled) and (margin := 0.1 * np.ptp(settled)) > 0:
        axes.set_ylim(settled.min() - margin, settled.max() + margin)
    axes.set(title=title, xlabel="events")
    axes.grid(alpha=0.3)
    if len(series) <= _MAX_LEGEND:
        axes.legend(fontsize="x-small", ncols=1 + len(series) // 8)

"""The demo's live view in the terminal."""

import time
from collections import deque
from collections.abc import Mapping

from rich.columns import Columns
from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from semastream.demo.run import Run
from semastream.replay.readings import readings
from semastream_models.runtime import Summary

_ROWS = {"coefficient": 6, "variance": 3, "drift_time_scale": 1, "class_share": 3}
_PREDICTORS = {"error": "this model", "moving_average": "moving average", "population": "population"}


class View:
    def __init__(self, run: Run, total: int, truths: Mapping[str, Summary]) -> None:
        self._run, self._total, self._truths = run, total, truths
        self._history: deque[tuple[float, int]] = deque(maxlen=12)

    def render(self) -> RenderableType:
        run = self._run
        self._history.append((time.monotonic(), run.predictions))
        (then, before), (now, count) = self._history[0], self._history[-1]
        status = f"{run.sent:,} events in   {count:,} predictions out   {run.rejected:,} rejected   "
        pace = f"{(count - before) / max(now - then, 0.1):,.0f} predictions/s" if count else "starting the worker"
        panels = [self._panel(name, summary()) for name, (_, summary) in run.worker.updater.summaries.items()]
        return Group(
            Text.assemble(status, (pace, "bold")), ProgressBar(self._total, run.sent, width=78), Text(), Columns(panels)
        )

    def _panel(self, name: str, summary: Summary) -> Panel:
        truth = {
            (each.gauge, each.labels): each.value for each in readings(_aligned(self._truths.get(name, {}), summary))
        }
        table = Table("", box=None, padding=(0, 1), pad_edge=False)
        for heading in ("estimate", "truth")[: 1 + bool(truth)]:
            table.add_column(heading, justify="right", min_width=8)
        found = readings(summary)
        for gauge, most in _ROWS.items():
            own = [each for each in found if each.gauge == gauge]
            for _, labels, value in own[: most - 1] + own[most - 1 :][-1:]:
                true = [_figure(truth.get((gauge, labels)))] if truth else []
                table.add_row(Text(_label(gauge, labels)), Text(_figure(value), "cyan"), *true)
        title = Text(f"{name} ({summary['kind']}, {summary['individuals']:,} individuals)")
        return Panel(Group(table, _errors(summary["scores"])), title=title, expand=False)


def _aligned(truth: Summary, summary: Summary) -> Summary:
    """A mixture's true classes, in the order in which the estimated ones happen to stand."""
    if "best" not in truth or summary["best"]["classes"] != truth["best"]["classes"]:
        return {key: value for key, value in truth.items() if key != "best"}
    true, weights = truth["best"], summary["best"]["weights"]
    by_weight = sorted(range(true["classes"]), key=true["weights"].__getitem__)
    order = [by_weight[sorted(weights).index(weight)] for weight in weights]
    return {"best": {key: [true[key][at] for at in order] for key in ("weights", "coefficients")}}


def _label(gauge: str, labels: tuple[str, ...]) -> str:
    if gauge == "coefficient":
        return labels[1] if labels[0] == "all" else f"class {labels[0]} {labels[1]}"
    if gauge == "drift_time_scale":
        return "drift's time scale"
    return f"variance {labels[0]}" if gauge == "variance" else f"class {labels[0]} weight"


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}" if 0.01 <= abs(value) < 1e5 else f"{value:.2g}"


def _errors(scores: Summary) -> RenderableType:
    """The model's beside those of the simple rules."""
    errors = {label: scores[key] for key, label in _PREDICTORS.items() if scores[key] is not None}
    table = Table.grid(padding=(0, 1))
    for label, error in errors.items():
        table.add_row(label, ProgressBar(max(errors.values()), error, width=10, complete_style="green"), _figure(error))
    return Group(Text(f"\n{scores['measure']}, last {scores['n']:,} events", "dim"), table)

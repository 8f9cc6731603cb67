"""What the commands print. Results go to standard output, and everything else to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from semastream.config import Config
from semastream.files.job import Job
from semastream_models.runtime import Criterion, Engine, report_description

console = Console(stderr=True, highlight=False)

_configs: list[Config] = []


def guard_secrets(config: Config) -> Config:
    """From now on, keep this config's secrets out of errors and logs."""
    _configs.append(config)
    return config


def _scrubbed(text: str) -> str:
    for config in _configs:
        text = config.scrub(text)
    return text


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _scrubbed(super().format(record))


def set_up_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
    sys.excepthook = lambda *failure: logging.critical("unexpected failure", exc_info=failure)


def complain(text: str) -> None:
    print(_scrubbed(text), file=sys.stderr)


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """A progress bar that shows only on a terminal. Gives the function that advances it."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)


def show_rejected(job: Job) -> None:
    for doubt in job.doubts():
        complain(f"note: {doubt}")
    rejected = job.rejected
    if count := rejected.reasons.total():
        reasons = ", ".join(f"{number} {reason}" for reason, number in rejected.reasons.most_common())
        more = [f"and {count - len(rejected.examples)} more"] if count > len(rejected.examples) else []
        complain("\n  ".join([f"Rejected {count} row{'s' * (count > 1)} ({reasons}):", *rejected.examples, *more]))


def show_models(
    engines: Mapping[str, Engine], counts: Mapping[str, int], *, refit: Criterion | None, describe: bool, as_json: bool
) -> None:
    """Print each model's summary: as text, or as one JSON object together with the counts."""
    summaries, texts = {}, []
    for name, engine in engines.items():
        with console.status(f"Refitting {name}") if refit and console.is_terminal else nullcontext():
            summaries[name] = engine.refit(refit) if refit else engine.summary()
        texts.append(f"Model {name}\n{engine.report(summaries[name])}")
        if refit and summaries[name].get("estimate") != refit:
            complain(f"note: {name} has no exact refit, so its live estimates are shown")
        if describe and (description := engine.describe()) is not None:
            summaries[name]["describe"] = description
            texts.append(report_description(description))
    print(json.dumps({"models": summaries, **counts}, allow_nan=False) if as_json else "\n\n".join(texts))

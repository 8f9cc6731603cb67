"""What the commands print. Results go to standard output, and everything else to standard error.

Like every module of the command line, it imports nothing heavy until a command runs, so that --help is quick.
"""

import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from semastream.cli.activity import activity

if TYPE_CHECKING:
    from semastream.config import Config
    from semastream.files.job import Job
    from semastream.replay.fits import Estimates
    from semastream_models.runtime import Criterion, Engine

_configs: list["Config"] = []


def guard_secrets(config: "Config") -> "Config":
    """From now on, keep this config's secrets out of errors and logs."""
    _configs.append(config)
    return config


def _harmless(text: str) -> str:
    """With the characters spelled out that a terminal would obey. Names, levels and ids may hold any."""
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)


def _scrubbed(text: str) -> str:
    for config in _configs:
        text = config.scrub(text)
    return _harmless(text)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _scrubbed(super().format(record))


def set_up_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
    sys.excepthook = lambda *failure: logging.critical("unexpected failure", exc_info=failure)


def say(text: str) -> None:
    """Print a result."""
    print(_harmless(text))


def complain(text: str) -> None:
    print(_scrubbed(text), file=sys.stderr)


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show the progress of one stage. Gives the function that is told how many more of the total are done."""
    with activity(description) as current:

        def advance(count: int) -> None:
            current.share = min((current.share or 0.0) + count / total, 1.0) if total else None

        yield advance


def show_rejected(job: "Job") -> None:
    for doubt in job.doubts():
        complain(f"note: {doubt}")
    if job.rejected.reasons:
        complain(job.rejected.report())


def show_models(
    engines: Mapping[str, "Engine"],
    counts: Mapping[str, int],
    *,
    refit: "Criterion | None",
    describe: bool,
    anova: bool = False,
    refusals: Mapping[str, int] | None = None,
    as_json: bool,
) -> None:
    """Print each model of a deployment. Without `refusals` by model, each has lost all the rejected events."""
    from semastream.replay.fits import stored_fits

    refusals = dict.fromkeys(engines, counts["rejected"]) if refusals is None else refusals
    with activity("Refitting" if refit else "Summarising"):
        fits = stored_fits(engines, refusals, refit, describe=describe, anova=anova)
    show_fits(fits, counts, as_json=as_json)


def show_fits(fits: Mapping[str, "Estimates"], counts: Mapping[str, int], *, as_json: bool) -> None:
    """Print each model's summary: as text, or as one JSON object together with the counts."""
    if as_json:
        print(json.dumps({"models": {name: each.summary for name, each in fits.items()}, **counts}, allow_nan=False))
    else:
        say("\n\n".join(map(str, fits.values())))

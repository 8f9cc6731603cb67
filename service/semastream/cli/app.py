"""The list of commands, and how they fail."""

import io
import sys

import typer

from semastream.cli import compare, demo, files, models, redrive, service, simulate, state
from semastream.cli.console import complain, set_up_logging
from semastream.errors import FatalError, RetriableError

app = typer.Typer(
    help="One model over many individuals, learned from a Kafka topic, with a prediction for every event.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(
        demo.demo,
        files.replay,
        compare.compare,
        files.init,
        service.check,
        service.serve,
        files.send,
        simulate.simulate,
    ),
    *(state.summary, state.backup, state.restore, state.reset, state.reshard, redrive.redrive),
    *(models.held, models.effects, models.export),
):
    app.command()(command)
app.command("import")(models.import_)


def run() -> None:
    set_up_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="semastream")
    except (FatalError, RetriableError) as error:
        complain(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        complain(f"error: {error.filename or 'input or output'}: {error.strerror or error}")
        sys.exit(1)

"""Showing that a command is at work: a bar on a terminal, and elsewhere a line now and then."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FIRST_LINE, _BETWEEN_LINES = 2.0, 10.0


class Activity:
    """What a command is doing, and how far it has come."""

    def __init__(self, description: str) -> None:
        self.description = description
        self.share: float | None = None

    def stage(self, description: str) -> Callable[[float], None]:
        """Begin the next stage. Gives the function that is told what share of it is done."""
        self.description, self.share = description, None
        return lambda share: setattr(self, "share", share)

    def __str__(self) -> str:
        return f"{self.description} ..." if self.share is None else f"{self.description}: {self.share:.0%}"


@contextmanager
def activity(description: str, *, lines: bool = True) -> Iterator[Activity]:
    """Another thread does the showing, so it goes on while a kernel compiles or a refit runs."""
    current, done = Activity(description), threading.Event()
    show = _draw_bar if sys.stderr.isatty() else _print_lines if lines else None
    thread = threading.Thread(target=show, args=(current, done), daemon=True)
    thread.start()
    try:
        yield current
    finally:
        done.set()
        thread.join()


def _print_lines(current: Activity, done: threading.Event) -> None:
    wait = _FIRST_LINE
    while not done.wait(wait):
        print(current, file=sys.stderr, flush=True)
        wait = _BETWEEN_LINES


def _draw_bar(current: Activity, done: threading.Event) -> None:
    if done.wait(0.3):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
    ) as bar:
        bar.add_task("")
        (task,) = bar.tasks
        while not done.is_set():
            task.description, share = current.description, current.share
            task.total, task.completed = (None, 0.0) if share is None else (1.0, min(share, 0.999))
            done.wait(0.1)

"""Running the kernels as plain Python, where that is quicker than compiling them: a first run on a small file."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from semastream.files.text import head, is_parquet, parquet_rows

_SWITCH = "NUMBA_DISABLE_JIT"
_FEW_ROWS, _FEW_BYTES = 500, 1 << 18
_BUDGET = 8.0
"""Seconds of CPU time. A model with many terms takes minutes uncompiled, even on few rows."""


class _OverBudget(BaseException):
    """Like an interrupt, it must pass every handler on its way out."""


def _is_small(path: Path) -> bool:
    if is_parquet(path):
        return parquet_rows(path) <= _FEW_ROWS
    start = head(path, _FEW_BYTES)
    return len(start) < _FEW_BYTES and len(start.splitlines()) <= _FEW_ROWS


def _has_compiled_before() -> bool:
    """Looks where numba would, without the time that importing it takes. A wrong answer only costs time."""
    usual = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME", "~/.cache")
    folder = os.environ.get("NUMBA_CACHE_DIR") or os.path.expanduser(f"{usual}/semastream")  # noqa: PTH111
    return any(Path(folder).glob("*run*.nbi"))


def _give_up(*_: object) -> NoReturn:
    raise _OverBudget


@contextmanager
def uncompiled_if_small(path: Path) -> Iterator[None]:
    """Enter it before the models are imported. NUMBA_DISABLE_JIT=0 or 1 overrules it.

    If plain Python will not do, the command starts again compiled, so whatever is inside must be safe to repeat.
    """
    decided = _SWITCH in os.environ or "semastream_models" in sys.modules or not hasattr(signal, "setitimer")
    if decided or _has_compiled_before() or not _is_small(path):
        yield
        return
    os.environ[_SWITCH] = "1"
    import numpy as np

    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, _BUDGET)
    try:
        with np.errstate(all="ignore"):
            yield
    except (_OverBudget, ArithmeticError, ValueError):
        # Python raises at log(0) or 1 / 0, where compiled code goes on with an infinity and the kernels expect that.
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_SWITCH: "0"})
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)

"""Running the kernels as plain Python, for a file so small that this is quicker than compiling them."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from semastream.files.text import head, is_parquet, parquet_rows

_SWITCH = "NUMBA_DISABLE_JIT"
_FEW_ROWS, _FEW_BYTES = 400, 1 << 18


def _is_small(path: Path) -> bool:
    if is_parquet(path):
        return parquet_rows(path) <= _FEW_ROWS
    start = head(path, _FEW_BYTES)
    return len(start) < _FEW_BYTES and len(start.splitlines()) <= _FEW_ROWS


@contextmanager
def uncompiled_if_small(path: Path) -> Iterator[None]:
    """Enter it before the models are imported, and print nothing inside it. NUMBA_DISABLE_JIT=0 or 1 overrules it."""
    if _SWITCH in os.environ or "semastream_models" in sys.modules or not _is_small(path):
        yield
        return
    os.environ[_SWITCH] = "1"
    import numpy as np

    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, ValueError):
        # Python raises at log(0) or 1 / 0, where compiled code goes on with an infinity and the kernels expect that.
        again = subprocess.run([sys.executable, *sys.orig_argv[1:]], env=os.environ | {_SWITCH: "0"}, check=False)
        sys.exit(again.returncode)

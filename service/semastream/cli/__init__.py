"""The command line."""

import gc
import os


def main() -> None:
    # The matrices here are tiny, so threads for linear algebra would only spin. NumPy reads this as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and batches make many objects and few cycles.
    gc.set_threshold(100_000, 50, 50)
    from semastream.cli.app import run

    try:
        run()
    finally:
        gc.freeze()  # or the interpreter would search them all once more as it exits

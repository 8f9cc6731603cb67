"""The command line."""

import os


def main() -> None:
    # The matrices here are tiny, so threads for linear algebra would only spin. NumPy reads this as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from semastream.cli.app import run

    run()

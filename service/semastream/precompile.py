"""Compile the kernels ahead of their first use.

`python -m semastream.precompile` does so for all that there are. Given names, such as `logistic`, it does so for those.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from semastream.codec.events.avro import read_avro
from semastream.codec.events.avro_schema import AvroSchema
from semastream.codec.events.payloads import PayloadReader
from semastream.codec.events.trees import Part
from semastream.codec.rendering import render_rows
from semastream.config import LimitsConfig
from semastream_models.runtime import Levels, examples, warm_up


def warm_up_json() -> None:
    """Run the kernels that read events and write predictions."""
    column = PayloadReader(["key"], LimitsConfig()).scan([b'{"key": "word"}'])[0].child("key")
    column.values()
    column.codes(Levels(["word"]))
    render_rows([b"text"], 1)


def warm_up_avro() -> None:
    """Run the kernels that read Avro. A worker needs them only with a registry."""
    for found in read_avro(AvroSchema({"type": "array", "items": "long"}, []), LimitsConfig(), [b"\0"], np.arange(1)):
        if isinstance(found, Part):
            found.tree.values()


def _compile(name: str) -> None:
    if name == "messages":
        warm_up_json()
        warm_up_avro()
    else:
        warm_up(examples()[name], refit=True)


def main(names: list[str]) -> None:
    known = list(examples())
    if unknown := set(names).difference(known):
        sys.exit(f"there are no kernels for {', '.join(sorted(unknown))}: choose from {', '.join(known)}")
    # While one process does the messages, the other compiles what all models share. More would each do that again.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(_compile, ["messages", *(names or known)]))


if __name__ == "__main__":
    main(sys.argv[1:])

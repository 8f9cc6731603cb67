"""Compile the kernels ahead of their first use. `python -m semastream.precompile` does so for all that there are."""

import numpy as np

from semastream.codec.events.avro import read_avro
from semastream.codec.events.avro_schema import AvroSchema
from semastream.codec.events.payloads import PayloadReader
from semastream.codec.events.trees import Part
from semastream.codec.rendering import render_rows
from semastream.config import LimitsConfig
from semastream_models.runtime import Levels, warm_up_every_kind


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


if __name__ == "__main__":
    warm_up_json()
    warm_up_avro()
    warm_up_every_kind()

"""Compile the kernels ahead of their first use. `python -m semastream.precompile` does so for all that there are."""

from semastream.codec.events.payloads import PayloadReader
from semastream.codec.rendering import render_rows
from semastream.config import LimitsConfig
from semastream_models.runtime import Levels, warm_up_every_kind


def warm_up_json() -> None:
    """Run the kernels that read events and write predictions."""
    column = PayloadReader(["key"], LimitsConfig()).read_plain([b'{"key": "word"}'])[0].field("key")
    column.values()
    column.codes(Levels(["word"]))
    render_rows([b"text"], 1)


if __name__ == "__main__":
    warm_up_json()
    warm_up_every_kind()

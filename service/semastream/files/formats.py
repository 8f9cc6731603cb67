"""Telling a file's format from its content."""

from pathlib import Path

from semastream.codec.events.decoder import OPERATION
from semastream.config import Config
from semastream.errors import FatalError
from semastream.files.json_lines import JsonLines
from semastream.files.source import Source
from semastream.files.tables import Delimited
from semastream.files.text import detect_encoding, is_parquet, open_text, require_pyarrow


def open_source(path: Path, config: Config, encoding: str | None) -> Source:
    """Open a CSV, TSV, JSON Lines or Parquet file, whatever its name."""
    wanted = [OPERATION, *dict.fromkeys(name for model in config.models.values() for name in model.fields)]
    if is_parquet(path):
        require_pyarrow(path)
        from semastream.files.parquet import Parquet

        return Parquet(path, wanted)
    encoding = detect_encoding(path, encoding)
    with open_text(path, encoding) as file:
        start = file.lines.read(4096).lstrip()
    if start.startswith("[") and start[1:].lstrip().startswith("{"):
        raise FatalError(f"{path} is one JSON array: write one object on each line, for example with `jq -c '.[]'`")
    if start.startswith("{") or (start and {".jsonl", ".ndjson"} & set(map(str.lower, path.suffixes))):
        return JsonLines(path, encoding, wanted, config)
    return Delimited(path, encoding, wanted)

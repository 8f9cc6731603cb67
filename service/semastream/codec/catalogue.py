"""The records of the compacted topic NAME.models. A model's name has no colon, so the keys cannot collide.

| Key | Value |
| --- | --- |
| `MODEL` | For each shard, the offset in the shard topic at which the model's events begin |
| `shards:MODEL` | The id of the shard topic in which those offsets, and the model's snapshots, count |
| `gap:MODEL` | When the model last moved to a recreated shard topic, in epoch seconds |
| `input:TOPIC` | The id that an input topic had when it was last read |
| `version:NUMBER:RANDOM` | A `SpecVersion`. Of those with one number the first counts, and compaction removes none. |
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from semastream.codec.envelope import decode_envelope, encode_envelope

NOT_REBUILDABLE = -1
"""A start offset that no shard topic reaches: the shard's state began with a backup or an import."""

ModelSettings = dict[str, Any]
"""A model's table in the config, without the settings that have their defaults."""


class SpecVersion(msgspec.Struct, frozen=True):
    """The models of a deployment, from one change to the next."""

    number: int = 0
    config_digest: str = ""
    """Of the models in the config file that brought this version."""
    models: dict[str, ModelSettings] = {}
    removed: dict[str, ModelSettings] = {}
    """Models that get no more events. Their state is kept up to date until it is reset."""
    backfills: dict[str, int] = {}
    """For each model that was added with a backfill, the version that added it."""


@dataclass
class CatalogueEntries:
    """All that the topic says, or some entries to add to it."""

    start_offsets: dict[str, list[int]] = field(default_factory=dict)
    shard_topic_ids: dict[str, str] = field(default_factory=dict)
    input_topic_ids: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, float] = field(default_factory=dict)
    versions: dict[int, SpecVersion] = field(default_factory=dict)

    @property
    def newest(self) -> SpecVersion:
        """The version in force. Before there is any, that is an empty one with the number 0."""
        return self.versions[max(self.versions)] if self.versions else SpecVersion()

    def counts_elsewhere(self, model: str, shard_topic_id: str) -> bool:
        """Whether the model's offsets count in a shard topic that has since been deleted."""
        known = self.shard_topic_ids.get(model)
        return bool(known and shard_topic_id and known != shard_topic_id)

    @staticmethod
    def decode(records: Mapping[str, bytes]) -> "CatalogueEntries":
        """Read records in the order in which their keys first appeared. Raises UnreadableError."""
        entries = CatalogueEntries()
        for key, value in records.items():
            match key.split(":"):
                case [model]:
                    entries.start_offsets[model] = decode_envelope(value, list[int])
                case ["shards", model]:
                    entries.shard_topic_ids[model] = decode_envelope(value, str)
                case ["gap", model]:
                    entries.gaps[model] = decode_envelope(value, float)
                case ["input", topic]:
                    entries.input_topic_ids[topic] = decode_envelope(value, str)
                case ["version", *_]:
                    version = decode_envelope(value, SpecVersion)
                    entries.versions.setdefault(version.number, version)
        return entries

    def encode(self) -> dict[str, bytes]:
        """The records. Versions come last, because workers act on one as soon as they read it."""
        values: dict[str, object] = dict(self.start_offsets)
        values |= {f"shards:{model}": topic_id for model, topic_id in self.shard_topic_ids.items()}
        values |= {f"gap:{model}": moment for model, moment in self.gaps.items()}
        values |= {f"input:{topic}": topic_id for topic, topic_id in self.input_topic_ids.items()}
        values |= {f"version:{number}:{secrets.token_hex(6)}": each for number, each in self.versions.items()}
        return {key: encode_envelope(value) for key, value in values.items()}

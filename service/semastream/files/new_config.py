"""The config that `init` writes."""

import tomli_w

from semastream.config import KafkaConfig
from semastream.files.job import Job

_ADVICE = "# The first level of a factor is its reference. Levels can be appended later, but not reordered.\n"


def config_text(job: Job, kafka: str, redis: str) -> str:
    """The job's models, with all that was read from its file."""
    topics = KafkaConfig(bootstrap_servers=kafka).model_dump(
        include={"bootstrap_servers", "input_topic", "output_topic", "dead_letter_topic"}
    )
    text = tomli_w.dumps({"name": job.config.name, "kafka": topics, "redis": {"url": redis}, "models": job.found})
    # TOML lets some control characters stand in a string as they are, and a terminal would obey them.
    return _ADVICE + "".join(each if each.isprintable() or each == "\n" else f"\\U{ord(each):08x}" for each in text)

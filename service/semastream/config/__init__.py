"""The config. docs/config.md explains each setting."""

from semastream.config.events import EventsConfig, LimitsConfig, RegistryConfig
from semastream.config.http import HttpConfig
from semastream.config.kafka import KafkaConfig
from semastream.config.loading import Config, load, read_settings, validate, with_environment
from semastream.config.model import ModelConfig
from semastream.config.section import Section
from semastream.config.state import RedisConfig, StateConfig

__all__ = [
    "Config",
    "EventsConfig",
    "HttpConfig",
    "KafkaConfig",
    "LimitsConfig",
    "ModelConfig",
    "RedisConfig",
    "RegistryConfig",
    "Section",
    "StateConfig",
    "load",
    "read_settings",
    "validate",
    "with_environment",
]

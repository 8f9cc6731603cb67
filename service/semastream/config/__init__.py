"""The config. docs/config.md explains each setting."""

from semastream.config.events import EventsConfig, LimitsConfig, RegistryConfig
from semastream.config.http import HttpConfig
from semastream.config.kafka import KafkaConfig
from semastream.config.loading import Config, JoinConfig, load, read_settings, validate, with_environment
from semastream.config.model import ModelConfig, OutcomeConfig
from semastream.config.section import Section
from semastream.config.state import RedisConfig, StateConfig

__all__ = [
    "Config",
    "EventsConfig",
    "HttpConfig",
    "JoinConfig",
    "KafkaConfig",
    "LimitsConfig",
    "ModelConfig",
    "OutcomeConfig",
    "RedisConfig",
    "RegistryConfig",
    "Section",
    "StateConfig",
    "load",
    "read_settings",
    "validate",
    "with_environment",
]

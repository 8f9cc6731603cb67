"""Streaming multilevel models and mixtures: arrays in, arrays out, and no broker."""

from semastream_models.errors import FormulaError, MissingValueError, ModelError
from semastream_models.learner import Learner, Predictions
from semastream_models.spec.formula import Formula

__all__ = ["Formula", "FormulaError", "Learner", "MissingValueError", "ModelError", "Predictions"]

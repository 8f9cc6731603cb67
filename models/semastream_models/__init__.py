"""Streaming multilevel models and mixtures: arrays in, arrays out, and no broker."""

from semastream_models.errors import FormulaError, ModelError
from semastream_models.formula import Formula
from semastream_models.learner import Learner, Predictions

__all__ = ["Formula", "FormulaError", "Learner", "ModelError", "Predictions"]

"""Formulas in lme4's syntax. The parser is in `semastream_models.spec.formula`."""

from semastream_models.spec.formula import Formula

__all__ = ["Formula"]

"""The registry of model kinds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Estimator
from semastream_models.estimators.mixed.crossed.estimator import Crossed
from semastream_models.estimators.mixed.options import GlmmOptions, SemaOptions
from semastream_models.estimators.mixed.single.glmm import Glmm
from semastream_models.estimators.mixed.single.paper import PaperSema
from semastream_models.estimators.mixed.single.sema import Sema
from semastream_models.estimators.mixture.ofmlr import Ofmlr, OfmlrOptions
from semastream_models.estimators.shrinkage import Shrinkage, ShrinkageOptions
from semastream_models.families.binomial import BINOMIAL
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.families.registry import GENERALISED
from semastream_models.numeric.jit import Floats
from semastream_models.spec.design import Design
from semastream_models.spec.family import Family
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options


class Kind(NamedTuple):
    family: Family
    options: type[Options]
    estimator: Callable[[ModelSpec, Floats], Estimator[Any]]
    """Builds the estimator, from the spec and an origin."""


def _sema(spec: ModelSpec, origin: Floats) -> Estimator[Any]:
    if len(spec.design.factors) > 1:
        return Crossed(spec, origin)
    return (PaperSema if spec.options.sequential else Sema)(spec, origin)


def _glmm(spec: ModelSpec, origin: Floats) -> Estimator[Any]:
    return (Crossed if len(spec.design.factors) > 1 else Glmm)(spec, origin)


KINDS = {
    "sema": Kind(GAUSSIAN, SemaOptions, _sema),
    "ofmlr": Kind(BINOMIAL, OfmlrOptions, Ofmlr),
    "shrinkage": Kind(BINOMIAL, ShrinkageOptions, Shrinkage),
    **{kind: Kind(family, GlmmOptions, _glmm) for kind, family in GENERALISED.items()},
}


def define(kind: str, formula: str, levels: Mapping[str, Sequence[str]] | None = None, **options: Any) -> ModelSpec:
    """Check a model. Raises ModelError, or pydantic's ValidationError for an option: both are ValueErrors."""
    if kind not in KINDS:
        raise ModelError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
    checked = KINDS[kind].options.model_validate(options)
    spec = ModelSpec(kind, KINDS[kind].family, Design(formula, levels, checked), checked)
    build(spec)
    return spec


def build(spec: ModelSpec, origin: Floats | None = None) -> Estimator[Any]:
    """A model's estimator, about an origin if there is one yet."""
    return KINDS[spec.kind].estimator(spec, np.zeros(len(spec.design.variables) + 1) if origin is None else origin)

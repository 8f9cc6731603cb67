"""The registry of model kinds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Estimator
from semastream_models.estimators.mixed.crossed.kernel import Crossed
from semastream_models.estimators.mixed.drift.kernel import DriftKernel
from semastream_models.estimators.mixed.model import MixedModel
from semastream_models.estimators.mixed.options import GlmmOptions, SemaOptions
from semastream_models.estimators.mixed.single.generalised import Generalised
from semastream_models.estimators.mixed.single.linear import Linear
from semastream_models.estimators.mixed.single.paper import Paper
from semastream_models.estimators.mixture.ofmlr import Ofmlr, OfmlrOptions
from semastream_models.estimators.shrinkage import Shrinkage, ShrinkageOptions
from semastream_models.families.base import Likelihood
from semastream_models.families.binomial import BINOMIAL
from semastream_models.families.registry import FAMILIES, choose
from semastream_models.numeric.jit import Floats
from semastream_models.spec.design import Design
from semastream_models.spec.formula import Formula
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options


class Kind(NamedTuple):
    families: list[Likelihood]
    """Those that its options choose between. The first is the default."""
    options: type[Options]
    estimator: Callable[[ModelSpec, Floats], Estimator[Any]]
    """Builds the estimator, from the spec and an origin."""

    @property
    def family(self) -> Likelihood:
        return self.families[0]


KINDS: dict[str, Kind] = {}

_NAMES_IN_R = {
    "gaussian": "sema",
    "binomial": "logistic",
    "bernoulli": "logistic",
    "nbinom2": "negative_binomial",
    "negative.binomial": "negative_binomial",
    "negbinomial": "negative_binomial",
    "beta_family": "beta",
    "cumulative": "ordinal",
}


def _mixed_model(spec: ModelSpec, origin: Floats) -> Estimator[Any]:
    if len(spec.design.factors) > 1:
        return MixedModel(spec, origin, Crossed)
    if spec.options.drift:
        return MixedModel(spec, origin, DriftKernel)
    if not spec.family.is_own_site:
        return MixedModel(spec, origin, Generalised)
    return MixedModel(spec, origin, Paper if spec.options.sequential else Linear)


def register(*families: Likelihood) -> None:
    """Offer mixed models with these families."""
    for family in families:
        options = SemaOptions if family.is_own_site else GlmmOptions
        KINDS.setdefault(family.kind, Kind([], options, _mixed_model)).families.append(family)


register(*FAMILIES)
KINDS["ofmlr"] = Kind([BINOMIAL], OfmlrOptions, Ofmlr)
KINDS["shrinkage"] = Kind([BINOMIAL], ShrinkageOptions, Shrinkage)


def define(kind: str, formula: str, levels: Mapping[str, Sequence[str]] | None = None, **options: Any) -> ModelSpec:
    """Check a model. Raises ModelError, or pydantic's ValidationError for an option: both are ValueErrors.

    The kind may have the name that its family has in R.
    """
    if (name := _NAMES_IN_R.get(kind.lower(), kind.lower())) not in KINDS:
        raise ModelError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
    checked = KINDS[name].options.model_validate(Formula.parse(formula).with_options(options))
    design, family = Design(formula, levels, checked), KINDS[name].family
    if isinstance(checked, GlmmOptions):
        family = choose(KINDS[name].families, checked.link, extra_zeros=checked.zero_inflated)
    spec = ModelSpec(name, family.for_design(design), design, checked)
    build(spec)
    return spec


def build(spec: ModelSpec, origin: Floats | None = None) -> Estimator[Any]:
    """A model's estimator, about an origin if there is one yet."""
    return KINDS[spec.kind].estimator(spec, np.zeros(len(spec.design.variables) + 1) if origin is None else origin)

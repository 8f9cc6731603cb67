"""The registry of model kinds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Estimator
from semastream_models.estimators.mixed.base import LinearOptions
from semastream_models.estimators.mixed.logistic import Logistic
from semastream_models.estimators.mixed.paper import PaperSema
from semastream_models.estimators.mixed.sema import Sema, SemaOptions
from semastream_models.estimators.mixture.ofmlr import Ofmlr, OfmlrOptions
from semastream_models.estimators.shrinkage import Shrinkage, ShrinkageOptions
from semastream_models.numeric.jit import Floats
from semastream_models.spec.design import Design
from semastream_models.spec.options import Options

KINDS: dict[str, tuple[type[Options], Callable[[Design, Any, Floats], Estimator[Any]]]] = {
    "sema": (
        SemaOptions,
        lambda design, options, origin: (PaperSema if options.method == "paper" else Sema)(design, options, origin),
    ),
    "ofmlr": (OfmlrOptions, Ofmlr),
    "shrinkage": (ShrinkageOptions, Shrinkage),
    "logistic": (LinearOptions, Logistic),
}
"""Each kind's options, and what builds its model from a design, those options and an origin."""


@dataclass(frozen=True)
class ModelSpec:
    """Everything that a user says about a model."""

    kind: str
    design: Design
    options: Options

    @staticmethod
    def of(kind: str, formula: str, levels: Mapping[str, Sequence[str]] | None = None, **options: Any) -> "ModelSpec":
        """Check a spec. Raises ModelError, or pydantic's ValidationError for an option: both ValueErrors."""
        if kind not in KINDS:
            raise ModelError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
        spec = ModelSpec(kind, Design(formula, levels), KINDS[kind][0].model_validate(options))
        _ = spec.template
        return spec

    @cached_property
    def template(self) -> Estimator[Any]:
        """The model before it has an origin, for what does not depend on one: its layouts, its id field."""
        return self.build()

    def build(self, origin: Floats | None = None) -> Estimator[Any]:
        """The model, about an origin if there is one yet."""
        origin = np.zeros(len(self.design.variables) + 1) if origin is None else origin
        return KINDS[self.kind][1](self.design, self.options, origin)

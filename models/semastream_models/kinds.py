"""The registry of model kinds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semastream_models.compiled import Floats
from semastream_models.design import Design
from semastream_models.errors import ModelError
from semastream_models.linear.base import LinearOptions
from semastream_models.linear.logistic import Logistic
from semastream_models.linear.paper import PaperSema
from semastream_models.linear.sema import Sema, SemaOptions
from semastream_models.mixture.ofmlr import Ofmlr, OfmlrOptions
from semastream_models.model import Model
from semastream_models.options import Options
from semastream_models.shrinkage import Shrinkage, ShrinkageOptions

KINDS: dict[str, tuple[type[Options], Callable[[Design, Any, Floats], Model[Any]]]] = {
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
class Definition:
    """Everything that a user says about a model."""

    kind: str
    design: Design
    options: Options

    @staticmethod
    def of(kind: str, formula: str, levels: Mapping[str, Sequence[str]] | None = None, **options: Any) -> "Definition":
        """Check a definition. Raises ModelError, or pydantic's ValidationError for an option: both ValueErrors."""
        if kind not in KINDS:
            raise ModelError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
        definition = Definition(kind, Design(formula, levels), KINDS[kind][0].model_validate(options))
        _ = definition.template
        return definition

    @cached_property
    def template(self) -> Model[Any]:
        """The model before it has an origin, for what does not depend on one: its layouts, its id field."""
        return self.build()

    def build(self, origin: Floats | None = None) -> Model[Any]:
        """The model, about an origin if there is one yet."""
        origin = np.zeros(len(self.design.variables) + 1) if origin is None else origin
        return KINDS[self.kind][1](self.design, self.options, origin)

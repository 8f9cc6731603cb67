"""The options of the mixed models."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from semastream_models.errors import ModelError
from semastream_models.estimators.mixed.blocks import within_blocks
from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import root
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options


class StartOfDrift(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    variance: PositiveFloat
    time_scale: PositiveFloat


class Start(BaseModel):
    """Start values, in the user's units and under the keys of a summary. Further keys are the family's."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False)

    fixed: dict[str, float] = {}
    phi: list[list[float]] | None = None
    sigma2: PositiveFloat = 1.0
    drift: StartOfDrift | None = None


class LinearOptions(Options):
    adjustable: ClassVar[frozenset[str]] = Options.adjustable | {"start", "max_levels", "max_cells"}

    start: Start | None = None
    max_levels: PositiveInt = 2_000_000
    """How many levels each grouping factor besides the individual may have."""
    max_cells: Annotated[int, Field(ge=64)] = 100_000
    """How many cells an individual's record may hold."""


class SemaOptions(LinearOptions):
    adjustable: ClassVar[frozenset[str]] = LinearOptions.adjustable | {"sweep_every"}

    method: Literal["default", "paper"] = "default"
    training: NonNegativeInt = 0
    """The paper's training set: so many events are fitted by EM before the row-by-row updates begin."""
    sweep_every: PositiveInt | None = None
    """The paper's SEMA Update: one EM pass over the records, every so many events."""

    @model_validator(mode="after")
    def _paper_only(self) -> Self:
        if self.method != "paper" and (self.training or self.sweep_every):
            raise ValueError('training and sweep_every belong to method = "paper": the default method needs neither')
        return self


class GlmmOptions(LinearOptions):
    recent_events: Annotated[int, Field(ge=0, le=1024)] = 32
    """How many of each individual's latest events are stored in their record, so that their sites can be revised."""
    link: str | None = None
    zero_inflated: bool = False


def read_start(start: Start, spec: ModelSpec) -> tuple[Floats, Floats]:
    """β and the individual's Φ, in the user's units. What is left out is zero for β, and the identity for Φ."""
    design, family = spec.design, likelihood_of(spec)
    names, size = design.fixed.names, len(design.random)
    if unknown := sorted(start.fixed.keys() - set(names)):
        raise ModelError(f"start.fixed names {unknown[0]!r}, but the fixed effects are {', '.join(names)}")
    if start.phi is not None and [len(row) for row in start.phi] != [size] * size:
        raise ModelError(f"start.phi must be {size} by {size}, for {', '.join(design.random.names)}")
    phi = np.eye(size) if start.phi is None else np.reshape(start.phi, (size, size))
    if not np.allclose(root(phi) @ root(phi).T, phi):
        raise ModelError("start.phi must be symmetric and positive semidefinite")
    if size and phi[~within_blocks(design.factors[0].blocks)].any():
        raise ModelError("start.phi must be zero between effects that the formula makes independent")
    known = {"fixed", "phi", *family.parameters.names}
    known |= {key for key, has in {"sigma2": family.is_own_site, "drift": spec.options.drift}.items() if has}
    if unknown := sorted(start.model_dump(exclude_defaults=True, exclude_none=True).keys() - known):
        raise ModelError(f"a {spec.kind} model has no {unknown[0]} to start from: it takes {', '.join(sorted(known))}")
    fixed, _ = family.read(start.model_dump(), family.parameters.start)
    return np.array([fixed.get(name, 0.0) for name in names]), phi

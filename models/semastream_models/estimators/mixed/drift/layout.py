"""What the drift kernel keeps.

The linear predictor is offset + x'β + z'b + u(t). The effects b ~ N(0, Φ) are stable. The drift u is an
Ornstein-Uhlenbeck process: it has variance ω², and correlation exp(−Δt/τ) across a gap Δt.

θ lists log D and then L of Φ = LDL', log ω², log τ, the family's own parameters, and last β. A *dual* is a value
followed by its derivatives by θ. Variances do not depend on β, so their duals stop short of it.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats, Ints, jit_inline
from semastream_models.numeric.simd import split
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import PARAMS_HEADER, RECORD_HEADER, SUMS_HEADER
from semastream_models.state.layout import SCALAR, Layout, Layouts, grid, triangle

KEPT_EVENTS = 8
"""A record keeps its events until it has more than these, so that it can be filtered again under a better θ.

An individual's first events say most about the stable effects, and in a young model they meet the worst θ.
"""

# A *setting* is θ as a filter takes it. It starts with COUNTS, so that θ stands where a dual has its derivatives.
COUNTS = 0  # one, or zero while the response has been constant: θ has no scale then, and nothing is learned about it
OMEGA2, RATE, OWN = range(3)
"""After θ come ω², 1/τ, the family's own numbers, and those again with each of their parameters nudged in turn."""
NUDGE = 1e-5

Y, TIME, WEIGHT, OFFSET = range(-4, 0)
"""An event is the design's joint columns, and then these."""


class Shape(NamedTuple):
    """Sizes and positions."""

    omega: int  # where log ω² stands in a dual,
    tau: int  # and log τ. The family's own parameters follow.
    beta: int  # where β starts in a dual, and so the length of a variance's dual
    dual: int
    own: int  # how many numbers the family has
    z: Ints  # where the random effects' columns stand in an event
    lower: Ints  # the row and column of each free entry of L
    kept: Ints  # the parts of an event that a record keeps; the others never vary
    timed: bool
    y_origin: float
    to_user: Floats
    sums_edges: Ints
    params_edges: Ints


class Sums(NamedTuple):
    """As a function of t = (1, θ), the log-likelihood is about linear·t − t'(quadratic)t / 2."""

    weight: Floats
    linear: Floats
    quadratic: Floats
    gram: Floats  # of the joint columns and the response
    powers: Floats
    offset: Floats  # weighted
    gaps: Floats  # how many were positive, and the sum of their logarithms


class Params(NamedTuple):
    setting: Floats
    metric: Floats  # the weight of each parameter in the distance between two settings
    phi: Floats
    covariance: Floats  # of β
    unseen: Floats  # the variance that a column adds if it has only ever been zero
    gaps: Floats  # how many the last solve knew
    convergence: Floats


class Workspace(NamedTuple):
    """A copy of one record, which is written back only if it learns, and what a step needs besides."""

    record: Floats
    setting: Floats  # this and the next three are views of the record
    mean: Floats  # the duals of (b, u)
    covariance: Floats  # the duals of their covariance, packed
    events: Floats
    event: Floats
    replayed: Floats  # another event
    pending: Floats  # what the record's renewal adds to the sums, if it is written back
    loading: Floats  # of η on (b, u)
    cross: Floats  # the duals of the covariance of (b, u) with η
    eta: Floats  # the duals of η's mean,
    variance: Floats  # and of its variance
    by_gain: Floats  # the derivatives of a step's gain,
    by_shrink: Floats  # and of its shrink
    score: Floats
    spare: Floats  # one more dual


def parameter_labels(spec: ModelSpec) -> tuple[list[Hashable], list[Hashable]]:
    """Those of a variance's dual, and the rest of a mean's."""
    names, family = spec.design.random.names, likelihood_of(spec)
    lower = [("L", names[row], names[column]) for row, column in correlated(spec)]
    own = [("own", at) for at in range(1 if family.is_own_site else family.parameters.freedom)]
    variances: list[Hashable] = [None, *(("D", name) for name in names), *lower, "omega", "tau", *own]
    return variances, [("beta", name) for name in spec.design.fixed.names]


def correlated(spec: ModelSpec) -> Ints:
    """The row and column of each free entry of L."""
    term = np.repeat(np.arange(len(blocks := spec.design.factors[0].blocks)), blocks)
    return np.argwhere(np.tril(term[:, None] == term, -1))


def layouts(spec: ModelSpec, kept: Ints, own: int) -> Layouts:
    design, (variances, beta), exact = spec.design, parameter_labels(spec), likelihood_of(spec).is_own_site
    dual, states = variances + beta, [*design.random.names, None]
    event = [*design.joint.products, "y", "time", "weight", "offset"]
    nudged = [] if exact else variances[variances.index("tau") + 1 :]
    setting = [*dual, "variance", "rate", *grid(["at", *nudged], range(own))]
    record = Layout(
        **RECORD_HEADER,
        setting=setting,
        mean=grid(states, dual),
        covariance=grid(triangle(states), variances),
        events=grid(range(KEPT_EVENTS), [event[at] for at in kept]),
    )
    sums = Layout(
        **SUMS_HEADER,
        weight=SCALAR,
        linear=dual,
        quadratic=triangle(dual),
        gram=triangle(event[: Y + 1]),
        powers=[] if exact else grid((2, 4), beta),
        offset=SCALAR,
        gaps=("count", "logs"),
    )
    params = Layout(
        **PARAMS_HEADER,
        setting=setting,
        metric=dual,
        phi=triangle(design.random.names),
        covariance=triangle(beta),
        unseen=beta,
        gaps=SCALAR,
        convergence=("fixed", "phi", "sigma2"),
    )
    return Layouts(record, sums, params)


def workspace(shape: Shape, record: Layout, sums: Layout, columns: int) -> Workspace:
    numbers, states = np.zeros(record.size), len(shape.z) + 1
    setting, mean, covariance, events = record.views(numbers, ("setting", "mean", "covariance", "events"))
    event = np.ones(columns - Y)
    event[OFFSET] = 0.0
    return Workspace(
        record=numbers,
        setting=setting,
        mean=mean.reshape(states, -1),
        covariance=covariance.reshape(-1, shape.beta),
        events=events.reshape(KEPT_EVENTS, -1),
        event=event,
        replayed=event.copy(),
        pending=np.zeros(sums.size),
        loading=np.zeros(states),
        cross=np.zeros((states, shape.beta)),
        eta=np.zeros(shape.dual),
        variance=np.zeros(shape.beta),
        by_gain=np.zeros(shape.dual),
        by_shrink=np.zeros(shape.beta),
        score=np.zeros(shape.dual),
        spare=np.zeros(shape.dual),
    )


@jit_inline
def sums_parts(shape: Shape, sums: Floats) -> Sums:
    return split(Sums, sums, shape.sums_edges)


@jit_inline
def params_parts(shape: Shape, params: Floats) -> Params:
    return split(Params, params, shape.params_edges)

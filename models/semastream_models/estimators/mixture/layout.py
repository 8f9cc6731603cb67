"""The layouts of a mixture, and the views of them that kernels use.

Several candidates run side by side: one for each class count and start. A candidate's parameters θ are its classes'
coefficients, then one logit for each class's weight.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats, Ints, jit_inline
from semastream_models.numeric.simd import split
from semastream_models.state.arrays import PARAMS_HEADER, RECORD_HEADER, SUMS_HEADER
from semastream_models.state.decay import Decay
from semastream_models.state.layout import SCALAR, Layout, grid, triangle

# The columns of a candidate's row in the scores.
LOGLIK, MAX_LOGLIK = range(2)

_SUMS_BODY, _PARAMS_BODY = len(SUMS_HEADER), len(PARAMS_HEADER)


class Candidate(NamedTuple):
    """A class count, and which of its starts this is."""

    classes: int
    start: int


class Place(NamedTuple):
    """Where a candidate's numbers begin in the blocks that all candidates share."""

    classes: int
    first_class: int
    theta: int
    matrix: int


class Sums(NamedTuple):
    """A shard's sums. The first four do not fade."""

    vote: Floats  # when this shard last chose a candidate, which, and the labels of its classes
    scored_at: Floats  # how many events had been seen when the next two were last updated
    scored: Floats  # the weight of the events in the window
    scores: Floats  # per candidate, weighted sums of the log-likelihood and of that under the likeliest class
    weight: Floats
    emphasis: Floats  # per candidate, Σw and Σw² of the growing weights in the next two
    information: Floats  # per candidate, Σ w JJ' / p(1 − p), with J the gradient of the predicted probability p
    target: Floats  # per candidate, Σ w J (J'θ + y − p) / p(1 − p)
    expansions: Floats  # per class, its members' expansions, weighted by membership
    powers: Floats
    responses: Floats  # the weight of the zeros, and of the ones


class Params(NamedTuple):
    """The global parameters, about the origin."""

    best: Floats
    labels: Floats  # for each class of the best candidate, the position under which it is shown
    theta: Floats
    covariance: Floats  # per candidate
    norms: Floats  # per candidate, the norm of the parameters and its mean change


class KernelLayout(NamedTuple):
    """The sizes, positions and settings that kernels need.

    A record holds one expansion per class of every candidate: the individual's log-likelihood as a quadratic in the
    class's coefficients. It is a packed matrix M over (x, 1) with value −v'Mv / 2 at v = (β, −1), and then the
    membership under which it stands in the sums.
    """

    width: int
    expansion: int  # the length of one, or zero without an id
    places: Ints
    descending: bool  # by the paper's method
    learn_rate: float
    learn_rate_decay: float
    window: float
    frozen: bool
    sums_edges: Ints
    params_edges: Ints
    decay: Decay


class Workspace(NamedTuple):
    """Scratch space, for one candidate at a time."""

    record: Floats
    weights: Floats
    membership: Floats
    probabilities: Floats
    logits: Floats
    pulls: Floats  # per class, the gradient of the individual's past log-likelihood
    gradient: Floats
    row: Floats


def layouts(
    columns: Sequence[Hashable], candidates: Sequence[Candidate], *, keyed: bool
) -> tuple[Layout, Layout, Layout]:
    """The layouts of a record, the sums and the parameters, in the order of the named tuples above."""
    thetas = [[*grid([each], range(each.classes), columns), *grid([each], range(each.classes))] for each in candidates]
    theta = [label for labels in thetas for label in labels]
    matrices = [label for labels in thetas for label in triangle(labels)]
    classes = [(each, at) for each in candidates for at in range(each.classes)]
    expansions = grid(classes, [*triangle([*columns, "response"]), "membership"]) if keyed else []
    labels = range(max(each.classes for each in candidates))
    record = Layout(**RECORD_HEADER, expansions=expansions)
    sums = Layout(
        **SUMS_HEADER,
        **{"vote": ["at", "candidate", *labels], "scored_at": SCALAR, "scored": SCALAR},
        **{"scores": grid(candidates, range(2)), "weight": SCALAR, "emphasis": grid(candidates, range(2))},
        **{"information": matrices, "target": theta, "expansions": expansions, "powers": grid(range(2), columns)},
    ).extended(2, responses=range(2))
    params = Layout(
        **PARAMS_HEADER, best=SCALAR, labels=labels, theta=theta, covariance=matrices, norms=grid(candidates, range(2))
    )
    return record, sums, params


def places(width: int, candidates: Sequence[Candidate]) -> Ints:
    """One row of `Place` per candidate."""
    classes = np.array([each.classes for each in candidates], dtype=np.int64)
    sizes = classes * (width + 1)
    lengths = np.column_stack([classes, sizes, sizes * (sizes + 1) // 2])
    return np.column_stack([classes, lengths.cumsum(axis=0) - lengths])


def scratch(layout: KernelLayout, record_size: int) -> Workspace:
    most, width = int(layout.places[:, 0].max()), layout.width
    shapes: list[Any] = [record_size, most, most, most, most, (most, width + 1), most * (width + 1), width + 1]
    return Workspace._make(map(np.zeros, shapes))


@jit_inline
def place_of(layout: KernelLayout, candidate: int) -> Place:
    row = layout.places[candidate]
    return Place(row[0], row[1], row[2], row[3])


@jit_inline
def sums_parts(layout: KernelLayout, sums: Floats) -> Sums:
    return split(Sums, sums, layout.sums_edges[_SUMS_BODY:])


@jit_inline
def params_parts(layout: KernelLayout, params: Floats) -> Params:
    return split(Params, params, layout.params_edges[_PARAMS_BODY:])

"""The layouts of the mixed models, and the views of them that kernels use.

W is an individual's rows over the joint columns of X and Z, then y, each times the root of its weight. S = Z'Z.
Γ = Φ / σ², and the Γ under which a record was last renewed is its working Γ. R = (I + ZΓZ')⁻¹, and e = y − Xβ.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.single.early import Log, empty_log
from semastream_models.numeric.jit import Floats, Indices, Ints, jit_inline
from semastream_models.numeric.simd import padded, split
from semastream_models.numeric.vectors import packed_indices
from semastream_models.spec.design import Design
from semastream_models.state.arrays import PARAMS_HEADER, RECORD_HEADER, SUMS_HEADER
from semastream_models.state.decay import Decay
from semastream_models.state.layout import SCALAR, Layout, grid, triangle

_RESPONSE = ("response",)
NODES = 15

_RECORD_BODY, _SUMS_BODY, _PARAMS_BODY = len(RECORD_HEADER), len(SUMS_HEADER), len(PARAMS_HEADER)


class Record(NamedTuple):
    """The first two are always current. The moments after them are as of the last renewal."""

    gram: Floats  # G = W'W
    k: Floats  # K = (S + Γ⁻¹)⁻¹, the paper's C⁻¹
    a: Floats  # Z'RZ
    b: Floats  # Z'R²Z
    u: Floats  # Z'Re
    noise: Floats  # e'R²e and tr R²
    extra: Floats  # whatever else the model adds up over individuals
    # The rest is empty, unless the model keeps recent events. See recent.py.
    scored_at: Floats  # the record's clock when the next two were computed
    scores: Floats  # a one, X'Re, and uu' − A: the individual's scores for β and, doubled, for Φ
    working: Floats  # the share of the sites' precision that can still be revised, and the working Φ
    events: Floats


class Sums(NamedTuple):
    """Sums over a shard's records."""

    weight: Floats  # events, decayed
    mass: Floats  # individuals, decayed
    gram: Floats
    h: Floats  # W'RW
    fit: Floats  # ln|I + ΓS| and tr KS
    aa: Floats  # the outer product of the packed A
    b: Floats
    uu: Floats
    noise: Floats
    extra: Floats
    peaks: Floats  # the highest value that each watched sum had before a subtraction
    powers: Floats  # of the columns of X, for a prior
    scores: Floats  # their outer product
    working: Floats


class Params(NamedTuple):
    """The global parameters, about the origin."""

    beta: Floats
    root: Floats  # Λ, with ΛΛ' = Γ
    sigma2: Floats
    covariance: Floats  # of β, over σ², packed with the entries off the diagonal doubled
    unseen: Floats  # for a column that has only been zero, the variance of its effect, over σ²
    half_width: Floats  # half the width of a 95% interval, for a prediction with variance σ²
    rank: Floats
    own: Floats  # the family's parameters


class KernelLayout(NamedTuple):
    """The sizes and positions that kernels need."""

    fixed: int
    width: int
    one: int  # where the packed G holds the sum of the weights
    events_at: int  # where a record holds its number of events, decayed
    kept: int  # how many recent events it holds
    event_size: int
    z: Indices  # where the columns of Z stand in W
    z_rows: Indices  # where the packed G holds its rows for Z
    watched: Ints
    record_edges: Ints
    sums_edges: Ints
    params_edges: Ints
    decay: Decay
    y_origin: float
    to_user: Floats  # for an individual's effects


class Workspace(NamedTuple):
    """Scratch space. A kernel call has one to itself. Vectors and rows are padded with zeros to whole lanes."""

    record: Floats
    packed: Floats  # room for a packed matrix over W, or over the entries of A
    w: Floats
    e: Floats
    z: Floats
    kz: Floats
    effects: Floats
    a: Floats
    gz: Floats  # the rows of G for Z
    kgz: Floats
    s: Floats
    k: Floats
    first: Floats
    second: Floats
    third: Floats
    nodes: Floats  # for a quadrature: a row for each kept event, and one more
    extra: Floats  # what the current event adds to its record's `extra`
    evidence: Floats  # what the latest site says of the family's parameters
    early: Log  # no scratch space, but only kernels that have a workspace need it


def effect_labels(design: Design) -> list[Hashable]:
    """A label for each column of Z. Two terms on one factor may have a column in common."""
    columns = design.random.products
    return [(column, columns[:at].count(column)) for at, column in enumerate(columns)]


def layouts(
    design: Design, own: Sequence[Hashable], extra: Sequence[Hashable], events: Sequence[Hashable]
) -> tuple[Layout, Layout, Layout]:
    """The layouts of a record, the sums and the parameters, in the order of the named tuples above."""
    x, z, w = design.fixed.products, effect_labels(design), [*design.joint.products, _RESPONSE]
    gram, pairs, two = triangle(w), triangle(z), range(2)
    record = Layout(**RECORD_HEADER, gram=gram, k=pairs, a=pairs, b=pairs, u=z, noise=two, extra=extra)
    sums = Layout(
        **SUMS_HEADER,
        **{"weight": SCALAR, "mass": SCALAR, "gram": gram, "h": gram, "fit": two},
        **{"aa": triangle(pairs), "b": pairs, "uu": pairs, "noise": two, "extra": extra},
        peaks=[*grid(["gram"], w), *grid(["aa", "uu"], z), "noise"],
        powers=grid(two, x),
    )
    params = Layout(
        **PARAMS_HEADER,
        **{"beta": x, "root": grid(z, z), "sigma2": SCALAR, "covariance": triangle(x), "unseen": x},
        **{"half_width": SCALAR, "rank": SCALAR, "own": own, "convergence": range(3)},
    )
    scored_at, scores, working = (SCALAR, ["one", *x, *pairs], ["revisable", *pairs]) if events else ((), [], [])
    record = record.extended(2, scored_at=scored_at, scores=scores, working=working, events=events)
    return record, sums.extended(2, scores=triangle(scores), working=working), params


def watched_sums(sums: Layout, width: int, random: int) -> Ints:
    """The positions of the sums of squares whose collapse shows that digits were lost."""
    z_diagonal = packed_indices(random).diagonal()
    return np.concatenate(
        [
            sums["gram"].start + packed_indices(width).diagonal(),
            sums["aa"].start + packed_indices(random * (random + 1) // 2).diagonal()[z_diagonal],
            sums["uu"].start + z_diagonal,
            [sums["noise"].start],
        ]
    )


def scratch(layout: KernelLayout, evidence: int = 0) -> Workspace:
    r, wide, narrow = len(layout.z), padded(layout.width), padded(len(layout.z))
    pairs = padded(r * (r + 1) // 2)
    vectors = [layout.record_edges[-1], max(wide, pairs) ** 2, wide, wide, narrow, narrow, narrow, pairs]
    extra = np.diff(layout.record_edges)[_RECORD_BODY + Record._fields.index("extra")]
    shapes = [*vectors, *[(r, wide)] * 2, *[(r, narrow)] * 5, (layout.kept + 1, NODES), extra, evidence]
    return Workspace._make([*map(np.zeros, shapes), empty_log(1, room=False)])


@jit_inline
def record_parts(layout: KernelLayout, record: Floats) -> Record:
    return split(Record, record, layout.record_edges[_RECORD_BODY:])


@jit_inline
def sums_parts(layout: KernelLayout, sums: Floats) -> Sums:
    return split(Sums, sums, layout.sums_edges[_SUMS_BODY:])


@jit_inline
def params_parts(layout: KernelLayout, params: Floats) -> Params:
    return split(Params, params, layout.params_edges[_PARAMS_BODY:])

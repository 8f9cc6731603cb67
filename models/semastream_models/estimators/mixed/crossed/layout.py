"""The layouts of a model with several grouping factors, and the positions that its kernels need.

W is a row of the joint columns and then y. U is the individual's columns of Z, and Z those of the other factors.
Γ = Φ / σ² for each factor, S = U'U, K = (S + Γ⁻¹)⁻¹, and V is the covariance under the individual's term alone.

Backfitting smooths every column of W, and two more kinds of column. Together they are the *span*:

- A *shift* for each column of Z stands for moving all of a factor's levels at once, which backfitting is slow to do.
- With two or more other factors, *probes* are columns of Z with a random sign for each level. They estimate a trace.

A level's sums are [D | T]: its diagonal block of Z'V⁻¹Z, and its right-hand side in a block Jacobi step. With
P = (D + Γ⁻¹)⁻¹, its coefficients for the span are C = PT. Each cell keeps the part of them that it contributed.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.estimators.mixed.fit import Units
from semastream_models.estimators.mixed.options import LinearOptions
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.numeric.vectors import packed_indices
from semastream_models.spec.design import Column, Design
from semastream_models.state.arrays import PARAMS_HEADER, RECORD_HEADER, SUMS_HEADER
from semastream_models.state.decay import Decay
from semastream_models.state.layout import SCALAR, Layout, grid, triangle

PROBES = 2
"""For each column of Z."""
NO_LEVEL = -1
# A refit has no events but those in the cells, so these keep so many times `recent_events`.
_WINDOW = 8

# A cell, a shard's share of a level and a level's total all start with N and CLOCK, as a record does.
LEVEL_BODY = WEIGHT = 2
SHARES = 3
"""From here, a cell has the number of its level's share for each other factor."""
# What a cell keeps of an event that is not Gaussian, so that its site can be revised. A frozen cell has a y of NaN.
RAW_Y, RAW_WEIGHT, RAW_OFFSET, RAW_CONSTANT = range(4)

START, LENGTH, ROOM = range(3)
# A share's marks under `expire_after`: its last event's time, and how many of its events are of retired individuals.
LAST_SEEN, RETIRED = range(2)
PAGE = 128
"""Shares to a page."""
UNSEEN = 0
"""The number of no level. Its sums are always zero."""


class Cells(NamedTuple):
    """The cells of all slots."""

    rows: Floats
    extents: Ints  # for each slot: START, LENGTH and ROOM
    end: Ints  # one number: where the rows begin that no slot has had


class Levels(NamedTuple):
    """The levels of all factors are numbered together."""

    totals: Floats  # (level, sums)
    signs: Ints  # for each level, bits that give the signs of its probes
    share_of: NDArray[np.int32]  # (level, shard): the number of a share, or NO_LEVEL
    shares: Floats  # (shard, share, sums)
    level_of: Ints  # (shard, share), or NO_LEVEL for a vacant share
    used: Ints  # for each shard, how many shares are not vacant
    first_vacant: Ints  # for each shard, a number below which none is
    changed: Flags  # (shard, page)
    marks: Floats  # (shard, share, mark). There are none without `expire_after`.
    last_seen: Floats  # for each level, the latest of its shares'. That of UNSEEN is the stream's time.


class RecordPositions(NamedTuple):
    """Where each block of a record starts. Those from `weight` on are what the record adds to its shard's sums."""

    fresh: int  # events since the last renewal
    frozen_constant: int  # the part of `constant` that is never revised
    remainder: int  # what is left of W'W when cells are merged
    s: int
    g: int  # U'E, where E is the span less the other factors' part
    weight: int  # events, decayed
    constant: int  # the part of the log-likelihood that does not depend on the linear predictor
    gram: int  # W'W under the prior weights
    powers: int  # of the columns of X, for a prior
    h: int  # with −Σ T'PT over the levels, the span's cross-products under the whole model
    evidence: int  # on the family's own parameters
    mass: int  # one, decayed. This block and the later ones are as of the last renewal.
    cells: int
    fit: int  # ln|I + ΓS| and tr AΓ
    a: int  # A = U'V⁻¹U
    b: int  # A − AΓA, less what the other factors explain of A
    uu: int  # the outer product of U'V⁻¹e
    aa: int  # the outer product of the packed A


class ParamPositions(NamedTuple):
    """Where each block of the parameters starts."""

    beta: int
    combination: int  # the weights that turn the span into a residual
    shift: int  # M: the combination has −Ma in the shifts, if it has a in the other columns
    root: int  # Λ for all factors, block diagonal, with ΛΛ' = Γ
    dispersion: int  # the family's own parameters, or σ²
    inflation: int  # of a prediction's variance, for the uncertainty of σ²
    covariance: int  # of the combination, over σ²
    unseen: int  # for a column of X that has only been zero, the variance of its effect
    rank: int
    events: int  # those that the levels still hold, of the factor with the fewest
    h: int  # the span's cross-products under the whole model, kept up to date between solves
    log_determinant: int
    levels: int  # of each other factor
    convergence: int


class KernelLayout(NamedTuple):
    """The sizes and positions that kernels need. Factor 0 is the individual."""

    fixed: int
    width: int  # of W
    one: int  # where a record holds the sum of its prior weights
    shifts: int
    span: int
    factors: int
    z: Ints  # where the columns of each factor in turn stand in W
    z_edges: Ints
    pivots: Ints  # the same without repeats
    cell_w: int
    cell_raw: int
    cell_parts: Ints  # where a cell's contribution to each other factor starts, and where the last one ends
    record: RecordPositions
    params: ParamPositions
    decay: Decay
    level_decay: Decay
    max_cells: int
    expire_after: float  # or zero
    totals: int  # how much of the block `evidence` the family uses
    window: int  # of an individual's events with the same levels, the sites of so many of the latest are revised
    y_origin: float
    to_user: Floats  # block diagonal, for the effects of all factors


class Workspace(NamedTuple):
    """Scratch space. The arrays down to `table` have room for the cells of the largest record."""

    e: Floats  # (cell, span): the residuals E
    c: Floats  # (cell, column of Z, span): the coefficients about which the cell's levels are expanded
    p: Floats  # (cell, column of Z, column of its factor)
    n: Floats  # (cell, column of Z, column of U): Z'U over the record's cells of that level
    part: Floats  # (cell, size of a level's sums): a new contribution
    leader: Ints  # (factor, cell): the record's first cell with the same level. Row 0 is for all levels at once.
    links: Ints  # (2, cell)
    table: Ints
    s: Floats
    k: Floats
    g: Floats
    b: Floats  # KG
    z: Floats  # the columns of every factor for one row, less what the individual's effects would absorb
    ku: Floats
    vectors: Floats  # (3, span)
    change: Floats  # what an event adds to the blocks from `weight` up to `mass`
    matrices: Floats  # (3, widest factor, widest factor)
    own: Floats  # the family's parameters, as an interval takes them
    evidence: Floats  # of one event


class Labels(NamedTuple):
    """The columns of a design, from which every layout follows."""

    fixed: Sequence[Column]
    joint: Sequence[Column]
    factors: Sequence[Sequence[Column]]
    family: Likelihood

    @staticmethod
    def of(design: Design, family: Likelihood) -> "Labels":
        factors = [factor.columns.products for factor in design.factors]
        return Labels(design.fixed.products, design.joint.products, factors, family)

    @property
    def raw(self) -> bool:
        """Whether cells keep their events."""
        return not self.family.is_own_site

    @property
    def revision(self) -> bytes:
        """How many levels of each variable have columns. Stored bytes start with it, so that they can be migrated."""
        pairs = [pair for column in self.joint for pair in column if pair[1] >= 0]
        counts = [0] * (1 + max((variable for variable, _ in pairs), default=-1))
        for variable, level in pairs:
            counts[variable] = max(counts[variable], level + 1)
        return bytes([len(counts), *counts])

    def at(self, revision: bytes) -> "Labels":
        """The columns as they were before levels were appended."""
        counts = dict(enumerate(revision[1:]))

        def present(columns: Sequence[Column]) -> list[Column]:
            return [column for column in columns if all(level < counts.get(variable, 0) for variable, level in column)]

        return Labels(present(self.fixed), present(self.joint), [present(each) for each in self.factors], self.family)

    @property
    def w(self) -> list[Hashable]:
        return [*self.joint, "response"]

    @property
    def shifts(self) -> list[Hashable]:
        return [
            ("shift", factor, column) for factor, columns in enumerate(self.factors) if factor for column in columns
        ]

    @property
    def span(self) -> list[Hashable]:
        probes = range(PROBES if len(self.factors) > 2 else 0)
        return [*self.w, *self.shifts, *grid(probes, self.shifts)]

    def part(self, factor: int) -> list[Hashable]:
        """[D | T] for a level of a factor."""
        return grid(self.factors[factor], [*grid(["d"], self.factors[factor]), *self.span])

    def level(self, factor: int) -> Layout:
        return Layout(**RECORD_HEADER, sums=self.part(factor))

    def cell(self) -> Layout:
        others = range(1, len(self.factors))
        parts = {f"part {factor}": self.part(factor) for factor in others}
        return Layout(**RECORD_HEADER, weight=SCALAR, shares=others, w=self.w, raw=range(4 * self.raw), **parts)

    def _summed(self) -> dict[str, Sequence[Hashable]]:
        pairs, two = triangle(self.factors[0]), range(2)
        return {
            **{"weight": SCALAR, "constant": SCALAR, "gram": triangle(self.w)},
            **{"powers": grid(range(2 * self.raw), self.fixed), "h": triangle(self.span)},
            **{"evidence": range(max(self.family.parameters.totals, 2))},
            **{"mass": SCALAR, "cells": SCALAR, "fit": two, "a": pairs, "b": pairs, "uu": pairs, "aa": triangle(pairs)},
        }

    def record(self) -> Layout:
        u = self.factors[0]
        own = {"remainder": triangle(self.w), "s": grid(u, u), "g": grid(u, self.span)}
        return Layout(**RECORD_HEADER, fresh=SCALAR, frozen_constant=SCALAR, **own, **self._summed())

    def sums(self) -> Layout:
        return Layout(**SUMS_HEADER, **self._summed(), peaks=self.w)

    def params(self) -> Layout:
        z = [(factor, column) for factor, columns in enumerate(self.factors) for column in columns]
        return Layout(
            **PARAMS_HEADER,
            **{"beta": self.fixed, "combination": self.span, "shift": grid(self.shifts, self.span), "root": grid(z, z)},
            **{"dispersion": self.family.parameters.labels, "inflation": SCALAR},
            **{"covariance": triangle(self.span), "unseen": self.fixed},
            **{"rank": SCALAR, "events": SCALAR, "h": triangle(self.span), "log_determinant": SCALAR},
            **{"levels": range(1, len(self.factors)), "convergence": range(3)},
        )


def kernel_layout(labels: Labels, units: Units, decay: Decay, options: LinearOptions) -> KernelLayout:
    z = np.array([labels.joint.index(column) for columns in labels.factors for column in columns], dtype=np.int64)
    record, params, cell = labels.record(), labels.params(), labels.cell()
    return KernelLayout(
        fixed=len(labels.fixed),
        width=len(labels.w),
        one=record["gram"].start + int(packed_indices(len(labels.w)).diagonal()[labels.joint.index(())]),
        shifts=len(labels.shifts),
        span=len(labels.span),
        factors=len(labels.factors),
        z=z,
        z_edges=np.cumsum([0, *map(len, labels.factors)], dtype=np.int64),
        pivots=np.unique(z),
        cell_w=cell["w"].start,
        cell_raw=cell["raw"].start,
        cell_parts=cell.edges[-len(labels.factors) - 1 :].copy(),
        record=RecordPositions._make(record[name].start for name in RecordPositions._fields),
        params=ParamPositions._make(params[name].start for name in ParamPositions._fields),
        decay=decay,
        level_decay=decay._replace(first=LEVEL_BODY),
        max_cells=options.max_cells,
        expire_after=float(options.expire_after or 0.0),
        totals=labels.family.parameters.totals,
        window=_WINDOW * getattr(options, "recent_events", 0),
        y_origin=units.y_origin,
        to_user=units.random,
    )


def scratch(layout: KernelLayout, family: Likelihood, cells: int) -> Workspace:
    """A workspace for records with fewer than so many cells."""
    sizes, span = np.diff(layout.z_edges), layout.span
    r, q = sizes[0], sizes[1:].max()
    return Workspace(
        e=np.zeros((cells, span)),
        c=np.zeros((cells, layout.shifts, span)),
        p=np.zeros((cells, layout.shifts, q)),
        n=np.zeros((cells, layout.shifts, r)),
        part=np.zeros((cells, q * (q + span))),
        leader=np.zeros((layout.factors, cells), dtype=np.int64),
        links=np.zeros((2, cells), dtype=np.int64),
        table=np.zeros(4 * cells, dtype=np.int64),
        s=np.zeros(r * r),
        k=np.zeros((r, r)),
        g=np.zeros((r, span)),
        b=np.zeros((r, span)),
        z=np.zeros(len(layout.z)),
        ku=np.zeros(r),
        vectors=np.zeros((3, span)),
        change=np.zeros(layout.record.mass - layout.record.weight),
        matrices=np.zeros((3, sizes.max(), sizes.max())),
        own=np.zeros(layout.params.inflation - layout.params.dispersion),
        evidence=np.zeros(family.parameters.evidence),
    )

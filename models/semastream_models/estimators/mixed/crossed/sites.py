"""Expectation propagation for a response that is not Gaussian: each event stands in its cell as a Gaussian site."""

import math
from collections.abc import Callable
from typing import NamedTuple

from semastream_models.estimators.mixed.crossed.effects import (
    first_column,
    fit_individual,
    level_variance,
    subtract_individual,
)
from semastream_models.estimators.mixed.crossed.layout import (
    NO_LEVEL,
    RAW_CONSTANT,
    RAW_OFFSET,
    RAW_WEIGHT,
    RAW_Y,
    WEIGHT,
    KernelLayout,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.merging import is_revised
from semastream_models.families.base import MAX_VARIANCE, Likelihood, Site, clip_eta
from semastream_models.numeric.jit import Floats, jit_inline, jit_view
from semastream_models.numeric.vectors import dot, quadratic, scale
from semastream_models.state.arrays import CLOCK

_DAMPING = 0.7
_MAX_LEVERAGE = 0.95
_NEGLIGIBLE = 1e-9
# A count far above its forecast has a steep site with little curvature, which could throw η far past it. So a site is
# made precise enough that what is new in its slope cannot move η by more than this. A settled site is left as it is.
_MAX_MOVE = 1.5
_ORDINARY_SLOPE = 4.0


class _Cavity(NamedTuple):
    """The belief about a cell's linear predictor without the cell's own site, and its mean with it."""

    mean: float
    variance: float
    fitted: float


@jit_view
def own_parameters(layout: KernelLayout, params: Floats) -> Floats:
    return params[layout.params.dispersion : layout.params.inflation]


@jit_inline
def tamed(site: Site, mean: float, variance: float) -> Site:
    """A new event's site, made precise enough."""
    slope = site.precision * (site.response - mean) / (1.0 + site.precision * variance)
    precision = max(site.precision, (abs(slope) - _ORDINARY_SLOPE) / _MAX_MOVE)
    response = mean + slope * (variance + 1.0 / precision)
    return Site(precision, response, _constant(site, precision, response, mean, variance))


@jit_inline
def _constant(site: Site, precision: float, response: float, mean: float, variance: float) -> float:
    """The constant with which another precision and response have the site's mass under a belief."""
    old, new = 1.0 + site.precision * variance, 1.0 + precision * variance
    squares = precision * (response - mean) ** 2 / new - site.precision * (site.response - mean) ** 2 / old
    return site.constant + 0.5 * (squares + math.log(new / old))


@jit_inline
def _cavity(layout: KernelLayout, cell: Floats, index: int, params: Floats, work: Workspace) -> _Cavity:
    """The cavity of a loaded cell follows from its leverage on the individual's effects, and then on each level's."""
    w, residuals, weight = cell[layout.cell_w :], work.vectors[0], cell[WEIGHT]
    own = subtract_individual(layout, residuals, work.e[index], w, work)
    spare, others = max(1.0 - weight * own, 1e-12), 0.0
    for factor in range(1, layout.factors):
        leader = work.leader[factor, index]
        if leader != NO_LEVEL:
            p = work.p[leader, first_column(layout, factor) :]
            variance = level_variance(layout, w, factor, leader, p, work) / spare
            others += variance / (1.0 - min(weight * variance, _MAX_LEVERAGE))
    variance, residual = min((own + others) / spare, MAX_VARIANCE), dot(residuals, params[layout.params.combination :])
    fitted = w[layout.width - 1] - residual + cell[layout.cell_raw + RAW_OFFSET]
    shared = max(quadratic(params[layout.params.covariance :], residuals), 0.0)
    mean = fitted - residual * weight * variance
    return _Cavity(clip_eta(mean), min(variance + shared, MAX_VARIANCE), clip_eta(fitted))


@jit_inline
def _move(layout: KernelLayout, cell: Floats, cavity: _Cavity, site: Site) -> float:
    """Move a cell's site towards the one that matches moments. Returns the change in its working response."""
    raw, y = cell[layout.cell_raw :], layout.cell_w + layout.width - 1
    offset, wanted = raw[RAW_OFFSET], site.precision * (site.response - cavity.fitted)
    slope = cell[WEIGHT] * (cell[y] + offset - cavity.fitted)
    change = _DAMPING * (wanted - slope)
    cell[WEIGHT] += _DAMPING * (site.precision - cell[WEIGHT])
    if change * wanted > 0.0:
        cell[WEIGHT] = max(cell[WEIGHT], abs(change) / _MAX_MOVE)
    before, cell[y] = cell[y], cavity.fitted + (slope + change) / cell[WEIGHT] - offset
    raw[RAW_CONSTANT] = _constant(site, cell[WEIGHT], cell[y] + offset, cavity.mean, cavity.variance)
    return float(cell[y] - before)


@jit_inline
def _frozen_share(layout: KernelLayout, record: Floats, cells: Floats) -> float:
    """Of a record's weight, the share whose sites are no longer revised."""
    revised = 0.0
    for index in range(len(cells)):
        if is_revised(layout, cells[index]):
            revised += cells[index, layout.cell_raw + RAW_WEIGHT]
    return float(max(1.0 - revised / max(record[layout.one], 1e-300), 0.0))


def site_revision(family: Likelihood) -> Callable[[KernelLayout, Floats, Floats, Floats, Workspace], None]:
    """The part of a kernel that takes a damped step for all of a record's loaded cells at once."""
    site_of, tally = family.site, family.parameters.tally

    @jit_inline
    def revise(layout: KernelLayout, record: Floats, cells: Floats, params: Floats, work: Workspace) -> None:
        fit_individual(layout, cells, params, record[CLOCK], work)
        own, evidence = own_parameters(layout, params), record[layout.record.evidence :][: layout.totals]
        # Frozen events go on counting for the family's parameters, by the record's average evidence.
        scale(evidence, _frozen_share(layout, record, cells))
        for index in range(len(cells)):
            cell, raw = cells[index], cells[index, layout.cell_raw :]
            if not is_revised(layout, cell):
                continue
            if raw[RAW_WEIGHT] > _NEGLIGIBLE:
                cavity = _cavity(layout, cell, index, params, work)
                site = site_of(raw[RAW_Y], raw[RAW_WEIGHT], cavity.mean, cavity.variance, own, work.evidence)
                tally(evidence, 1.0, work.evidence)
                work.e[index, layout.width - 1] += _move(layout, cell, cavity, site)
            record[layout.record.constant] += raw[RAW_CONSTANT]

    return revise

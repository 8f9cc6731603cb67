"""Expectation propagation for a binary or count response: each event stands in its cell as a Gaussian site."""

import math
from typing import NamedTuple

from semastream_models.estimators.mixed.crossed.families import match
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
from semastream_models.estimators.mixed.crossed.level_sums import first_column
from semastream_models.estimators.mixed.crossed.merging import is_revised
from semastream_models.estimators.mixed.crossed.residuals import level_variance, subtract_individual
from semastream_models.families.base import MAX_VARIANCE, Site, clip_eta
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.numeric.vectors import dot, quadratic

_DAMPING = 0.7
_MAX_LEVERAGE = 0.95
_NEGLIGIBLE = 1e-9
# A count far above its forecast has a steep site with little curvature, which could throw η far past it. So a site is
# made precise enough that what is new in its slope cannot move η by more than this. A settled site is left as it is.
_MAX_MOVE = 1.5
_ORDINARY_SLOPE = 4.0


class _Belief(NamedTuple):
    """About a cell's linear predictor, without the offset."""

    mean: float
    cavity_mean: float  # without the cell's own site
    cavity_variance: float


@jit_inline
def first_site(layout: KernelLayout, y: float, weight: float, mean: float, variance: float, dispersion: float) -> Site:
    """The site of a new event, from its forecast."""
    if layout.cell_raw == layout.cell_parts[1]:
        return Site(weight, y, 0.0, 0.0, 0.0)
    mean, variance = clip_eta(mean), min(variance, MAX_VARIANCE)
    site = match(layout.family, y, weight, mean, variance, dispersion)
    slope = site.precision * (site.response - mean) / (1.0 + site.precision * variance)
    precision = max(site.precision, (abs(slope) - _ORDINARY_SLOPE) / _MAX_MOVE)
    response = mean + slope * (variance + 1.0 / precision)
    return Site(precision, response, _constant(site, precision, response, mean, variance), 0.0, 0.0)


@jit_inline
def _constant(site: Site, precision: float, response: float, mean: float, variance: float) -> float:
    """The constant with which another precision and response have the site's mass under a belief."""
    old, new = 1.0 + site.precision * variance, 1.0 + precision * variance
    squares = precision * (response - mean) ** 2 / new - site.precision * (site.response - mean) ** 2 / old
    return site.constant + 0.5 * (squares + math.log(new / old))


@jit_inline
def _belief(layout: KernelLayout, cell: Floats, index: int, params: Floats, work: Workspace) -> _Belief:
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
    mean, shared = w[layout.width - 1] - residual, max(quadratic(params[layout.params.covariance :], residuals), 0.0)
    return _Belief(mean, mean - residual * weight * variance, min(variance + shared, MAX_VARIANCE))


@jit_inline
def _revise(layout: KernelLayout, record: Floats, cell: Floats, belief: _Belief, dispersion: float) -> float:
    """Move a cell's site towards the one that matches moments. Returns the change in its working response."""
    raw, y = cell[layout.cell_raw :], layout.cell_w + layout.width - 1
    offset, variance = raw[RAW_OFFSET], belief.cavity_variance
    mean, cavity = clip_eta(belief.mean + offset), clip_eta(belief.cavity_mean + offset)
    site = match(layout.family, raw[RAW_Y], raw[RAW_WEIGHT], cavity, variance, dispersion)
    slope = cell[WEIGHT] * (cell[y] + offset - mean)
    change = _DAMPING * (site.precision * (site.response - mean) - slope)
    cell[WEIGHT] += _DAMPING * (site.precision - cell[WEIGHT])
    if change * site.precision * (site.response - mean) > 0.0:
        cell[WEIGHT] = max(cell[WEIGHT], abs(change) / _MAX_MOVE)
    before, cell[y] = cell[y], mean + (slope + change) / cell[WEIGHT] - offset
    raw[RAW_CONSTANT] = _constant(site, cell[WEIGHT], cell[y] + offset, cavity, variance)
    record[layout.record.dispersion] += site.dispersion_information
    record[layout.record.dispersion + 1] += site.dispersion_target
    return float(cell[y] - before)


@jit_inline
def revise_sites(layout: KernelLayout, record: Floats, cells: Floats, params: Floats, work: Workspace) -> None:
    """A damped step for all of the loaded cells at once."""
    record[layout.record.dispersion] = record[layout.record.dispersion + 1] = 0.0
    for index in range(len(cells)):
        cell = cells[index]
        if is_revised(layout, cell):
            if cell[layout.cell_raw + RAW_WEIGHT] > _NEGLIGIBLE:
                belief, dispersion = _belief(layout, cell, index, params, work), params[layout.params.dispersion]
                work.e[index, layout.width - 1] += _revise(layout, record, cell, belief, dispersion)
            record[layout.record.constant] += cell[layout.cell_raw + RAW_CONSTANT]

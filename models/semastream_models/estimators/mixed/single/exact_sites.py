"""Sites from the exact posterior of a single effect, for individuals of whom little is known.

Their posterior is skewed, and expectation propagation then understates Φ: by a sixth with two or three binary events
each and a Φ of 9, and by as much where ones are rare.

Here each site is the regression of its event's score on η under the exact posterior. By Stein's lemma such sites
give that posterior's mean and variance, and so the exact likelihood's scores for β and Φ.
"""

import math
from collections.abc import Callable

import numpy as np

from semastream_models.estimators.mixed.single.layout import NODES, KernelLayout, Params, Workspace, record_parts
from semastream_models.estimators.mixed.single.loop import project
from semastream_models.estimators.mixed.single.recent import (
    EVENT_CLOCK,
    OFFSET,
    PRECISION,
    RESPONSE,
    SITE_CONSTANT,
    WEIGHT,
    Y,
    event_at,
    filled,
    replace_site,
)
from semastream_models.estimators.mixed.single.records import solve_effects
from semastream_models.families.base import Likelihood
from semastream_models.families.quadrature import Site, site_of
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import dot
from semastream_models.state.arrays import CLOCK
from semastream_models.state.decay import decay_factor

# The trapezoid rule, in standard deviations of the Gaussian approximation.
_GRID = np.linspace(-5.25, 5.25, NODES)
# The exact posterior pays for itself above this variance of η. It takes β as known, so β must be nearly that.
_MIN_VARIANCE, _MAX_SHARED_VARIANCE = 0.3, 0.25


@jit_inline
def needs_exact_sites(layout: KernelLayout, record: Floats, shared_variance: float, work: Workspace) -> bool:
    if len(layout.z) != 1 or not layout.kept:
        return False
    variance = work.k[0, 0] * work.gz[0, layout.z[0]] / record_parts(layout, record).gram[layout.one]
    return bool(variance > _MIN_VARIANCE and shared_variance < _MAX_SHARED_VARIANCE * (1.0 + variance))


@jit_inline
def _standardise(heights: Floats) -> tuple[float, float]:
    """Turn log heights into probabilities, and return the mean and the variance of the grid under them."""
    peak, mass, first, second = -math.inf, 0.0, 0.0, 0.0
    for node in range(NODES):
        peak = max(peak, heights[node])
    for node in range(NODES):
        heights[node] = math.exp(heights[node] - peak)
        mass += heights[node]
    for node in range(NODES):
        heights[node] /= mass
        first += heights[node] * _GRID[node]
        second += heights[node] * _GRID[node] ** 2
    return first, second - first * first


@jit_inline
def _exchanged(event: Floats, mean: float, variance: float, slope: float, precision: float) -> Site:
    """The new site. Its constant leaves the site's mean under the posterior, and so the log-likelihood, as it was."""
    site = site_of(0.0, slope, precision, mean, 0.0)
    constant = event[SITE_CONSTANT] + site.precision * ((site.response - mean) ** 2 + variance) / 2
    constant -= event[PRECISION] * ((event[RESPONSE] - mean) ** 2 + variance) / 2
    return Site(site.precision, site.response + event[OFFSET], constant)


def exact_reviser(family: Likelihood) -> Callable[[KernelLayout, Floats, Params, Workspace], None]:
    density = family.density

    @jit
    def revise(layout: KernelLayout, record: Floats, params: Params, work: Workspace) -> None:
        """Replace the sites of the record that is loaded, whose Gaussian approximation places the nodes."""
        solve_effects(layout, params, work)
        centre, deviation, heights = work.effects[0], math.sqrt(work.k[0, 0]), work.nodes[layout.kept]
        for node in range(NODES):
            heights[node] = -(_GRID[node] ** 2) / 2
        for position in range(filled(layout, record)):
            event = event_at(layout, record_parts(layout, record).events, position)
            columns, share = event[1 - layout.width :], decay_factor(layout.decay, event[EVENT_CLOCK], record[CLOCK])
            population = dot(params.beta, columns)
            for node in range(NODES if event[WEIGHT] else 0):
                eta = population + columns[layout.z[0]] * (centre + deviation * _GRID[node])
                at = density(event[Y], eta + event[OFFSET], params.own)
                heights[node] += share * (
                    event[WEIGHT] * at.value + event[PRECISION] * (event[RESPONSE] - eta) ** 2 / 2
                )
                work.nodes[position, node] = event[WEIGHT] * at.slope
        middle, spread = _standardise(heights)
        # A posterior that is far from its approximation is not resolved by these nodes.
        for position in range(filled(layout, record) if abs(middle) < 1.0 and 0.3 < spread < 3.0 else 0):
            event = event_at(layout, record_parts(layout, record).events, position)
            now = project(layout, params, event[1 - layout.width :], work)
            share = decay_factor(layout.decay, event[EVENT_CLOCK], record[CLOCK])
            scale, slope, product = work.z[0] * deviation, 0.0, 0.0
            for node in range(NODES):
                slope += heights[node] * work.nodes[position, node]
                product += heights[node] * work.nodes[position, node] * (_GRID[node] - middle)
            if event[WEIGHT] and abs(scale) > 1e-3:
                mean, precision = now.population + work.z[0] * centre + scale * middle, -product / (scale * spread)
                site = _exchanged(event, mean, scale * scale * spread, slope, precision)
                replace_site(layout, record, event, site, share, now.own_variance, work)

    return revise

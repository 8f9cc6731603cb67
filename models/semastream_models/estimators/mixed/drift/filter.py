"""The Kalman filter of the record in a workspace. It carries its derivatives by θ along, and so gives θ's score.

The derivatives of the mean by β are the extra columns of de Jong's augmented filter.
"""

import math
from collections.abc import Callable
from functools import cache

from semastream_models.estimators.mixed.drift.layout import (
    COUNTS,
    NUDGE,
    OFFSET,
    OMEGA2,
    OWN,
    RATE,
    TIME,
    WEIGHT,
    Shape,
    Workspace,
    Y,
    sums_parts,
)
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill, scale
from semastream_models.state.arrays import CLOCK, N

WILD = 25.0
"""A number whose squared standardised residual is larger has its pull damped, so that it moves nothing far."""

Learn = Callable[[Shape, Floats, Floats, float, float, Workspace], tuple[float, float]]


@jit_inline
def _packed_at(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column if row >= column else column * (column + 1) // 2 + row


@jit
def start(shape: Shape, work: Workspace) -> None:
    """Make the filter that of a stranger: no mean, and the covariance of the population."""
    effects, column = len(shape.z), work.loading
    for row in range(effects + 1):
        fill(work.mean[row], 0.0)
    for row in range(len(work.covariance)):
        fill(work.covariance[row], 0.0)
    # Φ is the sum over L's columns c of D c c'.
    for at in range(effects):
        fill(column, 0.0)
        column[at], variance = 1.0, math.exp(work.setting[1 + at])
        for entry in range(len(shape.lower)):
            if shape.lower[entry, 1] == at:
                column[shape.lower[entry, 0]] = work.setting[1 + effects + entry]
        for row in range(effects):
            for other in range(row + 1):
                dual = work.covariance[_packed_at(row, other)]
                dual[1 + at] = variance * column[row] * column[other]
                dual[0] += dual[1 + at]
        for entry in range(len(shape.lower)):
            row = shape.lower[entry, 0]
            for other in range(effects if shape.lower[entry, 1] == at else 0):
                work.covariance[_packed_at(row, other), 1 + effects + entry] = (
                    variance * column[other] * (1.0 + (row == other))
                )
    work.covariance[-1, 0] = work.covariance[-1, shape.omega] = work.setting[shape.dual + OMEGA2]


@jit_inline
def _fade(shape: Shape, kept: float, by_tau: float, work: Workspace) -> None:
    """Let time pass, so that a share `kept` of the drift is left. `by_tau` is that share's derivative."""
    drift, omega2 = len(shape.z), work.setting[shape.dual + OMEGA2]
    for other in range(drift + 1):
        dual = work.covariance[_packed_at(drift, other)] if other < drift else work.mean[drift]
        before = dual[0]
        scale(dual, kept)
        dual[shape.tau] += before * by_tau
    own, renewed = work.covariance[-1], omega2 * (1.0 - kept * kept)
    before = own[0]
    scale(own, kept * kept)
    own[0] += renewed
    own[shape.omega] += renewed
    own[shape.tau] += 2.0 * kept * by_tau * (before - omega2)


@jit_inline
def forecast(shape: Shape, event: Floats, work: Workspace) -> float:
    """Move the filter on to an event, and write what it says of the event's η. Returns the time that has passed.

    A late event leaves the filter where it is. The drift at its time is the present one, faded backwards.
    """
    drift, omega2 = len(shape.z), work.setting[shape.dual + OMEGA2]
    gap = event[TIME] - work.record[CLOCK] if work.record[N] else 0.0
    distance = abs(gap) * work.setting[shape.dual + RATE]
    kept = math.exp(-distance)
    by_tau = kept * distance
    if gap >= 0.0:
        _fade(shape, kept, by_tau, work)
        work.record[CLOCK], kept, by_tau = event[TIME], 1.0, 0.0

    loading, eta, variance, beta = work.loading, work.eta, work.variance, work.setting[shape.beta : shape.dual]
    for at in range(drift):
        loading[at] = event[shape.z[at]]
    loading[drift] = kept
    fill(eta[: shape.beta], 0.0)
    copy(eta[shape.beta :], event)
    eta[0], eta[shape.tau] = event[OFFSET] + dot(beta, event), work.mean[drift, 0] * by_tau
    fill(variance, 0.0)
    for row in range(drift + 1):
        cross = work.cross[row]
        fill(cross, 0.0)
        for column in range(drift + 1):
            add_scaled(cross, loading[column], work.covariance[_packed_at(row, column)])
        cross[shape.tau] += work.covariance[_packed_at(row, drift), 0] * by_tau
        add_scaled(variance, loading[row], cross)
        add_scaled(eta, loading[row], work.mean[row])
    unknown = omega2 * (1.0 - kept * kept)
    variance[0] = max(variance[0] + unknown, 0.0)
    variance[shape.omega] += unknown
    variance[shape.tau] += (work.cross[drift, 0] - 2.0 * kept * omega2) * by_tau
    return max(gap, 0.0)


@jit_inline
def _differentiate(gain: float, shrink: float, gain_slope: float, shrink_slope: float, work: Workspace) -> None:
    """Write the derivatives by θ of a step's gain and shrink, from their slopes by η's variance.

    The slopes by its mean follow from those, since a Gaussian convolution obeys the heat equation.
    """
    by_gain, by_shrink, variance = work.by_gain, work.by_shrink, work.variance
    fill(by_gain, 0.0)
    add_scaled(by_gain, -shrink, work.eta)
    for at in range(1, len(variance)):
        by_gain[at] += gain_slope * variance[at]
        by_shrink[at] = shrink_slope * variance[at] - 2.0 * (gain_slope + gain * shrink) * work.eta[at]
    by_gain[0] = 0.0


@jit_inline
def _update(gain: float, shrink: float, work: Workspace) -> None:
    """m += c·gain and P −= cc'·shrink, for c in `cross`."""
    by_gain, by_shrink = work.by_gain, work.by_shrink
    for row in range(len(work.cross)):
        cross = work.cross[row]
        add_scaled(work.mean[row], cross[0], by_gain)
        add_scaled(work.mean[row, : len(cross)], gain, cross)
        for column in range(row + 1):
            dual, other = work.covariance[_packed_at(row, column)], work.cross[column]
            first, second, both = shrink * cross[0], shrink * other[0], cross[0] * other[0]
            for at in range(1, len(dual)):
                dual[at] -= first * other[at] + second * cross[at] + both * by_shrink[at]
            dual[0] -= both * shrink


@jit_inline
def _add_square(quadratic: Floats, weight: float, dual: Floats, setting: Floats) -> None:
    """Add information weight·vv' about the setting's θ, for the derivatives v in a dual. Its value is overwritten."""
    dual[0] = -dot(dual[1:], setting[1:])
    add_outer(quadratic, weight, dual)


@cache
def learner(family: Likelihood) -> Learn:
    """The part that learns the event just forecast, and adds its evidence on θ to `sums`, times `sign`.

    It returns the gain and the shrink: η's mean moves by its variance times the one, and its variance by minus its
    square times the other.
    """
    exact, step = family.is_own_site, family.step

    @jit_inline
    def learn(
        shape: Shape, event: Floats, sums: Floats, sign: float, wild: float, work: Workspace
    ) -> tuple[float, float]:
        setting, eta, variance, score, spare = work.setting, work.eta, work.variance, work.score, work.spare
        parts, sign, own, first = sums_parts(shape, sums), sign * setting[COUNTS], shape.dual + OWN, shape.tau + 1
        y, weight = event[Y], event[WEIGHT]
        if exact:
            variance[first] += setting[own] / weight
            precision, error = 1.0 / (variance[0] + setting[own] / weight), y - eta[0]
            square = error * error * precision
            shrink = precision * (wild / square if square > wild else 1.0)
            gain, by_variance = error * shrink, 0.5 * precision * (min(square, wild) - 1.0)
            loss = wild * (1.0 + math.log(square / wild)) if square > wild else square
            value = 0.5 * (math.log(precision / (2.0 * math.pi)) - loss)
            _differentiate(gain, shrink, -gain * shrink, -shrink * shrink, work)
        else:
            value, gain, shrink = step(y, weight, eta[0], variance[0], setting[own : own + shape.own])
            precision, by_variance, nudge = shrink, 0.5 * (gain * gain - shrink), NUDGE * (variance[0] + NUDGE)
            nudged = step(y, weight, eta[0], variance[0] + nudge, setting[own : own + shape.own])
            _differentiate(gain, shrink, (nudged.gain - gain) / nudge, (nudged.shrink - shrink) / nudge, work)
        fill(score, 0.0)
        add_scaled(score[: shape.beta], by_variance, variance)
        # The information through η's mean and through the rest is kept apart. In the square of the whole score, an
        # error that many individuals share would tie the variances to β for good.
        if exact:
            copy(spare[: shape.beta], variance)
            _add_square(parts.quadratic, sign * 0.5 * precision * precision, spare[: shape.beta], setting)
        else:
            for at in range(first, shape.beta):
                own += shape.own
                nudged = step(y, weight, eta[0], variance[0], setting[own : own + shape.own])
                score[at] += (nudged.log_probability - value) / NUDGE
                work.by_gain[at] += (nudged.gain - gain) / NUDGE
                work.by_shrink[at] += (nudged.shrink - shrink) / NUDGE
            _add_square(parts.quadratic, sign, score[: shape.beta], setting)
        copy(spare, eta)
        _add_square(parts.quadratic, sign * precision, spare, setting)
        add_scaled(score, gain, eta)
        _update(gain, shrink, work)
        work.record[N] += 1.0
        score[0] = value - dot(score[1:], setting[1:])
        add_scaled(parts.linear, sign, score)
        return gain, shrink

    return learn


@jit
def move(shape: Shape, setting: Floats, work: Workspace) -> None:
    """Take the filter to another θ to first order, which is exact for β. Variances move on the log scale."""
    change, factors = work.spare, work.loading
    change[0] = 0.0
    for at in range(1, shape.dual):
        change[at] = setting[at] - work.setting[at]
        if at < shape.beta:
            change[at] = min(max(change[at], -1.0), 1.0)  # a tangent says little about what lies further off
    for row in range(len(factors)):
        work.mean[row, 0] += dot(change, work.mean[row])
        own = work.covariance[_packed_at(row, row)]
        factors[row] = math.exp(0.5 * min(max(dot(own, change) / own[0], -2.0), 2.0)) if own[0] > 0.0 else 1.0
        for column in range(row + 1):
            scale(work.covariance[_packed_at(row, column)], factors[row] * factors[column])
        if own[0] == 0.0 and row < len(shape.z):  # the effect of a level that was added to the model later
            own[0] = own[1 + row] = math.exp(setting[1 + row])
    copy(work.setting, setting)

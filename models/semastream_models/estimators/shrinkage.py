"""The four shrinkage estimators of chapter 3 of Ippel's thesis, for each individual's rate of ones.

The thesis updates sums of squares about a moving mean, which go stale. Here the sums hold raw moments, so every
estimator but `ml` equals its offline form after every event. Unscaled, a = asin(1 − 2p) has variance 1 / n.
"""

import math
from typing import ClassVar, Literal, NamedTuple, get_args

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Belief, Estimator, Summary
from semastream_models.estimators.priors import Z95
from semastream_models.estimators.warnings import Warnings, check_constant, check_groups, closing_lines
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, lean_kernel
from semastream_models.spec.design import INTERCEPT
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import (
    CLOCK,
    COUNT,
    DETAILS,
    INDIVIDUALS,
    LOWER,
    PARAMS_HEADER,
    POPULATION,
    PREDICTED,
    RECORD_HEADER,
    SUMS_HEADER,
    UPDATED,
    UPPER,
    VARIANCE,
    Batch,
    N,
    State,
    count_event,
    erase_record,
)
from semastream_models.state.decay import Decay, add_up, decay_factor, decay_step, latest_clock, share_in
from semastream_models.state.layout import SCALAR, Layout
from semastream_models.state.schedule import parameter_update_is_due
from semastream_models.text import number, table

ShrinkageEstimator = Literal["beta_binomial", "james_stein", "ml", "heuristic"]
_BETA_BINOMIAL, _JAMES_STEIN, _ML, _HEURISTIC = range(4)

# A record: its weighted count of events and of ones, and its weight in the scoring equation for τ².
_TRIALS, _ONES, _SCORING_WEIGHT = range(len(RECORD_HEADER), len(RECORD_HEADER) + 3)
# The parameters: p̄, the mean arcsine, M̂ of (3.16), β̂ of (3.6), and τ² on the scale of the arcsines.
_PARAMS = ("rate", "centre", "strength", "stein", "tau2")
_RATE, _CENTRE, _STRENGTH, _STEIN, _TAU2 = range(len(PARAMS_HEADER), len(PARAMS_HEADER) + len(_PARAMS))

_MIN_STRENGTH, _MAX_STRENGTH = 0.25, 1e9
_EDGE = 1e-6


class _Moments(NamedTuple):
    """Sums over individuals, each with n events, k ones, arcsine a and scoring weight v."""

    weight: float  # n
    mass: float  # 1
    ones: float  # k
    k2_over_n: float
    over_n: float
    n2: float
    a: float
    na: float
    na2: float
    v: float
    va: float
    v_excess: float  # v (a² − 1/n)


class ShrinkageOptions(Options):
    can_drift = False

    adjustable: ClassVar[frozenset[str]] = Options.adjustable | {"estimator"}

    estimator: ShrinkageEstimator = "beta_binomial"


@jit
def _arcsine(rate: float) -> float:
    return math.asin(min(max(1.0 - 2.0 * rate, -1.0), 1.0))


@jit
def _contribute(decay: Decay, record: Floats, shard_sums: Floats, sign: float) -> None:
    n, k, v = record[_TRIALS], record[_ONES], record[_SCORING_WEIGHT]
    if n > 0.0:
        share, a = sign * share_in(decay, shard_sums, record[CLOCK]), _arcsine(k / n)
        moments = _Moments(n, 1.0, k, k * k / n, 1 / n, n * n, a, n * a, n * a * a, v, v * a, v * (a * a - 1 / n))
        for at, moment in enumerate(moments):
            shard_sums[decay.first + at] += share * moment


@jit
def _renew(decay: Decay, record: Floats, shard_sums: Floats, params: Floats) -> None:
    record[_SCORING_WEIGHT] = 1.0 / (1.0 / record[_TRIALS] + params[_TAU2]) ** 2
    _contribute(decay, record, shard_sums, 1.0)


@jit
def _beta_strength(m: _Moments, rate: float) -> float:
    """M̂ of (3.16), kept positive.

    Its denominator is negative if individuals differ less than chance allows, but also if their counts merely differ a
    lot. Kleinman's moment estimator, which weights the noise as it weights the squares, tells the two apart.
    """
    noise, squares = rate * (1.0 - rate), max(m.k2_over_n - m.ones * rate, 0.0)
    if m.mass < 1.5 or m.weight - m.mass < 0.5:
        return 1.0
    s2 = m.mass * squares / ((m.mass - 1.0) * m.weight)
    if s2 > noise * m.over_n / m.mass:
        strength = (noise - s2) / (s2 - noise * m.over_n / m.mass)
    elif squares > noise * (m.mass - 1.0):
        strength = noise * (m.weight - m.n2 / m.weight - m.mass + 1.0) / (squares - noise * (m.mass - 1.0)) - 1.0
    else:
        strength = _MAX_STRENGTH
    return min(max(strength, _MIN_STRENGTH), _MAX_STRENGTH)


@lean_kernel
def _solve(decay: Decay, state: State, total: Floats) -> None:
    add_up(decay, state.sums, total)
    t, params = total[decay.first :], state.params
    m = _Moments(t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], t[9], t[10], t[11])
    if total[N] == 0.0 or min(m.weight, m.mass, m.v) <= 0.0:
        params[_RATE], params[_CENTRE], params[_STRENGTH], params[_STEIN], params[_TAU2] = 0.5, 0.0, 1.0, 1.0, 0.0
        return
    rate, centre = min(max(m.ones / m.weight, 0.0), 1.0), m.a / m.mass
    squares = m.na2 - 2.0 * centre * m.na + centre * centre * m.weight
    params[_RATE], params[_CENTRE], params[_STRENGTH] = rate, centre, _beta_strength(m, rate)
    params[_STEIN] = min(max(m.mass - 2.0, 0.0) / squares, 1.0) if squares > 1e-9 else 1.0
    # The root of (3.13), with each individual's weight as of their last event or sweep.
    params[_TAU2] = max((m.v_excess - 2.0 * centre * m.va) / m.v + centre * centre, 0.0)


@lean_kernel
def _estimate(estimator: int, params: Floats, trials: float, ones: float) -> float:
    if trials < 1e-9:
        estimate = params[_RATE]
    elif estimator in (_BETA_BINOMIAL, _HEURISTIC):
        strength = params[_STRENGTH]
        factor = strength / (strength + trials) if estimator == _BETA_BINOMIAL else 1.0 / math.sqrt(max(trials, 1.0))
        estimate = (1.0 - factor) * ones / trials + factor * params[_RATE]  # (3.1)
    else:
        factor = params[_STEIN] if estimator == _JAMES_STEIN else 1.0 / (1.0 + trials * params[_TAU2])  # (3.11)
        estimate = (1.0 - math.sin((1.0 - factor) * _arcsine(ones / trials) + factor * params[_CENTRE])) / 2  # (3.7)
    return min(max(estimate, _EDGE), 1.0 - _EDGE)


@jit
def _interval(rate: float, evidence: float, out: Floats) -> None:
    """Wilson's interval, for as many events as the individual and the population's prior are worth together."""
    spread = Z95 * Z95 / evidence
    middle = (rate + spread / 2) / (1.0 + spread)
    half_width = math.sqrt(spread * rate * (1.0 - rate) + spread * spread / 4) / (1.0 + spread)
    out[LOWER], out[UPPER] = min(max(middle - half_width, 0.0), rate), max(min(middle + half_width, 1.0), rate)


@batch_kernel
def _run(decay: Decay, estimator: int, frozen: bool, state: State, batch: Batch, start: int, total: Floats) -> int:
    params = state.params
    add_up(decay, state.sums, total)
    for row in range(start, len(batch.y)):
        slot, out, y = batch.slots[row], batch.out[row], batch.y[row]
        record, shard_sums = state.records[slot], state.sums[batch.shards[row]]
        age = decay_step(decay, state.sums, record, batch.time[row])
        trials, ones = age.kept * record[_TRIALS], age.kept * record[_ONES]
        out[PREDICTED], out[POPULATION] = _estimate(estimator, params, trials, ones), _estimate(estimator, params, 0, 0)
        out[VARIANCE] = out[PREDICTED] * (1.0 - out[PREDICTED])
        _interval(out[PREDICTED], trials + (params[_STRENGTH] if frozen else min(params[_STRENGTH], total[N] + 1)), out)
        if batch.forget[row]:
            _contribute(decay, record, shard_sums, -1.0)
            erase_record(state, slot)
        elif not math.isnan(y):
            _contribute(decay, record, shard_sums, -1.0)
            trials, ones = trials + age.weight, ones + age.weight * y
            record[CLOCK], record[_TRIALS], record[_ONES] = age.clock, trials, ones
            _renew(decay, record, shard_sums, params)
            count_event(state, record, slot, batch.shards[row], 1.0 / max(total[decay.first], 1.0))
        if not frozen and (batch.forget[row] or not math.isnan(y)):
            _solve(decay, state, total)
        out[COUNT], out[UPDATED] = record[N], _estimate(estimator, params, trials, ones)
        out[DETAILS] = out[UPDATED] - _estimate(estimator, params, 0, 0)
        if parameter_update_is_due(decay, state):
            return row + 1
    return len(batch.y)


@batch_kernel
def _sweep(decay: Decay, state: State, slots: Ints) -> None:
    for slot in slots:
        _contribute(decay, state.records[slot], state.sums[state.shard_of[slot]], -1.0)
        _renew(decay, state.records[slot], state.sums[state.shard_of[slot]], state.params)
        state.changed[slot] = True


@batch_kernel
def _contribute_all(decay: Decay, records: Floats, shard_sums: Floats) -> None:
    for at in range(len(records)):
        _contribute(decay, records[at], shard_sums, 1.0)


@batch_kernel
def _believe(decay: Decay, estimator: int, state: State, slots: Ints, rates: Floats, trials: Floats) -> None:
    now = latest_clock(state.sums)
    for row, slot in enumerate(slots):
        record = state.records[slot]
        kept = decay_factor(decay, record[CLOCK], now)
        trials[row] = kept * record[_TRIALS]
        rates[row] = _estimate(estimator, state.params, trials[row], kept * record[_ONES])


def _rate_of(angle: Floats) -> Floats:
    return np.asarray((1.0 + np.sin(angle.clip(-math.pi / 2, math.pi / 2))) / 2)


class Shrinkage(Estimator[ShrinkageOptions]):
    """An individual's own rate, pulled towards the population's at the moment that it is needed."""

    details = (INTERCEPT,)
    record = Layout(**RECORD_HEADER, trials=SCALAR, ones=SCALAR, scoring_weight=SCALAR)
    sums = Layout(**SUMS_HEADER, **dict.fromkeys(_Moments._fields, SCALAR))
    params = Layout(**PARAMS_HEADER, **dict.fromkeys(_PARAMS, SCALAR))

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        super().__init__(spec, origin)
        design, options = self.design, self.options
        self.refuse_weights_and_offsets()
        if design.variables or len(design.factors) != 1 or design.random.products != ((),):
            raise ModelError('a shrinkage formula has the form "y ~ (1 | id)": for covariates, use kind = "logistic"')
        self._estimator = get_args(ShrinkageEstimator).index(options.estimator)

    def initial_params(self) -> Floats:
        params = super().initial_params()
        params[[_RATE, _STRENGTH, _STEIN]] = 0.5, 1.0, 1.0
        return params

    def columns(self, rows: Rows) -> Floats:
        return np.empty((len(rows.values), 0))

    def run(self, state: State, batch: Batch, row: int) -> int:
        return _run(self.decay, self._estimator, self.frozen, state, batch, row, np.empty(self.sums.size))

    def solve(self, state: State) -> None:
        if not self.frozen:
            _solve(self.decay, state, np.empty(self.sums.size))

    def sweep(self, state: State, slots: Ints) -> None:
        _sweep(self.decay, state, slots)

    def sweep_rate(self, state: State) -> float:
        return super().sweep_rate(state) if self._estimator == _ML else 0.0

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        _contribute_all(self.decay, records, sums)
        return sums

    def summary(self, state: State) -> Summary:
        state = state._replace(params=state.params.copy())
        self.solve(state)
        heading, params = self.heading(state), state.params
        mean_count = heading["n"] / max(heading["individuals"], 1)
        own = {
            "beta_binomial": {"prior_events": params[_STRENGTH]},
            "james_stein": {"factor": params[_STEIN]},
            "ml": {"tau2": params[_TAU2] * mean_count},
            "heuristic": {},
        }[self.options.estimator]
        estimates = {key: float(value) for key, value in {"rate": params[_RATE], **own}.items()}
        return {**heading, "estimator": self.options.estimator, **estimates, "warnings": self._warnings(state)}

    def _warnings(self, state: State) -> Warnings:
        total = self.total(state)
        rows, moments = int(total[N]), _Moments._make(total[self.decay.first :].tolist())
        term = {"group": self.id_field, "levels": int(total[INDIVIDUALS]), "terms": self.details}
        constant = check_constant(rows, moments.weight, moments.ones, moments.ones)
        return check_groups(rows, [term], needs_repeats=True) + constant

    def individual(self, state: State, slot: int) -> Summary:
        record = state.records[slot]
        trials, ones = record[[_TRIALS, _ONES]] * decay_factor(self.decay, record[CLOCK], state.sums[:, CLOCK].max())
        rate = _estimate(self._estimator, state.params, trials, ones)
        return {"n": int(record[N]), "rate": rate, "effects": {INTERCEPT: rate - float(state.params[_RATE])}}

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """On the scale of the arcsines, where a rate's variance is one over the events that it rests on."""
        rates, trials = np.empty((2, len(slots)))
        _believe(self.decay, self._estimator, state, slots, rates, trials)
        evidence = trials + min(state.params[_STRENGTH], state.sums[:, N].sum() + 1) + 1.0
        return Belief(np.arcsin(2.0 * rates - 1.0), [(slots, evidence[:, None] ** -0.5)], _rate_of)

    def report(self, summary: Summary) -> str:
        labels = {"prior_events": "Prior events (M)", "factor": "Shrinkage factor", "tau2": "Variance (τ²)"}
        own = [(label, summary[key]) for key, label in labels.items() if key in summary]
        return "\n".join(
            [
                f"Shrinkage estimates, {summary['estimator']} ['shrinkage']",
                f"Formula: {summary['formula']}",
                f"Number of obs: {number(summary['n'])}, groups: {self.id_field}, {summary['individuals']}\n",
                table(["", "Estimate"], [("Population rate", summary["rate"]), *own]),
                *closing_lines(summary),
            ]
        )

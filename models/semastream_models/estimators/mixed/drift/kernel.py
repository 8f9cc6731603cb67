"""The kernel of a mixed model with one grouping factor whose individuals drift."""

import numpy as np

from semastream_models.estimators.base import Belief, Criterion, affordable_sweeps, require_finite
from semastream_models.estimators.mixed.drift.layout import (
    COUNTS,
    OFFSET,
    OMEGA2,
    RATE,
    TIME,
    WEIGHT,
    Params,
    Shape,
    Sums,
    Workspace,
    Y,
    correlated,
    layouts,
    parameter_labels,
    workspace,
)
from semastream_models.estimators.mixed.drift.loop import loops
from semastream_models.estimators.mixed.drift.refit import maximise
from semastream_models.estimators.mixed.drift.theta import Coordinates, Prior, loglik
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units
from semastream_models.estimators.mixed.kernel import Kernel, Moments, Posterior, loadings
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.vectors import pack, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, PARAMS_HEADER, SUMS_HEADER, Batch, N, State

_FEWEST_EVENTS = 8
"""Up to so many, θ is the prior's centre: the scales that it follows still change by orders of magnitude."""


class DriftKernel(Kernel):
    refits_from_events = True
    adoption_sweeps = 1

    def __init__(self, spec: ModelSpec, units: Units) -> None:
        super().__init__(spec, units)
        design, exact = self.design, self.family.is_own_site
        products, (variances, beta) = design.joint.products, parameter_labels(spec)
        kept = [at for at, column in enumerate(products) if column] + [Y, TIME] + [WEIGHT] * spec.weighted
        kept += [OFFSET] * bool(design.formula.offsets and not exact)
        own = len(self.family.parameters.start)
        self.record, self.sums, self.params = layouts(spec, np.array(kept), own)
        self._shape = Shape(
            omega=variances.index("omega"),
            tau=variances.index("tau"),
            beta=len(variances),
            dual=len(variances) + len(beta),
            own=own,
            z=np.array([products.index(column) for column in design.random.products]),
            lower=np.ascontiguousarray(correlated(spec)),
            kept=np.array(kept),
            timed=spec.options.time is not None,
            y_origin=units.y_origin,
            to_user=units.random,
            sums_edges=self.sums.edges[len(SUMS_HEADER) :],
            params_edges=self.params.edges[len(PARAMS_HEADER) :],
        )
        self._coordinates, self._loops = Coordinates(spec, self._shape), loops(self.family)

    def _workspace(self) -> Workspace:
        return workspace(self._shape, self.record, self.sums, len(self.design.joint))

    def _sums(self, sums: Floats) -> Sums:
        return Sums._make(self.sums.views(sums, Sums._fields))

    def _params(self, params: Floats) -> Params:
        return Params._make(self.params.views(params, Params._fields))

    # Events and records

    def run(self, state: State, batch: Batch, row: int) -> int:
        return self._loops.run(self._shape, self.decay, state, batch, row, self._workspace())

    def sweep(self, state: State, slots: Ints) -> None:
        self._loops.sweep(self._shape, state, slots, self._workspace())

    def sweep_rate(self, state: State) -> float:
        counts = state.sums[:, : len(SUMS_HEADER)].sum(axis=0)
        return affordable_sweeps(self.decay, counts[INDIVIDUALS], counts[N], self.record.size)

    def contribute(self, records: Floats, sums: Floats) -> None:
        """A record drops its events, so no sum can be had from the records."""
        sums[len(SUMS_HEADER) :] = np.nan

    # Parameters

    def initial_params(self, start: Fit | None) -> Floats:
        params, sums = np.zeros(self.params.size), self._sums(np.zeros(self.sums.size))
        prior = self._coordinates.prior(sums)
        theta = prior.centre if start is None else self._coordinates.of_fit(start)
        self._write(theta, sums, prior, params, counts=start is not None or prior.variance > 0.0)
        return params

    def _write(self, theta: Floats, sums: Sums, prior: Prior, params: Floats, *, counts: bool = True) -> None:
        require_finite(theta)
        parts, coordinates = self._params(params), self._coordinates
        parts.setting[:], parts.phi[:] = coordinates.setting(theta, counts=counts), pack(coordinates.phi(theta))
        parts.covariance[:] = pack(coordinates.covariance(sums, prior))
        # The prior's share keeps a parameter in view while the events say nothing of it, as of a variance near zero.
        parts.metric[:] = unpack(sums.quadratic).diagonal().clip(min=0.0) / max(sums.weight[0], 1.0)
        parts.metric[:] += prior.precision / 10
        unseen = unpack(sums.gram).diagonal()[: len(parts.unseen)] <= 0.0
        parts.unseen[:], parts.gaps[0] = unseen * prior.variance * (not self.frozen), sums.gaps[0]

    def current(self, params: Floats) -> Fit:
        parts = self._params(params)
        return self._coordinates.fit(self._coordinates.of_setting(parts.setting), unpack(parts.covariance))

    def store(self, fit: Fit, state: State) -> None:
        sums = self._sums(self.total(state))
        self._write(self._coordinates.of_fit(fit), sums, self._coordinates.prior(sums), state.params)

    def _next(self, state: State) -> tuple[Floats, Sums, Prior]:
        """θ after the next step, and what that was taken from."""
        sums, parts, coordinates = self._sums(self.total(state)), self._params(state.params), self._coordinates
        prior, theta = coordinates.prior(sums), coordinates.of_setting(parts.setting)
        if sums.weight[0] <= _FEWEST_EVENTS or not (parts.setting[COUNTS] and prior.variance):
            return prior.centre, sums, prior
        if not parts.gaps[0]:
            theta[coordinates.tau] = prior.centre[coordinates.tau]
        return coordinates.stepped(theta, sums, prior), sums, prior

    def solve(self, state: State) -> None:
        theta, sums, prior = self._next(state)
        self._write(theta, sums, prior, state.params, counts=prior.variance > 0.0)

    def estimate(self, state: State, *, cautious: bool) -> Fit:
        theta, sums, prior = self._next(state)
        return self._coordinates.fit(theta, self._coordinates.covariance(sums, prior))

    # Questions

    def loglik(self, state: State, fit: Fit) -> float:
        return loglik(self._sums(self.total(state)), self._coordinates.of_fit(fit))

    def moments(self, state: State) -> Moments:
        sums = self._sums(self.total(state))
        gram, one = unpack(sums.gram), self.design.joint.products.index(())
        return Moments(gram, (gram[one, one], gram[one, -1], gram[-1, -1]), sums.powers)

    def _filters(self, state: State, slots: Ints) -> tuple[Floats, Floats, Floats]:
        """The mean of (b, u) at each one's latest event, its derivatives by β, and its covariance."""
        count, shape, records = len(slots), self._shape, state.records[slots]
        copies = State(records, np.zeros(count, np.int64), np.zeros(count, np.bool_), state.sums.copy(), state.params)
        self.sweep(copies, np.arange(count))
        setting, mean, covariance = (records[:, self.record[block]] for block in ("setting", "mean", "covariance"))
        change = (self._params(state.params).setting - setting)[:, : shape.dual, None]
        change[:, 0], states = 1.0, len(shape.z) + 1
        mean = mean.reshape(count, states, shape.dual)
        covariance = covariance.reshape(count, states * (states + 1) // 2, shape.beta) @ change[:, : shape.beta]
        return (mean @ change)[..., 0], mean[..., shape.beta :], unpack(covariance[..., 0])

    def posterior(self, state: State, factor: int, which: Ints) -> Posterior:
        (mean, _, covariance), sigma2 = self._filters(state, which), self.current(state.params).sigma2
        return Posterior(state.records[which, N], mean[:, :-1], covariance[:, :-1, :-1] / sigma2, mean[:, -1])

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """Its parts are β, each individual's filter, and what is new in the drift at each of their moments."""
        shape, columns = self._shape, self.columns(rows)
        parts, fit = self._params(state.params), self.current(state.params)
        distinct, individual = np.unique(slots, return_inverse=True)
        mean, by_beta, covariance = self._filters(state, distinct)
        omega2, rate = parts.setting[shape.dual + OMEGA2], parts.setting[shape.dual + RATE]
        count, clock = state.records[slots, N], state.records[slots, CLOCK]
        time = rows.time if shape.timed else count
        kept = np.exp(-rate * np.abs(time - clock) * (count > 0))
        x, z = columns[:, : len(fit.beta)], np.column_stack([columns[:, shape.z], kept])
        moment = np.unique(np.column_stack([individual, time]), axis=0, return_inverse=True)[1].ravel()
        shared = x + np.einsum("rs,rsb->rb", z, by_beta[individual])
        return Belief(
            shape.y_origin + rows.offset + x @ fit.beta + (z * mean[individual]).sum(axis=1),
            [
                (0 * slots, loadings(shared, unpack(parts.covariance) + np.diag(parts.unseen))),
                (individual, loadings(z, covariance[individual])),
                (moment, np.sqrt(omega2 * (1.0 - kept**2))[:, None]),
            ],
            lambda eta: self.family.means(eta, 0.0, fit.own),
        )

    def optimum(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Optimum | None:
        shape, coordinates, (live, sums, prior) = self._shape, self._coordinates, self._next(state)
        if events is None or not prior.variance:
            return None
        order = np.lexsort((events[0].time, events[1]))
        order = order[events[0].weight[order] > 0.0]
        rows, slots, work = events[0].take(order), events[1][order], self._workspace()
        shift = shape.y_origin + rows.offset if self.family.is_own_site else 0.0
        time, offset = rows.time if shape.timed else np.arange(len(slots)), rows.offset * (not self.family.is_own_site)
        table = np.column_stack([self.columns(rows), rows.y - shift, time, rows.weight, offset]).astype(np.float64)

        def weigh(theta: Floats) -> Sums:
            work.setting[:] = coordinates.setting(theta)
            self._loops.weigh(shape, table, slots, work)
            return self._sums(work.pending.copy())

        theta, sums, converged = maximise(coordinates, live, prior, weigh)
        fit = coordinates.fit(theta, coordinates.covariance(sums, prior._replace(precision=1e-6 * prior.precision)))
        return Optimum(fit, loglik(sums, theta), converged)

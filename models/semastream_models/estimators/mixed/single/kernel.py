"""What the kernels for one grouping factor, or none, have in common."""

from collections.abc import Hashable, Sequence

import numpy as np

from semastream_models.estimators.base import Belief, require_finite
from semastream_models.estimators.mixed.blocks import within_blocks
from semastream_models.estimators.mixed.fit import Fit, Units, residual_weights
from semastream_models.estimators.mixed.kernel import Kernel, Posterior, loadings
from semastream_models.estimators.mixed.single.layout import KernelLayout, Params, Sums, layouts, scratch, watched_sums
from semastream_models.estimators.mixed.single.loop import forecast_all
from semastream_models.estimators.mixed.single.records import contribute_all, estimate_effects
from semastream_models.estimators.mixed.variance import Equations
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.numeric.matrices import inverse, root, unaliased
from semastream_models.numeric.vectors import pack, packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, N, State
from semastream_models.state.decay import decay_factor
from semastream_models.state.layout import grid
from semastream_models.state.table import learned_slots

# Up to so many individuals and events, a pass over all the records takes about a millisecond.
_FEW_INDIVIDUALS, _FEW_EVENTS = 200, 4000
_MIN_EVENTS, _MAX_PASSES = 16, 8


class Single(Kernel):
    """A kernel that keeps the records of layout.py."""

    def __init__(
        self, spec: ModelSpec, units: Units, extra: Sequence[Hashable], event: Sequence[Hashable] = (), kept: int = 0
    ) -> None:
        """`extra` labels that block of a record, and `event` each of the `kept` events in it."""
        super().__init__(spec, units)
        design, parameters = self.design, self.family.parameters
        self.record, self.sums, self.params = layouts(design, parameters.labels, extra, grid(range(kept), event))
        self.blocks = design.factors[0].blocks if design.factors else ()

        width, one = len(design.joint) + 1, design.joint.products.index(())
        z = np.array([design.joint.products.index(column) for column in design.random.products], dtype=np.int64)
        weights = int(packed_indices(width)[one, one])
        self.watched = watched_sums(self.sums, width, len(z))
        self.layout = KernelLayout(
            fixed=len(design.fixed),
            width=width,
            one=weights,
            events_at=self.record["gram"].start + weights,
            kept=kept,
            event_size=len(event),
            z=z.astype(np.uint64),
            z_rows=packed_indices(width)[z].astype(np.uint64),
            watched=self.watched,
            record_edges=self.record.edges,
            sums_edges=self.sums.edges,
            params_edges=self.params.edges,
            decay=self.decay,
            y_origin=units.y_origin,
            to_user=units.random,
        )
        self.work = scratch(self.layout, parameters.evidence)
        self._zz = packed_indices(width)[np.ix_(z, z)]
        self._doubling = 2.0 - np.eye(len(design.fixed))

    # Sums

    def totals(self, state: State) -> Sums:
        return Sums._make(self.sums.views(self.total(state), Sums._fields))

    def contribute(self, records: Floats, sums: Floats) -> None:
        contribute_all(self.layout, records, sums, self.work)
        for name in ("weight", "peaks", "powers"):
            sums[self.sums[name]] = np.nan

    def events(self, sums: Sums) -> float:
        """How many events of unit weight the sums amount to."""
        return float(sums.gram[self.layout.one])

    def estimable(self, sums: Sums) -> Flags:
        """The columns of X that are not aliased."""
        return unaliased(unpack(sums.gram)[: self.layout.fixed, : self.layout.fixed])

    def residual_squares(self, sums: Sums, beta: Floats) -> float:
        """Σ e'Re."""
        weights = residual_weights(beta, self.layout.width)
        return max(float(weights @ unpack(sums.h) @ weights), 0.0)

    def mean_zz(self, sums: Sums) -> Floats:
        """The mean of zz' over events."""
        return np.asarray(sums.gram[self._zz] / max(self.events(sums), 1e-300))

    def total_a(self, sums: Sums) -> Floats:
        """Σ Z'RZ."""
        return sums.h[self._zz]

    def equations(self, sums: Sums) -> Equations:
        return Equations.unpack(sums.aa, sums.b, sums.uu, sums.noise)

    def neutral(self, mean_zz: Floats) -> Floats:
        """The Γ under which the effects add a variance of one, in equal shares."""
        return inverse(mean_zz * within_blocks(self.blocks)) / max(len(mean_zz), 1)

    def refit_data(self, state: State) -> tuple[Floats, Sums]:
        """Each individual's G, and sums whose G and `extra` are added up afresh. Without ids, there is one G."""
        sums = self.totals(state)
        if self.spec.id_field is None:
            return sums.gram[None], sums
        slots = learned_slots(state)
        weights = np.exp(-self.decay.rate * (state.sums[:, CLOCK].max() - state.records[slots, CLOCK]))
        grams, extra = (state.records[slots, self.record[block]] for block in ("gram", "extra"))
        return grams * weights[:, None], sums._replace(gram=weights @ grams, extra=weights @ extra)

    # Parameters

    def parts(self, params: Floats) -> Params:
        return Params._make(self.params.views(params, Params._fields))

    def current(self, params: Floats) -> Fit:
        parts = self.parts(params)
        half = parts.root.reshape(self._zz.shape)
        covariance = unpack(parts.covariance) / self._doubling
        return Fit(parts.beta, half @ half.T, float(parts.sigma2[0]), covariance, own=parts.own)

    def write(self, fit: Fit, params: Floats) -> Params:
        """The opposite of `current`, but for the family's parameters. Returns the parts of `params`."""
        require_finite(*fit)
        parts = self.parts(params)
        parts.beta[:], parts.root[:], parts.sigma2[0] = fit.beta, root(fit.gamma).ravel(), fit.sigma2
        self.write_covariance(fit.covariance, parts)
        return parts

    def write_covariance(self, covariance: Floats, parts: Params) -> None:
        parts.covariance[:], parts.rank[0] = pack(covariance * self._doubling), np.count_nonzero(covariance.diagonal())

    def all_if_few(self, state: State) -> Ints:
        """The slots of every individual, if there are few of them, with few events, and all are in memory."""
        individuals, events = state.sums[:, INDIVIDUALS].sum(), state.sums[:, N].sum()
        # Until there are repeated events to speak of, there is no optimum to converge to.
        if individuals <= _FEW_INDIVIDUALS and max(_MIN_EVENTS, 1.25 * individuals) <= events <= _FEW_EVENTS:
            slots = learned_slots(state)
            if len(slots) == individuals:
                return slots
        return np.zeros(0, dtype=np.int64)

    def converge(self, state: State, slots: Ints) -> None:
        """Sweep these records and solve again, until nothing moves."""
        for _ in range(_MAX_PASSES):
            before = self.current(state.params.copy())
            self.sweep(state, slots)
            self.solve(state)
            if self.current(state.params).is_close(before):
                return

    # Individuals

    def posterior(self, state: State, factor: int, which: Ints) -> Posterior:
        work, size, now = scratch(self.layout), len(self.details), state.sums[:, CLOCK].max()
        effects, covariance = np.empty((len(which), size)), np.empty((len(which), size, size))
        for at, record in enumerate(state.records[which]):
            kept = decay_factor(self.decay, record[CLOCK], now)
            estimate_effects(self.layout, record[self.record["gram"]], kept, state.params, work)
            effects[at], covariance[at] = work.effects[:size], work.k[:, :size]
        return Posterior(state.records[which, N], effects, covariance)

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        layout, fit, columns = self.layout, self.current(state.params.copy()), self.columns(rows)
        found = np.empty(len(slots)), np.empty((len(slots), layout.fixed)), np.empty((len(slots), *self._zz.shape))
        forecast_all(layout, state, columns, rows.time, slots, found, scratch(layout))
        (mean, innovation, k), unseen = found, self.parts(state.params).unseen
        by_unseen = (columns[:, : layout.fixed] != 0.0) * np.sqrt(fit.sigma2 * unseen)
        shared = np.hstack([loadings(innovation, fit.sigma2 * fit.covariance), by_unseen[:, unseen > 0.0]])
        parts = [(np.zeros_like(slots), shared), (slots, loadings(columns[:, layout.z], fit.sigma2 * k))]
        return Belief(mean + layout.y_origin + rows.offset, parts, lambda eta: self.family.means(eta, 0.0, fit.own))

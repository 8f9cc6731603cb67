"""What SEMA, the paper's method and the mixed logistic model have in common."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, PositiveFloat

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Estimator, Summary
from semastream_models.estimators.mixed import records as kernels
from semastream_models.estimators.mixed.layout import KernelLayout, Params, Sums, layouts, scratch, watched_sums
from semastream_models.estimators.mixed.report import report
from semastream_models.families.binomial import BINOMIAL
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.numeric.matrices import inverse, root, unaliased, whitener
from semastream_models.numeric.vectors import pack, packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, PENDING, SEEN, N, State
from semastream_models.state.decay import decay_factor

SINGULAR = 1e-8
"""A fit is singular if some direction of the effects adds less than this share of σ². lme4's 1e-4, squared."""
CONVERGENCE_WINDOW = 1000
_CANCELLATION = 1e7


class Start(BaseModel):
    """Start values, in the user's units and under the keys of a summary."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    fixed: dict[str, float] = {}
    phi: list[list[float]] | None = None
    sigma2: PositiveFloat = 1.0


class LinearOptions(Options):
    adjustable: ClassVar[frozenset[str]] = Options.adjustable | {"start"}

    start: Start | None = None


LinearOptionsT = TypeVar("LinearOptionsT", bound=LinearOptions)


class Fit(NamedTuple):
    """Parameters about the origin."""

    beta: Floats
    gamma: Floats
    sigma2: float
    covariance: Floats
    """Of β, over σ². Zero for the columns that are left out."""

    @property
    def used(self) -> Flags:
        return self.covariance.diagonal() > 0.0


class Linear(Estimator[LinearOptionsT]):
    """A model that keeps the records of layout.py. A subclass brings its kernel and its estimator."""

    def __init__(self, spec: ModelSpec, origin: Floats, extra: Sequence[Hashable] = ()) -> None:
        super().__init__(spec, origin)
        design, options = self.design, self.options
        self.record, self.sums, self.params = layouts(design, extra)
        self.details = design.random.names
        self.centring = design.centring(origin)
        ones = None if self.family is BINOMIAL else design.fixed.ones
        self._beta_offset = np.zeros(len(design.fixed)) if ones is None else origin[-1] * ones

        width, one = len(design.joint) + 1, design.joint.products.index(())
        z = np.array([design.joint.products.index(column) for column in design.random.products], dtype=np.int64)
        self.layout = KernelLayout(
            fixed=len(design.fixed),
            width=width,
            one=int(packed_indices(width)[one, one]),
            z=z.astype(np.uint64),
            z_rows=packed_indices(width)[z].astype(np.uint64),
            watched=watched_sums(self.sums, width, len(z)),
            record_edges=self.record.edges,
            sums_edges=self.sums.edges,
            params_edges=self.params.edges,
            decay=self.decay,
            y_origin=0.0 if ones is None else float(origin[-1]),
            to_user=self.centring.random,
        )
        self._zz = packed_indices(width)[np.ix_(z, z)]
        self._doubling = 2.0 - np.eye(len(design.fixed))
        self.sweep_cost = len(z) * width**2
        self.work = scratch(self.layout)
        if options.start is not None:
            self.started(options.start)

    @abstractmethod
    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        """The parameters that the sums give. A cautious fit is for predicting from very few events."""

    @abstractmethod
    def loglik(self, sums: Sums, fit: Fit) -> float:
        """The log-likelihood, with each record at its working Γ."""

    @abstractmethod
    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        """Write what the kernel needs for intervals."""

    def columns(self, rows: Rows) -> Floats:
        return self.design.joint.matrix(rows.values, self.centring.origin)

    def started(self, start: Start) -> Floats:
        """Parameters from start values. What is left out is zero for β, and the identity for Φ."""
        names, size = self.design.fixed.names, len(self.details)
        if unknown := sorted(start.fixed.keys() - set(names)):
            raise ModelError(f"start.fixed names {unknown[0]!r}, but the fixed effects are {', '.join(names)}")
        if start.phi is not None and [len(row) for row in start.phi] != [size] * size:
            raise ModelError(f"start.phi must be {size} by {size}, for {', '.join(self.details)}")
        phi = np.eye(size) if start.phi is None else np.reshape(start.phi, (size, size))
        if not np.allclose(root(phi) @ root(phi).T, phi):
            raise ModelError("start.phi must be symmetric and positive semidefinite")
        back = self.design.centring(-self.centring.origin)
        params = np.zeros(self.params.size)
        parts = self.parts(params)
        parts.beta[:] = back.fixed @ (np.array([start.fixed.get(name, 0.0) for name in names]) - self._beta_offset)
        parts.root[:] = (back.random @ root(phi / start.sigma2)).ravel()
        parts.sigma2[0], parts.half_width[0] = start.sigma2, 1.96 * math.sqrt(start.sigma2)
        return params

    def totals(self, state: State) -> Sums:
        return Sums._make(self.sums.views(self.total(state), Sums._fields))

    def parts(self, params: Floats) -> Params:
        return Params._make(self.params.views(params, Params._fields))

    def solve(self, state: State) -> None:
        sums = self.totals(state)
        if not self.frozen and state.sums[:, N].any() and sums.gram[self.layout.one] > 0.0:
            fit = self.estimate(sums, cautious=True)
            self.store(fit, state.params)
            self.store_intervals(fit, sums, state.params)

    def update_parameters(self, state: State) -> None:
        before = state.params.copy()
        super().update_parameters(state)
        self.track_convergence(before, state)

    def track_convergence(self, before: Floats, state: State) -> None:
        """Thesis (4.18) for β, Φ and σ²: the mean absolute change per event, over a smooth window."""
        events = max(state.params[PENDING], 1.0)
        old, new = self.in_user_units(self.current(before)), self.in_user_units(self.current(state.params))
        change = [np.abs(a - b).sum() / max(a.size, 1) / events for a, b in zip(old, new, strict=True)]
        window = min(max(state.sums[:, SEEN].sum(), 1.0), CONVERGENCE_WINDOW)
        average = state.params[self.params["convergence"]]
        average += (change - average) * min(events / window, 1.0)

    def store(self, fit: Fit, params: Floats) -> None:
        parts = self.parts(params)
        parts.beta[:], parts.root[:], parts.sigma2[0] = fit.beta, root(fit.gamma).ravel(), fit.sigma2
        self.store_covariance(fit.covariance, params)

    def store_covariance(self, covariance: Floats, params: Floats) -> None:
        params[self.params["covariance"]] = pack(covariance * self._doubling)
        params[self.params["rank"]] = np.count_nonzero(covariance.diagonal())

    def current(self, params: Floats) -> Fit:
        """The fit that the kernel is predicting with."""
        parts = self.parts(params)
        half = parts.root.reshape(self._zz.shape)
        return Fit(parts.beta, half @ half.T, float(parts.sigma2[0]), unpack(parts.covariance) / self._doubling)

    def least_squares(
        self, sums: Sums, ridge: Floats | float = 0.0, *, most: int | None = None, keep_aliased: bool = False
    ) -> tuple[Floats, Floats]:
        """Generalised least squares over the first `most` columns that are not aliased: β, and (X'RX)⁻¹."""
        fixed, h = self.layout.fixed, unpack(sums.h)
        used = unaliased(unpack(sums.gram)[:fixed, :fixed]) | keep_aliased
        if most is not None:
            used &= used.cumsum() <= most
        covariance = inverse((h[:fixed, :fixed] + ridge * np.eye(fixed)) * np.outer(used, used))
        return covariance @ h[:fixed, -1], covariance

    def residual_squares(self, sums: Sums, beta: Floats) -> float:
        """Σ e'Re."""
        combination = np.zeros(self.layout.width)
        combination[: len(beta)], combination[-1] = -beta, 1.0
        return max(float(combination @ unpack(sums.h) @ combination), 0.0)

    def mean_zz(self, gram: Floats) -> Floats:
        """The mean of zz' over events."""
        return np.asarray(gram[self._zz] / max(gram[self.layout.one], 1e-300))

    def total_a(self, sums: Sums) -> Floats:
        """Σ Z'RZ."""
        return sums.h[self._zz]

    def sweep(self, state: State, slots: Ints) -> None:
        kernels.sweep(self.layout, state, slots, self.work)

    def sweep_rate(self, state: State) -> float:
        return super().sweep_rate(state) if self.details else 0.0

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        kernels.contribute_all(self.layout, records, sums, self.work)
        for name in ("weight", "peaks", "powers"):
            sums[self.sums[name]] = np.nan
        return sums

    def shards_with_cancellation(self, state: State) -> list[int]:
        worn = state.sums[:, self.sums["peaks"]] > _CANCELLATION * state.sums[:, self.layout.watched].clip(min=0.0)
        return np.flatnonzero(worn.any(axis=1)).tolist() if self.id_field else []

    def recompute_sums(self, state: State, shard: int, absent: Iterable[Floats] = ()) -> None:
        super().recompute_sums(state, shard, absent)
        state.sums[shard, self.sums["peaks"]] = 0.0

    def live_fit(self, state: State, sums: Sums) -> Fit:
        return self.current(state.params) if self.frozen else self.estimate(sums, cautious=False)

    def summary(self, state: State) -> Summary:
        sums = self.totals(state)
        learned = state.sums[:, N].any() and sums.gram[self.layout.one] > 0.0
        fit = self.live_fit(state, sums) if learned else self.current(state.params)
        convergence = state.params[self.params["convergence"]].tolist()
        return {
            **self.heading(state),
            "estimate": "frozen" if self.frozen else "live",
            **self.present(fit, sums.gram),
            "loglik": self.loglik(sums, fit) if learned else None,
            "convergence": dict(zip(("fixed", "phi", "sigma2"), convergence, strict=True)),
        }

    def present(self, fit: Fit, gram: Floats) -> Summary:
        """A fit in the user's units. An aliased term has a coefficient of zero and no standard error."""
        names, shift, mean_zz = self.design.fixed.names, self.centring.fixed, self.mean_zz(gram)
        beta, phi, _ = self.in_user_units(fit)
        errors = np.sqrt((fit.sigma2 * (shift @ fit.covariance * shift).sum(axis=1)).clip(min=0.0))
        white = whitener(mean_zz)
        added = np.linalg.eigvalsh(white.T @ mean_zz @ fit.gamma @ mean_zz @ white)
        residual = math.pi**2 / 3 if self.family is BINOMIAL else 1.0
        estimable = unaliased(unpack(gram)[: len(names), : len(names)])
        return {
            "fixed": dict(zip(names, beta.tolist(), strict=True)),
            "se": {
                name: float(error) if used else None for name, error, used in zip(names, errors, fit.used, strict=True)
            },
            "aliased": [name for name, ok in zip(names, estimable, strict=True) if not ok],
            "group": self.design.formula.group,
            "random_terms": list(self.details),
            "phi": phi.tolist(),
            **({} if self.family is BINOMIAL else {"sigma2": fit.sigma2}),
            "icc": max(float(added.sum() / (added.sum() + residual)), 0.0),
            "singular": bool(len(added) < len(self.details) or (added < SINGULAR).any()),
        }

    def individual(self, state: State, slot: int) -> Summary:
        record, work, params = state.records[slot], scratch(self.layout), self.parts(state.params)
        kept = decay_factor(self.decay, record[CLOCK], state.sums[:, CLOCK].max())
        kernels.estimate_effects(self.layout, record[self.record["gram"]], kept, state.params, work)
        shift, size = self.centring.random, len(self.details)
        errors = np.sqrt((params.sigma2[0] * (shift @ work.k[:, :size] * shift).sum(axis=1)).clip(min=0.0))
        return {
            "n": int(record[N]),
            "effects": dict(zip(self.details, (shift @ work.effects[:size]).tolist(), strict=True)),
            "se": dict(zip(self.details, errors.tolist(), strict=True)),
        }

    def report(self, summary: Summary) -> str:
        return report(summary)

    def in_user_units(self, fit: Fit) -> tuple[Floats, Floats, Floats]:
        beta, shift = self.centring.fixed @ fit.beta + self._beta_offset, self.centring.random
        return beta, fit.sigma2 * shift @ fit.gamma @ shift.T, np.array([fit.sigma2])

"""A fit in the user's units, under the keys that a model with one factor uses."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from semastream_models.estimators.base import Summary
from semastream_models.estimators.mixed.crossed.fit import Blocks, Fit, Optimum, mean_squares
from semastream_models.estimators.mixed.crossed.layout import KernelLayout
from semastream_models.estimators.mixed.present import criteria, describe_effects, fixed_effects, random_terms
from semastream_models.estimators.warnings import (
    Warnings,
    check_constant,
    check_converged,
    check_groups,
    check_separation,
    warning,
)
from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import unaliased
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec


class Presenter:
    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        self._design, self._family = spec.design, likelihood_of(spec)
        self._gaussian, self.centring = spec.family.support == "real", spec.design.centring(origin)
        self.one = spec.design.joint.products.index(())
        """The constant's column in W."""
        ones = spec.design.fixed.ones if self._gaussian else None
        self.y_origin = 0.0 if ones is None else float(origin[-1])
        self.beta_offset = np.zeros(len(spec.design.fixed)) if ones is None else self.y_origin * ones
        self.to_user = [spec.design.shifted(factor, self.centring.origin) for factor in spec.design.factors]
        """For each factor's effects."""

    def sigma2(self, fit: Fit) -> float:
        return fit.dispersion if self._gaussian else 1.0

    def beta(self, fit: Fit) -> Floats:
        return np.asarray(self.centring.fixed @ fit.beta + self.beta_offset)

    def phis(self, fit: Fit) -> list[Floats]:
        return [
            self.sigma2(fit) * shift @ gamma @ shift.T for shift, gamma in zip(self.to_user, fit.gammas, strict=True)
        ]

    def dispersion(self, sigma2: float, theta: float | None) -> float:
        return sigma2 if self._gaussian else self._family.has_theta / (theta or 1.0)

    def about_origin(self, beta: Floats, phis: Sequence[Floats], sigma2: float, theta: float | None) -> Fit:
        """A fit from values in the user's units, with no uncertainty in β."""
        origin = -self.centring.origin
        backs = [self._design.shifted(factor, origin) for factor in self._design.factors]
        gammas = [back @ phi @ back.T / sigma2 for back, phi in zip(backs, phis, strict=True)]
        beta = self._design.fixed.shifted(origin) @ (beta - self.beta_offset)
        return Fit(beta, gammas, self.dispersion(sigma2, theta), np.zeros((len(beta), len(beta))))

    def read(self, summary: Summary) -> Fit:
        """The fit that a summary presents."""
        phis = [
            block_diag(*(term["phi"] for term in summary["random"] if term["factor"] == factor.name))
            for factor in self._design.factors
        ]
        beta = np.array(list(summary["fixed"].values()))
        return self.about_origin(beta, phis, summary.get("sigma2", 1.0), summary.get("theta"))

    def effects(self, factor: int, counts: Floats, effects: Floats, variances: Floats) -> list[Summary]:
        """The estimates for some levels of a factor, from their effects about the origin and their covariances."""
        names, shift = self._design.factors[factor].columns.names, self.to_user[factor]
        errors = np.sqrt(np.einsum("ij,ljk,ik->li", shift, variances, shift).clip(min=0.0))
        return [
            {"n": int(n), "effects": dict(zip(names, values, strict=True)), "se": dict(zip(names, own, strict=True))}
            for n, values, own in zip(counts.tolist(), (effects @ shift.T).tolist(), errors.tolist(), strict=True)
        ]

    def present(
        self, layout: KernelLayout, heading: Summary, fit: Fit, sums: Blocks, levels: list[int], ridge: Floats
    ) -> Summary:
        """`levels` counts those of each other factor, and `ridge` is the precision of the prior on β."""
        design, gram, shift = self._design, unpack(sums["gram"]), self.centring.fixed
        names, phis = design.fixed.names, self.phis(fit)
        covariance, used = self.sigma2(fit) * shift @ fit.covariance @ shift.T, fit.covariance.diagonal() > 0.0
        estimable = unaliased(gram[: len(names), : len(names)])
        terms = map(random_terms, design.factors, phis, [heading["individuals"], *levels])
        random = [term for own in terms for term in own]
        blocks = tuple(size for factor in design.factors for size in factor.blocks)
        mean_zz = block_diag(*mean_squares(layout, gram, self.one))
        warnings = check_constant(heading["n"], gram[self.one, self.one], gram[self.one, -1], gram[-1, -1])
        if not (warnings or self._gaussian):
            warnings = check_separation(names, fit.beta, fit.covariance @ (ridge * fit.beta), sums["powers"])
        return {
            **heading,
            "family": self._family.name,
            **fixed_effects(names, self.beta(fit), covariance, used, estimable),
            "group": design.factors[0].name,
            "random_terms": list(design.random.names),
            "phi": phis[0].tolist(),
            "random": random,
            **({"sigma2": fit.dispersion} if self._gaussian else {}),
            **({"theta": 1.0 / fit.dispersion} if self._family.has_theta else {}),
            **describe_effects(block_diag(*fit.gammas), mean_zz, blocks, self._family.link_variance),
            "warnings": check_groups(heading["n"], random, needs_repeats=self._gaussian) + warnings,
        }

    def criteria(self, summary: Summary, optimum: Optimum, events: float) -> Summary:
        """A refit's summary, with lme4's information criteria."""
        count = sum(size * (size + 1) // 2 for factor in self._design.factors for size in factor.blocks)
        count += int(np.count_nonzero(optimum.fit.covariance.diagonal())) + (self._gaussian or self._family.has_theta)
        summary["warnings"] += check_converged(optimum.converged)
        return summary | criteria(-optimum.deviance / 2, count, events, optimum.converged)

    def check_levels(self, levels: list[int], limit: int) -> Warnings:
        message = "{} has reached max_levels, {:,}: further levels are predicted as new ones, and get no effect"
        full = [factor.name for factor, count in zip(self._design.factors[1:], levels, strict=True) if count >= limit]
        return [found for name in full for found in warning("too_many_levels", message.format(name, limit))]

"""The summary of a mixed model, whatever its kernel: a fit in the user's units, under lme4's names, with warnings."""

import math

import numpy as np

from semastream_models.estimators.base import Summary
from semastream_models.estimators.mixed import inference
from semastream_models.estimators.mixed.blocks import block_slices
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units
from semastream_models.estimators.mixed.kernel import Moments, Posterior
from semastream_models.estimators.priors import prior_precision, refit_precision
from semastream_models.estimators.warnings import (
    Warnings,
    check_constant,
    check_converged,
    check_groups,
    check_levels,
    check_separation,
)
from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import unaliased, whitener
from semastream_models.spec.model_spec import ModelSpec

SINGULAR = 1e-8
"""A fit is singular if some direction of the effects adds less than this share of σ². lme4's 1e-4, squared."""


class Presenter:
    def __init__(self, spec: ModelSpec, units: Units, max_levels: int) -> None:
        self._spec, self._design, self._family = spec, spec.design, likelihood_of(spec)
        self._units, self._max_levels = units, max_levels
        self._gaussian = spec.family.is_own_site
        self._blocks = tuple(size for factor in spec.design.factors for size in factor.blocks)

    def summary(self, heading: Summary, fit: Fit, moments: Moments) -> Summary:
        """`heading` has the counts, and says which `estimate` the fit is."""
        design, phi, drift = self._design, self._units.phi(fit), None
        if len(fit.drift):
            drift = {"variance": float(fit.sigma2 * fit.drift[0]), "time_scale": float(fit.drift[1])}
        own, levels = len(design.random), (heading["individuals"], *moments.levels)
        random = self._random_terms(phi, levels)
        transformed = design.program.response is None and self._gaussian
        summary = {
            **heading,
            "family": self._family.name,
            **({"scale": design.formula.response} if transformed else {}),
            **self._fixed_effects(fit, moments),
            "group": design.factors[0].name if design.factors else None,
            "random_terms": list(design.random.names),
            "phi": phi[:own, :own].tolist(),
            "random": random,
            **({"sigma2": fit.sigma2} if self._gaussian else {}),
            **({"drift": drift} if self._spec.options.drift else {}),
            **self._shares_of_variance(fit, moments),
        }
        summary |= inference.intervals(self._spec, summary, self._units.covariance(fit))
        warnings = [
            *check_groups(heading["n"], random, needs_repeats=self._family.needs_repeats(self._spec.weighted)),
            *self._check_response(heading, fit, moments),
            *check_levels([factor.name for factor in design.factors[1:]], moments.levels, self._max_levels),
        ]
        return self._family.present(summary, fit.own) | {"warnings": warnings}

    def refit(self, heading: Summary, optimum: Optimum, moments: Moments, events: float) -> Summary:
        """With lme4's information criteria. `events` is their number, as far as they have not faded."""
        fit, loglik = optimum.fit, float(optimum.loglik)
        count = int(fit.used.sum()) + sum(size * (size + 1) // 2 for size in self._blocks) + len(fit.drift)
        count += self._gaussian + self._family.parameters.freedom
        summary = self.summary(heading, fit, moments)
        summary["warnings"] += check_converged(optimum.converged)
        return summary | {
            "loglik": loglik,
            "aic": 2.0 * count - 2.0 * loglik,
            "bic": math.log(max(events, 1.0)) * count - 2.0 * loglik,
            "converged": optimum.converged,
            **({"approximated": optimum.approximated} if optimum.approximated or not self._gaussian else {}),
        }

    def read(self, summary: Summary, own: Floats) -> Fit:
        """The fit that a summary presents, with no uncertainty in β. `own` are the family's present parameters."""
        phi = np.zeros((sum(self._blocks),) * 2)
        for block, term in zip(block_slices(self._blocks), summary["random"], strict=True):
            phi[block, block] = term["phi"]
        fixed, own = self._family.read(summary, own)
        beta = np.array([fixed[name] for name in self._design.fixed.names])
        fit = self._units.about_origin(beta, phi, max(summary.get("sigma2", 1.0), 1e-300))._replace(own=own)
        if drift := summary.get("drift"):
            fit = fit._replace(drift=np.array([drift["variance"] / fit.sigma2, drift["time_scale"]]))
        return fit

    def effects(self, factor: int, posterior: Posterior, sigma2: float) -> list[Summary]:
        """The estimates of each of some levels of a factor."""
        names = self._design.factors[factor].columns.names if self._design.factors else ()
        own = self._units.factors[factor] if names else slice(0)
        shift = self._units.random[own, own]
        errors = np.sqrt(sigma2 * np.einsum("ij,ljk,ik->li", shift, posterior.covariance, shift).clip(min=0.0))
        columns = posterior.n.tolist(), (posterior.effects @ shift.T).tolist(), errors.tolist()
        found: list[Summary] = [
            {"n": int(n), "effects": dict(zip(names, values, strict=True)), "se": dict(zip(names, se, strict=True))}
            for n, values, se in zip(*columns, strict=True)
        ]
        if posterior.drift is not None:
            for estimates, drift in zip(found, posterior.drift.tolist(), strict=True):
                estimates["drift"] = drift
        return found

    def _fixed_effects(self, fit: Fit, moments: Moments) -> Summary:
        """An aliased column has a coefficient of zero. One that the fit has not used has no standard error."""
        names = self._design.fixed.names
        errors = np.sqrt(self._units.covariance(fit).diagonal().clip(min=0.0)).tolist()
        estimable = unaliased(moments.gram[: len(names), : len(names)])
        return {
            "fixed": dict(zip(names, self._units.beta(fit).tolist(), strict=True)),
            "se": {name: error if used else None for name, error, used in zip(names, errors, fit.used, strict=True)},
            "aliased": [name for name, found in zip(names, estimable, strict=True) if not found],
        }

    def _random_terms(self, phi: Floats, levels: tuple[int, ...]) -> list[Summary]:
        """An entry of `random` for each term. As in lme4's VarCorr, a second term on `g` is named `g.1`."""
        return [
            {
                "group": f"{factor.name}.{at}" if at else factor.name,
                "factor": factor.name,
                "terms": list(factor.columns.names[block]),
                "phi": phi[own, own][block, block].tolist(),
                "levels": count,
            }
            for factor, own, count in zip(self._design.factors, self._units.factors, levels, strict=False)
            for at, block in enumerate(block_slices(factor.blocks))
        ]

    def _shares_of_variance(self, fit: Fit, moments: Moments) -> Summary:
        """`singular`, `r2`, and `icc` if the response has a fixed variance on the scale of the linear predictor."""
        products, (weight, total, _) = self._design.joint.products, moments.response
        z = [products.index(column) for factor in self._design.factors for column in factor.columns.products]
        one, x = products.index(()), slice(len(fit.beta))
        means = moments.gram / max(moments.gram[one, one], 1e-300)
        mean_zz, added = means[np.ix_(z, z)], []
        for block in block_slices(self._blocks):
            loadings = mean_zz[block, block] @ whitener(mean_zz[block, block])
            added += np.linalg.eigvalsh(loadings.T @ fit.gamma[block, block] @ loadings).tolist()
        found: Summary = {"singular": len(added) < len(z) or any(variance < SINGULAR for variance in added)}
        random, drift = max(sum(added), 0.0), float(fit.drift[:1].sum())
        if (residual := self._family.link_variance) is not None:
            found["icc"] = random / (random + drift + residual)
        spread = float(fit.beta @ means[x, x] @ fit.beta - (means[one, x] @ fit.beta) ** 2)
        fixed = max(spread, 0.0) * weight / (weight - 1.0) if weight > 1.0 else 0.0
        latent = self._family.latent_variance(total / weight, fit.own) if weight > 0.0 else None
        return found | inference.r_squared(fixed, fit.sigma2 * (random + drift), latent and fit.sigma2 * latent)

    def _check_response(self, heading: Summary, fit: Fit, moments: Moments) -> Warnings:
        constant = check_constant(heading["n"], *moments.response)
        if constant or self._gaussian or heading["estimate"] == "frozen":
            return constant
        powers, live = moments.powers, heading["estimate"] == "live"
        ridge = prior_precision(powers, self._family.prior_variance) if live else refit_precision(powers)
        return check_separation(self._design.fixed.names, fit.beta, fit.covariance @ (ridge * fit.beta), powers)

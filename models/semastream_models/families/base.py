"""What a family gives the estimators.

`mean` and `variance` always describe a Gaussian belief about the linear predictor η, offset included. `own` is the
vector of the family's own parameters. A weight multiplies an event's log-likelihood, unless the family says otherwise.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from semastream_models.families.links import MAX_ETA as MAX_ETA
from semastream_models.families.links import MAX_VARIANCE as MAX_VARIANCE
from semastream_models.families.links import Link
from semastream_models.families.links import clip_eta as clip_eta
from semastream_models.families.parameters import Parameters
from semastream_models.families.quadrature import LogDensity, LogNormaliser, Match, Step, stepper
from semastream_models.families.quadrature import Site as Site
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.spec.design import Design
from semastream_models.spec.family import Family
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import ETA, ETA_VARIANCE, LOWER, POPULATION, PREDICTED, RESIDUAL, UPPER, VARIANCE

Z95 = 1.959963984540054


class Spread(NamedTuple):
    """How far a response may lie from its prediction, and how far it did."""

    lower: float  # of the 95% interval
    upper: float
    variance: float
    residual: float  # in standard deviations, on whatever scale tells a wild response best


Mean = Callable[[float, float, Floats], float]
"""(mean, variance, own): the mean of the response."""
Spreader = Callable[[float, float, float, float, float, Floats], Spread]
"""(y, weight, predicted, mean, variance, own), where `predicted` is the mean of the response."""
Publish = Callable[[Floats, float, float, float, float, float, float, float, Floats], None]


def absolute_error(observed: Floats, predicted: Floats) -> Floats:
    return np.abs(predicted - observed)


@jit_inline
def _no_probabilities(out: Floats, mean: float, variance: float, own: Floats) -> None:
    pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood(Family):
    """A family with its arithmetic. The functions are parts of kernels, so a model compiles only those of its own."""

    kind: str
    """The kind of mixed model that has it."""
    title: str
    link: Link
    density: LogDensity
    log_normaliser: LogNormaliser
    site: Match
    mean: Mean
    spread: Spreader
    probabilities: Callable[[Floats, float, float, Floats], None] = _no_probabilities
    """(out, mean, variance, own): write those of the levels at the end of a prediction's row."""
    parameters: Parameters = field(default_factory=Parameters)
    zero_inflated: bool = False
    prior_variance: float = 5.0**2
    """Of the change in η that a typical value of a column brings. The prior steadies the first events."""
    max_shared_variance: float = math.inf
    """How much of the uncertainty in β a prediction is averaged over. Its interval allows for all of it."""
    link_variance: float | None = None
    """The variance of the response on the scale of η, if the link fixes it. The intraclass correlation needs it."""
    relative_variance: Callable[[float, Floats], float] | None = None
    """(μ, own): for a log link, the variance of a response with mean μ, over μ²."""
    loss: Callable[[Floats, Floats], Floats] = absolute_error
    loss_name: str = "mean absolute error"
    interval_covers_response: bool = True

    def for_design(self, design: Design) -> "Likelihood":
        """The family for a design's response, whose levels it may depend on. It may refuse the design."""
        return self

    def needs_repeats(self, weighted: bool) -> bool:
        """Whether only an individual's repeated events tell their effects from the response's own variance."""
        return self.is_own_site or self.parameters.freedom > 0 or (self.domain.has_levels and not weighted)

    def latent_variance(self, mean_response: float, own: Floats) -> float | None:
        """A response's own variance on the scale of η, over σ², as in Nakagawa, Johnson and Schielzeth's R² (2017)."""
        if self.relative_variance is None:
            return self.link_variance
        return math.log1p(self.relative_variance(mean_response, own)) if mean_response > 0.0 else None

    def guess(self, y: Floats, weight: Floats) -> Floats:
        """An η near each response, for a refit to start from."""
        return self.link.guess(y, weight)

    def present(self, summary: dict[str, Any], own: Floats) -> dict[str, Any]:
        """A summary with the family's own parameters in it."""
        return self.parameters.present(summary | {"link": self.link.name}, own)

    def read(self, given: Mapping[str, Any], now: Floats) -> tuple[dict[str, float], Floats]:
        """The fixed effects and `own`, from a summary or from start values. What those lack stays as it is `now`."""
        return self.parameters.read(given, now)

    @cached_property
    def publish(self) -> Publish:
        """The part that writes a forecast of η into a row of predictions, on the response's scale."""
        mean_of, spread_of, probabilities, most = self.mean, self.spread, self.probabilities, self.max_shared_variance
        over_sigma2 = self.is_own_site

        @jit_inline
        def publish(
            out: Floats,
            y: float,
            weight: float,
            mean: float,
            variance: float,
            population: float,
            stranger_variance: float,
            shared_variance: float,
            own: Floats,
        ) -> None:
            """`population` and `stranger_variance` are the forecast without the effects. β adds `shared_variance`."""
            shared = min(shared_variance, most)
            out[PREDICTED] = predicted = mean_of(mean, variance + shared, own)
            out[POPULATION] = mean_of(population, stranger_variance + shared, own)
            spread = spread_of(y, weight, predicted, mean, variance + shared_variance, own)
            out[LOWER], out[UPPER] = min(spread.lower, predicted), max(spread.upper, predicted)
            out[VARIANCE], out[RESIDUAL] = spread.variance, spread.residual
            out[ETA], out[ETA_VARIANCE] = mean, (variance + shared_variance) * (own[0] if over_sigma2 else 1.0)
            probabilities(out, mean, variance + shared, own)

        return publish

    @cached_property
    def step(self) -> Callable[[float, float, float, float, Floats], Step]:
        """The part that takes a filter's step, from (y, weight, mean, variance, own)."""
        return stepper(self.density, self.log_normaliser)

    def evaluate(self, y: Floats, weight: Floats, eta: Floats, own: Floats) -> Floats:
        """The fields of `Density`, weighted and stacked. `eta` has a row for each y, and any number of columns."""
        out = np.empty((4, *eta.shape))
        self._over_arrays.evaluate(*map(np.ascontiguousarray, (y, weight, eta, own)), out)
        return out

    def normaliser(self, y: Floats, weight: Floats, own: Floats) -> float:
        """What the values of `evaluate` lack to add up to the log-likelihood."""
        return self._over_arrays.normaliser(*map(np.ascontiguousarray, (y, weight, own)))

    def means(self, mean: Floats, variance: Floats | float, own: Floats) -> Floats:
        """The response's mean under each belief, in an array of any shape."""
        out, variances = np.empty(mean.size), np.full(mean.shape, variance, dtype=np.float64)
        self._over_arrays.means(mean.ravel(), variances.ravel(), np.ascontiguousarray(own), out)
        return out.reshape(mean.shape)

    @cached_property
    def _over_arrays(self) -> "_OverArrays":
        return _over_arrays(self.density, self.log_normaliser, self.mean)


class _OverArrays(NamedTuple):
    evaluate: Callable[..., None]
    normaliser: Callable[..., float]
    means: Callable[..., None]


def _over_arrays(density: LogDensity, log_normaliser: LogNormaliser, mean_of: Mean) -> _OverArrays:
    @batch_kernel
    def evaluate(y: Floats, weight: Floats, eta: Floats, own: Floats, out: Floats) -> None:
        for row in range(eta.shape[0]):
            for node in range(eta.shape[1]):
                at = density(y[row], eta[row, node], own)
                for part in range(len(at)):
                    out[part, row, node] = weight[row] * at[part]

    @batch_kernel
    def normaliser(y: Floats, weight: Floats, own: Floats) -> float:
        total = 0.0
        for row in range(len(y)):
            total += log_normaliser(y[row], weight[row], own)
        return total

    @batch_kernel
    def means(mean: Floats, variance: Floats, own: Floats, out: Floats) -> None:
        for row in range(len(mean)):
            out[row] = mean_of(mean[row], variance[row], own)

    return _OverArrays(evaluate, normaliser, means)


def likelihood_of(spec: ModelSpec) -> Likelihood:
    return cast(Likelihood, spec.family)

"""Where a model's scales start: from its first events, or from sums that were learned without any scales."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from semastream_models.engine.holding.histograms import OFFSET, OWN_RESIDUAL, WEIGHT
from semastream_models.engine.holding.scales import Scales, inputs_of
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import POPULATION, RESIDUAL, Batch

_BLIND_FORECASTS = 8
_PRIOR_DEVIATIONS = 30.0


def scales_from_events(runner: Runner, scales: Scales, rows: Rows, batch: Batch) -> None:
    """Count the early events that have just been learned. The first forecasts say nothing about residuals."""
    scales.sigma, blind = runner.estimator.sigma(runner.state) or 1.0, slice(_BLIND_FORECASTS)
    batch.out[blind, RESIDUAL], batch.out[blind, POPULATION] = 0.0, rows.y[blind]
    scales.tally(inputs_of(rows), batch, slice(0, len(rows.y)), float(rows.time[0]))


def scales_from_sums(runner: Runner, scales: Scales) -> None:
    """Until enough events are counted, go by root mean squares about the origin, and by the model's own variance."""
    design, origin = runner.spec.design, runner.estimator.origin
    shift = design.centring(origin[:-1]).origin
    scales.set_centre(np.array([*shift, 0.0, 1.0, origin[-1]]))
    for product, square in zip(*_mean_squares(runner), strict=False):
        numeric = [variable for variable, level in product if level < 0]
        if len(numeric) == 1:
            scales.priors[numeric[0]] = max(scales.priors[numeric[0]], _PRIOR_DEVIATIONS * np.sqrt(max(square, 0.0)))
    scales.priors[OWN_RESIDUAL] = _PRIOR_DEVIATIONS * runner.estimator.sigma(runner.state)
    scales.priors[[OFFSET, WEIGHT]] = np.inf


def _mean_squares(runner: Runner) -> tuple[Sequence[tuple[tuple[int, int], ...]], Floats]:
    """Columns of the design and their mean squares, as far as the sums hold them."""
    estimator, design = runner.estimator, runner.spec.design
    total = estimator.total(runner.state)
    with suppress(KeyError):
        squares = unpack(total[estimator.sums["gram"]]).diagonal()
        return design.joint.products, squares / max(squares[design.joint.products.index(())], 1e-300)
    with suppress(KeyError):
        return design.fixed.products, total[estimator.sums["powers"]] / max(total[estimator.sums["weight"]][0], 1e-300)
    return (), np.zeros(0)

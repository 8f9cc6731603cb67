"""The data of a binary or count model's refit: from its records, or from every event."""

import numpy as np

from semastream_models.estimators.mixed.single.glmm_likelihood import Events, Sites
from semastream_models.estimators.mixed.single.layout import KernelLayout
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    DISPERSION_INFORMATION,
    EVENT_CLOCK,
    OFFSET,
    PRECISION,
    RESPONSE,
    SITE_CONSTANT,
    SITE_INFORMATION,
    WEIGHT,
    Y,
)
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.rows import Rows


def from_rows(layout: KernelLayout, columns: Floats, rows: Rows, slots: Ints) -> tuple[Events, Sites]:
    """With every event at hand, no site is needed."""
    distinct, individual = np.unique(slots, return_inverse=True)
    events = Events(columns[:, : layout.fixed], columns[:, layout.z], rows.y, rows.weight, rows.offset, individual)
    size, width = len(layout.z), layout.fixed + 1
    sites = Sites(
        np.zeros((width, width)), np.zeros((len(distinct), size, width)), np.zeros((len(distinct), size, size))
    )
    return events, sites


def from_records(
    layout: KernelLayout, grams: Floats, extra: Floats, recent: Floats, clock: float, dispersion: float
) -> tuple[Events, Sites, Floats]:
    """The recent events, the sites of all others, and what those add to the log-likelihood by powers of the dispersion.

    `grams` has a row for each record, and `extra` is their total, both decayed to `clock`. `recent` has each record's
    kept events as a matrix.
    """
    individual, position = np.nonzero(recent[:, :, WEIGHT])
    kept = recent[individual, position]
    columns, share = kept[:, 1 - layout.width :], np.exp(-layout.decay.rate * (clock - kept[:, EVENT_CLOCK]))
    x, z = columns[:, : layout.fixed], columns[:, layout.z]
    events = Events(x, z, kept[:, Y], kept[:, WEIGHT] * share, kept[:, OFFSET], individual)

    w, precision = np.column_stack([columns, kept[:, RESPONSE]]), kept[:, PRECISION] * share
    total, z_rows = unpack(grams.sum(axis=0)) - (w.T * precision) @ w, grams[:, layout.z_rows]
    for at, column in enumerate(z.T):
        np.subtract.at(z_rows[:, at], individual, w * (precision * column)[:, None])
    chosen = [*range(layout.fixed), -1]
    sites = Sites(total[np.ix_(chosen, chosen)], z_rows[:, :, chosen], z_rows[:, :, layout.z])

    terms = np.array([extra[CONSTANT] - share @ kept[:, SITE_CONSTANT], 0.0, 0.0])
    if dispersion:
        information, target = extra[DISPERSION_INFORMATION:] - share @ kept[:, SITE_INFORMATION : SITE_INFORMATION + 2]
        terms += (information * dispersion / 2 - target) * dispersion, target, -information / 2
    return events, sites, terms

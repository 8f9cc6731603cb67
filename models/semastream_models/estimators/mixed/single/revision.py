"""The kernels of a binary or count model: expectation propagation over each individual's recent events.

A site is revised by taking it out of the belief about its event's η, matching moments against the true likelihood, and
putting the new site in. The belief includes the uncertainty in β, without which a cold start diverges.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.estimators.mixed.single.exact_sites import exact_reviser, needs_exact_sites
from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.single.loop import Learn, Run, publisher, row_loop
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    DISPERSION_INFORMATION,
    DISPERSION_TARGET,
    EVENT_CLOCK,
    OFFSET,
    PRECISION,
    RESPONSE,
    WEIGHT,
    Y_SQUARES,
    Y_SUM,
    Y,
    event_at,
    filled,
    forget_with_scores,
    replace_site,
    rescore,
    write_site,
)
from semastream_models.estimators.mixed.single.records import downdate, load_z_rows, renew, solve_k
from semastream_models.estimators.mixed.single.steps import (
    Forecast,
    add_row,
    has_doubled,
    information_growth,
    is_young,
    project,
    renewal_is_due,
    update,
)
from semastream_models.estimators.priors import add_powers
from semastream_models.families.base import Likelihood, Site
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline
from semastream_models.numeric.vectors import copy
from semastream_models.state.arrays import CLOCK, NO_SLOT, Batch, N, State
from semastream_models.state.decay import DecayStep, decay_factor, events_seen, share_in

Revise = Callable[[KernelLayout, Floats, Floats, Params, Workspace], None]

# If a site holds all but this share of the precision of its η, taking it out would leave no digits.
_MIN_CAVITY = 1e-9
# Up to so many events, each one revises its record, so that the scores for Φ never lag.
_YOUNG = 40_000


class Kernels(NamedTuple):
    run: Run
    sweep: Callable[[KernelLayout, State, Ints, Workspace], None]


@jit_inline
def _dispersion(params: Params) -> float:
    return float(params.dispersion[0])


def _reviser(family: Likelihood) -> Revise:
    match, revise_exactly = family.match, exact_reviser(family)

    @jit
    def revise(layout: KernelLayout, record: Floats, shard_sums: Floats, params: Params, work: Workspace) -> None:
        """Revise the sites of a record that is out of the sums, one after another. Then renew it."""
        load_z_rows(layout, record_parts(layout, record).gram, 1.0, work)
        solve_k(params, work)
        shared = 0.0
        for position in range(filled(layout, record)):
            event = event_at(layout, record_parts(layout, record).events, position)
            if event[WEIGHT] == 0.0:
                continue
            now = project(layout, params, event[1 - layout.width :], work)
            share = decay_factor(layout.decay, event[EVENT_CLOCK], record[CLOCK])
            own = share * event[PRECISION] * now.own_variance
            if 1.0 - own > _MIN_CAVITY:
                mean = (now.mean - own * event[RESPONSE]) / (1.0 - own) + event[OFFSET]
                variance = (now.own_variance + now.shared_variance / (1.0 - own)) / (1.0 - own)
                site = match(event[Y], event[WEIGHT], mean, variance, _dispersion(params))
                replace_site(layout, record, event, site, share, now.own_variance, work)
            shared = max(shared, now.shared_variance)
        if needs_exact_sites(layout, record, shared, work):
            revise_exactly(layout, record, params, work)
        renew(layout, record, shard_sums, params, work)
        rescore(layout, record, shard_sums, params, work)

    return revise


@jit_inline
def _keep(
    layout: KernelLayout, state: State, record: Floats, site: Site, batch: Batch, row: int, work: Workspace
) -> None:
    """Put a new event in the place of the oldest."""
    event = event_at(layout, record_parts(layout, record).events, int(record[N]) % layout.kept)
    event[Y], event[WEIGHT], event[OFFSET] = batch.y[row], batch.weight[row], batch.offset[row]
    if layout.decay.rate > 0.0:
        event[EVENT_CLOCK] = batch.time[row] if layout.decay.by_time else events_seen(state.sums) + 1.0
    write_site(event, site, work)
    copy(event[1 - layout.width :], work.w)


def _learner(family: Likelihood, revise: Revise) -> Learn:
    match = family.match

    @jit_inline
    def learn(
        layout: KernelLayout,
        state: State,
        record: Floats,
        params: Params,
        age: DecayStep,
        ahead: Forecast,
        batch: Batch,
        row: int,
        work: Workspace,
    ) -> float:
        y, offset, shard_sums = batch.y[row], batch.offset[row], state.sums[batch.shards[row]]
        variance = ahead.own_variance + ahead.shared_variance
        site = match(y, batch.weight[row], ahead.mean + offset, variance, _dispersion(params))
        work.extra[CONSTANT], work.extra[Y_SUM], work.extra[Y_SQUARES] = site.constant, y, y * y
        if len(work.extra) > DISPERSION_TARGET:
            work.extra[DISPERSION_INFORMATION] = site.dispersion_information
            work.extra[DISPERSION_TARGET] = site.dispersion_target
        share = age.weight * share_in(layout.decay, shard_sums, age.clock)
        add_powers(sums_parts(layout, shard_sums).powers, share, work.w)

        keeping, response = layout.kept > 0 and batch.slots[row] != NO_SLOT, site.response - offset
        if keeping:
            _keep(layout, state, record, site, batch, row, work)
        if keeping and (has_doubled(record) or is_young(state.sums, batch.shards[row], _YOUNG)):
            add_row(layout, record, shard_sums, age, response, site.precision, work)
            revise(layout, record, shard_sums, params, work)
            _restore_z(layout, batch.columns[row], work)
        else:
            update(
                layout, record, shard_sums, params, age, response, site.precision, renewal_is_due(layout, record), work
            )
        return information_growth(ahead, site.precision * age.weight, params)

    return learn


@jit_inline
def _restore_z(layout: KernelLayout, columns: Floats, work: Workspace) -> None:
    for at in range(len(layout.z)):
        work.z[at] = columns[layout.z[at]]


@cache
def kernels_for(family: Likelihood) -> Kernels:
    revise = _reviser(family)

    @batch_kernel
    def sweep(layout: KernelLayout, state: State, slots: Ints, work: Workspace) -> None:
        params = params_parts(layout, state.params)
        for slot in slots:
            record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
            downdate(layout, record, shard_sums, work)
            revise(layout, record, shard_sums, params, work)
            state.changed[slot] = True

    return Kernels(
        row_loop(family, publisher(family, _dispersion), _learner(family, revise), forget_with_scores), sweep
    )

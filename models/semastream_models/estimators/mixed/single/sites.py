"""The kernels of a generalised model: expectation propagation over each individual's recent events.

A site is revised by taking it out of the belief about its event's η, matching moments against the true likelihood, and
putting the new site in. The belief includes the uncertainty in β, without which a cold start diverges.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.estimators.mixed.single.early import YOUNG, shard_owner
from semastream_models.estimators.mixed.single.exact_sites import exact_reviser, needs_exact_sites
from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.single.loop import (
    Forecast,
    Learn,
    Run,
    add_row,
    has_doubled,
    information_growth,
    is_young,
    project,
    renewal_is_due,
    row_loop,
    update,
)
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    EVENT_CLOCK,
    EVIDENCE,
    OFFSET,
    PRECISION,
    RESPONSE,
    TOTALS,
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
from semastream_models.estimators.priors import add_powers
from semastream_models.families.base import Likelihood
from semastream_models.families.quadrature import Site
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline
from semastream_models.numeric.vectors import copy, fill
from semastream_models.state.arrays import CLOCK, NO_SLOT, Batch, N, State, record_at
from semastream_models.state.decay import DecayStep, decay_factor, events_seen, share_in

Revise = Callable[[KernelLayout, Floats, Floats, Params, Workspace], None]

# If a site holds all but this share of the precision of its η, taking it out would leave no digits.
_MIN_CAVITY = 1e-9
# Up to so many events, each one revises its record, so that the scores for Φ never lag.
_ALWAYS_REVISING = 40_000


class Kernels(NamedTuple):
    run: Run
    sweep: Callable[[KernelLayout, State, Ints, Workspace], None]
    revise_early: Callable[[KernelLayout, State, int, int, Floats, Workspace], None]


def _site_reviser(family: Likelihood) -> Callable[[KernelLayout, Floats, Floats, Params, Workspace], float]:
    site_of, tally = family.site, family.parameters.tally

    @jit
    def revise_sites(layout: KernelLayout, record: Floats, events: Floats, params: Params, work: Workspace) -> float:
        """One after another, for a record that is out of the sums. Returns the most variance that β added to any."""
        parts, shared = record_parts(layout, record), 0.0
        load_z_rows(layout, parts.gram, 1.0, work)
        solve_k(params, work)
        for position in range(len(events) // layout.event_size):
            event = event_at(layout, events, position)
            if event[WEIGHT] == 0.0:
                continue
            now = project(layout, params, event[1 - layout.width :], work)
            share = decay_factor(layout.decay, event[EVENT_CLOCK], record[CLOCK])
            leverage = share * event[PRECISION] * now.own_variance
            if 1.0 - leverage > _MIN_CAVITY:
                mean = (now.mean - leverage * event[RESPONSE]) / (1.0 - leverage) + event[OFFSET]
                variance = (now.own_variance + now.shared_variance / (1.0 - leverage)) / (1.0 - leverage)
                site = site_of(event[Y], event[WEIGHT], mean, variance, params.own, work.evidence)
                totals, evidence = parts.extra[TOTALS:], event[EVIDENCE : 1 - layout.width]
                tally(totals, -share, evidence)
                tally(totals, share, work.evidence)
                copy(evidence, work.evidence)
                replace_site(layout, record, event, site, share, now.own_variance, work)
            shared = max(shared, now.shared_variance)
        return shared

    return revise_sites


@jit_inline
def _write_event(
    layout: KernelLayout, state: State, event: Floats, site: Site, batch: Batch, row: int, work: Workspace
) -> None:
    event[Y], event[WEIGHT], event[OFFSET] = batch.y[row], batch.weight[row], batch.offset[row]
    if layout.decay.rate > 0.0:
        event[EVENT_CLOCK] = batch.time[row] if layout.decay.by_time else events_seen(state.sums) + 1.0
    write_site(event, site)
    copy(event[EVIDENCE : 1 - layout.width], work.evidence)
    copy(event[1 - layout.width :], work.w)


@jit_inline
def _keep(
    layout: KernelLayout, state: State, record: Floats, site: Site, batch: Batch, row: int, work: Workspace
) -> None:
    """Put a new event in the place of its record's oldest. The one that no record holds goes to a young model's log."""
    early, place = work.early, work.early.used[0]
    logging = place < len(early.owners) and is_young(state.sums, batch.shards[row], YOUNG)
    if layout.kept:
        event = event_at(layout, record_parts(layout, record).events, int(record[N]) % layout.kept)
        if logging and event[WEIGHT] > 0.0:
            copy(event_at(layout, early.events, place), event)
            early.owners[place], early.used[0] = batch.slots[row], place + 1
    elif logging:
        event = event_at(layout, early.events, place)
        early.owners[place], early.used[0] = shard_owner(batch.shards[row]), place + 1
    else:
        return
    _write_event(layout, state, event, site, batch, row, work)


def _learner(family: Likelihood, revise: Revise) -> Learn:
    site_of, tally = family.site, family.parameters.tally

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
        site = site_of(y, batch.weight[row], ahead.mean + offset, variance, params.own, work.evidence)
        work.extra[CONSTANT], work.extra[Y_SUM], work.extra[Y_SQUARES] = site.constant, y, y * y
        fill(work.extra[TOTALS:], 0.0)
        tally(work.extra[TOTALS:], 1.0, work.evidence)
        share = age.weight * share_in(layout.decay, shard_sums, age.clock)
        add_powers(sums_parts(layout, shard_sums).powers, share, work.w)

        response = site.response - offset
        _keep(layout, state, record, site, batch, row, work)
        if layout.kept and (has_doubled(record) or is_young(state.sums, batch.shards[row], _ALWAYS_REVISING)):
            add_row(layout, record, shard_sums, age, response, site.precision, work)
            revise(layout, record, shard_sums, params, work)
            _restore_z(layout, batch.columns[row], work)
        else:
            renewing = renewal_is_due(layout, record)
            update(layout, record, shard_sums, params, age, response, site.precision, renewing, work)
        return information_growth(ahead, site.precision * age.weight, params)

    return learn


@jit_inline
def _restore_z(layout: KernelLayout, columns: Floats, work: Workspace) -> None:
    for at in range(len(layout.z)):
        work.z[at] = columns[layout.z[at]]


@cache
def kernels_for(family: Likelihood) -> Kernels:
    revise_sites, revise_exactly = _site_reviser(family), exact_reviser(family)

    @jit
    def revise(layout: KernelLayout, record: Floats, shard_sums: Floats, params: Params, work: Workspace) -> None:
        """Revise the recent sites of a record that is out of the sums. Then renew it."""
        recent = record_parts(layout, record).events[: filled(layout, record) * layout.event_size]
        if needs_exact_sites(layout, record, revise_sites(layout, record, recent, params, work), work):
            revise_exactly(layout, record, params, work)
        renew(layout, record, shard_sums, params, work)
        rescore(layout, record, shard_sums, params, work)

    @batch_kernel
    def sweep(layout: KernelLayout, state: State, slots: Ints, work: Workspace) -> None:
        params = params_parts(layout, state.params)
        for slot in slots:
            record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
            downdate(layout, record, shard_sums, work)
            revise(layout, record, shard_sums, params, work)
            state.changed[slot] = True

    @batch_kernel
    def revise_early(
        layout: KernelLayout, state: State, owner: int, shard: int, events: Floats, work: Workspace
    ) -> None:
        """A shard's sums stand in for the record of a model that has no individuals."""
        params, shard_sums = params_parts(layout, state.params), state.sums[shard]
        record = record_at(state, max(owner, NO_SLOT), work.record)
        if owner < 0:
            record[N], parts, sums = 1.0, record_parts(layout, record), sums_parts(layout, shard_sums)
            copy(parts.gram, sums.gram)
            copy(parts.extra, sums.extra)
            copy(parts.noise, sums.noise)
        downdate(layout, record, shard_sums, work)
        revise_sites(layout, record, events, params, work)
        renew(layout, record, shard_sums, params, work)

    return Kernels(row_loop(family, _learner(family, revise), forget_with_scores), sweep, revise_early)

"""The part of a record that a generalised model adds: the individual's recent events, and their scores.

Each event is in G as its site, a weighted Gaussian observation. A recent one is also kept as it came, so that its site
can be revised. When a newer event takes its place, the site stays in G as it is.
"""

from collections.abc import Hashable

from semastream_models.estimators.mixed.single.early import ERASED
from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.single.records import forget
from semastream_models.families.parameters import Parameters
from semastream_models.families.quadrature import Site
from semastream_models.numeric.jit import Floats, batch_kernel, jit, jit_inline, jit_view
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, fill, times, write_outer
from semastream_models.spec.design import Design
from semastream_models.state.arrays import CLOCK, N, State
from semastream_models.state.decay import decay_factor, share_in

# A kept event is these numbers, then its evidence on the family's parameters, then its columns.
_EVENT = ("y", "weight", "offset", "clock", "precision", "response", "constant")
Y, WEIGHT, OFFSET, EVENT_CLOCK, PRECISION, RESPONSE, SITE_CONSTANT, EVIDENCE = range(len(_EVENT) + 1)

# A record's `extra` block is these sums, then the totals of that evidence.
_EXTRA = ("likelihood constant", "y", "y²")
CONSTANT, Y_SUM, Y_SQUARES, TOTALS = range(len(_EXTRA) + 1)


def extra_labels(parameters: Parameters) -> list[Hashable]:
    return [*_EXTRA, *range(parameters.totals)]


def event_labels(design: Design, parameters: Parameters) -> list[Hashable]:
    return [*_EVENT, *range(parameters.evidence), *design.joint.products]


@jit_inline
def filled(layout: KernelLayout, record: Floats) -> int:
    """How many places may hold an event, also one that is not counted yet. An empty place has a weight of zero."""
    return min(int(record[N]) + 1, layout.kept)


@jit_view
def event_at(layout: KernelLayout, events: Floats, position: int) -> Floats:
    return events[position * layout.event_size : (position + 1) * layout.event_size]


@jit
def contribute_scores(layout: KernelLayout, record: Floats, shard_sums: Floats, sign: float) -> None:
    """Add a record's scores to its shard's sums, or with a sign of −1 take them back."""
    parts, sums = record_parts(layout, record), sums_parts(layout, shard_sums)
    if len(parts.scores) and parts.scores[0] > 0.0:
        share = sign * share_in(layout.decay, shard_sums, parts.scored_at[0])
        add_outer(sums.scores, share, parts.scores)
        add_scaled(sums.working, share, parts.working)


@jit_inline
def rescore(layout: KernelLayout, record: Floats, shard_sums: Floats, params: Params, work: Workspace) -> None:
    """Replace the scores of the record that was just renewed. Its residual's coefficients are still in work.e."""
    parts, size = record_parts(layout, record), len(layout.z)
    if not layout.kept:
        return
    contribute_scores(layout, record, shard_sums, -1.0)
    parts.scored_at[0], parts.scores[0] = record[CLOCK], 1.0
    revisable = 0.0
    for position in range(filled(layout, record)):
        event = event_at(layout, parts.events, position)
        revisable += event[PRECISION] * decay_factor(layout.decay, event[EVENT_CLOCK], record[CLOCK])
    parts.working[0] = min(revisable / max(parts.gram[layout.one], 1e-300), 1.0)
    times(work.packed, parts.gram, work.e[: layout.width])
    copy(parts.scores[1 : 1 + layout.fixed], work.packed)
    pair = 0
    for row in range(size):
        for column in range(row + 1):
            parts.scores[1 + layout.fixed + pair] = parts.u[row] * parts.u[column] - parts.a[pair]
            parts.working[1 + pair] = 0.0
            for inner in range(size):
                parts.working[1 + pair] += params.root[row * size + inner] * params.root[column * size + inner]
            pair += 1
    contribute_scores(layout, record, shard_sums, 1.0)


@jit
def forget_with_scores(layout: KernelLayout, state: State, slot: int, work: Workspace) -> None:
    for position in range(work.early.used[0]):
        if work.early.owners[position] == slot:
            work.early.owners[position] = ERASED
            fill(event_at(layout, work.early.events, position), 0.0)
    contribute_scores(layout, state.records[slot], state.sums[state.shard_of[slot]], -1.0)
    forget(layout, state, slot, work)


@batch_kernel
def contribute_all_scores(layout: KernelLayout, records: Floats, shard_sums: Floats) -> None:
    for at in range(len(records)):
        contribute_scores(layout, records[at], shard_sums, 1.0)


@jit_inline
def write_site(event: Floats, site: Site) -> None:
    event[PRECISION], event[RESPONSE] = site.precision, site.response - event[OFFSET]
    event[SITE_CONSTANT] = site.constant


@jit_inline
def replace_site(
    layout: KernelLayout, record: Floats, event: Floats, site: Site, share: float, variance: float, work: Workspace
) -> None:
    """Exchange the site of the event that was just projected: in the record, and in what is loaded of it."""
    parts, last, response = record_parts(layout, record), layout.width - 1, site.response - event[OFFSET]
    gained = share * (site.precision - event[PRECISION])
    pull = share * (site.precision * response - event[PRECISION] * event[RESPONSE])
    write_outer(work.packed, work.w, last)
    add_scaled(parts.gram[: -layout.width], gained, work.packed)
    add_scaled(parts.gram[-layout.width : -1], pull, work.w)
    parts.gram[-1] += share * (site.precision * response**2 - event[PRECISION] * event[RESPONSE] ** 2)
    parts.extra[CONSTANT] += share * (site.constant - event[SITE_CONSTANT])
    write_site(event, site)
    gain = gained / (1.0 + gained * variance)
    for row in range(len(layout.z)):
        add_scaled(work.k[row], -gain * work.kz[row], work.kz)
        add_scaled(work.gz[row], gained * work.z[row], work.w)
        work.gz[row, last] += pull * work.z[row]

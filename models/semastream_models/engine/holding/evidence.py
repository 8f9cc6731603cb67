"""When held events are evidence of something real. Each rule takes them oldest first, and returns those to believe."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.engine.holding.events import KeptEvent
from semastream_models.engine.holding.histograms import OWN_RESIDUAL, POPULATION_RESIDUAL, TIME_STEP, Y
from semastream_models.engine.holding.scales import Scales

RUN = 3
"""So many events that agree are no accident."""
_QUORUM, _TIME_QUORUM, _LEAST_EVENTS = 128, 32, 8
_COVARIATE_SHARE, _RESPONSE_SHARE, _SHARE_SPAN = 0.05, 0.1, 2500
_FEW_INDIVIDUALS = 3
_BENEFIT_OF_DOUBT = 2.5
_SENTINEL = re.compile(r"(-9{3,}|9{4,})\.(0|9+)")


class Population(NamedTuple):
    """What the model has learned."""

    events: float
    individuals: float


def grouped(events: Iterable[KeptEvent], key: Callable[[KeptEvent], Hashable]) -> list[list[KeptEvent]]:
    groups = defaultdict(list)
    for event in events:
        groups[key(event)].append(event)
    return list(groups.values())


def value_of(event: KeptEvent) -> float:
    """The number for which an event is held."""
    if event.column == TIME_STEP:
        return event.time
    return event.y if event.column == OWN_RESIDUAL else event.inputs[event.column - TIME_STEP * (event.column < 0)]


def looks_like_sentinel(event: KeptEvent) -> bool:
    """9999, −999 and their like, which are written for a value that is missing."""
    return _SENTINEL.fullmatch(repr(value_of(event))) is not None


def lands_plausibly(event: KeptEvent, scales: Scales, population: Population) -> bool:
    """Whether some individual could have this response. A few individuals say little about what another could be."""
    allowance = 1.0 + (8.0 / max(population.individuals, 1.0)) ** 2
    limit = allowance * scales.limits[POPULATION_RESIDUAL]
    return event.column == OWN_RESIDUAL and abs(event.population_residual) <= limit


def may_be_jump(event: KeptEvent, scales: Scales, population: Population) -> bool:
    """Whether an event could belong to its individual's jump. While very few are known, a newcomer may be anywhere."""
    if not event.count and population.individuals <= _FEW_INDIVIDUALS and event.column != TIME_STEP:
        return not looks_like_sentinel(event)
    return lands_plausibly(event, scales, population)


def individual_jump(own: Sequence[KeptEvent], scales: Scales, population: Population) -> list[KeptEvent]:
    """One individual's latest events all lie on one side, where an individual could be."""
    last = own[-1]
    alike = [event for event in own if event.column == last.column and event.excess * last.excess > 0.0]
    run = [event for event in alike if event.count >= last.count - 1 and may_be_jump(event, scales, population)]
    return run if len(run) >= RUN else []


def common_jump(events: Sequence[KeptEvent], population: Population) -> list[KeptEvent]:
    """Since some moment, most events were held for one column, and they came from a quorum of the individuals."""
    timed = events[0].column == TIME_STEP
    quorum = min(_TIME_QUORUM if timed else _QUORUM, population.individuals // 2 + 1)
    needed = 2 if quorum < _LEAST_EVENTS else 1
    counts: Counter[str | int] = Counter()
    voters = votes = 0
    for taken, event in enumerate(reversed(events), start=1):
        counts[event.owner] += 1
        voters += counts[event.owner] == needed
        votes += counts[event.owner] <= _LEAST_EVENTS
        if voters >= quorum and votes >= _LEAST_EVENTS and votes > population.events - event.seen:
            return _typical(events[-taken:], 0.5 if timed else 0.75, 1.0 if timed else 3.0)
    return []


def _typical(events: Sequence[KeptEvent], share: float, margin: float) -> list[KeptEvent]:
    """Leave out what is wild even among these, counting each individual once."""
    sizes = sorted({event.owner: abs(event.excess) for event in events}.values())
    limit = margin * sizes[int(share * (len(sizes) - 1))]
    return [event for event in events if abs(event.excess) <= limit]


def second_mode(events: Sequence[KeptEvent], scales: Scales, population: Population) -> list[KeptEvent]:
    """Too large a share of the events is held for one column to be faults: the column has such values."""
    column = Y if events[0].column == OWN_RESIDUAL and scales.mostly_tied else events[0].column
    if column == TIME_STEP:
        return []
    events, share = [event for event in events if not looks_like_sentinel(event)], _COVARIATE_SHARE
    if column == OWN_RESIDUAL:
        # A device that stays broken is no mode of the residuals.
        runs = grouped(events, lambda event: (event.owner, event.count))
        events, share = [run[0] for run in runs if len(run) == 1], _RESPONSE_SHARE
    elif scales.complete and (not scales.untied(column) or len(set(map(value_of, events))) > len(events) / 2):
        # Where most values are zero, it is the share of the others that counts.
        share *= scales.untied(column) / scales.total()
    if len(owners := Counter(event.owner for event in events)) < RUN:
        return []
    ((busiest, _),) = owners.most_common(1)
    counted = 1
    for position in reversed(range(len(events))):
        counted += events[position].owner != busiest
        span = max(population.events - events[position].seen, min(population.events, _SHARE_SPAN))
        if counted >= RUN + share * span:
            return _typical(events[position:], 0.75, 3.0)
    return []


def new_level(events: Sequence[KeptEvent], scales: Scales) -> list[KeptEvent]:
    """Responses are held for most events that have some level or value: its effect has yet to be learned."""
    if events[0].column != OWN_RESIDUAL or not scales.complete:
        return []
    events = [event for event in events if not looks_like_sentinel(event)]
    for column, values in enumerate(np.array([event.values for event in events]).T):
        distinct, counts = np.unique(values, return_counts=True)
        for value, count in zip(distinct[counts >= RUN].tolist(), counts[counts >= RUN].tolist(), strict=True):
            if 2.0 * (support := scales.support(column, value)) < count:
                sharing = [event for event in events if event.values[column] == value]
                if len({event.owner for event in sharing}) >= RUN or (scales.factors[column] and not support):
                    return _typical(sharing, 0.75, 3.0)
    return []


def unjudged(events: Sequence[KeptEvent], scales: Scales, population: Population) -> list[KeptEvent]:
    """For a summary or a refit, which cannot wait for more evidence: the events that there is too little against."""
    column = Y if events[0].column == OWN_RESIDUAL and scales.mostly_tied else events[0].column
    if column == TIME_STEP:
        resumed = [event for event in events if event.seen == population.events and event.excess > 0.0]
        return _typical(resumed, 0.5, 1.0) if len(resumed) >= RUN and _several(resumed, population) else []
    events = [event for event in events if not looks_like_sentinel(event)]
    if all(abs(event.excess) <= _BENEFIT_OF_DOUBT for event in events):
        return events
    if not scales.complete:
        return []
    if column != OWN_RESIDUAL:
        frequent = len(events) >= max(RUN, _COVARIATE_SHARE * population.events) and _several(events, population)
        return events if frequent or scales.untied(column) < 5 else []
    return [event for event in events if _has_unseen_value(event, scales)]


def _several(events: Sequence[KeptEvent], population: Population) -> bool:
    return len({event.owner for event in events}) >= min(RUN, population.individuals)


def _has_unseen_value(event: KeptEvent, scales: Scales) -> bool:
    """A level that was never learned, or the first change in a constant column."""
    return any(
        not scales.support(column, value) and (scales.factors[column] or not scales.untied(column))
        for column, value in enumerate(event.values)
    )

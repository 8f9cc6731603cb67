"""When held events are evidence of something real. Each rule takes them oldest first, and returns those to believe."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from typing import NamedTuple

import numpy as np

from semastream_models.engine.holding.events import KeptEvent
from semastream_models.engine.holding.histograms import OWN_RESIDUAL, POPULATION_RESIDUAL, TIME_STEP, Y
from semastream_models.engine.holding.scales import Scales
from semastream_models.engine.holding.store import KEPT

RUN = 3
"""So many events that agree are no accident."""
_SEVERAL = 8
_LONGEST_WAIT = KEPT * 3 // 4  # for most individuals to follow a jump: any longer, and its first events would be lost
_LASTING_SHARE, _LASTING = 0.05, 512  # a jump has lasted after this share of the events before it, or after so many
_COVARIATE_SHARE, _RESPONSE_SHARE = 0.05, 0.1  # more than faults are likely to make up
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
    if not event.count and population.individuals <= RUN and event.column != TIME_STEP:
        return not looks_like_sentinel(event)
    return lands_plausibly(event, scales, population)


def individual_jump(own: Sequence[KeptEvent], scales: Scales, population: Population) -> list[KeptEvent]:
    """One individual's latest events all lie on one side, where an individual could be."""
    last = own[-1]
    alike = [event for event in own if event.column == last.column and event.excess * last.excess > 0.0]
    run = [event for event in alike if event.count >= last.count - 1 and may_be_jump(event, scales, population)]
    return run if len(run) >= RUN else []


def common(events: Sequence[KeptEvent], scales: Scales, population: Population, *, ended: bool) -> list[KeptEvent]:
    """Of the events that are held for one column, those that show a change in the world and no fault.

    A summary or a refit cannot wait for more evidence, and judges as if the stream had `ended`.
    """
    real = _lasting_jump(events, population, ended=ended)
    if real or events[0].column == TIME_STEP:
        return real
    if not (events := [event for event in events if not looks_like_sentinel(event)]):
        return []
    if ended and all(abs(event.excess) <= _BENEFIT_OF_DOUBT for event in events):
        return events
    return _second_mode(events, scales, population, ended=ended) or _new_level(events, scales, ended=ended)


def _lasting_jump(events: Sequence[KeptEvent], population: Population, *, ended: bool) -> list[KeptEvent]:
    """For a good while most events have been held, and they came from most of the individuals who are active.

    Those are half of all that are known, or whoever has made up most of the stream for the longest wait. A stream
    that ends after a gap in its time has resumed.
    """
    lasting = max(min(_LASTING_SHARE * population.events, _LASTING), _SEVERAL)
    counts: Counter[str | int] = Counter()
    votes = 0
    for length, event in enumerate(reversed(events), start=1):
        counts[event.owner] += 1
        votes += counts[event.owner] <= _LONGEST_WAIT // _SEVERAL  # so that one flood cannot carry it
        learned = population.events - event.seen
        widespread = 2 * len(counts) > population.individuals or votes >= _LONGEST_WAIT
        resumed = ended and event.column == TIME_STEP and event.excess > 0.0 and not learned and length >= RUN
        if (votes > learned and length >= lasting and widespread) or (resumed and _several(counts, population)):
            return _typical(events[-length:])
    return []


def _second_mode(events: list[KeptEvent], scales: Scales, population: Population, *, ended: bool) -> list[KeptEvent]:
    """Too many events are held to be faults, in most parts of the recent stream. A burst fills only one or two."""
    column, share = Y if events[0].column == OWN_RESIDUAL and scales.mostly_tied else events[0].column, _COVARIATE_SHARE
    if column == OWN_RESIDUAL:
        # Devices that stay broken are no mode: those who are held again must at times have been ordinary in between.
        runs = grouped(events, lambda event: (event.owner, event.count))
        returns, single = len(runs) - len({event.owner for event in events}), [run[0] for run in runs if len(run) == 1]
        events, share = single if len(runs) - len(single) <= _SEVERAL * (returns + 1) else [], _RESPONSE_SHARE
    elif ended and scales.complete and scales.untied(column) < _SEVERAL:
        return events
    elif scales.complete and (not scales.untied(column) or len(set(map(value_of, events))) > len(events) / 2):
        # Where most values are zero, it is the share of the others that counts.
        share *= scales.untied(column) / scales.total()
    if not events or not _several(owners := Counter(event.owner for event in events), population):
        return []
    ((busiest, _),), span = owners.most_common(1), min(population.events, KEPT)
    ages = [population.events - event.seen for event in events if event.owner != busiest]
    parts = np.histogram(ages, _SEVERAL, (0.0, span))[0]
    throughout = 2 * np.count_nonzero(parts > share * span / _SEVERAL) > _SEVERAL
    still_going = ended and column != OWN_RESIDUAL and (population.events - events[-1].seen) * share <= RUN
    if not (throughout or (still_going and len(events) >= max(share * population.events, RUN))):
        return []
    return _typical([event for event in events if population.events - event.seen <= span] or events)


def _new_level(events: list[KeptEvent], scales: Scales, *, ended: bool) -> list[KeptEvent]:
    """Responses are held for most events that have some level or value: its effect has yet to be learned."""
    if events[0].column != OWN_RESIDUAL or not scales.complete:
        return []
    for column, values in enumerate(np.array([event.values for event in events]).T):
        discrete = scales.factors[column] or not scales.untied(column)
        distinct, counts = np.unique(values, return_counts=True)
        enough = counts >= (1 if ended and discrete else RUN)
        for value, count in zip(distinct[enough].tolist(), counts[enough].tolist(), strict=True):
            if 2.0 * (support := scales.support(column, value)) < count:
                sharing = [event for event in events if event.values[column] == value]
                if len({event.owner for event in sharing}) >= RUN or (discrete and not support):
                    return _typical(sharing)
    return []


def _several(owners: Sized, population: Population) -> bool:
    return len(owners) >= min(RUN, population.individuals)


def _typical(events: Sequence[KeptEvent]) -> list[KeptEvent]:
    """Leave out what is wild even among these, counting each individual once. Later times follow by themselves."""
    share, margin = (0.5, 1.0) if events[0].column == TIME_STEP else (0.75, 3.0)
    sizes = sorted({event.owner: abs(event.excess) for event in events}.values())
    limit = margin * sizes[int(share * (len(sizes) - 1))]
    return [event for event in events if abs(event.excess) <= limit]

"""The row-by-row work of a mixture. Equation numbers are those of Kaptein and Ketelaar."""

import math

from semastream_models.binary import Z95, add_powers, expit
from semastream_models.compiled import Floats, Ints, batch_kernel, lean_kernel, part, small_part, view_part
from semastream_models.mixture.frame import (
    LOGLIK,
    MAX_LOGLIK,
    Frame,
    Params,
    Place,
    Sums,
    Work,
    params_parts,
    place_of,
    sums_parts,
)
from semastream_models.state import (
    CLOCK,
    COUNT,
    DETAILS,
    LOWER,
    POPULATION,
    PREDICTED,
    RECORD_HEADER,
    UPDATED,
    UPPER,
    Ageing,
    Batch,
    N,
    State,
    ageing,
    checkpoint_is_due,
    count_event,
    erase_record,
    events_seen,
    look_ahead,
    record_at,
    share_in,
)
from semastream_models.vectors import add_outer, add_scaled, copy, dot, fill, quadratic, scale, times

_BODY = len(RECORD_HEADER)


@view_part
def _expansion(frame: Frame, expansions: Floats, place: Place, at: int) -> Floats:
    start = (place.first_class + at) * frame.expansion
    return expansions[start : start + frame.expansion]


@view_part
def _beta(frame: Frame, params: Params, place: Place, at: int) -> Floats:
    start = place.theta + at * frame.width
    return params.theta[start : start + frame.width]


@small_part
def _normalise(logits: Floats) -> None:
    """Turn logits into shares."""
    top, total = logits[0], 0.0
    for logit in logits:
        top = max(top, logit)
    for at in range(len(logits)):
        logits[at] = math.exp(logits[at] - top)
        total += logits[at]
    scale(logits, 1.0 / total)


@lean_kernel
def weigh(frame: Frame, record: Floats, kept: float, params: Params, place: Place, work: Work) -> None:
    """Fill work.weights, and work.membership and work.pulls from the individual's past under today's coefficients."""
    logits, classes = params.theta[place.theta + place.classes * frame.width :], place.classes
    copy(work.weights[:classes], logits)
    _normalise(work.weights[:classes])
    if record[N] == 0.0:
        copy(work.membership[:classes], work.weights)
        for at in range(classes):
            fill(work.pulls[at], 0.0)
        return
    work.row[-1] = -1.0
    for at in range(classes):
        copy(work.row[:-1], _beta(frame, params, place, at))
        times(work.pulls[at], _expansion(frame, record[_BODY:], place, at), work.row)
        scale(work.pulls[at], -kept)
        work.membership[at] = logits[at] + min(0.5 * dot(work.row, work.pulls[at]), 0.0)
    _normalise(work.membership[:classes])


@small_part
def _forecast(frame: Frame, x: Floats, params: Params, place: Place, work: Work) -> float:
    """The chance of a one. Fills work.logits, work.chances and work.gradient, its derivative by θ."""
    classes, width, chance = place.classes, frame.width, 0.0
    for at in range(classes):
        work.logits[at] = dot(x, _beta(frame, params, place, at))
        work.chances[at] = expit(work.logits[at])
        chance += work.membership[at] * work.chances[at]
    for at in range(classes):
        slope = work.membership[at] * work.chances[at] * (1.0 - work.chances[at])
        shift = work.membership[at] * (work.chances[at] - chance)
        gradient, pulls = work.gradient[at * width :], work.pulls[at]
        for column in range(width):
            gradient[column] = slope * x[column] + shift * pulls[column]
        work.gradient[classes * width + at] = shift
    return chance


@small_part
def _publish(frame: Frame, chance: float, params: Params, place: Place, out: Floats, work: Work) -> None:
    """The interval is the delta method's, on the log odds."""
    variance = quadratic(params.covariance[place.matrix :], work.gradient[: place.classes * (frame.width + 1)])
    logit, reach = math.log(chance / (1.0 - chance)), Z95 * math.sqrt(max(variance, 0.0)) / (chance * (1.0 - chance))
    out[PREDICTED], out[POPULATION] = chance, dot(work.weights[: place.classes], work.chances)
    out[LOWER], out[UPPER] = min(expit(logit - reach), chance), max(expit(logit + reach), chance)


@small_part
def _observe(place: Place, y: float, chance: float, scores: Floats, work: Work) -> None:
    """Score the forecast for (15), and then turn work.membership into the posterior of (8)."""
    likelihood, likeliest, its_likelihood = chance if y else 1.0 - chance, 0.0, 1.0
    for at in range(place.classes):
        own = work.chances[at] if y else 1.0 - work.chances[at]
        work.membership[at] *= own / likelihood
        if work.membership[at] > likeliest:
            likeliest, its_likelihood = work.membership[at], own
    scores[LOGLIK] += math.log(likelihood)
    scores[MAX_LOGLIK] += math.log(its_likelihood)


@small_part
def _inform(
    frame: Frame, sums: Sums, params: Params, place: Place, y: float, chance: float, weight: float, work: Work
) -> None:
    """Add the event to the Gauss-Newton equations, linearised at today's θ."""
    gradient = work.gradient[: place.classes * (frame.width + 1)]
    weight /= chance * (1.0 - chance)
    add_outer(sums.information[place.matrix :], weight, gradient)
    response = dot(gradient, params.theta[place.theta :]) + y - chance
    add_scaled(sums.target[place.theta : place.theta + len(gradient)], weight * response, gradient)


@small_part
def _emphasis(frame: Frame, place: Place, seen: float, share: float, totals: Floats) -> float:
    """The event's weight in those equations. It grows with the stream, so that early linearisations wash out.

    A mixture needs that badly: about slopes that are still too shallow, an event seems far more
    informative than it is.
    """
    emphasis = seen**3 if not frame.descending and place.classes > 1 else math.sqrt(seen)
    totals[0] += share * emphasis
    totals[1] += share * emphasis * emphasis
    return share * emphasis


@part
def _descend(frame: Frame, x: Floats, y: float, seen: float, params: Params, place: Place, work: Work) -> None:
    """(10) and (11)."""
    rate = frame.learn_rate * seen**-frame.learn_rate_decay
    for at in range(place.classes):
        add_scaled(_beta(frame, params, place, at), rate * work.membership[at] * (y - work.chances[at]), x)
        weight = work.weights[at] + (work.membership[at] - work.weights[at]) / seen
        params.theta[place.theta + place.classes * frame.width + at] = math.log(max(weight, 1e-300))


@lean_kernel
def track_norm(norms: Floats, norm: float, events: float, window: float) -> None:
    """(12), for a norm that has moved over so many events."""
    norms[1] += (abs(norm - norms[0]) / events - norms[1]) * min(events / window, 1.0)
    norms[0] = norm


@part
def _norm(frame: Frame, params: Params, place: Place) -> float:
    theta = params.theta[place.theta : place.theta + place.classes * (frame.width + 1)]
    squares = dot(theta[: -place.classes], theta)
    for logit in theta[-place.classes :]:
        squares += math.exp(2.0 * logit)
    return math.sqrt(squares)


@small_part
def _expand(frame: Frame, record: Floats, x: Floats, y: float, age: Ageing, place: Place, work: Work) -> None:
    """Add the event's log-likelihood under each class, to second order about that class's coefficients."""
    for at in range(place.classes):
        expansion, chance = _expansion(frame, record[_BODY:], place, at), work.chances[at]
        loss = -math.log(chance if y else 1.0 - chance)
        # About a surprise, the true curvature would let the quadratic rise above zero, and EM would chase that.
        curvature = max(chance * (1.0 - chance), (y - chance) ** 2 / (2.0 * loss))
        copy(work.row[:-1], x)
        work.row[-1] = work.logits[at] + (y - chance) / curvature
        if age.kept < 1.0:
            scale(expansion, age.kept)
        add_outer(expansion, age.weight * curvature, work.row)
        expansion[-2] += age.weight * (2.0 * loss - (y - chance) ** 2 / curvature)
        expansion[-1] = work.membership[at]


@small_part
def _contribute(frame: Frame, record: Floats, shard_sums: Floats, sign: float) -> None:
    share, total = sign * share_in(frame.fading, shard_sums, record[CLOCK]), sums_parts(frame, shard_sums).expansions
    for start in range(0, len(total), max(frame.expansion, 1)):
        last = start + frame.expansion - 1
        weight = share * record[_BODY + last]
        add_scaled(total[start:last], weight, record[_BODY + start :])
        total[last] += weight


@lean_kernel
def window_decay(window: float, then: float, now: float) -> float:
    """What (15) leaves, after `now` events, of an average as it stood after `then`."""
    return float((1.0 - 1.0 / window) ** (max(now, window) - max(then, window)))


@small_part
def _open_event(frame: Frame, sums: Sums, x: Floats, seen: float, share: float) -> None:
    """Update the sums that all candidates share."""
    decay = window_decay(frame.window, sums.scored_at[0], seen)
    scale(sums.scores, decay)
    sums.scored_at[0], sums.scored[0] = seen, decay * sums.scored[0] + 1.0
    sums.weight[0] += share
    add_powers(sums.powers, share, x)


@small_part
def _step(frame: Frame, state: State, batch: Batch, row: int, work: Work) -> None:
    slot, shard, x, y, out = batch.slots[row], batch.shards[row], batch.columns[row], batch.y[row], batch.out[row]
    record, params = record_at(state, slot, work.record), params_parts(frame, state.params)
    sums, learning = sums_parts(frame, state.sums[shard]), not math.isnan(y)
    age, seen, share = ageing(frame.fading, state.sums, record, batch.time[row]), events_seen(state.sums) + 1.0, 0.0
    if learning:
        _contribute(frame, record, state.sums[shard], -1.0)
        share = age.weight * share_in(frame.fading, state.sums[shard], age.clock)
        _open_event(frame, sums, x, seen, share)
    for candidate in range(len(frame.places)):
        place, serving = place_of(frame, candidate), candidate == params.best[0]
        if not (learning or serving):
            continue
        weigh(frame, record, age.kept, params, place, work)
        chance = _forecast(frame, x, params, place, work)
        if serving:
            _publish(frame, chance, params, place, out, work)
        if learning:
            weight = _emphasis(frame, place, seen, share, sums.emphasis[2 * candidate :])
            _inform(frame, sums, params, place, y, chance, weight, work)
            _observe(place, y, chance, sums.scores[2 * candidate :], work)
            if frame.expansion:
                _expand(frame, record, x, y, age, place, work)
            if frame.descending and not frame.frozen:
                _descend(frame, x, y, seen, params, place, work)
                track_norm(params.norms[2 * candidate :], _norm(frame, params, place), 1.0, min(seen, frame.window))
        if serving:
            out[UPDATED] = dot(work.membership[: place.classes], work.chances)
            fill(out[DETAILS:], math.nan)
            for at in range(place.classes):
                out[DETAILS + int(params.labels[at])] = work.membership[at]
    if learning:
        record[CLOCK] = age.clock
        _contribute(frame, record, state.sums[shard], 1.0)
        count_event(state, record, slot, shard, 1.0 / seen)
    out[COUNT] = record[N]


@batch_kernel
def run(frame: Frame, state: State, batch: Batch, start: int, work: Work) -> int:
    for row in range(start, len(batch.y)):
        look_ahead(state, batch, row)
        if batch.forget[row]:
            _contribute(frame, state.records[batch.slots[row]], state.sums[batch.shards[row]], -1.0)
            erase_record(state, batch.slots[row])
        else:
            _step(frame, state, batch, row, work)
        if checkpoint_is_due(frame.fading, state):
            return row + 1
    return len(batch.y)


@batch_kernel
def sweep(frame: Frame, state: State, slots: Ints, work: Work) -> None:
    """Work out memberships again, under today's parameters."""
    params = params_parts(frame, state.params)
    for slot in slots:
        record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
        _contribute(frame, record, shard_sums, -1.0)
        for candidate in range(len(frame.places)):
            place = place_of(frame, candidate)
            weigh(frame, record, 1.0, params, place, work)
            for at in range(place.classes):
                _expansion(frame, record[_BODY:], place, at)[-1] = work.membership[at]
        _contribute(frame, record, shard_sums, 1.0)
        state.changed[slot] = True


@batch_kernel
def contribute_all(frame: Frame, records: Floats, shard_sums: Floats) -> None:
    for at in range(len(records)):
        _contribute(frame, records[at], shard_sums, 1.0)

"""The row-by-row work of a mixture. Equation numbers are those of Kaptein and Ketelaar."""

import math

from semastream_models.estimators.mixture.layout import (
    LOGLIK,
    MAX_LOGLIK,
    KernelLayout,
    Params,
    Place,
    Sums,
    Workspace,
    params_parts,
    place_of,
    sums_parts,
)
from semastream_models.estimators.priors import Z95, add_powers, expit
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline, jit_view, lean_kernel
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill, quadratic, scale, times
from semastream_models.state.arrays import (
    CLOCK,
    COUNT,
    DETAILS,
    LOWER,
    POPULATION,
    PREDICTED,
    RECORD_HEADER,
    UPDATED,
    UPPER,
    VARIANCE,
    Batch,
    N,
    State,
    count_event,
    erase_record,
    record_at,
)
from semastream_models.state.decay import DecayStep, decay_factor, decay_step, events_seen, latest_clock, share_in
from semastream_models.state.schedule import parameter_update_is_due

_BODY = len(RECORD_HEADER)


@jit_view
def _expansion(layout: KernelLayout, expansions: Floats, place: Place, at: int) -> Floats:
    start = (place.first_class + at) * layout.expansion
    return expansions[start : start + layout.expansion]


@jit_view
def _beta(layout: KernelLayout, params: Params, place: Place, at: int) -> Floats:
    start = place.theta + at * layout.width
    return params.theta[start : start + layout.width]


@jit_inline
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
def weigh(layout: KernelLayout, record: Floats, kept: float, params: Params, place: Place, work: Workspace) -> None:
    """Fill work.weights, and work.membership and work.pulls from the individual's past under today's coefficients."""
    logits, classes = params.theta[place.theta + place.classes * layout.width :], place.classes
    copy(work.weights[:classes], logits)
    _normalise(work.weights[:classes])
    if record[N] == 0.0:
        copy(work.membership[:classes], work.weights)
        for at in range(classes):
            fill(work.pulls[at], 0.0)
        return
    work.row[-1] = -1.0
    for at in range(classes):
        copy(work.row[:-1], _beta(layout, params, place, at))
        times(work.pulls[at], _expansion(layout, record[_BODY:], place, at), work.row)
        scale(work.pulls[at], -kept)
        work.membership[at] = logits[at] + min(0.5 * dot(work.row, work.pulls[at]), 0.0)
    _normalise(work.membership[:classes])


@jit_inline
def _forecast(layout: KernelLayout, x: Floats, params: Params, place: Place, work: Workspace) -> float:
    """The probability of a one. Fills work.logits, work.probabilities and work.gradient, its derivative by θ."""
    classes, width, probability = place.classes, layout.width, 0.0
    for at in range(classes):
        work.logits[at] = dot(x, _beta(layout, params, place, at))
        work.probabilities[at] = expit(work.logits[at])
        probability += work.membership[at] * work.probabilities[at]
    for at in range(classes):
        slope = work.membership[at] * work.probabilities[at] * (1.0 - work.probabilities[at])
        shift = work.membership[at] * (work.probabilities[at] - probability)
        gradient, pulls = work.gradient[at * width :], work.pulls[at]
        for column in range(width):
            gradient[column] = slope * x[column] + shift * pulls[column]
        work.gradient[classes * width + at] = shift
    return probability


@jit_inline
def _publish(
    layout: KernelLayout, probability: float, params: Params, place: Place, out: Floats, work: Workspace
) -> None:
    """The interval is the delta method's, on the log odds."""
    variance = quadratic(params.covariance[place.matrix :], work.gradient[: place.classes * (layout.width + 1)])
    logit, half_width = (
        math.log(probability / (1.0 - probability)),
        Z95 * math.sqrt(max(variance, 0.0)) / (probability * (1.0 - probability)),
    )
    out[PREDICTED], out[POPULATION] = probability, dot(work.weights[: place.classes], work.probabilities)
    out[VARIANCE] = probability * (1.0 - probability)
    out[LOWER], out[UPPER] = min(expit(logit - half_width), probability), max(expit(logit + half_width), probability)


@jit_inline
def _observe(place: Place, y: float, probability: float, scores: Floats, work: Workspace) -> None:
    """Score the forecast for (15), and then turn work.membership into the posterior of (8)."""
    likelihood, likeliest, its_likelihood = probability if y else 1.0 - probability, 0.0, 1.0
    for at in range(place.classes):
        own = work.probabilities[at] if y else 1.0 - work.probabilities[at]
        work.membership[at] *= own / likelihood
        if work.membership[at] > likeliest:
            likeliest, its_likelihood = work.membership[at], own
    scores[LOGLIK] += math.log(likelihood)
    scores[MAX_LOGLIK] += math.log(its_likelihood)


@jit_inline
def _inform(
    layout: KernelLayout,
    sums: Sums,
    params: Params,
    place: Place,
    y: float,
    probability: float,
    weight: float,
    work: Workspace,
) -> None:
    """Add the event to the Gauss-Newton equations, linearised at today's θ."""
    gradient = work.gradient[: place.classes * (layout.width + 1)]
    weight /= probability * (1.0 - probability)
    add_outer(sums.information[place.matrix :], weight, gradient)
    response = dot(gradient, params.theta[place.theta :]) + y - probability
    add_scaled(sums.target[place.theta : place.theta + len(gradient)], weight * response, gradient)


@jit_inline
def _emphasis(layout: KernelLayout, place: Place, seen: float, share: float, totals: Floats) -> float:
    """The event's weight in those equations. It grows with the stream, so that early linearisations wash out.

    A mixture needs that badly: about slopes that are still too shallow, an event seems far more
    informative than it is.
    """
    emphasis = seen**3 if not layout.descending and place.classes > 1 else math.sqrt(seen)
    totals[0] += share * emphasis
    totals[1] += share * emphasis * emphasis
    return share * emphasis


@jit
def _descend(
    layout: KernelLayout, x: Floats, y: float, seen: float, params: Params, place: Place, work: Workspace
) -> None:
    """(10) and (11)."""
    rate = layout.learn_rate * seen**-layout.learn_rate_decay
    for at in range(place.classes):
        add_scaled(_beta(layout, params, place, at), rate * work.membership[at] * (y - work.probabilities[at]), x)
        weight = work.weights[at] + (work.membership[at] - work.weights[at]) / seen
        params.theta[place.theta + place.classes * layout.width + at] = math.log(max(weight, 1e-300))


@lean_kernel
def track_norm(norms: Floats, norm: float, events: float, window: float) -> None:
    """(12), for a norm that has moved over so many events."""
    norms[1] += (abs(norm - norms[0]) / events - norms[1]) * min(events / window, 1.0)
    norms[0] = norm


@jit
def _norm(layout: KernelLayout, params: Params, place: Place) -> float:
    theta = params.theta[place.theta : place.theta + place.classes * (layout.width + 1)]
    squares = dot(theta[: -place.classes], theta)
    for logit in theta[-place.classes :]:
        squares += math.exp(2.0 * logit)
    return math.sqrt(squares)


@jit_inline
def _expand(
    layout: KernelLayout, record: Floats, x: Floats, y: float, age: DecayStep, place: Place, work: Workspace
) -> None:
    """Add the event's log-likelihood under each class, to second order about that class's coefficients."""
    for at in range(place.classes):
        expansion, probability = _expansion(layout, record[_BODY:], place, at), work.probabilities[at]
        loss = -math.log(probability if y else 1.0 - probability)
        # About a surprise, the true curvature would let the quadratic rise above zero, and EM would chase that.
        curvature = max(probability * (1.0 - probability), (y - probability) ** 2 / (2.0 * loss))
        copy(work.row[:-1], x)
        work.row[-1] = work.logits[at] + (y - probability) / curvature
        if age.kept < 1.0:
            scale(expansion, age.kept)
        add_outer(expansion, age.weight * curvature, work.row)
        expansion[-2] += age.weight * (2.0 * loss - (y - probability) ** 2 / curvature)
        expansion[-1] = work.membership[at]


@jit_inline
def _contribute(layout: KernelLayout, record: Floats, shard_sums: Floats, sign: float) -> None:
    share, total = sign * share_in(layout.decay, shard_sums, record[CLOCK]), sums_parts(layout, shard_sums).expansions
    for start in range(0, len(total), max(layout.expansion, 1)):
        last = start + layout.expansion - 1
        weight = share * record[_BODY + last]
        add_scaled(total[start:last], weight, record[_BODY + start :])
        total[last] += weight


@lean_kernel
def window_decay(window: float, then: float, now: float) -> float:
    """What (15) leaves, after `now` events, of an average as it stood after `then`."""
    return float((1.0 - 1.0 / window) ** (max(now, window) - max(then, window)))


@jit_inline
def _open_event(layout: KernelLayout, sums: Sums, x: Floats, seen: float, share: float) -> None:
    """Update the sums that all candidates share."""
    decay = window_decay(layout.window, sums.scored_at[0], seen)
    scale(sums.scores, decay)
    sums.scored_at[0], sums.scored[0] = seen, decay * sums.scored[0] + 1.0
    sums.weight[0] += share
    add_powers(sums.powers, share, x)


@jit_inline
def _step(layout: KernelLayout, state: State, batch: Batch, row: int, work: Workspace) -> None:
    slot, shard, x, y, out = batch.slots[row], batch.shards[row], batch.columns[row], batch.y[row], batch.out[row]
    record, params = record_at(state, slot, work.record), params_parts(layout, state.params)
    sums, learning = sums_parts(layout, state.sums[shard]), not math.isnan(y)
    age, seen, share = decay_step(layout.decay, state.sums, record, batch.time[row]), events_seen(state.sums) + 1.0, 0.0
    if learning:
        _contribute(layout, record, state.sums[shard], -1.0)
        share = age.weight * share_in(layout.decay, state.sums[shard], age.clock)
        _open_event(layout, sums, x, seen, share)
        sums.responses[int(y)] += share
    for candidate in range(len(layout.places)):
        place, serving = place_of(layout, candidate), candidate == params.best[0]
        if not (learning or serving):
            continue
        weigh(layout, record, age.kept, params, place, work)
        probability = _forecast(layout, x, params, place, work)
        if serving:
            _publish(layout, probability, params, place, out, work)
        if learning:
            weight = _emphasis(layout, place, seen, share, sums.emphasis[2 * candidate :])
            _inform(layout, sums, params, place, y, probability, weight, work)
            _observe(place, y, probability, sums.scores[2 * candidate :], work)
            if layout.expansion:
                _expand(layout, record, x, y, age, place, work)
            if layout.descending and not layout.frozen:
                _descend(layout, x, y, seen, params, place, work)
                track_norm(params.norms[2 * candidate :], _norm(layout, params, place), 1.0, min(seen, layout.window))
        if serving:
            out[UPDATED] = dot(work.membership[: place.classes], work.probabilities)
            fill(out[DETAILS:], math.nan)
            for at in range(place.classes):
                out[DETAILS + int(params.labels[at])] = work.membership[at]
    if learning:
        record[CLOCK] = age.clock
        _contribute(layout, record, state.sums[shard], 1.0)
        count_event(state, record, slot, shard, 1.0 / seen)
    out[COUNT] = record[N]


@batch_kernel
def run(layout: KernelLayout, state: State, batch: Batch, start: int, work: Workspace) -> int:
    for row in range(start, len(batch.y)):
        if batch.forget[row]:
            _contribute(layout, state.records[batch.slots[row]], state.sums[batch.shards[row]], -1.0)
            erase_record(state, batch.slots[row])
        else:
            _step(layout, state, batch, row, work)
        if parameter_update_is_due(layout.decay, state):
            return row + 1
    return len(batch.y)


@batch_kernel
def sweep(layout: KernelLayout, state: State, slots: Ints, work: Workspace) -> None:
    """Compute memberships again, under today's parameters."""
    params = params_parts(layout, state.params)
    for slot in slots:
        record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
        _contribute(layout, record, shard_sums, -1.0)
        for candidate in range(len(layout.places)):
            place = place_of(layout, candidate)
            weigh(layout, record, 1.0, params, place, work)
            for at in range(place.classes):
                _expansion(layout, record[_BODY:], place, at)[-1] = work.membership[at]
        _contribute(layout, record, shard_sums, 1.0)
        state.changed[slot] = True


@batch_kernel
def weigh_all(layout: KernelLayout, state: State, slots: Ints, memberships: Floats, work: Workspace) -> None:
    """Write each individual's membership of the classes that serve, in the order of θ."""
    params, now = params_parts(layout, state.params), latest_clock(state.sums)
    for row, slot in enumerate(slots):
        record = record_at(state, slot, work.record)
        kept = decay_factor(layout.decay, record[CLOCK], now)
        weigh(layout, record, kept, params, place_of(layout, int(params.best[0])), work)
        copy(memberships[row], work.membership)


@batch_kernel
def contribute_all(layout: KernelLayout, records: Floats, shard_sums: Floats) -> None:
    for at in range(len(records)):
        _contribute(layout, records[at], shard_sums, 1.0)

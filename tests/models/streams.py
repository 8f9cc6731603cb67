"""Small streams and helpers for the tests of the models."""

import numpy as np

from semastream_models.state.arrays import CLOCK, SEEN

LEVELS = {"arm": ["a", "b", "c"]}


def stream(events=3000, individuals=60, seed=0, spread=1.0):
    """Columns with a continuous response y and a binary one, yes. `spread` scales the random effects."""
    random = np.random.default_rng(seed)
    effects = spread * random.normal(size=(individuals, 2)) * [2.0, 0.7]
    who, x, arm = random.integers(individuals, size=events), random.normal(size=events), random.integers(3, size=events)
    mean = 1.5 * x + 0.5 * arm + effects[who, 0] + effects[who, 1] * x
    data = {
        "id": who,
        "x": x,
        "arm": np.array(LEVELS["arm"])[arm],
        "y": 10 + mean + random.normal(size=events),
        "yes": (random.logistic(size=events) < mean - 0.5).astype(float),
        "at": 1.7e9 + 60.0 * np.arange(events),
        "count": random.poisson(np.exp(np.clip(0.5 * mean, -20, 20))).astype(float),
    }
    amount = np.exp(np.clip(0.5 * mean, -20, 20)) * random.gamma(4.0, 0.25, events)
    return data | {
        "g": random.integers(12, size=events),
        "amount": amount,
        "spent": amount * (data["count"] > 0),
        "share": (amount / (1 + amount)).clip(1e-6, 1 - 1e-6),
        "stars": np.digitize(mean + random.logistic(size=events), [-2, 0, 2]) + 1,
    }


def take(data, which):
    return {name: column[which] for name, column in data.items()}


def numbers(value):
    """Every float in a summary, in order."""
    if isinstance(value, dict | list):
        return [number for item in (value.values() if isinstance(value, dict) else value) for number in numbers(item)]
    return [value] if isinstance(value, float) else []


def fit_numbers(summary):
    return numbers([summary[key] for key in ("fixed", "se", "phi", "sigma2", "loglik")])


def assert_sums_agree(engine, tolerance=1e-9):
    state = engine.state
    for shard, sums in enumerate(state.sums):
        exact = engine.estimator.recompute(state.records[state.shard_of == shard], sums[CLOCK])
        known = ~np.isnan(exact)
        assert known[SEEN + 1 :].any()
        np.testing.assert_allclose(
            sums[known], exact[known], rtol=tolerance, atol=1e-4 * tolerance * np.abs(exact[known]).max()
        )


def log_loss(y, predicted):
    return -np.log(np.where(y, predicted, 1 - predicted)).mean()

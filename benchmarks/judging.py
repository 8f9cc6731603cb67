"""How often the warnings, `anytime` and `compare` are wrong, and what the scores cost.

Usage: python -m benchmarks.judging [warnings] [anytime] [compare] [cost]. The first three take about ten minutes each.
"""

import sys
import time
from collections import Counter
from functools import partial

import numpy as np
from scipy.stats import t

from semastream_models import Learner
from semastream_models.engine.scores.comparison import Comparison
from semastream_models.engine.scores.stage import Scores
from semastream_models.engine.stage import Predicted
from semastream_models.simulate import SCENARIOS, clicks

CODES = {"drifting", "poor_coverage", "miscalibrated", "overdispersed", "short_half_life"}
RUNS, LOOKS, EVENTS, INDIVIDUALS = 400, 50, 5000, 500
ACTIVITY = {"equal": np.ones(INDIVIDUALS), "Zipf": 1 / np.arange(1, INDIVIDUALS + 1)}


def warnings(streams=300):
    """Streams of 300 to 100,000 events from correct models, with 3 to 100 events for each individual."""
    scenarios = dict(SCENARIOS)
    scenarios["rare clicks"] = partial(clicks, intercept=-4.5)
    random, warned = np.random.default_rng(0), Counter()
    for seed in range(streams):
        name, events = list(scenarios)[seed % len(scenarios)], int(300 * (100_000 / 300) ** random.random())
        individuals = max(int(events / 3 / (100 / 3) ** random.random()), 10)
        scenario = scenarios[name](individuals=individuals, seed=seed)
        learner = Learner(**scenario.model)
        learner.learn(scenario.draw(events))
        if found := [each["message"] for each in learner.summary()["warnings"] if each["code"] in CODES]:
            warned[name] += 1
            print(f"  {name}, {events} events of {individuals}, seed {seed}: {found}", flush=True)
    print(f"Streams with a warning: {warned.total()} of {streams}, from {', '.join(scenarios)}")


def _who(random, activity):
    return random.choice(INDIVIDUALS, EVENTS, p=activity / activity.sum())


def anytime(effect=0.35):
    """An A/B test of individuals. An effect would only shift the intervals, so the same runs give the power."""
    for name, activity in ACTIVITY.items():
        counts = Counter()
        for seed in range(RUNS):
            random = np.random.default_rng(seed)
            who, learner, seen = _who(random, activity), Learner("sema", "y ~ arm + (1 | id)"), []
            y = random.normal(size=INDIVIDUALS)[who] + random.normal(size=EVENTS)
            ids, rows = learner.rows({"id": who, "arm": random.integers(2, size=INDIVIDUALS)[who], "y": y})
            for end in range(step := EVENTS // LOOKS, EVENTS + 1, step):
                learner.update(ids[end - step : end], rows.take(slice(end - step, end)))
                summary = learner.summary()
                seen.append([summary[key]["arm"] for key in ("anytime", "confint")])
            lower, upper = np.array(seen).T
            wrong, found = ((lower > 0) | (upper < 0)).any(axis=1), lower + effect > 0
            counts.update({"wrong": int(wrong[0]), "confint wrong": int(wrong[1])})
            counts.update({"power": int(found[0].any()), "fixed-horizon power": int(found[1, -1])})
        print(f"anytime, {name} activity:", _shares(counts, RUNS), flush=True)


def compare():
    """Each model has one of two covariates, whose slopes differ between individuals. `gap` favours the first."""
    for name, activity in ACTIVITY.items():
        wrong = sum(_comparison(seed, activity, gap=0.0)[0] for seed in range(RUNS))
        found = np.sum([_comparison(seed, activity, gap=0.15) for seed in range(RUNS // 4)], axis=0)
        power = _shares({"power": found[0], "fixed-horizon power": found[1]}, RUNS // 4)
        print(f"compare, {name} activity: wrong {wrong / RUNS:.1%}, {power}", flush=True)


def _comparison(seed, activity, gap):
    """Whether `compare` ever names a model, and whether one test at the end does, with errors clustered as usual."""
    random = np.random.default_rng(seed)
    who, x = _who(random, activity), random.normal(size=(2, EVENTS))
    slopes = random.normal([[0.5 + gap], [0.5]], 0.3, (2, INDIVIDUALS))[:, who]
    y = random.normal(size=INDIVIDUALS)[who] + (slopes * x).sum(axis=0) + random.normal(size=EVENTS)
    learners = {name: Learner("sema", f"y ~ {name} + (1 | id)") for name in "ab"}
    predicted = {
        name: each.learn({"id": who, "a": x[0], "b": x[1], "y": y}).predicted for name, each in learners.items()
    }
    comparison, ids, ever = (
        Comparison({name: each.engine.spec for name, each in learners.items()}),
        who.astype(str),
        False,
    )
    for rows in np.split(np.arange(EVENTS), LOOKS):
        for name, own in predicted.items():
            comparison.add(name, rows, ids[rows].tolist(), y[rows], own[rows])
        ever = ever or comparison.result()["better"] is not None
    differences = (y - predicted["a"]) ** 2 - (y - predicted["b"]) ** 2
    error = np.linalg.norm(np.bincount(who, differences - differences.mean())) / EVENTS
    return ever, abs(differences.mean()) > t.ppf(0.975, len(set(who)) - 1) * error


def _shares(counts, runs):
    return ", ".join(f"{key} {count / runs:.1%}" for key, count in counts.items())


def cost(events=100_000):
    for name in ("sema-a", "logistic", "poisson"):
        scenario = SCENARIOS[name](individuals=10_000)
        learner = Learner(**scenario.model)
        (ids, rows), engine = learner.rows(scenario.draw(events)), learner.engine
        out, table = engine.apply(ids, rows).out, engine.table
        given = Predicted(rows.y, rows.time, rows.weight, rows.offset, table.find(ids), table.shards_of(ids), out, out)
        began = time.process_time()
        for _ in range(10):
            Scores(engine.spec).apply(table.state_of(table.stages[Scores.name]), given)
        print(f"Scoring an event of {name}: {1e5 * (time.process_time() - began) / events:.2f} µs")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("warnings", "anytime", "compare", "cost"):
        {"warnings": warnings, "anytime": anytime, "compare": compare, "cost": cost}[name]()

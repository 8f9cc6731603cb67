"""Streams of numbers: those of the SEMA paper, and weights that drift."""

import math
from collections.abc import Callable

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.simulate.scenario import Columns, Scenario
from semastream_models.spec.design import Design

CORRELATIONS = {"A": 0.0, "B": 0.0, "C": 0.15, "D": 0.5}


def condition(name: str, individuals: int = 1000, seed: int = 0) -> Scenario:
    """A condition of the simulation study: 15 fixed effects, with one random effect (A) or five (B, C, D)."""
    random = np.random.default_rng(seed)
    deviations = np.sqrt([50.0] if name == "A" else [50.0, 0.2, 0.6, 1.8, 5.0])
    correlation = np.where(np.eye(len(deviations)), 1.0, CORRELATIONS[name])
    slopes = "" if name == "A" else " + x1 + x2 + x3 + x4"
    formula = f"y ~ x1 + x2 + x3 + x4 + x5 + group + w1 + w2 + w3 + gender + education + (1{slopes} | id)"
    levels = {"group": ["a", "b", "c", "d"], "gender": ["f", "m"], "education": ["high", "low", "mid"]}
    traits: Columns = {f"w{at}": random.normal(size=individuals).round(4) for at in (1, 2, 3)}
    traits |= {factor: random.integers(len(levels[factor]), size=individuals) for factor in ("gender", "education")}

    def occasions(count: int) -> Columns:
        return {f"x{at}": random.normal(size=count).round(4) for at in range(1, 6)} | {
            "group": random.integers(4, size=count)
        }

    beta = np.append(100.0, 0.1 + 0.4 * np.arange(14)).round(1)
    phi = correlation * np.outer(deviations, deviations)
    return _scenario(formula, levels, traits, occasions, beta, phi, 5.0, random)


def smart_scale(individuals: int = 1269, seed: int = 0) -> Scenario:
    """Weighings, with the terms of the paper's Table 5. The true values are made up, but for Monday's 0.2 kg."""
    random = np.random.default_rng(seed)
    formula = "kg ~ weekday + gender + born + height + feedback + frequency + daypart + (1 + weekday | person)"
    levels = {
        "weekday": ["fri", "sat", "sun", "mon", "tue", "wed", "thu"],
        "gender": ["male", "female"],
        "feedback": ["weight", "norm", "goal"],
        "frequency": ["unspecified", "daily", "weekly"],
        "daypart": ["morning", "afternoon", "evening", "night"],
    }
    traits: Columns = {
        factor: random.integers(len(levels[factor]), size=individuals) for factor in ("gender", "feedback", "frequency")
    }
    traits["born"] = random.integers(-35, 25, size=individuals)  # years from 1970
    traits["height"] = random.normal(6 - 13 * traits["gender"], 7).round()  # centimetres from 174

    def occasions(count: int) -> Columns:
        return {"weekday": random.integers(7, size=count), "daypart": random.choice(4, count, p=[0.7, 0.1, 0.15, 0.05])}

    beta = np.array([82.0, 0.03, 0.15, 0.2, 0.12, 0.06, 0.02, -4.0, -0.12, 0.75, -0.4, -0.6, -0.5, 0.2, 0.4, 0.8, 0.6])
    phi = np.diag([150.0, *[0.06] * 6])
    phi[1:, 1:] += 0.04
    return _scenario(formula, levels, traits, occasions, beta, phi, 1.5, random)


def drifting_weights(individuals: int = 500, seed: int = 0) -> Scenario:
    """Weighings from 2020 on, `at` seconds since 1970. Each person's weight wanders about a level of their own.

    Some step on the scale daily and some monthly, and some weighings are steadier than others.
    """
    random, day, variance, time_scale, sigma2 = np.random.default_rng(seed), 86_400, 6.0, 40.0, 0.25
    weekdays = {"mon": 0.0, "tue": -0.2, "wed": -0.35, "thu": -0.45, "fri": -0.5, "sat": -0.3, "sun": -0.1}
    height = random.normal(0, 9, individuals).round()  # centimetres from 174
    level = random.normal(81 + 0.9 * height, 10)
    a_day, noise = np.exp(random.normal(-1.5, 0.8, individuals)), random.gamma(3, sigma2 / 3, individuals) ** 0.5
    drift, last, now = [0.0] * individuals, [-math.inf] * individuals, 1_577_836_800.0

    def draw(count: int) -> Columns:
        nonlocal now
        who = random.choice(individuals, count, p=a_day / a_day.sum())
        times = now + random.exponential(day / a_day.sum(), count).cumsum()
        now, wandered = times.max(initial=now), random.normal(0, math.sqrt(variance), count)
        for row, (person, time) in enumerate(zip(who.tolist(), times.tolist(), strict=True)):
            kept = math.exp((last[person] - time) / day / time_scale)
            wandered[row] = drift[person] = kept * drift[person] + math.sqrt(1 - kept * kept) * wandered[row]
            last[person] = time
        at = times.astype(np.int64)
        weekday = (at // day + 3) % 7  # 1970 began on a Thursday
        kg = random.normal(level[who] + wandered + np.array(list(weekdays.values()))[weekday], noise[who]).round(2)
        person = np.char.add("p", who.astype(str))
        return {
            "person": person,
            "at": at,
            "kg": kg,
            "weekday": np.array(list(weekdays))[weekday],
            "height": height[who],
        }

    model = {"kind": "sema", "formula": "kg ~ weekday + height + (1 | person)", "levels": {"weekday": list(weekdays)}}
    truth = {
        "fixed": {"(Intercept)": 81.0, **{f"weekday{name}": kg for name, kg in weekdays.items() if kg}, "height": 0.9},
        "random_terms": ["(Intercept)"],
        "phi": [[100.0]],
        "sigma2": sigma2,
        "drift": {"variance": variance, "time_scale": time_scale},
    }
    return Scenario(model | {"drift": True, "time": "at"}, truth, draw)


def _scenario(
    formula: str,
    levels: dict[str, list[str]],
    traits: Columns,
    occasions: Callable[[int], Columns],
    beta: Floats,
    phi: Floats,
    sigma2: float,
    random: np.random.Generator,
) -> Scenario:
    """Individuals with fixed `traits` turn up at random, each time with fresh `occasions`. Factors come as codes."""
    design, individuals = Design(formula, levels), len(next(iter(traits.values())))
    effects = random.normal(size=(individuals, len(phi))) @ np.linalg.cholesky(phi).T

    def draw(count: int) -> Columns:
        who = random.integers(individuals, size=count)
        columns = {name: values[who] for name, values in traits.items()} | occasions(count)
        values = np.column_stack([columns[name] for name in design.variables]).astype(np.float64)
        mean = design.fixed.matrix(values) @ beta + (design.random.matrix(values) * effects[who]).sum(axis=1)
        return {
            str(design.formula.group): np.char.add("p", who.astype(str)),
            design.formula.response: random.normal(mean, np.sqrt(sigma2)).round(4),
            **{
                name: np.array(levels[name])[columns[name]] if name in levels else columns[name]
                for name in design.variables
            },
        }

    truth = {
        "fixed": dict(zip(design.fixed.names, beta.tolist(), strict=True)),
        "random_terms": list(design.random.names),
        "phi": phi.tolist(),
        "sigma2": sigma2,
    }
    return Scenario({"kind": "sema", "formula": formula, "levels": levels}, truth, draw)

"""A shop whose clicks come minutes after its impressions, and mostly never."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semastream_models.simulate.scenario import Columns, Scenario
from semastream_models.spec.design import INTERCEPT

_OPENS = 1_704_067_200.0  # 2024-01-01
_ITEMS = 200
_WINDOW = 1800.0


@dataclass(frozen=True)
class LateScenario(Scenario):
    """Its events have their responses, and in `delay` the seconds after which those become known."""

    outcome: dict[str, Any]
    """The model's `outcome` table."""
    response: str

    def split(self, events: Columns) -> tuple[Columns, Columns]:
        """The requests, and the outcomes of those that have one."""
        match, time, answered = self.outcome["match"], self.model["time"], events[self.response] != 0
        outcomes = {match: events[match][answered], time: (events[time] + events["delay"])[answered].round(3)}
        return {name: column for name, column in events.items() if name not in (self.response, "delay")}, outcomes


def shop(individuals: int = 2000, seed: int = 0) -> LateScenario:
    """Two impressions a second, of which about one in eight is clicked, typically after two minutes."""
    random, drawn = np.random.default_rng(seed), 0
    users, items = random.normal(0, 0.8, individuals), random.normal(0, 0.5, _ITEMS)
    plus = random.random(individuals) < 0.3

    def draw(count: int) -> Columns:
        nonlocal drawn
        numbers, drawn = np.arange(drawn, drawn + count), drawn + count
        who, item = random.integers(individuals, size=count), random.integers(_ITEMS, size=count)
        price = random.normal(size=count).round(4)
        clicked = random.logistic(size=count) < -2.4 - 0.5 * price + 0.3 * plus[who] + users[who] + items[item]
        return {
            "impression": np.char.add(f"{seed}-", numbers.astype(str)),
            "at": _OPENS + numbers / 2,
            "user": np.char.add("u", who.astype(str)),
            "item": np.char.add("i", item.astype(str)),
            "price": price,
            "plan": np.where(plus[who], "plus", "basic"),
            "clicked": clicked.astype(np.int64),
            "delay": np.minimum(random.lognormal(np.log(120), 1, count), _WINDOW - 1).round(3),
        }

    model = {
        "kind": "logistic",
        "formula": "clicked ~ price + plan + (1 | user) + (1 | item)",
        "levels": {"plan": ["basic", "plus"]},
        "time": "at",
    }
    outcome = {"topic": "clicks", "match": "impression", "window": "30m", "value": 1, "default": 0}
    truth = {"fixed": {INTERCEPT: -2.4, "price": -0.5, "planplus": 0.3}}
    return LateScenario(model, truth, draw, outcome, "clicked")

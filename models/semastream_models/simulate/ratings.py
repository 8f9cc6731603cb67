"""Users who rate items: two crossed grouping factors."""

import numpy as np

from semastream_models.simulate.scenario import Columns, Scenario

_FIXED = {"(Intercept)": 3.5, "price": -0.2, "devicemobile": 0.1}
_USER_VARIANCE, _ITEM_VARIANCE, _SIGMA2 = 0.25, 0.36, 0.64
_DEVICES = ["desktop", "mobile"]


def ratings(individuals: int = 10_000, seed: int = 0, items: int | None = None) -> Scenario:
    """By default there is an item for every ten users. Their popularity follows Zipf's law, and each has its price."""
    random, items = np.random.default_rng(seed), items or max(individuals // 10, 10)
    user_effects = random.normal(0, np.sqrt(_USER_VARIANCE), individuals)
    item_effects = random.normal(0, np.sqrt(_ITEM_VARIANCE), items)
    prices = random.lognormal(0, 0.5, items).round(2)
    popularity = np.cumsum(1 / np.arange(1, items + 1))

    def draw(count: int) -> Columns:
        user, mobile = random.integers(individuals, size=count), random.integers(2, size=count)
        item = np.searchsorted(popularity, popularity[-1] * random.random(count))
        mean = _FIXED["(Intercept)"] + _FIXED["price"] * prices[item] + _FIXED["devicemobile"] * mobile
        return {
            "user": np.char.add("u", user.astype(str)),
            "item": np.char.add("i", item.astype(str)),
            "price": prices[item],
            "device": np.array(_DEVICES)[mobile],
            "rating": random.normal(mean + user_effects[user] + item_effects[item], np.sqrt(_SIGMA2)).round(2),
        }

    terms = [
        {"group": group, "terms": ["(Intercept)"], "phi": [[variance]]}
        for group, variance in (("user", _USER_VARIANCE), ("item", _ITEM_VARIANCE))
    ]
    truth = {"fixed": dict(_FIXED), "random_terms": ["(Intercept)"], "phi": [[_USER_VARIANCE]], "sigma2": _SIGMA2}
    formula = "rating ~ price + device + (1 | user) + (1 | item)"
    return Scenario(
        {"kind": "sema", "formula": formula, "levels": {"device": _DEVICES}}, truth | {"random": terms}, draw
    )

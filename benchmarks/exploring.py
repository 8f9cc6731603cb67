"""The share of the possible clicks that each way of exploring wins, in three simulated shops.

    python -m benchmarks.exploring [--shops items ...] [--policies thompson ...] [--seeds 20]

A policy that starts with two dashes is a setting of Vowpal Wabbit's `--cb_explore_adf`, as in
`--policies="--epsilon 0.05"`. That needs only `pip install vowpalwabbit numpy`.
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

REQUESTS, FEEDBACK = 20_000, 100
BASE, USER_SD, ITEM_SD, TASTE_SD = -2.5, 0.8, 0.7, 1.0


class Items:
    """40 items and 5,000 users."""

    users, items, personal = 5000, 40, False
    formula, levels = "clicked ~ (1 | user) + (1 | item)", None

    def __init__(self, random):
        self.log_odds = BASE + random.normal(0, USER_SD, (self.users, 1)) + random.normal(0, ITEM_SD, self.items)

    def on_offer(self, request):
        return np.arange(self.items)


class Arrivals(Items):
    """After every 500 requests, a new item takes the place of the oldest."""

    items = 80

    def on_offer(self, request):
        return np.arange(40) + request // 500


class Treatments(Items):
    """200 users who each have a best one of three treatments. None is best on average."""

    users, items, personal = 200, 3, True
    formula, levels = "clicked ~ item + (1 + item | user)", {"item": ["0", "1", "2"]}

    def __init__(self, random):
        shape = (self.users, self.items)
        self.log_odds = BASE + random.normal(0, USER_SD, (self.users, 1)) + random.normal(0, TASTE_SD, shape)


class Semastream:
    """What `Learner.rank` would put first, worked out for all the requests between two feedbacks at once."""

    def __init__(self, shop, explore, random):
        from semastream_models import Learner

        self.learner, self.explore, self.random = Learner("logistic", shop.formula, shop.levels), explore, random

    def choose(self, users, items):
        from semastream_models.engine import ranking

        engine, request = self.learner.engine, np.repeat(np.arange(len(users)), len(items))
        ids, rows = self.learner.rows({"user": users[request], "item": np.tile(items, len(users))}, learning=False)
        belief, _ = engine.belief(ids, rows)
        if belief is None:
            return self.random.integers(len(items), size=len(users))
        if self.explore == "none":
            return engine.predict(ids, rows).field("predicted").reshape(len(users), -1).argmax(axis=1)
        if self.explore == "thompson":
            apart = [(level * len(users) + request, loadings) for level, loadings in belief.parts]
            scores = ranking.draw(belief._replace(parts=apart), None, self.random).reshape(len(users), -1)
        else:
            scores = np.array([ranking.upper_bounds(_part(belief, own), None) for own in _slices(users, items)])
        return np.lexsort((self.random.random(scores.shape), -scores))[:, 0]

    def learn(self, users, items, chosen, clicked):
        self.learner.learn({"user": users, "item": items[chosen], "clicked": clicked})


def _slices(users, items):
    return [slice(at * len(items), (at + 1) * len(items)) for at in range(len(users))]


def _part(belief, rows):
    return belief._replace(mean=belief.mean[rows], parts=[(level[rows], own[rows]) for level, own in belief.parts])


class OneByOne(Semastream):
    """The same through a call for each request, which takes ten times as long."""

    def choose(self, users, items):
        def first(user):
            seed = int(self.random.integers(1 << 62))
            return self.learner.rank({"user": user}, {"item": items}, top=1, explore=self.explore, seed=seed)["index"]

        return np.concatenate([first(user) for user in users])


class VowpalWabbit:
    def __init__(self, shop, setting, random):
        from vowpalwabbit import Workspace

        self.model = Workspace(f"--cb_explore_adf --quiet -b 20 {'-q ui' * shop.personal} {setting}")
        self.random, self.personal = random, shop.personal

    def _example(self, user, items):
        return [f"shared |u {user}x", *(f"|i {item}x" for item in items)]

    def choose(self, users, items):
        # Without interactions, all users get the same probabilities.
        chances = np.array(
            [self.model.predict(self._example(user, items)) for user in users[: None if self.personal else 1]]
        )
        chances = np.broadcast_to(chances / chances.sum(axis=1, keepdims=True), (len(users), len(items)))
        chosen = (chances.cumsum(axis=1)[:, :-1] < self.random.random((len(users), 1))).sum(axis=1)
        self.propensities = chances[np.arange(len(users)), chosen]
        return chosen

    def learn(self, users, items, chosen, clicked):
        for user, at, click, propensity in zip(users, chosen, clicked, self.propensities, strict=True):
            lines = self._example(user, items)
            lines[1 + at] = f"0:{-int(click)}:{propensity} {lines[1 + at]}"
            self.model.learn(lines)


def share_won(kind_of_shop, player, policy, seed, requests=REQUESTS):
    """The expected clicks on what was shown, over those on each user's best item."""
    random = np.random.default_rng(seed)
    shop = kind_of_shop(random)
    chooser, won, possible = player(shop, policy, np.random.default_rng([seed, 1])), 0.0, 0.0
    for request in range(0, requests, FEEDBACK):
        users, items = random.integers(shop.users, size=FEEDBACK), shop.on_offer(request)
        chances, chosen = 1 / (1 + np.exp(-shop.log_odds[np.ix_(users, items)])), chooser.choose(users, items)
        shown = chances[np.arange(FEEDBACK), chosen]
        chooser.learn(users, items, chosen, random.random(FEEDBACK) < shown)
        won, possible = won + shown.sum(), possible + chances.max(axis=1).sum()
    return won / possible


def main():
    shops = {shop.__name__.lower(): shop for shop in (Items, Arrivals, Treatments)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shops", nargs="+", choices=shops, default=list(shops))
    parser.add_argument("--policies", nargs="+", action="extend")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--one-by-one", action="store_true", help="call Learner.rank for each request")
    options = parser.parse_args()
    print("| Shop | Policy | Clicks won | Standard error |\n| --- | --- | --- | --- |")
    for name in options.shops:
        for policy in options.policies or ["none", "thompson", "ucb"]:
            player = VowpalWabbit if policy.startswith("--") else OneByOne if options.one_by_one else Semastream
            shares = [share_won(shops[name], player, policy, seed) for seed in range(options.seeds)]
            error = np.std(shares) / np.sqrt(max(len(shares) - 1, 1))
            print(f"| {name} | {policy} | {np.mean(shares):.1%} | {error:.1%} |", flush=True)


if __name__ == "__main__":
    main()

"""Streams and helpers for the tests of models with several grouping factors."""

import numpy as np

from semastream_models.engine.engine import Engine
from semastream_models.state.arrays import CLOCK, N
from tests.models.streams import LEVELS


def crossed_stream(events, individuals=40, items=20, seed=0):
    """Individuals crossed with items and with eight shops, and a response of each family."""
    random = np.random.default_rng(seed)
    who, item, shop = (random.integers(count, size=events) for count in (individuals, items, 8))
    x, w = random.normal(size=events), random.uniform(0.5, 2.0, events)
    own, of_item = random.normal(size=(individuals, 2)) * [0.7, 0.1], random.normal(size=(items, 2)) * [0.6, 0.2]
    eta = own[who, 0] + of_item[item, 0] + random.normal(0, 0.4, 8)[shop] + 0.5 * x
    sloped = eta + x * (own[who, 1] + of_item[item, 1]) * (items > 2)
    return {
        **{"id": who, "item": item, "shop": shop, "x": x, "w": w, "at": 1.7e9 + 60.0 * np.arange(events)},
        "arm": random.choice(LEVELS["arm"], events),
        "y": 10 + sloped + random.normal(size=events) / np.sqrt(w),
        "yes": (random.logistic(size=events) < eta) * 1.0,
        "count": random.poisson(w * np.exp(eta)),
        "spread": random.poisson(np.exp(1 + sloped) * random.gamma(2.0, 0.5, events)),
    }


def kalman_filter(data, truth):
    """The best predictions for `ratings`: with β and the variances known, the effects are the state."""
    (users, user), (items, item) = (np.unique(data[name], return_inverse=True) for name in ("user", "item"))
    fixed = truth["fixed"]
    predicted = (
        fixed["(Intercept)"] + fixed["price"] * data["price"] + fixed["devicemobile"] * (data["device"] == "mobile")
    )
    covariance = np.diag(np.repeat([term["phi"][0][0] for term in truth["random"]], [len(users), len(items)]))
    effects = np.zeros(len(covariance))
    for row, pair in enumerate(np.column_stack([user, len(users) + item])):
        predicted[row] += effects[pair].sum()
        shared = covariance[pair].sum(axis=0)
        gain = shared / (shared[pair].sum() + truth["sigma2"])
        effects += gain * (data["rating"][row] - predicted[row])
        covariance -= np.outer(gain, shared)
    return predicted


def assert_shares_agree(engine):
    """Each shard's shares are the sums of its cells, and the totals the sums of the shares."""
    store, rate = engine.estimator.kernel.cells, engine.estimator.decay.rate
    levels = store.levels.arrays
    totals, tolerance = np.zeros_like(levels.totals), {"rtol": 1e-7, "atol": 1e-9 * np.abs(levels.totals[:, 2:]).max()}
    for shard, shares in enumerate(levels.shares):
        np.testing.assert_allclose(shares, store.add_up_cells(shard), **tolerance)
        level = levels.level_of[shard, shares[:, N] > 0]
        own = shares[shares[:, N] > 0]
        totals[level, N] += own[:, N]
        totals[level, 2:] += own[:, 2:] * np.exp(rate * (own[:, [CLOCK]] - levels.totals[level][:, [CLOCK]]))
    totals[:, CLOCK] = levels.totals[:, CLOCK]
    np.testing.assert_allclose(levels.totals, totals, **tolerance)


class Workers:
    """An engine for each shard. After every batch they take in each other's sums and changed pages."""

    def __init__(self, spec, count):
        self.engines, self._origin = [Engine(spec, count) for _ in range(count)], None

    def apply(self, ids, rows):
        shards, parts = self.engines[0].table.shards_of(ids), {}
        for shard, engine in enumerate(self.engines):
            if engine.origin is None:
                engine.anchor(np.append(rows.values[0], rows.y[0]))
            own = np.flatnonzero(shards == shard)
            parts |= zip(own, engine.apply([ids[row] for row in own], rows.take(own), shards[own]).out, strict=True)
        for shard, owner in enumerate(self.engines):
            pages = owner.table.dump_pages(shard, changed_only=True)
            for engine in self.engines:
                if engine is not owner:
                    engine.table.load_sums(shard, owner.table.dump_sums()[shard])
                    engine.table.load_pages(shard, pages)
        for engine in self.engines:
            engine.solve()
        return np.array([parts[row] for row in range(len(ids))])

    def gathered(self):
        """One engine with every record, as for a refit from Redis."""
        whole = Engine(self.engines[0].spec, len(self.engines))
        whole.anchor(self.engines[0].origin)
        for shard, engine in enumerate(self.engines):
            table, held = engine.table, engine.table.learned_slots()
            slots = whole.table.admit(table.ids[held].tolist(), shard)
            whole.table.records[slots], whole.table.sums[shard], whole.table.params[:] = (
                table.records[held],
                table.sums[shard],
                table.params,
            )
            whole.table.load_pages(shard, table.dump_pages(shard, changed_only=False))
            whole.table.load_attachments(slots, table.dump_attachments(held))
        return whole

"""Wild values are held, real changes are believed, and clean data ends with none held."""

import re

import numpy as np
import pytest

from semastream_models import Learner
from semastream_models.engine.engine import Engine
from semastream_models.engine.holding.events import COVARIATE, RESPONSE, TIME
from semastream_models.engine.holding.store import KEPT
from semastream_models.state.arrays import COUNT, HELD, PREDICTED
from tests.models.streams import assert_sums_agree, fit_numbers, take

pytestmark = pytest.mark.thorough

FORMULA = "y ~ x + (1 | id)"
TIMED = {"time": "at", "half_life": "2d"}


def weights(events=4000, individuals=80, seed=0):
    """y = 80 + 2x. Individuals have a standard deviation of 5, and the noise one of 0.5."""
    random = np.random.default_rng(seed)
    who, x = random.integers(individuals, size=events), random.normal(size=events)
    y = 80 + 2 * x + random.normal(0, 5, individuals)[who] + random.normal(0, 0.5, events)
    return {"id": who, "x": x, "y": y, "at": 1.7e9 + 120.0 * np.arange(events)}


def learn(data, formula=FORMULA, kind="sema", **options):
    """A learner after the data, and its array of predictions."""
    learner = Learner(kind, formula, **options)
    return learner, learner.update(*learner.rows(data))


def counts(learner):
    summary = learner.summary()
    return summary["n"], summary["held"]


def assert_fit_is_that_of(learner, data, **options):
    expected, _ = learn(data, outliers="learn", **options)
    np.testing.assert_allclose(fit_numbers(learner.refit()), fit_numbers(expected.refit()), rtol=1e-4)


def test_clean_data_is_learned_exactly_as_without_holding():
    (_, held), (_, believed) = learn(weights()), learn(weights(), outliers="learn")
    np.testing.assert_allclose(held, believed, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("events", [1, 2, 18, 63, 64, 65])
def test_the_first_events_count_at_once(events):
    data = weights(events, individuals=4)
    learner, out = learn(data)
    assert counts(learner) == (events, 0)
    assert out[-1, COUNT] == learner.individual(data["id"][-1])["n"] == (data["id"] == data["id"][-1]).sum()
    assert learner.engine.deferred_summary()()["n"] == learner.engine.effects()["n"].sum() == events


@pytest.mark.parametrize(("events", "row"), [(18, 0), (18, 17), (100, 0), (100, 63), (100, 64)])
@pytest.mark.parametrize(("field", "value"), [("y", 80_000.0), ("x", 1.7e9)])
def test_the_refit_leaves_out_one_wild_event_wherever_it_stands(events, row, field, value):
    data = weights(events, individuals=6)
    data[field][row] = value
    learner, out = learn(data)
    assert counts(learner) == (events - 1, 1)
    assert out[row, HELD] == (0 if row < 4 else RESPONSE if field == "y" else COVARIATE)
    assert_fit_is_that_of(learner, take(data, np.arange(events) != row))


@pytest.mark.parametrize("options", [{"outliers": "learn"}, {"method": "paper"}])
def test_holding_can_be_turned_off(options):
    data = weights(300)
    data["y"][200] *= 1000
    learner, out = learn(data, **options)
    assert counts(learner) == (300, 0)
    assert not out[:, HELD].any()
    assert learner.summary()["sigma2"] > 1e6


def test_held_events_are_listed_newest_first_with_their_sources():
    data, learner = weights(), Learner("sema", FORMULA, **TIMED)
    data["y"][10], data["x"][2000], data["at"][3000] = 9999, 9999, 2.5e9
    out = learner.engine.apply(*learner.rows(data), sources=lambda row: {"line": row}).out
    assert out[[10, 2000, 3000], HELD].tolist() == [RESPONSE, COVARIATE, TIME]
    assert [
        (each["id"], each["reason"], each["field"], each["value"], each["source"])
        for each in learner.engine.held_events()
    ] == [
        (str(data["id"][3000]), "time", "at", 2.5e9, {"line": 3000}),
        (str(data["id"][2000]), "covariate", "x", 9999, {"line": 2000}),
        (str(data["id"][10]), "response", "y", 9999, {"line": 10}),
    ]
    assert learner.individual(data["id"][10])["held"] >= 1
    assert "not part of the fit: 3" in str(learner)


@pytest.mark.parametrize("field", ["x", "y"])
@pytest.mark.parametrize(("sentinel", "share"), [(9999.0, 0.005), (500.0, 0.02), (-999.0, 0.08)])
def test_a_recurring_sentinel_stays_held(field, sentinel, share):
    data = weights(8000)
    spoiled = np.random.default_rng(1).random(8000) < share
    data[field][spoiled] = sentinel
    learner, _ = learn(data)
    assert counts(learner) == (8000 - spoiled.sum(), spoiled.sum())


@pytest.mark.parametrize(("field", "factor"), [("y", 1000), ("x", 1e6), ("at", 1.2)])
@pytest.mark.parametrize(("individuals", "start"), [(8, 0), (80, 1000)])
def test_a_device_that_stays_broken_stays_held(field, factor, individuals, start):
    data = weights(individuals=individuals)
    broken = (data["id"] == 3) & (np.arange(4000) >= start)
    data[field][broken] *= factor
    learner, _ = learn(data, **TIMED)
    assert counts(learner) == (4000 - broken.sum(), broken.sum())


def test_a_broken_device_takes_bounded_room_and_goes_with_a_forget():
    data, flood = weights(1000), weights(KEPT + 500)
    data["y"][500] = 9999
    learner, _ = learn(data)
    learner.learn(flood | {"id": np.full(KEPT + 500, 1000), "y": 1000 * flood["y"]})
    assert counts(learner) == (999, KEPT + 501)
    kept = learner.engine.held_events(2 * KEPT)
    assert len(kept) <= KEPT
    assert kept[-1]["value"] == 9999
    learner.forget(1000)
    assert counts(learner) == (999, 1)
    assert learner.individual(1000) is None


@pytest.mark.parametrize("events", [30, 300])
def test_a_forget_takes_held_events_out_of_the_stored_state(events):
    data = weights(events, individuals=6)
    data["y"][20], data["id"][20] = 123456.0, 777
    learner, _ = learn(data)
    assert b"123456" in b"".join(learner.engine.table.dump_pages(0, changed_only=True).values())
    learner.forget(777)
    assert b"123456" not in learner.engine.table.dump_pages(0, changed_only=True)["held/events"]
    assert counts(learner) == (events - 1, 0)


def test_a_plausible_jump_is_believed_at_its_third_event_but_one_spike_is_not():
    data = weights()
    own = [np.flatnonzero(data["id"] == individual) for individual in range(80)]
    lowest, second = np.argsort([data["y"][rows].mean() for rows in own])[:2]
    jumped, spike = own[lowest][25:], own[second][30]
    data["y"][[*jumped, spike]] += 25
    learner, out = learn(data)
    assert np.flatnonzero(out[:, HELD]).tolist() == sorted([*jumped[:2], spike])
    assert out[jumped[2], COUNT] == 28
    assert learner.engine.held == 1


@pytest.mark.parametrize(("field", "change"), [("y", 1e6), ("x", 1e4), ("at", 365 * 86400)])
@pytest.mark.parametrize("individuals", [1, 10, 1000])
def test_a_jump_of_any_size_is_believed_if_everyone_makes_it(field, change, individuals, caplog):
    data = weights(individuals=individuals)
    data[field][3000:] += change
    learner, out = learn(data, **TIMED)
    assert not out[3200 if individuals < 1000 else 3750 :, HELD].any()
    assert re.search(rf"\d{{3}} events that were held .*'{field}'.* are now believed", caplog.text)
    assert learner.engine.held == 0
    assert_sums_agree(learner.engine, 1e-6)


@pytest.mark.parametrize(("share", "believed"), [(0.25, False), (0.65, True)])
def test_a_wild_jump_needs_most_individuals(share, believed):
    data = weights()
    jumped = (data["id"] < 80 * share) & (np.arange(4000) >= 2000)
    data["y"][jumped] += 1e4
    assert counts(learn(data)[0])[1] == (0 if believed else jumped.sum())


@pytest.mark.parametrize(("field", "change"), [("y", 1e5), ("x", 1e4), ("at", 365 * 86400)])
@pytest.mark.parametrize(("individuals", "every"), [(40, 1), (5000, 3)])
def test_a_burst_that_ends_stays_held(field, change, individuals, every):
    data, size = weights(9000, individuals), 300
    data[field][7000 : 7000 + size * every : every] += change
    learner, _ = learn(data, **TIMED)
    assert counts(learner) == (9000 - size, size)
    assert learner.summary()["fixed"]["x"] == pytest.approx(2, abs=0.1)


def test_a_gateway_that_stays_broken_for_a_minority_of_many_stays_held():
    data = weights(6000, individuals=5000)
    broken = (data["id"] < 1000) & (np.arange(6000) >= 1500)
    data["y"][broken] *= 1000
    assert counts(learn(data)[0])[1] == broken.sum()


def test_the_waves_of_a_large_panel_are_not_held():
    data = weights(36_000, individuals=9000) | {"at": 30 * 86400.0 * (np.arange(36_000) // 9000)}
    assert not learn(data, time="at")[1][:, HELD].any()


def test_a_jump_of_the_few_who_are_still_active_is_believed_before_any_event_is_lost():
    data = weights(KEPT + 1000, individuals=500)
    data["id"][1000:] %= 20
    data["y"][1500:] += 1e5
    learner, _ = learn(data)
    assert learner.engine.held == 0


def test_time_is_judged_without_a_half_life_also_after_a_restart(tmp_path):
    data = weights()
    data["at"][3000:3100] += 365 * 86400
    first, _ = learn(take(data, slice(3000)), time="at")
    first.save(tmp_path / "saved")
    learner = Learner.load(tmp_path / "saved")
    assert learner.learn(take(data, slice(3000, None))).held.tolist() == ["time"] * 100 + [""] * 900


@pytest.mark.parametrize("row", [20, 400])
@pytest.mark.parametrize("factor", [86_400, 1 / 86_400])
def test_an_exposure_in_another_unit_is_held(row, factor):
    data, random = weights(600), np.random.default_rng(0)
    days = random.integers(1, 30, 600).astype(float)
    data |= {"y": random.poisson(days / 2), "days": days * np.where(np.arange(600) == row, factor, 1)}
    learner, _ = learn(data, "y ~ offset(log(days)) + (1 | id)", "poisson")
    assert [event["field"] for event in learner.engine.held_events()] == ["offset"]


def test_a_stream_that_has_only_just_resumed_counts_in_the_summary():
    data = weights(1000)
    data["at"][-5:] += 1e8
    learner, out = learn(data, **TIMED)
    assert (out[-5:, HELD] == TIME).all()
    assert counts(learner) == (1000, 0)
    assert learner.engine.held == 5


def awkward(name, events, random):
    """Clean data that a careless rule would hold."""
    data = weights(events, individuals=max(events // 40, 6), seed=int(random.integers(1000)))
    noise, rare = data["y"] - 2 * data["x"], random.random(events) < 0.01
    covariates = {
        "skewed": random.lognormal(0, 1.5, events),
        "zero-inflated": rare * random.lognormal(5, 1, events),
        "rare dummy": rare * 1.0,
        "trending": np.arange(events) ** 2.0,
        "doses": random.choice([1.0, 2.0, 1000.0], events, p=[0.45, 0.45, 0.1]),
        "individual-level": random.lognormal(0, 1, events)[data["id"]],
    }
    responses = {
        "t3 noise": data["y"] + random.standard_t(3, events),
        "skewed response": np.exp((data["y"] - 80) / 6 + random.normal(0, 0.7, events)),
        "zero-inflated response": (random.random(events) < 0.05) * random.lognormal(7, 1, events),
        "far apart": data["y"] + 1000 * random.normal(size=events)[data["id"]],
    }
    if name == "rare and strong":
        return data | {"x": rare * 1.0, "y": noise + 5000 * rare}
    if name in covariates:
        return data | {"x": covariates[name], "y": noise + covariates[name] / (covariates[name].std() or 1)}
    return data | {"y": responses[name]}


AWKWARD = ["skewed", "zero-inflated", "rare dummy", "trending", "doses", "individual-level", "rare and strong"]
AWKWARD += ["t3 noise", "skewed response", "zero-inflated response", "far apart"]


def in_order(data, order):
    return data if order == "as it is" else take(data, np.argsort(data[order], kind="stable"))


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(
    ("events", "order"),
    [(40, "id"), (600, "y"), *(pytest.param(2000, order, marks=pytest.mark.slow) for order in ("as it is", "id"))],
)
def test_clean_but_awkward_data_ends_with_none_held(name, events, order):
    learner, _ = learn(in_order(awkward(name, events, np.random.default_rng(0)), order))
    assert counts(learner) == (events, 0)


def test_overdispersed_counts_are_data_but_a_wild_count_is_held():
    data, random = weights(1500), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp((data["y"] - 75) / 6) * random.gamma(0.3, 1 / 0.3, 1500)).astype(float)
    data["y"][1000] = 99_999
    assert [event["value"] for event in learn(data, kind="poisson")[0].engine.held_events()] == [99_999]


def troubled(events=2500):
    """A stream with some of everything."""
    data = weights(events, individuals=20)
    data["x"][[0, 700]], data["y"][[30, 400, 401]], data["at"][900] = 9999, 1e5, 3e9
    data["y"][(data["id"] == 2) & (np.arange(events) > 1000)] += 15
    data["y"][(data["id"] == 5) & (np.arange(events) > 500)] *= 1000
    data["at"][1500:] += 1e7
    data["y"][2000:] += 500
    return data


def test_how_rows_are_cut_into_batches_makes_no_difference():
    data, (whole, expected) = troubled(), learn(troubled(), **TIMED)
    learner, cuts = Learner("sema", FORMULA, **TIMED), np.random.default_rng(0).integers(2500, size=300)
    parts = []
    for rows in np.split(np.arange(2500), sorted([*cuts, *range(70)])):
        parts.append(learner.update(*learner.rows(take(data, rows))))
        if len(parts) % 40 == 0:
            learner.summary()
    np.testing.assert_allclose(np.concatenate(parts), expected, rtol=1e-6, atol=1e-6)
    assert learner.engine.held_events(1000) == whole.engine.held_events(1000)
    assert sum(counts(learner)) == 2500


class Workers:
    """Engines with a shard each, which exchange what their snapshots would hold."""

    def __init__(self, spec, count):
        self.origin = None
        self.engines = [Engine(spec, count, source=self.Source(self, shard)) for shard in range(count)]

    class Source:
        def __init__(self, workers, shard):
            self.workers, self.shard = workers, shard

        def fetch(self, slots, absent):
            pass

        def owns(self, shard):
            return shard == self.shard

        def agree_origin(self, offer):
            self.workers.origin = offer if self.workers.origin is None else self.workers.origin
            return self.workers.origin

    def apply(self, ids, rows):
        shards, out = self.engines[0].table.shards_of(ids), np.zeros((len(ids), HELD + 1))
        for shard, engine in enumerate(self.engines):
            own = np.flatnonzero(shards == shard)
            out[own] = engine.apply([ids[row] for row in own], rows.take(own)).out[:, : HELD + 1]
        for shard, owner in enumerate(self.engines):
            pages = owner.table.dump_pages(shard, changed_only=True)
            for engine in (other for other in self.engines if other is not owner):
                if engine.origin is None and owner.origin is not None:
                    engine.anchor(owner.origin)
                engine.table.sums[shard] = owner.table.sums[shard]
                engine.table.load_pages(shard, pages)
                engine.solve()
        return out


@pytest.mark.parametrize("interval", [25, 250])
def test_workers_hold_what_one_engine_holds(interval):
    data = take(troubled(), slice(1500))
    single, expected = learn(data, **TIMED)
    workers = Workers(single.engine.spec, 3)
    out = np.concatenate(
        [workers.apply(*single.rows(take(data, slice(at, at + interval)))) for at in range(0, 1500, interval)]
    )
    for engine in workers.engines:
        assert (engine.summary()["n"], engine.held) == counts(single)
    assert np.median(np.abs(out - expected[:, : HELD + 1])[1000:, PREDICTED]) < 0.05


@pytest.mark.parametrize(("kind", "formula"), [("sema", FORMULA), ("logistic", FORMULA), ("ofmlr", "y ~ x")])
def test_state_without_scales_is_protected_from_its_first_event(kind, formula):
    data = weights(1500)
    data["y"] = data["y"] if kind == "sema" else 1.0 * (data["y"] > 80)
    old, _ = learn(take(data, slice(1000)), formula, kind, id="id", outliers="learn", **TIMED)
    learner = Learner(kind, formula, id="id", **TIMED)
    learner.engine.become_copy(old.engine, old.engine.table.learned_slots())
    data["x"][1000], data["at"][1001], data["y"][1002] = 500, 3e9, 200 if kind == "sema" else 1
    out = learner.update(*learner.rows(take(data, slice(1000, None))))
    assert out[:3, HELD].tolist() == [COVARIATE, TIME, RESPONSE if kind == "sema" else 0]
    assert not out[3:, HELD].any()


@pytest.mark.parametrize("events", [30, 300])
def test_turning_holding_off_learns_what_was_kept(events):
    data = weights(events)
    data["y"][20] = 9999
    (old, _), learner = learn(data), Learner("sema", FORMULA, outliers="learn")
    learner.engine.become_copy(old.engine, np.arange(len(old.engine.table)))
    assert counts(learner) == (events, 0)
    learner.predict(weights(1))
    assert learner.individual(data["id"][20])["held"]
    assert learner.engine.deferred_summary()()["n"] < events
    learner.learn(weights(1))
    assert (counts(learner), learner.engine.held) == ((events + 1, 0), 0)

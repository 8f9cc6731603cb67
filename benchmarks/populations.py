"""How the rate and the memory change with the number of individuals, of events, and of a second factor's levels."""

from functools import partial

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.throughput import EVENTS, INDIVIDUALS
from benchmarks.workload import SEMA


def individuals(rig):
    few = rig.service(SEMA, rig.topic(EVENTS, INDIVIDUALS))[0]
    many, size = rig.service(SEMA, rig.topic(3_000_000, 1_000_000), after=partial(_bytes_each, rig))
    yield Figure("`sema`, 1,000,000 individuals / 10,000", many.rate() / few.rate(), least=0.55)
    yield Figure("Its peak memory, MB", many.peak(), most=600)
    yield Figure("Redis bytes per individual", size, most=1700)
    yield Figure("Time per event, ten times the events", many.rate(150_000, 300_000) / many.rate(1_500_000), most=1.2)
    more = rig.service(SEMA, rig.topic(1_500_000, 10_000_000))[0]
    yield Figure(
        "Time per event, ten times the individuals", many.rate(150_000, 1_500_000) / more.rate(150_000), most=1.2
    )
    yield Figure("Peak memory, ten times the individuals", more.peak() / many.peak(), most=1.2)


def narrow(rig):
    """The same for a model whose records are small."""
    topics = rig.topic(EVENTS, INDIVIDUALS, workload.timed), rig.topic(3_000_000, 1_000_000, workload.timed)
    for name, model in (("", workload.NARROW), (" with drift", workload.NARROW | workload.DRIFT)):
        (few, _), (many, size) = (rig.service(model, topic, after=partial(_bytes_each, rig)) for topic in topics)
        name = f"`y ~ x + (1 \\| id)`{name}"
        yield Figure(f"{name}, 1,000,000 individuals / 10,000", many.rate() / few.rate(), least=0.85)
        yield Figure(f"{name}, Redis bytes per individual", size)


def churn(rig):
    """Nearly everyone comes once, and is retired after 50,000 events."""
    model, used = workload.NARROW | {"time": "at", "expire_after": 50_000}, []
    for events in (EVENTS // 5, 2 * EVENTS):
        topic = rig.topic(events, 10_000_000, workload.timed)
        trace, stored = rig.service(model, topic, after=lambda _: rig.redis.info("memory")["used_memory"])
        used.append((stored, trace.peak()))
    yield Figure("Under churn, Redis after ten times the events", used[1][0] / used[0][0], most=1.1)
    yield Figure("Under churn, a worker's memory after ten times the events", used[1][1] / used[0][1], most=1.1)


def _bytes_each(rig, deployment):
    return rig.redis.info("memory")["used_memory"] / deployment.summary()["models"]["model"]["individuals"]


def crossed(rig):
    topic = rig.topic(EVENTS, 100_000, workload.with_items(10_000))
    alone, both = (rig.service(model, topic)[0] for model in (workload.USERS, workload.USERS_BY_ITEMS))
    yield Figure("100,000 users by 10,000 items / the users alone", both.rate() / alone.rate(), least=0.5)
    yield Figure("Its time per event, ten times the events", both.rate(50_000, 100_000) / both.rate(500_000), most=1.3)
    more = rig.service(workload.USERS_BY_ITEMS, rig.topic(EVENTS, 100_000, workload.with_items(100_000)))[0]
    yield Figure("Its time per event, ten times the items", both.rate() / more.rate(), most=1.3)

import gc

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.envelope import decode_envelope
from semastream.codec.events.decoded import Events
from semastream.codec.packets import MAX_ROWS, Packer, Packet, unpack
from semastream.codec.state_schema import StateSchema
from semastream.pipeline.shard_progress import ShardProgress
from semastream_models import Learner
from semastream_models.spec.rows import Rows
from tests.service.samples import LINEAR

PACKER = Packer("m", StateSchema.of(Learner(**LINEAR).engine.spec), "topic")
STREAMS = {partition: 100 + partition for partition in range(9)}


def pack(count, shard_count, limit):
    random, positions = np.random.default_rng(count), np.arange(count)
    shards, rows = random.integers(shard_count, size=count), Rows.blank(count, 2)
    rows.values[:] = random.normal(size=(count, 2))
    events = Events(positions, list(map(str, positions)), rows, [b'{"a":%d}' % at for at in positions])
    return events, shards, list(PACKER.pack(events, shards, np.column_stack([shards, positions]), STREAMS, int, limit))


@given(st.integers(1, 3 * MAX_ROWS), st.integers(1, 9), st.sampled_from([3000, 10**6]))
def test_each_shard_gets_its_events_once_in_order_and_within_the_limit(count, shard_count, limit):
    events, shards, packets = pack(count, shard_count, limit)
    assert max(len(packet) for _, packet in packets) <= limit
    for shard in np.unique(shards):
        own = [decode_envelope(packet, Packet) for where, packet in packets if where == shard]
        found, expected = unpack(own), events.take(np.flatnonzero(shards == shard))
        assert (found.ids, found.passthrough) == (expected.ids, expected.passthrough)
        assert found.offsets.tolist() == expected.positions.tolist()
        np.testing.assert_array_equal(found.rows.values, expected.rows.values)
        assert all(packet.count <= MAX_ROWS and str(packet.timestamp) == packet.ids[0] for packet in own)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=30), st.data())
def test_routers_that_repeat_and_overtake_each_other_deliver_each_event_once_and_in_order(partitions, data):
    """Each send starts anywhere within what has been delivered, as a restarted or a woken router's does."""
    events, progress, taken, delivered = pack(len(partitions), 1, 10**6)[0], ShardProgress(0), [], 0
    sources = np.column_stack([partitions, events.positions])
    while delivered < len(partitions):
        start = data.draw(st.integers(0, delivered).map(lambda back, end=delivered: end - back))
        rows = np.arange(start, data.draw(st.integers(start + 1, len(partitions))))
        ((_, sealed),) = PACKER.pack(events.take(rows), 0 * rows, sources[rows], STREAMS, int, 10**6)
        taken.append(progress.deduplicate(decode_envelope(sealed, Packet)))
        delivered = max(delivered, int(rows[-1]) + 1)
    found = unpack(taken)
    assert (found.ids, found.passthrough) == (events.ids, events.passthrough)
    np.testing.assert_array_equal(found.rows.values, events.rows.values)


@settings(max_examples=300)
@given(st.lists(st.integers(0, 1), min_size=1, max_size=16), st.data())
def test_routers_that_disagree_on_what_is_valid_neither_lose_nor_double_an_event(partitions, data):
    """Each router starts at the committed offset, rejects events of its own choice, and may crash before a commit."""
    events, progress, applied = pack(len(partitions), 1, 10**6)[0], ShardProgress(0), []
    sources, letters, committed, start, pending = np.column_stack([partitions, events.positions]), set(), 0, 0, []
    while committed < len(partitions):
        stop = data.draw(st.integers(start + 1, len(partitions)))
        pending += data.draw(st.sets(st.integers(start, stop - 1)))
        rows = np.setdiff1d(np.arange(start, stop), pending)
        gaps = {partition: [at for at in pending if partitions[at] == partition] for partition in (0, 1)}
        limit = data.draw(st.sampled_from([10, 10**6]))
        for _, encoded in PACKER.pack(events.take(rows), 0 * rows, sources[rows], STREAMS, int, limit, gaps):
            applied += progress.deduplicate(decode_envelope(encoded, Packet)).ids or []
            progress = ShardProgress(0, progress.last_applied_offsets, progress.gaps)
        start, then = stop, data.draw(st.sampled_from(["commit", "crash", "go on"]))
        if then == "crash":
            start, pending = committed, []
        elif then == "commit" or stop == len(partitions):
            letters, committed, pending = letters.union(pending), stop, []
    assert len(set(applied)) == len(applied)
    assert letters.union(map(int, applied)) == set(range(len(partitions)))


def test_an_event_beyond_the_limit_goes_alone():
    assert len(pack(5, 1, 10)[2]) == 5


def test_packing_leaves_nothing_for_the_collector():
    """A worker collects rarely, so a cycle would keep whole batches in memory."""
    gc.collect()
    pack(100, 2, 3000)
    assert gc.collect() == 0

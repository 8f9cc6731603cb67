"""What reading an event costs in each format, and what the JSON scanner saves over a library.

`python -m benchmarks.decoding` prints microseconds of CPU time for each event, from bytes to a model's rows. It needs
no servers. The library's reader is as quick as one can be made: msgspec decodes a whole batch at once into structs with
only the wanted fields, and checks neither nesting nor that each message is one value.
"""

import statistics
import time
from operator import attrgetter

import msgspec
import numpy as np
import orjson

from benchmarks import workload
from benchmarks.figure import Figure
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.config import validate
from semastream_models.runtime import Fields, ObjectColumn

BATCH, ROUNDS = 10_000, 9


class _Column(ObjectColumn):
    def numbers(self):
        """Quicker than it may be: this would take the text "1_0" for a number."""
        return np.array(self.objects, float)


def _with_library(model, parse, getter):
    config = validate({"models": {"m": model}})
    decoder = Decoder.of(config)
    struct = msgspec.defstruct(
        "Event", [(name, object, None) for name in {OPERATION, *config.models["m"].fields}], gc=False
    )
    parse = parse(struct)

    def decode(payloads):
        events = parse(payloads)
        fields = Fields(len(events), lambda key: _Column(getter(events, key)))
        return decoder.decode_fields(fields, np.arange(len(events)))

    return decode


def _msgspec(struct):
    decode = msgspec.json.Decoder(struct).decode_lines
    return lambda payloads: decode(b"\n".join(payloads))


def _readers(registry):
    """By name, what decodes a batch, and the form of its events."""

    def own(model, **sections):
        return Decoder.of(validate({"models": {"m": model}, **sections})).decode

    def change_events(columns):
        return [b'{"before":null,"after":%b,"op":"c"}' % each for each in workload.flat(columns)]

    return {
        "scanner": (own(workload.SEMA), workload.flat),
        "msgspec": (
            _with_library(workload.SEMA, _msgspec, lambda events, key: list(map(attrgetter(key), events))),
            workload.flat,
        ),
        "orjson": (
            _with_library(
                workload.SEMA,
                lambda _: lambda payloads: list(map(orjson.loads, payloads)),
                lambda events, key: [event.get(key) for event in events],
            ),
            workload.flat,
        ),
        "nested": (own(workload.NESTED), workload.nested),
        "Debezium": (own(workload.SEMA, events={"envelope": "debezium"}), change_events),
        "Avro": (own(workload.SEMA, schema_registry={"url": registry}), workload.avro),
    }


def microseconds():
    """For each reader, the median over rounds in which they take turns."""
    with workload.registry() as registry:
        readers = {
            name: (decode, next(workload.batches(BATCH, 1000, form))[1])
            for name, (decode, form) in _readers(registry).items()
        }
        expected = readers["scanner"][0](readers["scanner"][1]).events["m"].rows.values
        for decode, payloads in readers.values():
            np.testing.assert_array_equal(decode(payloads).events["m"].rows.values, expected)
    times = {name: [] for name in readers}
    for _ in range(ROUNDS):
        for name, (decode, payloads) in readers.items():
            start = time.process_time()
            decode(payloads)
            times[name].append(1e6 * (time.process_time() - start) / BATCH)
    return {name: statistics.median(own) for name, own in times.items()}


def measure(rig):
    for name, value in microseconds().items():
        yield Figure(f"Decoding, µs an event: {name}", value)


if __name__ == "__main__":
    for figure in measure(None):
        print(f"{figure.name:40}{figure.value:6.2f}")

"""The limit: consume, produce each message unchanged, and commit in one transaction.

It has the service's batch size and client settings, but not its limits on memory.
Arguments: the brokers, the input topic and the output topic. Given also a file, it produces that file's lines in turn
in place of the messages. With predictions in the file that is the floor: all of a worker's output, and no statistics.
"""

import sys
import uuid
from itertools import cycle
from pathlib import Path

from semastream.config import KafkaConfig
from semastream.kafka import clients

brokers, source, sink, *file = sys.argv[1:]
lines = cycle(Path(*file).read_bytes().splitlines()) if file else None
config, name = KafkaConfig(bootstrap_servers=brokers), str(uuid.uuid4())
clients.CONSUMER.update({"auto.offset.reset": "earliest", "enable.partition.eof": False})
for limit in ("queued.min.messages", "queued.max.messages.kbytes", "max.partition.fetch.bytes"):
    del clients.CONSUMER[limit]
consumer, producer = clients.consumer(config, name), clients.producer(config, transactional_id=name)
producer.init_transactions()
consumer.subscribe([source])
while True:
    if (first := consumer.poll(1)) is None:
        continue
    producer.begin_transaction()
    for message in [first, *consumer.consume(20_000, 0)]:
        producer.produce(sink, next(lines) if lines else message.value(), message.key())
    producer.send_offsets_to_transaction(consumer.position(consumer.assignment()), consumer.consumer_group_metadata())
    producer.commit_transaction()

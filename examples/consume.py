"""Print predictions until none has come for five seconds. Arguments: the brokers, and the output topic."""

import sys
import time
import uuid

from confluent_kafka import Consumer, KafkaException

brokers, topic = sys.argv[1:]
consumer = Consumer(
    {
        "bootstrap.servers": brokers,
        "group.id": f"example-{uuid.uuid4()}",
        "auto.offset.reset": "earliest",
        "isolation.level": "read_committed",  # Java's consumer needs this set; here it is the default
    }
)
while topic not in consumer.list_topics(timeout=10).topics:  # a worker creates it as it starts
    time.sleep(1)
consumer.subscribe([topic])
patience = 120
while (message := consumer.poll(patience)) is not None:
    if message.error():
        raise KafkaException(message.error())
    print(message.value().decode())
    patience = 5
consumer.close()

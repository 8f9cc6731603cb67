"""Send three events for the models of config/clicks.toml. Arguments: the brokers, and the input topic."""

import json
import sys

from confluent_kafka import Producer

brokers, topic = sys.argv[1:]
producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
for event in (
    {"visitor": "v7", "price": 1.5, "device": "mobile", "clicked": True},
    {"visitor": "v7", "price": 0.5, "device": "mobile", "request": "r-1"},  # no response: a prediction only
    {"_op": "forget", "visitor": "v7"},
):
    producer.produce(topic, json.dumps(event), key=event["visitor"])
sys.exit(producer.flush(10) and "some events were not delivered")

"""What Kafka says when the workers have stalled, to tell a fault of the broker from one of the service."""

import subprocess
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, TopicPartition

from tests.servers.kafka import java


def diagnose(deployment):
    """Only a read_committed fetch waits for offsets that a transaction has left pending."""
    config = deployment.config
    for group, topic in ((config.name, deployment.input), (config.updater_group, config.shard_topic)):
        for level in ("read_uncommitted", "read_committed"):
            print(f"The offsets of {group}, {level}: {_offsets(deployment, group, topic, level)}")
    tool = ["org.apache.kafka.tools.TransactionsCommand", "--bootstrap-server", deployment.client["bootstrap.servers"]]
    listed = subprocess.run(java(*tool, "list", light=True), capture_output=True, text=True, check=False).stdout
    unfinished = [line for line in listed.splitlines()[1:] if "Complete" not in line and "Empty" not in line]
    print("Unfinished transactions:", *unfinished or ["none"], sep="\n", flush=True)


def _offsets(deployment, group, topic, level):
    with closing(Consumer(deployment.client | {"group.id": group, "isolation.level": level})) as consumer:
        try:
            numbers = consumer.list_topics(topic, timeout=15).topics[topic].partitions
            found = consumer.committed([TopicPartition(topic, number) for number in numbers], timeout=15)
        except KafkaException as error:
            return error.args[0].str()
    return [each.error or each.offset for each in found]

"""Rank, show, click, learn: two simulated shops on the models of config/offers.toml, of which one explores.

Arguments: the brokers, the input topic, the worker's URL, and optionally how many rounds of 100 visits to run.
"""

import json
import math
import random
import sys
import time
from urllib.request import Request, urlopen

from confluent_kafka import Producer

brokers, topic, worker, *rest = sys.argv[1:]
rounds, visits, dice = int(rest[0]) if rest else 50, 100, random.Random(0)
# The truth, in log odds, which the models have to find out.
appeal = [dice.gauss(-2.5, 0.7) for _ in range(40)]
eagerness = [dice.gauss(0, 0.8) for _ in range(5000)]
candidates = [{"item": item} for item in range(len(appeal))]
producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})


def call(path, body=None):
    with urlopen(Request(worker + path, body and json.dumps(body).encode())) as reply:
        return json.load(reply)


def chance(user, item):
    return 1 / (1 + math.exp(-eagerness[user] - appeal[item]))


def visit(user, explore):
    """Show a user the item that is ranked first, and report whether they clicked."""
    request = {"context": {"user": user}, "candidates": candidates, "top": 1, "explore": explore}
    (first,) = call(f"/models/{explore}/rank", request)["ranked"]
    clicked = dice.random() < chance(user, first["index"])
    event = {"user": user, **candidates[first["index"]], "clicked": clicked, "explore": explore}
    producer.produce(topic, json.dumps(event | {"propensity": first["propensity"]}), key=str(user))
    return clicked


clicks, possible = {"none": 0, "thompson": 0}, 0.0
learned = {explore: call(f"/models/{explore}")["n"] for explore in clicks}
for done in range(1, rounds + 1):
    for user in dice.choices(range(len(eagerness)), k=visits):
        possible += chance(user, appeal.index(max(appeal)))
        for explore in clicks:
            clicks[explore] += visit(user, explore)
    producer.flush()
    while any(call(f"/models/{explore}")["n"] < learned[explore] + done * visits for explore in clicks):
        time.sleep(0.05)
    if done % 10 == 0 or done == rounds:
        print(f"After {done * visits:,} visits, of about {possible:.0f} possible clicks:")
        for explore, won in clicks.items():
            print(f"  {explore:9}{'█' * round(50 * won / possible):55}{won}")

"""The two stages of a worker, and the Kafka transactions that drive them."""

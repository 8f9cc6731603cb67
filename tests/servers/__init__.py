"""Real Kafka and Redis for the tests, the fault harness, the benchmarks and `make brokers`."""

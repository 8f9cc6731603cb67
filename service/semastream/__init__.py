"""The Kafka service and its command line."""

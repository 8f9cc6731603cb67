"""The real service on embedded brokers."""

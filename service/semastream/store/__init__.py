"""State in Redis, and the cache in front of it."""

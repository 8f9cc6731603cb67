"""A Learner behind the interfaces of other libraries. Each module needs its library installed."""

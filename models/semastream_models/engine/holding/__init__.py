"""Holding back wild events, and believing them when they turn out to be real. See docs/wild-values.md."""

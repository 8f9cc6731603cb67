"""Simulated streams."""

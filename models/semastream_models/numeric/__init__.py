"""Compiling kernels, and the arithmetic that they share."""

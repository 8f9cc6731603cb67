"""The kernels for at most one grouping factor."""

"""Mixed models with several grouping factors, nested or crossed. docs/grouping.md explains the method."""

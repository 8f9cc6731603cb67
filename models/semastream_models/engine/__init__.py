"""The one way in: a model with its state, and all that happens to an event around the estimator."""

"""The estimators: one interface, and a registry of the kinds of model."""

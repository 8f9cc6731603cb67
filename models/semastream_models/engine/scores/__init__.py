"""How good the recent predictions were, and what to change if they were not."""

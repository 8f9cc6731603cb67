"""The stage of a model with drift: it corrects each prediction, and fits its interval to the individual.

It needs only a prediction and its variance, so it serves every kernel. Nothing that it does feeds back into one.
"""

"""The bounds on 1/θ, which the crossed kernel still takes."""

MIN_DISPERSION, MAX_DISPERSION = 1e-4, 1e3

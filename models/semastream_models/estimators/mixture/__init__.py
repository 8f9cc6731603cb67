"""oFMLR: online finite mixtures of logistic regressions."""

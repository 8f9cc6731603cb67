"""The exact statistics of chapter 2 of the thesis, from the total of the cross-products."""

import numpy as np

from semastream_models.estimators.base import Summary
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse
from semastream_models.spec.design import Design
from semastream_models.text import table


def describe(design: Design, gram: Floats, origin: Floats, y_origin: float) -> Summary | None:
    """Means, variances and correlations of the response and the main effects, and η² for each factor among them."""
    products = design.joint.products
    one = products.index(())
    events = gram[one, one]
    if events <= 1.0:
        return None
    main = [at for at, column in enumerate(products) if len(column) == 1]
    chosen, names = [-1, *main], [design.formula.response, *(design.joint.names[at] for at in main)]
    variable_of = np.array([-1, *(products[at][0][0] for at in main)])

    means = gram[one, chosen] / events
    covariance = (gram[np.ix_(chosen, chosen)] - events * np.outer(means, means)) / (events - 1)
    varies = covariance.diagonal() > 1e-12 * np.square(means)
    deviations = np.sqrt(np.where(varies, covariance.diagonal(), 1.0))
    correlation = (covariance / np.outer(deviations, deviations)).clip(-1.0, 1.0)

    eta2 = {}
    for factor in design.variable_levels:
        if len(dummies := np.flatnonzero((variable_of == design.variables.index(factor)) & varies)):
            explained = (
                correlation[0, dummies] @ inverse(correlation[np.ix_(dummies, dummies)]) @ correlation[dummies, 0]
            )
            eta2[factor] = float(explained) if varies[0] else None
    return {
        "means": dict(zip(names, (means + np.append(y_origin, origin[variable_of[1:]])).tolist(), strict=True)),
        "variances": dict(zip(names, (covariance.diagonal() * varies).tolist(), strict=True)),
        "correlations": {
            name: {
                other: float(correlation[a, b]) if varies[a] and varies[b] else None for b, other in enumerate(names)
            }
            for a, name in enumerate(names)
        },
        "eta2": eta2,
    }


def report_description(description: Summary) -> str:
    """A description as text."""
    names = list(description["means"])
    moments = [(name, description["means"][name], description["variances"][name]) for name in names]
    correlations = [
        (name, *(None if value is None else f"{value:.3f}" for value in row.values()))
        for name, row in description["correlations"].items()
    ]
    parts = [
        "Descriptives:",
        table(["", "Mean", "Variance"], moments),
        "\nCorrelations:",
        table(["", *names], correlations),
    ]
    if description["eta2"]:
        parts += [
            "\nVariance of the response explained by each factor:",
            table(["", "η²"], description["eta2"].items()),
        ]
    return "\n".join(parts)

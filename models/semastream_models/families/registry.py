"""The families of the generalised mixed models, each under the name of its kind."""

from semastream_models.families.binomial import BINOMIAL
from semastream_models.families.negative_binomial import NEGATIVE_BINOMIAL
from semastream_models.families.poisson import POISSON

GENERALISED = {
    "logistic": BINOMIAL,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
}

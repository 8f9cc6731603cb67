"""The families of the mixed models."""

from semastream_models.errors import ModelError
from semastream_models.families.base import Likelihood
from semastream_models.families.beta import BETA
from semastream_models.families.binomial import BINOMIAL, CLOGLOG, PROBIT
from semastream_models.families.counts import NEGATIVE_BINOMIAL, POISSON
from semastream_models.families.gamma import GAMMA
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.families.ordinal import ORDINAL
from semastream_models.families.tweedie import TWEEDIE
from semastream_models.families.zero_inflated import zero_inflated

FAMILIES = [
    GAUSSIAN,
    BINOMIAL,
    PROBIT,
    CLOGLOG,
    POISSON,
    zero_inflated(POISSON),
    NEGATIVE_BINOMIAL,
    zero_inflated(NEGATIVE_BINOMIAL),
    GAMMA,
    TWEEDIE,
    BETA,
    ORDINAL,
]
"""The first of a kind is the one that it has by default."""


def choose(families: list[Likelihood], link: str | None, *, extra_zeros: bool) -> Likelihood:
    """The one of a kind's families that the options `link` and `zero_inflated` ask for."""
    kind, found = families[0].kind, [family for family in families if family.zero_inflated == extra_zeros]
    if not found:
        kinds = " and ".join(family.kind for family in FAMILIES if family.zero_inflated)
        raise ModelError(f'zero_inflated is for {kinds}, not for {kind}: for amounts with zeros, use kind = "tweedie"')
    for family in found:
        if link in (None, family.link.name):
            return family
    raise ModelError(f"{kind} has no link {link!r}: it takes {', '.join(family.link.name for family in found)}")

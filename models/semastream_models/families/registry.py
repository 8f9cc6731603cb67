"""The families of the mixed models."""

from semastream_models.errors import ModelError
from semastream_models.families.base import Likelihood
from semastream_models.families.binomial import BINOMIAL
from semastream_models.families.counts import NEGATIVE_BINOMIAL, POISSON
from semastream_models.families.gaussian import GAUSSIAN

FAMILIES = [
    GAUSSIAN,
    BINOMIAL,
    POISSON,
    NEGATIVE_BINOMIAL,
]
"""The first of a kind is the one that it has by default."""

GENERALISED = {family.kind: family for family in (BINOMIAL, POISSON, NEGATIVE_BINOMIAL)}


def family_for(kind: str, link: str | None = None, zero_inflated: bool = False) -> Likelihood:
    """The family that a kind of mixed model has under these options."""
    found = [family for family in FAMILIES if family.kind == kind and family.zero_inflated == zero_inflated]
    if not found:
        kinds = " and ".join(family.kind for family in FAMILIES if family.zero_inflated)
        raise ModelError(f'zero_inflated is for {kinds}, not for {kind}: for amounts with zeros, use kind = "tweedie"')
    for family in found:
        if link in (None, family.link.name):
            return family
    raise ModelError(f"{kind} has no link {link!r}: it takes {', '.join(family.link.name for family in found)}")

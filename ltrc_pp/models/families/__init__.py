"""Marker families, and looking them up by name."""

from collections.abc import Mapping
from typing import Any

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas.markers import Traits
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.families.bounded import Bernoulli, BetaBinomial, Binomial, Ordinal
from ltrc_pp.models.families.continuous import Beta, Gamma, Gaussian, StudentT
from ltrc_pp.models.families.counts import NegativeBinomial, Poisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from ltrc_pp.models.families.hurdle import HurdleGamma, HurdleLogNormal
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.families.own import OwnFamily

__all__ = ["FAMILIES", "Family", "as_family", "is_built_in", "read_families", "traits"]

_CONTINUOUS = (Gaussian, StudentT, Gamma, Beta)
_BOUNDED = (Bernoulli, Binomial, BetaBinomial, Ordinal)
_COUNTS = (Poisson, NegativeBinomial, ZeroInflatedPoisson, ZeroInflatedNegativeBinomial)
_HURDLES = (HurdleGamma, HurdleLogNormal)
FAMILIES: dict[str, type[Family]] = {kind().name: kind for kind in (*_CONTINUOUS, *_BOUNDED, *_COUNTS, *_HURDLES)}
# The name that each spelling stands for, once it is in lower case and holds letters alone.
_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | {"normal": "gaussian", "t": "student_t"}


def as_family(family: str | Family) -> Family:
    """Look a family up by name, or pass on the user's own."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(f"A family is a name or an instance of a subclass of lp.Family, not {family!r}.")
    spelling = "".join(filter(str.isalpha, family.lower()))
    if spelling not in _SPELLINGS:
        raise FormulaError(f"There is no family '{family}'. {closest(family, FAMILIES)}")
    return FAMILIES[_SPELLINGS[spelling]]()


def read_families(given: Any) -> Any:
    """The argument `family`, one for all markers or a dict by marker, with each of the user's own as it is now."""
    if isinstance(given, Mapping):
        return {marker: read_families(family) for marker, family in given.items()}
    if isinstance(given, Family) and not is_built_in(given):
        return OwnFamily(given)
    return given


def traits(family: Family) -> Traits:
    """What a formula must know of its family."""
    return Traits(family.parameters, isinstance(family, Ordinal))


def is_built_in(family: Family) -> bool:
    """Whether a family is one of the package's, and no subclass of one."""
    return type(family) in (*FAMILIES.values(), Monotone)

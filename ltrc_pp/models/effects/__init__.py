"""The distributions of the random effects, and looking them up by name."""

from typing import Any

from ltrc_pp.errors import require_choice
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.normal import Normal
from ltrc_pp.models.effects.own import OwnDistribution, RandomEffects
from ltrc_pp.models.effects.student_t import MultivariateT

EFFECT_DISTRIBUTIONS: dict[str, type[Distribution]] = {kind.name: kind for kind in (Normal, MultivariateT)}


def as_distribution(given: Any, size: int) -> Distribution:
    """The distribution of so many random effects, by name or the user's own."""
    if isinstance(given, RandomEffects):
        return OwnDistribution(size, given)
    if isinstance(given, type) and issubclass(given, RandomEffects):
        raise TypeError(f"A distribution of your own is an instance, as in random_effects={given.__name__}().")
    require_choice("random_effects", given, list(EFFECT_DISTRIBUTIONS))
    return EFFECT_DISTRIBUTIONS[given](size)

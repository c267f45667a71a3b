"""The distributions of the random effects, and looking them up by name."""

from typing import Any

from ltrc_pp.errors import require_choice
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.normal import Normal
from ltrc_pp.models.effects.own import OwnDistribution, RandomEffects, TracedEffects
from ltrc_pp.models.effects.student_t import MultivariateT

EFFECT_DISTRIBUTIONS: dict[str, type[Distribution]] = {kind.name: kind for kind in (Normal, MultivariateT)}


def read_distribution(given: Any) -> str | TracedEffects:
    """Check the argument `random_effects`, and take one of the user's own as it is now."""
    if isinstance(given, RandomEffects):
        return TracedEffects(given)
    if isinstance(given, type) and issubclass(given, RandomEffects):
        raise TypeError(f"A distribution of your own is an instance, as in random_effects={given.__name__}().")
    require_choice("random_effects", given, list(EFFECT_DISTRIBUTIONS))
    return str(given)


def as_distribution(chosen: str | TracedEffects, size: int) -> Distribution:
    """That distribution, of so many random effects."""
    if isinstance(chosen, TracedEffects):
        return OwnDistribution(size, chosen)
    return EFFECT_DISTRIBUTIONS[chosen](size)

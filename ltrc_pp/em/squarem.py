"""Iterating EM, with a SQUAREM leap (Varadhan and Roland, 2008) after every two steps."""

from collections.abc import Iterator

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.em.steps import Expectation, e_step, m_step
from ltrc_pp.integration.objective import LogLikelihood

# The shares of an M-step that are tried in turn. Under the conditional likelihood the whole step need not ascend.
_STEP_SHARES = (1, 0.5, 0.1)
# EM ends with a step that gains less log-likelihood than this.
_LEAST_GAIN = 0.05
# The largest step length of a leap. A length of 1 is the two EM steps themselves.
_LONGEST_LEAP = 4


def em_iterates(likelihood: LogLikelihood, x: Array, cycles: int) -> Iterator[tuple[Array, float]]:
    """Yield x and then each iterate, with its log-likelihood. A cycle is two EM steps, and a leap if that helps.

    Ends early once a step gains little, or gains nothing even when shortened.
    """
    current = e_step(likelihood, x)
    yield x, current.value
    if not np.isfinite(current.value):
        return
    curvature = None
    for _ in range(cycles):
        trail = [current.x]
        for _ in range(2):
            target, curvature = m_step(likelihood, current, curvature)
            higher = _step_towards(likelihood, current, target)
            if higher is None:
                return
            gain = higher.value - current.value
            current = higher
            trail.append(current.x)
            yield current.x, current.value
            if gain < _LEAST_GAIN:
                return
        leapt = e_step(likelihood, squarem_leap(*trail))
        if leapt.value > current.value:
            current = leapt
            yield current.x, current.value


def squarem_leap(start: Array, first: Array, second: Array) -> Array:
    """x₀ + 2αr + α²v, from a start and two EM iterates, where r = x₁ − x₀, v = x₂ − 2x₁ + x₀ and α = |r| / |v|."""
    step = first - start
    change_in_step = second - 2 * first + start
    ratio = np.linalg.norm(step) / max(np.linalg.norm(change_in_step), TINY)
    length = np.clip(ratio, 1, _LONGEST_LEAP)
    return start + 2 * length * step + length**2 * change_in_step


def _step_towards(likelihood: LogLikelihood, current: Expectation, target: Array) -> Expectation | None:
    """The E-step at an M-step's x, or part of the way there; None if each of those lowers the likelihood."""
    for share in _STEP_SHARES:
        trial = e_step(likelihood, current.x + share * (target - current.x))
        if trial.value >= current.value:
            return trial
    return None

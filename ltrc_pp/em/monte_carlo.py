"""The Monte Carlo E-step of Su and Wang (2012), section 3, and its error.

E[h(b)] is taken as Σ w·h(b) / Σ w over draws of b given the measurements, where w is the likelihood of the outcome
given b. With the draws as a subject's points, that is what `e_step` computes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import Curvature
from ltrc_pp.errors import require_memory
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import Rule, monte_carlo, suited

# How many fresh sets of draws measure the error.
_FRESH_SETS = 10
# Draws around a mode are at most this many times as wide as the posterior.
_MOST_STRETCH = 1.5
# The memory that is allowed for one draw of one random effect, in bytes.
_BYTES_PER_DRAW = 32.0


class MonteCarloError(NamedTuple):
    """How the estimates vary from one set of draws to another."""

    moves: Array  # (sets, p) how far each fresh set would move the scaled parameters
    size: float  # the largest SD of those moves, in standard errors


def with_draws(objective: Objective, x: Array, draws: int, rng: np.random.Generator) -> Objective:
    """The likelihood with so many draws of each subject's b, given their measurements, as its points.

    That distribution is only known if all is Gaussian, and is too wide for the conditional likelihood's chance of
    entry. Elsewhere the draws come from around the posterior mode instead, and carry importance weights.
    """
    rule = _draw(objective, draws, rng)
    if objective.is_nearly_normal:
        return replace(objective, points=unadapted(len(objective.signed), rule))
    at_modes = adapted(objective, x).points
    # Wider than the posterior, to keep the weights bounded, but never wider than the Gaussian markers allow.
    stretch = np.maximum(1 - at_modes.non_normality, _MOST_STRETCH**-2) ** -0.5
    widened = replace(
        at_modes,
        spread=at_modes.spread * stretch[:, None],
        log_volume=at_modes.log_volume + np.log(stretch).sum(axis=1),
        rule=rule,
    )
    return replace(objective, points=widened)


def monte_carlo_error(
    objective: Objective, x: Array, curvature: Curvature, *, draws: int, rng: np.random.Generator
) -> MonteCarloError:
    """The error of a maximum x, from one Newton step under each of some fresh sets of as many draws."""
    size = objective.scaling.size
    moves = np.empty((_FRESH_SETS, size))
    for index in range(_FRESH_SETS):
        redrawn = objective.with_rule(_draw(objective, draws, rng))
        _, gradient = redrawn(x)
        moves[index] = curvature.solve(gradient)[:size]
    standard_errors = np.sqrt(np.diag(curvature.covariance))
    return MonteCarloError(moves, size=float(np.max(moves.std(axis=0, ddof=1) / standard_errors)))


def _draw(objective: Objective, draws: int, rng: np.random.Generator) -> Rule:
    units, effects = objective.points.centre.shape
    memory = _BYTES_PER_DRAW * units * effects * draws
    require_memory(memory, f"{draws:,} draws for each of {units:,} subjects", "Use method='em'.")
    return suited(monte_carlo(rng, units, effects, draws), objective.scaling.structure)

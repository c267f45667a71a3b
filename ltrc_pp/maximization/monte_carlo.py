"""Monte Carlo EM: the paper's E-step, with as many draws as it takes for their error not to matter."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import require_memory
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import Rule, monte_carlo, suited
from ltrc_pp.maximization.accuracy import Accuracy, refine
from ltrc_pp.maximization.converge import approach, finish, run_em, undetermined
from ltrc_pp.maximization.estimate import Log, Maximum

_FIRST_DRAWS, _MOST_DRAWS = 50, 50_000
_TARGET = 0.035  # Monte Carlo error, in standard errors
_SETS = 10


def maximize_by_simulation(
    objective: Objective, x: Array, accuracy: Accuracy, log: Log, rng: np.random.Generator
) -> Maximum:
    """Maximize with fixed draws, measure how much other draws would change the result, and repeat with more."""
    draws, cycles, target = _FIRST_DRAWS, 3, accuracy.options.tolerance or _TARGET
    takes_em = not objective.groups.is_integrated  # an M-step would hold the groups' effects still
    objective, x = approach(objective, x, Log(log.limit)) if takes_em else (objective, x)
    while True:
        objective = _with_draws(objective, x, draws, rng)
        x = run_em(objective, x, log, cycles) if takes_em else x
        ascent = finish(objective, x, log, adapt=False, tolerance=target / 10)
        state, curvature, trouble = ascent.state, ascent.curvature, ascent.trouble
        size, x, cycles = objective.scaling.size, state.x, 1
        others = (objective.with_rule(_draw(objective, draws, rng)) for _ in range(_SETS))
        moves = np.array([curvature.solve(other(x)[1])[:size] for other in others])
        error = float(np.max(moves.std(axis=0, ddof=1) / np.sqrt(np.diag(curvature.covariance))))
        lost = undetermined(ascent)
        if not trouble and error <= target:
            accuracy, finer, _, _, trouble, _ = refine(accuracy, ascent, points=False)
            if finer is not objective:
                objective = replace(objective, layout=finer.layout)
                continue
        elif not log.is_full and not lost and np.isfinite(error) and draws < _MOST_DRAWS:
            draws = min(int(draws * np.clip(1.3 * (error / target) ** 2, 2, 8)), _MOST_DRAWS)
            continue
        elif not trouble:
            trouble = f"with {draws:,} draws the Monte Carlo error is still {error:.2g} standard errors"
        return Maximum(accuracy.study, objective, x, state.value, lost, trouble, error, x[:size] + moves)


def _draw(objective: Objective, draws: int, rng: np.random.Generator) -> Rule:
    units, size = objective.points.centre.shape
    require_memory(32.0 * units * size * draws, f"{draws:,} draws for each of {units:,} subjects", "Use method='em'.")
    return suited(monte_carlo(rng, units, size, draws), objective.scaling.structure)


def _with_draws(objective: Objective, x: Array, draws: int, rng: np.random.Generator) -> Objective:
    """Draw from b given the measurements, as the paper does; the E-step then weights by the survival part.

    That distribution is only known if all is Gaussian, and is too wide for the conditional likelihood's chance of
    entry. Elsewhere the draws come from around the posterior mode instead, and carry importance weights.
    """
    rule = _draw(objective, draws, rng)
    plain = unadapted(len(objective.signed), rule)
    if objective.is_nearly_normal:
        return replace(objective, points=plain)
    found = adapted(objective, x).points
    # Wider than the posterior, to keep the weights bounded, but never wider than the Gaussian markers allow.
    stretch = np.maximum(1 - found.non_normality, 1.5**-2) ** -0.5
    volume = found.log_volume + np.log(stretch).sum(axis=1)
    return replace(
        objective, points=replace(found, spread=found.spread * stretch[:, None], log_volume=volume, rule=rule)
    )

"""Maximizing by Monte Carlo EM, with as many draws as it takes for their error not to matter."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import has_many_parameters
from ltrc_pp.em.monte_carlo import monte_carlo_error, with_draws
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.accuracy import Accuracy, refine_in_time
from ltrc_pp.maximization.approach import approach, run_em
from ltrc_pp.maximization.converge import FinishSettings, finish
from ltrc_pp.maximization.estimate import Log, Maximum
from ltrc_pp.maximization.runaways import undetermined
from ltrc_pp.maximization.troubles import TooFewDraws

# The Monte Carlo error that is aimed at, in standard errors.
_TARGET = 0.035
# The draws for each subject: at first, and at most.
_FIRST_DRAWS = 50
_MOST_DRAWS = 50_000
# They grow to this many times what the target seems to need.
_MARGIN = 1.3
# The least and the greatest factor by which they grow at once.
_GROWTH = (2, 8)
# The SQUAREM cycles under the first draws. Later draws get one.
_FIRST_CYCLES = 3


def maximize_by_simulation(
    objective: Objective, x: Array, accuracy: Accuracy, log: Log, rng: np.random.Generator
) -> Maximum:
    """Maximize with fixed draws, measure how much other draws would change the result, and repeat with more."""
    target = accuracy.options.tolerance or _TARGET
    settings = FinishSettings(tolerance=target / 10, moves_points=False)
    takes_em = not objective.groups.is_integrated  # an M-step would hold the groups' effects still
    if takes_em and has_many_parameters(objective.scaling.size):
        objective, x = approach(objective, x, Log(log.limit))
    draws = _FIRST_DRAWS
    cycles = _FIRST_CYCLES
    while True:
        objective = with_draws(objective, x, draws, rng)
        if takes_em:
            x = run_em(objective, x, log, cycles)
            cycles = 1
        ascent = finish(objective, x, log, settings)
        x = ascent.state.x
        error = monte_carlo_error(objective, x, ascent.curvature, draws=draws, rng=rng)
        runaways = undetermined(ascent)

        if ascent.trouble is None and error.size <= target:
            refinement = refine_in_time(accuracy, ascent)
            accuracy = refinement.accuracy
            trouble = refinement.trouble
            if not refinement.is_finer:
                break
            objective = replace(objective, layout=refinement.likelihood.layout)
        elif log.is_full or runaways or not np.isfinite(error.size) or draws >= _MOST_DRAWS:
            trouble = ascent.trouble or TooFewDraws(draws, error.size)
            break
        else:
            draws = _more_draws(draws, error.size, target)
    return Maximum(
        study=accuracy.study,
        reached=objective,
        x=x,
        value=ascent.state.value,
        runaways=runaways,
        trouble=trouble,
        integration_error=error.size,
        monte_carlo=x[: objective.scaling.size] + error.moves,
    )


def _more_draws(draws: int, error: float, target: float) -> int:
    """As many as should meet the target, since the error falls with the square root of their number."""
    growth = np.clip(_MARGIN * (error / target) ** 2, *_GROWTH)
    return min(int(draws * growth), _MOST_DRAWS)

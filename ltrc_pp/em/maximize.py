"""A whole fit: start, EM, finish and refinement."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Layout
from ltrc_pp.em.accuracy import Accuracy, Refinement, first_accuracy, refine
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.converge import UNSETTLED, along_axes, approach, finish, is_worth_keeping, run_em, runaways
from ltrc_pp.em.curvature import FEW
from ltrc_pp.em.estimate import Log, Maximum, Options
from ltrc_pp.em.monte_carlo import maximize_by_simulation
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.points import unadapted
from ltrc_pp.em.rules import ladder
from ltrc_pp.em.start import first_guess, shared_terms, with_jumps
from ltrc_pp.em.steps import Shared
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.models.study import Study

# Takes the default θ, and returns the θ to start from and, if known, the log-jumps at a level of zero.
WarmStart = Callable[[Array], tuple[Array, Array | None]]


def maximize(
    study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None = None
) -> Maximum:
    """Find the maximum of a study's likelihood."""
    shared = shared_terms(study)
    accuracy = first_accuracy(study, options)
    layout, rule = study.layout(accuracy.resolution), accuracy.rule  # first, since they may be refused for size
    with one_blas_thread(), np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        case = study.cohort.weights / study.cohort.weights.mean()
        scaling, theta = first_guess(study, case, options.threads)
        theta, log_jumps = warm(theta) if warm else (theta, None)
        scaled = scaling.scaled(theta, floor=1e-6 if warm and not study.prior else 1e-3)
        scaled = scaling.scaled(study.prior.inside(scaling.theta(scaled))) if study.prior else scaled

        def objective_on(layout: Layout) -> Objective:
            return Objective(
                layout, scaling, case, unadapted(len(layout.sign), rule), options.threads, options.compiled
            )

        objective = objective_on(layout)
        if log_jumps is not None:
            x = np.append(scaled, log_jumps - scaling.theta(scaled)[study.structure.places.levels][study.jumps.cause])
        elif len(layout.sign) > len(case):
            x = _rough_fit(objective_on(replace(study, conditional=False).layout(accuracy.resolution)), scaled, shared)
        else:
            x = with_jumps(objective, scaled)
        del layout
        if options.method == "mcem":
            return maximize_by_simulation(objective, x, shared, accuracy, log, rng)
        rough = objective if accuracy.is_cheap else objective.with_rule(ladder(study.structure)[0])
        rough = adapted(rough, x)
        rough, x = approach(rough, run_em(rough, x, shared, log), log, rounds=6 * (log_jumps is None))
        rough, x = along_axes(rough, x) if scaling.size > FEW else (rough, x)
        return _by_quadrature(rough.with_rule(rule), x, accuracy, log)


def _rough_fit(objective: Objective, scaled: Array, shared: Shared) -> Array:
    """The modified likelihood's maximum, roughly, from which the conditional one's is within safe reach."""
    x, log = with_jumps(objective, scaled), Log(100)
    objective = adapted(objective, x)
    reached, x = approach(objective, run_em(objective, x, shared, log), log, few=0)
    return np.append(objective.scaling.scaled(reached.scaling.theta(x), floor=1e-3), x[len(scaled) :])


def _by_quadrature(objective: Objective, x: Array, accuracy: Accuracy, log: Log) -> Maximum:
    """Ascend and refine in turn. A long ascent is checked on the way, as it may be feeding on integration error."""
    curvature = None
    for _ in range(log.limit):
        ascent = finish(objective, x, log, curvature, tolerance=accuracy.closeness, rounds=4)
        state, finite = ascent.state, np.isfinite(ascent.state.value)
        lost = (
            runaways(objective.scaling, ascent.curvature.covariance) if finite and ascent.trouble != UNSETTLED else ()
        )
        finer = Refinement(accuracy, ascent.objective, np.nan, state.value, "")
        if finite and not log.is_full and not lost:
            finer = refine(accuracy, ascent)
        accuracy, objective, trouble = finer.accuracy, finer.objective, finer.trouble or ascent.trouble
        if objective is ascent.objective and trouble != UNSETTLED:
            break
        curvature = None if (finer.error > 1 or trouble) and not is_worth_keeping(ascent) else ascent.curvature
        if curvature or objective is ascent.objective or _value(objective, state.x) >= _value(objective, x):
            x = state.x
    return Maximum(ascent.objective, state.x, finer.value, lost, accuracy.resolution, trouble, finer.error)


def _value(objective: Objective, x: Array) -> float:
    return adapted(objective, x)(x)[0]

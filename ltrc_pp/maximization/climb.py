"""From one start to the maximum that it leads to: EM, the finish and the refinement."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import FEW
from ltrc_pp.ascent.subsample import subsample
from ltrc_pp.design.truncation import Modified
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.rules import ladder
from ltrc_pp.maximization.accuracy import Accuracy, Refinement, first_accuracy, refine
from ltrc_pp.maximization.converge import (
    UNSETTLED,
    Ascent,
    along_axes,
    approach,
    finish,
    is_worth_keeping,
    run_em,
    undetermined,
)
from ltrc_pp.maximization.estimate import Log, Maximum, Options
from ltrc_pp.maximization.monte_carlo import maximize_by_simulation
from ltrc_pp.maximization.smoothing import MOST_UPDATES, UNSMOOTHED, next_share, updated
from ltrc_pp.maximization.start import first_guess, with_better_jumps, with_jumps
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Threads
from ltrc_pp.parallel.shards import share_out
from ltrc_pp.parallel.threads import one_blas_thread

_ROUGH = 0.3  # the tolerance of a subsample's fit
# Takes the default θ, and returns the θ to start from and, if known, the log-jumps at a level of zero.
WarmStart = Callable[[Array], tuple[Array, Array | None]]


def finish_from(accuracy: Accuracy, scaling: Scaling, theta: Array, log: Log, rng: np.random.Generator) -> Maximum:
    """Go from a maximum that has been found roughly, or in a sample, to the study's own."""
    objective = _shared_out(accuracy)(scaling)
    x = with_jumps(objective, _inside(accuracy.study, scaling, theta, 1e-6))
    return _settle(accuracy, objective, with_better_jumps(objective, x), log, rng, rounds=6, is_near=True)


def _shared_out(accuracy: Accuracy) -> Callable[[Scaling], LogLikelihood]:
    options = accuracy.options
    team = None if options.method == "mcem" else options.team  # its draws are for all subjects at once
    return share_out(accuracy.study, accuracy.resolution, accuracy.rule, team, options.threads)


def climb_from(study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None) -> Maximum:
    """Go from one start to the maximum that it leads to."""
    accuracy, sample = first_accuracy(study, options), subsample(study)
    with one_blas_thread(), np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        # The rows and the rule come first, since they may be refused for their size.
        in_coordinates = _shared_out(accuracy)
        scaling, theta = first_guess(sample, options.threads)
        theta, log_jumps = warm(theta) if warm else (theta, None)
        objective, scaled = in_coordinates(scaling), _inside(study, scaling, theta, 1e-6 if warm else 1e-3)
        del in_coordinates
        log.latest, is_near = log.latest or (objective, scaled, np.nan), False
        if log_jumps is not None:
            x = np.append(scaled, log_jumps - scaling.theta(scaled)[study.structure.places.levels][study.jumps.cause])
            is_near = sample is not study or study.cells is not None
        elif sample is not study:
            x, is_near = _from_sample(sample, objective, scaled, options.threads)
        else:
            x = _first_x(accuracy, objective, scaled)
        return _settle(accuracy, objective, x, log, rng, 6 * (log_jumps is None), is_near)


def _settle(
    accuracy: Accuracy,
    objective: LogLikelihood,
    x: Array,
    log: Log,
    rng: np.random.Generator,
    rounds: int,
    is_near: bool,
) -> Maximum:
    """Go on from a first x, by quadrature or by Monte Carlo."""
    study, options = accuracy.study, accuracy.options
    if options.method != "mcem" or study.design.smoothed or study.cells:
        objective, x = _near(accuracy, objective, x, log, rounds, is_near)
        found = _by_quadrature(replace(objective, cells=study.cells), x, accuracy, log)
        if options.method != "mcem":
            return found
        # Monte Carlo error would keep the weights and the groups' mode from settling, so they come from here.
        accuracy = replace(accuracy, study=found.study, rows=accuracy.resolutions.index(found.resolution))
        objective, x = found.reached, found.x
    assert isinstance(objective, Objective)
    return maximize_by_simulation(objective, x, accuracy, log, rng)


def _inside(study: Study, scaling: Scaling, theta: Array, floor: float) -> Array:
    """θ in the optimizer's coordinates, away from a singular Σ and from what a prior rules out."""
    if study.prior is None:
        return scaling.scaled(theta, floor)
    return scaling.scaled(study.prior.inside(scaling.theta(scaling.scaled(theta, 1e-3))))


def _first_x(accuracy: Accuracy, objective: LogLikelihood, scaled: Array) -> Array:
    """Add jumps. The conditional likelihood's maximum is within safe reach from the modified one's, found roughly."""
    if (objective.layout.sign > 0).all():
        return with_jumps(objective, scaled)
    study, log, scaling = replace(accuracy.study, truncation=Modified()), Log(100), objective.scaling
    rule = ladder(study.structure)[0] if accuracy.is_exact else objective.rule
    modified = share_out(study, accuracy.resolution, rule, None, accuracy.options.threads)(scaling)
    modified = adapted(modified, x := with_jumps(modified, scaled))
    reached, x = approach(modified, run_em(modified, x, log), log, few=0)
    return np.append(scaling.scaled(reached.scaling.theta(x), floor=1e-3), x[len(scaled) :])


def _from_sample(sample: Study, objective: LogLikelihood, scaled: Array, threads: int) -> tuple[Array, bool]:
    """The x of a subsample's maximum, and whether it had one. What it leaves undetermined keeps its first value."""
    scaling, accuracy = objective.scaling, first_accuracy(sample, Options(threads=threads, tolerance=_ROUGH))
    small = share_out(sample, accuracy.resolution, accuracy.rule, Threads(threads), threads)(scaling)
    small, x = _near(accuracy, small, _first_x(accuracy, small, scaled), log := Log(200), rounds=6, is_near=False)
    found = _by_quadrature(small, x, accuracy, log, smoothing=False)
    theta, lost = found.theta if np.isfinite(found.value) else scaling.theta(scaled), list(found.runaways)
    theta[lost] = scaling.theta(scaled)[lost]
    return with_jumps(objective, _inside(sample, scaling, theta, 1e-3)), not (found.trouble or lost)


def _near(
    accuracy: Accuracy, objective: LogLikelihood, x: Array, log: Log, rounds: int, is_near: bool
) -> tuple[LogLikelihood, Array]:
    """Take EM steps and then rough quasi-Newton ones with few points, unless x `is_near` the maximum."""
    study = accuracy.study
    is_fit = is_near or (accuracy.is_cheap and not accuracy.is_exact)  # an E-step needs more than one point
    rough = adapted(objective if is_fit else objective.with_rule(ladder(study.structure)[0]), x)
    if is_near:
        x = with_better_jumps(rough, x) if rounds else x
        log.add("start", rough(x)[0], rough, x)
    else:
        rough, x = approach(rough, run_em(rough, x, log), log, rounds)
    rough, x = along_axes(rough, x) if rough.scaling.size > FEW else (rough, x)
    return rough.with_rule(accuracy.rule), x


def _by_quadrature(objective: LogLikelihood, x: Array, accuracy: Accuracy, log: Log, smoothing: bool = True) -> Maximum:
    """Ascend and refine in turn. A long ascent is checked on the way, as it may be feeding on integration error."""
    curvature = None
    for _ in range(log.limit):
        ascent = finish(objective, x, log, curvature, tolerance=accuracy.closeness, rounds=4)
        if smoothing:
            accuracy, ascent = _with_weights(accuracy, ascent, log)
        state, finite = ascent.state, np.isfinite(ascent.state.value)
        lost = undetermined(ascent) if ascent.trouble != UNSETTLED else ()
        finer = Refinement(accuracy, ascent.objective, np.nan, state.value, "")
        if finite and not log.is_full and not lost:
            finer = refine(accuracy, ascent)
        accuracy, objective, trouble = finer.accuracy, finer.objective, finer.trouble or ascent.trouble
        if objective is ascent.objective and trouble != UNSETTLED:
            break
        curvature = None if (finer.error > 1 or trouble) and not is_worth_keeping(ascent) else ascent.curvature
        if curvature or objective is ascent.objective or _value(objective, state.x) >= _value(objective, x):
            x = state.x
    if not trouble and not lost and (log.is_full or objective is not ascent.objective):
        trouble = f"it reached max_iterations={log.limit} before its integrals were known to be accurate"
    return Maximum(
        accuracy.study,
        ascent.objective,
        state.x,
        finer.value,
        runaways=lost,
        trouble=trouble,
        integration_error=finer.error,
        caution=finer.caution,
        last_curvature=ascent.curvature,
    )


def _with_weights(accuracy: Accuracy, ascent: Ascent, log: Log) -> tuple[Accuracy, Ascent]:
    """Update the weights of any penalized splines and go on ascending, until they have settled."""
    tried: list[Study] = []
    for _ in range(MOST_UPDATES):
        if ascent.trouble:
            return accuracy, ascent
        tried.append(accuracy.study)
        study, objective, x, curvature = updated(accuracy.study, ascent, next_share(tried))
        accuracy = replace(accuracy, study=study)
        if objective is ascent.objective:
            return accuracy, ascent
        ascent = finish(objective, x, log, curvature, tolerance=accuracy.closeness, rounds=4)
    return accuracy, ascent._replace(trouble=ascent.trouble or UNSMOOTHED)


def _value(objective: LogLikelihood, x: Array) -> float:
    return adapted(objective, x)(x)[0]

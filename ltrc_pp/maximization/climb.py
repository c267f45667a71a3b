"""From one start to the maximum that it leads to: EM, the finish and the refinement."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import has_many_parameters
from ltrc_pp.design.truncation import Modified
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.rules import fewest_points, ladder
from ltrc_pp.maximization.accuracy import Accuracy, first_accuracy
from ltrc_pp.maximization.approach import along_axes, approach, run_em
from ltrc_pp.maximization.estimate import Log, Maximum, Options, Position
from ltrc_pp.maximization.monte_carlo import maximize_by_simulation
from ltrc_pp.maximization.quadrature import maximize_by_quadrature
from ltrc_pp.maximization.start import (
    COLD_FLOOR,
    WARM_FLOOR,
    StartingValues,
    WarmStart,
    first_guess,
    with_better_jumps,
)
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.models.subsample import subsample
from ltrc_pp.parallel.shards import share_out
from ltrc_pp.parallel.threads import one_blas_thread

# The integration error that a subsample's fit may have, in its standard errors.
_SAMPLE_TOLERANCE = 0.3
# The iterations that it may take.
_SAMPLE_ITERATIONS = 200
# Its hazards are given up if they leave everyone's log-likelihood so far below that of the first values, per subject.
_LOSS_PER_SUBJECT = 0.005
# The iterations under the modified likelihood that give the conditional one its start.
_MODIFIED_ITERATIONS = 100


class Departure(NamedTuple):
    """A first x, and what is known of it."""

    likelihood: LogLikelihood
    x: Array
    is_near: bool = False  # whether it is so near the maximum that EM steps would not pay
    is_resumed: bool = False  # whether all of it, with the jumps, is from an earlier fit


def climb_from(study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None) -> Maximum:
    """Go from one start to the maximum that it leads to."""
    accuracy = first_accuracy(study, options)
    with one_blas_thread(), np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        return _maximum_from(_departure(accuracy, warm, log), accuracy, log, rng)


def finish_from(accuracy: Accuracy, scaling: Scaling, theta: Array, log: Log, rng: np.random.Generator) -> Maximum:
    """Go from a maximum that has been found roughly, or in a sample, to the study's own."""
    likelihood = _shared_out(accuracy)(scaling)
    x = StartingValues(theta, WARM_FLOOR, accuracy.study.prior).first_point(likelihood)
    departure = Departure(likelihood, with_better_jumps(likelihood, x), is_near=True)
    return _maximum_from(departure, accuracy, log, rng)


def _shared_out(accuracy: Accuracy) -> Callable[[Scaling], LogLikelihood]:
    """Lay the study out for the fit's team, and give its likelihood in any coordinates."""
    options = accuracy.options
    team = None if options.method == "mcem" else options.team  # its draws are for all subjects at once
    return share_out(accuracy.study, accuracy.resolution, accuracy.rule, team, options.threads)


def _departure(accuracy: Accuracy, warm: WarmStart | None, log: Log) -> Departure:
    """Set the likelihood up, and find a first x for it."""
    study = accuracy.study
    threads = accuracy.options.threads
    sample = subsample(study)
    is_large = sample is not study
    # The rows and the rule come first, since they may be refused for their size.
    in_coordinates = _shared_out(accuracy)
    scaling, default_theta = first_guess(sample, threads)
    if warm is None:
        values = StartingValues(default_theta, COLD_FLOOR, study.prior)
    else:
        values = StartingValues(warm.theta_given(default_theta), WARM_FLOOR, study.prior)
    likelihood = in_coordinates(scaling)
    scaled = values.scaled(scaling)
    if log.latest is None:
        log.latest = Position(likelihood, scaled, np.nan)

    if warm is not None and warm.log_jumps is not None:
        levels = scaling.theta(scaled)[study.structure.places.levels]
        x = values._replace(log_jumps=warm.log_jumps - levels[study.jumps.cause]).first_point(likelihood)
        return Departure(likelihood, x, is_near=is_large or study.cells is not None, is_resumed=True)
    if is_large:
        return _departure_from_sample(likelihood, values, sample, accuracy.options)
    return Departure(likelihood, _safe_first_point(likelihood, values, accuracy))


def _safe_first_point(likelihood: LogLikelihood, values: StartingValues, accuracy: Accuracy) -> Array:
    """The values' first point, or for the conditional likelihood the modified one's maximum, found roughly.

    The conditional likelihood's maximum is within safe reach from there.
    """
    has_denominators = (likelihood.layout.sign <= 0).any()
    if not has_denominators:
        return values.first_point(likelihood)
    study = replace(accuracy.study, truncation=Modified())
    rule = ladder(study.structure)[0] if accuracy.is_exact else likelihood.rule
    modified = share_out(study, accuracy.resolution, rule, None, accuracy.options.threads)(likelihood.scaling)
    log = Log(_MODIFIED_ITERATIONS)
    x = values.first_point(modified)
    modified = adapted(modified, x)
    x = run_em(modified, x, log)
    modified, x = approach(modified, x, log)
    log_jumps = x[modified.scaling.size :]
    return StartingValues(modified.scaling.theta(x), COLD_FLOOR, log_jumps=log_jumps).first_point(likelihood)


def _departure_from_sample(
    likelihood: LogLikelihood, values: StartingValues, sample: Study, options: Options
) -> Departure:
    """Start at a subsample's maximum. What it leaves undetermined keeps its starting value."""
    scaling = likelihood.scaling
    accuracy = first_accuracy(sample, Options(threads=options.threads, tolerance=_SAMPLE_TOLERANCE))
    of_sample = share_out(sample, accuracy.resolution, accuracy.rule, options.team, options.threads)(scaling)
    log = Log(_SAMPLE_ITERATIONS)
    of_sample, x = _get_near(Departure(of_sample, _safe_first_point(of_sample, values, accuracy)), accuracy, log)
    maximum = maximize_by_quadrature(of_sample, x, accuracy, log, estimates_smoothness=False)

    first_theta = scaling.theta(values.scaled(scaling))
    theta = maximum.theta if np.isfinite(maximum.value) else first_theta
    runaways = list(maximum.runaways)
    theta[runaways] = first_theta[runaways]
    at_sample = StartingValues(theta, COLD_FLOOR, sample.prior)

    # One extreme covariate outside the sample can make its hazards absurd for everyone.
    places = scaling.structure.places
    first_hazards = theta.copy()
    for place in (*places.hazards, places.levels):
        first_hazards[place] = first_theta[place]
    cautious = at_sample._replace(theta=first_hazards)
    allowance = _LOSS_PER_SUBJECT * len(likelihood.case)
    if not _rough_value(likelihood, at_sample) > _rough_value(likelihood, cautious) - allowance:
        return Departure(likelihood, cautious.first_point(likelihood))
    return Departure(likelihood, at_sample.first_point(likelihood), is_near=maximum.trouble is None and not runaways)


def _rough_value(likelihood: LogLikelihood, values: StartingValues) -> float:
    """The log-likelihood at a first point, with the fewest points for b."""
    rough = likelihood.with_rule(fewest_points(likelihood.scaling.structure))
    value, _ = rough.in_jumps(values.first_point(rough))
    return value


def _maximum_from(departure: Departure, accuracy: Accuracy, log: Log, rng: np.random.Generator) -> Maximum:
    """Go on from a first x, by quadrature or by Monte Carlo."""
    study = accuracy.study
    if accuracy.options.method != "mcem":
        return _by_quadrature(departure, accuracy, log)
    if study.design.smoothed or study.cells or study.design.sampled_paths:
        # Monte Carlo error would keep the weights, the groups' mode and a path's knots from settling, so those come
        # from quadrature.
        maximum = _by_quadrature(departure, accuracy, log)
        accuracy = replace(accuracy, study=maximum.study, rows=accuracy.resolutions.index(maximum.resolution))
        departure = Departure(maximum.reached, maximum.x)
    objective = cast(Objective, departure.likelihood)  # it has no team; see `_shared_out`
    return maximize_by_simulation(objective, departure.x, accuracy, log, rng)


def _by_quadrature(departure: Departure, accuracy: Accuracy, log: Log) -> Maximum:
    """Get near the maximum with any groups' effects held still, and then finish with them integrated out."""
    likelihood, x = _get_near(departure, accuracy, log)
    return maximize_by_quadrature(replace(likelihood, cells=accuracy.study.cells), x, accuracy, log)


def _get_near(departure: Departure, accuracy: Accuracy, log: Log) -> tuple[LogLikelihood, Array]:
    """Take EM steps and then rough quasi-Newton ones, with few points, unless x is near the maximum already."""
    likelihood = departure.likelihood
    x = departure.x
    has_many = has_many_parameters(likelihood.scaling.size)
    if departure.is_near:
        if has_many:
            likelihood, x = along_axes(likelihood, x)
        likelihood = adapted(likelihood, x)
        if not departure.is_resumed:
            x = with_better_jumps(likelihood, x)
        log.add("start", likelihood.in_jumps(x)[0], likelihood, x)
        return likelihood.with_rule(accuracy.rule), x

    rule_suits_em = accuracy.is_cheap and not accuracy.is_exact  # an E-step needs more than one point
    if not rule_suits_em:
        likelihood = likelihood.with_rule(ladder(accuracy.study.structure)[0])
    likelihood = adapted(likelihood, x)
    x = run_em(likelihood, x, log)
    if has_many:
        if not departure.is_resumed:
            likelihood, x = approach(likelihood, x, log)
        likelihood, x = along_axes(likelihood, x)
    return likelihood.with_rule(accuracy.rule), x

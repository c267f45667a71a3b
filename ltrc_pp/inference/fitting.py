"""Running a fit: its start, its progress and its status."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.design.follow_up import follow_up_of
from ltrc_pp.design.risk_sets import risk_set_sizes
from ltrc_pp.errors import ConvergenceWarning, DataWarning, closest, warn
from ltrc_pp.inference.classes import AGAINST_POOR_CLASSES, poor_classes
from ltrc_pp.inference.competing_ties import competing_factors
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.status import AGAINST_TINY_GROUPS, INTERRUPTED, explain, named, status_of, tiny_groups
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.maximization.classes.labels import exchangeable, is_unchanged, order_like, relabelled
from ltrc_pp.maximization.climb import WarmStart
from ltrc_pp.maximization.converge import runaways
from ltrc_pp.maximization.estimate import Iteration, Log, Maximum, Options
from ltrc_pp.maximization.maximize import maximize
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.shards import Sharded
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.progress import progress_bar

# Takes a study, the options, a start, a seed, and whether to show progress.
Fitter = Callable[[Study, Options, Any, int | None, bool], Results]


def _warm_start(study: Study, start: Any) -> WarmStart | None:
    if start is None:
        return None
    structure, log_jumps = study.structure, None
    names = structure.table.labels
    if isinstance(start, FittedModel):
        other, known = start, start.structure.table.labels
        values, same_grid = (
            pd.Series(other.report(other.x), known),
            np.array_equal(other.jumps.time, study.jumps.time),
        )
        if other.structure.table.own_labels == structure.table.own_labels and same_grid and np.isfinite(other.x).all():
            log_jumps = other.log_jumps(other.x)
    elif isinstance(start, Mapping | pd.Series):
        values = pd.Series(start)
        if unknown := [str(label) for label in values.index if label not in names]:
            raise ValueError(f"`start` names the unknown parameter '{unknown[0]}'. {closest(unknown[0], names)}")
    else:
        raise TypeError("`start` must be a fit, or values by label such as a fit's `params`.")

    def warm(theta: Array) -> tuple[Array, Array | None]:
        defaults = pd.Series(structure.table.report(theta), names)
        return structure.table.unreport(start_values(values, defaults, structure.table)), log_jumps

    return warm


def start_values(start: pd.Series, defaults: pd.Series, table: ParameterTable) -> Array:
    """Lay a user's starting values over the default ones."""
    values = start.astype(float).reindex(defaults.index).where(defaults.index.isin(start.index), defaults).to_numpy()
    bad = ~table.allows(values)
    if bad.any():
        raise ValueError(f"`start` gives {defaults.index[bad][0]} the value {values[bad][0]}, which it cannot have.")
    return values


def run_fit(study: Study, options: Options, start: Any, seed: int | None, progressbar: bool) -> Results:
    """Fit, and warn if the fit has not converged."""
    return warn_of_fit(attempt_fit(study, options, start, seed, progressbar))


def warn_of_fit(results: Results) -> Results:
    """Say what is doubtful about a fit."""
    if results.status.trouble:
        warn(f"The fit did not converge: {results.status.trouble}", ConvergenceWarning)
    if results.status.caution:
        warn(results.status.caution, ConvergenceWarning)
    for doubt in tiny_groups(results.fitted, results.status.counts):
        warn(f"{doubt} {AGAINST_TINY_GROUPS}", DataWarning)
    if doubts := poor_classes(results.fitted, results.status.classes):
        warn(" ".join([*doubts, AGAINST_POOR_CLASSES]), ConvergenceWarning)
    return results


def attempt_fit(
    study: Study, options: Options, start: Any = None, seed: int | None = None, progressbar: bool = False
) -> Results:
    """Fit, show progress, and record how it went."""
    if isinstance(start, FittedModel) and start.structure.table.labels == study.structure.table.labels:
        options = replace(options, keeps_labels=True)
    with progress_bar("Fitting", None, progressbar) as advance:

        def show(iteration: Iteration) -> None:
            advance(f"log-likelihood {iteration.log_likelihood:.3f}, {iteration.points} points")

        log = Log(options.max_iterations, float(study.cohort.weights.mean()), show)
        try:
            estimate = maximize(study, options, log, np.random.default_rng(seed), _warm_start(study, start))
        except KeyboardInterrupt:
            if log.latest is None or not options.interruptible:
                raise
            estimate = _so_far(study, *log.latest)
    if isinstance(estimate.reached, Sharded):
        estimate = replace(estimate, reached=estimate.reached.settled())
    study, objective, size = estimate.study, estimate.reached, estimate.reached.scaling.size
    x = np.append(estimate.x[:size], np.where(objective.deaths > 0, estimate.x[size:], -np.inf))
    fitted = FittedModel(
        study.design,
        study.truncation,
        study.bases,
        study.grid,
        risk_set_sizes(study.design, study.cohort, study.grid),
        np.bincount(study.events.place),
        follow_up_of(study.design, study.cohort),
        objective.scaling,
        objective.scaling.off_zero(x),
        study.prior,
        objective.groups,
    )
    if estimate.trouble != INTERRUPTED:
        fitted = replace(fitted, competing=competing_factors(fitted, estimate))
    results = Results(fitted, status_of(study, fitted, estimate, options.method, log.rows), estimate)
    results.progressbar, results.options = progressbar, options
    if not results.status.trouble and is_singular(fitted):
        # A marker term that has stopped varying between subjects only shows in the full information.
        lost = runaways(fitted.scaling, results.information.covariance * log.scale)
        results.status = replace(results.status, trouble=explain(fitted, "", lost), undetermined=named(fitted, lost))
    return results


def _so_far(study: Study, objective: LogLikelihood, x: Array, value: float) -> Maximum:
    """An interrupted fit. One that has no jumps yet gets those of Nelson and Aalen."""
    if len(x) == objective.scaling.size:
        sizes = risk_set_sizes(study.design, study.cohort, study.grid)[study.grid.is_jump(study.design)]
        x = np.append(x, np.log(np.maximum(objective.deaths, 1e-300) / sizes[objective.layout.ties.time]))
    return Maximum(study, objective, x, value, (), INTERRUPTED)


def labelled_like(reference: Results, results: Results) -> Results:
    """A fit of the same subjects as another, with the labels of its latent classes matched to that one's."""
    if results.fitted.structure.classes == 1:
        return results
    study, maximum = results.study, results.maximum
    order = order_like(reference.class_shares, results.class_shares, study.cohort.weights, exchangeable(study))
    if is_unchanged(order):
        return results
    with one_blas_thread(), np.errstate(all="ignore"):
        x = relabelled(maximum.quadrature, maximum.x, order)
    if x is None:
        raise ValueError("The fits' latent classes are in different orders, and cannot be matched. Fit with start=fit.")
    matched = run_fit(study, replace(results.options, interruptible=False), replace(results.fitted, x=x), 0, False)
    matched.status = replace(matched.status, choice=results.status.choice)
    return matched

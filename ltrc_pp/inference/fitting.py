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
from ltrc_pp.inference.status import AGAINST_TINY_GROUPS, explain, labels_of, status_of, tiny_groups
from ltrc_pp.maximization.classes.labels import exchangeable, is_unchanged, order_like, relabelled
from ltrc_pp.maximization.estimate import Iteration, Log, Maximum, Options
from ltrc_pp.maximization.maximize import maximize
from ltrc_pp.maximization.runaways import flat_entries
from ltrc_pp.maximization.start import WarmStart
from ltrc_pp.maximization.troubles import Interrupted
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.progress import progress_bar

# Takes a study, the options, a start, a seed, and whether to show progress.
Fitter = Callable[[Study, Options, Any, int | None, bool], Results]


def run_fit(study: Study, options: Options, start: Any, seed: int | None, progressbar: bool) -> Results:
    """Fit, and warn if the fit has not converged."""
    return warn_of_fit(attempt_fit(study, options, start=start, seed=seed, progressbar=progressbar))


def warn_of_fit(results: Results) -> Results:
    """Say what is doubtful about a fit."""
    status = results.status
    if status.trouble:
        warn(f"The fit did not converge: {status.trouble}", ConvergenceWarning)
    if status.caution:
        warn(status.caution, ConvergenceWarning)
    for doubt in status.doubts:
        warn(doubt, DataWarning)
    for doubt in tiny_groups(results.fitted, status.counts):
        warn(f"{doubt} {AGAINST_TINY_GROUPS}", DataWarning)
    if doubts := poor_classes(results.fitted, status.classes):
        warn(" ".join([*doubts, AGAINST_POOR_CLASSES]), ConvergenceWarning)
    return results


def attempt_fit(
    study: Study, options: Options, start: Any = None, seed: int | None = None, progressbar: bool = False
) -> Results:
    """Fit, show progress, and record how it went."""
    if isinstance(start, FittedModel) and start.structure.table.labels == study.structure.table.labels:
        options = replace(options, keeps_labels=True)
    mean_weight = float(study.cohort.weights.mean())
    with progress_bar("Fitting", None, progressbar) as advance:

        def show(iteration: Iteration) -> None:
            advance(f"log-likelihood {iteration.log_likelihood:.3f}, {iteration.points} points")

        log = Log(options.max_iterations, scale=mean_weight, listener=show)
        maximum = maximize(study, options, log, np.random.default_rng(seed), warm=_warm_start(study, start))
    maximum = maximum.settled()
    fitted = _fitted_model(maximum)
    results = Results(fitted, status_of(fitted, maximum, options.method, log.rows), maximum)
    results.progressbar = progressbar
    results.options = options
    if not results.status.trouble and is_singular(fitted):
        # A marker term that has stopped varying between subjects only shows in the full information.
        runaways = flat_entries(fitted.scaling, results.information.covariance * mean_weight)
        trouble = explain(fitted, trouble=None, runaways=runaways)
        results.status = replace(results.status, trouble=trouble, undetermined=labels_of(fitted, runaways))
    return results


def _fitted_model(maximum: Maximum) -> FittedModel:
    """The estimates at a maximum, without any subject. A jump whose events have no weight is zero."""
    study = maximum.study
    likelihood = maximum.reached
    scaling = likelihood.scaling
    log_jumps = np.where(likelihood.deaths > 0, maximum.x[scaling.size :], -np.inf)
    x = scaling.off_zero(np.append(maximum.x[: scaling.size], log_jumps))
    fitted = replace(model_at(study, scaling, x), groups=likelihood.groups)
    if isinstance(maximum.trouble, Interrupted):
        return fitted
    return replace(fitted, competing=competing_factors(fitted, maximum))


def model_at(study: Study, scaling: Scaling, x: Array) -> FittedModel:
    """A study's model at some parameters, without any subject."""
    return FittedModel(
        design=study.design,
        truncation=study.truncation,
        bases=study.bases,
        grid=study.grid,
        at_risk=risk_set_sizes(study.design, study.cohort, study.grid),
        events=np.bincount(study.events.place),
        follow_up=follow_up_of(study.design, study.cohort),
        scaling=scaling,
        x=x,
        prior=study.prior,
    )


def _warm_start(study: Study, start: Any) -> WarmStart | None:
    """What a user's `start` says: another fit, or values by label."""
    if start is None:
        return None
    table = study.structure.table
    if isinstance(start, FittedModel):
        values = pd.Series(start.report(start.x), start.structure.table.labels)
        log_jumps = start.log_jumps(start.x) if _has_usable_jumps(start, study) else None
    elif isinstance(start, Mapping | pd.Series):
        values = pd.Series(start)
        log_jumps = None
        unknown = [str(label) for label in values.index if label not in table.labels]
        if unknown:
            raise ValueError(f"`start` names the unknown parameter '{unknown[0]}'. {closest(unknown[0], table.labels)}")
    else:
        raise TypeError("`start` must be a fit, or values by label such as a fit's `params`.")

    def theta_given(default_theta: Array) -> Array:
        defaults = pd.Series(table.report(default_theta), table.labels)
        return table.unreport(_start_values(values, defaults, table))

    return WarmStart(theta_given, log_jumps)


def _has_usable_jumps(other: FittedModel, study: Study) -> bool:
    """Whether another fit's jumps are finite, and belong to this study's times and parameters."""
    has_same_parameters = other.structure.table.common_labels == study.structure.table.common_labels
    has_same_times = np.array_equal(other.jumps.time, study.jumps.time)
    return has_same_parameters and has_same_times and bool(np.isfinite(other.x).all())


def _start_values(start: pd.Series, defaults: pd.Series, table: ParameterTable) -> Array:
    """Lay a user's starting values over the default ones."""
    is_given = defaults.index.isin(start.index)
    values = start.astype(float).reindex(defaults.index).where(is_given, defaults).to_numpy()
    is_refused = ~table.allows(values)
    if is_refused.any():
        label = defaults.index[is_refused][0]
        raise ValueError(f"`start` gives {label} the value {values[is_refused][0]}, which it cannot have.")
    return values


def labelled_like(reference: Results, results: Results) -> Results:
    """A fit of the same subjects as another, with the labels of its latent classes matched to that one's."""
    if results.fitted.structure.classes == 1:
        return results
    study = results.study
    maximum = results.maximum
    order = order_like(reference.class_shares, results.class_shares, study.cohort.weights, exchangeable(study))
    if is_unchanged(order):
        return results
    with one_blas_thread(), np.errstate(all="ignore"):
        x = relabelled(maximum.quadrature, maximum.x, order)
    if x is None:
        raise ValueError("The fits' latent classes are in different orders, and cannot be matched. Fit with start=fit.")
    options = replace(results.options, interruptible=False)
    matched = run_fit(study, options, start=replace(results.fitted, x=x), seed=0, progressbar=False)
    matched.status = replace(matched.status, choice=results.status.choice)
    return matched

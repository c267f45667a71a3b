"""A score test of whether the trajectories depend on the time of entry, which is what biases the modified likelihood.

The alternative adds δ·entry to a marker's trajectory. Entry is fixed in time, so a subject's score for δ is their entry
times their score for the trajectory's level. What the estimated parameters and jumps explain of that is taken out, and
its variance is measured from the subjects, as in a generalized score test.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array, spaced
from ltrc_pp.design.measurements import measure
from ltrc_pp.differences import forward_difference
from ltrc_pp.inference.comparison import ChiSquareTest, chi_square, wald
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.scores import subject_scores
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread

ALL_MARKERS = "all markers"
_STEP = 1e-6  # in x, for a difference of the gradient
_SOME = 5000  # subjects, whose visits tell what a design can express
_NO_SPREAD = 1e-9  # as a share of the time scale: entries with no larger an SD are all at one time
_NO_MISFIT = 1e-4  # a design that leaves less of the variance of entry unexplained already allows for it


def entry_tests(maximum: Maximum, information: Information, scale: float) -> dict[str, ChiSquareTest]:
    """A test for each marker whose formula does not yet allow for entry, and one for all of those.

    `scale` is the mean case weight, which the objective has divided out.
    """
    study = maximum.study
    cohort = study.cohort
    likelihood = maximum.likelihood
    entry = _entry_within_groups(study)
    entry_sd = np.sqrt(np.average(entry**2, weights=cohort.weights))
    if not entry_sd > _NO_SPREAD * study.design.time_scale:
        return {}
    entry = entry / entry_sd
    entry_by_shard = likelihood.dealt(entry)
    centred_entry = (cohort.entry - cohort.entry.mean()) / entry_sd

    # Two moves of x for each marker: the one that raises its level, and the one by which the estimates follow δ.
    names = []
    moves = []
    for index in study.design.formulas.measured:
        rise = _rise(study, index, centred_entry)
        if rise is None:
            continue
        level = _as_unit_move(maximum, rise)
        with one_blas_thread():
            (cross,) = likelihood.total(_cross_information, maximum.x, level, kept=entry_by_shard)
        names.append(study.design.formulas.markers[index].name)
        moves += [level, scale * information.solve(cross)]
    if not names:
        return {}

    scores = subject_scores(maximum, np.transpose(moves))
    for_level = scores[:, ::2]
    explained = scores[:, 1::2]
    efficient = cohort.cluster_totals(entry[:, None] * for_level - explained)
    total = efficient.sum(axis=0)
    covariance = efficient.T @ efficient
    tests = {}
    for name, score, variance in zip(names, total, np.diag(covariance)):
        tests[name] = chi_square(score**2 / variance, df=1)
    tests[ALL_MARKERS] = chi_square(total @ np.linalg.pinv(covariance) @ total, df=len(total))
    return tests


def adjusted_entry_tests(fitted: FittedModel, covariance: Array) -> dict[str, ChiSquareTest]:
    """The same hypotheses by Wald tests, in a fit of the adjusted likelihood, which has estimated each δ."""
    formulas = fitted.design.formulas
    labels = fitted.structure.table.labels
    trends = {}
    for index in formulas.measured:
        name = formulas.markers[index].name
        label = f"entry_mean[{name}: Intercept, trend]"
        if label in labels:
            trends[name] = labels.index(label)
    if not trends:
        return {}
    tested = {name: [row] for name, row in trends.items()}
    tested[ALL_MARKERS] = list(trends.values())
    estimates = fitted.report(fitted.x)
    return {name: wald(estimates[rows], covariance[np.ix_(rows, rows)]) for name, rows in tested.items()}


def _entry_within_groups(study: Study) -> Array:
    """Each subject's entry less its mean in their groups, whose effects take up that mean, or else in the cohort."""
    cohort = study.cohort
    cell = np.zeros(len(cohort), int) if study.cells is None else study.cells.of_subject
    cell_weights = np.maximum(np.bincount(cell, cohort.weights), TINY)
    means = np.bincount(cell, cohort.weights * cohort.entry) / cell_weights
    return cohort.entry - means[cell]


def _as_unit_move(maximum: Maximum, rise: Array) -> Array:
    """A move of θ's coefficients, as a move of x of length 1."""
    scaling = maximum.likelihood.scaling
    count = len(scaling.sizes)
    move = np.linalg.solve(scaling.matrix[:count, :count], rise[:count])
    return np.pad(move / np.linalg.norm(move), (0, len(maximum.x) - count))


def _rise(study: Study, marker: int, entry: Array) -> Array | None:
    """The move of θ that comes nearest to adding 1 to a trajectory; None if it has no level, or allows for entry."""
    chosen = spaced(len(entry), _SOME)
    projections = [_project(study, index, chosen, entry) for index in study.design.formulas.behind(marker)]
    level_coefs = projections[0].level_coefs
    if not level_coefs.any() or min(projection.entry_misfit for projection in projections) < _NO_MISFIT:
        return None
    places = study.structure.places
    entries = np.r_[places.coefs[marker], places.extras[marker]]
    rise = np.zeros(study.structure.size)
    rise[entries[: len(level_coefs)]] = level_coefs
    return rise


class _Projection(NamedTuple):
    """The least-squares fits of a constant, and of entry, by a trajectory's columns."""

    level_coefs: Array  # with which the columns come nearest to 1
    entry_misfit: float  # the mean squared residual of entry


def _project(study: Study, marker: int, chosen: Array, entry: Array) -> _Projection:
    """Make those fits on the visits of some chosen subjects."""
    model = study.structure.markers[marker]
    visits = measure(study.design, study.cohort.select(chosen).augmented, marker)
    if not len(visits.subject) or not model.locations:
        return _Projection(np.zeros(model.locations), entry_misfit=np.inf)
    is_plain_column = [not nodes for nodes in model.shape.products]
    design = np.where(is_plain_column, visits.path.fixed, 0.0)
    # An ordinal marker's first threshold takes the intercept's place, with the opposite sign.
    design = np.pad(design, ((0, 0), (0, model.locations - model.fixed)), constant_values=-1.0)
    sizes = np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1.0)
    entry_at_visits = entry[chosen][visits.subject // study.structure.classes]
    wanted = np.column_stack([np.ones(len(design)), entry_at_visits])
    coefs = np.linalg.lstsq(design / sizes, wanted)[0] / sizes[:, None]
    residuals = wanted - design @ coefs
    return _Projection(level_coefs=coefs[:, 0], entry_misfit=float(np.mean(residuals[:, 1] ** 2)))


def _cross_information(shard: Objective, entry: Array, x: Array, level: Array) -> tuple[Array]:
    """The information between δ and x, as the change along `level` of the gradient with entry times as weights."""
    weighted = replace(shard, case=shard.case * entry, all_deaths=shard.deaths)
    jumps = shard.jumps(x)
    size = shard.scaling.structure.size

    def gradient(at: Array) -> Array:
        _, by_theta, by_jump = weighted.sums(shard.theta(at), jumps)
        return np.append(by_theta[:size], by_jump)

    by_theta, by_jump = np.split(-forward_difference(gradient, x, level, step=_STEP), [size])
    return (np.append(by_theta @ shard.scaling.matrix, jumps * by_jump),)

"""A score test of whether the trajectories depend on the time of entry, which is what biases the modified likelihood.

The alternative adds δ·entry to a marker's trajectory. Entry is fixed in time, so a subject's score for δ is their entry
times their score for the trajectory's level. What the estimated parameters and jumps explain of that is taken out, and
its variance is measured from the subjects, as in a generalized score test.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.design.measurements import measure
from ltrc_pp.inference.comparison import ChiSquareTest, chi_square, wald
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.scores import subject_scores
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread

ALL_MARKERS = "all markers"
_STEP = 1e-6
_SOME = 5000  # subjects, whose visits tell what a design can express


def entry_tests(maximum: Maximum, information: Information, scale: float) -> dict[str, ChiSquareTest]:
    """A test for each marker whose formula does not yet allow for entry, and one for all of those.

    `scale` is the mean case weight, which the objective has divided out.
    """
    study, likelihood, cohort = maximum.study, maximum.likelihood, maximum.study.cohort
    # A group's effect takes up its mean time of entry, so only the differences within groups are used.
    cell = np.zeros(len(cohort), int) if study.cells is None else study.cells.of_subject
    totals = np.maximum(np.bincount(cell, cohort.weights), 1e-300)
    entry = cohort.entry - (np.bincount(cell, cohort.weights * cohort.entry) / totals)[cell]
    if not (spread := np.sqrt(np.average(entry**2, weights=cohort.weights))) > 1e-9 * study.design.time_scale:
        return {}
    entry, scaling, moves = entry / spread, likelihood.scaling, {}
    count, dealt = len(scaling.sizes), likelihood.dealt(entry)
    for index in study.design.formulas.measured:
        if (rise := _rise(study, index, (cohort.entry - cohort.entry.mean()) / spread)) is not None:
            level = np.linalg.solve(scaling.matrix[:count, :count], rise[:count])
            level = np.pad(level / np.linalg.norm(level), (0, len(maximum.x) - count))
            with one_blas_thread():
                cross = likelihood.total(_cross_information, maximum.x, level, kept=dealt)[0]
            moves[study.design.formulas.markers[index].name] = level, scale * information.solve(cross)
    if not moves:
        return {}
    scores = subject_scores(maximum, np.transpose([move for pair in moves.values() for move in pair]))
    efficient = cohort.cluster_totals(entry[:, None] * scores[:, ::2] - scores[:, 1::2])
    total, variance = efficient.sum(axis=0), efficient.T @ efficient
    tests = {name: chi_square(own**2 / var, 1) for name, own, var in zip(moves, total, np.diag(variance))}
    return tests | {ALL_MARKERS: chi_square(total @ np.linalg.pinv(variance) @ total, len(total))}


def adjusted_entry_tests(fitted: FittedModel, covariance: Array) -> dict[str, ChiSquareTest]:
    """The same hypotheses by Wald tests, in a fit of the adjusted likelihood, which has estimated each δ."""
    names = [fitted.design.formulas.markers[index].name for index in fitted.design.formulas.measured]
    trends = {name: f"entry_mean[{name}: Intercept, trend]" for name in names}
    labels = fitted.structure.table.labels
    places = {name: [labels.index(label)] for name, label in trends.items() if label in labels}
    if not places:
        return {}
    places[ALL_MARKERS] = [place for (place,) in places.values()]
    estimates = fitted.report(fitted.x)
    return {name: wald(estimates[rows], covariance[np.ix_(rows, rows)]) for name, rows in places.items()}


def _rise(study: Study, marker: int, entry: Array) -> Array | None:
    """The move of θ that comes nearest to adding 1 to a trajectory; None if it has no level, or allows for entry."""
    structure, chosen = study.structure, spaced(len(entry), _SOME)
    fits = [_nearest(study, index, chosen, entry) for index in study.design.formulas.behind(marker)]
    if not fits[0][0].any() or min(misfit for _, misfit in fits) < 1e-4:
        return None
    rise, places = np.zeros(structure.size), structure.places
    rise[np.r_[places.coefs[marker], places.extras[marker]][: len(fits[0][0])]] = fits[0][0]
    return rise


def _nearest(study: Study, marker: int, chosen: Array, entry: Array) -> tuple[Array, float]:
    """The coefficients with which a trajectory's own columns come nearest to 1, and how far they stay from entry."""
    own, visits = study.structure.markers[marker], measure(study.design, study.cohort.select(chosen).augmented, marker)
    if not len(visits.subject) or not own.locations:
        return np.zeros(own.locations), np.inf
    # An ordinal marker's first threshold takes the intercept's place, with the opposite sign.
    design = visits.path.fixed * [not nodes for nodes in own.shape.products]
    design = np.pad(design, ((0, 0), (0, own.locations - own.fixed)), constant_values=-1.0)
    sizes = np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1.0)
    wanted = np.column_stack([np.ones(len(design)), entry[chosen][visits.subject // study.structure.classes]])
    coefs = np.linalg.lstsq(design / sizes, wanted)[0] / sizes[:, None]
    return coefs[:, 0], float(np.mean((wanted - design @ coefs)[:, 1] ** 2))


def _cross_information(shard: Objective, entry: Array, x: Array, level: Array) -> tuple[Array]:
    """The information between δ and x, as the change along `level` of the gradient with entry times as weights."""
    weighted, jumps = replace(shard, case=shard.case * entry, all_deaths=shard.deaths), shard.jumps(x)
    before, after = (weighted.sums(shard.theta(own), jumps) for own in (x, x + _STEP * level))
    return (
        np.append(
            (before[1] - after[1])[: shard.scaling.structure.size] @ shard.scaling.matrix,
            jumps * (before[2] - after[2]),
        )
        / _STEP,
    )

"""Residuals of the hazards. Whatever depends on b is averaged over its posterior."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.cure import as_if_uncured
from ltrc_pp.design.design import CauseDesign
from ltrc_pp.design.inputs import Risk
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import tied_events
from ltrc_pp.differences import central_jacobian
from ltrc_pp.em.steps import complete, e_step
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.comparison import chi_square
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.numeric import as_points, relative_risk_at
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.cumulative import expose

_STEP = 1e-5  # of a change in a parameter that would matter, for derivatives in it


def hazard_residuals(results: Results, cause: int) -> pd.DataFrame:
    """Each subject's events, expected events while at risk (Cox-Snell), and the difference (martingale).

    An illness that was never seen counts for the chance that it had begun.
    """
    fitted = results.fitted
    require_seen_events(fitted.design.formulas.diagram)
    cohort = results.cohort
    maximum = results.maximum
    objective = maximum.objective
    augmented = cohort.augmented
    known = augmented.processes[cause].sure  # the time in which the subject's state is known
    exposure = expose(
        fitted,
        augmented,
        known,
        unit=known.subject,
        count=len(augmented),
        periods=1,
        resolution=maximum.resolution,
        causes=[cause],
        tied=tied_events(fitted.design, augmented, fitted.grid),
    )
    jumps = objective.jumps(maximum.x)
    weights_of_exposure = row_weights(exposure.source, jumps)
    weights_of_layout = row_weights(objective.layout.source, jumps)
    unseen = objective.kernels.unseen.get(cause)

    def expected(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> Array:
        """Each unit's chance of an unseen onset, and its H: (n, 2)."""
        subjects = objective.layout.augmented[batch.units]
        total = exposure.hazards(fitted.x, weights_of_exposure, subjects, frame, points)[:, 0, 0]
        ill = np.zeros_like(total)
        if unseen is not None:
            data = objective.arguments(batch, weights_of_layout)
            ill, in_window = unseen(fitted.theta_at(fitted.x), *data, frame, points)
            total = total + in_window
        return np.sum(np.array([ill, total]) * mass, axis=2).T

    with one_blas_thread():
        by_unit = in_order(objective.slices, objective.posteriors(maximum.x, expected))
    ill, total = objective.layout.by_class(by_unit).sum(axis=1).T
    event = cohort.processes[cause].expected_counts(ill)
    return pd.DataFrame({"event": event, "cox_snell": total, "martingale": event - total}, index=cohort.ids)


def require_seen_events(diagram: StateDiagram) -> None:
    """Refuse the residuals of moves."""
    if diagram.panel:
        raise ValueError(
            "A Move() has no such residuals: neither a subject's moves nor their time in each state is seen. Check the "
            "fit with state_pairs() and prevalence()."
        )


def log_hazard_ratios(results: Results, cause: int) -> Array:
    """Each subject's η less the mean, at the first event time of the cause, given their fitted trajectories."""
    fitted = results.fitted
    cohort = results.cohort.augmented
    design = fitted.design.causes[cause]
    theta = fitted.theta_at(fitted.x)
    count = len(cohort)
    time = np.full((count, 1), fitted.grid.times_of(cause).min())
    rows = as_if_uncured(design.formula, rows_at(fitted.design, design, cohort, np.arange(count)[:, None], time))
    effects = results.class_effects.reshape(count, fitted.structure.dimensions)
    ratios = relative_risk_at(fitted.structure, cause, theta, rows, *as_points(effects))[:, 0, 0]
    ratios = np.sum(results.class_shares * ratios.reshape(results.class_shares.shape), axis=1)
    return ratios - ratios.mean()


def tested_terms(fitted: FittedModel, cause: int) -> dict[str, int]:
    """The entry of θ for each of a hazard's terms, and for each parameter of its curves without a coefficient."""
    structure = fitted.structure
    first_entry = structure.places.hazards[cause].start
    entries = {name: first_entry + column for column, name in enumerate(fitted.design.causes[cause].names)}
    for entry in structure.table.entries_of(structure.blocks_of_curves(cause)):
        _, label = structure.table.entry(entry)
        entries[label] = entry
    return entries


def schoenfeld_residuals(results: Results, cause: int) -> pd.DataFrame:
    """At each event, the subject's terms less their hazard-weighted mean over those at risk.

    A term is the derivative of η in a parameter, which for a coefficient is its column.
    """
    study = results.study
    _require_risk_sets(study.design.causes[cause])
    process = study.cohort.processes[cause]
    cases = np.flatnonzero(study.cohort.weights[process.subject] > 0)
    cases = cases[np.argsort(process.clock_time[cases], kind="stable")]
    place_of_jump = study.at_jumps_of(cause).place[cases]
    terms = tested_terms(results.fitted, cause)
    with one_blas_thread():
        at_events = _terms_at_events(results, cause, list(terms.values()))
        means = _means_over_risk_sets(results, list(terms.values()))
    residuals = at_events[cases] - means[place_of_jump]
    index = pd.MultiIndex.from_arrays(
        [study.cohort.ids[process.subject[cases]], process.clock_time[cases]], names=[study.cohort.ids.name, "time"]
    )
    return pd.DataFrame(residuals, index=index, columns=list(terms))


def _require_risk_sets(cause: CauseDesign) -> None:
    cause.formula.outcome.require_known_times(
        ValueError("Schoenfeld residuals need the times of the events. Try a term such as x:I(time > 5) instead.")
    )
    if cause.formula.background_and_cure:
        raise ValueError(
            "Schoenfeld residuals need hazards that are proportional within risk sets, which with background() or "
            "cure() they are not. Try a term such as x:I(time > 5) instead."
        )
    cause.form.require_risk_sets(
        ValueError("Schoenfeld residuals compare subjects within risk sets. Refit with baseline='step'.")
    )
    if illness := cause.formula.illness:
        raise ValueError(
            f"Schoenfeld residuals need each term's value at the event, and after({illness}) may be unseen."
        )


def _terms_at_events(results: Results, cause: int, entries: Sequence[int]) -> Array:
    """The posterior mean of the hazard's terms at each event, in order of subject: (events, terms)."""
    structure = results.fitted.structure
    objective = results.maximum.objective
    theta = objective.theta(results.maximum.x)
    steps = _STEP * results.fitted.scaling.sizes[entries]
    directions = [np.eye(1, len(theta), entry)[0] for entry in entries]

    def at_events(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> tuple[Array, Array]:
        risks: dict[int, Risk] = {}
        for factor, data in zip(structure.factors, batch.inputs.factors):
            risks |= factor.risks(data)
        rows = risks[cause].at_events
        log_risks = partial(relative_risk_at, structure, cause, rows=rows, frame=frame, points=points)
        at_points = central_jacobian(log_risks, theta, step=steps, directions=directions)
        by_unit = np.einsum("neqc,nq->nec", at_points, mass)
        subjects = batch.units[:: batch.classes]
        by_subject = by_unit.reshape(len(subjects), batch.classes, *by_unit.shape[1:]).sum(axis=1)
        is_event = risks[cause].events[:: batch.classes] > 0
        return subjects[np.nonzero(is_event)[0]], by_subject[is_event]

    subject, terms = map(np.concatenate, zip(*objective.posteriors(results.maximum.x, at_events)))
    return terms[np.argsort(subject, kind="stable")]


def _means_over_risk_sets(results: Results, entries: Sequence[int]) -> Array:
    """The hazard-weighted mean of the terms at each time of a jump: (times, terms).

    It is the derivative in the term's parameter of the logarithm of the risk set's sum.
    """
    objective = results.maximum.objective
    theta = objective.theta(results.maximum.x)
    jumps = objective.jumps(results.maximum.x)
    ties = objective.layout.ties
    expectation = e_step(objective, results.maximum.x)
    means = np.empty((ties.times, len(entries)))
    for column, entry in enumerate(entries):
        step = _STEP * results.fitted.scaling.sizes[entry]
        shift = np.zeros(len(theta))
        shift[entry] = step
        above = complete(objective, expectation, theta + shift, jumps).risk
        below = complete(objective, expectation, theta - shift, jumps).risk
        with np.errstate(invalid="ignore"):  # a jump whose events have no weight may have nobody at risk
            by_jump = (above - below) / (above + below) / step
        means[:, column] = ties.by_time(ties.event_share * by_jump)
    return means


def trend_tests(residuals: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """Test each term's scaled Schoenfeld residuals, and all together, for a trend in the rank of time.

    This is Grambsch and Therneau's (1994) test with the residuals' own spread as their variance, since averaging over
    b makes them vary less than the terms do. A term that differs in no risk set, as a prior allows, has no test.
    """
    residuals = residuals.loc[:, residuals.any()]
    subject = cohort.ids.get_indexer(residuals.index.get_level_values(0))
    weights = cohort.weights[subject]
    people = cohort.weight_type.people(cohort.weights)[subject]
    place = np.unique(residuals.index.get_level_values("time"), return_inverse=True)[1]
    tied = np.bincount(place, people)
    ranks = (np.cumsum(tied) - tied / 2)[place]
    trend = weights * (ranks - np.average(ranks, weights=weights))
    values = residuals.to_numpy() / residuals.std().to_numpy()
    scaled = np.linalg.solve(values.T * weights @ values, values.T).T * trend[:, None]
    score = scaled.sum(axis=0)
    if cohort.clusters is None:
        variance = scaled.T / people @ scaled
    else:
        by_cluster = group_totals(cohort.clusters[subject], scaled)
        variance = by_cluster.T @ by_cluster
    tests = {name: chi_square(statistic, 1) for name, statistic in zip(residuals, score**2 / np.diag(variance))}
    tests["all terms"] = chi_square(score @ np.linalg.lstsq(variance, score)[0], len(score))
    return pd.DataFrame(list(tests.values()), index=list(tests))

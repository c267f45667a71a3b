"""Residuals of the markers and of the hazards. Whatever depends on b is averaged over its posterior."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, group_totals, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import tied_events
from ltrc_pp.em.steps import complete, e_step
from ltrc_pp.inference.comparison import chi_square
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.classes.labels import class_chances
from ltrc_pp.models.numeric import as_points, features_at, relative_risk_at
from ltrc_pp.models.visits import real_readings
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.cumulative import expose


def marker_residuals(results: Results, index: int) -> pd.DataFrame:
    """One marker's visits, with their residuals from the average trajectory and from each subject's own."""
    fitted, study, by_class = results.fitted, results.study, []
    marker, chances = fitted.structure.markers[index], class_chances(study, fitted.theta)
    at_entry = fitted.structure.entry.at(fitted.parameters.entry, study.entry_columns).mean
    for level in range(fitted.structure.classes):
        readings = real_readings(study.design, study.cohort.in_classes(level), index)
        visits, effects = readings.own, results.class_effects[readings.own.subject, level]
        m, arguments = readings.at(fitted.structure, fitted.theta_at(fitted.x), effects)
        own, variance = results.class_shares[visits.subject, level] * np.broadcast_arrays(*marker.moments(m, arguments))
        typical = np.broadcast_to(at_entry[visits.subject], effects.shape)
        average = marker.moments(*readings.at(fitted.structure, fitted.theta, typical))[0]
        by_class.append([own, variance, chances[visits.subject, level] * average])
    (own, variance, average), observed = np.sum(by_class, axis=0), marker.clipped(visits.response, arguments)
    columns = {
        "time": visits.time,
        "observed": observed,
        "fitted": own,
        "marginal": observed - average,
        "subject_level": observed - own,
        "standardized": (observed - own) / np.sqrt(np.where(variance > 0, variance, np.nan)),
    }
    return pd.DataFrame(columns, index=study.cohort.ids[visits.subject])


def hazard_residuals(results: Results, cause: int) -> pd.DataFrame:
    """Each subject's events, expected events while at risk (Cox-Snell), and the difference (martingale).

    An illness that was never seen counts for the chance that it had begun.
    """
    fitted, cohort, maximum = results.fitted, results.cohort, results.maximum
    objective = maximum.objective
    augmented, unseen = cohort.augmented, objective.kernels.unseen.get(cause)
    known = augmented.processes[cause].sure
    tied = tied_events(fitted.design, augmented, fitted.grid)
    exposure = expose(fitted, augmented, known, known.subject, len(augmented), 1, maximum.resolution, [cause], tied)
    jumps = objective.jumps(maximum.x)
    weights = row_weights(exposure.source, jumps)
    in_layout = row_weights(objective.layout.source, jumps)

    def expected(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> Array:
        sure = exposure.hazards(fitted.x, weights, objective.layout.augmented[batch.units], frame, points)[:, 0, 0]
        ill, unsure = (
            unseen(fitted.theta_at(fitted.x), *objective.arguments(batch, in_layout), frame, points)
            if unseen
            else (0 * sure, 0)
        )
        return np.sum(np.array([ill, sure + unsure]) * mass, axis=2).T

    with one_blas_thread():
        by_unit = in_order(objective.slices, objective.posteriors(maximum.x, expected))
    ill, total = objective.layout.by_class(by_unit).sum(axis=1).T
    event = cohort.processes[cause].expected_counts(ill)
    return pd.DataFrame({"event": event, "cox_snell": total, "martingale": event - total}, index=cohort.ids)


def log_hazard_ratios(results: Results, cause: int) -> Array:
    """Each subject's η less the mean, at the first event time of the cause, given their fitted trajectories."""
    fitted, cohort = results.fitted, results.cohort.augmented
    design, theta, count = fitted.design.causes[cause], fitted.theta_at(fitted.x), len(cohort)
    time = np.full((count, 1), fitted.grid.times_of(cause).min())
    rows = rows_at(fitted.design, design, cohort, np.arange(count)[:, None], time)
    effects = results.class_effects.reshape(count, fitted.structure.effects)
    ratios = relative_risk_at(fitted.structure, cause, theta, rows, *as_points(effects))[:, 0, 0]
    ratios = np.sum(results.class_shares * ratios.reshape(results.class_shares.shape), axis=1)
    return ratios - ratios.mean()


def schoenfeld_residuals(results: Results, cause: int) -> pd.DataFrame:
    """At each event, the subject's terms less their hazard-weighted mean over those at risk."""
    fitted, study, maximum = results.fitted, results.study, results.maximum
    own = fitted.design.causes[cause]
    own.formula.outcome.require_known_times(
        ValueError("Schoenfeld residuals need the times of the events. Try a term such as x:I(time > 5) instead.")
    )
    own.form.require_risk_sets(
        ValueError("Schoenfeld residuals compare subjects within risk sets. Refit with baseline='step'.")
    )
    if illness := fitted.design.formulas.causes[cause].illness:
        raise ValueError(
            f"Schoenfeld residuals need each term's value at the event, and after({illness}) may be unseen."
        )
    objective, theta, names = maximum.objective, maximum.objective.theta(maximum.x), study.design.causes[cause].names
    jumps = objective.jumps(maximum.x)
    ties = objective.layout.ties

    def at_events(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> tuple[Array, Array]:
        risk = batch.inputs.causes[cause]
        features = np.einsum(
            "necq,nq->nec", features_at(fitted.structure, cause, theta, risk.at_events, frame, points), mass
        )
        events, units = risk.events[:: batch.classes], batch.units[:: batch.classes]
        features = features.reshape(len(units), batch.classes, *features.shape[1:]).sum(axis=1)
        return units[np.nonzero(events)[0]], features[events > 0]

    process, (_, place) = (
        study.cohort.processes[cause],
        take(study.at_jumps, study.steps.cause[study.at_jumps.place] == cause),
    )
    cases = np.flatnonzero(study.cohort.weights[process.subject] > 0)
    cases = cases[np.argsort(process.clock_time[cases], kind="stable")]
    with one_blas_thread():
        subject, residuals = map(np.concatenate, zip(*objective.posteriors(maximum.x, at_events)))
        residuals = residuals[np.argsort(subject, kind="stable")][cases]
        expectation = e_step(objective, maximum.x)
        for column in range(len(names)):
            # The mean over a risk set is the derivative of the logarithm of its sum.
            entry = fitted.structure.places.hazards[cause].start + column
            step = 1e-5 * fitted.scaling.sizes[entry]
            shift = step * np.eye(1, len(theta), entry)[0]
            up, down = (complete(objective, expectation, theta + s, jumps).risk for s in (shift, -shift))
            with np.errstate(invalid="ignore"):  # a jump whose events have no weight may have nobody at risk
                means = (up - down) / (up + down) / step
            residuals[:, column] -= ties.by_time(ties.event_share * means)[place[cases]]
    index = pd.MultiIndex.from_arrays(
        [study.cohort.ids[process.subject[cases]], process.clock_time[cases]], names=[study.cohort.ids.name, "time"]
    )
    return pd.DataFrame(residuals, index=index, columns=names)


def trend_tests(residuals: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """Test each term's scaled Schoenfeld residuals, and all together, for a trend in the rank of time.

    This is Grambsch and Therneau's (1994) test with the residuals' own spread as their variance, since averaging over
    b makes them vary less than the terms do.
    """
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
    tests = {name: chi_square(own**2 / var, 1) for name, own, var in zip(residuals, score, np.diag(variance))}
    tests["all terms"] = chi_square(score @ np.linalg.lstsq(variance, score)[0], len(score))
    return pd.DataFrame(list(tests.values()), index=list(tests))

"""Residuals of the markers, at the posterior mean of each subject's true values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.parts import as_labelled
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.classes.labels import class_chances
from ltrc_pp.models.series_errors import smoothed_visits
from ltrc_pp.models.visits import Readings, real_readings


class _InClass(NamedTuple):
    """The fit at each of a marker's visits, were its subject in one latent class."""

    observed: Array  # as it is recorded, within any limits
    mean: Array
    variance: Array
    average: Array  # the mean at b's mean
    standardized: Array  # in a series; 0 for any other marker


def marker_residuals(results: Results, index: int) -> pd.DataFrame:
    """One marker's visits, with their residuals from the average trajectory and from each subject's own."""
    fitted = results.fitted
    study = results.study
    cohort = study.cohort
    by_class = []
    for level in range(fitted.structure.classes):
        readings = real_readings(study.design, cohort.in_classes(level), index)
        by_class.append(_in_class(results, readings, level))
    visits = readings.visits
    in_classes = _InClass(*np.stack(by_class, axis=2))
    shares = results.class_shares[visits.subject]
    prior_chances = class_chances(study, fitted.theta)[visits.subject]

    observed = in_classes.observed[:, 0]
    mean = np.sum(shares * in_classes.mean, axis=1)
    if fitted.structure.markers[index].is_in_series:
        standardized = np.sum(shares * in_classes.standardized, axis=1)
    else:
        variance = np.sum(shares * in_classes.variance, axis=1)
        standardized = (observed - mean) / np.sqrt(np.where(variance > 0, variance, np.nan))
    columns = {
        "time": visits.time,
        "observed": observed,
        "fitted": mean,
        "marginal": observed - np.sum(prior_chances * in_classes.average, axis=1),
        "subject_level": observed - mean,
        "standardized": standardized,
    }
    table = pd.DataFrame(columns, index=cohort.ids[visits.subject])
    formulas = study.design.formulas
    if cohort.visit_part is not None and formulas.is_measured_by_part(index):
        parts = cohort.visit_part[~np.isnan(cohort.responses[index])]
        table.insert(0, "part" if formulas.part in columns else formulas.part, as_labelled(cohort, parts))
    return table


def _in_class(results: Results, readings: Readings, level: int) -> _InClass:
    fitted = results.fitted
    study = results.study
    structure = fitted.structure
    marker = structure.markers[readings.marker]
    visits = readings.visits
    theta = fitted.theta_at(fitted.x)
    effects = results.class_effects[:, level]
    m, arguments = readings.at(structure, theta, effects[visits.subject])
    standardized = np.zeros(len(m))
    if marker.is_in_series:
        cohort = study.cohort.in_classes(level)
        m, standardized = smoothed_visits(
            structure, study.design, cohort, readings.marker, theta=theta, effects=effects
        )
    mean, variance = np.broadcast_arrays(*marker.moments(m, arguments))

    typical = np.zeros_like(effects)
    typical[:, : structure.effects] = structure.entry.at(fitted.parameters.entry, study.entry_columns).mean
    average, _ = marker.moments(*readings.at(structure, fitted.theta, typical[visits.subject]))
    return _InClass(marker.clipped(visits.response, arguments), mean, variance, average, standardized)

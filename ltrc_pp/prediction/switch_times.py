"""Covariates that say when something starts, as `rx` does in `I(time > rx)`. Until then nobody knew that it would.

Start-stop rows say the same without giving the time away, and a held-out prediction must read no more than they do.
Such a covariate is told by what the model makes of it, and not by how the formula spells that.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, map_leaves, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.parts import parts_of_visits
from ltrc_pp.design.echoes import by_subject
from ltrc_pp.design.paths import path_at, rows_at
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.sums_in_time import sums_beside_time
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, relative_risk_at, trajectory_at

# A start does not come if it is put off by so many times the span of follow-up and of the covariates.
_FAR = 10
# The change in a log hazard or a trajectory up to which a covariate has made no difference.
_UNCHANGED = 1e-4
# The number of times at which those are compared.
_TIMES = 32
# The number of subjects who are given several values of a covariate, to see what it does.
_SUBJECTS_TRIED = 200
# How far past the landmark they are compared, as a share of the span of follow-up.
_JUST_AFTER = 1e-6


@dataclass(frozen=True)
class SwitchTime:
    """A covariate that puts some change off as it grows."""

    fitted: FittedModel
    name: str
    far: float  # a value at which the change never comes
    is_of_parts: bool  # whether each part of a subject has its own

    def is_later(self, cohort: Cohort, landmarks: Array) -> Array:
        """Marks the subjects for whom it has made no difference up to their landmarks."""
        times = _times_between(cohort.entry, landmarks + _JUST_AFTER * self.fitted.design.time_scale)
        return ~self.matters(cohort, times).any(axis=1)

    def matters(self, cohort: Cohort, times: Array) -> Array:
        """Marks the times (n, ·) at which the subjects' own values make a difference."""
        as_given = _predictors(self.fitted, cohort, times)
        put_off = _predictors(self.fitted, _with_values(cohort, self.name, self.far), times)
        return ~np.isclose(as_given, put_off, rtol=0, atol=_UNCHANGED).all(axis=0)

    def fades(self, cohort: Cohort, times: Array) -> bool:
        """Whether it stops mattering once it is far off. If not, as an expected age at onset, it is known ahead."""
        twice_as_far = _with_values(cohort, self.name, 2 * self.far)
        return not self.matters(twice_as_far, times).any()

    def moves_a_change(self, cohort: Cohort, times: Array, values: Array) -> bool:
        """Whether someone's change comes at different times under different values, as it does under no mere dose."""
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        first_changes = []
        for value in (low, 1.2 * low, middle, high):
            matters = self.matters(_with_values(cohort, self.name, value), times)
            first_changes.append(np.where(matters.any(axis=1), matters.argmax(axis=1), np.nan))
        return bool((np.fmax.reduce(first_changes) > np.fmin.reduce(first_changes)).any())


@dataclass(frozen=True)
class LinearSwitch(SwitchTime):
    """Such a covariate in a weighted sum that is set against the time. It is known from then on, whatever the lag."""

    weights: Mapping[str, float]

    def is_later(self, cohort: Cohort, landmarks: Array) -> Array:
        columns = cohort.at(list(self.weights), np.arange(len(cohort)), np.nextafter(landmarks, np.inf))
        switch_time = np.sum([weight * columns[name] for name, weight in self.weights.items()], axis=0)
        return switch_time > landmarks

    def moves_a_change(self, cohort: Cohort, times: Array, values: Array) -> bool:
        return True


def switch_times(fitted: FittedModel, cohort: Cohort) -> list[SwitchTime]:
    """The covariates of a model that say when something starts, given its subjects."""
    formulas = fitted.design.formulas
    echoes = fitted.follow_up.echoes
    numbers = {name for name, kind in fitted.design.kinds.items() if kind == "number"}
    factors_in_time = [factor for factor in formulas.factors if formulas.time in factor.names]
    sums: list[Mapping[str, float]] = []
    for factor in factors_in_time:
        sums.extend(sums_beside_time(factor.tree, formulas, numbers))
    values = {
        name: _finite_values(cohort.by_part if formulas.part else cohort, name)
        for name in formulas.covariates(factors_in_time)
        if name in numbers
    }
    span_of_covariates = sum(np.abs(column).max() for column in values.values())
    far = _FAR * (abs(fitted.follow_up.first) + fitted.design.time_scale + span_of_covariates)

    of_parts = cohort.part_covariates
    tried = cohort.select(spaced(len(cohort), _SUBJECTS_TRIED))
    if of_parts:
        tried = tried.by_part
    times = _times_between(tried.entry, np.full(len(tried), cohort.exit.max()))
    entry_times = [name for name, line in echoes.entries.items() if line == [0, 1]]
    switches = []
    for name in values:
        if name in echoes.onsets or name in entry_times:
            continue
        for switch in _candidates(fitted, name, far, sums, is_of_parts=name in of_parts):
            with suppress(DataError, FormulaError):  # then some term has no value so far off, and so does not fade
                if switch.fades(tried, times) and switch.moves_a_change(tried, times, values[name]):
                    switches.append(switch)
    return switches


def without_later_switches(cohort: Cohort, landmarks: Array, switches: Sequence[SwitchTime]) -> Cohort:
    """A cohort at its landmarks, in which whatever has not started by then does not."""
    for switch in switches:
        if switch.is_of_parts:
            is_later = switch.is_later(cohort.by_part, landmarks[cohort.parts.subject])[parts_of_visits(cohort)]
            values = cohort.visit_columns[switch.name].mask(is_later, switch.far)
            cohort = replace(cohort, visit_columns=cohort.visit_columns.assign(**{switch.name: values}))
        else:
            cohort = _with_values(cohort, switch.name, switch.far, is_changed=switch.is_later(cohort, landmarks))
    return cohort


def _candidates(
    fitted: FittedModel, name: str, far: float, sums: Sequence[Mapping[str, float]], is_of_parts: bool
) -> list[SwitchTime]:
    """The ways in which a covariate may be a switch: through each sum that rises with it, or else in any way."""
    candidates: list[SwitchTime] = []
    for weights in sums:
        if weights.get(name, 0) > 0:
            candidates.append(LinearSwitch(fitted, name, far / min(weights[name], 1), is_of_parts, weights))
    return candidates or [SwitchTime(fitted, name, far, is_of_parts)]


def _finite_values(cohort: Cohort, name: str) -> Array:
    """The subjects' finite values of a covariate, or a zero if there are none."""
    values = by_subject(cohort, name)
    finite = values[np.isfinite(values)]
    return finite if len(finite) else np.zeros(1)


def _with_values(cohort: Cohort, name: str, value: float, is_changed: Array | bool = True) -> Cohort:
    """With one value of a covariate for the marked subjects."""
    is_changed = np.broadcast_to(is_changed, len(cohort))

    def changed(columns: pd.DataFrame, subject: Array) -> pd.DataFrame:
        if name not in columns:
            return columns
        return columns.assign(**{name: columns[name].mask(is_changed[subject], value)})

    return replace(
        cohort,
        spell_columns=changed(cohort.spell_columns, cohort.spells.subject),
        visit_columns=changed(cohort.visit_columns, cohort.visit_subject),
    )


def _times_between(start: Array, stop: Array) -> Array:
    """Evenly spaced times in each subject's (start, stop]."""
    return np.linspace(start, stop, _TIMES + 1, axis=1)[:, 1:]


def _predictors(fitted: FittedModel, cohort: Cohort, times: Array) -> Array:
    """Each η and each trajectory at some times (n, T), with random effects of 1: (·, n, T)."""
    design = fitted.design
    structure = fitted.structure
    subject = np.indices(times.shape)[0]
    theta = fitted.theta_at(fitted.x)
    effects = as_points(np.ones((len(cohort), structure.dimensions)))
    predictors = []
    for latent_class in range(cohort.class_count):
        in_class = cohort.in_classes(latent_class)
        for index, cause in enumerate(design.causes):
            rows = rows_at(design, cause.when_ill, in_class, subject, times)
            predictors.append(relative_risk_at(structure, index, theta, rows, *effects))
        for index in range(len(design.markers)):
            term = MarkerTerm("value", index, is_trend=True)
            by_row = path_at(design, term, in_class, subject.ravel(), times.ravel())
            path = map_leaves(lambda part: part.reshape(*times.shape, part.shape[1]), by_row)
            predictors.append(trajectory_at(structure, term, theta, path, *effects))
    return np.array([np.broadcast_to(predictor[:, :, 0], times.shape) for predictor in predictors])

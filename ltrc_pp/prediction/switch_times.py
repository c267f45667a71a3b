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
from ltrc_pp.design.echoes import by_subject
from ltrc_pp.design.paths import path_at, rows_at
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.sums_in_time import sums_beside_time
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, relative_risk_at, trajectory_at

_FAR = 10  # times the span of follow-up and of a covariate: a start that is put off so far does not come
_UNCHANGED = 1e-4  # in a log hazard or a trajectory
_TIMES = 32  # at which those are compared
_TRIED = 200  # subjects, each of whom is given several values of a covariate to see what it does


@dataclass(frozen=True)
class SwitchTime:
    """A covariate that puts some change off as it grows."""

    fitted: FittedModel
    name: str
    far: float  # a value at which the change never comes

    def is_later(self, cohort: Cohort, marks: Array) -> Array:
        """Marks the subjects for whom it has made no difference up to their landmarks."""
        times = _times_between(cohort.entry, marks + 1e-6 * self.fitted.design.time_scale)
        return ~self.matters(cohort, times).any(axis=1)

    def matters(self, cohort: Cohort, times: Array) -> Array:
        """Marks the times (n, ·) at which the subjects' own values make a difference."""
        put_off = _with_values(cohort, self.name, self.far)
        return ~_are_alike(_readings(self.fitted, cohort, times), _readings(self.fitted, put_off, times))

    def fades(self, cohort: Cohort, times: Array) -> bool:
        """Whether it stops mattering once it is far off. If not, as an expected age at onset, it is known ahead."""
        return not self.matters(_with_values(cohort, self.name, 2 * self.far), times).any()

    def moves_a_change(self, cohort: Cohort, times: Array, values: Array) -> bool:
        """Whether someone's change comes at different times under different values, as it does under no mere dose."""
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        onsets = []
        for value in (low, 1.2 * low, middle, high):
            matters = self.matters(_with_values(cohort, self.name, value), times)
            onsets.append(np.where(matters.any(axis=1), matters.argmax(axis=1), np.nan))
        return bool((np.fmax.reduce(onsets) > np.fmin.reduce(onsets)).any())


@dataclass(frozen=True)
class LinearSwitch(SwitchTime):
    """One in a weighted sum that is set against the time. It is known from then on, though its effect may lag."""

    weights: Mapping[str, float]

    def is_later(self, cohort: Cohort, marks: Array) -> Array:
        columns = cohort.at(list(self.weights), np.arange(len(cohort)), np.nextafter(marks, np.inf))
        return np.sum([weight * columns[name] for name, weight in self.weights.items()], axis=0) > marks

    def moves_a_change(self, cohort: Cohort, times: Array, values: Array) -> bool:
        return True


def switch_times(fitted: FittedModel, cohort: Cohort) -> list[SwitchTime]:
    """Those of a model, given its subjects."""
    formulas = fitted.design.formulas
    echoes = fitted.follow_up.echoes
    numbers = {name for name, kind in fitted.design.kinds.items() if kind == "number"}
    in_time = [factor for factor in formulas.factors if formulas.time in factor.names]
    sums = [weights for factor in in_time for weights in sums_beside_time(factor.tree, formulas, numbers)]
    values = {name: _finite_values(cohort, name) for name in formulas.covariates(in_time) if name in numbers}
    reach = abs(fitted.follow_up.first) + fitted.design.time_scale + sum(np.abs(seen).max() for seen in values.values())

    tried = cohort.select(spaced(len(cohort), _TRIED))
    times = _times_between(tried.entry, np.full(len(tried), cohort.exit.max()))
    switches = []
    known = [*echoes.onsets, *(name for name, line in echoes.entries.items() if line == [0, 1])]
    for name in (name for name in values if name not in known):
        candidates: list[SwitchTime] = [
            LinearSwitch(fitted, name, _FAR * reach / min(weights[name], 1), weights)
            for weights in sums
            if weights.get(name, 0) > 0
        ]
        for switch in candidates or [SwitchTime(fitted, name, _FAR * reach)]:
            with suppress(DataError, FormulaError):  # then some term has no value so far off, and so does not fade
                if switch.fades(tried, times) and switch.moves_a_change(tried, times, values[name]):
                    switches.append(switch)
    return switches


def without_later_switches(cohort: Cohort, marks: Array, switches: Sequence[SwitchTime]) -> Cohort:
    """A cohort at its landmarks, in which whatever has not started by then does not."""
    for switch in switches:
        cohort = _with_values(cohort, switch.name, switch.far, switch.is_later(cohort, marks))
    return cohort


def _finite_values(cohort: Cohort, name: str) -> Array:
    values = by_subject(cohort, name)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _with_values(cohort: Cohort, name: str, value: float, is_changed: Array | bool = True) -> Cohort:
    """With one value of a covariate for the marked subjects."""
    is_changed = np.broadcast_to(is_changed, len(cohort))

    def changed(columns: pd.DataFrame, subject: Array) -> pd.DataFrame:
        return columns.assign(**{name: columns[name].mask(is_changed[subject], value)}) if name in columns else columns

    return replace(
        cohort,
        spell_columns=changed(cohort.spell_columns, cohort.spells.subject),
        visit_columns=changed(cohort.visit_columns, cohort.visit_subject),
    )


def _times_between(start: Array, stop: Array) -> Array:
    return np.linspace(start, stop, _TIMES + 1, axis=1)[:, 1:]


def _are_alike(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=0, atol=_UNCHANGED).all(axis=0)


def _readings(fitted: FittedModel, cohort: Cohort, times: Array) -> Array:
    """Each η and each trajectory at some times (n, T), with random effects of 1: (·, n, T)."""
    design = fitted.design
    structure = fitted.structure
    subject = np.indices(times.shape)[0]
    theta = fitted.theta_at(fitted.x)
    effects = as_points(np.ones((len(cohort), structure.effects)))
    readings = []
    for in_class in map(cohort.in_classes, range(cohort.class_count)):
        for index, cause in enumerate(design.causes):
            rows = rows_at(design, cause.when_ill, in_class, subject, times)
            readings.append(relative_risk_at(structure, index, theta, rows, *effects))
        for index in range(len(design.markers)):
            term = MarkerTerm("value", index)
            path = path_at(design, term, in_class, subject.ravel(), times.ravel())
            path = map_leaves(lambda part: part.reshape(*times.shape, part.shape[1]), path)
            readings.append(trajectory_at(structure, term, theta, path, *effects))
    return np.array([np.broadcast_to(reading[:, :, 0], times.shape) for reading in readings])

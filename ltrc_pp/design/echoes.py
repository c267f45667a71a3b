"""Finding covariates that repeat the events or the entries. A fit may use them, but not every answer can."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.design.updates import FEWEST, MOST, updating_causes
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas

# How far a column may lie from the events' times and still be those times, as shares of the median follow-up. It may
# be a rough copy if it also puts those who had no event long after their exit, since that is no accident.
CLOSE_COPY = 0.01
ROUGH_COPY = 0.25
# A line through three coefficients needs so many events before a perfect fit is no accident.
FEWEST_FOR_A_LINE = 10
# What a line in the time of entry may leave of a covariate's SD, if it is that time. Ages in whole years leave 3%.
ROUNDED_ENTRY = 0.05


class Echoes(NamedTuple):
    """The names of such covariates, by what they repeat."""

    changes: Mapping[str, Sequence[int]]  # the events of these causes change it, as they do a count of earlier ones
    onsets: Sequence[str]  # the time of a subject's first event, which is past exit for those who had none
    outcomes: Sequence[str]  # the time of an event, whether it came, or how many did, in any other way
    entries: Mapping[str, Sequence[float]]  # follows from the entry: by a line's intercept and slope, or else a curve

    def require_no_outcomes(self, names: Collection[str]) -> None:
        """Refuse a covariate, among these, that gives away what is to be predicted."""
        if telling := [name for name in self.outcomes if name in names]:
            raise DataError(
                f"The covariate '{telling[0]}' tells a subject's own later event, so a prediction or a simulation "
                "would read the future. Leave it out of a model that is meant to predict."
            )


def echoes_of(formulas: Formulas, cohort: Cohort) -> Echoes:
    """Compare each covariate with the states and the events."""
    changes: dict[str, list[int]] = {}
    onsets: list[str] = []
    outcomes: list[str] = []
    entries: dict[str, list[float]] = {}
    for name in dict.fromkeys([*cohort.spell_columns, *cohort.carried]):
        if name == cohort.class_column:
            continue
        if len(cohort.changing(name)):
            causes = list(formulas.diagram.transitions) if _is_state(cohort, name) else updating_causes(cohort, name)
            if causes:
                changes[name] = causes
            continue
        values = by_subject(cohort, name)
        cause = timed_cause(cohort, values)
        if cause is None:
            if any(_tells_of(process, cohort, values) for process in cohort.processes):
                outcomes.append(name)
            elif _is_number(cohort, name):
                line = _line_in_entry(cohort.entry, values)
                if line or _is_curve_in_entry(cohort.entry, values):
                    entries[name] = line
        elif not formulas.diagram.ends(cause) and not _is_read_before(formulas, name, cause):
            changes[name] = [cause]
        elif name in cohort.carried or not _is_late_without_event(cohort, values, cause, formulas.diagram.ends(cause)):
            outcomes.append(name)
        else:
            onsets.append(name)
            if not formulas.diagram.ends(cause):
                changes[name] = [cause]
    return Echoes(changes, onsets, outcomes, entries)


def _is_number(cohort: Cohort, name: str) -> bool:
    columns = cohort.visit_columns if name in cohort.carried else cohort.spell_columns
    return bool(columns[name].dtype == float)


def _line_in_entry(entry: Array, values: Array) -> list[float]:
    """The intercept and the slope, if some values (n,) are the times of entry from any origin and in any unit."""
    entry = entry[~np.isnan(values)]
    values = values[~np.isnan(values)]
    if len(np.unique(entry)) < 2 or not np.isfinite(values).all():
        return []
    if np.allclose(values, entry, rtol=0, atol=CLOSE_COPY * entry.std()):
        return [0.0, 1.0]
    if len(np.unique(values)) < FEWEST_FOR_A_LINE:
        return []
    slope = np.cov(entry, values)[0, 1] / entry.var(ddof=1)
    intercepts = values - slope * entry
    return [float(intercepts.mean()), float(slope)] if intercepts.std() < ROUNDED_ENTRY * values.std() else []


def _is_curve_in_entry(entry: Array, values: Array) -> bool:
    """Whether some values (n,) are a smooth function of the times of entry: those next in order of entry are alike."""
    if not np.isfinite(values).all() or min(len(np.unique(entry)), len(np.unique(values))) < FEWEST_FOR_A_LINE:
        return False
    steps = np.diff(values[np.argsort(entry)])
    return bool(np.mean(np.abs(steps)) < ROUNDED_ENTRY * np.mean(np.abs(values - np.median(values))))


def by_subject(cohort: Cohort, name: str) -> Array:
    """A covariate that does not change, as a number for each subject; NaN for one whose visits lack it."""
    if name not in cohort.carried:
        return encoded(cohort.spell_columns[name])[cohort.spells.is_first].astype(float)
    keys, values = cohort.carried[name]
    numbers = np.full(len(cohort), np.nan)
    numbers[keys.real.astype(int)] = encoded(pd.Series(values))
    return numbers


def first_events(process: CountingProcess, subjects: int) -> Array:
    """When each subject's first event was seen; ∞ for those who had none."""
    first = np.full(subjects, np.inf)
    np.minimum.at(first, process.subject, process.seen_at)
    return first


def timed_cause(cohort: Cohort, values: Array) -> int | None:
    """The cause whose first events' times some values (n,) are, if there is one."""
    follow_up = np.median(cohort.exit - cohort.entry)
    for cause, process in enumerate(cohort.processes):
        first = first_events(process, len(cohort))
        cases = np.isfinite(first) & ~np.isnan(values)
        if cases.sum() < FEWEST:
            continue
        apart = np.quantile(np.abs(values[cases] - first[cases]), MOST, method="lower")
        # Where all events come soon after entry, anything that is near the entry is near them too.
        if apart > np.std(first[cases] - cohort.entry[cases]):
            continue
        is_late = _is_late_without_event(cohort, values, cause, ends=True)
        if apart < (ROUGH_COPY if is_late else CLOSE_COPY) * follow_up:
            return cause
    return None


def _is_state(cohort: Cohort, name: str) -> bool:
    """Whether each recorded state has one value of a covariate."""
    if name in cohort.carried:
        return False
    return cohort.spell_columns[name].groupby(cohort.history.state).nunique().drop(-1, errors="ignore").max() == 1


def _is_late_without_event(cohort: Cohort, values: Array, cause: int, ends: bool) -> bool:
    """Whether those who had no event have a time that they never reach.

    If the event `ends` follow-up it must be long past their exit, or else the column may be the time of exit itself.
    """
    others = (cohort.processes[cause].counts(len(cohort)) == 0) & ~np.isnan(values)
    margin = np.median(cohort.exit - cohort.entry) if ends else 0.0
    return bool(others.any() and np.mean(values[others] >= cohort.exit[others] + margin) >= MOST)


def _is_read_before(formulas: Formulas, name: str, cause: int) -> bool:
    """Whether a covariate is read while a cause's event can still come: by a marker, or by a hazard of such a state."""
    diagram = formulas.diagram
    early = [
        formula
        for index, formula in enumerate(formulas.causes)
        if any(way.source in diagram.reaching(cause) for way in diagram.ways(index))
    ]
    of_markers = [factor for marker in formulas.markers for factor in marker.factors]
    return name in formulas.covariates([*of_markers, *formulas.factors_of(early), *formulas.class_factors])


def _tells_of(process: CountingProcess, cohort: Cohort, values: Array) -> bool:
    """Whether some values (n,) give away a cause's events, other than as the time of the first."""
    counts = process.counts(len(cohort))
    cases = counts > 0
    if cases.sum() < FEWEST:
        return False
    is_indicator = (~cases).sum() >= FEWEST and np.array_equal(values == values[cases.argmax()], cases)
    is_total = np.ptp(counts) > 1 and _rises_with(counts, values)
    first = first_events(process, len(cohort))[cases]
    return (
        is_indicator
        or is_total
        or _is_line_in(first, cohort.entry[cases], values[cases])
        or _is_some_event(process, cohort, values)
    )


def _rises_with(counts: Array, values: Array) -> bool:
    """Whether some values are a rising function of the counts, such as their logarithm."""
    return np.array_equal(np.unique(counts, return_inverse=True)[1], np.unique(values, return_inverse=True)[1])


def _is_line_in(time: Array, entry: Array, values: Array) -> bool:
    """Whether a time follows from the entry and some values, as from the length of follow-up in any unit."""
    if len(np.unique(time - entry)) < FEWEST_FOR_A_LINE or not np.isfinite(values).all():
        return False

    def unexplained(*columns: Array) -> float:
        design = np.column_stack([np.ones(len(time)), *(column - column.mean() for column in columns)])
        return float(np.std(time - design @ np.linalg.lstsq(design, time)[0]))

    return unexplained(entry, values) < CLOSE_COPY * unexplained(entry)


def _is_some_event(process: CountingProcess, cohort: Cohort, values: Array) -> bool:
    """Whether the values that fall within follow-up are times of events, such as each subject's second or last."""
    within = np.flatnonzero((values > cohort.entry) & (values < cohort.exit))
    if len(np.unique(values[within])) < FEWEST:
        return False
    return bool(np.isin(pairs(within, values[within]), pairs(process.subject, process.seen_at)).mean() >= MOST)

"""Finding covariates that repeat the events or the entries. A fit may use them, but not every answer can."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.design.updates import FEWEST, MOST, updating_causes
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas

# How far a column may lie from the events' times and still be those times, as a share of the median follow-up.
CLOSE_COPY = 0.01
# The same for a column that also puts those who had no event long after their exit, since that is no accident.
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
        telling = [name for name in self.outcomes if name in names]
        if telling:
            raise DataError(
                f"The covariate '{telling[0]}' tells a subject's own later event, so a prediction or a simulation "
                "would read the future. Leave it out of a model that is meant to predict."
            )


def echoes_of(formulas: Formulas, cohort: Cohort) -> Echoes:
    """Compare each covariate with the states, the events and the times of entry."""
    changes: dict[str, list[int]] = {}
    onsets: list[str] = []
    outcomes: list[str] = []
    entries: dict[str, list[float]] = {}
    of_parts = cohort.part_covariates
    for name in dict.fromkeys([*cohort.spell_columns, *cohort.carried]):
        if name == cohort.class_column:
            continue

        # A covariate that changes may do so at events.
        if len(cohort.changing(name)):
            owners = cohort.by_part if name in of_parts else cohort
            causes = list(formulas.diagram.transitions) if _is_state(cohort, name) else updating_causes(owners, name)
            if causes:
                changes[name] = causes
            continue

        # Events and entries are those of whole subjects, so what differs between their parts repeats neither.
        if name in of_parts:
            continue

        # One that is no event's time may still tell of the events, or follow from the entry.
        values = by_subject(cohort, name)
        cause = timed_cause(cohort, values)
        if cause is None:
            if any(_tells_of(process, cohort, values) for process in cohort.processes):
                outcomes.append(name)
            elif _is_number(cohort, name):
                line = _line_in_entry(cohort.entry, values)
                if line or _is_curve_in_entry(cohort.entry, values):
                    entries[name] = line
            continue

        # It is the time of that cause's first event.
        ends_follow_up = formulas.diagram.ends(cause)
        if not ends_follow_up and not _is_read_before(formulas, name, cause):
            changes[name] = [cause]
        elif name in cohort.carried or not _is_late_without_event(cohort, values, cause, ends=ends_follow_up):
            outcomes.append(name)
        else:
            onsets.append(name)
            if not ends_follow_up:
                changes[name] = [cause]
    return Echoes(changes, onsets, outcomes, entries)


def _is_number(cohort: Cohort, name: str) -> bool:
    columns = cohort.visit_columns if name in cohort.carried else cohort.spell_columns
    return bool(columns[name].dtype == float)


def _line_in_entry(entry: Array, values: Array) -> list[float]:
    """The intercept and the slope, if some values (n,) are the times of entry from any origin and in any unit."""
    is_known = ~np.isnan(values)
    entry = entry[is_known]
    values = values[is_known]
    if len(np.unique(entry)) < 2 or not np.isfinite(values).all():
        return []
    if np.allclose(values, entry, rtol=0, atol=CLOSE_COPY * entry.std()):
        return [0.0, 1.0]
    if len(np.unique(values)) < FEWEST_FOR_A_LINE:
        return []
    slope = np.cov(entry, values)[0, 1] / entry.var(ddof=1)
    intercepts = values - slope * entry
    if intercepts.std() < ROUNDED_ENTRY * values.std():
        return [float(intercepts.mean()), float(slope)]
    return []


def _is_curve_in_entry(entry: Array, values: Array) -> bool:
    """Whether some values (n,) are a smooth function of the times of entry: those next in order of entry are alike."""
    if not np.isfinite(values).all() or min(len(np.unique(entry)), len(np.unique(values))) < FEWEST_FOR_A_LINE:
        return False
    steps = np.diff(values[np.argsort(entry)])
    mean_step = np.mean(np.abs(steps))
    mean_deviation = np.mean(np.abs(values - np.median(values)))
    return bool(mean_step < ROUNDED_ENTRY * mean_deviation)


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
        distance = np.quantile(np.abs(values[cases] - first[cases]), MOST, method="lower")
        # Where all events come soon after entry, anything that is near the entry is near them too.
        if distance > np.std(first[cases] - cohort.entry[cases]):
            continue
        is_late = _is_late_without_event(cohort, values, cause, ends=True)
        tolerance = ROUGH_COPY if is_late else CLOSE_COPY
        if distance < tolerance * follow_up:
            return cause
    return None


def _is_state(cohort: Cohort, name: str) -> bool:
    """Whether each recorded state has one value of a covariate."""
    if name in cohort.carried:
        return False
    values_per_state = cohort.spell_columns[name].groupby(cohort.history.state).nunique()
    of_recorded_states = values_per_state.drop(-1, errors="ignore")
    return of_recorded_states.max() == 1


def _is_late_without_event(cohort: Cohort, values: Array, cause: int, ends: bool) -> bool:
    """Whether those who had no event have a time that they never reach.

    If the event `ends` follow-up it must be long past their exit, or else the column may be the time of exit itself.
    """
    without_event = (cohort.processes[cause].counts(len(cohort)) == 0) & ~np.isnan(values)
    if not without_event.any():
        return False
    margin = np.median(cohort.exit - cohort.entry) if ends else 0.0
    is_late = values[without_event] >= cohort.exit[without_event] + margin
    return bool(is_late.mean() >= MOST)


def _is_read_before(formulas: Formulas, name: str, cause: int) -> bool:
    """Whether a covariate is read while a cause's event can still come: by a marker, or by a hazard of such a state."""
    diagram = formulas.diagram
    earlier_states = diagram.reaching(cause)
    earlier_hazards = []
    for index, formula in enumerate(formulas.causes):
        if any(way.source in earlier_states for way in diagram.ways(index)):
            earlier_hazards.append(formula)
    of_markers = [factor for marker in formulas.markers for factor in marker.factors]
    return name in formulas.covariates([*of_markers, *formulas.factors_of(earlier_hazards), *formulas.class_factors])


def _tells_of(process: CountingProcess, cohort: Cohort, values: Array) -> bool:
    """Whether some values (n,) give away a cause's events, other than as the time of the first."""
    counts = process.counts(len(cohort))
    cases = counts > 0
    if cases.sum() < FEWEST:
        return False
    value_of_a_case = values[cases.argmax()]
    is_indicator = (~cases).sum() >= FEWEST and np.array_equal(values == value_of_a_case, cases)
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
    _, count_ranks = np.unique(counts, return_inverse=True)
    _, value_ranks = np.unique(values, return_inverse=True)
    return np.array_equal(count_ranks, value_ranks)


def _is_line_in(time: Array, entry: Array, values: Array) -> bool:
    """Whether a time follows from the entry and some values, as from the length of follow-up in any unit."""
    if len(np.unique(time - entry)) < FEWEST_FOR_A_LINE or not np.isfinite(values).all():
        return False

    def residual_sd(*columns: Array) -> float:
        centred = [column - column.mean() for column in columns]
        design = np.column_stack([np.ones(len(time)), *centred])
        coefficients = np.linalg.lstsq(design, time)[0]
        return float(np.std(time - design @ coefficients))

    return residual_sd(entry, values) < CLOSE_COPY * residual_sd(entry)


def _is_some_event(process: CountingProcess, cohort: Cohort, values: Array) -> bool:
    """Whether the values that fall within follow-up are times of events, such as each subject's second or last."""
    within = np.flatnonzero((values > cohort.entry) & (values < cohort.exit))
    if len(np.unique(values[within])) < FEWEST:
        return False
    subjects_with_that_event = process.subject[values[process.subject] == process.seen_at]
    return bool(np.isin(within, subjects_with_that_event).mean() >= MOST)

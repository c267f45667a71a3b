"""What must hold of follow-up times and visits before a model is fitted to them."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events.base import Record, kinds_of
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataError, DataWarning, some, warn
from ltrc_pp.formulas.formulas import Formulas

# The share of all visits that may be misdated, though the clock is right.
_STRAY_SHARE = 0.05
# The share of the visits after entry that may fall after exit. After a diagnosis, half of them may well do so.
_MOSTLY = 0.75
# A visit is far out after so many lengths of the whole study. Months for years put the typical visit further out.
_FAR_SPANS = 3
# New subjects' first visits after entry should typically come within so many lengths of the fit's study.
_FIRST_VISIT_SPANS = 2
# If more than this share of the visits come before entry, then nearly all do.
_NEARLY_ALL = 0.95
# Visits that all fall in the first of so many parts of a typical follow-up earn a warning.
_PARTS_OF_FOLLOW_UP = 20
# Visits in a larger unit all end within this share of follow-up. Weeks for days, the nearest two units, give 1/7.
_EARLY_SHARE = 0.2
# Their ends also have this rank correlation with follow-up, of which a run-in period of fixed length has none.
_IN_STEP = 0.5
# Among so many subjects, chance gives that correlation about once in 400.
_FEWEST_SUBJECTS = 30


def check_events(cohort: Cohort, formulas: Formulas, table: str) -> None:
    """Refuse a cause that nobody has, and a marker that nobody has a measurement of."""
    has_events = [bool((cohort.weights[process.subject] > 0).any()) for process in cohort.processes]
    if formulas.diagram.panel and not any(has_events):
        raise DataError(f"In `visits`, nobody's '{formulas.diagram.column}' ever changes. Check that column.")
    for kind, has_any in zip(kinds_of(formulas.causes), has_events):
        if not has_any and not kind.can_pass_unseen:
            raise DataError(
                f"`{table}` has no events: {kind.absence} among the subjects that can be used. Check how the event is "
                "coded."
            )
    for marker, response in zip(formulas.markers, cohort.responses):
        if np.isnan(response).all() and not marker.hidden:
            raise DataError(f"`visits` has no usable measurement of '{marker.response.text}'. Check that column.")


def check_examined_covariates(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse two values at one time of a covariate that a move reads from `visits`, as either could hold from then."""
    if not formulas.diagram.panel:
        return
    is_carried_on = cohort.visit_time < cohort.exit[cohort.visit_subject]
    occasions = [cohort.visit_subject, cohort.visit_time, cohort.visit_slots]
    for name in formulas.covariates(formulas.hazard_factors):
        if name not in cohort.carried:
            continue
        has_two = (cohort.visit_columns[name].groupby(occasions).transform("nunique") > 1).to_numpy() & is_carried_on
        if has_two.any():
            raise DataError(
                f"`visits`, column '{name}', has two values at one time "
                f"(ids {some(cohort.ids[cohort.visit_subject[has_two]])}). Keep the one that holds from then on."
            )


def check_idle_gaps(sources: Sources, record: Record, formulas: Formulas) -> None:
    """Refuse a covariate that some subjects lack only where no hazard that reads it is at risk.

    To leave those subjects out would select them by the states that they pass through.
    """
    subject = sources.row_subject
    marker_factors = [factor for marker in formulas.markers for factor in marker.factors]
    always_read = formulas.columns([*marker_factors, *formulas.class_factors])
    unusable_rows = np.any([subject < 0, *record.gaps.values()], axis=0)
    for name, values in sources.subject_columns.drop(columns=always_read, errors="ignore").items():
        missing = values.isna().to_numpy() & ~unusable_rows
        if not missing.any():
            continue
        needed = np.zeros_like(missing)
        for cause, kind in enumerate(kinds_of(formulas.causes)):
            if name in formulas.columns(formulas.causes[cause].factors):
                needed |= kind.rows_at_risk(formulas.diagram, cause, record.history)
        lacks_needed_value = np.isin(subject, subject[missing & needed])
        idle = missing & ~lacks_needed_value
        if idle.any():
            raise DataError(
                f"{sources.subjects.where(name, idle)} is missing on rows where no hazard that uses it is at risk. "
                "Give those rows the value that it would have on becoming at risk, which predictions use. For the "
                "fit, any value that the other rows have will do."
            )


def check_clocks(subject: Array, time: Array, cohort: Cohort, formulas: Formulas) -> None:
    """Refuse visits whose times are evidently not on the clock of entry and exit."""
    if not len(time):
        return
    after_exit = time > cohort.exit[subject]
    since_entry = time - cohort.entry[subject]
    late_ids = cohort.ids[subject[after_exit]]
    if after_exit.mean() > 1 / 2:
        raise _too_late(f"{after_exit.mean():.0%} of visits fall after exit", late_ids, formulas)
    # Records may reach far back before entry, and then no share of all visits says anything.
    if after_exit.mean() > _STRAY_SHARE:
        share = after_exit.sum() / np.sum(since_entry > 0)
        if share > _MOSTLY:
            raise _too_late(f"{share:.0%} of the visits after entry fall after exit", late_ids, formulas)

    follow_up = cohort.exit - cohort.entry
    typical_follow_up = np.median(follow_up)
    longest_lead = _longest_lead(cohort.entry, typical_follow_up)
    _refuse_long_before_entry(subject, time, cohort.entry, cohort.ids, formulas, longest_lead=longest_lead)
    _refuse_larger_unit(subject, since_entry, follow_up, formulas)
    nearly_all_before_entry = (since_entry < 0).mean() > _NEARLY_ALL
    if not nearly_all_before_entry and 0 < since_entry.max() < typical_follow_up / _PARTS_OF_FOLLOW_UP:
        warn(f"Every visit falls in the first twentieth of a typical follow-up. {_same_clock(formulas)}", DataWarning)


def check_later_visits(subject: Array, time: Array, cohort: Cohort, formulas: Formulas) -> None:
    """`check_clocks` for visits that may go on after exit: they must not dwarf the whole study."""
    study_length = cohort.exit.max() - cohort.entry.min()
    after_entry = time > cohort.entry[subject]
    far = time > cohort.exit[subject] + _FAR_SPANS * study_length
    if far.sum() > max(_STRAY_SHARE * len(time), _MOSTLY * after_entry.sum()):
        fault = f"Most visits after entry fall over {_FAR_SPANS} times the length of the whole study after exit"
        raise _too_late(fault, cohort.ids[subject[far]], formulas)


def _too_late(fault: str, ids: pd.Index, formulas: Formulas) -> DataError:
    return DataError(f"{fault} (ids {some(ids)}). {_same_clock(formulas)} If it is, leave those visits out.")


def _refuse_larger_unit(subject: Array, since_entry: Array, follow_up: Array, formulas: Formulas) -> None:
    """Visits in years beside exits in months all come early, yet go on for longer in those who stay longer."""
    last_visit = pd.Series(since_entry).groupby(subject).max()
    last_visit = last_visit[last_visit > 0]
    lengths = follow_up[last_visit.index]
    if len(last_visit) < _FEWEST_SUBJECTS or (last_visit > _EARLY_SHARE * lengths).any():
        return
    from scipy.stats import spearmanr  # scipy.stats is slow to import

    both_vary = np.ptp(last_visit) > 0 and np.ptp(lengths) > 0
    if both_vary and spearmanr(last_visit, lengths).statistic > _IN_STEP:
        ratio = np.median(lengths / last_visit)
        raise DataError(
            f"Each subject's visits end at about 1/{ratio:.0f} of their follow-up, however long "
            f"that is, so they seem to be in a larger unit. {_same_clock(formulas)}"
        )


def check_new_clocks(
    subject: Array, time: Array, entry: Array, ids: pd.Index, formulas: Formulas, reach: tuple[float, float, float]
) -> None:
    """`check_clocks` for subjects whose exits are unknown.

    `reach` stands in for them: the fit's span of time, its typical follow-up, and its longest `lead_times`.
    """
    if not len(time):
        return
    span, typical_follow_up, fitted_lead = reach
    longest_lead = max(_longest_lead(entry, typical_follow_up), fitted_lead)
    _refuse_long_before_entry(subject, time, entry, ids, formulas, longest_lead=longest_lead)
    since_entry = time - entry[subject]
    after_entry = since_entry > 0
    first = pd.Series(since_entry[after_entry]).groupby(subject[after_entry]).min()
    if first.median() > _FIRST_VISIT_SPANS * span:
        raise DataError(
            f"The first visits after entry come {first.median():g} later (ids {some(ids[first.index])}), but all of "
            f"the fit's follow-up spans {span:g}. {_same_clock(formulas)}"
        )
    far = since_entry > _FAR_SPANS * span
    if far.sum() > max(_STRAY_SHARE * len(time), after_entry.sum() / 2):
        fault = f"Most visits after entry come over {_FAR_SPANS} times as late as the fit's follow-up lasted"
        raise _too_late(fault, ids[subject[far]], formulas)


def lead_times(subject: Array, time: Array, entry: Array) -> Array:
    """For each subject with visits, how long before entry the last one was."""
    return pd.Series(entry[subject] - time).groupby(subject).min().to_numpy()


def _longest_lead(entry: Array, typical_follow_up: float) -> float:
    """How long before entry a typical subject's last visit may be: a follow-up, or half the way back to time 0."""
    return min(typical_follow_up, np.median(np.abs(entry)) / 2)


def _refuse_long_before_entry(
    subject: Array, time: Array, entry: Array, ids: pd.Index, formulas: Formulas, *, longest_lead: float
) -> None:
    """Visits in time since entry, beside entries in age, all seem to come long before entry."""
    before = time < entry[subject]
    if before.mean() > _NEARLY_ALL and np.median(lead_times(subject, time, entry)) > longest_lead:
        raise DataError(
            f"The visits fall long before entry (ids {some(ids[subject[before]])}). {_same_clock(formulas)}"
        )


def _same_clock(formulas: Formulas) -> str:
    cause = formulas.rows
    return (
        f"`visits` column '{formulas.time}' must be on the same clock, with the same origin and unit, as "
        f"'{cause.entry.text}' and '{cause.exit.text}' in `subjects`."
    )

"""What must hold of follow-up times and visits before a model is fitted to them."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events.base import Record, kinds_of
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataError, DataWarning, some, warn
from ltrc_pp.formulas.formulas import Formulas

_STRAY_SHARE = 0.05  # so many of the visits may be misdated on the right clock
_MOSTLY = 0.75  # on the right clock, visits after a diagnosis may well be half of those after entry
_FAR_SPANS = 3  # in lengths of the whole study; months for years put the typical visit further out
_EARLY_SHARE = 0.2  # of a subject's follow-up; weeks for days, the nearest two units, give 1/7
_IN_STEP = 0.5  # a rank correlation, of which a run-in period of fixed length has none
_FEWEST_SUBJECTS = 30  # among so many, chance gives that correlation about once in 400


def check_events(cohort: Cohort, formulas: Formulas, table: str) -> None:
    """Refuse a cause that nobody has, and a marker that nobody has a measurement of."""
    for kind, process in zip(kinds_of(formulas.causes), cohort.processes):
        if not (cohort.weights[process.subject] > 0).any():
            raise DataError(
                f"`{table}` has no events: {kind.absence} among the subjects that can be used. Check how the event is "
                "coded."
            )
    for marker, response in zip(formulas.markers, cohort.responses):
        if np.isnan(response).all() and not marker.hidden:
            raise DataError(f"`visits` has no usable measurement of '{marker.response.text}'. Check that column.")


def check_idle_gaps(sources: Sources, record: Record, formulas: Formulas) -> None:
    """Refuse a covariate that some subjects lack only where no hazard that reads it is at risk.

    To leave those subjects out would select them by the states that they pass through.
    """
    through_markers = [factor for marker in formulas.markers for factor in marker.factors]
    always_read = formulas.columns([*through_markers, *formulas.class_factors])
    unknown_rows = np.any([sources.row_subject < 0, *record.gaps.values()], axis=0)
    for name, values in sources.subject_columns.drop(columns=always_read, errors="ignore").items():
        missing = values.isna().to_numpy() & ~unknown_rows
        if not missing.any():
            continue
        needed = np.zeros_like(missing)
        for index, (cause, kind) in enumerate(zip(formulas.causes, kinds_of(formulas.causes))):
            if name in formulas.columns(cause.factors):
                needed |= kind.rows_at_risk(formulas.diagram, index, record.history)
        subject = sources.row_subject
        idle = missing & ~np.isin(subject, subject[missing & needed])
        if idle.any():
            raise DataError(
                f"{sources.subjects.where(name, idle)} is missing on rows where no hazard that uses it is at risk. "
                "Give those rows the value that it would have on becoming at risk, which predictions use. For the "
                "fit, any value that the other rows have will do."
            )


def check_clocks(subject: Array, time: Array, entry: Array, exit: Array, ids: pd.Index, formulas: Formulas) -> None:
    """Refuse visits whose times are evidently not on the clock of entry and exit."""
    if not len(time):
        return
    after = time > exit[subject]
    since_entry = time - entry[subject]
    if after.mean() > 0.5:
        raise _after_exit(f"{after.mean():.0%} of visits fall after exit", ids[subject[after]], formulas)
    # Records may reach far back before entry, and then no share of all visits says anything.
    if after.mean() > _STRAY_SHARE and (share := after.sum() / np.sum(since_entry > 0)) > _MOSTLY:
        raise _after_exit(f"{share:.0%} of the visits after entry fall after exit", ids[subject[after]], formulas)
    follow_up = np.median(exit - entry)
    _refuse_long_before_entry(subject, time, entry, ids, formulas, follow_up, 0.0)
    _refuse_larger_unit(subject, since_entry, exit - entry, formulas)
    if (since_entry < 0).mean() <= 0.95 and 0 < since_entry.max() < follow_up / 20:
        warn(f"Every visit falls in the first twentieth of a typical follow-up. {_same_clock(formulas)}", DataWarning)


def check_later_visits(
    subject: Array, time: Array, entry: Array, exit: Array, ids: pd.Index, formulas: Formulas
) -> None:
    """`check_clocks` for visits that may go on after exit: they must not dwarf the whole study."""
    entered = time > entry[subject]
    far = time > exit[subject] + _FAR_SPANS * (exit.max() - entry.min())
    if far.sum() > max(_STRAY_SHARE * len(time), _MOSTLY * entered.sum()):
        fault = f"Most visits after entry fall over {_FAR_SPANS} times the length of the whole study after exit"
        raise _after_exit(fault, ids[subject[far]], formulas)


def _after_exit(fault: str, ids: pd.Index, formulas: Formulas) -> DataError:
    return DataError(f"{fault} (ids {some(ids)}). {_same_clock(formulas)} If it is, leave those visits out.")


def _refuse_larger_unit(subject: Array, since_entry: Array, follow_up: Array, formulas: Formulas) -> None:
    """Visits in years beside exits in months all come early, yet go on for longer in those who stay longer."""
    last = pd.Series(since_entry).groupby(subject).max()
    last = last[last > 0]
    lengths = follow_up[last.index]
    if len(last) < _FEWEST_SUBJECTS or (last > _EARLY_SHARE * lengths).any():
        return
    from scipy.stats import spearmanr  # scipy.stats is slow to import

    if np.ptp(last) > 0 and np.ptp(lengths) > 0 and spearmanr(last, lengths).statistic > _IN_STEP:
        raise DataError(
            f"Each subject's visits end at about 1/{np.median(lengths / last):.0f} of their follow-up, however long "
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
    span, follow_up, lead = reach
    _refuse_long_before_entry(subject, time, entry, ids, formulas, follow_up, lead)
    since_entry = time - entry[subject]
    first = pd.Series(since_entry[since_entry > 0]).groupby(subject[since_entry > 0]).min()
    if first.median() > 2 * span:
        raise DataError(
            f"The first visits after entry come {first.median():g} later (ids {some(ids[first.index])}), but all of "
            f"the fit's follow-up spans {span:g}. {_same_clock(formulas)}"
        )
    far = since_entry > _FAR_SPANS * span
    if far.sum() > max(_STRAY_SHARE * len(time), np.sum(since_entry > 0) / 2):
        fault = f"Most visits after entry come over {_FAR_SPANS} times as late as the fit's follow-up lasted"
        raise _after_exit(fault, ids[subject[far]], formulas)


def lead_times(subject: Array, time: Array, entry: Array) -> Array:
    """For each subject with visits, how long before entry the last one was."""
    return pd.Series(entry[subject] - time).groupby(subject).min().to_numpy()


def _refuse_long_before_entry(
    subject: Array, time: Array, entry: Array, ids: pd.Index, formulas: Formulas, follow_up: float, usual: float
) -> None:
    before, long = time < entry[subject], max(min(follow_up, 0.5 * np.median(np.abs(entry))), usual)
    if before.mean() > 0.95 and np.median(lead_times(subject, time, entry)) > long:
        raise DataError(
            f"The visits fall long before entry (ids {some(ids[subject[before]])}). {_same_clock(formulas)}"
        )


def _same_clock(formulas: Formulas) -> str:
    cause = formulas.rows
    return (
        f"`visits` column '{formulas.time}' must be on the same clock, with the same origin and unit, as "
        f"'{cause.entry.text}' and '{cause.exit.text}' in `subjects`."
    )

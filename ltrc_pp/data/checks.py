"""What must hold of follow-up times and visits before a model is fitted to them."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.errors import DataError, DataWarning, some, warn
from ltrc_pp.formulas.formulas import Formulas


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


def check_clocks(subject: Array, time: Array, entry: Array, exit: Array, ids: pd.Index, formulas: Formulas) -> None:
    """Refuse visits whose times are evidently not on the clock of entry and exit."""
    if not len(time):
        return
    advice = _same_clock(formulas)
    after, since_entry = time > exit[subject], time - entry[subject]
    if after.mean() > 0.5:
        raise DataError(f"{after.mean():.0%} of visits fall after exit (ids {some(ids[subject[after]])}). {advice}")
    follow_up = np.median(exit - entry)
    _refuse_long_before_entry(subject, time, entry, ids, formulas, follow_up, 0.0)
    if (since_entry < 0).mean() <= 0.95 and 0 < since_entry.max() < follow_up / 20:
        warn(f"Every visit falls in the first twentieth of a typical follow-up. {advice}", DataWarning)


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
    if (far := since_entry > 3 * span).mean() > 0.5:
        where = f"over three times as long after entry as the fit's follow-up lasted (ids {some(ids[subject[far]])})"
        warn(f"Most visits fall {where}. {_same_clock(formulas)}", DataWarning)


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

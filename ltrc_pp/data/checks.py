"""What must hold of follow-up times and visits before a model is fitted to them."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.errors import DataError, DataWarning, some, warn
from ltrc_pp.formulas.formulas import Formulas


def rounding(times: Array) -> Array:
    """The gap below which times count as tied: far above floating-point error, far below any real precision."""
    size = np.abs(times)
    return 2e-10 * size + 1e-14 * np.nanmax(size, initial=0.0)


def tie(times: Array) -> Array:
    """Give times that differ by rounding alone one value."""
    distinct, place = np.unique(times, return_inverse=True)
    leads = np.diff(distinct, prepend=-np.inf) > rounding(distinct)
    return distinct[leads][np.cumsum(leads) - 1][place]


def check_follow_up(spells: Spells, events: Array, ids: pd.Index, formulas: Formulas, table: str) -> None:
    """Refuse intervals and events (spells × causes) that cannot have happened."""
    first, event = formulas.causes[0], events.any(axis=1)
    entry, exit = first.entry.text, first.exit.text
    overlap = ~spells.is_first & (spells.start < np.roll(spells.stop, 1))
    faults = [
        (spells.stop < spells.start, f"'{exit}' is before '{entry}'", "Put both on one clock, in Surv(entry, exit, …)"),
        (
            event & (spells.stop == spells.start),
            f"an event has no time at risk, as '{exit}' equals '{entry}'",
            "Leave these subjects out, or record a later exit",
        ),
        (overlap, f"rows of one id overlap in '{entry}' and '{exit}'", "Remove duplicates, or correct the intervals"),
        (event & ~spells.is_last, f"'{first.event.text}' is on a row that is not the id's last", "End follow-up there"),
        (events.sum(axis=1) > 1, "two causes' events are on one row", "Give each subject one cause at most"),
    ]
    for rows, fault, advice in faults:
        if rows.any():
            raise DataError(f"In `{table}`, {fault} (ids {some(ids[spells.subject[rows]])}). {advice}.")


def check_events(cohort: Cohort, formulas: Formulas, table: str) -> None:
    """Refuse a cause that nobody has, and a marker that nobody has a measurement of."""
    for index, cause in enumerate(formulas.causes):
        if not (cohort.weights[cohort.cause == index] > 0).any():
            raise DataError(
                f"`{table}` has no events: '{cause.event.text}' is never true among the subjects that can be used. "
                "Check how the event is coded."
            )
    for marker, response in zip(formulas.markers, cohort.responses):
        if np.isnan(response).all():
            raise DataError(f"`visits` has no usable measurement of '{marker.response.text}'. Check that column.")


def check_clocks(subject: Array, time: Array, entry: Array, exit: Array, ids: pd.Index, formulas: Formulas) -> None:
    """Refuse visits whose times are evidently not on the clock of entry and exit."""
    if not len(time):
        return
    cause = formulas.causes[0]
    advice = (
        f"`visits` column '{formulas.time}' must be on the same clock, with the same origin and unit, as "
        f"'{cause.entry.text}' and '{cause.exit.text}' in `subjects`."
    )
    after, since_entry = time > exit[subject], time - entry[subject]
    if after.mean() > 0.5:
        raise DataError(f"{after.mean():.0%} of visits fall after exit (ids {some(ids[subject[after]])}). {advice}")
    follow_up = np.median(exit - entry)
    if (before := since_entry < 0).mean() > 0.95:
        latest = pd.Series(since_entry).groupby(subject).max()
        if -latest.median() > min(follow_up, 0.5 * np.median(np.abs(entry))):
            raise DataError(f"The visits fall long before entry (ids {some(ids[subject[before]])}). {advice}")
    elif 0 < since_entry.max() < follow_up / 20:
        warn(f"Every visit falls in the first twentieth of a typical follow-up. {advice}", DataWarning)


def check_known_before_entry(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse covariates that the conditional likelihood needs before entry, where they were not recorded."""
    late = cohort.entry > cohort.origin
    for name in formulas.covariates(formulas.hazard_factors):
        if name in cohort.carried:
            table, subject = "visits", cohort.carried[name][0].real.astype(int)
            varies = np.diff(subject, prepend=-1) == 0
        else:
            table, subject = "subjects", cohort.spells.subject
            varies = ~cohort.spells.is_first & (np.diff(pd.factorize(cohort.spell_columns[name])[0], prepend=-1) != 0)
        if varies.any() and late.any():
            raise DataError(
                f"The conditional likelihood needs covariates before entry, but `{table}` column '{name}' changes "
                f"during follow-up (ids {some(cohort.ids[subject[varies]])}), so its earlier values are unknown. "
                f"Write it as an expression in time, such as I({formulas.time} > start), or use likelihood='modified'."
            )

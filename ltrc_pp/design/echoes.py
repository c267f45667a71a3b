"""Finding covariates that repeat the outcome. A fit may use them, but a prediction cannot take them as given."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort, differs
from ltrc_pp.formulas.formulas import Formulas

_FEWEST = 5  # events or changes, with fewer of which a likeness may be chance
_MOST = 0.9  # the share of subjects for whom it must hold, since records have slips


class Echoes(NamedTuple):
    """The names of such covariates, by what they repeat."""

    states: Sequence[str] = ()  # each state has one value of it
    changes: Sequence[str] = ()  # it only changes at events, as a count of earlier ones does
    onsets: Sequence[str] = ()  # the time of an event that ends follow-up, and past exit for those who had none
    outcomes: Sequence[str] = ()  # the time of an event, or whether it came, in any other way


def echoes_of(formulas: Formulas, cohort: Cohort) -> Echoes:
    """Compare each covariate of `subjects` with the states and the events."""
    history, later, found = cohort.history, ~cohort.spells.is_first, Echoes([], [], [], [])._asdict()
    after_event = np.roll(history.events.any(axis=1) | (history.reached != history.state), 1)
    in_hazards = formulas.covariates(formulas.hazard_factors)
    firsts = list(_first_events(formulas, cohort))
    for name, values in cohort.spell_columns.drop(columns=[cohort.class_column], errors="ignore").items():
        if not (changes := differs(values.to_frame()) & later).any():
            kinds = _likenesses(values[cohort.spells.is_first], cohort, firsts)
        elif name not in in_hazards or not after_event[changes].all():
            continue
        elif values.groupby(history.state).nunique().drop(-1, errors="ignore").max() == 1:
            kinds = iter(["states"])
        else:
            kinds = iter(["changes"] if changes.sum() >= _FEWEST else [])
        if kind := next(kinds, None):
            found[kind].append(name)
    return Echoes(**found)


def _first_events(formulas: Formulas, cohort: Cohort) -> Iterator[tuple[Array, bool]]:
    """For each cause, each subject's first event or ∞, and whether it ends follow-up."""
    for index, process in enumerate(cohort.processes):
        np.minimum.at(first := np.full(len(cohort), np.inf), process.subject, process.seen_at)
        if np.isfinite(first).sum() >= _FEWEST:
            yield first, formulas.diagram.ends(index)


def _likenesses(values: pd.Series, cohort: Cohort, firsts: Sequence[tuple[Array, bool]]) -> Iterator[str]:
    """How a covariate that has one value for each subject repeats the first events, if it does."""
    for first, ends in firsts:
        cases, length = np.isfinite(first), np.median(cohort.exit - cohort.entry)
        if values.dtype == float:
            time = values.to_numpy()
            apart = np.quantile(np.abs(time[cases] - first[cases]), _MOST, method="lower") / length
            if apart < 0.25 and not cases.all() and np.mean(time[~cases] > cohort.exit[~cases] + length) >= _MOST:
                yield "onsets" if ends else "outcomes"
            elif apart < 0.01:
                yield "outcomes"
        same = (values == values.iloc[cases.argmax()]).to_numpy(bool)
        if (~cases).sum() >= _FEWEST and (same == cases).all():
            yield "outcomes"

"""A cohort as it was known at each subject's landmark.

Everyone is taken to be alive then, so an event after which nothing more can happen is never read. Other events count
up to the landmark, and none is taken to have happened between a subject's last row and the landmark.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import History
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import rounding
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel


def as_of(formulas: Formulas, cohort: Cohort, marks: Array) -> Cohort:
    """The cohort with follow-up that ends at each subject's landmark."""
    spells, cutoff, last_visit = cohort.spells, marks + rounding(marks), cohort.entry.copy()
    seen = cohort.visit_time <= cutoff[cohort.visit_subject]
    np.maximum.at(last_visit, cohort.visit_subject[seen], cohort.visit_time[seen])
    begun = (spells.start <= cutoff[spells.subject]) & ~np.isin(cohort.history.state, formulas.diagram.recorded_final)
    spells = spells.select(rows := np.flatnonzero(spells.is_first | begun))
    history = _known(formulas, take(cohort.history, rows), spells.stop, *take((cutoff, last_visit), spells.subject))
    ends_in_event = history.events[spells.is_last].any(axis=1)
    spells, history, source = _until(formulas, spells, history, marks)
    return replace(
        cohort,
        spells=spells,
        history=history,
        spell_columns=cohort.spell_columns.iloc[rows[source]].reset_index(drop=True),
        visit_subject=cohort.visit_subject[seen],
        visit_time=cohort.visit_time[seen],
        visit_columns=cohort.visit_columns[seen].reset_index(drop=True),
        responses=take(cohort.responses, seen),
        ends_in_event=ends_in_event,
    )


def _known(formulas: Formulas, history: History, stop: Array, cutoff: Array, last_visit: Array) -> History:
    """The rows less all that comes later. A later visit that found no illness only vouches for the earlier visits."""
    ended, final = stop <= cutoff, np.array([formulas.diagram.ends(index) for index in range(len(formulas.causes))])
    unread, free, seen = final[formulas.diagram.illnesses], history.last_free, history.first_seen
    return history._replace(
        events=history.events & ended[:, None] & ~final,
        reached=np.where(
            ended & ~np.isin(history.reached, formulas.diagram.recorded_final), history.reached, history.state
        ),
        last_free=np.where(unread, np.inf, np.where(free <= cutoff[:, None], free, last_visit[:, None])),
        first_seen=np.where(unread | (seen > cutoff[:, None]), np.inf, seen),
    )


def _until(formulas: Formulas, spells: Spells, history: History, marks: Array) -> tuple[Spells, History, Array]:
    """Rows that each last until the next one starts, and the last until the landmark, with the row that each is from.

    A row that ends in an event, a pause or a gap is followed by a new one. Only a `Surv` is at risk in a gap.
    """
    end = np.where(spells.is_last, np.maximum(marks[spells.subject], spells.start), np.roll(spells.start, -1))
    closed = history.events.any(axis=1) | (history.reached != history.state)
    idle = (spells.stop < end) & (history.paused.any(axis=1) | ~spells.is_last)
    followed = idle | (closed & spells.is_last)
    source = np.repeat(np.arange(len(spells)), 1 + followed)
    added, stop = np.diff(source, prepend=-1) == 0, np.where(followed, np.minimum(spells.stop, end), end)[source]
    own, unwatched = take(history, source), np.array([not kind.at_risk_in_gaps for kind in kinds_of(formulas.causes)])
    own = own._replace(
        events=own.events & ~added[:, None],
        paused=np.where(added[:, None], np.outer(~spells.is_last[source], unwatched), own.paused),
        state=np.where(added, own.reached, own.state),
    )
    edges = np.where(added, stop, spells.start[source]), np.where(added, end[source], stop)
    return Spells(spells.subject[source], *edges), own, source


def last_known_states(fitted: FittedModel, cohort: Cohort) -> Array:
    """Each subject's state, as far as their rows tell."""
    formulas, history, last = fitted.design.formulas, cohort.history, cohort.spells.is_last
    diagram = formulas.diagram
    states = diagram.state_of(history.reached[last], np.isfinite(history.first_seen[last]))
    if (unknown := states < 0).any():
        raise DataError(
            f"At the landmark, ids {some(cohort.ids[unknown])} are in a state that no Transition() names, so the fit "
            f"says nothing of their future. Its states are {some(map(repr, diagram.recorded))}."
        )
    return states

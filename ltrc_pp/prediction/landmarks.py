"""A cohort as it was known at each subject's landmark.

Everyone is taken to be alive then, so an event after which nothing more can happen is never read. Other events count
up to the landmark, and none is taken to have happened between a subject's last row and the landmark. Of states that
are seen at examinations, only the exact ones are known not to have been entered since the last of those.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import History
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.data.panel import simplest_explanation
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import rounding
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel


def as_of(formulas: Formulas, cohort: Cohort, marks: Array) -> Cohort:
    """The cohort with follow-up that ends at each subject's landmark."""
    cutoff = marks + rounding(marks)
    cohort = replace(cohort, further=tuple(rows.until(cutoff) for rows in cohort.further))
    is_seen = cohort.visit_time <= cutoff[cohort.visit_subject]
    if formulas.diagram.panel:
        return _examined_until(formulas, cohort.with_visits_only(is_seen), marks)
    last_visit = cohort.entry.copy()
    np.maximum.at(last_visit, cohort.visit_subject[is_seen], cohort.visit_time[is_seen])

    has_begun = cohort.spells.start <= cutoff[cohort.spells.subject]
    is_alive = ~np.isin(cohort.history.state, formulas.diagram.recorded_final)
    rows = np.flatnonzero(cohort.spells.is_first | (has_begun & is_alive))
    spells = cohort.spells.select(rows)
    history = _known_history(
        formulas,
        take(cohort.history, rows),
        stop=spells.stop,
        cutoff=cutoff[spells.subject],
        last_visit=last_visit[spells.subject],
    )
    ends_in_event = history.events[spells.is_last].any(axis=1)

    spells, history, source = _rows_until(formulas, spells, history, marks)
    return replace(
        cohort.with_visits_only(is_seen),
        spells=spells,
        history=history,
        spell_columns=cohort.spell_columns.iloc[rows[source]].reset_index(drop=True),
        ends_in_event=ends_in_event,
    )


def has_later_classes(formulas: Formulas, cohort: Cohort) -> bool:
    """Whether the fitted subjects' known classes may tell of what became of them.

    The data do not say when a class came to be known, and whose did may depend on their events. A class that is known
    for everyone is as any covariate, unless it says who is cured.
    """
    is_known = cohort.known_classes >= 0
    has_cure = any(cause.cure for cause in formulas.causes)
    return bool(is_known.any() and (has_cure or not is_known.all()))


def without_later_classes(fitted: FittedModel, cohort: Cohort, marks: Array) -> Cohort:
    """All the fitted subjects, with such a class latent wherever the landmark comes before the exit."""
    if not has_later_classes(fitted.design.formulas, cohort):
        return cohort
    is_early = marks + rounding(marks) < cohort.exit
    known = np.where(is_early, -1, cohort.known_classes)
    return with_known_classes(cohort, cohort.class_column, known, fitted.class_levels)


def last_known_states(fitted: FittedModel, cohort: Cohort) -> Array:
    """Each subject's state, as far as their rows tell, or the one that best explains their last examination."""
    diagram = fitted.design.formulas.diagram
    if cohort.seen_states is not None:
        return simplest_explanation(diagram, cohort.seen_states).state[cohort.seen_states.is_last]
    is_last = cohort.spells.is_last
    has_been_seen_ill = np.isfinite(cohort.history.first_seen[is_last])
    states = diagram.state_of(cohort.history.reached[is_last], has_been_seen_ill)
    is_unknown = states < 0
    if is_unknown.any():
        raise DataError(
            f"At the landmark, ids {some(cohort.ids[is_unknown])} are in a state that no Transition() names, so the "
            f"fit says nothing of their future. Its states are {some(map(repr, diagram.recorded))}."
        )
    return states


def _examined_until(formulas: Formulas, cohort: Cohort, marks: Array) -> Cohort:
    """With each subject's first examination, and their others up to the landmark but for a record of death."""
    diagram = formulas.diagram
    seen = cohort.seen_states
    assert seen is not None
    is_in_time = seen.time <= (marks + rounding(marks))[seen.subject]
    known = seen.select(seen.is_first | (is_in_time & ~np.isin(seen.code, diagram.fatal)))
    return replace(
        cohort,
        spells=replace(cohort.spells, stop=np.maximum(marks, known.time[known.is_last])),
        history=cohort.history._replace(reached=known.reached(diagram.final)),
        seen_states=known,
    )


def _known_history(formulas: Formulas, history: History, *, stop: Array, cutoff: Array, last_visit: Array) -> History:
    """The rows less all that comes later. A later visit that found no illness only vouches for the earlier visits."""
    diagram = formulas.diagram
    has_ended = stop <= cutoff
    is_final_cause = np.array([diagram.ends(cause) for cause in range(len(formulas.causes))])
    is_final_illness = is_final_cause[diagram.illnesses]
    is_move_known = has_ended & ~np.isin(history.reached, diagram.recorded_final)
    last_free = np.where(history.last_free <= cutoff[:, None], history.last_free, last_visit[:, None])
    is_seen_later = history.first_seen > cutoff[:, None]
    return history._replace(
        events=history.events & has_ended[:, None] & ~is_final_cause,
        reached=np.where(is_move_known, history.reached, history.state),
        last_free=np.where(is_final_illness, np.inf, last_free),
        first_seen=np.where(is_final_illness | is_seen_later, np.inf, history.first_seen),
    )


def _rows_until(formulas: Formulas, spells: Spells, history: History, marks: Array) -> tuple[Spells, History, Array]:
    """Rows that each last until the next one starts, and the last until the landmark, with the row that each is from.

    A row that ends in an event, a pause or a gap is followed by a new one. Only a `Surv` is at risk in a gap.
    """
    landmark = np.maximum(marks[spells.subject], spells.start)
    next_start = np.where(spells.is_last, landmark, np.roll(spells.start, -1))
    ends_in_event = history.events.any(axis=1) | (history.reached != history.state)
    ends_in_gap = (spells.stop < next_start) & (history.paused.any(axis=1) | ~spells.is_last)
    is_followed = ends_in_gap | (ends_in_event & spells.is_last)
    stop = np.where(is_followed, np.minimum(spells.stop, next_start), next_start)

    source = np.repeat(np.arange(len(spells)), np.where(is_followed, 2, 1))
    is_added = np.diff(source, prepend=-1) == 0
    new_spells = Spells(
        spells.subject[source],
        start=np.where(is_added, stop[source], spells.start[source]),
        stop=np.where(is_added, next_start[source], stop[source]),
    )

    copied = take(history, source)
    pauses_in_gaps = np.array([not kind.at_risk_in_gaps for kind in kinds_of(formulas.causes)])
    paused_if_added = np.outer(~spells.is_last[source], pauses_in_gaps)
    new_history = copied._replace(
        events=copied.events & ~is_added[:, None],
        paused=np.where(is_added[:, None], paused_if_added, copied.paused),
        state=np.where(is_added, copied.reached, copied.state),
    )
    return new_spells, new_history, source

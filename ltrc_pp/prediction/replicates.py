"""Cohorts drawn from a fit: the same subjects, entries and covariates, with new random effects, events and visits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.bayes.draws import posterior_of
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.events.base import kind_of_rows
from ltrc_pp.data.reading import merge_spells
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.visits import all_responses
from ltrc_pp.design.cuts import split
from ltrc_pp.errors import require_count
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.effects import draw_classes
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.visits import Readings, planned_readings, real_readings
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.classes import chances_at_entry
from ltrc_pp.prediction.examinations import Examinations
from ltrc_pp.prediction.foresight import moving_causes, require_drawable
from ltrc_pp.prediction.onsets import Onsets
from ltrc_pp.prediction.schedules import Schedule, draw_schedule, until_ending
from ltrc_pp.prediction.walks import DrawnEvents, Walker
from ltrc_pp.progress import counting, progress_bar


class Replicate(NamedTuple):
    """One drawn cohort."""

    cohort: Cohort  # its follow-up, with no visits
    visits: Schedule
    responses: Mapping[int, Array]  # (visits,) per measured marker, NaN where it is not measured
    classes: Array  # (n,) the latent class that was drawn for each subject


def replicate(
    results: Results, count: int, posterior: Any, seed: Any, needed: Sequence[Expression] | None = None
) -> Iterator[Replicate]:
    """Yield cohorts drawn at the estimates, or each at one of the draws of a `posterior`.

    If only a part of them will be read, `needed` holds what it depends on besides the moves between states.
    """
    fitted = results.fitted
    cohort = results.cohort.written_out
    rng = np.random.default_rng(seed)
    require_count("replicates", count, 1)
    xs = [fitted.x] if posterior is None else posterior_of(results, posterior).draws(count, seed).spread
    walker, diagram = None, fitted.design.formulas.diagram
    require_drawable(fitted, _covariates_behind(fitted.design.formulas, needed))
    onsets = Onsets(fitted, cohort)
    examinations = [Examinations(cohort, place) for place in range(len(diagram.illnesses))]
    chances = cache(lambda place: chances_at_entry(fitted, results.maximum, xs[place])[results.cohort.rows_of_people])
    # Markers may only have been measured in some states, as before a diagnosis.
    watched = np.unique(_known_states(diagram, cohort, cohort.visit_subject, cohort.visit_time))
    with progress_bar("Simulating", count, results.progressbar) as advance:
        for index in counting(range(count), advance):
            x = xs[index % len(xs)]
            with one_blas_thread(), np.errstate(all="ignore"):
                classes = draw_classes(chances(index % len(xs)), rng)
                if walker is None or (classes != walker.classes).any():
                    walker = Walker(fitted, onsets.before_any(), classes, results.maximum.resolution)
                    measured = _readings(fitted, walker.cohort)
                events = walker.events(x, effects := walker.effects(x, rng), rng)
                stop, visits = draw_schedule(cohort, rng)
                drawn = _followed(diagram, cohort, take(events, events.time <= stop[events.subject]), stop)
                drawn = _examined(diagram, drawn, examinations, events, visits, rng)
                visits = until_ending(
                    cohort, visits, stop, np.where(drawn.ending >= 0, drawn.exit, np.inf), drawn.ending
                )
                visits = take(visits, np.isin(_known_states(diagram, drawn, visits.subject, visits.time), watched))
                subjects = walker.cohort
                if onsets.causes:
                    subjects = onsets.as_drawn(subjects, drawn)
                    drawn = onsets.as_drawn(drawn, drawn)
                    measured = _readings(fitted, subjects)
                responses = {own.marker: _measure(fitted, subjects, own, visits, x, effects, rng) for own in measured}
            if name := cohort.class_column:  # whose class was known in the data has the drawn one known
                drawn = with_known_classes(
                    drawn, name, np.where(cohort.known_classes < 0, -1, classes), fitted.class_levels
                )
            yield Replicate(drawn, visits, responses, classes)


def _covariates_behind(formulas: Formulas, needed: Sequence[Expression] | None) -> list[str]:
    if needed is None:
        return formulas.covariates(formulas.factors)
    moves = [formulas.causes[cause] for cause in moving_causes(formulas.diagram)]
    return formulas.covariates([*needed, *formulas.factors_of(moves), *formulas.class_factors])


def _readings(fitted: FittedModel, cohort: Cohort) -> list[Readings]:
    return [real_readings(fitted.design, cohort, marker) for marker in fitted.design.formulas.measured]


def covariates_at(cohort: Cohort, visits: Schedule) -> pd.DataFrame:
    """The covariates that only visits have. A lent visit carries on the subject's own last values."""
    covariates = cohort.visit_columns[list(cohort.carried)].reindex(np.where(visits.lent, -1, visits.source))
    covariates = covariates.reset_index(drop=True)
    return covariates.mask(pd.Series(visits.lent), covariates.groupby(visits.subject).ffill(), axis=0)


def with_drawn_visits(formulas: Formulas, real: Cohort, drawn: Replicate) -> Cohort:
    """A replicate of the real cohort as one that can be fitted."""
    visits = drawn.visits
    return replace(
        drawn.cohort,
        visit_subject=visits.subject,
        visit_time=visits.time,
        visit_columns=covariates_at(real, visits),
        responses=all_responses(formulas, drawn.responses, len(visits.time)),
    )


def _followed(diagram: StateDiagram, cohort: Cohort, events: DrawnEvents, stop: Array) -> Cohort:
    """The cohort with rows that end in these events, but for illnesses, and last until a final one or the `stop`."""
    events, exit = take(events, ~np.isin(events.cause, diagram.illnesses)), stop.copy()
    final = take(events, np.isin(events.state, diagram.absorbing))
    exit[final.subject] = final.time
    source = np.flatnonzero(cohort.spells.is_first | (cohort.spells.start < exit[cohort.spells.subject]))
    real, keys = cohort.spells.select(source), pairs(events.subject, events.time)
    spells, parent = split(replace(real, stop=np.where(real.is_last, exit[real.subject], real.stop)), keys)
    row = np.searchsorted(pairs(spells.subject, spells.stop), keys)
    history = single_events(np.zeros((len(spells), len(diagram.causes)), bool), len(diagram.illnesses))
    history.events[row, events.cause] = True
    entering = cohort.history.state[cohort.spells.is_first]
    reached = np.where(spells.is_first, entering[spells.subject], -2)
    for cause, (_, target) in diagram.transitions.items():
        reached[row[events.cause == cause]] = diagram.recorded.index(target)
    reached = reached[np.maximum.accumulate(np.where(reached > -2, np.arange(len(spells)), 0))]
    state = np.where(spells.is_first, entering[spells.subject], np.roll(reached, 1))
    rows = merge_spells(
        spells, history._replace(state=state, reached=reached), cohort.spell_columns.iloc[source[parent]]
    )
    return Cohort(
        cohort.ids,
        cohort.weights,
        cohort.causes,
        *rows,
        clusters=cohort.clusters,
        memberships=cohort.memberships,
        weight_type=cohort.weight_type,
    )


def _examined(
    diagram: StateDiagram,
    drawn: Cohort,
    examinations: list[Examinations],
    events: DrawnEvents,
    visits: Schedule,
    rng: np.random.Generator,
) -> Cohort:
    """The drawn cohort with each illness known only as far as examinations tell."""
    if not examinations:
        return drawn
    found = []
    for cause, own in zip(diagram.illnesses, examinations):
        onset = np.full(len(drawn), np.inf)
        onset[events.subject[events.cause == cause]] = events.time[events.cause == cause]
        found.append(own.find(onset, drawn.exit, visits, rng))
    (free, seen), spells = np.transpose(found, (1, 2, 0)), drawn.spells
    history = drawn.history._replace(last_free=free[spells.subject], first_seen=seen[spells.subject])
    exit = kind_of_rows(drawn.causes).watched_until(history)
    kept = spells.is_first | (spells.start < exit)
    spells = Spells(spells.subject, spells.start, np.minimum(spells.stop, exit)).select(kept)
    columns = drawn.spell_columns[kept].reset_index(drop=True)
    return replace(drawn, spells=spells, history=take(history, kept), spell_columns=columns)


def _known_states(diagram: StateDiagram, cohort: Cohort, subject: Array, time: Array) -> Array:
    """The states that subjects were known to be in, just before some times."""
    row = latest_before(pairs(cohort.spells.subject, cohort.spells.start), subject, time)
    return diagram.state_of(cohort.history.state[row], cohort.history.first_seen[row] < time[:, None])


def _measure(
    fitted: FittedModel,
    cohort: Cohort,
    real: Readings,
    visits: Schedule,
    x: Array,
    effects: Array,
    rng: np.random.Generator,
) -> Array:
    """One marker at the visits. Nobody is lent measurements of a marker that they never had."""
    structure, seen = fitted.structure, ~np.isnan(cohort.responses[real.marker])
    taken = seen[visits.source] & (real.own.counts[visits.subject] > 0)
    kept, lent, response = taken & ~visits.lent, taken & visits.lent, np.full(len(taken), np.nan)
    theta, marker = fitted.theta_at(x), structure.markers[real.marker]

    def draw(readings: Readings) -> Array:
        return marker.draw(rng, *readings.at(structure, theta, effects[readings.own.subject]))

    response[kept] = draw(real)[np.cumsum(seen)[visits.source[kept]] - 1]
    if lent.any():
        response[lent] = draw(
            planned_readings(fitted.design, cohort, real.marker, visits.subject[lent], visits.time[lent])
        )
    return response

"""Cohorts drawn from a fit: the same subjects, entries and covariates, with new random effects, events and visits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.bayes.draws import posterior_of
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.events.base import kind_of_rows
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.data.parts import differs_by_part, names_of_parts, parts_of_visits
from ltrc_pp.data.reading import merge_spells
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.visits import all_responses
from ltrc_pp.design.cuts import split
from ltrc_pp.errors import require_count
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.factors.correlated import CorrelatedFactor
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.visits import Readings, planned_readings, real_readings
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.drawn_outcomes import rows_to_draw, why_not_drawn, with_drawn_outcomes
from ltrc_pp.prediction.drawn_paths import draw_series, on_knots_for_simulation
from ltrc_pp.prediction.drawn_states import examiner_of
from ltrc_pp.prediction.examinations import Examinations
from ltrc_pp.prediction.foresight import moving_causes, require_drawable
from ltrc_pp.prediction.lives import LifeDrawer, Lives, Template
from ltrc_pp.prediction.onsets import Onsets
from ltrc_pp.prediction.schedules import (
    OF_WHOLE,
    Schedule,
    at_drawn_events,
    cause_of_visits,
    draw_schedule,
    naming_every_part,
    until_ending,
)
from ltrc_pp.prediction.walks import DrawnEvents
from ltrc_pp.progress import counting, progress_bar

_UNCHANGED = -2  # stands for the state after a row that ends in no move


class Replicate(NamedTuple):
    """One drawn cohort."""

    cohort: Cohort  # its follow-up, with no visits
    visits: Schedule
    responses: Mapping[int, Array]  # (visits,) per measured marker, NaN where it is not measured
    classes: Array  # (n,) the latent class that was drawn for each subject
    outcomes: Mapping[int, FactorRows]  # of each of the user's factors that can be drawn
    is_cut_short: bool = False  # whether anyone's events were only drawn for a part of their follow-up


def replicate(
    results: Results, count: int, posterior: Any, seed: Any, needed: Sequence[Expression] | None = None
) -> Iterator[Replicate]:
    """Yield cohorts drawn at the estimates, or each at one of the draws of a `posterior`.

    If only a part of them will be read, `needed` holds what it depends on besides the moves between states.
    """
    require_count("replicates", count, 1)
    xs = [results.fitted.x] if posterior is None else posterior_of(results, posterior).draws(count, seed).spread
    require_replicable(results.fitted, needed)
    with progress_bar("Simulating", count, results.progressbar) as advance:
        yield from counting(replicates_at(Template.of(results), xs, count, np.random.default_rng(seed)), advance)


def require_replicable(fitted: FittedModel, needed: Sequence[Expression] | None) -> None:
    """Refuse to draw what is `needed`, or else everything, if that reads covariates which belong to the real events."""
    require_drawable(fitted, _covariates_behind(fitted.design.formulas, needed))


def replicates_at(template: Template, xs: Sequence[Array], count: int, rng: np.random.Generator) -> Iterator[Replicate]:
    """Cohorts at the xs in turn, each with its own stream of random numbers. Those at one x are drawn together."""
    recorder = _Recorder(template.fitted, template.study.cohort)
    with one_blas_thread(), np.errstate(all="ignore"):
        drawer = LifeDrawer(template, recorder.fitted, recorder.before_events, count)
    streams = [rng, *rng.spawn(count - 1)]
    for together in slices_of(count, most=drawer.at_once if len(xs) == 1 else 1):
        x = xs[together.start % len(xs)]
        with one_blas_thread(), np.errstate(all="ignore"):
            by_cohort = drawer.draw(x, streams[together])
        for lives, stream in zip(by_cohort, streams[together]):
            with one_blas_thread(), np.errstate(all="ignore"):
                drawn = recorder.record(x, lives, stream)
            yield drawn


class _Recorder:
    """Draws what a study would have recorded of some lives, and keeps what all cohorts have in common."""

    def __init__(self, fitted: FittedModel, cohort: Cohort) -> None:
        self.diagram = fitted.design.formulas.diagram
        cohort = cohort.written_out
        self.examiner = examiner_of(fitted, cohort) if self.diagram.panel else None
        if self.examiner is not None:
            cohort = self.examiner.lasting(cohort)
        self.fitted, self.cohort = on_knots_for_simulation(fitted, cohort)
        self.onsets = Onsets(self.fitted, self.cohort)
        self.before_events = self.onsets.before_any()
        self.examinations = [Examinations(self.cohort, place) for place in range(len(self.diagram.illnesses))]
        self.cause_of_visits = cause_of_visits(self.cohort, self.diagram.recurrent)
        has_visits = np.isin(np.arange(len(self.cohort)), self.cohort.visit_subject)
        self.never_came = ~has_visits & (self.cause_of_visits is not None)
        # Markers may only have been measured in some states, as before a diagnosis.
        states_at_visits = _known_states(self.diagram, self.cohort, self.cohort.visit_subject, self.cohort.visit_time)
        self.watched_states = np.unique(states_at_visits)

    def record(self, x: Array, lives: Lives, rng: np.random.Generator) -> Replicate:
        """One cohort: its follow-up and visits, and then what each factor measures."""
        classes = lives.classes
        if self.examiner is None:
            drawn, visits = self._follow_up(lives, rng)
        else:
            drawn, visits = self.examiner.examine(x, lives.events, rng)
        visits = naming_every_part(self.cohort, visits)

        subjects = self.before_events.in_classes(classes)
        if self.onsets.causes:
            subjects = self.onsets.as_drawn(subjects, drawn)
            drawn = self.onsets.as_drawn(drawn, drawn)
        has_real_covariates = subjects is self.cohort
        readings = self._real_readings if has_real_covariates else _readings(self.fitted, subjects)
        measuring = _Measuring(
            self.fitted,
            subjects,
            readings,
            visits,
            x,
            drawn=drawn,
            effects=lives.effects,
            rng=rng,
            never_came=self.never_came,
        )
        for factor in self.fitted.structure.factors:
            factor.draw(measuring)

        if self.cohort.class_column:  # whose class was known in the data has the drawn one known
            known = np.where(self.cohort.known_classes < 0, -1, classes)
            drawn = with_known_classes(drawn, self.cohort.class_column, known, self.fitted.class_levels)
        is_cut_short = bool((lives.drawn_until <= drawn.exit).any())
        return Replicate(drawn, visits, measuring.responses, classes, measuring.factor_rows, is_cut_short)

    @cached_property
    def _real_readings(self) -> dict[int, Readings]:
        return _readings(self.fitted, self.cohort)

    def _follow_up(self, lives: Lives, rng: np.random.Generator) -> tuple[Cohort, Schedule]:
        """What would have been recorded of some events, and the visits that would have taken place."""
        events = lives.events
        stop, visits = draw_schedule(self.cohort, rng)
        stop = np.minimum(stop, lives.drawn_until)
        visits = take(visits, visits.time <= lives.drawn_until[visits.subject])
        in_time = take(events, events.time <= stop[events.subject])
        drawn = _followed(self.diagram, self.cohort, in_time, stop)
        drawn = _examined(self.diagram, drawn, self.examinations, events, visits, rng)
        time_of_ending = np.where(drawn.ending >= 0, drawn.exit, np.inf)
        visits = until_ending(self.cohort, visits, stop, time_of_ending, drawn.ending)
        if self.cause_of_visits is not None:
            visits = at_drawn_events(self.cohort, drawn, visits, self.cause_of_visits, rng)
        states = _known_states(self.diagram, drawn, visits.subject, visits.time)
        return drawn, take(visits, np.isin(states, self.watched_states))


@dataclass
class _Measuring:
    """The `Simulator` through which the factors draw what they measure of one cohort."""

    fitted: FittedModel
    cohort: Cohort
    real_readings: Mapping[int, Readings]
    visits: Schedule
    x: Array
    drawn: Cohort  # with the follow-up that was drawn
    effects: Array
    rng: np.random.Generator
    never_came: Array  # marks the subjects who had no visit, if visits are events that may be drawn for them
    responses: dict[int, Array] = field(default_factory=dict)
    factor_rows: dict[int, FactorRows] = field(default_factory=dict)

    def outcomes(self, factor: OwnFactor) -> None:
        formulas = self.fitted.design.formulas
        if why_not_drawn(factor, formulas):
            return
        rows = rows_to_draw(factor, formulas, real=self.cohort, drawn=self.drawn, visits=self.visits)
        self.factor_rows[factor.index] = with_drawn_outcomes(
            self.fitted, self.cohort, factor, rows, x=self.x, effects=self.effects, rng=self.rng
        )

    def measurements(self, marker: int) -> None:
        visits = self.visits
        real = self.real_readings[marker]
        was_measured = ~np.isnan(self.cohort.responses[marker])
        is_taken = self._is_taken(marker)
        is_kept = is_taken & ~visits.lent
        is_lent = is_taken & visits.lent

        response = np.full(len(is_taken), np.nan)
        place_among_real = np.cumsum(was_measured) - 1
        response[is_kept] = self._drawn_at(real)[place_among_real[visits.source[is_kept]]]
        if is_lent.any():
            response[is_lent] = self._drawn_at(self._lent_readings(marker, is_taken))
        self.responses[marker] = response

    def _lent_readings(self, marker: int, is_taken: Array) -> Readings:
        """Those of the visits that measure a marker and are lent."""
        design = self.fitted.design
        visits = self.visits
        if design.formulas.part:
            return real_readings(design, self._visited, marker).select(visits.lent[is_taken])
        is_lent = is_taken & visits.lent
        return planned_readings(design, self.cohort, marker, visits.subject[is_lent], visits.time[is_lent])

    def correlated_measurements(self, factor: CorrelatedFactor) -> None:
        self.responses |= draw_series(self.fitted, self._visited, factor, self.x, self.effects, self.rng)

    @cached_property
    def _visited(self) -> Cohort:
        """The subjects with the drawn visits, and with zeros in place of their measurements."""
        formulas = self.fitted.design.formulas
        visits = self.visits
        blanks = {marker: np.where(self._is_taken(marker), 0.0, np.nan) for marker in formulas.measured}
        return replace(
            self.cohort,
            visit_subject=visits.subject,
            visit_time=visits.time,
            visit_columns=covariates_at(self.cohort, visits),
            visit_part=parts_at(self.cohort, visits),
            responses=all_responses(formulas, blanks, len(visits.time)),
        )

    def _is_taken(self, marker: int) -> Array:
        """Marks the visits that measure a marker. No subject or part is lent measurements of one that it never had."""
        cohort = self.cohort
        visits = self.visits
        was_measured = ~np.isnan(cohort.responses[marker])
        if differs_by_part(cohort, self.fitted.design.formulas, marker):
            has_any = np.isin(_part_numbers(cohort, visits), parts_of_visits(cohort)[was_measured])
            is_due = visits.measures_part & has_any
        else:
            has_any = self.real_readings[marker].visits.counts > 0
            has_any |= self.never_came
            is_due = visits.measures_whole & has_any[visits.subject]
        return was_measured[visits.source] & is_due

    def _drawn_at(self, readings: Readings) -> Array:
        structure = self.fitted.structure
        m, arguments = readings.at(structure, self.fitted.theta_at(self.x), self.effects[readings.visits.subject])
        return structure.markers[readings.marker].draw(self.rng, m, arguments)


def _covariates_behind(formulas: Formulas, needed: Sequence[Expression] | None) -> list[str]:
    if needed is None:
        return formulas.covariates(formulas.factors)
    moves = [formulas.causes[cause] for cause in moving_causes(formulas.diagram)]
    return formulas.covariates([*needed, *formulas.factors_of(moves), *formulas.class_factors])


def _readings(fitted: FittedModel, cohort: Cohort) -> dict[int, Readings]:
    return {marker: real_readings(fitted.design, cohort, marker) for marker in fitted.design.formulas.measured}


def covariates_at(cohort: Cohort, visits: Schedule) -> pd.DataFrame:
    """The covariates that only visits have. A lent visit carries on the subject's or the part's last values."""
    covariates = cohort.visit_columns[list(cohort.carried)].reindex(np.where(visits.lent, -1, visits.source))
    covariates = covariates.reset_index(drop=True)
    of_parts = cohort.part_covariates
    for name in cohort.carried:
        if name in of_parts:
            values = cohort.by_part.last_recorded(name, _part_numbers(cohort, visits), visits.time)
            is_carried_on = visits.lent & (visits.slot != OF_WHOLE)
        else:
            values = cohort.last_recorded(name, visits.subject, visits.time)
            is_carried_on = visits.lent
        covariates[name] = covariates[name].mask(is_carried_on, pd.Series(values))
    return covariates


def parts_at(cohort: Cohort, visits: Schedule) -> Array | None:
    """The name of the part that each visit is of."""
    if cohort.visit_part is None:
        return None
    return np.where(visits.slot == OF_WHOLE, NO_PART, names_of_parts(cohort)[_part_numbers(cohort, visits)])


def _part_numbers(cohort: Cohort, visits: Schedule) -> Array:
    """The number of each visit's part among the cohort's. One that is of none gets the subject's first."""
    return cohort.parts.first[visits.subject] + np.maximum(visits.slot, 0)


def with_drawn_visits(formulas: Formulas, real: Cohort, drawn: Replicate) -> Cohort:
    """A replicate of the real cohort as one that can be fitted."""
    visits = drawn.visits
    return replace(
        drawn.cohort,
        visit_subject=visits.subject,
        visit_time=visits.time,
        visit_columns=covariates_at(real, visits),
        visit_part=parts_at(real, visits),
        part_labels=real.part_labels,
        responses=all_responses(formulas, drawn.responses, len(visits.time)),
        further=tuple(drawn.outcomes[index] for index in range(len(formulas.further))),
    )


def _followed(diagram: StateDiagram, cohort: Cohort, events: DrawnEvents, stop: Array) -> Cohort:
    """The cohort with rows that end in these events, but for illnesses, and last until a final one or the `stop`."""
    events = take(events, ~np.isin(events.cause, diagram.illnesses))
    final = take(events, np.isin(events.state, diagram.absorbing))
    exit = stop.copy()
    exit[final.subject] = final.time

    source = np.flatnonzero(cohort.spells.is_first | (cohort.spells.start < exit[cohort.spells.subject]))
    real = cohort.spells.select(source)
    until_exit = replace(real, stop=np.where(real.is_last, exit[real.subject], real.stop))
    keys = pairs(events.subject, events.time)
    spells, parent = split(until_exit, keys)
    row_of_event = np.searchsorted(pairs(spells.subject, spells.stop), keys)
    history = single_events(np.zeros((len(spells), len(diagram.causes)), bool), len(diagram.illnesses))
    history.events[row_of_event, events.cause] = True

    entry_state = cohort.history.state[cohort.spells.is_first][spells.subject]
    reached = np.where(spells.is_first, entry_state, _UNCHANGED)
    for cause, (_, target) in diagram.transitions.items():
        reached[row_of_event[events.cause == cause]] = diagram.recorded.index(target)
    row_of_last_move = np.maximum.accumulate(np.where(reached != _UNCHANGED, np.arange(len(spells)), 0))
    reached = reached[row_of_last_move]
    state = np.where(spells.is_first, entry_state, np.roll(reached, 1))

    history = history._replace(state=state, reached=reached)
    rows = merge_spells(spells, history, cohort.spell_columns.iloc[source[parent]])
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
    by_illness = []
    for cause, examination in zip(diagram.illnesses, examinations):
        is_onset = events.cause == cause
        onset = np.full(len(drawn), np.inf)
        onset[events.subject[is_onset]] = events.time[is_onset]
        by_illness.append(examination.find(onset, drawn.exit, visits, rng))
    free, seen = np.transpose(by_illness, (1, 2, 0))
    spells = drawn.spells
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

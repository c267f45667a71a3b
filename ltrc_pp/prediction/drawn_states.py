"""What a study's examinations would have recorded of drawn moves between states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.examinations import NO_EXAMINATION
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.times import rounding
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.parameters.misread import MisreadBlock
from ltrc_pp.prediction.gaps import SHARE_NOT_SEEN_AGAIN, Gaps, depend_on_readings, gaps_of
from ltrc_pp.prediction.recalls import Due, Recalls, with_latest_exits
from ltrc_pp.prediction.schedules import OF_WHOLE, Schedule, draw_schedule, in_order_of_time, until_ending
from ltrc_pp.prediction.walks import DrawnEvents


class Examined(NamedTuple):
    """A drawn cohort's follow-up, and its visits."""

    cohort: Cohort
    visits: Schedule


def examiner_of(fitted: FittedModel, cohort: Cohort) -> "Examiner":
    """The examiner that keeps to the real study's kind of schedule."""
    diagram = fitted.design.formulas.diagram
    seen = cohort.seen_states
    assert seen is not None
    gaps = gaps_of(diagram, seen, ending_states(diagram, seen), cohort.weights)
    if depend_on_readings(diagram, seen, gaps):
        return RecallingExaminer(fitted, cohort, seen, gaps)
    return Examiner(fitted, cohort, seen)


class Examiner:
    """Examines drawn lives at the real cohort's own times, and at lent ones for those who outlive their real end."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, seen: SeenStates) -> None:
        self.fitted = fitted
        self.diagram = fitted.design.formulas.diagram
        self.ending_states = ending_states(self.diagram, seen)
        self.cohort = _ending_in(cohort, seen, self.ending_states)
        self.first = seen.select(seen.is_first)

        # The record of an exact entry is no appointment: it would not have been made had the entry come later.
        is_appointment = ~seen.is_first & ~seen.is_entry(self.diagram)
        self.code_at_visit = codes_at(seen.select(is_appointment), cohort.visit_subject, cohort.visit_time)
        self.first_visit = _visits_of(self.first, cohort.visit_subject, cohort.visit_time)
        self.use_at_close = _use_of_codes(self.diagram, seen.code[is_appointment & seen.is_last])
        self.use_before_close = _use_of_codes(self.diagram, seen.code[is_appointment & ~seen.is_last])

    def lasting(self, cohort: Cohort) -> Cohort:
        """The cohort whose lives must be drawn, for them to last through any schedule."""
        return cohort

    def examine(self, x: Array, moves: DrawnEvents, rng: np.random.Generator) -> Examined:
        """Follow each subject to their last examination, or until they are found in a state that ends follow-up."""
        censoring, visits = draw_schedule(self.cohort, rng)
        due = self._appointments(visits, censoring)
        # After a subject's last examination nobody would have recorded that they lived, so no death counts either.
        stop = self.first.time.copy()
        np.maximum.at(stop, due.subject, due.time)

        readings = self._readings(x, self._stays(moves), due, rng)
        entries = self._entries(moves)
        entries = entries.select(entries.time <= stop[entries.subject])
        seen = self._until_end(_merged(self.first, readings, entries))

        drawn = _with_examinations(self.diagram, self.cohort, seen)
        has_ended = np.isin(seen.code[seen.is_last], self.ending_states)
        time_of_ending = np.where(has_ended, drawn.exit, np.inf)
        visits = until_ending(self.cohort, visits, stop, time_of_ending, cause=np.where(has_ended, drawn.ending, -1))
        return Examined(drawn, self._with_entries(visits, seen.select(seen.is_entry(self.diagram))))

    def _appointments(self, visits: Schedule, censoring: Array) -> Due:
        """The examinations that are due after entry."""
        visits = in_order_of_time(visits)
        due = SeenStates(visits.subject, visits.time, self.code_at_visit[visits.source])
        due = due.select((due.code != NO_EXAMINATION) & (due.time <= censoring[due.subject]))
        is_repeated = ~due.is_first & (np.diff(due.time, prepend=-np.inf) <= rounding(due.time))
        due = due.select(~is_repeated)
        return Due(due.subject, due.time, real_code=due.code, is_closing=due.is_last)

    def _stays(self, moves: DrawnEvents) -> SeenStates:
        """The beginning of each stay in a true state."""
        return _merged(self.first, SeenStates(moves.subject, moves.time, moves.state))

    def _entries(self, moves: DrawnEvents) -> SeenStates:
        """The records of all entries into exact states."""
        return SeenStates(moves.subject, moves.time, moves.state).select(np.isin(moves.state, self.diagram.exact))

    def _readings(self, x: Array, stays: SeenStates, due: Due, rng: np.random.Generator) -> SeenStates:
        """What some examinations record."""
        true_states = stays.code[latest_before(pairs(stays.subject, stays.time), due.subject, due.time)]
        codes = self._coarsened(self._read(x, true_states, rng), true_states, due, rng)
        return SeenStates(due.subject, due.time, codes)

    def _read(self, x: Array, true_states: Array, rng: np.random.Generator) -> Array:
        """The state that each true one is taken for."""
        if not self.diagram.mistakes:
            return true_states
        structure = self.fitted.structure
        of_mistakes = structure.values_of(MisreadBlock.name, structure.unpack(self.fitted.theta_at(x)))
        chances = np.eye(len(self.diagram.names))
        for (true, read), chance in zip(self.diagram.mistakes, of_mistakes.values()):
            chances[true, read] += chance
            chances[true, true] -= chance
        return rng.multinomial(1, chances[true_states]).argmax(axis=1)

    def _coarsened(self, readings: Array, true_states: Array, due: Due, rng: np.random.Generator) -> Array:
        """The readings, with a code for several states wherever the real examination would have given one.

        One that found none of a code's states does not show whether it would have. It does as often as those that did,
        and that were likewise the last of a follow-up or not, since a code such as "alive" is kept for the last.
        """
        meanings = self.diagram.meanings
        codes = readings
        for code in range(len(self.diagram.recorded), len(meanings)):
            is_shown = (meanings & meanings[code]).any(axis=1)[due.real_code] & (due.real_code != NO_EXAMINATION)
            is_used = due.real_code == code
            share = np.where(due.is_closing, self.use_at_close[code], self.use_before_close[code])
            would_be_used = np.where(is_shown, is_used, rng.random(len(codes)) < share)
            codes = np.where(would_be_used & meanings[code, true_states], code, codes)
        return codes

    def _until_end(self, seen: SeenStates) -> SeenStates:
        """Each subject's records up to the first that ends their follow-up."""
        is_end = np.isin(seen.code, self.ending_states)
        end = np.full(len(self.cohort), np.inf)
        np.minimum.at(end, seen.subject[is_end], seen.time[is_end])
        return seen.select(seen.time <= end[seen.subject])

    def _with_entries(self, visits: Schedule, entries: SeenStates) -> Schedule:
        """With a visit for each entry into an exact state, at which nothing is measured."""
        source = self.first_visit[entries.subject]
        added = Schedule.copying(self.cohort, source, subject=entries.subject, time=entries.time, lent=True)
        nothing = np.zeros(len(source), bool)
        added = added._replace(slot=np.full(len(source), OF_WHOLE), measures_part=nothing, measures_whole=nothing)
        return in_order_of_time(Schedule(*map(np.concatenate, zip(visits, added))))


class RecallingExaminer(Examiner):
    """Examines drawn lives at times that follow from their drawn readings, as the real times did from the real ones."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, seen: SeenStates, gaps: Gaps) -> None:
        super().__init__(fitted, cohort, seen)
        self.recalls = Recalls(self.diagram, cohort, seen, gaps)

    def lasting(self, cohort: Cohort) -> Cohort:
        return with_latest_exits(cohort)

    def examine(self, x: Array, moves: DrawnEvents, rng: np.random.Generator) -> Examined:
        stays = self._stays(moves)
        entries = self._entries(moves)
        latest = self.first
        is_entry = np.zeros(len(latest.code), bool)
        records = [latest]
        schedules = [self.recalls.own_visits()]
        while len(latest.code):
            goes_on = ~np.isin(latest.code, self.ending_states)
            due, visits = self.recalls.draw(latest.select(goes_on), is_entry[goes_on], rng)
            readings = self._readings(x, stays, due, rng)

            entry_time, entered = self._next_entries(entries, latest)
            is_entry = entry_time[due.subject] <= due.time
            time = np.minimum(due.time, entry_time[due.subject])
            latest = SeenStates(due.subject, time, np.where(is_entry, entered[due.subject], readings.code))
            records.append(latest)
            schedules.append(take(visits, visits.time < entry_time[visits.subject]))

        seen = _merged(*records)
        drawn = _with_examinations(self.diagram, self.cohort, seen)
        visits = Schedule(*map(np.concatenate, zip(*schedules)))
        visits = take(visits, visits.time <= (drawn.exit + rounding(drawn.exit))[visits.subject])
        return Examined(drawn, self._with_entries(visits, seen.select(seen.is_entry(self.diagram))))

    def _next_entries(self, entries: SeenStates, latest: SeenStates) -> tuple[Array, Array]:
        """For every subject, the time of the first entry after their latest record, or ∞, and the state entered."""
        since = np.full(len(self.cohort), np.inf)
        since[latest.subject] = latest.time
        later = _merged(entries.select(entries.time > since[entries.subject]))
        following = later.select(later.is_first)
        time = np.full(len(self.cohort), np.inf)
        time[following.subject] = following.time
        state = np.full(len(self.cohort), NO_EXAMINATION)
        state[following.subject] = following.code
        return time, state


def _use_of_codes(diagram: StateDiagram, codes: Array) -> Array:
    """For each code, its share among those of some examinations that found any of its states."""
    counts = np.bincount(codes, minlength=len(diagram.codes))
    overlaps = diagram.meanings @ diagram.meanings.T
    return counts / np.maximum(overlaps @ counts, 1)


def ending_states(diagram: StateDiagram, seen: SeenStates) -> list[int]:
    """The final states in which the real subjects were followed no further, which holds for every exact one."""
    ending = []
    for state in diagram.final:
        rows = np.flatnonzero(seen.code == state)
        _, firsts = np.unique(seen.subject[rows], return_index=True)
        is_last = seen.is_last[rows[firsts]]
        if is_last.sum() >= SHARE_NOT_SEEN_AGAIN * len(is_last):
            ending.append(state)
    return ending


def codes_at(seen: SeenStates, subject: Array, time: Array) -> Array:
    """The code at each of some visits, which are in order. Of several at one time, the first has it."""
    codes = np.full(len(time), NO_EXAMINATION)
    codes[_visits_of(seen, subject, time)] = seen.code
    return codes


def _visits_of(seen: SeenStates, subject: Array, time: Array) -> Array:
    """The first of some visits that is at the time of each examination."""
    return np.searchsorted(pairs(subject, time), pairs(seen.subject, seen.time - rounding(seen.time)))


def _merged(*parts: SeenStates) -> SeenStates:
    """Several sets of records as one, in order of subject and time."""
    seen = SeenStates(*map(np.concatenate, zip(*parts)))
    return take(seen, np.lexsort((seen.time, seen.subject)))


def _ending_in(cohort: Cohort, seen: SeenStates, states: list[int]) -> Cohort:
    """The cohort in which all are censored whose last examination did not find one of these states."""
    return replace(cohort, history=cohort.history._replace(reached=seen.reached(states)))


def _with_examinations(diagram: StateDiagram, cohort: Cohort, seen: SeenStates) -> Cohort:
    """The same subjects with other examinations, and without any visit."""
    examined = Cohort(
        ids=cohort.ids,
        weights=cohort.weights,
        causes=cohort.causes,
        spells=replace(cohort.spells, stop=seen.time[seen.is_last]),
        history=cohort.history,
        spell_columns=cohort.spell_columns,
        clusters=cohort.clusters,
        memberships=cohort.memberships,
        weight_type=cohort.weight_type,
        seen_states=seen,
    )
    return _ending_in(examined, seen, diagram.final)

"""Drawing each subject's events from a fit, one after the other, along the state diagram."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.rows import EXACT_LADDER, Resolution, ladder_of
from ltrc_pp.errors import DataError, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.drawn_hazards import Ahead, CommonClock, DrawnHazard, ResetClock, pieces_at_risk
from ltrc_pp.prediction.drawn_paths import roots_of_values
from ltrc_pp.prediction.entry_chances import FirstStateAtEntry, SurvivalToEntry
from ltrc_pp.prediction.landmarks import as_of, last_known_states

# The most events that are drawn for one subject.
_MOST_EVENTS = 5000
# The most candidates for the b of one subject who must have survived to entry.
_MOST_CANDIDATES = 1_000_000
# Each such subject's candidates in the first round, and the fewest in any.
_FIRST_CANDIDATES = 4
# The factor by which those grow from round to round,
_GROWTH = 4
# up to so many for one subject,
_MOST_FOR_ONE = 50_000
# and so many for all together.
_MOST_FOR_ALL = 200_000
# Stands for the target of a cause whose event cannot come in some state.
_NO_MOVE = -1


class DrawnEvents(NamedTuple):
    """Events in order of subject and time."""

    subject: Array
    time: Array
    cause: Array
    state: Array  # just after it


def merged(parts: Iterable[DrawnEvents]) -> DrawnEvents:
    """Several sets of events as one. Of one subject's, those in an earlier set must be the earlier."""
    events = DrawnEvents(*map(np.concatenate, zip(*parts)))
    return take(events, np.argsort(events.subject, kind="stable"))


@dataclass
class _Whereabouts:
    """Where each subject's history has been drawn to."""

    state: Array  # (n,)
    time: Array  # (n,)
    zeros: Array  # (causes, n) when each cause's clock last started


class Walker:
    """Draws the fitted subjects' random effects and events anew, from their entries to where they could be followed."""

    most_candidates = _MOST_CANDIDATES

    def __init__(self, fitted: FittedModel, cohort: Cohort, classes: Array, resolution: Resolution) -> None:
        formulas = fitted.design.formulas
        cohort = cohort.in_classes(classes)
        self.fitted = fitted
        self.cohort = cohort
        self.classes = classes
        self.diagram = formulas.diagram
        self.pieces = pieces_at_risk(fitted, cohort)
        self.first_state = last_known_states(fitted, as_of(formulas, cohort, cohort.entry))

        on_pieces = resolution if resolution in EXACT_LADDER else ladder_of(fitted.design)[0]
        self.clocks: list[CommonClock | ResetClock] = []
        for cause, formula in enumerate(formulas.causes):
            if formula.outcome.resets:
                self.clocks.append(ResetClock(fitted, cohort, cause, self.pieces))
            else:
                self.clocks.append(CommonClock(fitted, cohort, cause, self.pieces, resolution=on_pieces))

        # By cause and state: where an event leads, and whether the cause's illness has begun.
        self.targets = np.full((len(formulas.causes), len(self.diagram.names)), _NO_MOVE)
        self.ill = np.zeros(self.targets.shape, bool)
        for cause in range(len(formulas.causes)):
            for move in self.diagram.ways(cause):
                self.targets[move.cause, move.source] = move.target
                self.ill[move.cause, move.source] = move.ill

        self._roots_of_values = lru_cache(maxsize=1)(
            lambda x: roots_of_values(fitted, cohort, fitted.theta_at(np.frombuffer(x)))
        )
        self.before_entry = fitted.truncation.before_entry(cohort)
        self.chance_of_entry: FirstStateAtEntry | SurvivalToEntry | None = None
        if len(self.before_entry):
            kind = FirstStateAtEntry if self.diagram.panel else SurvivalToEntry
            self.chance_of_entry = kind(fitted, cohort, self.before_entry, resolution)

    def effects(self, x: Array, chosen: Array, rng: np.random.Generator) -> Array:
        """b (·, q) of the marked subjects, given survival to entry where the likelihood conditions on that."""
        structure = self.fitted.structure
        parameters = structure.unpack(self.fitted.scaling.theta(x))
        mean, scale = structure.entry.at(parameters.entry, self.fitted.design.entry_columns(self.cohort))
        effects = self._from_population(x, rng, np.arange(len(self.cohort)), count=1)[:, :, 0]
        effects[:, : structure.effects] = mean + scale * effects[:, : structure.effects]
        if self.chance_of_entry is not None:
            late = self.before_entry.subject
            intervals = np.flatnonzero(chosen[late])
            effects[late[intervals]] = self._of_survivors(x, rng, intervals)
        return effects[chosen]

    def hazards(self, x: Array, effects: Array) -> list[Sequence[DrawnHazard]]:
        """The causes' hazards in each of Q cohorts, for b (n, q, Q)."""
        by_cause = [clock.drawn(x, effects) for clock in self.clocks]
        return list(zip(*by_cause))

    def events(self, hazards: Sequence[DrawnHazard], chosen: Array, rng: np.random.Generator) -> DrawnEvents:
        """The marked subjects' events, with no censoring."""
        rounds = []
        going_on = np.flatnonzero(chosen)
        for events, going_on in islice(self._rounds(hazards, chosen, rng), self.most_events):
            rounds.append(events)
            if not len(going_on):
                return merged(rounds)
        raise DataError(
            f"Under this fit ids {some(self.cohort.ids[going_on])} can have over {self.most_events:,} events, "
            "so they cannot be simulated. A frailty or an association may be too strong for the data."
        )

    @property
    def most_events(self) -> int:
        """The most events that are drawn for one subject."""
        return _MOST_EVENTS

    def drawn_until(self, events: DrawnEvents) -> Array:
        """For each subject, the time of their last event if they have the most that are drawn, and otherwise ∞."""
        counts = np.bincount(events.subject, minlength=len(self.cohort))
        has_most = counts >= self.most_events
        ends = np.full(len(counts), np.inf)
        ends[has_most] = events.time[np.cumsum(counts)[has_most] - 1]
        return ends

    def _rounds(
        self, hazards: Sequence[DrawnHazard], chosen: Array, rng: np.random.Generator
    ) -> Iterator[tuple[DrawnEvents, Array]]:
        """Each round draws the next event of all who can have another, and gives those who then still can."""
        pieces = self.pieces
        entry = self.cohort.entry
        now = _Whereabouts(self.first_state.copy(), time=entry.copy(), zeros=np.tile(entry, (len(hazards), 1)))
        place = np.flatnonzero(chosen[pieces.subject])  # of the pieces that still lie ahead
        while True:
            events = self._next_events(hazards, place, now, rng)
            self._move_on(now, events)

            subject = pieces.subject[place]
            survivors = events.subject[~np.isin(events.state, self.diagram.final)]
            goes_on = np.isin(subject, survivors, kind="table")
            place = place[goes_on & (pieces.stop[place] > now.time[subject])]
            yield events, pieces.subject[place]
            if not len(place):
                return

    def _move_on(self, now: _Whereabouts, events: DrawnEvents) -> None:
        """Take some subjects to just after their events."""
        now.state[events.subject] = events.state
        now.time[events.subject] = events.time
        for cause, zero in enumerate(now.zeros):
            restarts = np.isin(events.cause, self.diagram.restarting(cause))
            zero[events.subject[restarts]] = events.time[restarts]

    def _next_events(
        self, hazards: Sequence[DrawnHazard], place: Array, now: _Whereabouts, rng: np.random.Generator
    ) -> DrawnEvents:
        """The next event of each subject who has one on some pieces."""
        subject = self.pieces.subject[place]
        state = now.state[subject]
        start = np.maximum(self.pieces.start[place], now.time[subject])
        stop = self.pieces.stop[place]

        def ahead(cause: int, rows: Array | slice) -> Ahead:
            zero = now.zeros[cause][subject[rows]]
            left = Spells(subject[rows], start[rows], stop[rows])
            return Ahead(place[rows], left, zero=zero, ill=self.ill[cause][state[rows]])

        cumulative = np.zeros((len(place), len(hazards)))
        for index, hazard in enumerate(hazards):
            is_at_risk = self.targets[index][state] != _NO_MOVE
            at_risk = slice(None) if is_at_risk.all() else np.flatnonzero(is_at_risk)  # a slice copies nothing
            cumulative[at_risk, index] = np.maximum(hazard.over(ahead(index, at_risk)), 0)
        # The share of a piece's hazard at which each cause's event would come. Below 1, it comes on that piece.
        shares = rng.exponential(size=cumulative.shape) / cumulative
        piece, cause = np.divmod(np.flatnonzero(shares < 1), len(hazards))

        # Only each subject's first piece with an event counts.
        first_piece = np.full(len(now.state), len(place))
        np.minimum.at(first_piece, subject[piece], piece)
        is_first = piece == first_piece[subject[piece]]
        piece = piece[is_first]
        cause = cause[is_first]
        share = shares[piece, cause]
        time = np.empty(len(piece))
        for index in np.unique(cause):
            rows = cause == index
            time[rows] = hazards[index].time_at(ahead(index, piece[rows]), share[rows])

        # On that piece the earliest event counts, and of two at one time the one with the smaller share.
        order = np.lexsort((share, time, piece))
        movers, first_in_order = np.unique(subject[piece[order]], return_index=True)
        earliest = order[first_in_order]
        new_state = self.targets[cause[earliest], now.state[movers]]
        return DrawnEvents(movers, time[earliest], cause[earliest], new_state)

    def _from_population(self, x: Array, rng: np.random.Generator, subjects: Array, count: int) -> Array:
        """Draws of b from its distribution in some subjects' latent classes: (n, q, count)."""
        classes = self.classes[subjects]
        structure = self.fitted.structure
        parameters = structure.unpack(self.fitted.scaling.theta(x))
        effects = np.empty((len(classes), structure.effects, count))
        for level, factor in enumerate(structure.class_factors(parameters)):
            is_member = classes == level
            of_class = parameters._replace(factor=factor)
            effects[is_member] = structure.distribution.draw_effects(rng, is_member.sum(), count, of_class)
        roots = self._roots_of_values(x.tobytes())[subjects]
        return np.hstack([effects, roots @ rng.standard_normal((len(subjects), roots.shape[2], count))])

    def _of_survivors(self, x: Array, rng: np.random.Generator, intervals: Array) -> Array:
        """b given survival over some intervals before entry, by drawing from the population until someone survives."""
        assert self.chance_of_entry is not None
        subjects = self.before_entry.subject[intervals]
        effects = np.empty((len(subjects), self.fitted.structure.dimensions))
        waiting = np.arange(len(subjects))  # those who have no survivor yet
        tried = 0
        count = _FIRST_CANDIDATES
        while len(waiting):
            if tried > self.most_candidates:
                effects[waiting] = self._without_survivors(x, rng, intervals[waiting])
                break
            candidates = self._from_population(x, rng, subjects[waiting], count)
            log_chances = self.chance_of_entry.log_chances(x, intervals[waiting], candidates)
            survives = -log_chances < rng.exponential(size=(len(waiting), count))
            effects[waiting] = candidates[np.arange(len(waiting)), :, survives.argmax(axis=1)]
            waiting = waiting[~survives.any(axis=1)]
            tried += count
            most = min(_MOST_FOR_ALL // max(len(waiting), 1), _MOST_FOR_ONE)
            count = max(min(_GROWTH * count, most), _FIRST_CANDIDATES)
        return effects

    def _without_survivors(self, x: Array, rng: np.random.Generator, intervals: Array) -> Array:
        """b for the intervals before entry that none of the most candidates has survived."""
        ids = self.cohort.ids[self.before_entry.subject[intervals]]
        raise DataError(
            f"Under this fit hardly anyone survives to the entry of ids {some(ids)}, so they cannot be simulated. "
            "The model may not hold before entry: try the modified likelihood."
        )

"""Drawing each subject's events from a fit, one after the other, along the state diagram."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, expand, spaced, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import EXACT_LADDER, LADDER, Resolution
from ltrc_pp.errors import DataError, require_memory, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, relative_risk_at
from ltrc_pp.prediction.cumulative import Exposure
from ltrc_pp.prediction.hazards import Case, baseline_lookup, exposure_to
from ltrc_pp.prediction.landmarks import as_of, last_known_states
from ltrc_pp.prediction.schedules import longest_follow_up

_PERIODS = 200  # within each, the hazard keeps the baseline's steps, and is otherwise taken as constant
_MOST_PIECES = 2_000_000
_MOST_CANDIDATES = 1_000_000  # for one subject who must have survived to entry
_MOST_EVENTS = 5000  # for one subject
_TABLE = 2000  # times among which a smooth Λ on a clock that resets is interpolated


class DrawnEvents(NamedTuple):
    """Events in order of subject and time."""

    subject: Array
    time: Array
    cause: Array
    state: Array  # just after it


class Ahead(NamedTuple):
    """What is left of some pieces, for subjects whose histories are drawn up to their starts."""

    place: Array  # among all pieces
    spells: Spells
    zero: Array  # when the cause's clock last started
    ill: Array  # whether the illness that changes its hazard has begun


class DrawnHazard(NamedTuple):
    """A cause's hazard at given parameters and random effects."""

    over: Callable[[Ahead], Array]  # H on each piece
    time_at: Callable[[Ahead, Array], Array]  # when a share of that has passed


class CommonClock:
    """A cause whose hazard on each piece is the same whatever came before."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, cause: int, pieces: Spells, rows: Resolution) -> None:
        self.fitted, self.cause, self.pieces = fitted, cause, pieces
        self.stratum = strata_at(fitted.design, fitted.design.causes[cause], cohort, pieces.subject, pieces.stop)
        variants = sorted({move.ill for move in fitted.design.formulas.diagram.ways(cause)})
        self.exposures = [exposure_to(fitted, cohort, cause, ill, pieces, 1, rows) for ill in variants]

    def drawn(self, x: Array, effects: Array) -> DrawnHazard:
        """Its hazard at x, for b (n, q)."""
        fitted, pieces, units = self.fitted, self.pieces, np.arange(len(self.pieces))
        whole = np.array([hazards_at(own, x, units, effects[pieces.subject, :, None])[:, 0] for own in self.exposures])

        def over(ahead: Ahead) -> Array:
            hazards = whole[ahead.ill.astype(int), ahead.place]
            begun = (ahead.spells.start > pieces.start[ahead.place]) & (hazards > 0)
            for stratum in np.unique(self.stratum[ahead.place[begun]]):
                place = ahead.place[rows := begun & (self.stratum[ahead.place] == stratum)]
                times = np.array([pieces.start[place], ahead.spells.start[rows], pieces.stop[place]])
                first, now, last = fitted.centred_hazard(x, times, self.cause, stratum)
                hazards[rows] *= np.nan_to_num((last - now) / (last - first))
            return hazards

        def time_at(ahead: Ahead, share: Array) -> Array:
            times, strata = np.empty(len(share)), self.stratum[ahead.place]
            for stratum in np.unique(strata):
                jumps, rows = fitted.jumps_of(fitted.predictive_log_jumps(x), self.cause, stratum), strata == stratum
                baseline = fitted.design.causes[self.cause].baselines[stratum]
                times[rows] = baseline.time_at(jumps, ahead.spells.select(rows), share[rows])
            return times

        return DrawnHazard(over, time_at)


class ResetClock:
    """A cause whose baseline starts anew. On each piece it is multiplied by exp(η) in the piece's middle."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, cause: int, pieces: Spells, rows: Resolution) -> None:
        self.fitted, self.cause, self.pieces, own = fitted, cause, pieces, fitted.design.causes[cause]
        self.stratum = strata_at(fitted.design, own, cohort, pieces.subject, pieces.stop)
        middle = np.maximum((pieces.start + pieces.stop) / 2, np.nextafter(pieces.start, np.inf))
        self.rows = rows_at(fitted.design, own, cohort, pieces.subject[:, None], middle[:, None])

    def drawn(self, x: Array, effects: Array) -> DrawnHazard:
        """Its hazard at x, for b (n, q)."""
        fitted, points = self.fitted, as_points(effects[self.pieces.subject])
        logs = relative_risk_at(fitted.structure, self.cause, fitted.theta_at(x), self.rows, *points)
        rate = np.exp(np.fmin(logs[:, 0, 0], 200))
        lookup = baseline_lookup(fitted, self.cause, [Case(x)], fitted.design.time_scale, _TABLE)

        def baseline(ahead: Ahead, time: Array) -> Array:
            return lookup(self.stratum[ahead.place, None], (time - ahead.zero)[:, None])[:, 0, 0]

        def over(ahead: Ahead) -> Array:
            return rate[ahead.place] * (baseline(ahead, ahead.spells.stop) - baseline(ahead, ahead.spells.start))

        def time_at(ahead: Ahead, share: Array) -> Array:
            low, high = ahead.spells.start, ahead.spells.stop
            wanted = (1 - share) * baseline(ahead, low) + share * baseline(ahead, high)
            for _ in range(30):
                reached = baseline(ahead, middle := (low + high) / 2) >= wanted
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            # The lookup meets a jump a little early, to allow for rounding.
            return np.minimum(high + 2e-9 * fitted.design.time_scale, ahead.spells.stop)

        return DrawnHazard(over, time_at)


class Walker:
    """Draws the fitted subjects' random effects and events anew, from their entries to where they could be followed."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, classes: Array, resolution: Resolution) -> None:
        cohort, self.classes = cohort.in_classes(classes), classes
        formulas, self.fitted, self.cohort = fitted.design.formulas, fitted, cohort
        self.diagram, self.pieces = formulas.diagram, _pieces(fitted, cohort)
        self.first_state = last_known_states(fitted, as_of(formulas, cohort, cohort.entry))
        rows = resolution if resolution in EXACT_LADDER else LADDER[0]
        self.clocks = [
            (ResetClock if own.outcome.resets else CommonClock)(fitted, cohort, cause, self.pieces, rows)
            for cause, own in enumerate(formulas.causes)
        ]
        self.targets = np.full((len(formulas.causes), len(self.diagram.names)), -1)  # by cause and source
        self.ill = np.zeros(self.targets.shape, bool)
        for move in (move for cause in range(len(formulas.causes)) for move in self.diagram.ways(cause)):
            self.targets[move.cause, move.source], self.ill[move.cause, move.source] = move.target, move.ill
        self.waiting = fitted.truncation.before_entry(cohort)
        barring = self.diagram.barring if len(self.waiting) else []
        self.before = [exposure_to(fitted, cohort, cause, False, self.waiting, 1, resolution) for cause in barring]

    def effects(self, x: Array, rng: np.random.Generator) -> Array:
        """b (n, q), given survival to entry where the likelihood conditions on that."""
        structure = self.fitted.structure
        late = self.waiting.subject
        entries = structure.unpack(self.fitted.scaling.theta(x)).entry
        mean, scale = structure.entry.at(entries, self.fitted.design.entry_columns(self.cohort))
        effects = mean + scale * self._prior(x, rng, self.classes, 1)[:, :, 0]
        if self.before:
            effects[late] = self._survivors(x, rng, self.cohort.ids[late], self.classes[late])
        return effects

    def events(self, x: Array, effects: Array, rng: np.random.Generator) -> DrawnEvents:
        """Everyone's events, with no censoring."""
        pieces, causes = self.pieces, [each.drawn(x, effects) for each in self.clocks]
        state, now, place = self.first_state.copy(), self.cohort.entry.copy(), np.arange(len(self.pieces))
        zeros, rounds = np.tile(now, (len(causes), 1)), []
        for _ in range(_MOST_EVENTS):
            subject = pieces.subject[place]
            spells = Spells(subject, np.maximum(pieces.start[place], now[subject]), pieces.stop[place])
            rounds.append(new := self._next(causes, place, spells, state, zeros, rng))
            state[new.subject], now[new.subject] = new.state, new.time
            for cause, zero in enumerate(zeros):
                restarts = np.isin(new.cause, self.diagram.restarting(cause))
                zero[new.subject[restarts]] = new.time[restarts]
            going = np.isin(subject, new.subject[~np.isin(new.state, self.diagram.final)], kind="table")
            if not len(place := place[going & (spells.stop > now[subject])]):
                events = DrawnEvents(*map(np.concatenate, zip(*rounds)))
                return take(events, np.argsort(events.subject, kind="stable"))
        raise DataError(
            f"Under this fit ids {some(self.cohort.ids[pieces.subject[place]])} can have over {_MOST_EVENTS:,} events, "
            "so they cannot be simulated. A frailty or an association may be too strong for the data."
        )

    def _next(
        self,
        causes: list[DrawnHazard],
        place: Array,
        spells: Spells,
        state: Array,
        zeros: Array,
        rng: np.random.Generator,
    ) -> DrawnEvents:
        """The next event of each subject who has one."""

        def ahead(cause: int, rows: Array) -> Ahead:
            subject = spells.subject[rows]
            return Ahead(place[rows], spells.select(rows), zeros[cause, subject], self.ill[cause, state[subject]])

        hazards = np.zeros((len(place), len(causes)))
        for index, own in enumerate(causes):
            exposed = np.flatnonzero(self.targets[index, state[spells.subject]] >= 0)
            hazards[exposed, index] = np.maximum(own.over(ahead(index, exposed)), 0)
        shares = rng.exponential(size=hazards.shape) / hazards  # of the piece's hazard, at which the event would come
        piece, cause = np.nonzero(shares < 1)
        first = np.full(len(state), len(place))
        np.minimum.at(first, spells.subject[piece], piece)
        piece, cause = take((piece, cause), piece == first[spells.subject[piece]])
        share, time = shares[piece, cause], np.empty(len(piece))
        for index in np.unique(cause):
            rows = cause == index
            time[rows] = causes[index].time_at(ahead(index, piece[rows]), share[rows])
        order = np.lexsort((share, time, piece))
        subject, earliest = np.unique(spells.subject[piece[order]], return_index=True)
        time, cause = take((time, cause), order[earliest])
        return DrawnEvents(subject, time, cause, self.targets[cause, state[subject]])

    def _prior(self, x: Array, rng: np.random.Generator, classes: Array, each: int) -> Array:
        """Draws of b from its distribution in some latent classes (n,): (n, q, each)."""
        structure = self.fitted.structure
        parameters, effects = (
            structure.unpack(self.fitted.scaling.theta(x)),
            np.empty((len(classes), structure.effects, each)),
        )
        for level, factor in enumerate(structure.class_factors(parameters)):
            own = classes == level
            effects[own] = structure.distribution.draw_effects(rng, own.sum(), each, parameters._replace(factor=factor))
        return effects

    def _survivors(self, x: Array, rng: np.random.Generator, ids: pd.Index, classes: Array) -> Array:
        """b given survival to entry, by drawing from the population until someone survives."""
        effects, left = np.empty((len(ids), self.fitted.structure.effects)), np.arange(len(ids))
        tried, each = 0, 4
        while len(left):
            if tried > _MOST_CANDIDATES:
                raise DataError(
                    f"Under this fit hardly anyone survives to the entry of ids {some(ids[left])}, so "
                    "they cannot be simulated. The model may not hold before entry: try the modified likelihood."
                )
            candidates = self._prior(x, rng, classes[left], each)
            alive = sum(hazards_at(own, x, left, candidates) for own in self.before) < rng.exponential(
                size=(len(left), each)
            )
            effects[left] = candidates[np.arange(len(left)), :, alive.argmax(axis=1)]
            left, tried = left[~alive.any(axis=1)], tried + each
            each = int(np.clip(4 * each, 4, max(min(200_000 // max(len(left), 1), 50_000), 4)))
        return effects


def hazards_at(exposure: Exposure, x: Array, units: Array, effects: Array) -> Array:
    """One cause's H over some intervals, at b (intervals, q, Q): (intervals, Q)."""
    hazards = exposure.hazards(x, exposure.weights(x), units, *as_points(effects))[:, 0, 0]
    return np.where(np.isnan(hazards), np.inf, hazards)


def _pieces(fitted: FittedModel, cohort: Cohort) -> Spells:
    """Each subject's time at risk, out to where they could have been followed, in short pieces."""
    spells, events = cohort.spells, np.unique(fitted.event_times)
    spells = replace(spells, stop=np.where(spells.is_last, longest_follow_up(cohort)[spells.subject], spells.stop))
    for cause in fitted.design.causes:  # or the events of a brief window would be spread over its period
        spells = hazard_pieces(fitted.design, cause, cohort, spells)[0]
    stop = spells.stop
    periods = int(np.clip(_MOST_PIECES // len(cohort), 30, _PERIODS))
    edges = events[spaced(len(events), periods)] if len(events) else events
    if any(cause.outcome.resets for cause in cohort.causes):
        edges = np.union1d(edges, np.linspace(spells.start.min(), stop.max(), periods // 2))
    for cause in fitted.design.causes:
        edges = np.union1d(edges, cause.form.even_edges(spells.start.min(), stop.max(), periods // 2))
    first, last = np.searchsorted(edges, spells.start, side="right"), np.searchsorted(edges, stop)
    counts = np.where(stop > spells.start, last - first + 1, 0)
    require_memory(2e3 * counts.sum(), f"Simulating {len(cohort):,} subjects", "Simulate from a fit of fewer.")
    spell, place = expand(counts)
    padded, own = np.concatenate([[-np.inf], edges, [np.inf]]), first[spell] + place
    return Spells(
        spells.subject[spell], np.maximum(padded[own], spells.start[spell]), np.minimum(padded[own + 1], stop[spell])
    )

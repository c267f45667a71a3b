"""A cause's hazard on short pieces of each subject's time, from which the time of an event is drawn by inversion."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, expand, spaced, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.background import rates_at
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.errors import require_memory
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, relative_risk_at
from ltrc_pp.prediction.arithmetic import bisect, slices_of
from ltrc_pp.prediction.conditioning import CachedParameters
from ltrc_pp.prediction.cumulative import Exposure
from ltrc_pp.prediction.hazards import LOOKUP_SLACK, baseline_lookup, capped_risk, exposure_to
from ltrc_pp.prediction.schedules import longest_follow_up

# The periods of follow-up. Within each, the hazard keeps the baseline's steps, and is otherwise taken as constant.
_MOST_PERIODS = 200
# A cohort that would then have more pieces than this gets fewer periods,
_MOST_PIECES = 2_000_000
# but no fewer than this.
_FEWEST_PERIODS = 30
# The memory that is allowed for each piece, in bytes.
_BYTES_PER_PIECE = 2e3
# The times among which a smooth Λ on a clock that resets is interpolated.
_TABLE_SIZE = 2000
# Halvings of a piece in finding the time of an event on such a clock.
_HALVINGS = 30
# Pieces × cohorts whose hazards are computed in one call, which then stays in the processor's cache.
_CELLS_AT_ONCE = 100_000

# (strata (m, 1), times on a cause's clock (m, ·)) → Λ (m, ·, 1).
Lookup = Callable[[Array, Array], Array]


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

    def __init__(self, fitted: FittedModel, cohort: Cohort, cause: int, pieces: Spells, resolution: Resolution) -> None:
        design = fitted.design
        self.fitted = fitted
        self.cause = cause
        self.pieces = pieces
        self.stratum = strata_at(design, design.causes[cause], cohort, pieces.subject, pieces.stop)
        # One for the well, and a second for the ill if an illness changes the hazard.
        self.exposures = [
            exposure_to(fitted, cohort, cause, pieces, ill=ill, resolution=resolution)
            for ill in sorted({move.ill for move in design.formulas.diagram.ways(cause)})
        ]

    def drawn(self, x: Array, effects: Array) -> list[DrawnHazard]:
        """Its hazard at x in each of Q cohorts, for b (n, q, Q)."""
        on_whole_pieces = np.zeros((effects.shape[2], len(self.exposures), len(self.pieces)))
        for ill, exposure in enumerate(self.exposures):
            weights = exposure.weights(x)
            _, slots = exposure.causes[self.cause]
            has_hazard = weights[slots].any(axis=1) | bool(exposure.backgrounds)
            with_hazard = np.flatnonzero(has_hazard)  # a step baseline has no jump on the others
            for part in slices_of(len(with_hazard), most=_CELLS_AT_ONCE // effects.shape[2]):
                place = with_hazard[part]
                b = effects[self.pieces.subject[place]]
                on_whole_pieces[:, ill, place] = hazards_at(exposure, x, weights, place, b).T
        time_at = partial(self._time_at, x)
        return [DrawnHazard(partial(self._over, x, of_cohort), time_at) for of_cohort in on_whole_pieces]

    def _over(self, x: Array, on_whole_pieces: Array, ahead: Ahead) -> Array:
        """A piece that has begun keeps the share of its hazard that the baseline has left."""
        pieces = self.pieces
        hazards = on_whole_pieces[ahead.ill.astype(int), ahead.place]
        has_begun = (ahead.spells.start > pieces.start[ahead.place]) & (hazards > 0)
        if self.fitted.design.causes[self.cause].formula.background:  # the baseline is then only a part of the hazard
            whole = pieces.select(ahead.place[has_begun])
            hazards[has_begun] *= (whole.stop - ahead.spells.start[has_begun]) / (whole.stop - whole.start)
            return hazards
        for stratum in np.unique(self.stratum[ahead.place[has_begun]]):
            rows = has_begun & (self.stratum[ahead.place] == stratum)
            place = ahead.place[rows]
            times = np.array([pieces.start[place], ahead.spells.start[rows], pieces.stop[place]])
            at_start, so_far, at_stop = self.fitted.centred_hazard(x, times, self.cause, stratum)
            hazards[rows] *= np.nan_to_num((at_stop - so_far) / (at_stop - at_start))
        return hazards

    def _time_at(self, x: Array, ahead: Ahead, share: Array) -> Array:
        fitted = self.fitted
        times = np.empty(len(share))
        strata = self.stratum[ahead.place]
        for stratum in np.unique(strata):
            rows = strata == stratum
            jumps = fitted.jumps_of(fitted.predictive_log_jumps(x), self.cause, stratum)
            baseline = fitted.design.causes[self.cause].baselines[stratum]
            times[rows] = baseline.time_at(jumps, ahead.spells.select(rows), share[rows])
        return times


class ResetClock:
    """A cause whose baseline starts anew. On each piece it is multiplied by exp(η) in the piece's middle."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, cause: int, pieces: Spells) -> None:
        design = fitted.design
        self.fitted = fitted
        self.cause = cause
        self.pieces = pieces
        self.stratum = strata_at(design, design.causes[cause], cohort, pieces.subject, pieces.stop)
        middle = np.maximum((pieces.start + pieces.stop) / 2, np.nextafter(pieces.start, np.inf))
        self.rows = rows_at(design, design.causes[cause], cohort, pieces.subject[:, None], middle[:, None])
        self.background = np.zeros(len(pieces))  # its rate there
        if design.causes[cause].formula.background:
            self.background = rates_at(design, design.causes[cause], cohort, pieces.subject, middle)

    def drawn(self, x: Array, effects: Array) -> list[DrawnHazard]:
        """Its hazard at x in each of Q cohorts, for b (n, q, Q)."""
        fitted = self.fitted
        theta = fitted.theta_at(x)
        risks = np.empty((effects.shape[2], len(self.pieces)))
        for part in slices_of(len(self.pieces), most=_CELLS_AT_ONCE // effects.shape[2]):
            points = as_points(effects[self.pieces.subject[part]])
            log_risks = relative_risk_at(fitted.structure, self.cause, theta, take(self.rows, part), *points)
            risks[:, part] = capped_risk(log_risks[:, 0]).T
        span = fitted.design.time_scale
        lookup = baseline_lookup(fitted, self.cause, [CachedParameters(x)], longest=span, table_size=_TABLE_SIZE)
        return [DrawnHazard(partial(self._over, lookup, risk), partial(self._time_at, lookup, risk)) for risk in risks]

    def _until(self, lookup: Lookup, risk: Array, ahead: Ahead, time: Array) -> Array:
        """H up to some times, but for a constant on each piece."""
        on_clock = time - ahead.zero
        baseline = lookup(self.stratum[ahead.place, None], on_clock[:, None])[:, 0, 0]
        return risk[ahead.place] * baseline + self.background[ahead.place] * on_clock

    def _over(self, lookup: Lookup, risk: Array, ahead: Ahead) -> Array:
        until = partial(self._until, lookup, risk, ahead)
        return until(ahead.spells.stop) - until(ahead.spells.start)

    def _time_at(self, lookup: Lookup, risk: Array, ahead: Ahead, share: Array) -> Array:
        until = partial(self._until, lookup, risk, ahead)
        start = ahead.spells.start
        stop = ahead.spells.stop
        wanted = (1 - share) * until(start) + share * until(stop)
        time = bisect(lambda middle: until(middle) >= wanted, start, stop, _HALVINGS)
        # The lookup meets a jump a little early, to allow for rounding.
        return np.minimum(time + 2 * LOOKUP_SLACK * self.fitted.design.time_scale, stop)


def hazards_at(exposure: Exposure, x: Array, weights: Array, units: Array, effects: Array) -> Array:
    """One cause's H over some intervals, at b (intervals, q, Q): (intervals, Q)."""
    hazards = exposure.hazards(x, weights, units, *as_points(effects))[:, 0, 0]
    return np.where(np.isnan(hazards), np.inf, hazards)


def pieces_at_risk(fitted: FittedModel, cohort: Cohort) -> Spells:
    """Each subject's time at risk, out to where they could have been followed, in short pieces."""
    spells = cohort.spells
    spells = replace(spells, stop=np.where(spells.is_last, longest_follow_up(cohort)[spells.subject], spells.stop))
    for cause in fitted.design.causes:  # or the events of a brief window would be spread over its period
        spells, _ = hazard_pieces(fitted.design, cause, cohort, spells)
    edges = _edges_of_periods(fitted, cohort, start=spells.start.min(), stop=spells.stop.max())

    first_period = np.searchsorted(edges, spells.start, side="right")
    last_period = np.searchsorted(edges, spells.stop)
    counts = np.where(spells.stop > spells.start, last_period - first_period + 1, 0)
    size = _BYTES_PER_PIECE * counts.sum()
    require_memory(size, f"Simulating {len(cohort):,} subjects", "Simulate from a fit of fewer.")
    spell, place = expand(counts)
    period = first_period[spell] + place
    limits = np.concatenate([[-np.inf], edges, [np.inf]])
    return Spells(
        spells.subject[spell],
        start=np.maximum(limits[period], spells.start[spell]),
        stop=np.minimum(limits[period + 1], spells.stop[spell]),
    )


def _edges_of_periods(fitted: FittedModel, cohort: Cohort, start: float, stop: float) -> Array:
    """Some of the event times, and evenly spaced times too if a clock resets or a baseline asks for them."""
    periods = int(np.clip(_MOST_PIECES // len(cohort), _FEWEST_PERIODS, _MOST_PERIODS))
    edges = np.unique(fitted.event_times)
    if len(edges):
        edges = edges[spaced(len(edges), periods)]
    if any(cause.outcome.resets for cause in cohort.causes):
        edges = np.union1d(edges, np.linspace(start, stop, periods // 2))
    for cause in fitted.design.causes:
        edges = np.union1d(edges, cause.form.even_edges(start, stop, periods // 2))
    return edges

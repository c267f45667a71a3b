"""Cohorts drawn from a fit: the same subjects, entries and covariates, with new random effects, events and visits."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, expand, spaced
from ltrc_pp.bayes.draws import posterior_xs, require_same_effects
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design import rows
from ltrc_pp.design.design import strata_at
from ltrc_pp.em.points import with_ones
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.errors import DataError, require_count, require_memory, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.visits import Readings, planned_readings, real_readings
from ltrc_pp.prediction.exposure import Exposure, expose
from ltrc_pp.prediction.schedules import Schedule, draw_schedule, longest_follow_up
from ltrc_pp.progress import counting, progress_bar

_PERIODS = 200  # within each, the hazard keeps the baseline's steps, and is otherwise taken as constant
_MOST_PIECES = 2_000_000
_MOST_CANDIDATES = 1_000_000  # for one subject who must have survived to entry


class Replicate(NamedTuple):
    """One drawn cohort."""

    exit: Array  # (n,)
    cause: Array  # (n,) −1 for the censored
    visits: Schedule
    responses: Mapping[int, Array]  # (visits,) per measured marker, NaN where it is not measured


def replicate(results: Results, count: int, posterior: Any, seed: int | None) -> Iterator[Replicate]:
    """Yield cohorts drawn at the estimates, or each at one of the draws of a `posterior`."""
    fitted, cohort, rng = results.fitted, results.cohort, np.random.default_rng(seed)
    require_count("replicates", count, 1)
    fitted.require_single(
        "Drawing cohorts from a fit",
        "The fit does not model stays or the visits at which an illness is looked for; datasets.simulate() can.",
    )
    xs = [fitted.x]
    if posterior is not None:
        require_same_effects(fitted, posterior)
        xs = posterior_xs(fitted, posterior, count)
    resolution, pieces = results.maximum.resolution, _pieces(fitted, cohort)
    during = _exposure(fitted, cohort, pieces, resolution if resolution in rows.EXACT_LADDER else rows.LADDER[0])
    late = np.flatnonzero((cohort.entry > cohort.origin) & fitted.conditional)
    waiting = Spells(late, np.full(len(late), cohort.origin), cohort.entry[late])
    before = _exposure(fitted, cohort, waiting, resolution) if len(late) else None
    measured = [real_readings(fitted.design, cohort, index) for index in fitted.design.formulas.measured]
    with progress_bar("Simulating", count, results.progressbar) as advance:
        for index in counting(range(count), advance):
            x = xs[index % len(xs)]
            with one_blas_thread(), np.errstate(all="ignore"):
                effects = _prior_effects(fitted, x, rng, len(cohort), 1)[:, :, 0]
                if before is not None:
                    effects[late] = _survivors_effects(before, x, rng, cohort.ids[late])
                time, cause = _first_events(during, cohort, pieces, x, effects, rng)
                stop, visits = draw_schedule(cohort, time, cause, rng)
                responses = {own.marker: _measure(fitted, cohort, own, visits, x, effects, rng) for own in measured}
            yield Replicate(np.minimum(time, stop), np.where(time <= stop, cause, -1), visits, responses)


def _pieces(fitted: FittedModel, cohort: Cohort) -> Spells:
    """Each subject's time at risk, out to where they could have been followed, in short pieces."""
    spells, events = cohort.spells, np.unique(fitted.grid.time)
    stop = np.where(spells.is_last, longest_follow_up(cohort)[spells.subject], spells.stop)
    periods = int(np.clip(_MOST_PIECES // len(cohort), 30, _PERIODS))
    edges = events[spaced(len(events), periods)]
    if len(fitted.design.steps) < len(fitted.design.causes):
        edges = np.union1d(edges, np.linspace(spells.start.min(), stop.max(), periods // 2))
    first, last = np.searchsorted(edges, spells.start, side="right"), np.searchsorted(edges, stop)
    counts = np.where(stop > spells.start, last - first + 1, 0)
    require_memory(2e3 * counts.sum(), f"Simulating {len(cohort):,} subjects", "Simulate from a fit of fewer.")
    spell, place = expand(counts)
    padded, own = np.concatenate([[-np.inf], edges, [np.inf]]), first[spell] + place
    return Spells(
        spells.subject[spell], np.maximum(padded[own], spells.start[spell]), np.minimum(padded[own + 1], stop[spell])
    )


def _exposure(fitted: FittedModel, cohort: Cohort, spells: Spells, resolution: rows.Resolution) -> Exposure:
    return expose(fitted, cohort, spells, np.arange(len(spells.subject)), len(spells.subject), 1, resolution)


def _prior_effects(fitted: FittedModel, x: Array, rng: np.random.Generator, count: int, each: int) -> Array:
    """Draws of b from its distribution: (count, q, each)."""
    structure = fitted.structure
    parts = structure.unpack(fitted.scaling.theta(x))
    effects = parts.factor @ rng.standard_normal((count, structure.effects, each))
    if structure.heavy:
        freedom = np.exp(parts.extras[-1][0])
        effects /= np.sqrt(rng.chisquare(freedom, (count, 1, each)) / freedom)
    return effects


def _hazards(exposure: Exposure, x: Array, units: Array, effects: Array) -> Array:
    """H over some intervals, at b (intervals, q, Q): (intervals, causes, Q)."""
    size = effects.shape[1]
    frame = np.broadcast_to(np.eye(size, size + 1, 1), (len(units), size, size + 1))
    hazards = exposure.hazards(x, exposure.weights(x), units, frame, with_ones(effects))[:, :, 0]
    return np.where(np.isnan(hazards), np.inf, hazards)


def _survivors_effects(before: Exposure, x: Array, rng: np.random.Generator, ids: pd.Index) -> Array:
    """b given survival to entry, by drawing from the population until someone survives."""
    effects, left = np.empty((len(ids), before.fitted.structure.effects)), np.arange(len(ids))
    tried, each = 0, 4
    while len(left):
        if tried > _MOST_CANDIDATES:
            raise DataError(
                f"Under this fit hardly anyone survives to the entry of ids {some(ids[left])}, so "
                "they cannot be simulated. The model may not hold before entry: try the modified likelihood."
            )
        candidates = _prior_effects(before.fitted, x, rng, len(left), each)
        alive = _hazards(before, x, left, candidates).sum(axis=1) < rng.exponential(size=(len(left), each))
        effects[left] = candidates[np.arange(len(left)), :, alive.argmax(axis=1)]
        left, tried = left[~alive.any(axis=1)], tried + each
        each = int(np.clip(4 * each, 4, max(min(200_000 // max(len(left), 1), 50_000), 4)))
    return effects


def _first_events(
    during: Exposure, cohort: Cohort, pieces: Spells, x: Array, effects: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each subject's event time, infinite if there is none, and its cause."""
    hazards = _hazards(during, x, np.arange(len(pieces.subject)), effects[pieces.subject, :, None])[:, :, 0]
    shares = rng.exponential(size=hazards.shape) / hazards  # of the piece's hazard, at which the event would come
    piece, cause = np.nonzero(shares < 1)
    share, time = shares[piece, cause], np.empty(len(piece))
    for index in np.unique(cause):
        own = cause == index
        time[own] = _time_at(during.fitted, cohort, x, index, pieces.select(piece[own]), share[own])
    order = np.lexsort((share, time, pieces.subject[piece]))
    subjects, first = np.unique(pieces.subject[piece[order]], return_index=True)
    times, causes = np.full(len(cohort), np.inf), np.full(len(cohort), -1)
    times[subjects], causes[subjects] = time[order[first]], cause[order[first]]
    return times, causes


def _time_at(fitted: FittedModel, cohort: Cohort, x: Array, cause: int, pieces: Spells, share: Array) -> Array:
    """The time by which a share of each piece's baseline hazard has passed."""
    if cause not in fitted.design.steps:
        return np.maximum(pieces.start + share * (pieces.stop - pieces.start), np.nextafter(pieces.start, np.inf))
    stratum = strata_at(fitted.design, fitted.design.causes[cause], cohort, pieces.subject, pieces.stop)
    first, last = (fitted.jumps.through(cause, stratum, edge) for edge in (pieces.start, pieces.stop))
    totals = np.append(0.0, np.cumsum(np.exp(x[fitted.scaling.size :])))
    place = np.searchsorted(totals, totals[first] + share * (totals[last] - totals[first]), side="right") - 1
    return np.where(last > first, fitted.jumps.time[np.clip(place, first, last - 1)], pieces.stop)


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
    parameters, marker = structure.unpack(fitted.scaling.theta(x)), structure.markers[real.marker]

    def draw(readings: Readings) -> Array:
        return marker.draw(rng, *readings.at(structure, parameters, effects[readings.own.subject]))

    response[kept] = draw(real)[np.cumsum(seen)[visits.source[kept]] - 1]
    if lent.any():
        response[lent] = draw(
            planned_readings(fitted.design, cohort, real.marker, visits.subject[lent], visits.time[lent])
        )
    return response

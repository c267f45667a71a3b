"""Cutting intervals of time where a design jumps or bends, so that it is smooth on each piece.

The functions that cut give the pieces, and for each piece the number of the interval that it came from.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.path_knots import Knots, delays_of
from ltrc_pp.design.switches import Switch, instants_of, switches_of
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm

# Lagged times are rounded to this many significant digits of the span of follow-up.
_LAGGED_DIGITS = 11


def hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    """Cut intervals into pieces on which a cause's hazard is smooth, and give each piece's interval."""
    pieces, interval = _hazard_pieces(design, cause, cohort, spells)
    if cohort.for_markers is cohort:
        return pieces, interval
    # The markers read other values of some covariates, which may change at other times.
    pieces, parent = _hazard_pieces(design, cause, cohort.for_markers, pieces)
    return pieces, interval[parent]


def _hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    formulas = design.formulas
    factors_by_lag = hazard_factors(design, cause)
    current_factors = factors_by_lag.pop(0.0)

    pieces, interval = smooth_pieces(formulas, cohort, current_factors, spells)
    pieces, parent = _at_switches(cohort, instants_of(formulas, current_factors), pieces)
    interval = interval[parent]
    pieces, parent = split(pieces, cohort.process(cause.formula.name).breaks)
    interval = interval[parent]
    for lag, factors in factors_by_lag.items():
        pieces, parent = split(pieces, _lagged_cuts(design, cohort, factors, spells, lag))
        interval = interval[parent]
    pieces, parent = split(pieces, _between_knots(design, cause, cohort))
    return pieces, interval[parent]


def _between_knots(design: Design, cause: CauseDesign, cohort: Cohort) -> Array:
    """The sorted (subject, time) keys at which a hazard goes on to read a process at another knot."""
    paths = [path for path in design.paths(cause) if design.formulas.processes_behind(path)]
    if not paths:
        return np.empty(0, complex)
    knots = Knots(design, cohort)
    return np.unique(np.concatenate([knots.cuts(delay) for delay in delays_of(paths)]))


def _lagged_cuts(design: Design, cohort: Cohort, factors: Sequence[Expression], spells: Spells, lag: float) -> Array:
    """The sorted (subject, time) keys at which expressions that are read at t − lag jump or bend."""
    decimals = _lagged_decimals(design)
    tick = 10.0**-decimals
    reach = Spells(spells.subject, spells.start - lag - tick, spells.stop - lag + tick)
    pieces, interval = smooth_pieces(design.formulas, cohort, factors, reach)
    starts_at_a_cut = np.diff(interval, prepend=-1) == 0
    cuts = pieces.select(starts_at_a_cut)
    # Each cut comes later by the lag: at the last time that `lagged` does not take past it.
    nearest = np.round(cuts.start, decimals)
    rounded_down = np.where(nearest > cuts.start, nearest - tick, nearest)
    return np.unique(pairs(cuts.subject, rounded_down + lag + tick / 2))


def hazard_factors(design: Design, cause: CauseDesign) -> dict[float, list[Expression]]:
    """The expressions that a cause's hazard depends on, by how long before the current time they are read."""
    factors = {0.0: [*cause.direct_factors, *cause.formula.reads.turns]}
    for path in design.paths(cause):
        of_path = [*design.formulas.path_factors(path), *design.formulas.turns_behind(path)]
        turns = path.weight.turns if isinstance(path, MarkerTerm) and path.weight else ()
        for lag in {path.lag + ago for ago in (0.0, *turns, path.window)}:
            factors.setdefault(lag, []).extend(of_path)
    return factors


def lagged(design: Design, time: Array, lag: float) -> Array:
    """t − lag, rounded so that 2.3 − 1 falls on the same side of a change at 1.3 as 1.3 does."""
    if not lag:
        return time
    return np.round(time - lag, _lagged_decimals(design))


def _lagged_decimals(design: Design) -> int:
    """The number of decimals that lagged times are rounded to."""
    return _LAGGED_DIGITS - int(np.ceil(np.log10(design.time_scale)))


def smooth_pieces(
    formulas: Formulas, cohort: Cohort, factors: Sequence[Expression], spells: Spells
) -> tuple[Spells, Array]:
    """Cut intervals into pieces on which some expressions are smooth, and give each piece's interval."""
    pieces, interval = split(spells, cohort.changes(formulas.covariates(factors)))
    pieces, parent = _at_switches(cohort, switches_of(formulas, factors), pieces)
    return pieces, interval[parent]


def _at_switches(cohort: Cohort, switches: Iterable[Switch], pieces: Spells) -> tuple[Spells, Array]:
    """Cut intervals, on which the covariates are constant, wherever a switch changes."""
    interval = np.arange(len(pieces))
    if not len(pieces):
        return pieces, interval
    for switch in switches:
        changing_piece, change_time = _changes_of(switch, cohort, pieces)
        # A change belongs to one piece, so the pieces are labelled by their numbers in place of their subjects.
        numbered = Spells(np.arange(len(pieces)), pieces.start, pieces.stop)
        finer, parent = split(numbered, np.unique(pairs(changing_piece, change_time)))
        pieces = Spells(pieces.subject[parent], finer.start, finer.stop)
        interval = interval[parent]
    return pieces, interval


def _changes_of(switch: Switch, cohort: Cohort, pieces: Spells) -> tuple[Array, Array]:
    """The piece and the time of each change of a switch, for the whole subject or for any of their parts."""
    covariates = switch.formulas.covariates([switch.expression])
    changing_piece, change_time = switch.changes(cohort.at(covariates, pieces.subject, pieces.stop), pieces)
    if not cohort.has_several_parts or cohort.carried.keys().isdisjoint(covariates):
        return changing_piece, change_time
    parts = cohort.by_part
    piece, slot = expand(cohort.part_counts[pieces.subject])
    in_parts = replace(pieces.select(piece), subject=cohort.parts.first[pieces.subject[piece]] + slot)
    has_values = np.ones(len(piece), bool)  # a covariate of the whole subject need not be on every part's rows
    for name in parts.carried.keys() & covariates:
        has_values &= np.isin(in_parts.subject, parts.carried[name].keys.real)
    in_parts = in_parts.select(has_values)
    changing, time = switch.changes(parts.at(covariates, in_parts.subject, in_parts.stop), in_parts)
    return np.append(changing_piece, piece[has_values][changing]), np.append(change_time, time)


def split(spells: Spells, keys: Array) -> tuple[Spells, Array]:
    """Cut intervals at the sorted (subject, time) keys inside them, and give each piece's interval."""
    if not len(keys):
        return spells, np.arange(len(spells))
    first_key = np.searchsorted(keys, pairs(spells.subject, spells.start), side="right")
    past_last_key = np.searchsorted(keys, pairs(spells.subject, spells.stop))
    cut_count = np.maximum(past_last_key - first_key, 0)
    interval, place = expand(cut_count + 1)
    start = np.where(place == 0, spells.start[interval], keys.imag[first_key[interval] + place - 1])
    next_start = np.roll(start, -1)
    stop = np.where(place == cut_count[interval], spells.stop[interval], next_start)
    return Spells(spells.subject[interval], start, stop), interval


def is_opaque(design: Design, cause: CauseDesign) -> bool:
    """Whether time passes through a function whose jumps and bends cannot be read from the formula."""
    formulas = design.formulas
    for factors in hazard_factors(design, cause).values():
        for factor in factors:
            if formulas.time not in factor.names:
                continue
            if not factor.is_listed or any(called(call) in formulas.context for call in factor.calls):
                return True
    return False

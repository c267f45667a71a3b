"""Cutting intervals of time where a design jumps or bends, so that it is smooth on each piece."""

from collections.abc import Iterable, Sequence

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.switches import Switch, instants_of, switches_of
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.formulas import Formulas


def hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    """Cut intervals into pieces on which a cause's hazard is smooth, and give each piece's interval."""
    pieces, parent = _hazard_pieces(design, cause, cohort, spells)
    if cohort.for_markers is cohort:
        return pieces, parent
    pieces, rows = _hazard_pieces(design, cause, cohort.for_markers, pieces)
    return pieces, parent[rows]


def _hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    formulas, factors, tick = design.formulas, hazard_factors(design, cause), _tick(design)[0]
    current = factors.pop(0.0)
    pieces, parent = smooth_pieces(formulas, cohort, current, spells)
    pieces, rows = _at_switches(cohort, instants_of(formulas, current), pieces)
    parent = parent[rows]
    pieces, rows = split(pieces, cohort.process(cause.formula.name).breaks)
    parent = parent[rows]
    for lag, own in factors.items():
        reach = Spells(spells.subject, spells.start - lag - tick, spells.stop - lag + tick)
        earlier, whole = smooth_pieces(formulas, cohort, own, reach)
        cuts = earlier.select(np.diff(whole, prepend=-1) == 0)
        # Each cut comes later by the lag: at the last time that `lagged` does not take past it.
        nearest = np.round(cuts.start, _tick(design)[1])
        later = nearest - tick * (nearest > cuts.start) + lag + tick / 2
        pieces, rows = split(pieces, np.unique(pairs(cuts.subject, later)))
        parent = parent[rows]
    return pieces, parent


def hazard_factors(design: Design, cause: CauseDesign) -> dict[float, list[Expression]]:
    """The expressions that a cause's hazard depends on, by how long before the current time they are read."""
    factors = {0.0: cause.own_factors}
    for path in design.paths(cause):
        for lag in {path.lag, path.lag + path.window}:
            factors.setdefault(lag, []).extend(design.formulas.path_factors(path))
    return factors


def lagged(design: Design, time: Array, lag: float) -> Array:
    """t − lag, rounded so that 2.3 − 1 falls on the same side of a change at 1.3 as 1.3 does."""
    return np.round(time - lag, _tick(design)[1]) if lag else time


def _tick(design: Design) -> tuple[float, int]:
    """The unit that lagged times are rounded to, and its number of decimals."""
    decimals = 11 - int(np.ceil(np.log10(design.time_scale)))
    return 10.0**-decimals, decimals


def smooth_pieces(
    formulas: Formulas, cohort: Cohort, factors: Sequence[Expression], spells: Spells
) -> tuple[Spells, Array]:
    """Cut intervals into pieces on which some expressions are smooth, and give each piece's interval."""
    pieces, parent = split(spells, cohort.changes(formulas.covariates(factors)))
    pieces, rows = _at_switches(cohort, switches_of(formulas, factors), pieces)
    return pieces, parent[rows]


def _at_switches(cohort: Cohort, switches: Iterable[Switch], pieces: Spells) -> tuple[Spells, Array]:
    """Cut intervals, on which the covariates are constant, wherever a switch changes."""
    parent = np.arange(len(pieces))
    for switch in switches if len(pieces) else ():
        columns = cohort.at(switch.formulas.covariates([switch.expression]), pieces.subject, pieces.stop)
        row, place = switch.changes(columns, pieces)
        by_row = Spells(np.arange(len(parent)), pieces.start, pieces.stop)
        finer, rows = split(by_row, np.unique(pairs(row, place)))
        pieces, parent = Spells(pieces.subject[rows], finer.start, finer.stop), parent[rows]
    return pieces, parent


def split(spells: Spells, keys: Array) -> tuple[Spells, Array]:
    """Cut intervals at the sorted (subject, time) keys inside them, and give each piece's interval."""
    if not len(keys):
        return spells, np.arange(len(spells.subject))
    first = np.searchsorted(keys, pairs(spells.subject, spells.start), side="right")
    inside = np.maximum(np.searchsorted(keys, pairs(spells.subject, spells.stop)) - first, 0)
    parent, place = expand(inside + 1)
    start = np.where(place == 0, spells.start[parent], keys.imag[first[parent] + place - 1])
    stop = np.where(place == inside[parent], spells.stop[parent], np.roll(start, -1))
    return Spells(spells.subject[parent], start, stop), parent


def is_opaque(design: Design, cause: CauseDesign) -> bool:
    """Whether time passes through a function whose jumps and bends cannot be read from the formula."""
    time, own = design.formulas.time, set(design.formulas.context)
    factors = [factor for group in hazard_factors(design, cause).values() for factor in group if time in factor.names]
    return any(not factor.is_listed or not own.isdisjoint(map(called, factor.calls)) for factor in factors)

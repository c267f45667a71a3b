"""Cutting intervals of time where a design jumps or bends, so that it is smooth on each piece."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import CauseDesign, Design, columns_at
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import BENT, SPLINES, STEPPED

_PROBES = 8  # a switch that flips and flips back between two probes is left to the refinement of the sums


def hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    """Cut intervals into pieces on which a cause's hazard is smooth, and give each piece's interval."""
    pieces, parent = _hazard_pieces(design, cause, cohort, spells)
    if cohort.for_markers is cohort:
        return pieces, parent
    pieces, rows = _hazard_pieces(design, cause, cohort.for_markers, pieces)
    return pieces, parent[rows]


def _hazard_pieces(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> tuple[Spells, Array]:
    formulas, factors, tick = design.formulas, hazard_factors(design, cause), _tick(design)[0]
    pieces, parent = smooth_pieces(formulas, cohort, factors.pop(0.0), spells)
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
    for switch, knots in _switches(factors, formulas.time):
        columns = columns_at(formulas, cohort, [switch], pieces.subject, pieces.stop)
        row, place = _changes(partial(_regime, switch, knots, columns, formulas), pieces)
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


def _switches(factors: Sequence[Expression], time: str) -> Iterator[tuple[Expression, Array | None]]:
    """Yield expressions that are constant on smooth pieces, or else stay between two of the given knots there."""
    seen = set()
    for factor in factors:
        for node, spline in _switch_nodes(factor.tree, time):
            knots = factor.memory.calls.get(ast.unparse(spline), {}).get("knots", ()) if spline else None
            key = ast.dump(spline or node), repr(factor.memory.calls)
            if key not in seen:
                seen.add(key)
                yield Expression(factor.text, node, factor.memory), None if knots is None else np.unique(knots)


def _switch_nodes(tree: ast.expr, time: str) -> Iterator[tuple[ast.expr, ast.Call | None]]:
    """Yield each switch, with the spline that it is the argument of, if any."""
    for node in reversed(list(ast.walk(tree))):  # inner switches first
        if time not in expressions.names_in(node):
            continue
        if isinstance(node, ast.Compare):
            yield node, None
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
            yield ast.BinOp(node.left, ast.FloorDiv(), node.right), None
        elif isinstance(node, ast.Call) and called(node) in STEPPED:
            yield node, None
        elif isinstance(node, ast.Call) and called(node) in SPLINES and node.args:
            yield node.args[0], node
        elif isinstance(node, ast.Call) and called(node) in BENT:
            own = [each for each in expressions.arguments(node) if getattr(each, "value", 0) is not None]
            for left, right in combinations(own if len(own) > 1 else [*own, ast.Constant(0)], 2):
                if time in expressions.names_in(switch := ast.Compare(left, [ast.Gt()], [right])):
                    yield switch, None


def _regime(
    switch: Expression, knots: Array | None, columns: Mapping[str, Any], formulas: Formulas, rows: Array, time: Array
) -> Array:
    values = {name: column[rows] for name, column in columns.items()} | {formulas.time: time}
    result = np.asarray(evaluate(switch, values, formulas.context), dtype=float)
    return np.nan_to_num(result) if knots is None else np.searchsorted(knots, result)


def _changes(regime: Callable[[Array, Array], Array], pieces: Spells) -> tuple[Array, Array]:
    """Find the rows and times at which a regime ends: the last floating-point number that is still in it."""
    every = np.arange(len(pieces.start))
    probes = np.linspace(np.nextafter(pieces.start, pieces.stop), pieces.stop, _PROBES + 1)
    step, row = np.nonzero(np.diff([regime(every, probe) for probe in probes], axis=0))
    low, end = probes[step, row], probes[step + 1, row]
    rows, places = [np.empty(0, int)], [np.empty(0)]
    while len(row):
        before, high = regime(row, low), end
        for _ in range(60):
            same = regime(row, middle := (low + high) / 2) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        rows.append(row)
        places.append(low)
        more = regime(row, high) != regime(row, end)
        row, low, end = row[more], high[more], end[more]
    return np.concatenate(rows), np.concatenate(places)

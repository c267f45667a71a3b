"""A trajectory's paths at any times, and from them the rows that a hazard is computed on.

Slopes and areas come from polynomial rules inside smooth pieces, so they are exact for polynomials and splines.
The areas of other trajectories are refined as `areas.py` says.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from ltrc_pp.arrays import Array, latest_before, map_leaves, pad, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.areas import curved_rule, cut_until_settled, mean_over
from ltrc_pp.design.cuts import lagged, smooth_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, columns_at, require_finite, strata_at
from ltrc_pp.design.groups import group_columns
from ltrc_pp.design.inputs import GroupRows, Path, Rows
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.errors import DataError, require_memory, some
from ltrc_pp.formulas.evaluation import Columns
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.nodes import WINDOWED, FrailtyTerm, MarkerTerm, RandomTerm
from ltrc_pp.formulas.reads import Reads


class _Stencil(NamedTuple):
    points: int
    share: float  # of the usual window


# The graph computes a curve at each of the points, so it gets fewer, closer together.
_STENCIL = _Stencil(7, 1.0)
_SHORT_STENCIL = _Stencil(3, 0.02)
_BYTES_FOR_A_NODE = 200  # of a curve's area: its time, its weight and its designs, with their copies


def rows_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Rows:
    """What a cause's hazard depends on. `subject` and `time` have one shape, which the result keeps."""
    shape, subject, time, offsets = time.shape, subject.ravel(), time.ravel(), cause.formula.offsets
    columns = columns_at(design.formulas, cohort, cause.own_factors, subject, time)
    covariates = cause.covariates.evaluate(columns, len(time))[:, 1:]
    require_finite(covariates, cause.names, cohort.ids, subject, "at a time at risk")
    process = cohort.process(cause.formula.name)
    if cause.formula.after:
        covariates = covariates * ~np.outer(process.is_well(subject, time), cause.after)
    baseline = np.empty((len(time), 0))
    if cause.form.width:
        stratum = strata_at(design, cause, cohort, subject, time)
        baseline = cause.baseline_columns(stratum, time - process.zero(subject, time))
    paths = tuple(path_at(design, term, cohort.for_markers, subject, time) for term in design.paths(cause))
    values = tuple(numbers_of(each, columns, design.formulas.context, len(time)) for each in offsets)
    for offset, own in zip(offsets, values):
        require_finite(own[:, None], [offset.text], cohort.ids, subject, "at a time at risk")
    read = _columns(design, cause.formula.reads, columns, cohort, subject)
    rows = Rows(time, covariates, baseline, paths, values, read, _groups(design, cause, columns, cohort, subject))
    return map_leaves(lambda array: np.ascontiguousarray(array).reshape(*shape, *array.shape[1:]), rows)


def path_at(design: Design, term: RandomTerm, cohort: Cohort, subject: Array, time: Array) -> Path:
    """The design of one marker's value, slope, area, deviation or effect, or of a frailty, with one row per time."""
    if isinstance(term, FrailtyTerm):
        return Path(np.empty((len(time), 0)), np.ones((len(time), 1)))
    marker = design.markers[term.marker]
    own, now, fixed = (design, marker, cohort, subject), lagged(design, time, term.lag), len(marker.fixed.names)
    origin = np.full(len(time), design.formulas.origin or 0.0)
    then = lagged(design, time, term.lag + term.window) if term.window else origin
    is_plain = not marker.formula.reads.nodes
    match term.function:
        case "value":
            path = _value(*own, now)
        case "slope" if term.window:
            ends = np.column_stack([now, then]), np.tile([1 / term.window, -1 / term.window], (len(time), 1))
            path = _weighted(*own, *ends)
        case "slope":
            path = _weighted(*own, *_stencil(*own, now, _STENCIL if is_plain else _SHORT_STENCIL))
        case "area" if is_plain:
            path = _split(*own, _area(*own, np.minimum(then, now), np.maximum(then, now)))
        case "area":
            path = _weighted(*own, *_quadrature(*own, np.minimum(then, now), np.maximum(then, now)))
        case "deviation":
            columns = columns_at(design.formulas, cohort, design.formulas.path_factors(term), subject, now)
            path = Path(np.zeros((len(time), fixed)), marker.evaluate_random(columns, len(time)))
        case _:
            unit = np.eye(len(marker.random_names))[np.full(len(time), marker.effect(term.effect))]
            path = Path(np.zeros((len(time), fixed)), unit)
    where = f"at a time where {term.function}({marker.formula.name}) is needed"
    if term.lag or term.window:
        where += ", which its lag or window may put before entry"
    _require_finite(design, term, path, cohort.ids, subject, where)
    return path


def is_summed(design: Design, term: RandomTerm) -> bool:
    """Whether a term's path holds the values that the graph must sum, as it does if they are no product of designs."""
    return (
        isinstance(term, MarkerTerm)
        and term.function in WINDOWED
        and bool(design.markers[term.marker].formula.reads.nodes)
    )


def path_on(design: Design, marker: MarkerDesign, columns: Columns, cohort: Cohort, subject: Array) -> Path:
    """The design of a trajectory's value on some rows, given all columns that it and those behind it read there."""
    time = columns[design.formulas.time]
    reads = tuple(
        path_on(design, design.markers[term.marker], columns, cohort, subject)
        if isinstance(term, MarkerTerm) and term == MarkerTerm("value", term.marker)
        else path_at(design, term, cohort, subject, time)
        for term in design.paths(marker)
    )
    own = _columns(design, marker.formula.reads, columns, cohort, subject)
    return marker.evaluate(columns, len(time))._replace(
        columns=own, reads=reads, groups=_groups(design, marker, columns, cohort, subject)
    )


def empty_path(design: Design, term: MarkerTerm) -> Path:
    """A path with no rows."""
    marker, value = design.markers[term.marker], MarkerTerm("value", term.marker)
    if is_summed(design, term):
        return Path(np.empty((0, 1)), np.empty((0, 0)), (), (empty_path(design, value),))
    reads = tuple(empty_path(design, each) for each in design.paths(marker) if isinstance(each, MarkerTerm))
    columns = (np.empty((0, 1)),) * len(marker.formula.reads.columns)
    shared = np.empty((0, len(design.groups.owned_by(marker.formula.name))))
    groups = (GroupRows(shared, shared),) if marker.groups else ()
    return Path(np.empty((0, len(marker.fixed.names))), np.empty((0, len(marker.random_names))), columns, reads, groups)


def _require_finite(design: Design, term: RandomTerm, path: Path, ids: pd.Index, subject: Array, where: str) -> None:
    if not isinstance(term, MarkerTerm):
        return
    if is_summed(design, term):
        count = path.fixed.shape[1]
        unfolded = map_leaves(lambda own: own.reshape(len(own) * count, own.shape[1] // count), path.reads[0])
        _require_finite(design, term._replace(function="value"), unfolded, ids, np.repeat(subject, count), where)
    else:
        require_finite_path(design, design.markers[term.marker], path, ids, subject, where)


def require_finite_path(
    design: Design, marker: MarkerDesign, path: Path, ids: pd.Index, subject: Array, where: str
) -> None:
    """Refuse a trajectory's design, or one behind it, with a value that is not finite."""
    require_finite(path.fixed, marker.fixed.names, ids, subject, where)
    require_finite(path.random, marker.random_names, ids, subject, where)
    for term, own in zip(design.paths(marker), path.reads):
        _require_finite(design, term, own, ids, subject, where)


def _columns(design: Design, reads: Reads, columns: Columns, cohort: Cohort, subject: Array) -> tuple[Array, ...]:
    """What a formula's curves and functions take from the tables."""
    values = [numbers_of(each, columns, design.formulas.context, len(subject))[:, None] for each in reads.columns]
    for expression, own in zip(reads.columns, values):
        require_finite(own, [expression.text], cohort.ids, subject, "where a curve or a marker term needs it")
    return tuple(values)


def _groups(
    design: Design, own: CauseDesign | MarkerDesign, columns: Columns, cohort: Cohort, subject: Array
) -> tuple[GroupRows, ...]:
    values = group_columns(own.groups, columns, len(subject))
    names = [name for matrix in own.groups for name in matrix.names]
    require_finite(values, names, cohort.ids, subject, "where a group's effect multiplies it")
    return design.group_rows(own, values, cohort, subject)


def _side_by_side(path: Path) -> Array:
    """All designs of a plain trajectory, which its slope and its area are linear in."""
    return np.hstack([path.fixed, path.random, *(each.columns for each in path.groups)])


def _split(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, designs: Array) -> Path:
    """The path that has those."""
    fixed, random, shared = np.hsplit(designs, np.cumsum([len(marker.fixed.names), len(marker.random_names)]))
    return Path(fixed, random, groups=design.group_rows(marker, shared, cohort, subject))


def _factors(design: Design, marker: MarkerDesign) -> list[Expression]:
    return design.formulas.path_factors(MarkerTerm("value", [each is marker for each in design.markers].index(True)))


def _value(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Path:
    return path_on(
        design, marker, columns_at(design.formulas, cohort, _factors(design, marker), subject, time), cohort, subject
    )


def _weighted(
    design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, times: Array, weights: Array
) -> Path:
    """The design of a weighted sum of values at some times (rows, K). If it is plain, the weights add up to 0."""
    path = _value(design, marker, cohort, np.repeat(subject, times.shape[1]), times.ravel())
    if marker.formula.reads.nodes:
        folded = map_leaves(lambda own: own.reshape(len(times), times.shape[1] * own.shape[1]), path)
        return Path(weights, np.empty((len(times), 0)), (), (folded,))
    designs = (flat := _side_by_side(path)).reshape(*times.shape, flat.shape[1])
    return _split(design, marker, cohort, subject, np.einsum("rk,rkc->rc", weights, designs - designs[:, :1]))


def _pieces(design: Design, marker: MarkerDesign, cohort: Cohort, wanted: Spells) -> Spells:
    """Smooth pieces that cover each subject's intervals."""
    present, place = np.unique(wanted.subject, return_inverse=True)
    np.minimum.at(start := np.full(len(present), np.inf), place, wanted.start)
    np.maximum.at(stop := np.full(len(present), -np.inf), place, wanted.stop)
    return smooth_pieces(design.formulas, cohort, _factors(design, marker), Spells(present, start, stop))[0]


def _stencil(
    design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array, stencil: _Stencil
) -> tuple[Array, Array]:
    """Times and weights that differentiate the polynomial through a short window that holds t and crosses no cut."""
    reach, nodes = design.time_scale / 100, chebyshev.chebpts1(stencil.points)
    # Near zero the window shrinks, since log t and √t turn ever faster there.
    width = np.clip(np.abs(time) / 8, reach * 1e-4 / stencil.share, reach) * stencil.share
    first = np.full(len(time), 0.0 if time.min() >= 0 else time.min() - reach)
    pieces = _pieces(design, marker, cohort, Spells(subject, first, time + reach))
    keys = pairs(pieces.subject, pieces.start)
    own = latest_before(keys, subject, time)
    start = np.maximum(pieces.start[own], time - width / 2)
    stop = np.minimum(pieces.stop[own], start + width)
    half = np.maximum(stop - start, 1e-100) / 2
    derivative = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)))
    weights = chebyshev.chebvander((time - start) / half - 1, len(nodes) - 2) @ derivative
    return start[:, None] + (stop - start)[:, None] * (nodes + 1) / 2, weights / half[:, None]


def _quadrature(
    design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, start: Array, stop: Array
) -> tuple[Array, Array]:
    """Times and weights for the mean over (start, stop], with Gauss-Legendre rules on each smooth piece of it."""
    pieces, row = smooth_pieces(design.formulas, cohort, _factors(design, marker), Spells(subject, start, stop))
    own, present = pad(np.bincount(row, minlength=len(subject)), np.arange(len(subject)))
    lengths = (pieces.stop - pieces.start)[own]
    nodes, weights = curved_rule(design.area_parts)
    count = lengths.size * len(nodes)
    request = f"The area of '{marker.formula.name}' at {count:,} times"
    require_memory(count * _BYTES_FOR_A_NODE, request, "Give it a shorter `window`.")
    shares = np.maximum(lengths, 1e-300) * present
    times = pieces.start[own, None] + lengths[:, :, None] * nodes
    weights = (shares / shares.sum(axis=1, keepdims=True))[:, :, None] * weights
    return times.reshape(len(subject), -1), weights.reshape(len(subject), -1)


def _area(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, start: Array, stop: Array) -> Array:
    """Average over (start, stop]: a part of the piece that holds each end, and the whole pieces between those."""

    def designs(subjects: Array, times: Array) -> Array:
        return _side_by_side(_value(design, marker, cohort, subjects, times))

    mean = partial(mean_over, designs)
    smooth = _pieces(design, marker, cohort, Spells(subject, start, stop))
    pieces, divergent = cut_until_settled(designs, smooth, design.time_scale)
    if len(divergent):
        raise DataError(
            f"The area of '{marker.formula.name}' does not settle (ids {some(cohort.ids[divergent])}). A term of its "
            "trajectory may have no integral, as 1 / time has none from 0; shift it, as in 1 / (time + 1). If it goes "
            "through thousands of cycles, give area() a `window`."
        )
    keys = pairs(pieces.subject, pieces.start)
    first, last = (latest_before(keys, subject, edge) for edge in (np.nextafter(start, np.inf), stop))
    result = mean(tail := Spells(subject, np.maximum(pieces.start[last], start), stop))
    if (long := first < last).any():
        head, tail = Spells(subject, start, pieces.stop[first]).select(long), tail.select(long)
        whole = mean(pieces) * (pieces.stop - pieces.start)[:, None]
        # A piece that is not finite must spoil the means that reach into it, and no others.
        totals, spoiled = np.cumsum(np.where(np.isfinite(whole), whole, 0), 0), np.cumsum(~np.isfinite(whole), 0)
        low, high = first[long], last[long] - 1
        between = np.where(spoiled[high] > spoiled[low], np.nan, totals[high] - totals[low])
        ends = mean(head) * (head.stop - head.start)[:, None] + result[long] * (tail.stop - tail.start)[:, None]
        result[long] = (ends + between) / (stop - start)[long, None]
    return result

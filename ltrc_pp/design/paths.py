"""A trajectory's paths at any times, and from them the rows that a hazard is computed on.

Slopes and areas come from polynomial rules inside smooth pieces, so they are exact for polynomials and splines.
The areas of other trajectories are refined as `areas.py` says.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from ltrc_pp.arrays import Array, latest_before, leaves, map_leaves, pad, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.areas import CURVED_NODES, curved_rule, cut_until_settled, mean_between
from ltrc_pp.design.cure import cure_offsets
from ltrc_pp.design.cuts import lagged, smooth_pieces
from ltrc_pp.design.design import SLOT, CauseDesign, Design, MarkerDesign, columns_at, require_finite, strata_at
from ltrc_pp.design.groups import group_columns
from ltrc_pp.design.inputs import GroupRows, PartRows, Path, Rows
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.design.past import WEIGHT_NODES, rule_for_lag, rule_for_weight
from ltrc_pp.design.path_knots import Knots
from ltrc_pp.errors import DataError, require_memory, some
from ltrc_pp.formulas.evaluation import Columns
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.nodes import WINDOWED, FrailtyTerm, MarkerTerm, RandomTerm
from ltrc_pp.formulas.reads import Reads


class _Stencil(NamedTuple):
    """The points around t that a slope is taken from."""

    points: int
    share: float  # of the usual window


# For a linear trajectory. It is exact up to degree 6.
_STENCIL = _Stencil(points=7, share=1.0)
# The graph computes a curve at each of the points, so a curve gets fewer, closer together.
_SHORT_STENCIL = _Stencil(points=3, share=0.02)
# The usual window of a slope is the span of follow-up over this.
_WINDOWS_IN_SPAN = 100
# Near zero it shrinks to |t| over this, since log t and √t turn ever faster there.
_WINDOWS_FROM_ZERO = 8
# But no stencil is narrower than this share of the usual window.
_NARROWEST_WINDOW = 1e-4
# Stands for the width of a slope's window that has none, so that it can be divided by.
_NO_WIDTH = 1e-100
# Stands for the length of an area's piece that has none, so that the mean over an instant is the value there.
_NO_LENGTH = 1e-300
# The memory for each node of a curve's area: its time, its weight and its designs, with their copies.
_BYTES_FOR_A_NODE = 200
# A design jumps at a cut if, this share of the span of follow-up to each side of it,
_BESIDE_A_CUT = 1e-9
# it differs by more than this share of its size.
_LEAST_JUMP = 1e-4
# A smooth maximum takes parts as tied if they differ by about this share of their marker's spread.
_SOFTNESS = 0.1


def rows_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Rows:
    """What a cause's hazard depends on. `subject` and `time` have one shape, which the result keeps."""

    def in_shape(array: Array) -> Array:
        return np.ascontiguousarray(array).reshape(*time.shape, *array.shape[1:])

    return map_leaves(in_shape, _flat_rows(design, cause, cohort, subject.ravel(), time.ravel()))


def _flat_rows(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Rows:
    formula = cause.formula
    process = cohort.process(formula.name)
    columns = columns_at(design.formulas, cohort, cause.direct_factors, subject, time)
    covariates = cause.covariates.evaluate(columns, len(time))[:, 1:]  # without the intercept
    require_finite(covariates, cause.names, cohort.ids, subject, where="at a time at risk")
    if formula.after:
        is_before_illness = np.outer(process.is_well(subject, time), cause.after)
        covariates = np.where(is_before_illness, 0.0, covariates)

    baseline = np.empty((len(time), 0))
    if cause.form.width:
        stratum = strata_at(design, cause, cohort, subject, time)
        baseline = cause.baseline_columns(stratum, time - process.zero(subject, time))

    paths = tuple(path_at(design, term, cohort.for_markers, subject, time) for term in design.paths(cause))
    offsets = tuple(numbers_of(offset, columns, design.formulas.context, len(time)) for offset in formula.offsets)
    for offset, values in zip(formula.offsets, offsets):
        require_finite(values[:, None], [offset.text], cohort.ids, subject, where="at a time at risk")
    return Rows(
        time=time,
        covariates=covariates,
        baseline=baseline,
        paths=paths,
        offsets=offsets + cure_offsets(design.formulas, formula, columns),
        columns=_read_columns(design, formula.reads, columns, cohort, subject),
        groups=_group_rows(design, cause, columns, cohort, subject),
    )


def path_at(design: Design, term: RandomTerm, cohort: Cohort, subject: Array, time: Array) -> Path:
    """The design of one marker's value, slope, area, deviation or effect, or of a frailty, with one row per time."""
    if isinstance(term, FrailtyTerm):
        return Path(fixed=np.empty((len(time), 0)), random=np.ones((len(time), 1)))
    if term.across:
        return _across_parts(design, term, cohort, subject, time)
    path = _marker_path(design, term, cohort, subject, time)
    where = f"at a time where {term.function}({design.markers[term.marker].formula.name}) is needed"
    if term.lag or term.window:
        where += ", which its lag or window may put before entry"
    _require_finite_term(design, term, path, cohort.ids, subject, where)
    return path


def _across_parts(design: Design, term: MarkerTerm, cohort: Cohort, subject: Array, time: Array) -> Path:
    """The paths of each subject's parts side by side, marked by 1 where the subject has that part."""
    width = design.sampling.parts
    has_part = np.arange(width) < np.maximum(cohort.part_counts, 1)[subject, None]
    part = cohort.parts.first[subject, None] + np.where(has_part, np.arange(width), 0)
    of_parts = path_at(design, term._replace(across=""), cohort.by_part, part.ravel(), np.repeat(time, width))
    side_by_side = map_leaves(lambda array: array.reshape(len(time), width * array.shape[1]), of_parts)

    softness = _SOFTNESS * (design.spreads[term.marker] if design.spreads else 1.0)
    if term.function == "slope":
        softness /= design.time_scale
    columns = (np.full((len(time), 1), softness),)
    return Path(fixed=has_part.astype(float), random=np.empty((len(time), 0)), columns=columns, reads=(side_by_side,))


def _marker_path(design: Design, term: MarkerTerm, cohort: Cohort, subject: Array, time: Array) -> Path:
    marker = design.markers[term.marker]
    kind = _CurvedPaths if marker.formula.reads.nodes else _LinearPaths
    knots = Knots(design, cohort) if design.formulas.processes_behind(term) else None
    paths = kind(design, term.marker, cohort, knots)
    now = lagged(design, time, term.lag)
    if term.window:
        window_start = lagged(design, time, term.lag + term.window)
    else:
        window_start = np.full(len(time), design.formulas.origin or 0.0)

    match term.function:
        case "value" if term.estimated_lag:
            return paths.between_lags(subject, time, term.lag, term.lag + term.window)
        case "area" if term.weight:
            return paths.weighted_mean(subject, now, window_start, term.weight.turns)
        case "value":
            return paths.value(subject, now)
        case "slope" if term.window:  # (m(now) − m(now − window)) / window
            weights = np.tile([1 / term.window, -1 / term.window], (len(time), 1))
            return paths.weighted_sum(subject, np.column_stack([now, window_start]), weights)
        case "slope":
            return paths.slope(subject, now)
        case "area":
            return paths.mean(Spells(subject, np.minimum(window_start, now), np.maximum(window_start, now)))
        case "deviation":
            columns = columns_at(design.formulas, cohort, design.formulas.path_factors(term), subject, now)
            random = marker.evaluate_random(columns, len(time))
        case _:  # one random effect
            random = np.zeros((len(time), len(marker.random_names)))
            random[:, marker.effect(term.effect)] = 1.0
    return Path(fixed=np.zeros((len(time), len(marker.fixed.names))), random=random)


def with_processes(design: Design, marker: int, path: Path, weights: Array) -> Path:
    """A path whose processes, and those that it reads, are these weighted sums (rows, K) of their values at knots."""
    reads = []
    for term, read in zip(design.paths(design.markers[marker]), path.reads):
        if isinstance(term, MarkerTerm) and design.formulas.processes_behind(term):
            read = with_processes(design, term.marker, read, weights)
        reads.append(read)
    return path._replace(reads=tuple(reads), processes=_of_kind(design, marker, "value", weights))


def _of_kind(design: Design, marker: int, kind: str, weights: Array) -> tuple[Array, ...]:
    """For each of a trajectory's own processes, weights for its "value" or "slope", and zeros for any other kind."""
    by_process = []
    for process in design.formulas.processes_in(marker):
        by_kind = [weights if other == kind else np.zeros_like(weights) for other in design.sampled_kinds(process)]
        by_process.append(np.hstack(by_kind))
    return tuple(by_process)


def is_summed(design: Design, term: RandomTerm) -> bool:
    """Whether a term's path holds values that the graph must sum, as that of a curve's slope or area does."""
    if not isinstance(term, MarkerTerm):
        return False
    is_curved = bool(design.markers[term.marker].formula.reads.nodes)
    return term.weighs_past or (term.function in WINDOWED and is_curved)


def path_on(design: Design, marker: MarkerDesign, columns: Columns, cohort: Cohort, subject: Array) -> Path:
    """The design of a trajectory's trend on some rows, given all columns that it and those behind it read there."""
    time = columns[design.formulas.time]
    reads = []
    for term in design.paths(marker):
        if isinstance(term, MarkerTerm) and term.is_current_value:
            reads.append(path_on(design, design.markers[term.marker], columns, cohort, subject))
        else:
            reads.append(path_at(design, term, cohort, subject, time))
    read_columns = _read_columns(design, marker.formula.reads, columns, cohort, subject)
    path = marker.evaluate(columns, len(time))
    groups = _group_rows(design, marker, columns, cohort, subject)
    return path._replace(
        columns=read_columns,
        reads=tuple(reads),
        groups=groups,
        processes=_unread_processes(marker, len(time)),
        parts=_part_rows(design, marker, group_columns(marker.of_parts, columns, len(time)), columns.get(SLOT)),
    )


def _unread_processes(marker: MarkerDesign, rows: int) -> tuple[Array, ...]:
    return tuple(np.empty((rows, 0)) for _ in marker.formula.processes)


def _part_rows(design: Design, marker: MarkerDesign, values: Array, slot: Array | None) -> tuple[PartRows, ...]:
    """What the effects of a subject's parts multiply. Rows that are of no part in particular have none."""
    if not marker.of_parts:
        return ()
    width = design.sampling.parts
    return (PartRows(values, np.zeros((len(values), width)) if slot is None else np.eye(width)[slot]),)


def empty_path(design: Design, term: MarkerTerm) -> Path:
    """A path with no rows."""
    if is_summed(design, term):
        values = empty_path(design, MarkerTerm("value", term.marker))
        ago = (np.empty((0, 1)),) if term.weighs_past else ()
        return Path(fixed=np.empty((0, 1)), random=np.empty((0, 0)), columns=ago, reads=(values,))
    marker = design.markers[term.marker]
    groups: tuple[GroupRows, ...] = ()
    if marker.groups:
        no_rows = np.empty((0, len(design.groups.owned_by(marker.formula.name))))
        groups = (GroupRows(columns=no_rows, places=no_rows),)
    return Path(
        fixed=np.empty((0, len(marker.fixed.names))),
        random=np.empty((0, len(marker.random_names))),
        columns=tuple(np.empty((0, 1)) for _ in marker.formula.reads.columns),
        reads=tuple(empty_path(design, read) for read in design.paths(marker) if isinstance(read, MarkerTerm)),
        groups=groups,
        processes=_unread_processes(marker, rows=0),
        parts=_part_rows(design, marker, np.empty((0, len(marker.part_names))), slot=None),
    )


def _require_finite_term(
    design: Design, term: RandomTerm, path: Path, ids: pd.Index, subject: Array, where: str
) -> None:
    if not isinstance(term, MarkerTerm):
        return
    if is_summed(design, term):
        # Give each of the values in the sum a row.
        count = path.fixed.shape[1]
        path = map_leaves(lambda array: array.reshape(len(array) * count, array.shape[1] // count), path.reads[0])
        subject = np.repeat(subject, count)
    require_finite_path(design, design.markers[term.marker], path, ids, subject, where)


def require_finite_path(
    design: Design, marker: MarkerDesign, path: Path, ids: pd.Index, subject: Array, where: str
) -> None:
    """Refuse a trajectory's design, or one behind it, with a value that is not finite."""
    require_finite(path.fixed, marker.fixed.names, ids, subject, where)
    require_finite(path.random, marker.random_names, ids, subject, where)
    for rows in path.parts:
        require_finite(rows.columns, marker.part_names, ids, subject, where)
    for term, read in zip(design.paths(marker), path.reads):
        _require_finite_term(design, term, read, ids, subject, where)


def _read_columns(design: Design, reads: Reads, columns: Columns, cohort: Cohort, subject: Array) -> tuple[Array, ...]:
    """What a formula's curves and functions take from the tables."""
    context = design.formulas.context
    values = [numbers_of(expression, columns, context, len(subject))[:, None] for expression in reads.columns]
    for expression, column in zip(reads.columns, values):
        require_finite(column, [expression.text], cohort.ids, subject, where="where a curve or a marker term needs it")
    return tuple(values)


def _group_rows(
    design: Design, part: CauseDesign | MarkerDesign, columns: Columns, cohort: Cohort, subject: Array
) -> tuple[GroupRows, ...]:
    """What a formula's effects of groups multiply."""
    values = group_columns(part.groups, columns, len(subject))
    names = [name for matrix in part.groups for name in matrix.names]
    require_finite(values, names, cohort.ids, subject, where="where a group's effect multiplies it")
    return design.group_rows(part, values, cohort, subject)


@dataclass(frozen=True)
class _MarkerPaths:
    """The paths of one trajectory in one cohort. Its two kinds differ in how they take slopes and areas."""

    design: Design
    index: int  # among the markers
    cohort: Cohort
    knots: Knots | None  # if its serial processes are read

    @property
    def marker(self) -> MarkerDesign:
        return self.design.markers[self.index]

    @property
    def factors(self) -> list[Expression]:
        """The expressions that its value depends on, with those that tell where its curves turn."""
        value = MarkerTerm("value", self.index)
        return [*self.design.formulas.path_factors(value), *self.design.formulas.turns_behind(value)]

    def trend(self, subject: Array, time: Array) -> Path:
        columns = columns_at(self.design.formulas, self.cohort, self.factors, subject, time)
        return path_on(self.design, self.marker, columns, self.cohort, subject)

    def value(self, subject: Array, time: Array) -> Path:
        path = self.trend(subject, time)
        if self.knots is None:
            return path
        return with_processes(self.design, self.index, path, self.knots.nearest(subject, time))

    def values(self, subject: Array, times: Array) -> Path:
        """The values at K times for each subject, with a row for each of those times."""
        return self.value(np.repeat(subject, times.shape[1]), times.ravel())

    def side_by_side(self, subject: Array, times: Array, weights: Array) -> Path:
        """The weights (rows, K), with the designs of the K values side by side in each row."""
        row_count, time_count = times.shape
        values = self.values(subject, times)
        by_row = map_leaves(lambda array: array.reshape(row_count, time_count * array.shape[1]), values)
        return Path(fixed=weights, random=np.empty((row_count, 0)), reads=(by_row,))

    def padded_pieces(self, intervals: Spells, nodes: int) -> tuple[Array, Array, Array]:
        """The starts and the stops of each interval's smooth pieces, and which of those it has: (rows, P) each.

        They are refused if memory could not hold so many `nodes` in each of their parts.
        """
        row_count = len(intervals)
        pieces, row = smooth_pieces(self.design.formulas, self.cohort, self.factors, intervals)
        piece, is_present = pad(np.bincount(row, minlength=row_count), np.arange(row_count))
        node_count = piece.size * nodes * self.design.area_parts
        request = f"The area of '{self.marker.formula.name}' at {node_count:,} times"
        require_memory(node_count * _BYTES_FOR_A_NODE, request, "Give it a shorter `window`.")
        return pieces.start[piece], pieces.stop[piece], is_present

    def weighted_mean(self, subject: Array, now: Array, earliest: Array, turns: Sequence[float]) -> Path:
        """The values in each interval, with how long ago they are. The weight jumps or bends at some `turns` in that.

        Before the origin, "ago" runs forwards to it.
        """
        backwards = np.sign(now - earliest)[:, None]
        edges_ago = np.minimum([0, *turns, np.inf], np.abs(now - earliest)[:, None])
        edges = now[:, None] - backwards * edges_ago
        start, stop = np.sort([edges[:, 1:].ravel(), edges[:, :-1].ravel()], axis=0)
        between_turns = Spells(np.repeat(subject, len(turns) + 1), start, stop)
        pieces = self.padded_pieces(between_turns, WEIGHT_NODES)
        starts, stops, is_present = (array.reshape(len(now), -1) for array in pieces)
        nearest, furthest = np.sort(np.abs(now[:, None] - [starts, stops]), axis=0)
        rule = rule_for_weight(nearest, furthest, is_present, self.design.area_parts)
        times = now[:, None] - backwards * rule.ago
        return self.side_by_side(subject, times, rule.weights)._replace(columns=(rule.ago,))

    def between_lags(self, subject: Array, time: Array, shortest: float, longest: float) -> Path:
        """The values from which that at any lag between two limits is interpolated, with how long ago they are."""
        self._require_no_jumps(Spells(subject, time - longest, time - shortest))
        rule = rule_for_lag(shortest, longest, len(time), self.design.area_parts)
        return self.side_by_side(subject, time[:, None] - rule.ago, rule.weights)._replace(columns=(rule.ago,))

    def _require_no_jumps(self, intervals: Spells) -> None:
        """Refuse a trajectory that jumps within some intervals."""
        pieces = self.covering_pieces(intervals)
        cuts = pieces.select(np.diff(pieces.subject, prepend=-1) == 0)
        if not len(cuts):
            return
        beside = _BESIDE_A_CUT * self.design.time_scale
        before = np.hstack(list(leaves(self.trend(cuts.subject, cuts.start - beside))))
        after = np.hstack(list(leaves(self.trend(cuts.subject, cuts.start + beside))))
        sizes = np.abs(np.hstack(list(leaves(self.trend(pieces.subject, pieces.stop))))).max(axis=0)
        jumps = (np.abs(after - before) > _LEAST_JUMP * np.maximum(sizes, np.abs(before).max(axis=0))).any(axis=1)
        if jumps.any():
            name = self.marker.formula.name
            raise DataError(
                f"The trajectory of '{name}' jumps (ids {some(self.cohort.ids[cuts.subject[jumps]])}), so the "
                f"likelihood is not smooth in its lag. Fix the lag, or estimate a weight, as in area({name}, "
                "weight=decay)."
            )

    def covering_pieces(self, wanted: Spells) -> Spells:
        """Smooth pieces that reach from the first start to the last stop of each subject's intervals."""
        subjects, place = np.unique(wanted.subject, return_inverse=True)
        start = np.full(len(subjects), np.inf)
        stop = np.full(len(subjects), -np.inf)
        np.minimum.at(start, place, wanted.start)
        np.maximum.at(stop, place, wanted.stop)
        pieces, _ = smooth_pieces(self.design.formulas, self.cohort, self.factors, Spells(subjects, start, stop))
        return pieces

    def slope_rule(self, subject: Array, time: Array, stencil: _Stencil) -> tuple[Array, Array]:
        """Times and weights (rows, K) that differentiate the polynomial through a short window around each time.

        The window crosses no cut.
        """
        usual_width = self.design.time_scale / _WINDOWS_IN_SPAN
        least_width = usual_width * _NARROWEST_WINDOW / stencil.share
        width = np.clip(np.abs(time) / _WINDOWS_FROM_ZERO, least_width, usual_width) * stencil.share

        earliest = 0.0 if time.min() >= 0 else time.min() - usual_width
        pieces = self.covering_pieces(Spells(subject, np.full(len(time), earliest), time + usual_width))
        piece = latest_before(pairs(pieces.subject, pieces.start), subject, time)
        start = np.maximum(pieces.start[piece], time - width / 2)
        stop = np.minimum(pieces.stop[piece], start + width)

        # On [−1, 1], the values at the nodes give the Chebyshev coefficients of the polynomial, then of its derivative.
        degree = stencil.points - 1
        nodes = chebyshev.chebpts1(stencil.points)
        derivative = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, degree)))
        half_width = np.maximum(stop - start, _NO_WIDTH) / 2
        weights = chebyshev.chebvander((time - start) / half_width - 1, degree - 1) @ derivative
        times = start[:, None] + (stop - start)[:, None] * (nodes + 1) / 2
        return times, weights / half_width[:, None]


class _LinearPaths(_MarkerPaths):
    """A trajectory x'γ + z'b. Its slope and its area have that form too, with the slopes or the means of x and z."""

    def weighted_sum(self, subject: Array, times: Array, weights: Array) -> Path:
        """The design of a weighted sum of values at some times (rows, K), whose weights add up to 0."""
        path = self._sum_of_trends(subject, times, weights)
        if self.knots is None:
            return path
        at_knots = sum(weight[:, None] * self.knots.nearest(subject, time) for weight, time in zip(weights.T, times.T))
        return with_processes(self.design, self.index, path, np.asarray(at_knots))

    def slope(self, subject: Array, time: Array) -> Path:
        path = self._sum_of_trends(subject, *self.slope_rule(subject, time, _STENCIL))
        if self.knots is None:
            return path
        return path._replace(processes=_of_kind(self.design, self.index, "slope", self.knots.nearest(subject, time)))

    def _sum_of_trends(self, subject: Array, times: Array, weights: Array) -> Path:
        designs = self._designs(np.repeat(subject, times.shape[1]), times.ravel())
        designs = designs.reshape(*times.shape, designs.shape[1])
        changes = designs - designs[:, :1]
        return self._path_of(subject, np.einsum("rk,rkc->rc", weights, changes))

    def mean(self, intervals: Spells) -> Path:
        """The design of the mean over each interval."""
        smooth = self.covering_pieces(intervals)
        pieces, divergent = cut_until_settled(self._designs, smooth, self.design.time_scale)
        if len(divergent):
            raise DataError(
                f"The area of '{self.marker.formula.name}' does not settle (ids {some(self.cohort.ids[divergent])}). "
                "A term of its trajectory may have no integral, as 1 / time has none from 0; shift it, as in "
                "1 / (time + 1). If it goes through thousands of cycles, give area() a `window`."
            )
        path = self._path_of(intervals.subject, mean_between(self._designs, pieces, intervals))
        if self.knots is None:
            return path
        weights = self.knots.mean(intervals.subject, intervals.start, intervals.stop)
        return with_processes(self.design, self.index, path, weights)

    def _designs(self, subject: Array, time: Array) -> Array:
        return _side_by_side(self.trend(subject, time))

    def _path_of(self, subject: Array, designs: Array) -> Path:
        """The path that has these designs side by side."""
        marker = self.marker
        ends = np.cumsum([len(marker.fixed.names), len(marker.random_names), len(marker.part_names)])
        fixed, random, of_parts, of_groups = np.hsplit(designs, ends)
        slot = None if self.cohort.slot is None else self.cohort.slot[subject]
        return Path(
            fixed,
            random,
            groups=self.design.group_rows(marker, of_groups, self.cohort, subject),
            processes=_unread_processes(marker, len(subject)),
            parts=_part_rows(self.design, marker, of_parts, slot),
        )


def _side_by_side(path: Path) -> Array:
    """x, z, and the columns of the parts' and the groups' effects, in one matrix."""
    of_parts = [rows.columns for rows in path.parts]
    return np.hstack([path.fixed, path.random, *of_parts, *(rows.columns for rows in path.groups)])


class _CurvedPaths(_MarkerPaths):
    """A trajectory that reads others. Its slope and its area are weighted sums of values, which the graph computes."""

    def weighted_sum(self, subject: Array, times: Array, weights: Array) -> Path:
        return self.side_by_side(subject, times, weights)

    def slope(self, subject: Array, time: Array) -> Path:
        times, weights = self.slope_rule(subject, time, _SHORT_STENCIL)
        return self.weighted_sum(subject, times, weights)

    def mean(self, intervals: Spells) -> Path:
        """The mean over each interval, by Gauss-Legendre rules on each smooth piece of it."""
        row_count = len(intervals)
        starts, stops, is_present = self.padded_pieces(intervals, CURVED_NODES)
        lengths = stops - starts
        nodes, node_weights = curved_rule(self.design.area_parts)
        counted_lengths = np.where(is_present, np.maximum(lengths, _NO_LENGTH), 0.0)
        shares = counted_lengths / counted_lengths.sum(axis=1, keepdims=True)
        times = starts[:, :, None] + lengths[:, :, None] * nodes
        weights = shares[:, :, None] * node_weights
        return self.weighted_sum(intervals.subject, times.reshape(row_count, -1), weights.reshape(row_count, -1))

"""A trajectory's paths at any times, and from them the rows that a hazard is computed on.

Slopes and areas come from polynomial rules inside smooth pieces, so they are exact for polynomials and splines.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ltrc_pp.arrays import Array, latest_before, map_leaves, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cuts import lagged, smooth_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, columns_at, require_finite, strata_at
from ltrc_pp.design.inputs import Path, Rows
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.formulas.hazards import MarkerTerm

_STENCIL = chebyshev.chebpts1(7)
_DERIVATIVE = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(_STENCIL, len(_STENCIL) - 1)))
_NODES, _WEIGHTS = legendre.leggauss(12)


def rows_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Rows:
    """What a cause's hazard depends on. `subject` and `time` have one shape, which the result keeps."""
    shape, subject, time, offsets = time.shape, subject.ravel(), time.ravel(), cause.formula.offsets
    columns = columns_at(design.formulas, cohort, [*cause.covariates.factors, *offsets], subject, time)
    covariates = cause.covariates.evaluate(columns, len(time))[:, 1:]
    require_finite(covariates, cause.names, cohort.ids, subject, "at a time at risk")
    course = cohort.course(cause.formula.name)
    if cause.formula.after and course.ill_from is not None:
        covariates = covariates * ~np.outer(time <= course.ill_from[subject], cause.after[: len(cause.names)])
    if not cause.is_step:
        clock = time - course.zero(subject, time)
        baseline = cause.baseline_columns(strata_at(design, cause, cohort, subject, time), clock)
        covariates = np.hstack([covariates, baseline])
    paths = tuple(path_at(design, term, cohort, subject, time) for term in design.paths(cause))
    values = tuple(numbers_of(each, columns, design.formulas.context, len(time)) for each in offsets)
    for offset, own in zip(offsets, values):
        require_finite(own[:, None], [offset.text], cohort.ids, subject, "at a time at risk")
    rows = Rows(time, covariates, paths, values)
    return map_leaves(lambda array: np.ascontiguousarray(array).reshape(*shape, *array.shape[1:]), rows)


def path_at(design: Design, term: MarkerTerm, cohort: Cohort, subject: Array, time: Array) -> Path:
    """The design of one marker's value, slope, area, deviation or effect, or of a frailty, with one row per time."""
    if term.function == "frailty":
        return Path(np.empty((len(time), 0)), np.ones((len(time), 1)))
    marker = design.markers[term.marker]
    own, now, fixed = (design, marker, cohort, subject), lagged(design, time, term.lag), len(marker.fixed.names)
    then = lagged(design, time, term.lag + term.window) if term.window else np.zeros(len(time))
    match term.function:
        case "value":
            path = _value(*own, now)
        case "slope" if term.window:
            path = Path(*((last - first) / term.window for last, first in zip(_value(*own, now), _value(*own, then))))
        case "slope":
            path = Path(*np.hsplit(_slope(*own, now), [fixed]))
        case "area":
            path = Path(*np.hsplit(_area(*own, np.minimum(then, now), np.maximum(then, now)), [fixed]))
        case "deviation":
            columns = columns_at(design.formulas, cohort, design.formulas.path_factors(term), subject, now)
            path = Path(np.zeros((len(time), fixed)), marker.evaluate_random(columns, len(time)))
        case _:
            unit = np.eye(len(marker.random_names))[np.full(len(time), marker.effect(term.effect))]
            path = Path(np.zeros((len(time), fixed)), unit)
    where = f"at a time where {term.function}({marker.formula.name}) is needed"
    where += ", which its lag or window may put before entry" * bool(term.lag or term.window)
    require_finite(path.fixed, marker.fixed.names, cohort.ids, subject, where)
    require_finite(path.random, marker.random_names, cohort.ids, subject, where)
    return path


def _value(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Path:
    factors = marker.formula.factors_of("value")
    return marker.evaluate(columns_at(design.formulas, cohort, factors, subject, time), len(time))


def _on_nodes(design: Design, marker: MarkerDesign, cohort: Cohort, pieces: Spells, nodes: Array) -> Array:
    """[x, z] at nodes in [−1, 1] laid over each piece: (pieces, nodes, columns)."""
    time = pieces.start[:, None] + (pieces.stop - pieces.start)[:, None] * (nodes + 1) / 2
    path = _value(design, marker, cohort, np.repeat(pieces.subject, len(nodes)), time.ravel())
    return np.hstack(path).reshape(*time.shape, len(marker.fixed.names) + len(marker.random_names))


def _pieces(design: Design, marker: MarkerDesign, cohort: Cohort, wanted: Spells) -> tuple[Spells, Array]:
    """Smooth pieces that cover each subject's intervals, and the keys of their starts."""
    present, place = np.unique(wanted.subject, return_inverse=True)
    np.minimum.at(start := np.full(len(present), np.inf), place, wanted.start)
    np.maximum.at(stop := np.full(len(present), -np.inf), place, wanted.stop)
    pieces = smooth_pieces(design.formulas, cohort, marker.formula.factors_of("value"), Spells(present, start, stop))[0]
    return pieces, pairs(pieces.subject, pieces.start)


def _slope(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """Differentiate the polynomial through a few points of a short window that holds t and crosses no cut."""
    reach = design.time_scale / 100
    # Near zero the window shrinks, since log t and √t turn ever faster there.
    width = np.clip(np.abs(time) / 8, reach * 1e-4, reach)
    first = np.full(len(time), 0.0 if time.min() >= 0 else time.min() - reach)
    pieces, keys = _pieces(design, marker, cohort, Spells(subject, first, time + reach))
    own = latest_before(keys, subject, time)
    start = np.maximum(pieces.start[own], time - width / 2)
    stop = np.minimum(pieces.stop[own], start + width)
    values = _on_nodes(design, marker, cohort, Spells(subject, start, stop), _STENCIL)
    half = np.maximum(stop - start, np.finfo(float).tiny) / 2
    weights = chebyshev.chebvander((time - start) / half - 1, len(_STENCIL) - 2) @ _DERIVATIVE
    return np.einsum("rk,rkc->rc", weights, values - values[:, :1]) / half[:, None]


def _area(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, start: Array, stop: Array) -> Array:
    """Average over (start, stop]: a part of the piece that holds each end, and the whole pieces between those."""

    def mean(spells: Spells) -> Array:
        return _WEIGHTS / 2 @ _on_nodes(design, marker, cohort, spells, _NODES)

    pieces, keys = _pieces(design, marker, cohort, Spells(subject, start, stop))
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

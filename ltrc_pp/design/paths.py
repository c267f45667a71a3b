"""A trajectory's value, slope and area at any times, and from them the rows that a hazard is computed on.

Slopes and areas come from polynomial rules inside smooth pieces, so they are exact for polynomials and splines.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ltrc_pp.arrays import Array, latest_before, map_leaves, pairs
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.design.cuts import smooth_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, columns_at, require_finite, strata_at
from ltrc_pp.design.inputs import Path, Rows

_STENCIL = chebyshev.chebpts1(7)
_DERIVATIVE = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(_STENCIL, len(_STENCIL) - 1)))
_NODES, _WEIGHTS = legendre.leggauss(12)


def rows_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Rows:
    """What a cause's hazard depends on. `subject` and `time` have one shape, which the result keeps."""
    shape, subject, time = time.shape, subject.ravel(), time.ravel()
    columns = columns_at(design.formulas, cohort, cause.covariates.factors, subject, time)
    covariates = cause.covariates.evaluate(columns, len(time))[:, 1:]
    require_finite(covariates, cause.names, cohort.ids, subject, "at a time at risk")
    if not design.is_step:
        baseline = cause.baseline_columns(strata_at(design, cause, cohort, subject, time), time)
        covariates = np.hstack([covariates, baseline])
    paths = tuple(path_at(design, kind, marker, cohort, subject, time) for kind, marker in design.paths(cause))
    rows = Rows(time, covariates, paths)
    return map_leaves(lambda array: np.ascontiguousarray(array).reshape(*shape, *array.shape[1:]), rows)


def path_at(design: Design, kind: str, index: int, cohort: Cohort, subject: Array, time: Array) -> Path:
    """The design of one marker's value, slope or area, with one row per time."""
    marker = design.markers[index]
    if kind == "value":
        path = _value(design, marker, cohort, subject, time)
    else:
        both = (_slope if kind == "slope" else _area)(design, marker, cohort, subject, time)
        path = Path(*np.hsplit(both, [len(marker.fixed.names)]))
    where = f"at a time where {kind}({marker.formula.name}) is needed"
    require_finite(path.fixed, marker.fixed.names, cohort.ids, subject, where)
    require_finite(path.random, marker.random_names, cohort.ids, subject, where)
    return path


def _value(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Path:
    return marker.evaluate(columns_at(design.formulas, cohort, marker.formula.factors, subject, time), len(time))


def _on_nodes(design: Design, marker: MarkerDesign, cohort: Cohort, pieces: Spells, nodes: Array) -> Array:
    """[x, z] at nodes in [−1, 1] laid over each piece: (pieces, nodes, columns)."""
    time = pieces.start[:, None] + (pieces.stop - pieces.start)[:, None] * (nodes + 1) / 2
    path = _value(design, marker, cohort, np.repeat(pieces.subject, len(nodes)), time.ravel())
    return np.hstack(path).reshape(*time.shape, -1)


def _pieces(
    design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array, start: float, reach: float
) -> tuple[Spells, Array]:
    """Smooth pieces from `start` to `reach` past each subject's last time, and the piece that holds each time."""
    present, place = np.unique(subject, return_inverse=True)
    np.maximum.at(stop := np.full(len(present), start), place, time + reach)
    whole = Spells(present, np.full(len(present), start), stop)
    pieces = smooth_pieces(design.formulas, cohort, marker.matrices, whole)[0]
    return pieces, latest_before(pairs(pieces.subject, pieces.start), subject, time)


def _slope(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """Differentiate the polynomial through a few points of a short window that holds t and crosses no cut."""
    reach = design.time_scale / 100
    # Near zero the window shrinks, since log t and √t turn ever faster there.
    width = np.clip(np.abs(time) / 8, reach * 1e-4, reach)
    pieces, own = _pieces(design, marker, cohort, subject, time, 0.0 if time.min() >= 0 else time.min() - reach, reach)
    start = np.maximum(pieces.start[own], time - width / 2)
    stop = np.minimum(pieces.stop[own], start + width)
    values = _on_nodes(design, marker, cohort, Spells(subject, start, stop), _STENCIL)
    half = np.maximum(stop - start, np.finfo(float).tiny) / 2
    weights = chebyshev.chebvander((time - start) / half - 1, len(_STENCIL) - 2) @ _DERIVATIVE
    return np.einsum("rk,rkc->rc", weights, values - values[:, :1]) / half[:, None]


def _area(design: Design, marker: MarkerDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """Average over (0, t]: the whole pieces before t, and the part of the piece that holds it."""
    pieces, own = _pieces(design, marker, cohort, subject, time, 0.0, 0.0)
    whole = _WEIGHTS / 2 @ _on_nodes(design, marker, cohort, pieces, _NODES) * (pieces.stop - pieces.start)[:, None]
    earlier = np.cumsum(np.nan_to_num(whole), axis=0) - np.nan_to_num(whole)
    earlier = earlier[own] - earlier[np.searchsorted(pieces.subject, subject)]
    start = pieces.start[own]
    rest = _WEIGHTS / 2 @ _on_nodes(design, marker, cohort, Spells(subject, start, time), _NODES)
    span = np.where(start > 0, time, 1.0)[:, None]
    return np.where(start[:, None] > 0, (earlier + rest * (time - start)[:, None]) / span, rest)

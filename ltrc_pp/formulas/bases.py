"""The functions that learn from the fitted data: splines, polynomials and scalings.

Each writes what it learns into `_state` if that is empty, and otherwise only reads it.
"""

from numbers import Integral
from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.polynomial import legendre
from scipy import linalg
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array
from ltrc_pp.errors import require_choice
from ltrc_pp.formulas.knots import quantile_knots
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.rounding import without_rounding


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    _state: Any,
) -> Any:
    """R's natural cubic splines, which are zero at the lower bound and straight beyond both bounds."""
    x = _vector(x)
    if "constraints" in _state:  # a fit in format 1, whose basis was centred
        return TRANSFORMS["cr"](x, extrapolation=extrapolation, _state=_state)
    require_choice("extrapolation", extrapolation, ("extend", "clip", "raise", "na", "zero"))
    if not _state:
        low, high = Boundary_knots if Boundary_knots is not None else (lower_bound, upper_bound)
        low, high = x.min() if low is None else low, x.max() if high is None else high
        inner = _knots(df, knots)
        if df is not None:
            low, high = _in_order([low, high])
            inner = quantile_knots(x, df - 1 - _flag(intercept), low, high)
        _state["knots"] = _in_order([low, *(inner or ()), high])
        _check_rounding(x, len(_state["knots"]))
    edges = np.array(_state["knots"], dtype=float)
    inside = np.clip(x, edges[0], edges[-1])
    beyond = (x != inside) & ~np.isnan(x)
    if extrapolation == "raise" and beyond.any():
        raise ValueError("some values lie beyond the bounds of the spline")
    spline = _natural_basis(edges, _flag(intercept))
    values = spline(inside)
    if extrapolation == "extend":
        values[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
    elif extrapolation != "clip":
        values[beyond] = 0.0 if extrapolation == "zero" else np.nan
    return FactorValues(dict(enumerate(values.T, 1)), kind="numerical", spans_intercept=False)


def _natural_basis(edges: Array, intercept: bool) -> BSpline:
    """The mixes of cubic B-splines that do not bend at either bound, chosen as R chooses them."""
    knots, splines = np.pad(edges, 3, mode="edge"), np.eye(len(edges) + 2)[:, 1 - intercept :]
    bends = BSpline(knots, splines, 3)(edges[[0, -1]], 2)
    return BSpline(knots, splines @ np.linalg.qr(bends.T + 0.0, mode="complete")[0][:, 2:], 3)


@stateful_transform
def s(x: Any, *, k: int = 10, _state: Any) -> Any:
    """A natural cubic spline with `k` knots, for a penalty to keep smooth.

    On the fitted data its columns have a mean of zero and are orthonormal. The first is the straight line, and the
    others have ever greater `roughness`, their ∫ f″² over that of the second (the basis of Demmler and Reinsch).
    """
    x = _vector(x)
    if not _state:
        distinct = np.unique(without_rounding(x))
        count = min(_whole(k, "knots of a smooth", 4), len(distinct))
        if count < 4:
            raise ValueError("a smooth needs at least 4 different values. Use the variable itself, or C()")
        _state["knots"] = _in_order(np.quantile(distinct, np.linspace(0, 1, count)).tolist())
        _state |= _by_roughness(x, _state["knots"])
    values = (_natural_columns(x, _state["knots"]) - _state["centre"]) @ np.array(_state["mixing"])
    return FactorValues(dict(enumerate(values.T, 1)), kind="numerical", spans_intercept=False)


def _natural_columns(x: Array, knots: list[float]) -> Array:
    return np.column_stack(list(ns(x, _state={"knots": knots}).values()))


def _by_roughness(x: Array, knots: list[float]) -> dict[str, Any]:
    columns, widths, nodes = _natural_columns(x, knots), np.diff(knots), legendre.leggauss(2)[0]
    places = (np.array(knots[:-1])[:, None] + np.outer(widths, nodes + 1) / 2).ravel()
    bends, centre = _natural_basis(np.array(knots), False)(places, 2), columns.mean(axis=0)
    gram = (columns - centre).T @ (columns - centre) / len(x)
    roughness, mixing = linalg.eigh(bends.T * np.repeat(widths, 2) @ bends, gram)
    mixing *= np.where((columns[x.argmax()] - centre) @ mixing < 0, -1, 1)
    return {"centre": centre.tolist(), "mixing": mixing.tolist(), "roughness": (roughness[1:] / roughness[1]).tolist()}


@stateful_transform
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: float | None = None,
    *,
    include_intercept: bool = False,
    Boundary_knots: Any = None,
    extrapolation: str = "extend",
    _state: Any,
) -> Any:
    """B-splines that go on past the last visit, where events still happen."""
    x, bounds = _vector(x), lower_bound if np.ndim(lower_bound) else Boundary_knots
    settings: tuple[Any, ...] = (
        df,
        _knots(df, knots),
        _whole(degree, "degrees", 0),
        _flag(intercept) or _flag(include_intercept),
    )
    settings += (lower_bound, upper_bound) if bounds is None else tuple(bounds)
    if not _state:
        sample = x if bounds is None else x[(x >= min(bounds)) & (x <= max(bounds))]
        TRANSFORMS["bs"](sample, *settings, extrapolation=extrapolation, _state=_state)
        edges = _in_order(_state["knots"])
        if df is not None:
            ends = degree + 1  # each bound is repeated so many times
            inner = quantile_knots(x, len(edges) - 2 * ends, edges[0], edges[-1], degree)
            _state["knots"] = [*edges[:ends], *inner, *edges[-ends:]]
        _check_rounding(x, len(edges) - degree - 1)
    return TRANSFORMS["bs"](x, *settings, extrapolation=extrapolation, _state=_state)


def _cubic(name: str) -> Any:
    @stateful_transform
    def spline(x: Any, df: int | None = None, knots: Any = None, *rest: Any, _state: Any, **options: Any) -> Any:
        x = _vector(x)
        inner = _knots(df, knots)
        if not _state:
            TRANSFORMS[name](without_rounding(x), df, inner, *rest, **options, _state=_state)
            _check_rounding(x, len(_state["knots"]) - (1 if name == "cc" else 0))
        return TRANSFORMS[name](x, df, inner, *rest, **options, _state=_state)

    return spline


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    """Polynomials that are orthogonal on the fitted data, unless they are `raw`."""
    x = _vector(x)
    degree = _whole(degree, "degrees", 1)
    if not _state and not _flag(raw):  # a raw one learns nothing, so this may be any table
        _check_rounding(x, degree + 1)
    return TRANSFORMS["poly"](x, degree, _flag(raw), _state=_state)


@stateful_transform
def scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: Any) -> Any:
    """Subtract the mean and divide by the standard deviation, or by the numbers that are given."""
    return TRANSFORMS["scale"](np.asarray(x, dtype=float), center, scale, ddof, _state=_state)


@stateful_transform
def center(x: Any, *, _state: Any) -> Any:
    """Subtract the mean."""
    return scale(x, scale=False, _state=_state)


@stateful_transform
def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: float = 0, *, _state: Any) -> Any:
    """`scale` as patsy has it, which divides by n rather than n − 1."""
    return scale(x, center, rescale, ddof, _state=_state)


BASES = {
    **{function.__name__: function for function in (ns, s, bs, poly, scale, center, standardize)},
    **{name: _cubic(name) for name in ("cr", "cs", "cc")},
}


def _vector(x: Any) -> Array:
    if np.ndim(values := np.asarray(x, dtype=float)) != 1:
        raise ValueError("its first argument must be one column of numbers")
    return values


def _check_rounding(x: Array, needed: int) -> None:
    """Refuse a basis for which only rounding gives x as many different values as it needs.

    With exact ties its columns would be collinear, and refused as such.
    """
    count = len(np.unique(without_rounding(x)))
    if count < min(needed, len(np.unique(x))):
        raise ValueError(
            f"but for rounding its variable has {count} different values, and it needs {needed}. Give it fewer columns"
        )


def _whole(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"the number of {what} must be a whole number of at least {least}")
    require_within(int(value), what, str(value))
    return int(value)


def _flag(value: Any) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"it has {value!r} where True or False belongs")
    return bool(value)


def _knots(df: Any, knots: Any) -> list[float] | None:
    """The user's inner knots in rising order, if they gave those rather than `df`."""
    if df is not None and knots is not None:
        raise ValueError("give `df` or `knots`, not both")
    if df is not None:
        _whole(df, "knots", 1)
    require_within(np.size(knots), "knots", "knots")
    return None if knots is None else np.sort(np.asarray(knots, dtype=float).ravel()).tolist()


def _in_order(knots: list[float]) -> list[float]:
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all() and knots[0] < knots[-1]):
        raise ValueError(f"its knots must lie between two different bounds, here {knots[0]:g} and {knots[-1]:g}")
    return [float(knot) for knot in knots]

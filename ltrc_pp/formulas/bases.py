"""The functions that learn from the fitted data: splines, polynomials and scalings.

Each writes what it learns into `_state` if that is empty, and otherwise only reads it.
"""

from numbers import Integral
from typing import Any

import numpy as np
import scipy
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.polynomial import legendre
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.errors import require_choice
from ltrc_pp.formulas.knots import quantile_knots
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.rounding import without_rounding

_CUBIC = 3  # the degree of a natural spline
FEWEST_KNOTS = 4  # of a smooth
DEFAULT_KNOTS = 10  # of a smooth
_NODES_PER_PIECE = 2  # f″² is quadratic between knots, so two Gauss-Legendre nodes integrate it exactly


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
    require_choice("extrapolation", extrapolation, ("extend", "clip", "raise", "na", "zero"))
    if not _state:
        bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        _state["knots"] = _natural_knots(x, df=df, knots=knots, intercept=intercept, bounds=bounds)
        _check_rounding(x, needed=len(_state["knots"]))

    all_knots = np.array(_state["knots"], dtype=float)
    clipped = np.clip(x, all_knots[0], all_knots[-1])
    is_beyond = (x != clipped) & ~np.isnan(x)
    if extrapolation == "raise" and is_beyond.any():
        raise ValueError("some values lie beyond the bounds of the spline")
    basis = _natural_basis(all_knots, intercept=_flag(intercept))
    values = basis(clipped)
    if extrapolation == "extend":
        slopes = basis(clipped[is_beyond], nu=1)
        values[is_beyond] += slopes * (x - clipped)[is_beyond, None]
    elif extrapolation == "zero":
        values[is_beyond] = 0.0
    elif extrapolation == "na":
        values[is_beyond] = np.nan
    return _numbered_columns(values)


def _natural_knots(x: Array, df: int | None, knots: Any, intercept: bool, bounds: Any) -> list[float]:
    """All knots of a natural spline, with its bounds at the ends. A bound of None is the least or the greatest x."""
    low, high = bounds
    if low is None:
        low = x.min()
    if high is None:
        high = x.max()
    inner_knots = _given_knots(df, knots) or []
    if df is not None:
        low, high = _in_order([low, high])
        count = df - 2 if _flag(intercept) else df - 1
        inner_knots = quantile_knots(x, count, low, high)
    return _in_order([low, *inner_knots, high])


def _natural_basis(knots: Array, intercept: bool) -> "scipy.interpolate.BSpline":
    """The combinations of cubic B-splines whose second derivative is zero at both bounds, chosen as R chooses them."""
    padded_knots = np.pad(knots, _CUBIC, mode="edge")
    b_splines = np.eye(len(knots) + 2)
    if not intercept:
        b_splines = b_splines[:, 1:]
    curvature_at_bounds = scipy.interpolate.BSpline(padded_knots, b_splines, _CUBIC)(knots[[0, -1]], nu=2)
    # Adding 0.0 clears the sign of any −0.0. Q's columns after the first two are orthogonal to both constraints.
    q, _ = np.linalg.qr(curvature_at_bounds.T + 0.0, mode="complete")
    return scipy.interpolate.BSpline(padded_knots, b_splines @ q[:, 2:], _CUBIC)


@stateful_transform
def s(x: Any, *, k: int = DEFAULT_KNOTS, _state: Any) -> Any:
    """A natural cubic spline with `k` knots, for a penalty to keep smooth.

    On the fitted data its columns have a mean of zero and are orthonormal. The first is the straight line, and the
    others have ever greater `roughness`, their ∫ f″² over that of the second (the basis of Demmler and Reinsch).
    """
    x = _vector(x)
    if not _state:
        distinct = np.unique(without_rounding(x))
        count = min(_whole(k, "knots of a smooth", least=FEWEST_KNOTS), len(distinct))
        if count < FEWEST_KNOTS:
            raise ValueError(
                f"a smooth needs at least {FEWEST_KNOTS} different values. Use the variable itself, or C()"
            )
        quantiles = np.quantile(distinct, np.linspace(0, 1, count))
        _state["knots"] = _in_order(quantiles.tolist())
        _state |= _demmler_reinsch(x, _state["knots"])
    centred = _natural_columns(x, _state["knots"]) - _state["centre"]
    return _numbered_columns(centred @ np.array(_state["mixing"]))


def _natural_columns(x: Array, knots: list[float]) -> Array:
    columns = ns(x, _state={"knots": knots})
    return np.column_stack(list(columns.values()))


def _demmler_reinsch(x: Array, knots: list[float]) -> dict[str, Any]:
    """The centre and the mixing that take a natural spline's columns to those of `s`, and the roughness of those.

    The mixing solves S v = λ G v, where G is the columns' covariance on the fitted data, and S is ∫ f″ f″'.
    """
    columns = _natural_columns(x, knots)
    centre = columns.mean(axis=0)
    covariance = (columns - centre).T @ (columns - centre) / len(x)

    widths = np.diff(knots)
    nodes, _ = legendre.leggauss(_NODES_PER_PIECE)
    points = (np.array(knots[:-1])[:, None] + np.outer(widths, nodes + 1) / 2).ravel()
    curvature = _natural_basis(np.array(knots), intercept=False)(points, nu=2)
    penalty = curvature.T * np.repeat(widths, _NODES_PER_PIECE) @ curvature  # S, up to a factor

    roughness, mixing = linalg.eigh(penalty, covariance)
    # An eigenvector's sign is arbitrary, so each column is made positive at the greatest x.
    at_greatest = (columns[x.argmax()] - centre) @ mixing
    mixing *= np.where(at_greatest < 0, -1, 1)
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
    x = _vector(x)
    # R's sixth argument is the pair of bounds, and formulaic's is the lower one.
    bounds = lower_bound if np.ndim(lower_bound) else Boundary_knots
    inner_knots = _given_knots(df, knots)
    degree = _whole(degree, "degrees", least=0)
    has_intercept = _flag(intercept) or _flag(include_intercept)
    limits = (lower_bound, upper_bound) if bounds is None else tuple(bounds)
    settings = (df, inner_knots, degree, has_intercept, *limits)  # in the order in which formulaic takes them
    if not _state:
        within_bounds = x if bounds is None else x[(x >= min(bounds)) & (x <= max(bounds))]
        TRANSFORMS["bs"](within_bounds, *settings, extrapolation=extrapolation, _state=_state)
        all_knots = _in_order(_state["knots"])
        if df is not None:
            repeats = degree + 1  # of each bound
            count = len(all_knots) - 2 * repeats
            at_quantiles = quantile_knots(x, count, low=all_knots[0], high=all_knots[-1], degree=degree)
            _state["knots"] = [*all_knots[:repeats], *at_quantiles, *all_knots[-repeats:]]
        _check_rounding(x, needed=len(all_knots) - degree - 1)
    return TRANSFORMS["bs"](x, *settings, extrapolation=extrapolation, _state=_state)


def _cubic_regression_spline(name: str) -> Any:
    """formulaic's `cr`, `cs` or `cc`, with its knots placed among values that differ by more than rounding."""

    @stateful_transform
    def spline(x: Any, df: int | None = None, knots: Any = None, *rest: Any, _state: Any, **options: Any) -> Any:
        x = _vector(x)
        inner_knots = _given_knots(df, knots)
        if not _state:
            TRANSFORMS[name](without_rounding(x), df, inner_knots, *rest, **options, _state=_state)
            needed = len(_state["knots"])
            if name == "cc":  # the two ends of a cycle are one point
                needed -= 1
            _check_rounding(x, needed)
        return TRANSFORMS[name](x, df, inner_knots, *rest, **options, _state=_state)

    return spline


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    """Polynomials that are orthogonal on the fitted data, unless they are `raw`."""
    x = _vector(x)
    degree = _whole(degree, "degrees", least=1)
    is_raw = _flag(raw)
    if not _state and not is_raw:  # a raw one learns nothing, so this may be any table
        _check_rounding(x, needed=degree + 1)
    return TRANSFORMS["poly"](x, degree, is_raw, _state=_state)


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
    "ns": ns,
    "s": s,
    "bs": bs,
    "poly": poly,
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "cr": _cubic_regression_spline("cr"),
    "cs": _cubic_regression_spline("cs"),
    "cc": _cubic_regression_spline("cc"),
}


def _vector(x: Any) -> Array:
    values = np.asarray(x, dtype=float)
    if values.ndim != 1:
        raise ValueError("its first argument must be one column of numbers")
    return values


def _numbered_columns(values: Array) -> Any:
    """A matrix as formulaic takes a factor of several columns, numbered from 1 as in R."""
    return FactorValues(dict(enumerate(values.T, start=1)), kind="numerical", spans_intercept=False)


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
    """A setting that counts something, which must lie between `least` and the limit on `what`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"the number of {what} must be a whole number of at least {least}")
    require_within(int(value), what, str(value))
    return int(value)


def _flag(value: Any) -> bool:
    """A setting that must be True or False."""
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"it has {value!r} where True or False belongs")
    return bool(value)


def _given_knots(df: Any, knots: Any) -> list[float] | None:
    """The user's inner knots in rising order, if they gave those rather than `df`."""
    if df is not None and knots is not None:
        raise ValueError("give `df` or `knots`, not both")
    if df is not None:
        _whole(df, "knots", least=1)
    require_within(np.size(knots), "knots", "knots")
    if knots is None:
        return None
    return np.sort(np.asarray(knots, dtype=float).ravel()).tolist()


def _in_order(knots: list[float]) -> list[float]:
    """Knots as floats. They must be finite, and must rise from one bound to a greater one."""
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all() and knots[0] < knots[-1]):
        raise ValueError(f"its knots must lie between two different bounds, here {knots[0]:g} and {knots[-1]:g}")
    return [float(knot) for knot in knots]

"""The fixed list of functions that a formula may call. Each takes its arguments as R's does, or refuses them.

NumPy's own functions take one more argument than they need as the place to write their result, so none is exposed
as it stands.
"""

from collections.abc import Callable, Mapping, Set, ValuesView
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.bases import BASES
from ltrc_pp.formulas.operators import matching, number

STEPPED = {"floor", "ceil", "round", "sign"}  # these jump
BENT = {"abs", "maximum", "minimum", "fmax", "fmin", "clip"}  # these are continuous, but their slopes jump
SPLINES = {"bs", "ns", "s", "cr", "cs"}
OF_MANY = {"maximum", "minimum", "fmax", "fmin", "logical_and", "logical_or"}  # these take two arguments or more
SEE_GAPS = {"isna", "notna", "isnan", "isfinite", "fmax", "fmin"}  # these give a missing value a meaning
TAKE_SETTINGS = {*BASES, "C", "isin", "round"}  # all of their arguments after the first are constants

# NumPy's functions of one argument: first those that may stand around a marker term, and then all.
_SMOOTH_OF_ONE = (
    "abs",
    "arcsinh",
    "arctan",
    "cos",
    "exp",
    "exp2",
    "expm1",
    "log10",
    "log1p",
    "log2",
    "sin",
    "sqrt",
    "square",
    "tanh",
)
_OF_ONE = (*_SMOOTH_OF_ONE, "cbrt", "floor", "ceil", "sign", "isnan", "isfinite", "isinf", "logical_not")

_MOST_DIGITS = 300  # for round(); a float ends near 1e308


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A NumPy function that takes one argument and no more, and reads a truth value as 0 or 1."""
    return lambda x: function(number(x))


def _of_many(function: Callable[..., Any]) -> Callable[..., Any]:
    """A NumPy function of two arguments, extended to any number as R's `pmax` is."""
    return lambda first, second, *others: reduce(function, (second, *others), first)


def _log(x: Any, base: Any = None) -> Any:
    natural = np.log(number(x))
    return natural if base is None else natural / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    """Round to R's `digits`, or to NumPy's `decimals`."""
    places = digits or decimals
    if abs(places) > _MOST_DIGITS:
        raise ValueError("no number has that many digits")
    return np.round(number(x), places)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """Clip to limits that have either of NumPy's names for them."""
    lower = min if a_min is None else a_min
    upper = max if a_max is None else a_max
    return np.clip(x, lower, upper)


def members(constant: Any) -> Array:
    """The values in a list, a set or the like. NumPy would take a set, or a dict's keys, for one value."""
    values = list(constant) if isinstance(constant, Set | Mapping | ValuesView) else constant
    return np.ravel(np.array(values, dtype=object))


def _isin(x: Any, test_elements: Any, *, invert: bool = False) -> Any:
    wanted = [matching(value, x) for value in members(test_elements)]
    is_wanted = pd.Series(np.asarray(x)).isin(wanted).to_numpy(copy=True)
    return ~is_wanted if invert else is_wanted


def _as_level(label: Any, data: Any) -> Any:
    """A label without the spaces at its ends, if that is how the column has it."""
    levels = getattr(getattr(data, "dtype", None), "categories", ())
    if isinstance(label, str) and label not in levels and label.strip() in levels:
        return label.strip()
    return label


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """`C()`, which refuses a list of levels that leaves out some that the data have."""
    if np.ndim(data) != 1:
        raise ValueError("its first argument must be one column")
    if isinstance(contrasts, TreatmentContrasts):
        contrasts = replace(contrasts, base=_as_level(contrasts.base, data))
    if levels is not None:
        levels = [_as_level(level, data) for level in levels]
        unlisted = set(pd.Series(data).dropna().unique()) - set(levels)
        if unlisted:
            raise DataError(
                f"C() was given the levels {some(levels)}, but the data also have {some(unlisted)}. List them all."
            )
    return TRANSFORMS["C"](pd.Series(data), contrasts, levels=levels, spans_intercept=spans_intercept)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _of_one(getattr(np, name)) for name in _OF_ONE},
    **{name: _of_many(getattr(np, name)) for name in OF_MANY},
    "log": _log,
    "power": lambda x, exponent: np.power(number(x), number(exponent)),
    "round": _round,
    "clip": _clip,
    "where": lambda test, yes, no: np.where(test, yes, no),
}
CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}

# What may be called by its bare name.
FUNCTIONS = {**ELEMENTWISE, **BASES, **CONTRASTS, "isin": _isin, "I": lambda x: x, "C": _factor}

# What may be called on a column, as in x.isna().
METHODS: dict[str, Callable[..., Any]] = {
    "isin": lambda x, values: _isin(x, values),
    "isna": lambda x: pd.isna(x),
    "notna": lambda x: pd.notna(x),
}

# The modules that a formula may name, and those of their members that are on the list.
MODULES = {"np": np, "contr": TRANSFORMS["contr"]}
MEMBERS = {
    "np": {**ELEMENTWISE, "isin": _isin, "pi": np.pi, "inf": np.inf, "e": np.e},
    "contr": {name: getattr(MODULES["contr"], name) for name in ("treatment", "sum", "helmert", "diff", "poly")},
}

# The functions that may stand around a marker term, with their numbers of arguments.
SMOOTH = {**dict.fromkeys(_SMOOTH_OF_ONE, 1), "log": 1, "power": 2, "maximum": 2, "minimum": 2, "clip": 3, "where": 3}

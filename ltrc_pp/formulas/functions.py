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

STEPPED = {"floor", "ceil", "round", "sign"}
BENT = {"abs", "maximum", "minimum", "fmax", "fmin", "clip"}
SPLINES = {"bs", "ns", "s", "cr", "cs"}
OF_MANY = {"maximum", "minimum", "fmax", "fmin", "logical_and", "logical_or"}
SEE_GAPS = {"isna", "notna", "isnan", "isfinite", "fmax", "fmin"}  # these give a missing value a meaning
TAKE_SETTINGS = {*BASES, "C", "isin", "round"}  # all of their arguments after the first are constants
_OF_ONE = {"log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "sin", "cos", "tanh", "arctan"}
_OF_ONE |= {"arcsinh", "floor", "ceil", "sign", "abs", "isnan", "isfinite", "isinf", "logical_not"}


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(number(x))


def _of_many(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda first, second, *others: reduce(function, (second, *others), first)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    if abs(digits or decimals) > 300:
        raise ValueError("no number has that many digits")
    return np.round(number(x), digits or decimals)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return np.clip(x, min if a_min is None else a_min, max if a_max is None else a_max)


def members(constant: Any) -> Array:
    """The values in a list, a set or the like. NumPy would take a set, or a dict's keys, for one value."""
    values = list(constant) if isinstance(constant, Set | Mapping | ValuesView) else constant
    return np.ravel(np.array(values, dtype=object))


def _isin(x: Any, test_elements: Any, *, invert: bool = False) -> Any:
    wanted = [matching(value, x) for value in members(test_elements)]
    return pd.Series(np.asarray(x)).isin(wanted).to_numpy() ^ bool(invert)


def _as_level(label: Any, data: Any) -> Any:
    """A label without the spaces at its ends, if that is how the column has it."""
    levels = getattr(getattr(data, "dtype", None), "categories", ())
    return label.strip() if isinstance(label, str) and label not in levels and label.strip() in levels else label


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    if np.ndim(data) != 1:
        raise ValueError("its first argument must be one column")
    if levels is not None:
        levels = [_as_level(level, data) for level in levels]
    if isinstance(contrasts, TreatmentContrasts):
        contrasts = replace(contrasts, base=_as_level(contrasts.base, data))
    if levels is not None and (extra := set(pd.Series(data).dropna().unique()) - set(levels)):
        raise DataError(
            f"C() was given the levels {some(levels)}, but the data also have {some(extra)}. List them all."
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
FUNCTIONS = {**ELEMENTWISE, **BASES, **CONTRASTS, "isin": _isin, "I": lambda x: x, "C": _factor}
METHODS: dict[str, Callable[..., Any]] = {
    "isin": lambda x, values: _isin(x, values),
    "isna": lambda x: pd.isna(x),
    "notna": lambda x: pd.notna(x),
}
MODULES = {"np": np, "contr": TRANSFORMS["contr"]}
MEMBERS = {
    "np": {**ELEMENTWISE, "isin": _isin, "pi": np.pi, "inf": np.inf, "e": np.e},
    "contr": {name: getattr(MODULES["contr"], name) for name in ("treatment", "sum", "helmert", "diff", "poly")},
}
# Those that may stand around a marker term, with their numbers of arguments.
SMOOTH = dict.fromkeys(sorted(_OF_ONE - STEPPED - {"cbrt", "isnan", "isfinite", "isinf", "logical_not"}), 1)
SMOOTH |= {"log": 1, "power": 2, "maximum": 2, "minimum": 2, "clip": 3, "where": 3}

"""The knots of an estimated link."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, FormulaError, counted, some
from ltrc_pp.formulas.evaluation import Columns, as_column, evaluate
from ltrc_pp.formulas.markers import LIMITS, MarkerFormula
from ltrc_pp.formulas.rounding import onto_limit, without_rounding

_USUAL = 3  # inner knots
_MOST = 20
_SPAN = 3  # intervals between knots that each B-spline of H′ covers
# A heap has a B-spline to itself if that holds fewer other values than the heap, and less than this share of them.
_COMPANY = 0.1
_SLIGHT_GAIN = 5.0  # in the log-likelihood, below which a spike is not worth refusing


class Spike(NamedTuple):
    """Equal values at which H′ could be steep at no cost to the others, and the knots around them."""

    value: float
    visits: int
    start: float
    stop: float


def learn_link(formula: MarkerFormula, response: Array, columns: Columns, context: Mapping[str, Any]) -> None:
    """Keep the least response, the inner knots and the greatest in the response's memory."""
    text = f"monotone({formula.response.text})"
    is_finite = np.isfinite(response)
    values = without_rounding(response[is_finite])
    uncensored = values[~_is_censored(formula, response, columns, context)[is_finite]]
    low = values.min()
    high = values.max()
    given = _setting(formula, context)
    if isinstance(given, Integral):
        inner = _at_quantiles(values, uncensored, int(given))
    else:
        inner = np.unique(np.asarray(given, dtype=float))
    if not ((inner > low) & (inner < high)).all():
        raise DataError(f"The knots of {text} must lie between its least and its greatest value, {low:g} and {high:g}.")
    if len(distinct := np.unique(values)) < len(inner) + 4:
        raise DataError(
            f"{text} has only the values {some(f'{value:g}' for value in distinct)}, which are too few for its "
            f"{len(inner)} inner knots. Give fewer `knots`, or use family='ordinal'."
        )
    knots = np.array([low, *inner, high])
    if spike := _spike(uncensored, knots):
        raise DataError(
            f"{text} is {spike.value:g} at {counted(spike.visits, 'visit')}, and has few other values between its "
            f"knots at {spike.start:.10g} and {spike.stop:.10g}. The link would spike there, and the likelihood rise "
            "without limit as those knots close in. Move them apart, or give only their number. For a floor or a "
            f"ceiling, write censored({text}, lower=…, upper=…)."
        )
    formula.response.memory.calls["monotone"] = {"knots": knots.tolist()}


def _is_censored(formula: MarkerFormula, response: Array, columns: Columns, context: Mapping[str, Any]) -> Array:
    """Which responses are at or past a limit, or miss it by rounding. H′ is no part of their likelihood."""
    is_censored = np.zeros(len(response), bool)
    for side in LIMITS.keys() & formula.given.keys():
        limit = formula.given[side]
        limits = pd.to_numeric(as_column(limit, evaluate(limit, columns, context), len(response)), errors="coerce")
        limits = limits.to_numpy(float, na_value=np.nan)
        moved = onto_limit(response, limits, LIMITS[side])
        is_censored |= moved <= limits if side == "lower" else moved >= limits
    return is_censored


def _at_quantiles(values: Array, uncensored: Array, count: int) -> Array:
    """Up to so many inner knots, at quantiles of the values less any heap at which the link could then spike."""
    low = values.min()
    high = values.max()
    shares = np.linspace(0, 1, count + 2)[1:-1]
    while True:
        inner = np.unique(np.quantile(values, shares))
        inner = inner[(inner > low) & (inner < high)]
        spike = _spike(uncensored, np.array([low, *inner, high]))
        if spike is None or spike.value not in values or np.ptp(values) == 0:
            return inner
        values = values[values != spike.value]


def _spike(values: Array, knots: Array) -> Spike | None:
    """A heap of equal values that has one of the B-splines of H′ nearly to itself.

    Each of m equal values adds log H′ to the log-likelihood. If H can do its rising within a width w of them, they gain
    about m·log(1/w), and the other values lose nothing.
    """
    if len(knots) == 2:
        return None
    edges = np.pad(knots, _SPAN - 1, mode="edge")
    company = min(_COMPANY, 1 / len(knots))  # so that knots at quantiles always leave enough
    for start, stop in zip(edges, edges[_SPAN:]):
        inside, counts = np.unique(values[(values >= start) & (values <= stop)], return_counts=True)
        if not len(inside):
            continue
        heap = counts.max()
        is_alone = counts.sum() - heap < min(heap, company * (len(values) - heap))
        density_over_mean = heap / len(values) * np.ptp(knots) / (stop - start)
        if is_alone and heap * np.log(density_over_mean) > _SLIGHT_GAIN:
            return Spike(inside[counts.argmax()], int(heap), start, stop)
    return None


def knots_of(formula: MarkerFormula) -> tuple[float, ...]:
    """Those that were learned."""
    knots = np.array(formula.response.memory.calls["monotone"]["knots"], dtype=float)
    if not (2 <= len(knots) <= _MOST + 2 and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise ValueError("the knots of a link must rise")
    return tuple(knots.tolist())


def _setting(formula: MarkerFormula, context: Mapping[str, Any]) -> Any:
    link = formula.link
    given = evaluate(link, {}, context) if link and link.is_listed and set(link.names) <= set(context) else "unknown"
    if given is None:
        return _USUAL
    count = given if isinstance(given, Integral) else np.size(given)
    is_numbers = np.ndim(given) == 1 and np.asarray(given).dtype.kind in "iuf"
    if not (is_numbers or isinstance(given, Integral)) or not 0 <= int(count) <= _MOST:
        raise FormulaError(f"In '{formula.text}', `knots` is a list of up to {_MOST} numbers, or how many there are.")
    return given

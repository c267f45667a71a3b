"""The knots of an estimated link H, the rising spline that `monotone(y)` applies to a response."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, FormulaError, counted, some
from ltrc_pp.formulas.evaluation import Columns, as_column, evaluate
from ltrc_pp.formulas.markers import CENSORING_SIDES, MarkerFormula
from ltrc_pp.formulas.rounding import onto_limit, without_rounding

_DEFAULT_INNER_KNOTS = 3  # unless `knots` says otherwise
_MOST_INNER_KNOTS = 20  # that a user may ask for
_VALUES_BEYOND_KNOTS = 4  # a response needs this many more distinct values than inner knots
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
    is_censored = _is_censored(formula, response, columns, context)[is_finite]
    uncensored = values[~is_censored]
    low = values.min()
    high = values.max()
    given = _knots_argument(formula, context)
    if isinstance(given, Integral):
        inner = _at_quantiles(values, uncensored, int(given))
    else:
        inner = np.unique(np.asarray(given, dtype=float))
    if not ((inner > low) & (inner < high)).all():
        raise DataError(f"The knots of {text} must lie between its least and its greatest value, {low:g} and {high:g}.")
    distinct = np.unique(values)
    if len(distinct) < len(inner) + _VALUES_BEYOND_KNOTS:
        raise DataError(
            f"{text} has only the values {some(f'{value:g}' for value in distinct)}, which are too few for its "
            f"{len(inner)} inner knots. Give fewer `knots`, or use family='ordinal'."
        )
    knots = np.array([low, *inner, high])
    spike = _spike(uncensored, knots)
    if spike:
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
    for side in CENSORING_SIDES.keys() & formula.given.keys():
        expression = formula.given[side]
        column = as_column(expression, evaluate(expression, columns, context), len(response))
        limits = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        moved = onto_limit(response, limits, CENSORING_SIDES[side])
        if side == "lower":
            is_censored |= moved <= limits
        else:
            is_censored |= moved >= limits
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
            return Spike(value=inside[counts.argmax()], visits=int(heap), start=start, stop=stop)
    return None


def knots_of(formula: MarkerFormula) -> tuple[float, ...]:
    """The knots that `learn_link` kept, or that a file holds."""
    knots = np.array(formula.response.memory.calls["monotone"]["knots"], dtype=float)
    inner_count = len(knots) - 2
    if not (0 <= inner_count <= _MOST_INNER_KNOTS and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise ValueError("the knots of a link must rise")
    return tuple(knots.tolist())


def _knots_argument(formula: MarkerFormula, context: Mapping[str, Any]) -> Any:
    """The `knots` of monotone(): the inner knots, or their number. It may read `context`, but no table."""
    link = formula.link
    if link and link.is_listed and set(link.names) <= set(context):
        given = evaluate(link, {}, context)
        if given is None:
            return _DEFAULT_INNER_KNOTS
        if isinstance(given, Integral) and 0 <= int(given) <= _MOST_INNER_KNOTS:
            return given
        is_numbers = np.ndim(given) == 1 and np.asarray(given).dtype.kind in "iuf"
        if is_numbers and np.size(given) <= _MOST_INNER_KNOTS:
            return given
    raise FormulaError(
        f"In '{formula.text}', `knots` is a list of up to {_MOST_INNER_KNOTS} numbers, or how many there are."
    )

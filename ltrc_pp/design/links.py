"""The knots of an estimated link."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, FormulaError, some
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.markers import MarkerFormula

_USUAL, _MOST = 3, 20  # inner knots


def learn_link(formula: MarkerFormula, response: Array, context: Mapping[str, Any]) -> None:
    """Keep the least response, the inner knots and the greatest in the response's memory."""
    values, text = response[np.isfinite(response)], f"monotone({formula.response.text})"
    low, high, given = values.min(), values.max(), _setting(formula, context)
    if isinstance(given, Integral):
        inner = np.unique(np.quantile(values, np.linspace(0, 1, int(given) + 2)[1:-1]))
        inner = inner[(inner > low) & (inner < high)]
    else:
        inner = np.unique(np.asarray(given, dtype=float))
    if not ((inner > low) & (inner < high)).all():
        raise DataError(f"The knots of {text} must lie between its least and its greatest value, {low:g} and {high:g}.")
    if len(distinct := np.unique(values)) < len(inner) + 4:
        raise DataError(
            f"{text} has only the values {some(f'{each:g}' for each in distinct)}, which are too few for its "
            f"{len(inner)} inner knots. Give fewer `knots`, or use family='ordinal'."
        )
    formula.response.memory.calls["monotone"] = {"knots": [float(each) for each in (low, *inner, high)]}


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

"""What a user's functions computed for a fit, so that others are not taken for them. It holds values, and no code."""

import ast
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.columns import decoded
from ltrc_pp.design.design import Design
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.graph.frozen import numbers_read_by
from ltrc_pp.graph.probes import Probed, Record, landmarks_among
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.own_code import own_functions

# A probe times this picks a factor's level. It is a prime, so that whole numbers go through all the levels.
_LEVEL_STEPS = 1009


def code_record(fitted: FittedModel) -> dict[str, Record]:
    """The values of each of the user's functions at fixed arguments, under the name that messages give it."""
    return {label: function.record() for label, function in _functions(fitted).items()}


def changed_functions(fitted: FittedModel, record: Mapping[str, Record]) -> list[str]:
    """Those of a fit's functions that are in a record, with other values."""
    functions = _functions(fitted)
    return [label for label in record if label in functions and not functions[label].agrees_with(record[label])]


def _functions(fitted: FittedModel) -> dict[str, Probed]:
    design = fitted.design
    functions = own_functions(fitted.structure, design)
    for expression in design.formulas.expressions:
        if code := _code_read_by(expression, design.formulas.context):
            functions[f"the term {expression.text}"] = _probed_term(expression, design, code)
    return functions


def _code_read_by(expression: Expression, context: Mapping[str, Any]) -> list[Any]:
    """All that an expression takes from `context`, if that is more than constants."""
    names = [*expression.names, *map(called, expression.calls)]
    values = [context[name] for name in dict.fromkeys(names) if name in context]
    return [] if all(map(is_constant, values)) else values


def is_constant(value: Any) -> bool:
    """Whether something in `context` is plain data."""
    if isinstance(value, Mapping):
        return all(map(is_constant, value.values()))
    if isinstance(value, list | tuple):
        return all(map(is_constant, value))
    return not callable(value) and (np.isscalar(value) or hasattr(value, "__len__") or value is None)


def _probed_term(expression: Expression, design: Design, code: list[Any]) -> Probed:
    """An expression as a function of its columns, each of which is of the kind that the fitted table had."""
    context = design.formulas.context
    columns = [name for name in expression.names if name not in context]
    columns = [name for name in columns if name in design.kinds or name not in FUNCTIONS]

    def of_columns(*probes: Array) -> Array:
        table = {name: _as_column(values, design.kinds.get(name, "number")) for name, values in zip(columns, probes)}
        return _as_numbers(evaluate(expression, table, context))

    written = [node.value for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)]
    numbers = [*numbers_read_by(code), *(float(number) for number in written if isinstance(number, int | float))]
    return Probed(of_columns, max(len(columns), 1), landmarks_among(numbers))


def _as_column(probes: Array, kind: str | list[Any]) -> Any:
    if kind == "number":
        return probes
    places = np.round(np.abs(probes) * _LEVEL_STEPS) % (2 if kind == "flag" else len(kind))
    return places.astype(bool) if kind == "flag" else decoded(places, kind)


def _as_numbers(value: Any) -> Array:
    """One number for each row, from numbers, labels or several columns."""
    value = getattr(value, "__wrapped__", value)
    table = pd.DataFrame(value if isinstance(value, dict) or np.ndim(value) else [value])
    total = np.zeros(len(table))
    for place, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column.dtype):
            column = pd.Series([zlib.crc32(str(label).encode()) for label in column])
        total += np.sqrt(place + 1) * column.to_numpy(float, na_value=np.nan)
    return total

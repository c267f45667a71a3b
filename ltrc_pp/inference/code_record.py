"""What a user's functions computed for a fit, so that others are not taken for them. It holds values, and no code."""

import ast
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.columns import decoded
from ltrc_pp.data.life_tables import LifeTable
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
    in_both = [label for label in record if label in functions]
    return [label for label in in_both if not functions[label].agrees_with(record[label])]


def _functions(fitted: FittedModel) -> dict[str, Probed]:
    """The user's families, curves and the like, and each term that calls a function from `context`."""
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
    if callable(value):
        return isinstance(value, LifeTable)
    return value is None or np.isscalar(value) or hasattr(value, "__len__")


def _probed_term(expression: Expression, design: Design, code: list[Any]) -> Probed:
    """An expression as a function of its columns, each of which is of the kind that the fitted table had."""
    context = design.formulas.context
    columns = [name for name in expression.names if name not in context]
    columns = [name for name in columns if name in design.kinds or name not in FUNCTIONS]

    def of_columns(*probes: Array) -> Array:
        table = {}
        for name, values in zip(columns, probes):
            table[name] = _as_column(values, kind=design.kinds.get(name, "number"))
        return _as_numbers(evaluate(expression, table, context))

    written = [node.value for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)]
    written_numbers = [float(value) for value in written if isinstance(value, int | float)]
    landmarks = landmarks_among([*numbers_read_by(code), *written_numbers])
    argument_count = max(len(columns), 1)
    return Probed(of_columns, argument_count, landmarks)


def _as_column(probes: Array, kind: str | list[Any]) -> Any:
    """Probes as a column of numbers, of truth values, or of a factor with some levels."""
    if kind == "number":
        return probes
    steps = np.round(np.abs(probes) * _LEVEL_STEPS)
    if kind == "flag":
        return (steps % 2).astype(bool)
    return decoded(steps % len(kind), kind)


def _as_numbers(value: Any) -> Array:
    """One number for each row, from numbers, labels or several columns."""
    value = getattr(value, "__wrapped__", value)
    has_rows = isinstance(value, dict) or np.ndim(value) > 0
    table = pd.DataFrame(value if has_rows else [value])
    total = np.zeros(len(table))
    for place, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column.dtype):
            column = pd.Series([zlib.crc32(str(label).encode()) for label in column])
        total += np.sqrt(place + 1) * column.to_numpy(float, na_value=np.nan)
    return total

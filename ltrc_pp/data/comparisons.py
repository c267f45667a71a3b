"""Checking what formulas compare a column of labels with, while the tables still show all of its labels."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import members
from ltrc_pp.formulas.operators import ORDERINGS, as_numbers, find_label


class Labels(NamedTuple):
    """All the labels that a column has or declares."""

    levels: list[Any]
    is_declared: bool = True  # by a categorical
    is_ordered: bool = False

    @property
    def are_numbers(self) -> bool:
        """Whether all of them spell numbers."""
        return not np.isnan(as_numbers(self.levels)).any()

    @property
    def rank_by_value(self) -> bool:
        """Whether `<` can compare them as numbers, without contradicting an order that they were given."""
        if not self.are_numbers:
            return False
        are_rising = bool((np.diff(as_numbers(self.levels)) > 0).all())
        return are_rising or not self.is_ordered


class _Comparison(NamedTuple):
    """A place in an expression where a bare column is compared with something."""

    expression: Expression
    column: str
    other: ast.expr  # what it is compared with
    is_of_order: bool  # as `<` is, and `==` is not


def labels_in(tables: Sequence[Table], column: str) -> Labels | None:
    """A column's labels in the tables that have it; None unless it is text or a categorical."""
    written = [table[column] for table in tables if column in table]
    ordered = [values for values in written if getattr(values.dtype, "ordered", False)]
    is_declared = any(values.dtype == "category" for values in written)
    levels = []
    for values in [*ordered, *written]:
        if values.dtype == "category":
            levels += values.cat.categories.tolist()
        elif pd.api.types.is_string_dtype(values.dtype):
            levels += values.dropna().unique().tolist()
    if all(isinstance(level, bool | np.bool_) for level in levels):
        return None
    if not is_declared and not any(isinstance(level, str) for level in levels):
        return None
    distinct = dict.fromkeys(map(columns.plain, levels))
    filled = [level for level in distinct if level != ""]
    if not filled:
        return None
    return Labels(filled, is_declared=is_declared, is_ordered=bool(ordered))


def check_comparisons(formulas: Formulas, tables: Sequence[Table]) -> None:
    """Check a fit's comparisons. The tables need not have all of the latent classes, so those are checked apart."""
    compared = {comparison.column for comparison in _comparisons(formulas.expressions, formulas)}
    labels = {name: labels_in(tables, name) for name in compared - {formulas.class_column}}
    check_labels(formulas, {name: column for name, column in labels.items() if column})


def check_labels(formulas: Formulas, labels: Mapping[str, Labels]) -> None:
    """Refuse a constant that is no label of its column, and `<` without an order. An order is remembered."""
    for comparison in _comparisons(formulas.expressions, formulas):
        column = labels.get(comparison.column)
        if column is None:
            continue
        if comparison.is_of_order:
            if column.rank_by_value:
                continue
            _learn_order(comparison, labels)
        for constant in _constants(comparison.other, formulas):
            if column.are_numbers and not column.is_declared and not isinstance(constant, str):
                continue  # numbers that are stored as text
            require_label(comparison.expression.text, comparison.column, constant, column.levels)


def check_new_comparisons(formulas: Formulas, parts: Sequence[Expression], tables: Sequence[Table]) -> None:
    """Refuse words in a new table where the fit compared codes. It may lack any of the fit's labels."""
    for comparison in _comparisons(parts, formulas):
        column = labels_in(tables, comparison.column)
        if column is None or not np.isnan(as_numbers(column.levels)).all():
            continue
        for constant in _constants(comparison.other, formulas):
            if not isinstance(constant, str):
                require_label(comparison.expression.text, comparison.column, constant, column.levels)


def require_label(text: str, column: str, constant: Any, levels: Sequence[Any]) -> None:
    """Refuse a constant that is none of a column's labels."""
    if find_label(constant, levels) < 0:
        raise DataError(
            f"'{text}' compares the column '{column}' with {constant!r}, which is none of its labels: "
            f"{some(map(repr, levels))}. Compare it with one of those. If it is a level that nobody has, declare it "
            "with pd.Categorical(…, categories=…)."
        )


def _learn_order(comparison: _Comparison, labels: Mapping[str, Labels]) -> None:
    """Have the expression remember the order of a column's labels, or refuse it if there is no one order."""
    name = comparison.column
    text = comparison.expression.text
    column = labels[name]
    if not column.is_ordered:
        raise DataError(
            f"'{text}' needs an order of the labels of '{name}' ({some(map(repr, column.levels))}), and they have "
            "none. Give it with pd.Categorical(…, categories=[lowest, …, highest], ordered=True), or use isin()."
        )
    others = [labels[other] for other in expressions.names_in(comparison.other) if other in labels]
    if any(other != column for other in others):
        raise DataError(f"'{text}' compares the order of two columns, which need the same labels in the same order.")
    comparison.expression.memory.remember_order(name, column.levels)


def _comparisons(parts: Sequence[Expression], formulas: Formulas) -> Iterator[_Comparison]:
    """Each place where a bare column meets something else in a comparison or in `isin`."""
    for expression in parts:
        for side, other, is_of_order in _sides(expression.tree):
            if isinstance(side, ast.Name) and side.id not in formulas.context:
                yield _Comparison(expression, side.id, other, is_of_order)


def _sides(tree: ast.expr) -> Iterator[tuple[ast.expr, ast.expr, bool]]:
    """Each side of each comparison, with the other side and whether it compares their order."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for left, operator, right in zip([node.left, *node.comparators], node.ops, node.comparators):
                if isinstance(operator, (ast.Eq, ast.NotEq, *ORDERINGS)):
                    yield left, right, isinstance(operator, ORDERINGS)
                    yield right, left, isinstance(operator, ORDERINGS)
        elif isinstance(node, ast.Call) and expressions.called(node) == "isin":
            given = expressions.arguments(node)
            if len(given) > 1:
                yield given[0], given[1], False


def _constants(node: ast.expr, formulas: Formulas) -> list[Any]:
    """The numbers and texts that a node stands for; none if it reads a column or runs the user's code."""
    part = expressions.part(node)
    if formulas.columns([part]) or not part.is_listed or part.calls:
        return []
    values = members(evaluate(part, {}, formulas.context))
    return [columns.plain(value) for value in values if isinstance(value, str | int | float | np.number)]

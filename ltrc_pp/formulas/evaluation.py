"""Computing an expression from columns, and learning once what it needs from the fitted data.

All that is on the fixed list is worked out here, node by node. Python's `eval` is reached only by the rest, which a
file may hold only if it is trusted.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas import operators
from ltrc_pp.formulas.expressions import Expression, called, keeps_to_list, module_of, names_in
from ltrc_pp.formulas.functions import ELEMENTWISE, FUNCTIONS, MEMBERS, METHODS, MODULES
from ltrc_pp.formulas.limits import require_within, shortened

Columns = Mapping[str, Any]

# To see whether a row's value depends on the other rows, so many evenly spaced rows are computed alone.
_ROWS_TRIED_ALONE = 4
# The two values of a row agree if they differ by this share of the value ...
_RELATIVE_TOLERANCE = 1e-9
# ... plus this share of the greatest value among the rows that are tried.
_TOLERANCE_NEAR_ZERO = 1e-12


def evaluate(expression: Expression, columns: Columns, context: Mapping[str, Any]) -> Any:
    """An expression's value on some rows, given what it has learned."""
    return _Evaluation(expression, columns, context, learning=False).result()


def learn(expression: Expression, columns: Columns, context: Mapping[str, Any], is_term: bool) -> Any:
    """Fill in an expression's memory from the fitted rows, and return its value on them.

    A term is computed at visits, at event times and between them, so that a summary such as `time.mean()` has no one
    meaning there. Anywhere else it is learned too.
    """
    expression.memory.summaries = None if is_term else {}
    value = _Evaluation(expression, columns, context, learning=True).result()
    calls_users_function = any(called(call) in context for call in expression.calls)
    if not expression.is_listed or calls_users_function:
        expression.memory.by_row = _is_by_row(expression, columns, context, value)
    return value


def require_by_row(expression: Expression, consequence: str) -> None:
    """Refuse an expression whose value on a row depends on the other rows."""
    if not expression.memory.by_row:
        raise FormulaError(
            f"'{expression.text}' depends on which other rows it is computed with, so {consequence}. Use center(), "
            "scale() or a fixed number, or compute it as a column beforehand."
        )


def as_column(expression: Expression, value: Any, length: int) -> pd.Series:
    """The value of an expression as one column, even if it is a constant."""
    value = _unwrapped(value)
    if isinstance(value, dict) or np.shape(value) not in ((), (length,)):
        raise FormulaError(f"'{expression.text}' must give one value for each row here.")
    if np.ndim(value) == 0:
        value = np.full(length, value)
    return pd.Series(value).reset_index(drop=True)


@dataclass(frozen=True)
class _Evaluation:
    """One pass over an expression's tree, on some columns."""

    expression: Expression
    columns: Columns
    context: Mapping[str, Any]
    learning: bool  # whether these are the fitted rows, from which its memory is filled in

    def result(self) -> Any:
        """The value of the whole expression."""
        try:
            with np.errstate(all="ignore"):
                return self.value(self.expression.tree)
        except DataError:
            raise
        except Exception as error:
            reason = "a constant in it is too large" if isinstance(error, OverflowError) else str(error)
            raise FormulaError(f"'{shortened(self.expression.text)}' could not be computed: {reason}") from error

    @property
    def is_guarded(self) -> bool:
        """Whether a file could hold the expression without being trusted, so that its cost must be bounded."""
        return self.expression.is_listed or keeps_to_list(self.expression.tree, self.context)

    def value(self, node: ast.expr) -> Any:
        """The value of one node."""
        match node:
            case ast.Constant():
                return operators.bounded(node.value)
            case ast.Name():
                return self.variable(node.id)
            case ast.List() | ast.Tuple() | ast.Set() if not _has_star(node.elts):
                values = [self.value(element) for element in node.elts]
                if self.is_guarded:
                    require_within(sum(map(np.size, values)), "values in a constant", self.expression.text)
                return tuple(values) if isinstance(node, ast.Tuple) else values
            case ast.UnaryOp() if type(node.op) in operators.OPERATORS:
                return self.operate(type(node.op), self.value(node.operand))
            case ast.BinOp() if type(node.op) in operators.OPERATORS:
                return self.operate(type(node.op), self.value(node.left), self.value(node.right))
            case ast.Compare() if all(type(operator) in operators.OPERATORS for operator in node.ops):
                return self.compare(node)
            case ast.Attribute() if module_of(node):
                return _member(module_of(node), node.attr)
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                indexed = self.value(node.value)
                index = self.by_python(ast.Subscript(ast.Name("_index", ast.Load()), node.slice, ast.Load()))
                return indexed[index]
            case ast.Call() if all(keyword.arg for keyword in node.keywords) and not _has_star(node.args):
                return self.summary(node) if self.may_be_summary(node) else self.call(node)
        return self.by_python(node)

    def variable(self, name: str) -> Any:
        """What a name stands for: something in the context, or else a column, or else a listed function."""
        if name in self.context:
            return operators.bounded(self.context[name])
        if name not in self.columns:
            return FUNCTIONS[name]
        # The user's own code may count on a Series; the fixed list is much faster without one.
        return self.columns[name] if self.expression.is_listed else pd.Series(self.columns[name])

    def operate(self, kind: type, *operands: Any) -> Any:
        if self.is_guarded:
            operators.require_cheap(kind, operands)
        return operators.calculate(kind, *operands)

    def compare(self, node: ast.Compare) -> Any:
        """A chain such as `a < b <= c`, which holds on the rows where each of its comparisons does."""
        sides = [node.left, *node.comparators]
        values = [self.value(side) for side in sides]
        if self.is_guarded:
            operators.require_aligned(values)
        orders = [self.order_of_labels(side) for side in sides]
        comparisons = []
        for left, operator in enumerate(node.ops):
            right = left + 1
            order = orders[left] or orders[right]
            comparisons.append(operators.compare(type(operator), values[left], values[right], order))
        return reduce(and_, comparisons)

    def order_of_labels(self, side: ast.expr) -> list[Any]:
        """The labels from the lowest, if one side of a comparison is an ordered column."""
        return self.expression.memory.order_of(side.id) if isinstance(side, ast.Name) else []

    def call(self, node: ast.Call) -> Any:
        positional = [self.value(argument) for argument in node.args]
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        name = called(node)
        if isinstance(node.func, ast.Name):
            function = self.context[name] if callable(self.context.get(name)) else FUNCTIONS[name]
        elif isinstance(node.func, ast.Attribute) and name in METHODS and not module_of(node.func):
            function = METHODS[name]
            positional.insert(0, self.value(node.func.value))
        else:
            function = self.value(node.func)

        if function is ELEMENTWISE.get(name) and self.is_guarded:
            operators.require_aligned([*positional, *named.values()])
        if function is FUNCTIONS["C"] and node.args and isinstance(node.args[0], ast.Name):
            positional[0] = _as_labels(positional[0])

        if getattr(function, "__is_stateful_transform__", False):
            state = self.learned_state(node, function, positional, named)
            return function(*positional, **named, _state=state)
        try:
            return function(*positional, **named)
        except TypeError as error:
            # The traceback ends here if the function was never entered, because the arguments did not fit it.
            never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
            if function in (FUNCTIONS.get(name), METHODS.get(name)) and never_entered:
                raise ValueError(f"{name}() does not take these arguments") from error
            raise

    def learned_state(
        self, node: ast.Call, function: Any, positional: list[Any], named: dict[str, Any]
    ) -> dict[str, Any]:
        """A copy of a call's knots, centre or the like. On the fitted rows they are learned first."""
        states = self.expression.memory.calls
        key = ast.unparse(node)
        if key not in states and self.learning:
            x = positional[0]
            if np.ndim(x) == 1 and np.asarray(x).dtype.kind == "f":  # a bad row is reported later, by its id
                x = x[np.isfinite(np.asarray(x))]
            state: dict[str, Any] = {}
            function(x, *positional[1:], **named, _state=state)
            states[key] = state
        if key not in states:
            raise _not_learned(key)
        return dict(states[key])

    def may_be_summary(self, node: ast.Call) -> bool:
        """Whether a call might reduce columns to a few numbers, as `x.mean()` does."""
        if self.expression.memory.summaries is None or self.expression.is_listed:
            return False
        return any(name in self.columns for name in names_in(node))

    def summary(self, node: ast.Call) -> Any:
        """The value of such a call. If it is a summary, it keeps the value that it had on the fitted rows."""
        memory = self.expression.memory
        key = ast.unparse(node)
        if memory.summaries and key in memory.summaries:
            return memory.summaries[key]
        value = self.call(node)
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and np.shape(value)[:1] != (_row_count(self.columns),):
            if not self.learning:
                raise _not_learned(key)
            memory.summaries = {**(memory.summaries or {}), key: array[()]}
        return value

    def by_python(self, node: ast.expr) -> Any:
        """The value of a node that is not on the fixed list, by `eval`."""
        if self.is_guarded:
            raise ValueError("it has a form that formulas do not allow")
        columns = {name: self.variable(name) for name in self.expression.names if name in self.columns}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**FUNCTIONS, **MODULES, **columns, **self.context, "_index": np.s_, "__builtins__": {}})


def _has_star(nodes: list[ast.expr]) -> bool:
    return any(isinstance(node, ast.Starred) for node in nodes)


def _member(module: str, name: str) -> Any:
    """A member of `np` or `contr`: the one on the fixed list, if there is one."""
    if name in MEMBERS[module]:
        return MEMBERS[module][name]
    return getattr(MODULES[module], name)


def _not_learned(call: str) -> ValueError:
    return ValueError(f"the file does not hold what {call} learned from the fitted data. Fit the model again")


def _row_count(columns: Columns) -> int:
    return max(map(len, columns.values()), default=0)


def _unwrapped(value: Any) -> Any:
    """A value without the wrapper in which formulaic's functions return it."""
    return getattr(value, "__wrapped__", value)


def _as_labels(values: Any) -> Any:
    """Whole numbers without their decimal point, so that a level reads `2` whatever else the column is used for."""
    if not pd.api.types.is_float_dtype(values):
        return values
    are_whole = (np.abs(values) < operators.LARGEST_EXACT).all() and (values % 1 == 0).all()
    return values.astype(int) if are_whole else values


def _is_by_row(expression: Expression, columns: Columns, context: Mapping[str, Any], value: Any) -> bool:
    """Whether an expression keeps the `value` that it has on all rows, when it is computed on some of them alone."""
    on_all_rows = _as_table(value)
    count = _row_count(columns)
    if len(on_all_rows) != count or count < 2:
        return True
    for rows in _subsets_to_try(on_all_rows):
        subset = {name: pd.Series(values).iloc[rows].reset_index(drop=True) for name, values in columns.items()}
        try:
            on_subset = _as_table(evaluate(expression, subset, context))
        except (FormulaError, DataError):
            return False
        expected = on_all_rows[rows]
        if on_subset.shape != expected.shape or not _agree(on_subset, expected):
            return False
    return True


def _subsets_to_try(table: Array) -> list[Array]:
    """Single rows, with those of the least and the greatest value among them, and then every other row in reverse."""
    count = len(table)
    ranks, _ = pd.factorize(table[:, 0], sort=True)
    single_rows = [*spaced(count, _ROWS_TRIED_ALONE), ranks.argmin(), ranks.argmax()]
    every_other_row = np.arange(count - 1, 0, -2)
    return [*(np.array([row]) for row in single_rows), every_other_row]


def _as_table(value: Any) -> Array:
    """An expression's value as (rows, columns)."""
    value = _unwrapped(value)
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    array = np.atleast_1d(np.asarray(value))
    return array.reshape(len(array), -1)


def _agree(values: Array, expected: Array) -> bool:
    """Whether numbers are the same but for rounding, or other values are spelled the same."""
    if values.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
        near_zero = _TOLERANCE_NEAR_ZERO * np.nanmax(np.abs(expected), initial=0)
        return bool(np.allclose(values, expected, rtol=_RELATIVE_TOLERANCE, atol=near_zero, equal_nan=True))
    return bool((values.astype(str) == expected.astype(str)).all())

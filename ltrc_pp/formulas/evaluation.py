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
from ltrc_pp.formulas.functions import ELEMENTWISE, FUNCTIONS, MEMBERS, METHODS, MODULES, OF_MANY
from ltrc_pp.formulas.limits import require_within

Columns = Mapping[str, Any]


def evaluate(expression: Expression, columns: Columns, context: Mapping[str, Any]) -> Any:
    """An expression's value on some rows, given what it has learned."""
    return _Run(expression, columns, context, learning=False).result()


def learn(expression: Expression, columns: Columns, context: Mapping[str, Any], is_term: bool) -> Any:
    """Fill in an expression's memory from the fitted rows, and return its value on them.

    A term is computed at visits, at event times and between them, so that a summary such as `time.mean()` has no one
    meaning there. Anywhere else it is learned too.
    """
    expression.memory.summaries = None if is_term else {}
    value = _Run(expression, columns, context, learning=True).result()
    if not expression.is_listed or not set(context).isdisjoint(map(called, expression.calls)):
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
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.shape(value) not in ((), (length,)):
        raise FormulaError(f"'{expression.text}' must give one value for each row here.")
    return pd.Series(value if np.ndim(value) else np.full(length, value)).reset_index(drop=True)


@dataclass(frozen=True)
class _Run:
    expression: Expression
    columns: Columns
    context: Mapping[str, Any]
    learning: bool

    def result(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.value(self.expression.tree)
        except DataError:
            raise
        except Exception as error:
            reason = "a constant in it is too large" if isinstance(error, OverflowError) else str(error)
            raise FormulaError(f"'{self.expression.text[:200]}' could not be computed: {reason}") from error

    @property
    def is_guarded(self) -> bool:
        """Whether a file could hold the expression without being trusted, so that its cost must be bounded."""
        return self.expression.is_listed or keeps_to_list(self.expression.tree, self.context)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return operators.bounded(node.value)
            case ast.Name():
                return self.variable(node.id)
            case ast.List() | ast.Tuple() | ast.Set() if not any(isinstance(each, ast.Starred) for each in node.elts):
                values = [self.value(each) for each in node.elts]
                if self.is_guarded:
                    require_within(sum(map(np.size, values)), "values in a constant", self.expression.text)
                return tuple(values) if isinstance(node, ast.Tuple) else values
            case ast.UnaryOp() if type(node.op) in operators.OPERATORS:
                return self.operate(type(node.op), self.value(node.operand))
            case ast.BinOp() if type(node.op) in operators.OPERATORS:
                return self.operate(type(node.op), self.value(node.left), self.value(node.right))
            case ast.Compare() if all(type(each) in operators.OPERATORS for each in node.ops):
                return self.compare(node)
            case ast.Attribute() if module := module_of(node):
                return (
                    MEMBERS[module][node.attr] if node.attr in MEMBERS[module] else getattr(MODULES[module], node.attr)
                )
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[
                    self.python(ast.Subscript(ast.Name("_index", ast.Load()), node.slice, ast.Load()))
                ]
            case ast.Call() if all(each.arg for each in node.keywords) and ast.Starred not in map(type, node.args):
                return self.summary(node) if self.is_summary(node) else self.call(node)
        return self.python(node)

    def variable(self, name: str) -> Any:
        if name in self.context:
            return operators.bounded(self.context[name])
        if name not in self.columns:
            return FUNCTIONS[name]
        # The user's own code may count on a Series; the fixed list is much faster without one.
        return self.columns[name] if self.expression.is_listed else pd.Series(self.columns[name])

    def operate(self, kind: type, *operands: Any) -> Any:
        if self.is_guarded:
            operators.require_cheap(kind, operands)
        if kind is ast.Add and self.expression.memory.numpy_rules:
            return operators.bounded(operands[0] + operands[1])
        return operators.calculate(kind, *operands)

    def compare(self, node: ast.Compare) -> Any:
        nodes = [node.left, *node.comparators]
        sides = [self.value(side) for side in nodes]
        if self.is_guarded:
            operators.require_aligned(sides)
        orders = [self.expression.memory.order_of(side.id) if isinstance(side, ast.Name) else [] for side in nodes]
        links = (
            operators.compare(type(operator), sides[place], sides[place + 1], orders[place] or orders[place + 1])
            for place, operator in enumerate(node.ops)
        )
        return reduce(and_, links)

    def call(self, node: ast.Call) -> Any:
        given, named = (
            [self.value(each) for each in node.args],
            {str(each.arg): self.value(each.value) for each in node.keywords},
        )
        name = called(node)
        if isinstance(node.func, ast.Name):
            function = self.context[name] if callable(self.context.get(name)) else FUNCTIONS[name]
        elif isinstance(node.func, ast.Attribute) and name in METHODS and not module_of(node.func):
            function, given = METHODS[name], [self.value(node.func.value), *given]
        else:
            function = self.value(node.func)
        if function is ELEMENTWISE.get(name) and self.is_guarded:
            operators.require_aligned([*given, *named.values()])
            given = given[:2] if name in OF_MANY and self.expression.memory.numpy_rules else given
        if function is FUNCTIONS["C"] and node.args and isinstance(node.args[0], ast.Name):
            given[0] = _as_labels(given[0])
        if getattr(function, "__is_stateful_transform__", False):
            return function(*given, **named, _state=self.state(node, function, given, named))
        try:
            return function(*given, **named)
        except TypeError as error:
            if function in (FUNCTIONS.get(name), METHODS.get(name)) and error.__traceback__.tb_next is None:  # type: ignore[union-attr]
                raise ValueError(f"{name}() does not take these arguments") from error
            raise

    def state(self, node: ast.Call, function: Any, given: list[Any], named: dict[str, Any]) -> dict[str, Any]:
        calls, key = self.expression.memory.calls, ast.unparse(node)
        if key not in calls and self.learning:
            first, state = given[0], dict[str, Any]()
            if np.ndim(first) == 1 and np.asarray(first).dtype.kind == "f":  # a bad row is reported later, by its id
                first = first[np.isfinite(np.asarray(first))]
            function(first, *given[1:], **named, _state=state)
            calls[key] = state
        return dict(_recall(calls, key))

    def is_summary(self, node: ast.Call) -> bool:
        """Whether a call might reduce columns to a few numbers."""
        own = self.expression
        return (
            own.memory.summaries is not None and not own.is_listed and not set(names_in(node)).isdisjoint(self.columns)
        )

    def summary(self, node: ast.Call) -> Any:
        known, key = self.expression.memory.summaries or {}, ast.unparse(node)
        if key in known:
            return known[key]
        value = self.call(node)
        if np.asarray(value).dtype.kind in "biuf" and np.shape(value)[:1] != (_length(self.columns),):
            if not self.learning:
                _recall(known, key)
            self.expression.memory.summaries = {**(self.expression.memory.summaries or {}), key: np.asarray(value)[()]}
        return value

    def python(self, node: ast.expr) -> Any:
        if self.is_guarded:
            raise ValueError("it has a form that formulas do not allow")
        scope = {name: self.variable(name) for name in self.expression.names if name in self.columns}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**FUNCTIONS, **MODULES, **scope, **self.context, "_index": np.s_, "__builtins__": {}})


def _recall(known: Mapping[str, Any], key: str) -> Any:
    if key not in known:
        raise ValueError(f"the file does not hold what {key} learned from the fitted data. Fit the model again")
    return known[key]


def _length(columns: Columns) -> int:
    return max(map(len, columns.values()), default=0)


def _as_labels(values: Any) -> Any:
    """Whole numbers without their decimal point, so that a level reads `2` whatever else the column is used for."""
    floats = pd.api.types.is_float_dtype(values)
    return values.astype(int) if floats and (np.abs(values) < 2**53).all() and (values % 1 == 0).all() else values


def _is_by_row(expression: Expression, columns: Columns, context: Mapping[str, Any], value: Any) -> bool:
    """Try an expression on single rows, the extreme ones among them, and on half of the rows."""
    whole, count = _as_table(value), _length(columns)
    if len(whole) != count or count < 2:
        return True
    codes = pd.factorize(whole[:, 0], sort=True)[0]
    singles = np.append(spaced(count, 4), [codes.argmin(), codes.argmax()])
    for rows in (*singles[:, None], np.arange(count - 1, 0, -2)):
        own = {name: pd.Series(values).iloc[rows].reset_index(drop=True) for name, values in columns.items()}
        try:
            alone = _as_table(evaluate(expression, own, context))
        except (FormulaError, DataError):
            return False
        if alone.shape != whole[rows].shape or not _agree(alone, whole[rows]):
            return False
    return True


def _as_table(value: Any) -> Array:
    value = getattr(value, "__wrapped__", value)
    array = np.column_stack(list(value.values())) if isinstance(value, dict) else np.atleast_1d(np.asarray(value))
    return array.reshape(len(array), -1)


def _agree(first: Array, second: Array) -> bool:
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return bool(
            np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.nanmax(np.abs(second), initial=0), equal_nan=True)
        )
    return bool((first.astype(str) == second.astype(str)).all())

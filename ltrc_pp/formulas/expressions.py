"""The Python expressions inside formulas: what they name, what they may call, and their values."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from ltrc_pp.errors import FormulaError, closest


@stateful_transform
def bs(x: Any, df: int | None = None, *args: Any, _state: Any = None, **options: Any) -> Any:
    """B-splines that go on past the last visit, where events still happen."""
    return TRANSFORMS["bs"](x, df, *args, **{"extrapolation": "extend", **options}, _state=_state)


@stateful_transform
def ns(x: Any, df: int | None = None, _state: Any = None, **options: Any) -> Any:
    """Natural cubic splines without the constant, as in R."""
    return TRANSFORMS["cr"](x, df, **options, constraints="center", _state=_state)


SMOOTH = {"log", "log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power", "sin", "cos"}
SMOOTH |= {"tanh", "arctan", "arcsinh"}
STEPPED = {"floor", "ceil", "round", "sign"}
BENT = {"abs", "maximum", "minimum", "fmax", "fmin", "clip"}
LOGICAL = {"where", "isin", "isnan", "isfinite", "isinf", "logical_and", "logical_or", "logical_not"}
NUMPY = SMOOTH | STEPPED | BENT | LOGICAL
SPLINES = {"bs", "ns", "cr", "cs"}
STATEFUL = SPLINES | {"cc", "poly", "center", "scale", "standardize"}
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
METHODS = {"isin", "isna", "notna"}
FUNCTIONS = {
    **{name: getattr(np, name) for name in NUMPY},
    **{name: TRANSFORMS[name] for name in (STATEFUL | CONTRASTS | {"I", "C"}) - {"ns"}},
    "bs": bs,
    "ns": ns,
}
MODULES = {"np": np, "contr": TRANSFORMS["contr"]}
_ATTRIBUTES = {"np": NUMPY | {"pi", "inf", "e"}, "contr": {"treatment", "sum", "helmert", "diff", "poly"}}
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_TOKENS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


@dataclass(frozen=True)
class Expression:
    """An expression as the user wrote it, and its syntax tree, in which backticked names are plain names."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)

    @property
    def names(self) -> list[str]:
        """The variables that it reads."""
        return names_in(self.tree)

    @property
    def calls(self) -> list[ast.Call]:
        """The calls that it makes."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def compares(self, name: str) -> bool:
        """Whether it has a comparison that reads this variable."""
        return any(isinstance(node, ast.Compare) and name in names_in(node) for node in ast.walk(self.tree))

    def evaluate(self, columns: Mapping[str, Any], context: Mapping[str, Any]) -> Any:
        """Compute it from columns."""
        scope = {**FUNCTIONS, **MODULES, **context, **{name: columns[name] for name in self.names if name in columns}}
        code = compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")
        try:
            with np.errstate(all="ignore"):
                return eval(code, {"__builtins__": {}}, scope)
        except Exception as error:
            raise FormulaError(f"'{self.text}' could not be computed: {error}") from error


def parse(text: str) -> Expression:
    """Read an expression without running it."""
    quoted: dict[str, str] = {}

    def disguise(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[alias := f"_quoted_{len(quoted)}"] = match[1]
        return alias

    try:
        tree = ast.parse(re.sub(r"""`([^`]*)`|'[^']*'|"[^"]*\"""", disguise, text.strip()), mode="eval").body
    except SyntaxError as error:
        raise FormulaError(
            f"'{text.strip()}' is not a valid expression. Put column names with spaces or symbols in backticks."
        ) from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise FormulaError(f"'{text.strip()}' uses '^', which is not a power in Python. Write '**'.")
    return Expression(text.strip(), tree)


def column(name: str) -> Expression:
    """The expression that reads one column."""
    return Expression(name, ast.Name(name, ast.Load()))


def names_in(tree: ast.AST) -> list[str]:
    """The variables under a node, less the functions and modules."""
    nodes = list(ast.walk(tree))
    skipped = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    skipped |= {id(node.value) for node in nodes if isinstance(node, ast.Attribute) and _module(node)}
    skipped |= {
        id(arg) for node in nodes if isinstance(node, ast.Call) and called(node) == "C" for arg in node.args[1:]
    }
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in skipped))


def called(call: ast.Call) -> str:
    """The name of the function in a call, without its module."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else getattr(call.func, "id", "")


def label_columns(expression: Expression) -> Iterator[str]:
    """The columns that an expression treats as labels, by `C()` or by comparing them with text."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and called(node) == "C" and node.args and isinstance(node.args[0], ast.Name):
            yield node.args[0].id
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
                yield from (side.id for side in sides if isinstance(side, ast.Name))


def check_functions(expression: Expression, known: set[str]) -> None:
    """Refuse a call of a function that does not exist."""
    for call in expression.calls:
        if isinstance(call.func, ast.Name) and call.func.id not in known | set(FUNCTIONS):
            raise FormulaError(
                f"'{expression.text}' calls the unknown function '{call.func.id}'. "
                f"{closest(call.func.id, [*sorted(known), *FUNCTIONS])} Pass functions of your own in `context`."
            )


def is_listed(expression: Expression, known: set[str]) -> bool:
    """Whether an expression keeps to the fixed list of operators and functions, and so is safe to run."""
    return all(_is_listed(node, known) for node in ast.walk(expression.tree))


def _is_listed(node: ast.AST, known: set[str]) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or called(node) in known | set(FUNCTIONS)
    if isinstance(node, ast.Attribute):
        return node.attr in _ATTRIBUTES.get(_module(node), METHODS)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    return isinstance(node, _PLAIN + _TOKENS)


def _module(node: ast.Attribute) -> str:
    return node.value.id if isinstance(node.value, ast.Name) and node.value.id in MODULES else ""


def as_series(value: Any, length: int) -> pd.Series:
    """The value of an expression as a column, even if it is a constant."""
    return value.reset_index(drop=True) if isinstance(value, pd.Series) else pd.Series(np.broadcast_to(value, length))

"""Design matrices that mean the same at any time and for any subject.

The factors are computed by `formulas.evaluation`. formulaic is handed their values, and codes and multiplies them.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser import types

from ltrc_pp.arrays import Array
from ltrc_pp.design.learned import keys_of, resolved
from ltrc_pp.errors import DataError, FormulaError, some
from ltrc_pp.formulas.evaluation import Columns, as_column, evaluate, learn, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.nodes import Node
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.formulas.terms import Term


@dataclass(frozen=True)
class Matrix:
    """Terms, with the levels and the columns that they had on the fitted data."""

    terms: tuple[Term, ...]
    placeholders: Mapping[str, tuple[Any, ...]]  # factors that are 1 here, with the labels of any several columns
    context: Mapping[str, Any]
    spec: Any
    skipped: int = 0  # 1 if the terms are coded beside an intercept, which is then left out

    @cached_property
    def names(self) -> list[str]:
        """The columns' labels."""
        return list(self.spec.column_names)[self.skipped :]

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions that are computed from the tables."""
        return list(dict.fromkeys(each for term in self.terms for each in term if each.text not in self.placeholders))

    @property
    def variables(self) -> list[str]:
        """The columns of the tables that are read."""
        names = (name for factor in self.factors for name in factor.names if name not in self.context)
        return list(dict.fromkeys(names))

    @property
    def column_factors(self) -> list[list[str]]:
        """For each column, the text of the factors that it multiplies."""
        spans = self.spec.term_indices.items()
        return [[factor.expr for factor in term.factors] for term, indices in spans for _ in indices][self.skipped :]

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each categorical factor."""
        return {text: own["categories"] for text, (_, own) in self.spec.encoder_state.items() if "categories" in own}

    def products(self, reads: Reads) -> tuple[tuple[Node, ...], ...]:
        """For each column, the nodes that it multiplies."""

        def node(name: str, text: str) -> Node:
            key = next((key for key in self.placeholders[text] if f":{text}[{key}]:" in f":{name}:"), None)
            return resolved(reads, reads.factors[text], self.context, key)

        columns = zip(self.names, self.column_factors)
        return tuple(tuple(node(name, text) for text in texts if text in reads.factors) for name, texts in columns)

    def evaluate(self, columns: Columns, length: int) -> Array:
        """The matrix on these rows."""
        if not self.terms:
            return np.empty((length, 0))
        values = self._values(lambda factor: evaluate(factor, columns, self.context), length)
        for text, levels in self.levels.items():
            if unseen := set(_distinct(values[text])) - set(levels):
                raise DataError(f"'{text}' has levels that the fit has not seen: {some(unseen)}. Use {some(levels)}.")
        return np.asarray(self._materialize(values, length), dtype=float)[:, self.skipped :]

    def trained(self, columns: Columns, length: int) -> "Matrix":
        """The matrix with its knots, centres and levels fixed on these rows."""
        values = self._values(lambda factor: learn(factor, columns, self.context, is_term=True), length)
        for factor in self.factors:
            require_by_row(factor, "it would mean one thing at visits and another at event times")
        return self._with_columns(values, length)

    def restored(self, levels: Mapping[str, list[Any]], row: Columns) -> "Matrix":
        """The matrix with these levels, and its columns worked out on one made-up row."""

        def value(factor: Expression) -> Any:
            # A gap can break no rule of a listed function, but the user's own code may need a number.
            filled = {name: np.nan_to_num(each, nan=1.0) if each.dtype == float else each for name, each in row.items()}
            own = evaluate(factor, row if factor.is_listed else filled, self.context)
            if factor.text not in levels:
                return own
            first = pd.Series(pd.Categorical(levels[factor.text][:1], levels[factor.text]))
            return type(own)(first, metadata=own.__formulaic_metadata__) if hasattr(own, "__wrapped__") else first

        return self._with_columns(self._values(value, 1), 1)

    def _values(self, compute: Callable[[Expression], Any], length: int) -> dict[str, Any]:
        one, total = np.ones(length), 0
        values: dict[str, Any] = {text: dict.fromkeys(keys, one) or one for text, keys in self.placeholders.items()}
        for factor in self.factors:
            value = compute(factor)
            if not hasattr(value, "__wrapped__") and not isinstance(value, dict) and np.ndim(value) < 2:
                numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.shape == (length,)
                value = value if numeric else as_column(factor, value, length)
                value = np.asarray(value, dtype=float) if pd.api.types.is_numeric_dtype(value.dtype) else value
            values[factor.text], total = value, total + (len(value) if isinstance(value, dict) else 1)
            require_within(total, "columns", self._text)
        return values

    def _with_columns(self, values: Mapping[str, Any], length: int) -> "Matrix":
        widths = {text: _width(value) for text, value in values.items()}
        require_within(sum(math.prod(widths[each.text] for each in term) for term in self.terms), "columns", self._text)
        return replace(self, spec=self._materialize(values, length).model_spec)

    def _materialize(self, values: Mapping[str, Any], length: int) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(length)), context=values)
        except Exception as error:
            raise FormulaError(f"The terms '{self._text[:200]}' could not be computed: {error}") from error

    @cached_property
    def _text(self) -> str:
        return " + ".join(":".join(factor.text for factor in term) for term in self.terms if term)


def untrained(
    terms: tuple[Term, ...], context: Mapping[str, Any], reads: Reads | None = None, after: Collection[str] = ()
) -> Matrix:
    """A matrix that has not seen any data. What it `reads`, and any terms `after()` an illness, are 1 in it."""
    placeholders = {text: keys_of(reads, node, context) for text, node in reads.factors.items()} if reads else {}
    one = types.Factor("1", eval_method="literal")
    products = [[types.Factor(factor.text, eval_method="lookup") for factor in term] or [one] for term in terms]
    formula = SimpleFormula([types.Term(product) for product in products], _ordering="none")
    return Matrix(
        terms,
        placeholders | dict.fromkeys(after, ()),
        context,
        ModelSpec(formula=formula, output="numpy", na_action="ignore"),
    )


def numbers_of(expression: Expression, columns: Columns, context: Mapping[str, Any], length: int) -> Array:
    """An offset, a number of trials or a limit on some rows."""
    values = as_column(expression, evaluate(expression, columns, context), length)
    if not pd.api.types.is_numeric_dtype(values.dtype):
        raise DataError(f"'{expression.text}' must be numbers, but has the labels {some(values)}.")
    return values.to_numpy(float)


def _distinct(value: Any) -> Any:
    return pd.Series(getattr(value, "__wrapped__", value)).unique()


def _width(value: Any) -> int:
    """The most columns that a factor can be coded as."""
    own = getattr(value, "__wrapped__", value)
    if isinstance(own, pd.Series):
        return max(len(own.astype("category").cat.categories), 2)
    return len(own) if isinstance(own, dict) else math.prod(np.shape(own)[1:])

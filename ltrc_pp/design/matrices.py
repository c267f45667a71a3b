"""Design matrices that mean the same at any time and for any subject.

The factors are computed by `formulas.evaluation`. formulaic is handed their values, and codes and multiplies
them. Once it has named the columns, plain numbers are multiplied without it.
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
    spec: Any  # formulaic's `ModelSpec`
    skipped: int = 0  # 1 if the terms are coded beside an intercept, which is then left out

    @cached_property
    def names(self) -> list[str]:
        """The columns' labels."""
        return list(self.spec.column_names)[self.skipped :]

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions that are computed from the tables."""
        distinct = dict.fromkeys(factor for term in self.terms for factor in term)
        return [factor for factor in distinct if factor.text not in self.placeholders]

    @property
    def variables(self) -> list[str]:
        """The columns of the tables that are read."""
        distinct = dict.fromkeys(name for factor in self.factors for name in factor.names)
        return [name for name in distinct if name not in self.context]

    @cached_property
    def column_factors(self) -> list[list[str]]:
        """For each column, the text of the factors that it multiplies."""
        by_column = []
        for term, columns in self.spec.term_indices.items():
            for _ in columns:
                by_column.append([factor.expr for factor in term.factors])
        return by_column[self.skipped :]

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each categorical factor."""
        levels = {}
        for text, (_, state) in self.spec.encoder_state.items():
            if "categories" in state:
                levels[text] = state["categories"]
        return levels

    def products(self, reads: Reads) -> tuple[tuple[Node, ...], ...]:
        """For each column, the nodes that it multiplies."""
        products = []
        for name, factors in zip(self.names, self.column_factors):
            nodes = []
            for text in factors:
                if text in reads.factors:
                    nodes.append(resolved(reads, reads.factors[text], self.context, self._key_in(name, text)))
            products.append(tuple(nodes))
        return tuple(products)

    def _key_in(self, name: str, text: str) -> Any:
        """Which of a placeholder's several columns the column of this name multiplies; None if it has only one."""
        for key in self.placeholders[text]:
            if f":{text}[{key}]:" in f":{name}:":
                return key
        return None

    def evaluate(self, columns: Columns, length: int) -> Array:
        """The matrix on these rows."""
        if not self.terms:
            return np.empty((length, 0))
        values = self._values(lambda factor: evaluate(factor, columns, self.context), length)
        for text, levels in self.levels.items():
            unseen = set(_distinct(values[text])) - set(levels)
            if unseen:
                raise DataError(f"'{text}' has levels that the fit has not seen: {some(unseen)}. Use {some(levels)}.")
        if not self.levels and all(map(_is_one_column_of_numbers, values.values())):
            return self._multiplied(values, length)
        matrix = np.asarray(self._materialize(values, length), dtype=float)
        return matrix[:, self.skipped :]

    def trained(self, columns: Columns, length: int) -> "Matrix":
        """The matrix with its knots, centres and levels fixed on these rows."""
        values = self._values(lambda factor: learn(factor, columns, self.context, is_term=True), length)
        for factor in self.factors:
            require_by_row(factor, "it would mean one thing at visits and another at event times")
        return self._with_columns(values, length)

    def restored(self, levels: Mapping[str, list[Any]], row: Columns) -> "Matrix":
        """The matrix with these levels, and its columns worked out on one made-up row."""

        def value_of(factor: Expression) -> Any:
            # A gap can break no rule of a listed function, but the user's own code may need a number.
            value = evaluate(factor, row if factor.is_listed else _without_gaps(row), self.context)
            if factor.text not in levels:
                return value
            categories = levels[factor.text]
            first_level = pd.Series(pd.Categorical(categories[:1], categories))
            if _is_wrapped(value):
                return type(value)(first_level, metadata=value.__formulaic_metadata__)
            return first_level

        return self._with_columns(self._values(value_of, length=1), length=1)

    def _values(self, compute: Callable[[Expression], Any], length: int) -> dict[str, Any]:
        """Each factor's values by its text, as formulaic takes them. A placeholder is 1 in each of its columns."""
        ones = np.ones(length)
        values: dict[str, Any] = {}
        for text, keys in self.placeholders.items():
            values[text] = dict.fromkeys(keys, ones) if keys else ones
        column_count = 0
        for factor in self.factors:
            value = compute(factor)
            if not _is_wrapped(value) and not isinstance(value, dict) and np.ndim(value) < 2:
                value = _single_column(factor, value, length)
            values[factor.text] = value
            column_count += len(value) if isinstance(value, dict) else 1
            require_within(column_count, "columns", self._text)
        return values

    def _with_columns(self, values: Mapping[str, Any], length: int) -> "Matrix":
        """The matrix with the columns that these values are coded as, unless they would be too many."""
        widths = {text: _width(value) for text, value in values.items()}
        column_count = 0
        for term in self.terms:
            column_count += math.prod(widths[factor.text] for factor in term)
        require_within(column_count, "columns", self._text)
        return replace(self, spec=self._materialize(values, length).model_spec)

    def _multiplied(self, values: Mapping[str, Array], length: int) -> Array:
        """The matrix of factors that need no coding, in which each column is a product of some of them."""
        columns = np.ones((len(self.names), length))
        with np.errstate(all="ignore"):
            for column, factors in zip(columns, self.column_factors):
                for text in factors:
                    column *= values.get(text, 1.0)  # the intercept's factor has no values
        return np.ascontiguousarray(columns.T)

    def _materialize(self, values: Mapping[str, Any], length: int) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(length)), context=values)
        except Exception as error:
            raise FormulaError(f"The terms '{self._text[:200]}' could not be computed: {error}") from error

    @cached_property
    def _text(self) -> str:
        """The terms but for the intercept, as messages write them."""
        texts = [":".join(factor.text for factor in term) for term in self.terms if term]
        return " + ".join(texts)


def untrained(
    terms: tuple[Term, ...], context: Mapping[str, Any], reads: Reads | None = None, after: Collection[str] = ()
) -> Matrix:
    """A matrix that has not seen any data. What it `reads`, and any terms `after()` an illness, are 1 in it."""
    placeholders = {}
    if reads:
        placeholders = {text: keys_of(reads, node, context) for text, node in reads.factors.items()}
    placeholders |= dict.fromkeys(after, ())
    formula = SimpleFormula([_formulaic_term(term) for term in terms], _ordering="none")
    spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
    return Matrix(terms, placeholders, context, spec)


def _formulaic_term(term: Term) -> types.Term:
    """A term whose factors formulaic looks up by their text, and does not evaluate."""
    if not term:
        return types.Term([types.Factor("1", eval_method="literal")])
    return types.Term([types.Factor(factor.text, eval_method="lookup") for factor in term])


def numbers_of(expression: Expression, columns: Columns, context: Mapping[str, Any], length: int) -> Array:
    """An offset, a number of trials or a limit on some rows."""
    values = as_column(expression, evaluate(expression, columns, context), length)
    if not pd.api.types.is_numeric_dtype(values.dtype):
        raise DataError(f"'{expression.text}' must be numbers, but has the labels {some(values)}.")
    return values.to_numpy(float)


def _without_gaps(row: Columns) -> Columns:
    """A row with 1 in place of each missing number."""
    filled = dict(row)
    for name, column in row.items():
        if column.dtype == float:
            filled[name] = np.nan_to_num(column, nan=1.0)
    return filled


def _single_column(factor: Expression, value: Any, length: int) -> Any:
    """A factor's value as an array of floats, or as a series of labels."""
    is_numeric_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.shape == (length,)
    column = value if is_numeric_array else as_column(factor, value, length)
    if pd.api.types.is_numeric_dtype(column.dtype):
        return np.asarray(column, dtype=float)
    return column


def _is_one_column_of_numbers(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1


def _is_wrapped(value: Any) -> bool:
    """Whether formulaic has wrapped a value with notes on how to code it, as its `C()` does."""
    return hasattr(value, "__wrapped__")


def _unwrapped(value: Any) -> Any:
    return getattr(value, "__wrapped__", value)


def _distinct(value: Any) -> Any:
    return pd.Series(_unwrapped(value)).unique()


def _width(value: Any) -> int:
    """The most columns that a factor can be coded as."""
    value = _unwrapped(value)
    if isinstance(value, pd.Series):
        return max(len(value.astype("category").cat.categories), 2)
    if isinstance(value, dict):
        return len(value)
    return math.prod(np.shape(value)[1:])

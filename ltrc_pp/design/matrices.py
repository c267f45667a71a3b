"""Design matrices that mean the same at any time and for any subject, made with formulaic."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser import types

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Term


@dataclass(frozen=True)
class Matrix:
    """Terms, with the knots, centres and levels that they learned from the fitted data."""

    terms: tuple[Term, ...]
    placeholders: tuple[str, ...]  # factors that stand for a marker term, and are 1 here
    context: Mapping[str, Any]
    spec: Any

    @property
    def names(self) -> list[str]:
        """The columns' labels."""
        return list(self.spec.column_names)

    @property
    def factors(self) -> list[Expression]:
        """The expressions that are computed from the tables."""
        return [factor for term in self.terms for factor in term if factor.text not in self.placeholders]

    @property
    def variables(self) -> list[str]:
        """The columns of the tables that are read."""
        names = (name for factor in self.factors for name in factor.names if name not in self.context)
        return list(dict.fromkeys(names))

    @property
    def column_factors(self) -> list[list[str]]:
        """For each column, the text of the factors that it multiplies."""
        spans = self.spec.term_indices.items()
        return [[factor.expr for factor in term.factors] for term, indices in spans for _ in indices]

    @property
    def knots(self) -> Array:
        """The knots of every spline among the terms."""
        return np.unique([knot for state in self.spec.transform_state.values() for knot in state.get("knots", ())])

    def evaluate(self, columns: Mapping[str, Any], length: int) -> Array:
        """The matrix on these rows."""
        return np.asarray(self._materialize(columns, length), dtype=float) if self.terms else np.empty((length, 0))

    def restored(self, row: Mapping[str, Any]) -> "Matrix":
        """The matrix with its columns worked out from a state that it already has, whatever values the row holds."""
        return replace(self, spec=self._materialize(row, 1, unseen="ignore").model_spec)

    def _materialize(
        self, columns: Mapping[str, Any], length: int, unseen: Literal["error", "ignore"] = "error"
    ) -> Any:
        data = {name: columns[name] for name in self.variables} | dict.fromkeys(self.placeholders, np.ones(length))
        frame = pd.DataFrame(data, index=pd.RangeIndex(length), copy=False)
        scope = {**expressions.FUNCTIONS, **self.context}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter(unseen, DataMismatchWarning)
                return self.spec.get_model_matrix(frame, context=scope)
        except DataMismatchWarning as mismatch:
            raise DataError(f"A factor has a level that the fit has not seen. {mismatch}") from None
        except Exception as error:
            terms = " + ".join(":".join(factor.text for factor in term) for term in self.terms if term)
            raise FormulaError(f"The terms '{terms}' could not be computed: {error}") from error


def untrained(terms: tuple[Term, ...], context: Mapping[str, Any], placeholders: Collection[str] = ()) -> Matrix:
    """A matrix that has not seen any data."""

    def convert(factor: Expression) -> Any:
        looked_up = factor.text in placeholders or factor.names == [factor.text]
        return types.Factor(factor.text, eval_method="lookup" if looked_up else "python")

    one = types.Factor("1", eval_method="literal")
    formula = SimpleFormula([types.Term([*map(convert, term)] or [one]) for term in terms], _ordering="none")
    spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
    return Matrix(terms, tuple(placeholders), context, spec)


def train(matrix: Matrix, columns: Mapping[str, Any], length: int) -> Matrix:
    """Fix knots, centres and levels on these rows."""
    values = matrix._materialize(columns, length)
    trained = replace(matrix, spec=values.model_spec)
    if not all(expressions.is_listed(factor, set()) for factor in matrix.factors):
        _refuse_dependence_on_other_rows(trained, columns, np.asarray(values, dtype=float))
    return trained


def _refuse_dependence_on_other_rows(matrix: Matrix, columns: Mapping[str, Any], values: Array) -> None:
    for rows in (np.array([0]), np.array([len(values) - 1, len(values) // 2, len(values) // 3])):
        alone = matrix.evaluate({name: column[rows] for name, column in columns.items()}, len(rows))
        differs = ~np.isclose(alone, values[rows], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
        if differs.any():
            raise FormulaError(
                f"'{matrix.names[differs.argmax()]}' depends on which other rows it is computed with, so it would "
                "mean one thing at visits and another at event times. Use center(), scale() or a fixed number."
            )

"""Reading a user's own functions of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import closest
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.uncertainty import OfParameters

Quantities = Callable[[pd.Series], pd.Series]


def contrast_of(fitted: FittedModel, function: Quantities) -> OfParameters:
    """A function of `params` as a quantity."""
    table = fitted.structure.table
    labels = pd.Index(table.labels)

    def of_theta(theta: Array) -> Array:
        params = pd.Series(table.report(theta), index=labels)
        return function(params).to_numpy()

    return OfParameters(fitted, of_theta)


def read_quantities(given: Any, labels: list[str]) -> Quantities:
    """A user's function of `params`, or weights by label, or a dict of either by name, as one function."""
    if _is_by_name(given):
        return _read_by_name(given, labels)
    if _has_weights(given):
        return _read_weights(given, labels)
    if callable(given):
        return _read_function(given, labels)
    raise TypeError("Give a function of `params`, or weights by label, or a dict of either by name.")


def _read_by_name(given: Mapping[Any, Any], labels: list[str]) -> Quantities:
    parts = {name: read_quantities(part, labels) for name, part in given.items()}

    def function(params: pd.Series) -> pd.Series:
        return pd.concat([_named(name, part(params)) for name, part in parts.items()])

    return function


def _read_weights(given: Any, labels: list[str]) -> Quantities:
    weights = pd.Series(given, dtype=float)
    for label in weights.index:
        if label not in labels:
            raise ValueError(f"The model has no parameter '{label}'. {closest(str(label), labels)}")

    def function(params: pd.Series) -> pd.Series:
        return pd.Series([params[weights.index] @ weights])

    return function


def _read_function(given: Callable[[pd.Series], Any], labels: list[str]) -> Quantities:
    def function(params: pd.Series) -> pd.Series:
        try:
            value = given(params)
        except KeyError as error:
            raise ValueError(f"The model has no parameter {error}. {closest(str(error.args[0]), labels)}") from error
        if not isinstance(value, Mapping | pd.Series):
            value = np.ravel(value)
        return pd.Series(value, dtype=float)

    return function


def _is_by_name(given: Any) -> bool:
    """Whether it is a dict of functions or of sets of weights, and not one set of weights."""
    if not isinstance(given, Mapping) or not given:
        return False
    return all(callable(part) or _has_weights(part) for part in given.values())


def _has_weights(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series) and len(given) > 0


def _named(name: Any, values: pd.Series) -> pd.Series:
    if len(values) == 1:
        return values.set_axis([name])
    return values.set_axis([f"{name}[{label}]" for label in values.index])

"""Functions of the parameters, with their standard errors by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import closest
from ltrc_pp.inference.information import jacobian
from ltrc_pp.inference.results import Results

Quantities = Callable[[pd.Series], pd.Series]


class Estimate(NamedTuple):
    """Some quantities with their standard errors."""

    value: Array
    error: Array


def delta_method(results: Results, function: Callable[[Array], Array], kind: str) -> Estimate:
    """A vector function of θ at the estimate."""
    scaling, covariance = results.fitted.scaling, results.scaled_covariance(kind)
    x = results.fitted.x[: scaling.size]
    slopes = jacobian(lambda own: function(scaling.theta(own)), x)
    return Estimate(function(scaling.theta(x)), np.sqrt(np.sum(slopes @ covariance * slopes, axis=1)))


def derive(results: Results, given: Any, kind: str) -> tuple[pd.Index, Estimate]:
    """The names and the estimates of a user's quantities."""
    structure, labels = results.fitted.structure, results.labels
    function = read_quantities(given, labels)

    def at(theta: Array) -> pd.Series:
        return function(pd.Series(structure.report(theta), labels))

    return at(results.fitted.theta).index, delta_method(results, lambda theta: at(theta).to_numpy(), kind)


def read_quantities(given: Any, labels: list[str]) -> Quantities:
    """A user's function of `params`, or weights by label, or a dict of either by name, as one function."""
    if isinstance(given, Mapping) and given and all(callable(own) or _has_weights(own) for own in given.values()):
        parts = {name: read_quantities(own, labels) for name, own in given.items()}
        return lambda params: pd.concat([_named(name, own(params)) for name, own in parts.items()])
    if _has_weights(given):
        weights = pd.Series(given, dtype=float)
        if unknown := [str(label) for label in weights.index if label not in labels]:
            raise ValueError(f"The model has no parameter '{unknown[0]}'. {closest(unknown[0], labels)}")
        return lambda params: pd.Series([params[weights.index] @ weights])
    if not callable(given):
        raise TypeError("Give a function of `params`, or weights by label, or a dict of either by name.")

    def function(params: pd.Series) -> pd.Series:
        try:
            value = given(params)
        except KeyError as error:
            raise ValueError(f"The model has no parameter {error}. {closest(str(error.args[0]), labels)}") from error
        return pd.Series(value if isinstance(value, Mapping | pd.Series) else np.ravel(value), dtype=float)

    return function


def _has_weights(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series) and len(given) > 0


def _named(name: Any, values: pd.Series) -> pd.Series:
    return values.set_axis([name] if len(values) == 1 else [f"{name}[{label}]" for label in values.index])

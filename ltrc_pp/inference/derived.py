"""Reading a user's own functions of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.errors import closest
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.uncertainty import OfParameters

Quantities = Callable[[pd.Series], pd.Series]


def contrast_of(fitted: FittedModel, function: Quantities) -> OfParameters:
    """A function of `params` as a quantity."""
    table = fitted.structure.table
    labels = pd.Index(table.labels)
    return OfParameters(fitted, lambda theta: function(pd.Series(table.report(theta), labels)).to_numpy())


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

"""From a user's request for predictions to long tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ltrc_pp.prediction.forecast import Forecast
from ltrc_pp.prediction.request import Request


def long_table(
    request: Request, forecast: Forecast, outcome: int, name: str, labels: Mapping[str, Any]
) -> pd.DataFrame:
    """One row for each subject and time."""
    ids = {request.cohort.ids.name: request.cohort.ids.repeat(request.times.shape[1])}
    arrays = zip((name, "lower", "upper"), forecast.curves)
    values = {column: array[:, outcome].ravel() for column, array in arrays}
    return pd.DataFrame({**ids, **labels, "time": request.times.ravel(), **values})


def stacked_table(request: Request, forecast: Forecast, name: str, kind: str, labels: Sequence[str]) -> pd.DataFrame:
    """One row for each cause or state, subject and time."""
    tables = [long_table(request, forecast, index, name, {kind: label}) for index, label in enumerate(labels)]
    return pd.concat(tables, ignore_index=True)

"""Predictions for subjects, as long tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ltrc_pp.data.parts import as_labelled, names_of_parts
from ltrc_pp.prediction.forecast import Forecast
from ltrc_pp.prediction.request import Request


def long_table(request: Request, forecast: Forecast, name: str) -> pd.DataFrame:
    """One row for each subject and time, with the forecast of a single outcome in the column `name`."""
    return pd.DataFrame(_ids(request) | _times_and_values(request, forecast, name, outcome=0))


def stacked_table(
    request: Request, forecast: Forecast, name: str, label_column: str, labels: Sequence[str]
) -> pd.DataFrame:
    """One row for each outcome, subject and time. The outcomes are causes or states, with these labels."""
    tables = []
    for outcome, label in enumerate(labels):
        columns = _ids(request) | {label_column: label} | _times_and_values(request, forecast, name, outcome)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _ids(request: Request) -> dict[str, Any]:
    """The column of ids, and that of the parts if the request is for each of those."""
    cohort = request.cohort
    keys = {cohort.ids.name: cohort.ids}
    if cohort.focus is not None:
        names = names_of_parts(cohort)[cohort.parts.first + cohort.focus]
        keys[request.fitted.design.formulas.part] = as_labelled(cohort, names)
    times_per_subject = request.times.shape[1]
    return {column: labels.repeat(times_per_subject) for column, labels in keys.items()}


def _times_and_values(request: Request, forecast: Forecast, name: str, outcome: int) -> dict[str, Any]:
    columns = {"time": request.times.ravel()}
    for column, values in zip((name, "lower", "upper"), forecast.curves):
        columns[column] = values[:, outcome].ravel()
    return columns

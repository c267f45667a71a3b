"""Tables of estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.smooths import smooth_terms
from ltrc_pp.reporting.derived import estimate_table


def summary_table(fits: Sequence[Results], estimate: Estimate, level: float, kind: str | None) -> pd.DataFrame:
    """Wald intervals are on the log scale if positive, the logit for a chance, and Fisher's scale for a correlation.

    Smooths are tested with one `kind` of covariance, unless that is None.
    """
    parameters = fits[0].fitted.structure.table
    role, singular = parameters.roles, any(is_singular(each.fitted) for each in fits)

    def within(values: Array, reach: Array) -> Array:
        return np.where(np.isin(role, ("sd", "corr")) & singular, np.nan, parameters.limits(values, reach))

    table = estimate_table(estimate, level, within=within).set_axis(parameters.labels)
    table["p_value"] = table["p_value"].where(np.isin(role, ("hazard", "coef")))
    with np.errstate(over="ignore"):
        table.insert(5, "hazard_ratio", np.where(role == "hazard", np.exp(estimate.value), np.nan))
    lost = [label for each in fits for label in each.status.undetermined]
    table.loc[table.index.isin(lost), ["lower", "upper", "p_value"]] = np.nan
    return _with_smooths(table, fits, kind) if fits[0].fitted.design.smooths else table


def _with_smooths(table: pd.DataFrame, fits: Sequence[Results], kind: str | None) -> pd.DataFrame:
    """With one row for each smooth in place of its coefficients. Several fits give their median."""
    parameters, table = fits[0].fitted.structure.table, table.assign(edf=np.nan)
    for terms in zip(*(smooth_terms(each.fitted) for each in fits)):
        first, *others = (parameters.entry(entry)[1] for entry in terms[0].entries)
        table = table.drop(others).rename({first: (label := terms[0].label)})
        table.loc[label] = np.nan
        table.loc[label, "edf"] = np.median([each.smooth.weighting.df for each in terms])
        if kind and not any(each.status.trouble for each in fits):
            tests = [each.smooth_test(term, kind) for each, term in zip(fits, terms)]
            table.loc[label, "p_value"] = np.median([each.p_value for each in tests])
    return table


def as_written(fitted: FittedModel) -> dict[str, str]:
    """Each coefficient's label, with its term spelled as the user spelled it."""
    return {
        label: f"{variable.spelled}[{fitted.design.formulas.as_written(term)}]"
        for variable in fitted.structure.table.variables
        if variable.role in ("hazard", "coef")
        for label, term in zip(variable.labels, variable.terms)
    }

"""Tables of estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.inference.boundaries import boundaries_of
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.smooths import smooth_terms
from ltrc_pp.reporting.derived import estimate_table

# The roles of the parameters that are coefficients of terms, for which zero means no effect.
_COEFFICIENT_ROLES = ("hazard", "coef")
# Those of the parameters that make up Σ.
_COVARIANCE_ROLES = ("sd", "corr")


def summary_table(fits: Sequence[Results], estimate: Estimate, level: float, kind: str | None) -> pd.DataFrame:
    """The table of all parameters of one fit, or of several that are pooled.

    Wald intervals are on the log scale if positive, the logit for a chance, and Fisher's scale for a correlation.
    Smooths are tested with one `kind` of covariance, unless that is None.
    """
    fitted = fits[0].fitted
    parameters = fitted.structure.table
    roles = parameters.roles
    has_singular_covariance = any(is_singular(fit.fitted) for fit in fits)

    def limits_in_range(values: Array, reach: Array) -> Array:
        limits = parameters.limits(values, reach)
        if has_singular_covariance:
            return np.where(np.isin(roles, _COVARIANCE_ROLES), np.nan, limits)
        return limits

    table = estimate_table(estimate, level, within=limits_in_range).set_axis(parameters.labels)
    table["p_value"] = table["p_value"].where(np.isin(roles, _COEFFICIENT_ROLES))
    with np.errstate(over="ignore"):
        hazard_ratios = np.where(roles == "hazard", np.exp(estimate.value), np.nan)
    table.insert(table.columns.get_loc("p_value") + 1, "hazard_ratio", hazard_ratios)
    undetermined = [label for fit in fits for label in fit.status.undetermined]
    undetermined += [label for fit in fits for boundary in boundaries_of(fit.fitted) for label in boundary.labels]
    table.loc[table.index.isin(undetermined), ["lower", "upper", "p_value"]] = np.nan
    if fitted.design.smooths:
        return _with_smooths(table, fits, kind)
    return table


def _with_smooths(table: pd.DataFrame, fits: Sequence[Results], kind: str | None) -> pd.DataFrame:
    """The table with one row for each smooth in place of its coefficients. Several fits give their median."""
    parameters = fits[0].fitted.structure.table
    all_converged = not any(fit.status.trouble for fit in fits)
    table = table.assign(edf=np.nan)
    terms_by_fit = [smooth_terms(fit.fitted) for fit in fits]
    for term_in_each_fit in zip(*terms_by_fit):
        label = term_in_each_fit[0].label
        coefficients = []
        for entry in term_in_each_fit[0].entries:
            _, coefficient = parameters.entry(entry)
            coefficients.append(coefficient)
        # The smooth's row takes the place of its first coefficient's.
        table = table.drop(coefficients[1:]).rename({coefficients[0]: label})
        table.loc[label] = np.nan
        table.loc[label, "edf"] = np.median([term.smooth.weighting.df for term in term_in_each_fit])
        if kind and all_converged:
            tests = [fit.smooth_test(term, kind) for fit, term in zip(fits, term_in_each_fit)]
            table.loc[label, "p_value"] = np.median([test.p_value for test in tests])
    return table


def as_written(fitted: FittedModel) -> dict[str, str]:
    """Each coefficient's label, with its term spelled as the user spelled it."""
    formulas = fitted.design.formulas
    spellings = {}
    for variable in fitted.structure.table.variables:
        if variable.role in _COEFFICIENT_ROLES:
            for label, term in zip(variable.labels, variable.terms):
                spellings[label] = f"{variable.spelled}[{formulas.as_written(term)}]"
    return spellings

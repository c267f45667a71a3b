"""Tables of estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.reporting.derived import estimate_table


def summary_table(fits: Sequence[Results], estimate: Estimate, level: float) -> pd.DataFrame:
    """Wald intervals are on the log scale if positive, the logit for a chance, and Fisher's scale for a correlation."""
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
    return table


def as_written(fitted: FittedModel) -> dict[str, str]:
    """Each coefficient's label, with its term spelled as the user spelled it."""
    return {
        label: f"{variable.spelled}[{fitted.design.formulas.as_written(term)}]"
        for variable in fitted.structure.table.variables
        if variable.role in ("hazard", "coef")
        for label, term in zip(variable.labels, variable.terms)
    }

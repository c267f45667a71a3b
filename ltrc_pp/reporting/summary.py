"""Tables of estimates."""

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import check_level
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.models.names import roles


def summary_table(fitted: FittedModel, params: pd.Series, errors: Array, level: float) -> pd.DataFrame:
    """Wald intervals: on the log scale if positive, the logit for a chance, and Fisher's scale for a correlation."""
    role, estimate = np.array(roles(fitted.design, fitted.structure)), params.to_numpy()
    reach = special.ndtri((1 + check_level(level)) / 2) * np.array([[-1], [1]]) * errors
    with np.errstate(all="ignore"):
        limits = np.where(np.isin(role, ("positive", "sd")), estimate * np.exp(reach / estimate), estimate + reach)
        limits = np.where(role == "corr", np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2)), limits)
        odds = special.logit(estimate) + reach / (estimate * (1 - estimate))
        limits = np.where(role == "probability", special.expit(odds), limits)
        if is_singular(fitted):
            limits[:, np.isin(role, ("sd", "corr"))] = np.nan
        columns = {
            "estimate": estimate,
            "std_error": errors,
            "lower": limits[0],
            "upper": limits[1],
            "p_value": np.where(
                np.isin(role, ("hazard", "coef")), 2 * special.ndtr(-np.abs(estimate / errors)), np.nan
            ),
            "hazard_ratio": np.where(role == "hazard", np.exp(estimate), np.nan),
        }
    return pd.DataFrame(columns, index=params.index)

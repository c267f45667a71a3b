"""Tables of estimates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.data.arrays import Array
from ltrc_pp.errors import closest
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.models.names import roles, variables

_LEVEL = r"\[[^\[\]]*\](?=:|$)"  # as in stage[T.2] and bs(age, df=3)[1]


def check_level(level: float) -> float:
    """Refuse a coverage that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability, such as 0.95, not {level!r}.")
    return level


def is_singular(fitted: Fitted) -> bool:
    """Whether Σ is on its boundary: some combination of the random effects does not vary."""
    spectrum = np.linalg.eigvalsh(fitted.scaling.whitened_cov(fitted.scaling.theta(fitted.x)))
    return bool(spectrum[0] < 1e-9 or spectrum[0] < 1e-7 * spectrum[-1])


def summary_table(fitted: Fitted, params: pd.Series, errors: Array, level: float) -> pd.DataFrame:
    """Wald intervals: on the log scale for what is positive, and on Fisher's scale for correlations."""
    role, estimate = np.array(roles(fitted.design, fitted.structure)), params.to_numpy()
    reach = special.ndtri((1 + check_level(level)) / 2) * np.array([[-1], [1]]) * errors
    with np.errstate(all="ignore"):
        limits = np.where(np.isin(role, ("positive", "sd")), estimate * np.exp(reach / estimate), estimate + reach)
        limits = np.where(role == "corr", np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2)), limits)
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


def start_values(start: pd.Series, defaults: pd.Series, role: list[str]) -> Array:
    """Lay a user's starting values over the default ones."""
    values = start.astype(float).reindex(defaults.index).where(defaults.index.isin(start.index), defaults).to_numpy()
    bad = (
        ~np.isfinite(values) | (np.isin(role, ("positive",)) & (values <= 0)) | (np.isin(role, ("sd",)) & (values < 0))
    )
    if (bad := bad | (np.isin(role, ("corr",)) & (np.abs(values) > 1))).any():
        raise ValueError(f"`start` gives {defaults.index[bad][0]} the value {values[bad][0]}, which it cannot have.")
    return values


def select_labels(fitted: Fitted, terms: Sequence[str]) -> list[str]:
    """The coefficients that some labels, whole terms or whole vectors stand for."""
    named = [each for each in variables(fitted.design, fitted.structure) if each.role in ("hazard", "coef")]
    meanings = {
        label: (label, each.name, f"{each.name}[{re.sub(_LEVEL, '', term)}]")
        for each in named
        for label, term in zip(each.labels, each.terms)
    }
    known = [name for names in meanings.values() for name in names]
    if unknown := [str(term) for term in terms or [""] if term not in known]:
        raise ValueError(f"The model has no coefficient '{unknown[0]}'. {closest(unknown[0], known)}")
    return [label for label, names in meanings.items() if set(names) & set(terms)]

"""Tables of quantities that are derived from a fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import check_level
from ltrc_pp.inference.derived import Estimate
from ltrc_pp.models.names import unused
from ltrc_pp.prediction.profiles import Profiles


def wald_table(estimate: Estimate, level: float, null: float | None = 0.0) -> pd.DataFrame:
    """Estimates with their errors, intervals and, unless `null` is None, tests."""
    value, error = estimate
    reach = special.ndtri((1 + check_level(level)) / 2) * error
    table = pd.DataFrame({"estimate": value, "std_error": error, "lower": value - reach, "upper": value + reach})
    with np.errstate(all="ignore"):
        return table if null is None else table.assign(p_value=2 * special.ndtr(-np.abs(value - null) / error))


def transformed(table: pd.DataFrame, transform: Callable[[Array], Array] | None) -> pd.DataFrame:
    """A table with a monotone function applied to its estimates and limits. The errors stay as they are."""
    if transform is None:
        return table
    value, *limits = (np.asarray(transform(table[name].to_numpy())) for name in ("estimate", "lower", "upper"))
    return table.assign(estimate=value, lower=np.minimum(*limits), upper=np.maximum(*limits))


def hazard_ratio_table(estimate: Estimate, level: float) -> pd.DataFrame:
    """Hazard ratios, from their logarithms."""
    return transformed(wald_table(estimate, level), np.exp).rename(columns={"estimate": "hazard_ratio"})


def survival_table(hazards: Estimate, level: float) -> pd.DataFrame:
    """Λ and survival, with an interval for survival that is symmetric in log Λ."""
    value, error = hazards
    ratio = np.exp(special.ndtri((1 + check_level(level)) / 2) * error / np.where(value > 0, value, 1))
    columns = {"survival": np.exp(-value), "lower": np.exp(-value * ratio), "upper": np.exp(-value / ratio)}
    return pd.DataFrame({"cumulative_hazard": value, "std_error": error, **columns})


def by_profile(table: pd.DataFrame, profiles: Profiles, times: Array | None) -> pd.DataFrame:
    """Put each row's profile and time before it."""
    if times is not None:
        table = pd.concat([pd.Series(np.tile(times, len(profiles.written)), name="time"), table], axis=1)
    keys = profiles.written.iloc[np.arange(len(profiles.written)).repeat(len(table) // len(profiles.written))]
    keys = keys.rename(columns={name: unused(name, table.columns) for name in table if name in keys})
    return pd.concat([keys.reset_index(drop=True), table], axis=1)

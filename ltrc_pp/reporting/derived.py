"""Tables of quantities that are derived from a fit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.inference.estimates import Estimate, Limits
from ltrc_pp.models.names import unused
from ltrc_pp.models.parameters.transforms import POSITIVE
from ltrc_pp.prediction.profiles import Profiles


def estimate_table(estimate: Estimate, level: float, null: float | None = 0.0, within: Limits = np.add) -> pd.DataFrame:
    """Estimates with their errors, intervals and, unless `null` is None, tests.

    `within` turns an estimate and its Wald margins into limits. By default it adds them.
    """
    lower, upper = estimate.limits(level, within)
    columns = {"estimate": estimate.value, "std_error": estimate.error, "lower": lower, "upper": upper}
    if null is not None:
        columns["p_value"] = estimate.p_values(null)
    return pd.DataFrame(columns | estimate.details)


def transformed(table: pd.DataFrame, transform: Callable[[Array], Array] | None) -> pd.DataFrame:
    """A table with a monotone function applied to its estimates and limits. The errors stay as they are."""
    if transform is None:
        return table
    estimate = np.asarray(transform(table["estimate"].to_numpy()))
    from_lower = np.asarray(transform(table["lower"].to_numpy()))
    from_upper = np.asarray(transform(table["upper"].to_numpy()))
    # A falling function swaps the limits.
    lower = np.minimum(from_lower, from_upper)
    upper = np.maximum(from_lower, from_upper)
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def hazard_ratio_table(estimate: Estimate, level: float) -> pd.DataFrame:
    """Hazard ratios, from their logarithms."""
    table = transformed(estimate_table(estimate, level), np.exp)
    return table.rename(columns={"estimate": "hazard_ratio"})


def survival_table(hazards: Estimate, level: float) -> pd.DataFrame:
    """Λ and the survival exp(−Λ). A Wald interval for survival is symmetric in log Λ."""
    lower_hazard, upper_hazard = hazards.limits(level, POSITIVE.limits)
    columns = {
        "cumulative_hazard": hazards.value,
        "std_error": hazards.error,
        "survival": np.exp(-hazards.value),
        "lower": np.exp(-upper_hazard),
        "upper": np.exp(-lower_hazard),
    }
    return pd.DataFrame(columns | hazards.details)


def by_profile(
    table: pd.DataFrame, profiles: Profiles, times: Array | None, states: Sequence[str] = ()
) -> pd.DataFrame:
    """Put each row's profile, and any state and time, before it. The rows go by profile, then state, then time."""
    rows = len(table)
    if times is not None:
        time_column = pd.Series(np.resize(times, rows), name="time")
        table = pd.concat([time_column, table], axis=1)
        if states:
            states_of_profile = np.repeat(states, len(times))
            table.insert(0, "state", np.resize(states_of_profile, rows))

    profile_count = len(profiles.written)
    profile_of_row = np.arange(profile_count).repeat(rows // profile_count)
    covariates = profiles.written.iloc[profile_of_row].reset_index(drop=True)
    # A covariate may have the name of one of the table's columns.
    new_names = {name: unused(name, table.columns) for name in table if name in covariates}
    return pd.concat([covariates.rename(columns=new_names), table], axis=1)

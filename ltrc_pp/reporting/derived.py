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
    """Estimates with their errors, intervals and, unless `null` is None, tests."""
    lower, upper = estimate.limits(level, within)
    columns = {"estimate": estimate.value, "std_error": estimate.error, "lower": lower, "upper": upper}
    if null is not None:
        columns["p_value"] = estimate.p_values(null)
    return pd.DataFrame(columns | estimate.details)


def transformed(table: pd.DataFrame, transform: Callable[[Array], Array] | None) -> pd.DataFrame:
    """A table with a monotone function applied to its estimates and limits. The errors stay as they are."""
    if transform is None:
        return table
    value, *limits = (np.asarray(transform(table[name].to_numpy())) for name in ("estimate", "lower", "upper"))
    return table.assign(estimate=value, lower=np.minimum(*limits), upper=np.maximum(*limits))


def hazard_ratio_table(estimate: Estimate, level: float) -> pd.DataFrame:
    """Hazard ratios, from their logarithms."""
    return transformed(estimate_table(estimate, level), np.exp).rename(columns={"estimate": "hazard_ratio"})


def survival_table(hazards: Estimate, level: float) -> pd.DataFrame:
    """Λ and survival. A Wald interval for survival is symmetric in log Λ."""
    upper, lower = np.exp(-hazards.limits(level, POSITIVE.limits))
    columns = {"survival": np.exp(-hazards.value), "lower": lower, "upper": upper}
    return pd.DataFrame({"cumulative_hazard": hazards.value, "std_error": hazards.error, **columns, **hazards.details})


def by_profile(
    table: pd.DataFrame, profiles: Profiles, times: Array | None, states: Sequence[str] = ()
) -> pd.DataFrame:
    """Put each row's profile, and any state and time, before it."""
    if times is not None:
        table = pd.concat([pd.Series(np.resize(times, len(table)), name="time"), table], axis=1)
        if states:
            table.insert(0, "state", np.resize(np.repeat(states, len(times)), len(table)))
    keys = profiles.written.iloc[np.arange(len(profiles.written)).repeat(len(table) // len(profiles.written))]
    keys = keys.rename(columns={name: unused(name, table.columns) for name in table if name in keys})
    return pd.concat([keys.reset_index(drop=True), table], axis=1)

"""What would become of a population, and how well that is predicted."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.parameters import first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.diagnostics.labels import state_labels
from ltrc_pp.errors import choose, require_choice
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes

# How an axis names each measure.
_QUANTITIES = {"chance": "chance", "time": "mean time", "events": "mean number", "crude": "crude incidence"}
# The measures whose outcomes are causes, and not states.
_BY_CAUSE = ("events", "crude")
_ACCURACIES = {"auc": "AUC", "brier_score": "Brier score"}


def standardized(
    fit: PopulationCurves,
    times: ArrayLike,
    at: Any = None,
    *,
    state: str | list[str] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot standardized chances, times or counts, or their differences or ratios, with pointwise bands.

    Parameters
    ----------
    fit : JointFit or PooledFit
    times, at
        As in `JointFit.standardize`.
    state : str or list of str, optional
        Which states to show, by their names in the table, or for `measure="events"` which causes. By default it is the
        first for several profiles or two states, and otherwise all.
    ax : Axes, optional
    **options
        The other arguments of `JointFit.standardize`, such as `versus`, `start`, `measure` and `bootstrap`.

    Returns
    -------
    Axes
    """
    table = fit.standardize(times, at, **options)
    length = np.size(times)
    measure = options.get("measure", "chance")
    effect = options.get("effect", "total")
    is_ratio = options.get("ratio", False)
    is_compared = options.get("versus") is not None
    formulas = first_results_of(fit).fitted.design.formulas

    shown = _states_shown(formulas.diagram, table, state, length, measure)
    table = table[table["state"].isin(shown)]
    if measure not in _BY_CAUSE:
        labels = dict(zip(formulas.diagram.names, state_labels(formulas.diagram)))
        table = table.assign(state=table["state"].map(labels))

    quantity = f"net {_QUANTITIES[measure]}" if options.get("net") else _QUANTITIES[measure]
    if is_ratio:
        label = f"Ratio of {quantity}"
    elif is_compared:
        label = f"Difference in {quantity}"
    else:
        label = f"Standardized {quantity}"
    if effect != "total":
        label += f", {effect} effect"
    if len(shown) == 1:
        label += f": {table['state'].iloc[0]}"

    ax = style.prepare(ax, formulas.time, label)
    style.profile_bands(ax, table, length, ["estimate", "lower", "upper"])
    if is_compared:
        ax.axhline(1 if is_ratio else 0, **style.REFERENCE)
    else:
        ax.set_ylim(0, style.TOP_OF_CHANCES if measure == "chance" else None)
    if is_ratio:
        style.ratio_axis(ax, "y")
    return ax


def _states_shown(
    diagram: StateDiagram, table: pd.DataFrame, state: str | list[str] | None, length: int, measure: str
) -> list[str]:
    """Those that the user named, or else the default ones. The table has `length` rows for each state and profile."""
    names = list(table["state"].unique())
    if state is not None:
        return [names[choose("state", str(name), names)] for name in np.atleast_1d(state)]
    has_several_profiles = len(table) > length * len(names)
    are_complements = len(names) == 2 and measure not in _BY_CAUSE
    first = names[0] if measure in _BY_CAUSE else diagram.names[diagram.start]
    return [first] if has_several_profiles or are_complements else names


def accuracy(table: pd.DataFrame, measure: str = "auc", *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot a measure of accuracy over the landmarks, with its intervals.

    Parameters
    ----------
    table : DataFrame
        The result of `JointFit.accuracy`.
    measure : {"auc", "brier_score"}
    label : str, optional
        The model's name in the legend, for drawing several on the same axes.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_choice("measure", measure, tuple(_ACCURACIES))
    rows = table[table["measure"] == measure].sort_values("landmark")
    ax = style.prepare(ax, "Landmark", _ACCURACIES[measure])
    style.band(ax, rows["landmark"], style.curve_of(rows), style.nth_colour(len(ax.collections)), label=label)
    ax.lines[-1].set_marker("o")
    if label is not None:
        style.legend(ax, [ax.lines[-1]])
    return ax

"""What would become of a population, and how well that is predicted."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.parameters import first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.diagnostics.labels import state_labels
from ltrc_pp.errors import choose, require_choice
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes

_QUANTITIES = {"chance": "chance", "time": "mean time", "events": "mean number"}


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
    table, length = fit.standardize(times, at, **options), np.size(times)
    names, measure = list(table["state"].unique()), options.get("measure", "chance")
    if state is None:
        alike = len(table) > length * len(names) or (len(names) == 2 and measure != "events")
        shown = names[:1] if alike else names
    else:
        shown = [names[choose("state", each, names)] for each in ([state] if isinstance(state, str) else state)]
    is_ratio, compared = options.get("ratio", False), options.get("versus") is not None
    label = ("Ratio of " if is_ratio else "Difference in " if compared else "Standardized ") + _QUANTITIES[measure]
    label += f", {options['effect']} effect" if options.get("effect", "total") != "total" else ""
    formulas = first_results_of(fit).fitted.design.formulas
    table = table[table["state"].isin(shown)]
    if measure != "events":
        labels = dict(zip(formulas.diagram.names, state_labels(formulas.diagram)))
        table = table.assign(state=table["state"].map(labels))
    if len(shown) == 1:
        label += f": {table['state'].iloc[0]}"
    ax = style.prepare(ax, formulas.time, label)
    style.profile_bands(ax, table, length, ["estimate", "lower", "upper"])
    if compared:
        ax.axhline(1 if is_ratio else 0, **style.REFERENCE)
    else:
        ax.set_ylim(0, 1.02 if measure == "chance" else None)
    if is_ratio:
        style.ratio_axis(ax, "y")
    return ax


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
    require_choice("measure", measure, ("auc", "brier_score"))
    own, name = table[table["measure"] == measure].sort_values("landmark"), {"auc": "AUC"}.get(measure, "Brier score")
    ax = style.prepare(ax, "Landmark", name)
    colour = style.PALETTE[len(ax.collections) % len(style.PALETTE)]
    style.band(ax, own["landmark"], own[["estimate", "lower", "upper"]].to_numpy().T, colour, label)
    ax.lines[-1].set_marker("o")
    if label is not None:
        style.legend(ax, [ax.lines[-1]])
    return ax

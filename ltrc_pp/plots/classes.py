"""Latent classes: how many there are, and which one a subject is in."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.plots import style
from ltrc_pp.plots.results import find_subjects
from ltrc_pp.plots.style import Axes

# The first three panels: each one's label, and the columns of the comparison that it shows.
_PANELS = {"Log-likelihood": ["log_likelihood"], "Criterion": ["bic", "icl"], "Relative entropy": ["entropy"]}


def class_comparison(comparison: Any, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Plot the log-likelihood, BIC and ICL, the entropy and the classes' sizes, against their number.

    A fit that has not converged has open markers.

    Parameters
    ----------
    comparison : ClassComparison
        The result of `JointModel.compare_classes`.
    ax : list of Axes, optional
        Four.

    Returns
    -------
    list of Axes
    """
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(2, 2, figsize=(7, 5), sharex=True, layout="constrained")
    panels = style.as_panels(ax)
    if len(panels) != 4:
        raise ValueError(f"`ax` has {len(panels)} axes, and needs four. Pass those of plt.subplots(2, 2).")
    table = comparison.table
    for panel, (label, columns) in zip(panels, _PANELS.items()):
        style.prepare(panel, "Classes", label).set_xticks(table.index)
        for column, colour in zip(columns, style.PALETTE):
            panel.plot(table[column], "o-", color=colour, label=column.upper())
            panel.plot(table.loc[~table["converged"], column], "o", color=colour, markerfacecolor="white")
    _, criteria, _, sizes = panels
    style.legend(criteria, [])
    _stacked_sizes(sizes, table)
    return panels


def _stacked_sizes(panel: Axes, table: pd.DataFrame) -> None:
    """One bar for each number of classes, divided among those."""
    style.prepare(panel, "Classes", "Class sizes").set_xticks(table.index)
    sizes = table.filter(like="size_").fillna(0.0)
    bottoms = sizes.cumsum(axis=1) - sizes
    for place, column in enumerate(sizes):
        colour = style.nth_colour(place)
        panel.bar(table.index, sizes[column], width=0.6, bottom=bottoms[column], color=colour, edgecolor="white")


def class_probabilities(fit: Fit, id: Any, *, visits: Any = None, subjects: Any = None, ax: Axes | None = None) -> Axes:
    """Plot how one subject's chances of the latent classes change as visits accrue.

    Parameters
    ----------
    fit : JointFit
    id : any
        The subject.
    visits, subjects : DataFrame, optional
        Tables that hold the subject, if they are not one of the fitted.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = fit.predict_classes(visits, subjects)
    ids = table.index.unique(0)
    (subject,) = find_subjects([id], ids)
    by_visit = table.loc[ids[subject]]
    ax = style.prepare(ax, results_of(fit).fitted.design.formulas.time, "Probability of the class")
    lines = []
    for place, (level, chances) in enumerate(by_visit.items()):
        label = f"{by_visit.columns.name} = {level}"
        lines += ax.plot(chances, "o-", color=style.nth_colour(place), markersize=4, label=label)
    ax.set_ylim(-0.02, style.TOP_OF_CHANCES)
    style.legend(ax, lines)
    return ax

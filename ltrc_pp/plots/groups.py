"""The effects of groups."""

from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.design.groups import GroupEffect
from ltrc_pp.diagnostics.disclosure import FEWEST_SUBJECTS
from ltrc_pp.errors import choose
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes

_NAMED = 60  # groups, beyond which their names would not be legible


def group_effects(fit: Fit, effect: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a caterpillar plot: each group's effect with its interval, from the lowest to the highest.

    Parameters
    ----------
    fit : JointFit
    effect : str, optional
        Which one, if groups share several, such as `"hazard | site: Intercept"`.
    ax : Axes, optional
    **options
        The other arguments of `JointFit.group_effects`, such as `level`.

    Returns
    -------
    Axes
    """
    table = fit.group_effects(**options)
    effects = results_of(fit).fitted.design.groups.effects
    labels = [candidate.label for candidate in effects]
    chosen = effects[choose("effect", effect, labels)]
    table = table[table["effect"] == chosen.label].sort_values("estimate")
    if len(table) > _NAMED:
        return _caterpillar(table, style.prepare(ax, chosen.label, chosen.grouping))
    height = max(style.HEIGHT, 1 + 0.12 * len(table))
    ax = _caterpillar(table, style.prepare(ax, chosen.label, chosen.grouping, height=height))
    ax.set_yticks(np.arange(len(table)), map(str, table["group"]), fontsize="x-small", **style.LITERAL)
    return ax


def unnamed_group_effects(fit: Fit, effect: GroupEffect, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The same with no names, and without the groups that are so small that an effect tells of one subject."""
    if not results_of(fit).has_data:
        raise ValueError("a fit without its data does not know the groups' sizes. individuals=True draws them all.")
    sizes = results_of(fit).cohort.memberships[effect.grouping].value_counts()
    large = sizes.index[sizes >= FEWEST_SUBJECTS]
    if not len(large):
        raise ValueError("no group is that large. individuals=True draws them all.")
    table = fit.group_effects(**options)
    is_shown = (table["effect"] == effect.label) & table["group"].isin(list(large))
    table = table[is_shown].sort_values("estimate")
    ax = _caterpillar(table, style.prepare(ax, effect.label, effect.grouping))
    if small := len(sizes) - len(large):
        style.note(ax, f"It leaves out {small:,} of {len(sizes):,} groups, each of under {FEWEST_SUBJECTS} subjects.")
    return ax


def _caterpillar(table: pd.DataFrame, ax: Axes) -> Axes:
    """One row for each group, with finer lines if they are many."""
    rank = np.arange(len(table))
    is_sparse = len(table) <= _NAMED
    ax.axvline(0, **style.REFERENCE)
    ax.hlines(rank, table["lower"], table["upper"], color=style.BLUE, linewidth=1 if is_sparse else 0.4, alpha=0.6)
    ax.plot(table["estimate"], rank, "o", color=style.BLUE, markersize=3.5 if is_sparse else 1)
    ax.set_yticks([])
    return ax

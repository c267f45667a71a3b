"""The effects of groups."""

from typing import Any

import numpy as np

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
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
    table, effects = fit.group_effects(**options), results_of(fit).fitted.design.groups.effects
    own = effects[choose("effect", effect, [each.label for each in effects])]
    table = table[table["effect"] == own.label].sort_values("estimate")
    rank, is_named = np.arange(len(table)), len(table) <= _NAMED
    ax = style.prepare(ax, own.label, own.grouping, max(3.8, 1 + 0.12 * len(table) * is_named))
    ax.axvline(0, **style.REFERENCE)
    ax.hlines(rank, table["lower"], table["upper"], color=style.BLUE, linewidth=1 if is_named else 0.4, alpha=0.6)
    ax.plot(table["estimate"], rank, "o", color=style.BLUE, markersize=3.5 if is_named else 1)
    if is_named:
        ax.set_yticks(rank, map(str, table["group"]), fontsize="x-small", **style.LITERAL)
    else:
        ax.set_yticks([])
    return ax

"""A smooth term."""

from typing import Any

from ltrc_pp.answers.parameters import first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.inference.smooths import find_smooth
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def smooth(fit: PopulationCurves, term: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot a smooth term with a pointwise band, on the scale of its trajectory or of the log hazard.

    Parameters
    ----------
    fit : JointFit
    term : str, optional
        Which smooth, if there are several, as in `JointFit.smooth`.
    ax : Axes, optional
    **options
        The other arguments of `JointFit.smooth`, such as `values` and `level`.

    Returns
    -------
    Axes
    """
    chosen = find_smooth(first_results_of(fit).fitted, term)
    table = fit.smooth(term, **options).sort_values("value")
    ax = style.prepare(ax, chosen.smooth.argument, f"{chosen.owner}: {chosen.smooth.label}")
    ax.axhline(0, **style.REFERENCE)
    style.band(ax, table["value"].to_numpy(), style.curve_of(table), style.BLUE)
    return ax

"""An estimated link."""

from typing import Any

from ltrc_pp.answers.parameters import first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def link(fit: PopulationCurves, marker: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the link of a `monotone()` marker, with a pointwise band, against the straight line of no link.

    Where the curve is steep, one unit of the response stands for a large change in the trajectory.

    Parameters
    ----------
    fit : JointFit or PooledFit
    marker : str, optional
        Which marker, if several have a link.
    ax : Axes, optional
    **options
        The other arguments of `JointFit.link`, such as `level` and `bootstrap`.

    Returns
    -------
    Axes
    """
    fitted = first_results_of(fit).fitted
    table = fit.link(marker=marker, **options).sort_values("response")
    name = fitted.design.formulas.markers[fitted.linked_index(marker)].response.text
    responses = table["response"].to_numpy()
    ends = responses[[0, -1]]
    ax = style.prepare(ax, name, f"H({name})")
    ax.plot(ends, ends, **style.REFERENCE)
    style.band(ax, responses, style.curve_of(table), style.BLUE)
    return ax

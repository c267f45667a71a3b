"""The variogram of a marker's residuals."""

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def variogram(
    fit: Fit, *, marker: str | None = None, bins: int = 10, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot the variogram of a Gaussian marker's residuals against the one that the model implies.

    Points that start below the band and rise above it show a serial correlation that the model lacks.

    Parameters
    ----------
    fit : JointFit
    marker, bins, level : optional
        As in `JointFit.variogram`, which gives the numbers.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = fit.variogram(marker, bins=bins, level=level)
    results = results_of(fit)
    formulas = results.fitted.design.formulas
    name = formulas.markers[results.fitted.measured_index(marker)].name
    ax = style.prepare(ax, f"Lag between two visits, in {formulas.time}", f"Semivariance of the residuals of {name}")
    expected = style.curve_of(table, ("expected", "lower", "upper"))
    style.band(ax, table["lag"], expected, style.BLUE, label=f"Model, with a {level:.0%} band")
    if len(table) == 1:  # a band of one lag has no width
        ax.vlines(table["lag"], table["lower"], table["upper"], color=style.BLUE, alpha=0.25, linewidth=8)
    ax.plot(table["lag"], table["observed"], "o", color=style.RED, markersize=4, label="Observed")
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.legend(frameon=False, ncols=2, **style.ABOVE)
    if not table.attrs["is_complete"]:
        subjects = f"{table.attrs['subjects']:,} of {len(results.cohort):,} subjects"
        style.note(ax, f"It shows a sample of {table['pairs'].sum():,} pairs of visits, from {subjects}.")
    return ax

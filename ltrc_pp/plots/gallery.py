"""The figures of a report, as images."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.inference.results import Kind
from ltrc_pp.inference.smooths import smooth_terms
from ltrc_pp.plots.checks import residuals
from ltrc_pp.plots.groups import group_effects
from ltrc_pp.plots.links import link
from ltrc_pp.plots.predictive import marker_check, survival_check
from ltrc_pp.plots.ratios import hazard_ratios
from ltrc_pp.plots.results import follow_up, trajectories
from ltrc_pp.plots.smooths import smooth
from ltrc_pp.plots.style import Axes
from ltrc_pp.reporting.document import Picture

_SIMULATED = 200_000  # subjects in all replicates of one check, within limits


def pictures(fit: Fit, level: float, kind: Kind) -> list[Picture]:
    """Each figure that applies, or the reason for which it could not be drawn."""
    return [_picture(*each) for each in _figures(fit, level, kind)]


def _figures(fit: Fit, level: float, kind: Kind) -> Iterator[tuple[str, Callable[..., Axes], float]]:
    """Captions, each with what draws its figure, and its height."""
    results = results_of(fit)
    fitted, formulas = results.fitted, results.fitted.design.formulas
    if terms := int(np.sum(fitted.structure.table.roles == "hazard")):
        yield (
            "Hazard ratios, per unit of each term.",
            partial(hazard_ratios, fit, level=level, kind=kind),
            1.1 + 0.4 * terms,
        )
    for term in smooth_terms(fitted):
        caption = f"The smooth term {term.smooth.label} of {term.owner}, with a pointwise band."
        yield caption, partial(smooth, fit, term.label, level=level, kind=kind), 3.8
    for effect in fitted.design.groups.effects:
        yield (
            f"Each group's effect: {effect.label}.",
            partial(group_effects, fit, effect.label, level=level, kind=kind),
            5.0,
        )
    if not results.has_data:
        return
    yield "Each subject's follow-up, and the number at risk.", partial(follow_up, fit), 3.8
    if not fit.converged:
        return
    count = int(np.clip(_SIMULATED // results.status.counts.subjects, 20, 100))
    drawn = f"The bands hold {level:.0%} of {count} cohorts drawn from the fit."
    # The few who enter first would make the curves' bands wide for good.
    entry = results.cohort.entry
    start = float(f"{np.quantile(entry, 0.1):.3g}") if np.quantile(entry, 0.1) > entry.min() else -np.inf
    for cause in [None] if len(formulas.causes) == 1 else fitted.cause_names:
        draw = partial(survival_check, fit, cause=cause, start=start, replicates=count, level=level)
        yield f"The observed events{'' if cause is None else f' of {cause}'}. {drawn}", draw, 3.8
    for name in (formulas.markers[index].name for index in formulas.measured):
        yield (
            f"Fitted trajectories of {name}, in those with the most visits.",
            partial(trajectories, fit, marker=name),
            3.8,
        )
        yield f"The observed {name}. {drawn}", partial(marker_check, fit, name, replicates=count, level=level), 3.8
        if formulas.markers[fitted.measured_index(name)].link:
            yield f"The estimated link of {name}.", partial(link, fit, name, level=level, kind=kind), 3.8
        yield f"Residuals of {name}, which should have no trend.", partial(residuals, fit, marker=name), 3.8


def _picture(caption: str, draw: Callable[..., Axes], height: float) -> Picture:
    """A figure that pyplot does not know of, so that a notebook does not show it."""
    from matplotlib.figure import Figure

    figure, image = Figure((6, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            draw(ax=figure.subplots())
        except (ArithmeticError, MemoryError, NotImplementedError, ValueError) as error:
            return Picture(caption, b"", [f"This could not be drawn: {error}"])
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    ours = [str(each.message) for each in caught if each.category.__module__.startswith("ltrc_pp")]
    return Picture(caption, image.getvalue(), list(dict.fromkeys(ours)))

"""The figures of a report, as images."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.arrays import Array
from ltrc_pp.design.groups import GroupEffect
from ltrc_pp.diagnostics.comparison import Comparison
from ltrc_pp.diagnostics.disclosure import FEWEST_SUBJECTS, without_ids
from ltrc_pp.diagnostics.percentiles import Percentiles
from ltrc_pp.diagnostics.prevalence import Prevalence
from ltrc_pp.diagnostics.replicated import Simulation, Statistic, early_entry
from ltrc_pp.diagnostics.variogram import has_variogram
from ltrc_pp.inference.results import Kind
from ltrc_pp.inference.smooths import smooth_terms
from ltrc_pp.plots import style
from ltrc_pp.plots.checks import residuals
from ltrc_pp.plots.groups import group_effects, unnamed_group_effects
from ltrc_pp.plots.links import link
from ltrc_pp.plots.predictive import draw_marker_check, draw_survival_check
from ltrc_pp.plots.prevalences import draw_prevalence
from ltrc_pp.plots.ratios import hazard_ratios
from ltrc_pp.plots.results import at_risk, follow_up, trajectories
from ltrc_pp.plots.smooths import smooth
from ltrc_pp.plots.style import Axes
from ltrc_pp.plots.variograms import variogram
from ltrc_pp.prediction import population
from ltrc_pp.reporting.anonymous import Anonymizer
from ltrc_pp.reporting.document import Picture

_SIMULATED = 200_000  # subjects in all replicates of the checks, within the next two limits
_FEWEST_REPLICATES = 20
_MOST_REPLICATES = 100
# The errors that leave a report without one figure, and with a note in its place.
_REFUSALS = (ArithmeticError, MemoryError, NotImplementedError, ValueError)

# The round values at which a shared figure shows a curve: enough for its shape, and too few to place one subject.
ROUND_VALUES = 40


class Sketch(NamedTuple):
    """A figure that is still to be drawn."""

    caption: str
    draw: Callable[..., Axes]
    height: float = style.HEIGHT  # inches


class Gallery:
    """The figures of a report that may show individuals."""

    def __init__(self, fit: Fit, level: float, kind: Kind) -> None:
        self.fit = fit
        self.results = results_of(fit)
        self.level = level
        self.intervals: dict[str, Any] = {"level": level, "kind": kind}

    def pictures(self) -> list[Picture]:
        """Each figure that applies, or the reason for which it could not be drawn."""
        sketches = [*self.of_terms(self.fit), *self.of_all_groups()]
        if self.results.has_data:
            sketches.append(self.of_follow_up())
            if self.fit.converged:
                sketches += self.of_checks()
        return list(map(self.drawn, sketches))

    def drawn(self, sketch: Sketch) -> Picture:
        """One figure as an image, with any warnings that it gave as notes."""
        return _picture(sketch)

    def of_terms(self, fit: PopulationCurves) -> Iterator[Sketch]:
        """The hazard ratios and the smooths, of this fit or of it pooled with others."""
        fitted = self.results.fitted
        table = fitted.structure.table
        all_terms = [label for label, role in zip(table.labels, table.roles) if role == "hazard"]
        terms = [label for label in all_terms if self.shows(label)]
        if terms:
            draw = partial(hazard_ratios, fit, terms=None if terms == all_terms else terms, **self.intervals)
            yield Sketch("Hazard ratios, per unit of each term.", draw, height=1.1 + 0.4 * len(terms))
        for term in smooth_terms(fitted):
            if self.shows(term.label):
                values = self.values_across(term.smooth.state["knots"])
                draw = partial(smooth, fit, term.label, values=values, **self.intervals)
                yield Sketch(f"The smooth term {term.smooth.label} of {term.owner}, with a pointwise band.", draw)

    def of_all_groups(self) -> Iterator[Sketch]:
        """The effects that groups share."""
        for effect in self.results.fitted.design.groups.effects:
            if self.shows(effect.label):
                yield self.of_groups(effect)

    def of_checks(self) -> Iterator[Sketch]:
        """The data beside the fit."""
        fitted = self.results.fitted
        formulas = fitted.design.formulas
        count = int(np.clip(_SIMULATED // self.results.status.counts.subjects, _FEWEST_REPLICATES, _MOST_REPLICATES))
        simulation = Simulation(self.results, count, posterior=None, seed=0)
        bands = f"The bands hold {self.level:.0%} of {count} cohorts drawn from the fit."
        yield from self.of_events(simulation, bands)
        for index in formulas.measured:
            name = formulas.markers[index].name
            percentiles = partial(Percentiles, self.results, index, since_entry=False)
            yield Sketch(f"The observed {name}. {bands}", self.check(percentiles, draw_marker_check, simulation))
            if formulas.markers[index].link:
                values = self.values_across(population.link(fitted, index, None)[0])
                draw = partial(link, self.fit, name, values=values, **self.intervals)
                yield Sketch(f"The estimated link of {name}.", draw)
            yield from self.of_visits(name)
            if has_variogram(self.results, index):
                draw = partial(variogram, self.fit, marker=name, level=self.level)
                yield Sketch(f"The variogram of the residuals of {name}, which should follow the model's.", draw)

    def of_events(self, simulation: Simulation, bands: str) -> Iterator[Sketch]:
        """Each cause's events, or else the states that examinations found, beside those of the drawn cohorts."""
        fitted = self.results.fitted
        if fitted.design.formulas.diagram.panel:
            draw = self.check(partial(Prevalence, self.results), draw_prevalence, simulation)
            yield Sketch(f"The observed prevalence of each state. {bands}", draw)
            return
        start = early_entry(self.results.cohort.entry)
        causes = [None] if len(fitted.cause_names) == 1 else fitted.cause_names
        for cause in causes:
            events = "events" if cause is None else f"events of {cause}"
            comparison = partial(Comparison, self.results, cause, start, times=self.event_times())
            yield Sketch(f"The observed {events}. {bands}", self.check(comparison, draw_survival_check, simulation))

    def check(
        self, make_statistic: Callable[[], Statistic], draw: Callable[..., Axes], simulation: Simulation
    ) -> Callable[..., Axes]:
        """The drawing of one predictive check, whose statistic joins a simulation that has not been run yet."""
        try:
            statistic = make_statistic()
            simulation.expect(statistic)
        except _REFUSALS as refusal:
            return partial(_refuse, refusal)
        return partial(draw, statistic, simulation, level=self.level)

    def shows(self, label: str) -> bool:
        """Whether the term or the parameter with this label is drawn."""
        return True

    def values_across(self, values: Array) -> Array | None:
        """Where to draw a curve that spans some values of the data; None leaves that to the plot."""
        return None

    def event_times(self) -> Array | None:
        """Where to draw the curves of the events; None for a step at each."""
        return None

    def of_groups(self, effect: GroupEffect) -> Sketch:
        """One of the effects that groups share."""
        draw = partial(group_effects, self.fit, effect.label, **self.intervals)
        return Sketch(f"Each group's effect: {effect.label}.", draw, height=5.0)

    def of_follow_up(self) -> Sketch:
        """Who was at risk when."""
        return Sketch("Each subject's follow-up, and the number at risk.", partial(follow_up, self.fit))

    def of_visits(self, marker: str) -> Iterator[Sketch]:
        """How the fitted trajectories meet the measurements."""
        caption = f"Fitted trajectories of {marker}, in those with the most visits."
        yield Sketch(caption, partial(trajectories, self.fit, marker=marker))
        caption = f"Residuals of {marker}, which should have no trend."
        yield Sketch(caption, partial(residuals, self.fit, marker=marker))


class AnonymousGallery(Gallery):
    """The figures of a report that shows no one subject."""

    def __init__(self, fit: Fit, level: float, kind: Kind, anonymizer: Anonymizer) -> None:
        super().__init__(fit, level, kind)
        self.anonymizer = anonymizer

    def drawn(self, sketch: Sketch) -> Picture:
        caption, image, notes = _picture(sketch)
        return Picture(caption, image, [without_ids(self.anonymizer.text(note)) for note in notes])

    def shows(self, label: str) -> bool:
        return not self.anonymizer.is_personal(label)

    def values_across(self, values: Array) -> Array:
        """The least and the greatest value are each one subject's, so the curve ends at round ones inside them."""
        grid = style.round_values(np.min(values), np.max(values), ROUND_VALUES)
        return np.linspace(grid[1], grid[-2], num=101)

    def event_times(self) -> Array:
        cohort = self.results.cohort
        return style.round_values(cohort.entry.min(), cohort.exit.max(), ROUND_VALUES)

    def of_groups(self, effect: GroupEffect) -> Sketch:
        draw = partial(unnamed_group_effects, self.fit, effect, **self.intervals)
        return Sketch(f"The effects of the groups with at least {FEWEST_SUBJECTS} subjects: {effect.label}.", draw)

    def of_follow_up(self) -> Sketch:
        draw = partial(at_risk, self.fit, times=self.event_times())
        return Sketch("The number at risk, with the entries and the events so far.", draw)

    def of_visits(self, marker: str) -> Iterator[Sketch]:
        caption = f"Residuals of {marker}, which should have no trend and an even spread."
        yield Sketch(caption, partial(residuals, self.fit, marker=marker, individuals=False))


def _refuse(refusal: Exception, ax: Axes) -> Axes:
    raise refusal


def _picture(sketch: Sketch) -> Picture:
    """A figure that pyplot does not know of, so that a notebook does not show it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(style.WIDTH, sketch.height), layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            sketch.draw(ax=figure.subplots())
        except _REFUSALS as error:
            return Picture(sketch.caption, b"", [f"This could not be drawn: {error}"])
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    notes = [str(warning.message) for warning in caught if warning.category.__module__.startswith("ltrc_pp")]
    return Picture(sketch.caption, image.getvalue(), list(dict.fromkeys(notes)))

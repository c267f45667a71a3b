"""The data: follow-up, and measurements with their fitted trajectories."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import match_ids
from ltrc_pp.data.parts import differs_by_part, in_order_of_labels, names_of_parts
from ltrc_pp.design import risk_sets
from ltrc_pp.design.measurements import Measurements, measure
from ltrc_pp.diagnostics.seen_events import seen_events
from ltrc_pp.errors import DataError, counted, require_choice, require_count, some
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.paths import posterior_path
from ltrc_pp.inference.results import Results
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.visits import readings_at_knots
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.foresight import measurement_factors
from ltrc_pp.prediction.profiles import times_of
from ltrc_pp.prediction.units import Transformation

_FEW_LIMITS = 4  # different values of a detection limit, beyond which no lines are drawn
_COUNTING_TIMES = 400  # across follow-up, at which those at risk are counted
_TRAJECTORY_TIMES = 60  # at which a subject's trajectory is drawn
_DEFAULT_SUBJECTS = 6  # whose trajectories are drawn
_MOST_AS_VECTORS = 2000  # subjects, beyond which the lines of follow-up are rasterized
_EVENT_COLOURS = style.PALETTE[1:]  # blue is for the number at risk
_PART_LINES = ("-", "--", ":", "-.")
_PART_SHAPES = ("o", "s", "D", "P", "X")  # triangles are for censored measurements


class MarkerAxis(NamedTuple):
    """The axis along which a marker is drawn."""

    label: str
    placed: Callable[[Array], Array]  # takes responses to it


def marker_axis(fitted: FittedModel, marker: int, scale: str) -> MarkerAxis:
    """The axis of the response as the formula writes it, or that of its column."""
    require_choice("scale", scale, ("response", "measured"))
    if scale == "response":
        return MarkerAxis(fitted.design.formulas.markers[marker].response.text, np.asarray)
    transformation = Transformation(fitted.design.formulas, marker)
    return MarkerAxis(transformation.column, transformation.undone)


def follow_up(fit: Fit, *, most: int = 20_000, ax: Axes | None = None) -> Axes:
    """Plot each subject's time at risk, from entry to exit, with the number at risk.

    Of states that are seen at examinations, it marks each reading that differs from the one before.

    Parameters
    ----------
    fit : JointFit
    most : int
        Draw at most this many subjects, evenly spaced by entry, and say so. The number at risk counts everyone.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    cohort = results_of(fit).cohort
    formulas = results_of(fit).fitted.design.formulas
    rank = np.argsort(np.lexsort((cohort.exit, cohort.entry)))
    shown = np.isin(rank, spaced(len(cohort), require_count("most", most, 1)))
    spells = cohort.spells.select(shown[cohort.spells.subject])
    ax = style.prepare(ax, formulas.time, "Subjects, in order of entry")
    # Among many, the lines are faint, so that the events and the number at risk show over them.
    alpha = np.clip(600 / shown.sum(), 0.1, 0.6)
    look = {"linewidth": 0.5, "alpha": alpha, "rasterized": shown.sum() > _MOST_AS_VECTORS}
    ax.hlines(rank[spells.subject], spells.start, spells.stop, color=style.GREY, **look)
    lines = []
    all_events = seen_events(cohort)
    for index, events in enumerate(all_events):
        is_shown = shown[events.subject]
        heights = rank[events.subject[is_shown]]
        colour = style.nth_colour(index, among=_EVENT_COLOURS)
        label = events.name or "Event"
        if events.are_midway:
            label += ", midway between examinations"
        lines += ax.plot(events.time[is_shown], heights, ".", color=colour, markersize=3, label=label)
    times = np.linspace(cohort.entry.min(), cohort.exit.max(), _COUNTING_TIMES)[1:]
    twin = style.second_axis(ax, "Number at risk", style.BLUE)
    twin.plot(times, risk_sets.at_risk(cohort.spells.start, cohort.spells.stop, times), color=style.BLUE)
    twin.set_ylim(bottom=0)
    style.legend(ax, lines, markerscale=2.5, ncols=4, **style.ABOVE)
    if not shown.all():
        drawn = np.concatenate([shown[events.subject] for events in all_events])
        subjects = f"{shown.sum():,} of {len(cohort):,} subjects"
        style.note(ax, f"It shows {subjects}, with {drawn.sum():,} of {counted(len(drawn), 'event')}.")
    return ax


def at_risk(fit: Fit, *, times: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Plot the number of subjects at risk, with how many have entered and how many events have been seen so far.

    Of states that are seen at examinations, it counts the readings that differ from the one before.

    Parameters
    ----------
    fit : JointFit
    times : array, optional
        When to count; by default at 400 times across follow-up.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    cohort = results_of(fit).cohort
    formulas = results_of(fit).fitted.design.formulas
    if times is None:
        grid = np.linspace(cohort.entry.min(), cohort.exit.max(), _COUNTING_TIMES)
    else:
        grid = np.sort(times_of(times))

    def so_far(moments: Array) -> Array:
        return np.searchsorted(np.sort(moments), grid, side="right")

    ax = style.prepare(ax, formulas.time, "Number")
    followed = so_far(cohort.spells.start) - so_far(cohort.spells.stop)
    lines = ax.plot(grid, followed, color=style.BLUE, label="At risk")
    lines += ax.plot(grid, so_far(cohort.entry), color=style.GREY, linestyle="--", label="Entered")
    for index, events in enumerate(seen_events(cohort)):
        colour = style.nth_colour(index, among=_EVENT_COLOURS)
        lines += ax.plot(grid, so_far(events.seen_at), color=colour, label=events.name or "Events")
    ax.set_ylim(bottom=0)
    style.legend(ax, lines, ncols=4, **style.ABOVE)
    note_late_events(ax, cohort, grid[-1])
    return ax


def note_late_events(ax: Axes, cohort: Cohort, end: float) -> None:
    """Say how many events come after the end of a curve."""
    events = np.concatenate([of_one_kind.seen_at for of_one_kind in seen_events(cohort)])
    if late := np.sum(events > end):
        style.note(ax, f"It leaves out {late:,} of {counted(len(events), 'event')}, which came after {end:g}.")


def trajectories(
    fit: Fit,
    ids: Sequence[Any] | None = None,
    *,
    marker: str | None = None,
    scale: Literal["response", "measured"] = "response",
    ax: Axes | None = None,
) -> Axes:
    """Plot some subjects' measurements and fitted trajectories.

    Detection limits are dashed lines, and the measurements at or beyond them are triangles. If subjects have parts,
    each part has a line of its own in its subject's colour, with points of its own shape.

    Parameters
    ----------
    fit : JointFit
    ids : list, optional
        Whom to draw; by default the six subjects with the most visits.
    marker : str, optional
        Which marker, if there are several.
    scale : {"response", "measured"}
        Draw it as the formula writes it, or take the same points and curves to the units of its column.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results = results_of(fit)
    fitted = results.fitted
    cohort = results.cohort
    index = fitted.measured_index(marker)
    model = fitted.structure.markers[index]
    visits = measure(fitted.design, cohort.in_classes(0), index)
    chosen = _with_most_visits(cohort, visits) if ids is None else find_subjects(list(ids), cohort.ids)
    axis = marker_axis(fitted, index, scale)

    ax = style.prepare(ax, fitted.design.formulas.time, axis.label)
    lines = []
    for place, subject in enumerate(chosen):
        colour = style.nth_colour(place)
        alone = cohort.select(np.array([subject]))
        for number, (label, part) in enumerate(parts_to_draw(fitted, alone, index)):
            its_visits = measure(fitted.design, part.in_focus.in_classes(0), index)
            times = curve_times(fitted, index, its_visits.time, first=part.entry[0], last=part.exit[0])
            curve = axis.placed(_fitted_curve(results, index, subject, part.focus, times))
            name = f"{part.ids[0]}, {label}" if label else str(part.ids[0])
            linestyle, shape = look_of_part(number)
            lines += ax.plot(times, curve, color=colour, linestyle=linestyle, label=name)
            measurements(ax, model, its_visits, colour=colour, axis=axis, shape=shape, markersize=3.5, alpha=0.7)
    detection_limits(ax, model, visits, axis)
    style.legend(ax, lines, title=cohort.ids.name, loc="upper left", bbox_to_anchor=(1, 1))
    if len(chosen) < len(cohort):
        which = ": those with the most visits" if ids is None else ""
        style.note(ax, f"It shows {len(chosen):,} of {len(cohort):,} subjects{which}.")
    return ax


def _with_most_visits(cohort: Cohort, visits: Measurements) -> Array:
    """The few subjects who have the most visits, in order of entry."""
    count = min(_DEFAULT_SUBJECTS, np.count_nonzero(visits.counts))
    subjects = np.argsort(-visits.counts, kind="stable")[:count]
    return subjects[np.argsort(cohort.entry[subjects], kind="stable")]


def parts_to_draw(fitted: FittedModel, subject: Cohort, marker: int) -> list[tuple[str, Cohort]]:
    """One subject with each of their parts in focus, after its name; or as they are, if the marker has no parts."""
    if not differs_by_part(subject, fitted.design.formulas, marker):
        return [("", subject)]
    names = names_of_parts(subject)
    return [(str(names[slot]), replace(subject, focus=np.array([slot]))) for slot in in_order_of_labels(subject)]


def look_of_part(number: int) -> tuple[str, str]:
    """The style of line and the shape of point for a subject's first, second or later part."""
    return _PART_LINES[number % len(_PART_LINES)], _PART_SHAPES[number % len(_PART_SHAPES)]


def _fitted_curve(results: Results, marker: int, subject: int, focus: Array | None, times: Array) -> Array:
    """The expected measurement of a subject, or of their part in `focus`, at the posterior means, over any classes."""
    fitted, in_every_class, effects = posterior_path(results, marker, subject, times)
    if focus is not None:
        in_every_class = in_every_class.one_part_each(np.repeat(focus, len(in_every_class)))
    shares = results.class_shares[subject]
    classes = np.repeat(np.arange(len(shares)), len(times))
    readings = readings_at_knots(fitted.design, in_every_class, marker, classes, np.tile(times, len(shares)))
    arguments = readings.at(fitted.structure, fitted.theta_at(fitted.x), effects[classes])
    by_class = fitted.structure.markers[marker].mean(*arguments).reshape(len(shares), -1)
    return shares @ by_class


def measurements(
    ax: Axes, marker: MarkerModel, visits: Measurements, colour: str, axis: MarkerAxis, shape: str = "o", **look: Any
) -> None:
    """Draw some visits. One that is censored is a triangle at its limit, which points to where its value lies."""
    given = marker.columns(visits)
    censored = marker.is_censored(visits)
    ax.plot(visits.time[~censored], axis.placed(visits.response[~censored]), shape, color=colour, **look)
    values = marker.clipped(visits.response, given)
    for side in marker.limits:
        at_limit = censored & (values == given[side])
        points_down = side == "lower" if _rises(axis, values) else side != "lower"
        triangle = "v" if points_down else "^"
        ax.plot(visits.time[at_limit], axis.placed(values[at_limit]), triangle, color=colour, fillstyle="none", **look)


def _rises(axis: MarkerAxis, responses: Array) -> bool:
    """Whether a higher response is drawn higher, as it is not on the axis of y under 1/y."""
    lower, higher = axis.placed(responses.max(initial=0.0) + np.array([0.0, 1.0]))
    return bool(higher >= lower)


def detection_limits(ax: Axes, marker: MarkerModel, visits: Measurements, axis: MarkerAxis) -> None:
    """Draw a line at each limit, if they have so few values that those stay apart."""
    for side in marker.limits:
        values = np.unique(marker.columns(visits)[side])
        values = axis.placed(values[np.isfinite(values)])
        if len(values) > _FEW_LIMITS:
            continue
        for place, value in enumerate(values):
            label = f"{side.capitalize()} limit" if place == 0 else None
            ax.axhline(value, color=style.GREY, linewidth=0.8, linestyle="--", label=label)


def curve_times(fitted: FittedModel, marker: int, visits: Array, first: float, last: float) -> Array:
    """Where to draw a subject's mean: at the visits alone, if each has trials, an exposure or a clock of its own."""
    formulas = fitted.design.formulas
    covariates = formulas.covariates(measurement_factors(formulas, marker))
    if set(fitted.follow_up.time_forms) & set(covariates):
        return np.unique(visits)
    formula = formulas.markers[marker]
    limits = fitted.structure.markers[marker].limits
    given = [expression for name, expression in formula.given.items() if name not in limits]
    if formulas.covariates([*formula.offsets, *given]):
        return np.unique(visits)
    evenly_spaced = np.linspace(visits.min(initial=first), visits.max(initial=last), _TRAJECTORY_TIMES)
    if formulas.processes_behind(MarkerTerm("value", marker)):  # its mean path has a corner at each visit
        return np.union1d(evenly_spaced, visits)
    return evenly_spaced


def find_subjects(wanted: list[Any], ids: pd.Index) -> Array:
    """The places of some subjects among the ids."""
    places = match_ids(pd.Index(wanted), ids)
    if (places < 0).any():
        missing = np.array(wanted, dtype=object)[places < 0]
        raise DataError(f"There is no subject with the id {some(missing)}.")
    return places

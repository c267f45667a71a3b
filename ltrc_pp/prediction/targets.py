"""What can be predicted for a subject, each as a function of the parameters and the random effects."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.paths import path_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.numeric import trajectory_at
from ltrc_pp.models.visits import Readings, readings_at_knots
from ltrc_pp.prediction.draws import Draws, Pairs
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.units import Units

# New measurements that are drawn for each draw of the parameters and the random effects.
MEASUREMENTS = 20
# An error of so many of a marker's spreads in its trajectory counts as an error of 1 in a probability would.
_SPREADS_PER_UNIT = 10
# More draws in one call would save no time.
_MOST_DRAWS = 1000

Outcomes = Callable[[Array, Array, Array], Array]  # (subjects, frame, points) → (n, outcomes, T, Q)
MeanOfMeasurement = Callable[[Array, Arguments], Array]  # given m and its family's arguments


class Fineness(NamedTuple):
    """How finely time is divided."""

    rows: Resolution
    periods: int  # about how many the time ahead is divided into, besides where a design jumps


class Target(NamedTuple):
    """A function of b to be predicted."""

    # From x to the outcomes, as a function of b.
    prepare: Callable[[Array], Outcomes]
    # From D draws of x and b to what is reported at each: (D, n, outcomes, T).
    at_draws: Callable[[Draws], Array]
    # Puts what is reported on the scale that its error is judged on.
    error_scale: Callable[[Array], Array] = np.asarray
    # From the mean of the outcomes, or from one draw of them, to what is reported.
    finish: Callable[[Array], Array] = lambda outcomes: outcomes
    # From those draws to new measurements (D, `MEASUREMENTS`, n, outcomes, T), if the intervals are for those.
    draw_measurements: Callable[[Draws, np.random.Generator], Array] | None = None
    # The periods that it holds for each subject, besides the times.
    periods: int = 0
    # The most draws that it can hold at once for one subject.
    most_draws: int = _MOST_DRAWS
    # Multiplies the error that its periods may have.
    slack_for_periods: float = 1.0


def path(request: Request, term: MarkerTerm) -> Target:
    """A trajectory's value or slope."""
    fitted = request.fitted
    by_row = path_at(fitted.design, term, _asked_about(request, term), *subjects_and_times(request))
    by_subject = _by_subject(request, by_row)

    def prepare(x: Array) -> Outcomes:
        theta = fitted.theta_at(x)

        def outcomes(subjects: Array, *effects: Array) -> Array:
            return trajectory_at(fitted.structure, term, theta, take(by_subject, subjects), *effects)[:, None]

        return outcomes

    def at_draws(draws: Draws) -> Array:
        return _trajectory_at_draws(fitted, term, by_subject, draws)[:, :, None]

    unit = _SPREADS_PER_UNIT * marker_spread(fitted, term.marker)
    if term.function == "slope":
        unit /= fitted.design.time_scale
    return Target(prepare, at_draws, error_scale=lambda values: values / unit)


def _asked_about(request: Request, term: MarkerTerm) -> Cohort:
    """The subjects whose path is predicted, or the part of each."""
    is_of_one_part = request.fitted.design.formulas.parts_behind(term) and not term.across
    assert request.cohort.focus is not None or not is_of_one_part, "`Request.for_each_part` says which part"
    return request.cohort.in_focus


def _by_subject(request: Request, by_row: Path) -> Path:
    """A path with a row for each prediction, as one with each subject's times side by side."""
    return map_leaves(lambda part: part.reshape(*request.times.shape, part.shape[1]), by_row)


def _trajectory_at_draws(fitted: FittedModel, term: MarkerTerm, by_subject: Path, draws: Draws) -> Array:
    """A trajectory along everyone's path: (D, n, T)."""
    subject_count, time_count, _ = by_subject.fixed.shape

    def of_pairs(pairs: Pairs) -> Array:
        return trajectory_at(fitted.structure, term, pairs.theta, take(by_subject, pairs.subject), *pairs.effects)

    return draws.computed(of_pairs, np.arange(subject_count), rows=time_count)


def measured_path(request: Request, term: MarkerTerm) -> Target:
    """A trajectory's value in the units of the marker's column."""
    fitted = request.fitted
    units = Units(fitted, term.marker)
    on_model_scale = path(request, term)

    def prepare(x: Array) -> Outcomes:
        trajectory = on_model_scale.prepare(x)

        def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
            return units.to_measured(fitted.theta_at(x), trajectory(subjects, frame, points))

        return outcomes

    def at_draws(draws: Draws) -> Array:
        return units.draws_to_measured(draws.parameters.thetas, on_model_scale.at_draws(draws))

    # Only its draws are reported, so its mean need not settle.
    return Target(prepare, at_draws, error_scale=np.zeros_like)


def response(request: Request, marker: int, is_new: bool, mean: MeanOfMeasurement) -> Target:
    """A measurement's expected value, which is `mean` given b. Its draws may be those of a new measurement."""
    fitted = request.fitted
    structure = fitted.structure
    subject_count, time_count = request.times.shape
    everyone = np.arange(subject_count)
    cohort = _asked_about(request, MarkerTerm("value", marker))
    readings = readings_at_knots(fitted.design, cohort, marker, *subjects_and_times(request))

    def distribution_at(x: Array, subjects: Array, effects: Array) -> tuple[Array, Arguments]:
        """m and the family's arguments, at each of some subjects' times."""
        rows = (subjects[:, None] * time_count + np.arange(time_count)).ravel()
        return readings.select(rows).at(structure, fitted.theta_at(x), np.repeat(effects, time_count, axis=0))

    def prepare(x: Array) -> Outcomes:
        def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
            m, arguments = distribution_at(x, subjects, frame @ points)
            return mean(m, arguments).reshape(len(subjects), 1, time_count, -1)

        return outcomes

    def at_draws(draws: Draws) -> Array:
        distributions = list(_distributions(request, readings, draws, repeats=1))
        if structure.markers[marker].is_its_mean:
            distributions = [_stacked(distributions)]
        means = [mean(m, arguments) for m, arguments in distributions]
        return np.reshape(means, (-1, subject_count, 1, time_count))

    def draw_measurements(draws: Draws, rng: np.random.Generator) -> Array:
        distributions = _distributions(request, readings, draws, repeats=MEASUREMENTS)
        measurements = [structure.markers[marker].draw(rng, m, arguments) for m, arguments in distributions]
        return np.reshape(measurements, (-1, MEASUREMENTS, subject_count, 1, time_count))

    # The unit of error is that of the trajectory, taken through the mean where it is steepest.
    m, arguments = distribution_at(fitted.x, everyone, np.zeros((subject_count, structure.dimensions)))
    spread = marker_spread(fitted, marker)
    over_two_spreads = np.abs(mean(m + spread, arguments) - mean(m - spread, arguments))
    unit = _SPREADS_PER_UNIT / 2 * float(over_two_spreads.max())
    if unit == 0:
        unit = 1.0
    return Target(
        prepare,
        at_draws,
        error_scale=lambda values: values / unit,
        draw_measurements=draw_measurements if is_new else None,
    )


def _distributions(
    request: Request, readings: Readings, draws: Draws, repeats: int
) -> Iterator[tuple[Array, Arguments]]:
    """Yield m and the family's arguments at each draw, for all readings, which come so many times over."""
    fitted = request.fitted
    model = fitted.structure.markers[readings.marker]
    trajectories = {}
    for index, visits in readings.parts.items():
        values = _trajectory_at_draws(fitted, MarkerTerm("value", index), _by_subject(request, visits.path), draws)
        trajectories[index] = np.tile(values.reshape(len(values), -1) + visits.offset, repeats)
    given = [np.tile(column, repeats) for column in readings.visits.given]
    all_extras = draws.parameters.thetas[:, fitted.structure.places.extras[readings.marker]]
    for draw, extras in enumerate(all_extras):
        at_draw = {index: values[draw] for index, values in trajectories.items()}
        yield at_draw[readings.marker], model.arguments(extras, given, at_draw.__getitem__)


def _stacked(distributions: Sequence[tuple[Array, Arguments]]) -> tuple[Array, Arguments]:
    """Several draws' m and arguments as one, with a first axis of draws. Each argument is a number, or is like m."""
    by_draw, arguments = zip(*distributions)
    count = len(by_draw)
    stacked = {name: np.reshape([of_draw[name] for of_draw in arguments], (count, -1)) for name in arguments[0]}
    return np.array(by_draw), stacked


def classes(request: Request) -> Target:
    """Which latent class each subject of an augmented cohort stands for."""
    return by_class(request, values=np.eye(request.fitted.structure.classes))


def by_class(request: Request, values: Array) -> Target:
    """Outcomes (G, ·) that depend on nothing but that class."""
    count = len(values)

    def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
        indicators = values[subjects % count]
        one_for_each_point = points[:, None, :1]
        return indicators[:, :, None, None] * one_for_each_point

    def at_draws(draws: Draws) -> Array:
        indicators = values[np.arange(len(request.cohort)) % count]
        return np.tile(indicators[:, :, None], (len(draws.parameters), 1, 1, 1))

    return Target(prepare=lambda x: outcomes, at_draws=at_draws)


def marker_spread(fitted: FittedModel, marker: int) -> float:
    """The marker's spread on the link scale, as the fit's coordinates have it."""
    basis = fitted.bases[marker]
    loading = basis.random @ fitted.scaling.mixing[fitted.structure.spans[marker]]
    if len(loading):
        return float(np.linalg.norm(loading, 2))
    # Without random effects, it is the most that a unit step of one coefficient's coordinate moves the trajectory.
    coefficient_sizes = fitted.scaling.sizes[fitted.structure.places.coefs[marker]]
    steps = coefficient_sizes * np.linalg.norm(basis.fixed, axis=0)
    return float(steps.max()) if len(steps) else 1.0


def subjects_and_times(request: Request) -> tuple[Array, Array]:
    """The subject and the time of each prediction."""
    subject_count, time_count = request.times.shape
    return np.repeat(np.arange(subject_count), time_count), request.times.ravel()

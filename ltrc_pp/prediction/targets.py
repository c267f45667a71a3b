"""What can be predicted for a subject, each as a function of the parameters and the random effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.design.paths import path_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.numeric import trajectory_at
from ltrc_pp.models.visits import planned_readings
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.units import Units

MEASUREMENTS = 20  # drawn for each draw of the parameters and the random effects
Outcomes = Callable[[Array, Array, Array], Array]  # (subjects, frame, points) → (n, outcomes, T, Q)
Mean = Callable[[Array, Arguments], Array]  # of a measurement, given m and its family's arguments


class Fineness(NamedTuple):
    """How finely time is divided."""

    rows: Resolution
    periods: int  # about how many the time ahead is divided into, besides where a design jumps


class Target(NamedTuple):
    """A function of b to be predicted."""

    prepare: Callable[[Array], Outcomes]  # takes x
    judged: Callable[[Array], Array] = np.asarray  # puts what is reported on the scale that its error is judged on
    finish: Callable[[Array], Array] = lambda outcomes: outcomes  # from their mean, or one draw, to what is reported
    scatter: Callable[[Array, Array, np.random.Generator], Array] | None = None  # (x, b (n, q)) → draws, if not its own
    together: Callable[[Sequence[Array], Sequence[Array]], Array] | None = None  # (xs, bs) → draws, if that is quicker
    periods: int = 0  # that it holds for each subject, besides the times


def path(request: Request, term: MarkerTerm) -> Target:
    """A trajectory's value or slope."""
    fitted, marker = request.fitted, term.marker
    design = path_at(fitted.design, term, request.cohort, *each_time(request))
    design = map_leaves(lambda part: part.reshape(*request.times.shape, part.shape[1]), design)

    def prepare(x: Array) -> Outcomes:
        theta = fitted.theta_at(x)
        return lambda own, *effects: trajectory_at(fitted.structure, term, theta, take(design, own), *effects)[:, None]

    unit = 10 * marker_spread(fitted, marker) / (fitted.design.time_scale if term.function == "slope" else 1)
    return Target(prepare, lambda values: values / unit)


def measured_path(request: Request, marker: int) -> Target:
    """A trajectory's value in the units of the marker's column."""
    fitted = request.fitted
    units = Units(fitted, marker)
    linear = path(request, MarkerTerm("value", marker))

    def prepare(x: Array) -> Outcomes:
        outcomes = linear.prepare(x)
        return lambda *given: units.to_measured(fitted.theta_at(x), outcomes(*given))

    # Only its draws are reported, so its mean need not settle.
    return Target(prepare, np.zeros_like)


def response(request: Request, marker: int, is_new: bool, mean: Mean) -> Target:
    """A measurement's expected value, which is `mean` given b. Its draws may be those of a new measurement."""
    fitted, (count, periods) = request.fitted, request.times.shape
    readings = planned_readings(fitted.design, request.cohort, marker, *each_time(request))
    structure, own = fitted.structure, fitted.structure.markers[marker]

    def at(x: Array, subjects: Array, effects: Array) -> tuple[Array, Arguments]:
        visits = readings.select((subjects[:, None] * periods + np.arange(periods)).ravel())
        return visits.at(structure, fitted.theta_at(x), np.repeat(effects, periods, axis=0))

    def prepare(x: Array) -> Outcomes:
        return lambda subjects, frame, points: mean(*at(x, subjects, frame @ points)).reshape(
            len(subjects), 1, periods, -1
        )

    def scatter(x: Array, effects: Array, rng: np.random.Generator) -> Array:
        m, arguments = at(x, np.arange(count), effects)
        return np.reshape([own.draw(rng, m, arguments) for _ in range(MEASUREMENTS)], (-1, count, 1, periods))

    m, arguments = at(fitted.x, np.arange(count), np.zeros((count, structure.effects)))
    step = marker_spread(fitted, marker)
    change = np.abs(mean(m + step, arguments) - mean(m - step, arguments))
    unit = 5 * float(change.max()) or 1.0
    return Target(prepare, lambda values: values / unit, scatter=scatter if is_new else None)


def classes(request: Request) -> Target:
    """Which latent class each subject of an augmented cohort stands for."""
    count = request.fitted.structure.classes

    def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
        return np.eye(count)[subjects % count, :, None, None] * points[:, None, :1]

    return Target(lambda x: outcomes)


def marker_spread(fitted: FittedModel, marker: int) -> float:
    """The marker's spread on the link scale, as the fit's coordinates have it."""
    loading = fitted.bases[marker].random @ fitted.scaling.mixing[fitted.structure.spans[marker]]
    if len(loading):
        return float(np.linalg.norm(loading, 2))
    steps = fitted.scaling.sizes[fitted.structure.places.coefs[marker]] * np.linalg.norm(
        fitted.bases[marker].fixed, axis=0
    )
    return float(steps.max()) if len(steps) else 1.0


def each_time(request: Request) -> tuple[Array, Array]:
    """The subject and the time of each prediction."""
    return np.repeat(np.arange(len(request.times)), request.times.shape[1]), request.times.ravel()

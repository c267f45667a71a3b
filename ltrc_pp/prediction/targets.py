"""What can be predicted for a subject, each as a function of the parameters and the random effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap
from ltrc_pp.design import rows
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.paths import path_at
from ltrc_pp.formulas.hazards import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.visits import planned_readings
from ltrc_pp.prediction.exposure import Exposure, expose
from ltrc_pp.prediction.request import Request

MOST_PERIODS = 200
_MEASUREMENTS = 20  # drawn for each draw of the parameters and the random effects
Outcomes = Callable[[Array, Array, Array], Array]  # (subjects, frame, points) → (n, outcomes, T, Q)


class Target(NamedTuple):
    """A function of b to be predicted."""

    prepare: Callable[[Array], Outcomes]  # takes x
    unit: float  # the size against which its error is judged
    finish: Callable[[Array], Array] = lambda outcomes: outcomes  # from their mean, or one draw, to what is reported
    scatter: Callable[[Array, Array, np.random.Generator], Array] | None = None  # (x, b (n, q)) → draws, if not its own
    together: Callable[[Sequence[Array], Sequence[Array]], Array] | None = None  # (xs, bs) → draws, if that is quicker


def events(request: Request, resolution: rows.Resolution, by_cause: bool) -> Target:
    """Survival, or each cause's cumulative incidence."""
    exposure, place = _future(request, resolution, by_cause)

    def prepare(x: Array) -> Outcomes:
        weights = exposure.weights(x)

        def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
            hazards = np.fmin(exposure.hazards(x, weights, subjects, frame, points), 1e6)
            total = hazards.sum(axis=1, keepdims=True)
            curves = np.exp(-np.cumsum(total, axis=2))
            if by_cause:
                # Each period's fall in survival is shared among the causes in proportion to their hazards.
                falls = -np.diff(curves, axis=2, prepend=1.0) * hazards / np.maximum(total, 1e-300)
                curves = np.cumsum(falls, axis=2)
            return curves[np.arange(len(subjects))[:, None], :, place[subjects]].swapaxes(1, 2)

        return outcomes

    return Target(prepare, 1.0)


def _future(request: Request, resolution: rows.Resolution, divide: bool) -> tuple[Exposure, Array]:
    """The periods from the landmark on, and which period each time ends. `divide` ends more at event times."""
    times, marks, count = snap(request.times, request.fitted.grid.time), request.landmarks[:, None], len(request.times)
    ends = times
    if divide:
        cuts = np.unique(request.fitted.grid.time)
        cuts = cuts[spaced(len(cuts), MOST_PERIODS)]
        cuts = cuts[(cuts > marks.min()) & (cuts < times.max())]
        ends = np.hstack([times, np.minimum(cuts, times.max(axis=1, keepdims=True))])
    order = np.argsort(ends, axis=1, kind="stable")
    edges = np.hstack([marks, np.maximum(np.take_along_axis(ends, order, axis=1), marks)])
    spells = Spells(np.repeat(np.arange(count), ends.shape[1]), edges[:, :-1].ravel(), edges[:, 1:].ravel())
    exposure = expose(request.fitted, request.cohort, spells, np.arange(ends.size), count, ends.shape[1], resolution)
    return exposure, np.argsort(order, axis=1)[:, : times.shape[1]]


def log_hazard(request: Request, resolution: rows.Resolution, cause: int, window: float) -> Target:
    """The log of a cause's mean hazard in a window about each time, among those who are still at risk at that time."""
    fitted, (subject, time) = request.fitted, _each_time(request)
    start, stop = (limit.ravel() for limit in windows(request, cause, window))
    (count, periods), survival = request.times.shape, events(request, resolution, by_cause=False)
    spells, widths = Spells(subject, start, stop), (stop - start).reshape(count, 1, periods, 1)
    exposure = expose(fitted, request.cohort, spells, np.arange(len(time)), count, periods, resolution)

    def prepare(x: Array) -> Outcomes:
        weights, surviving = exposure.weights(x), survival.prepare(x)

        def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
            rate = np.fmin(exposure.hazards(x, weights, subjects, frame, points)[:, [cause]], 1e100) / widths[subjects]
            alive = np.maximum(surviving(subjects, frame, points), 1e-200)
            return np.concatenate([rate * alive, alive], axis=1)

        return outcomes

    return Target(prepare, 10.0, log_ratio)


def log_ratio(both: Array) -> Array:
    """The log of the first outcome over the second."""
    return np.log(np.maximum(both[:, :1] / np.maximum(both[:, 1:], 1e-300), 1e-300))


def windows(request: Request, cause: int, window: float) -> tuple[Array, Array]:
    """The start and the stop (n, T) of a window about each time."""
    fitted, time, own = request.fitted, request.times, request.fitted.design.causes[cause]
    stratum = strata_at(fitted.design, own, request.cohort, *_each_time(request)).reshape(time.shape)
    first, last = (
        fitted.follow_up.first,
        np.inf if own.formula.outcome.resets else fitted.follow_up.ends[cause][stratum],
    )
    # Outside follow-up a step baseline has no jumps, which must not dilute the window of a time inside it.
    start = np.where(time >= first, np.maximum(time - window / 2, first), time - window / 2)
    return start, np.where(time <= last, np.minimum(time + window / 2, last), time + window / 2)


def path(request: Request, term: MarkerTerm) -> Target:
    """A trajectory's value or slope."""
    fitted, marker = request.fitted, term.marker
    design = path_at(fitted.design, term, request.cohort, *_each_time(request))
    fixed, random = (part.reshape(*request.times.shape, part.shape[1]) for part in design)
    span = fitted.structure.spans[marker]

    def prepare(x: Array) -> Outcomes:
        level = fixed @ fitted.structure.unpack(fitted.scaling.theta(x)).coefs[marker]
        return lambda own, frame, points: (level[own, :, None] + random[own] @ frame[:, span] @ points)[:, None]

    return Target(prepare, 10 * _spread(fitted, marker) / (fitted.design.time_scale if term.function == "slope" else 1))


def response(request: Request, marker: int, measured: bool) -> Target:
    """A measurement's expected value. With `measured`, its draws are those of a new measurement."""
    fitted, (count, periods) = request.fitted, request.times.shape
    readings = planned_readings(fitted.design, request.cohort, marker, *_each_time(request))
    structure, own = fitted.structure, fitted.structure.markers[marker]

    def at(x: Array, subjects: Array, effects: Array) -> tuple[Array, Arguments]:
        visits = readings.select((subjects[:, None] * periods + np.arange(periods)).ravel())
        return visits.at(structure, structure.unpack(fitted.scaling.theta(x)), np.repeat(effects, periods, axis=0))

    def prepare(x: Array) -> Outcomes:
        return lambda subjects, frame, points: own.mean(*at(x, subjects, frame @ points)).reshape(
            len(subjects), 1, periods, -1
        )

    def scatter(x: Array, effects: Array, rng: np.random.Generator) -> Array:
        m, arguments = at(x, np.arange(count), effects)
        return np.reshape([own.draw(rng, m, arguments) for _ in range(_MEASUREMENTS)], (-1, count, 1, periods))

    m, arguments = at(fitted.x, np.arange(count), np.zeros((count, structure.effects)))
    step = _spread(fitted, marker)
    change = np.abs(own.mean(m + step, arguments) - own.mean(m - step, arguments))
    return Target(prepare, 5 * float(change.max()) or 1.0, scatter=scatter if measured else None)


def _spread(fitted: FittedModel, marker: int) -> float:
    """The marker's spread on the link scale, as the fit's coordinates have it."""
    loading = fitted.bases[marker].random @ fitted.scaling.mixing[fitted.structure.spans[marker]]
    return float(np.linalg.norm(loading, 2)) if len(loading) else 1.0


def _each_time(request: Request) -> tuple[Array, Array]:
    return np.repeat(np.arange(len(request.times)), request.times.shape[1]), request.times.ravel()

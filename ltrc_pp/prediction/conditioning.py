"""The parameters and random effects that a prediction's hazards are conditional on. Results end in an axis of Q.

An estimate takes one x with Q points for b, and an interval Q draws of x with one b each.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.inputs import Rows
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import predictor_at, relative_risk_at
from ltrc_pp.prediction.cumulative import Exposure
from ltrc_pp.prediction.draws import Draws, Pairs

OfEffects = Callable[[Array, Array, Array, Array], Array]  # (θ, subjects, frame, points) → (n, ·, Q)


class CachedParameters:
    """One x, with what follows from it for all subjects alike."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self._computed: dict[object, Array] = {}

    def once(self, key: object, compute: Callable[[Array], Array]) -> Array:
        """A function of x, computed on first use."""
        if key not in self._computed:
            self._computed[key] = compute(self.x)
        return self._computed[key]


class AtPoints(NamedTuple):
    """One x, and some subjects' b = frame @ points."""

    at: CachedParameters
    frame: Array
    points: Array

    @property
    def size(self) -> int:
        """Q."""
        return int(self.points.shape[2])

    @property
    def parameters(self) -> Sequence[CachedParameters]:
        """The x of each of the Q, or one for all."""
        return [self.at]

    def hazards(self, exposure: Exposure, subjects: Array) -> Array:
        """H of an exposure's one cause: (n, periods, Q)."""
        weights = self.at.once(exposure, exposure.weights)
        return exposure.hazards(self.at.x, weights, subjects, frame=self.frame, points=self.points)[:, 0]

    def log_risks(self, fitted: FittedModel, cause: int, rows: Rows, subjects: Array) -> Array:
        """η without the baseline, on the subjects' own among everyone's rows: (n, R, Q)."""
        theta = fitted.theta_at(self.at.x)
        return relative_risk_at(fitted.structure, cause, theta, take(rows, subjects), self.frame, self.points)

    def evaluated(self, fitted: FittedModel, function: OfEffects, subjects: Array, rows: int) -> Array:
        """Any function of θ and b, for subjects who each have so many rows: (n, ·, Q)."""
        return function(fitted.theta_at(self.at.x), subjects, self.frame, self.points)


class AtDraws:
    """Q draws of x, each with its own b for every subject. Its methods are those of `AtPoints`."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self.size = len(draws.parameters)
        self._weights: dict[Exposure, Array] = {}

    @cached_property
    def parameters(self) -> Sequence[CachedParameters]:
        """The x of each of the Q."""
        return [CachedParameters(x) for x in self.draws.parameters.xs]

    def hazards(self, exposure: Exposure, subjects: Array) -> Array:
        """H = Σ weight·exp(η), with all of a subject's periods in one unit: (n, periods, Q)."""
        if exposure not in self._weights:
            self._weights[exposure] = self.draws.parameters.predictive_weights(exposure.source)
        weights = self._weights[exposure]
        ((cause, (rows, slots)),) = exposure.causes.items()
        subject_count = len(slots) // exposure.periods
        row_count = exposure.periods * slots.shape[1]
        rows_by_subject = exposure.by_subject(rows)
        slots_by_subject = slots.reshape(subject_count, exposure.periods, -1)

        def of_pairs(pairs: Pairs) -> Array:
            its_rows = take(rows_by_subject, pairs.subject)
            its_weights = weights[pairs.draw[:, None, None], slots_by_subject[pairs.subject]]
            log_hazards = predictor_at(exposure.fitted.structure, cause, pairs.theta, its_rows, *pairs.effects)
            hazards = np.exp(log_hazards).reshape(its_weights.shape)
            totals = np.abs(np.einsum("npr,npr->np", its_weights, hazards))
            if cause in exposure.backgrounds:
                totals += exposure.backgrounds[cause][pairs.subject]
            return totals

        return _draws_last(self.draws.computed(of_pairs, subjects, rows=row_count))

    def log_risks(self, fitted: FittedModel, cause: int, rows: Rows, subjects: Array) -> Array:
        """η without the baseline, on the subjects' own among everyone's rows: (n, R, Q)."""

        def of_pairs(pairs: Pairs) -> Array:
            return relative_risk_at(fitted.structure, cause, pairs.theta, take(rows, pairs.subject), *pairs.effects)

        return _draws_last(self.draws.computed(of_pairs, subjects, rows=rows.time.shape[1]))

    def evaluated(self, fitted: FittedModel, function: OfEffects, subjects: Array, rows: int) -> Array:
        """Any function of θ and b, for subjects who each have so many rows: (n, ·, Q)."""

        def of_pairs(pairs: Pairs) -> Array:
            return function(pairs.theta, pairs.subject, *pairs.effects)

        return _draws_last(self.draws.computed(of_pairs, subjects, rows=rows))


def _draws_last(values: Array) -> Array:
    return np.ascontiguousarray(values.transpose(1, 2, 0))


Conditioning = AtPoints | AtDraws

"""Refitting with other case weights, which is how subjects are resampled or held out without copying any data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.data.arrays import Array
from ltrc_pp.em.converge import finish, runaways
from ltrc_pp.em.estimate import Log
from ltrc_pp.em.objective import Objective, one_blas_thread


class Refit(NamedTuple):
    """A refit's x, with −∞ for the jumps that it has no event at, or why there is none."""

    x: Array | None
    trouble: str = ""
    runaways: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that a worker needs to draw any resample."""

    objective: Objective
    x: Array
    seed: int
    people: int | None  # how many the weights stand for, if they are frequencies

    def weights(self, index: int) -> Array:
        """The case weights of one resample, which depend on the seed and its number alone."""
        rng, case = np.random.default_rng([self.seed, index]), self.objective.case
        if self.people is not None:
            return rng.multinomial(self.people, case / case.sum()) * len(case) / self.people
        return case * np.bincount(rng.integers(len(case), size=len(case)), minlength=len(case))


def resample(resampler: Resampler, index: int) -> Refit:
    """Fit one bootstrap resample."""
    return refit(resampler.objective, resampler.x, resampler.weights(index))


def refit(original: Objective, x: Array, case: Array) -> Refit:
    """Maximize under new case weights, starting from the estimate."""
    objective, scaling = replace(original, case=case), original.scaling
    seen = objective.deaths > 0
    more = np.log(np.divide(objective.deaths, original.deaths, out=np.ones(len(seen)), where=seen))
    start = np.append(scaling.scaled(scaling.theta(x), floor=1e-4), x[scaling.size :] + more)
    try:
        with one_blas_thread():
            _, state, curvature, trouble = finish(objective, start, Log(300), tolerance=0.002)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return Refit(None, f"the arithmetic failed ({error})")
    lost = runaways(scaling, curvature) if np.isfinite(state.value) else ()
    if trouble or lost:
        return Refit(None, trouble, lost)
    return Refit(np.append(state.x[: scaling.size], np.where(seen, state.x[scaling.size :], -np.inf)))


def simultaneous_band(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """A band that holds a share `level` of rising curves (draws × times) at all times at once.

    It is the sup-t band on the log scale. Before the time from which every curve is positive, it runs from zero up to
    its first proper upper limit.
    """
    proper = (draws > 0).all(axis=0) & (estimate > 0)
    errors = np.log(draws[:, proper] / estimate[proper])
    spread = np.maximum(errors.std(axis=0, ddof=1), 1e-300)
    width = np.quantile(np.abs(errors / spread).max(axis=1, initial=0), level) * spread
    lower, upper = np.zeros(len(estimate)), np.full(len(estimate), np.inf)
    lower[proper], upper[proper] = estimate[proper] * np.exp(-width), estimate[proper] * np.exp(width)
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]

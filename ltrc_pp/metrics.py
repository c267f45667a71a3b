"""How well predicted risks over (landmark, horizon] match what happened.

Only subjects who have entered by the landmark and are still at risk then are scored. The chance of staying uncensored
is estimated among those same subjects from the landmark on, so nobody counts as observed before their entry, and later
entrants, whose censoring follows another pattern, play no part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import read_times, tie
from ltrc_pp.errors import DataError

__all__ = ["Score", "auc", "brier_score", "calibration"]


class Score(NamedTuple):
    """A measure of accuracy, with its percentile bootstrap interval."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class _Window:
    """The subjects who are scored."""

    risk: Array
    weights: Array
    case: Array  # had the event in the window
    censored: Array  # left in the window with no event
    rank: Array  # the place of their exit among the distinct exits; all past the horizon share the last

    def select(self, rows: Array) -> "_Window":
        return _Window(self.risk[rows], self.weights[rows], self.case[rows], self.censored[rows], self.rank[rows])

    def known(self, weights: Array) -> Array:
        """Weights for those whose outcome is known, raised to stand in for the censored."""
        leaving, lost = np.bincount(self.rank, weights), np.bincount(self.rank, weights * self.censored)
        later = np.cumsum(leaving[::-1])[::-1] - leaving  # at a tie, events come before censoring
        staying = np.cumprod(np.append(1.0, np.divide(later, later + lost, out=np.ones(len(lost)), where=later > 0)))
        return weights * ~self.censored / staying[self.rank]


def auc(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    resamples: int = 200,
    level: float = 0.95,
    random_seed: int | None = 0,
) -> Score:
    """Time-dependent AUC: the chance that a subject with the event by the horizon had a higher risk than one without.

    Parameters
    ----------
    risk : array of shape (n,)
        Each subject's predicted chance of the event in (landmark, horizon]. It may be NaN for those not scored.
    entry, exit, event : arrays of shape (n,)
        Follow-up, and whether it ended in the event.
    landmark, horizon : float
        The window, on the clock of `entry` and `exit`.
    competing : array of shape (n,), optional
        Marks follow-up that ended in another cause. Such subjects count as not having had the event.
    weights : array of shape (n,), optional
        Sampling weights.
    resamples : int
        Bootstrap resamples of the subjects for the interval; 0 for none. The predictions are taken as given.
    level : float
        The interval's coverage.
    random_seed : int or None
        Seeds the resamples.

    Returns
    -------
    Score
        The estimate with its lower and upper limits.

    Examples
    --------
    >>> auc([0.9, 0.2, 0.4], [0, 0, 0], [1, 2, 5], [1, 1, 0], landmark=0, horizon=3, resamples=0).estimate
    0.5
    """
    window = _window(risk, entry, exit, event, landmark, horizon, competing, weights)
    if not window.case.any() or (window.case | window.censored).all():
        raise DataError("An AUC needs a subject with the event in the window, and one without. Change the window.")
    place = np.unique(window.risk, return_inverse=True)[1]

    def concordance(known: Array) -> float:
        cases, controls = np.bincount(place, known * window.case), np.bincount(place, known * ~window.case)
        return float(cases @ (np.cumsum(controls) - controls / 2) / (cases.sum() * controls.sum()))

    return _score(window, concordance, resamples, level, random_seed)


def brier_score(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    resamples: int = 200,
    level: float = 0.95,
    random_seed: int | None = 0,
) -> Score:
    """The mean squared difference between the predicted risk and whether the event happened by the horizon.

    The arguments are those of `auc`.

    Returns
    -------
    Score
        The estimate with its lower and upper limits. Lower is better.
    """
    window = _window(risk, entry, exit, event, landmark, horizon, competing, weights)
    _require_probabilities(window.risk)
    loss = (window.case - window.risk) ** 2
    return _score(window, lambda known: float(known @ loss / known.sum()), resamples, level, random_seed)


def calibration(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    groups: int = 5,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    resamples: int = 200,
    level: float = 0.95,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """Predicted against observed risk, in `groups` groups of equal size by predicted risk.

    The other arguments are those of `auc`. The observed risk is each group's Kaplan-Meier or Aalen-Johansen estimate.

    Returns
    -------
    DataFrame
        One row per group: `subjects`, `predicted`, `observed`, `lower` and `upper`.
    """
    window = _window(risk, entry, exit, event, landmark, horizon, competing, weights)
    _require_probabilities(window.risk)
    group = np.searchsorted(np.quantile(window.risk, np.linspace(0, 1, groups + 1)[1:-1]), window.risk)

    def row(own: _Window) -> tuple[float, ...]:
        observed = _score(own, lambda known: float(known @ own.case / known.sum()), resamples, level, random_seed)
        return len(own.risk), float(np.average(own.risk, weights=own.weights)), *observed

    table = [row(window.select(group == index)) for index in np.unique(group)]
    return pd.DataFrame(table, columns=["subjects", "predicted", "observed", "lower", "upper"]).rename_axis("group")


def _window(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    landmark: float,
    horizon: float,
    competing: ArrayLike | None,
    weights: ArrayLike | None,
) -> _Window:
    given = [
        risk,
        read_times("entry", entry),
        read_times("exit", exit),
        event,
        0 if competing is None else competing,
        1 if weights is None else weights,
    ]
    arrays = [np.asarray(array, dtype=float) for array in given]
    if len({array.shape for array in arrays if array.ndim}) != 1 or arrays[0].ndim != 1:
        raise DataError("`risk`, `entry`, `exit` and `event` must each have one value per subject.")
    risks, start, stop, happened, other, weight = np.broadcast_arrays(*arrays)
    tied = tie(np.concatenate([[landmark, horizon], start, stop]))
    (landmark, horizon), (start, stop) = tied[:2], np.split(tied[2:], 2)
    if not (np.isin([happened, other], (0, 1)).all() and (start <= stop).all() and (weight >= 0).all()):
        raise DataError("Events must be 0 or 1, no exit may be before entry, no weight negative, and none missing.")
    if not horizon > landmark:
        raise DataError("`horizon` is a time on the same clock as `landmark`, and must be later.")
    scored = (start <= landmark) & (stop > landmark) & (weight > 0)
    if np.isnan(risks[scored]).any():
        raise DataError(
            f"`risk` is missing for {np.isnan(risks[scored]).sum()} of the subjects at risk at the landmark."
        )
    ended = (stop <= horizon) & (happened + other > 0)
    # If the last to leave were all seen to have an event, every outcome is accounted for.
    last = stop[scored].max(initial=-np.inf)
    if not scored.any() or (last < horizon and not ended[scored & (stop == last)].all()):
        raise DataError("Nobody at risk at the landmark is followed to the horizon. Choose an earlier horizon.")
    rank = np.unique(np.where(ended | (stop < horizon), stop, np.inf), return_inverse=True)[1]
    return _Window(risks, weight, ended & (happened > 0), ~ended & (stop < horizon), rank).select(scored)


def _require_probabilities(risk: Array) -> None:
    if risk.min() < -1e-9 or risk.max() > 1 + 1e-9:
        raise DataError("`risk` must hold probabilities, such as 1 − survival.")


def _score(window: _Window, measure: Callable[[Array], float], resamples: int, level: float, seed: int | None) -> Score:
    rng, count = np.random.default_rng(seed), len(window.risk)
    copies = (np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(resamples))
    with np.errstate(invalid="ignore"):  # a resample may hold no case
        draws = np.array([measure(window.known(window.weights * each)) for each in copies])
        estimate = measure(window.known(window.weights))
    draws = draws[np.isfinite(draws)]
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2]) if len(draws) else (np.nan, np.nan)
    return Score(estimate, float(lower), float(upper))

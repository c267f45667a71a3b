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
from ltrc_pp.errors import DataError, DataWarning, require_count, warn
from ltrc_pp.inference.estimates import widened_tails

__all__ = ["Score", "auc", "brier_score", "calibration"]

Measure = Callable[[Array], float]  # of the weights of those whose outcome is known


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
    versus: Array | None  # another model's risks
    case: Array  # the chance of having had the event in the window, which is usually 0 or 1
    censored: Array  # left in the window with no event
    rank: Array  # the place of their exit among the distinct exits; all past the horizon share the last
    cluster: Array

    def select(self, rows: Array) -> "_Window":
        return _Window(**{name: None if own is None else own[rows] for name, own in vars(self).items()})  # type: ignore[arg-type]

    def known(self, weights: Array) -> Array:
        """Weights for those whose outcome is known, raised to stand in for the censored, as shares of all.

        They add up to less than 1 if the last to leave were censored.
        """
        leaving, lost = np.bincount(self.rank, weights), np.bincount(self.rank, weights * self.censored)
        later = np.cumsum(leaving[::-1])[::-1] - leaving  # at a tie, events come before censoring
        staying = np.cumprod(np.append(1.0, np.divide(later, later + lost, out=np.ones(len(lost)), where=later > 0)))
        return weights * ~self.censored / staying[self.rank] / weights.sum()


def auc(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: ArrayLike,
    horizon: ArrayLike,
    versus: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    case: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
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
    landmark, horizon : float, or arrays of shape (n,)
        The window, on the clock of `entry` and `exit`. Each subject may have their own, if all are equally long.
        A Series is matched to `risk` by id, if that is a Series too and the two indexes have one name.
    versus : array of shape (n,), optional
        Another model's risks for the same subjects. The result is then the difference from its score, with a paired
        interval.
    competing : array of shape (n,), optional
        Marks follow-up that ended in another cause. Such subjects count as not having had the event.
    weights : array of shape (n,), optional
        Sampling weights.
    case : array of shape (n,), optional
        For an illness that is only seen at visits, each subject's chance that it began in the window, as
        `JointFit.cross_validate` gives it. `exit` and `event` then say when it was found.
    cluster : array of shape (n,), optional
        Labels of groups of subjects who are resampled together.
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
    window = _window(risk, entry, exit, event, landmark, horizon, versus, competing, weights, case, cluster)
    if not (seen := window.case[~window.censored]).any() or (seen == 1).all():
        raise DataError("An AUC needs a subject with the event in the window, and one without. Change the window.")

    def concordance_of(risks: Array) -> Measure:
        place = np.unique(risks, return_inverse=True)[1]

        def concordance(known: Array) -> float:
            cases, controls = np.bincount(place, known * window.case), np.bincount(place, known * (1 - window.case))
            return float(cases @ (np.cumsum(controls) - controls / 2) / (cases.sum() * controls.sum()))

        return concordance

    return _score(window, _compared(window, concordance_of), resamples, level, random_seed)


def brier_score(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: ArrayLike,
    horizon: ArrayLike,
    versus: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    case: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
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
    window = _window(risk, entry, exit, event, landmark, horizon, versus, competing, weights, case, cluster)

    def mean_loss_of(risks: Array) -> Measure:
        _require_probabilities(risks)
        loss = window.case * (1 - risks) ** 2 + (1 - window.case) * risks**2
        return lambda known: float(known @ loss / known.sum())

    return _score(window, _compared(window, mean_loss_of), resamples, level, random_seed)


def calibration(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: ArrayLike,
    horizon: ArrayLike,
    groups: int = 5,
    competing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    case: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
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
    window = _window(risk, entry, exit, event, landmark, horizon, None, competing, weights, case, cluster)
    _require_probabilities(window.risk)
    group = np.searchsorted(np.quantile(window.risk, np.linspace(0, 1, groups + 1)[1:-1]), window.risk)

    def row(own: _Window) -> tuple[float, ...]:
        if own.censored[own.rank == own.rank.max()].any():
            warn(
                f"In the group with risks from {own.risk.min():.2g} to {own.risk.max():.2g}, nobody is followed to "
                "the horizon, so its observed risk is that up to its last exit. Use fewer groups, or less time.",
                DataWarning,
            )
        observed = _score(own, lambda known: float(known @ own.case), resamples, level, random_seed)
        return len(own.risk), float(np.average(own.risk, weights=own.weights)), *observed

    table = [row(window.select(group == index)) for index in np.unique(group)]
    return pd.DataFrame(table, columns=["subjects", "predicted", "observed", "lower", "upper"]).rename_axis("group")


def _window(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    landmark: ArrayLike,
    horizon: ArrayLike,
    versus: ArrayLike | None,
    competing: ArrayLike | None,
    weights: ArrayLike | None,
    case: ArrayLike | None,
    cluster: ArrayLike | None,
) -> _Window:
    given = [
        risk,
        read_times("entry", entry),
        read_times("exit", exit),
        event,
        0 if competing is None else competing,
        1 if weights is None else weights,
        read_times("landmark", _matched(landmark, risk)),
        read_times("horizon", _matched(horizon, risk)),
        0 if versus is None else _matched(versus, risk),
        0 if case is None else case,
        np.arange(np.size(risk)) if cluster is None else pd.factorize(np.asarray(_matched(cluster, risk)))[0],
    ]
    arrays = [np.asarray(array, dtype=float) for array in given]
    if len({array.shape for array in arrays if array.ndim}) != 1 or arrays[0].ndim != 1:
        raise DataError(
            "`risk`, `entry`, `exit` and `event` must each have one value per subject, and `landmark` and `horizon` "
            "that or one for all."
        )
    risks, start, stop, happened, other, weight, marks, ends, rival, chance, group = np.broadcast_arrays(*arrays)
    start, stop, marks, ends = np.split(tie(np.concatenate([start, stop, marks, ends])), 4)
    # From here on, times are counted from each subject's landmark.
    start, stop, lengths = start - marks, *np.split(tie(np.append(stop - marks, ends - marks)), 2)
    if not (length := lengths[0]) > 0 or (lengths != length).any():
        raise DataError("`horizon` is a time on the same clock as `landmark`, and must be later by one length for all.")
    if not (np.isin([happened, other], (0, 1)).all() and (start <= stop).all() and (weight >= 0).all()):
        raise DataError("Events must be 0 or 1, no exit may be before entry, no weight negative, and none missing.")
    scored = (start <= 0) & (stop > 0) & (weight > 0)
    if np.isnan(risks[scored]).any():
        raise DataError(
            f"`risk` is missing for {np.isnan(risks[scored]).sum()} of the subjects at risk at the landmark."
        )
    if np.isnan(rival[scored]).any() or not ((chance >= 0) & (chance <= 1) & (group >= 0))[scored].all():
        raise DataError("Each subject at risk needs any `versus` and `cluster`, and any `case` must be a probability.")
    ended = (stop <= length) & (happened + other > 0)
    # If the last to leave were all seen to have an event, every outcome is accounted for.
    last = stop[scored].max(initial=-np.inf)
    if not scored.any() or (last < length and not ended[scored & (stop == last)].all()):
        raise DataError("Nobody at risk at the landmark is followed to the horizon. Choose an earlier horizon.")
    rank = np.unique(np.where(ended | (stop < length), stop, np.inf), return_inverse=True)[1]
    chance, censored = 1.0 * (ended & (happened > 0)) if case is None else chance, ~ended & (stop < length)
    return _Window(risks, weight, None if versus is None else rival, chance, censored, rank, group).select(scored)


def _matched(values: ArrayLike, risk: ArrayLike) -> ArrayLike:
    """Values in the order of the risks, if both are indexed by id."""
    if not (isinstance(values, pd.Series) and isinstance(risk, pd.Series)) or values.index.equals(risk.index):
        return values
    by_id = values.index.name is not None and values.index.name == risk.index.name and values.index.is_unique
    return values.reindex(risk.index) if by_id else values


def _compared(window: _Window, measure_of: Callable[[Array], Measure]) -> Measure:
    """A measure of the risks, less that of any others."""
    first = measure_of(window.risk)
    if window.versus is None:
        return first
    second = measure_of(window.versus)
    return lambda known: first(known) - second(known)


def _require_probabilities(risk: Array) -> None:
    if risk.min() < -1e-9 or risk.max() > 1 + 1e-9:
        raise DataError("`risk` must hold probabilities, such as 1 − survival.")


def _score(window: _Window, measure: Measure, resamples: int, level: float, seed: int | None) -> Score:
    require_count("resamples", resamples, 0)
    rng = np.random.default_rng(seed)
    cluster = np.unique(window.cluster, return_inverse=True)[1]
    count = cluster.max() + 1
    copies = (np.bincount(rng.integers(count, size=count), minlength=count)[cluster] for _ in range(resamples))
    with np.errstate(invalid="ignore"):  # a resample may hold no case
        draws = np.array([measure(window.known(window.weights * each)) for each in copies])
        estimate = measure(window.known(window.weights))
    draws = draws[np.isfinite(draws)]
    clusters = int(count) if count < len(cluster) else 0
    lower, upper = np.quantile(draws, widened_tails(level, clusters)) if len(draws) else (np.nan, np.nan)
    return Score(estimate, float(lower), float(upper))

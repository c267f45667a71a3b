"""How well predicted risks over (landmark, horizon] match what happened.

Only subjects who have entered by the landmark and are still at risk then are scored. The chance of staying uncensored
is estimated among those same subjects from the landmark on, so nobody counts as observed before their entry, and later
entrants, whose censoring follows another pattern, play no part.
"""

from collections.abc import Callable, Mapping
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

Measure = Callable[[Array], float]  # a function of the subjects' `_ScoredSubjects.censoring_weights`

# How far rounding may take a risk below 0 or above 1.
_RISK_ROUNDING = 1e-9


class Score(NamedTuple):
    """A measure of accuracy, with its percentile bootstrap interval."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class _ScoredSubjects:
    """The subjects who are at risk at the landmark, and what became of them in (landmark, horizon]."""

    risk: Array
    weights: Array
    versus: Array | None  # another model's risks
    case: Array  # the chance of having had the event in the window, which is usually 0 or 1
    censored: Array  # left in the window with no event
    rank: Array  # the place of their exit among the distinct exits; all past the horizon share the last
    cluster: Array

    def select(self, rows: Array) -> "_ScoredSubjects":
        """Some of the subjects."""
        return _ScoredSubjects(
            risk=self.risk[rows],
            weights=self.weights[rows],
            versus=None if self.versus is None else self.versus[rows],
            case=self.case[rows],
            censored=self.censored[rows],
            rank=self.rank[rows],
            cluster=self.cluster[rows],
        )

    def censoring_weights(self, weights: Array) -> Array:
        """Inverse probability of censoring weights: wᵢ / G(exitᵢ−) / Σw, and 0 for the censored.

        G is the Kaplan-Meier estimate of staying uncensored. They add up to less than 1 if the last to leave were
        censored.
        """
        leaving = np.bincount(self.rank, weights)
        lost = np.bincount(self.rank, np.where(self.censored, weights, 0.0))
        later = np.cumsum(leaving[::-1])[::-1] - leaving  # at a tie, events come before censoring
        share_staying = np.divide(later, later + lost, out=np.ones(len(lost)), where=later > 0)
        uncensored = np.cumprod(np.append(1.0, share_staying))
        return np.where(self.censored, 0.0, weights) / uncensored[self.rank] / weights.sum()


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
    scored = _scored_subjects(
        risk,
        entry,
        exit,
        event,
        landmark=landmark,
        horizon=horizon,
        versus=versus,
        competing=competing,
        weights=weights,
        case=case,
        cluster=cluster,
    )
    outcomes = scored.case[~scored.censored]
    if not outcomes.any() or (outcomes == 1).all():
        raise DataError("An AUC needs a subject with the event in the window, and one without. Change the window.")

    def concordance_of(risks: Array) -> Measure:
        _, risk_rank = np.unique(risks, return_inverse=True)

        def concordance(censoring_weights: Array) -> float:
            cases = np.bincount(risk_rank, censoring_weights * scored.case)
            controls = np.bincount(risk_rank, censoring_weights * (1 - scored.case))
            controls_below = np.cumsum(controls) - controls / 2  # a tie counts for half
            return float(cases @ controls_below / (cases.sum() * controls.sum()))

        return concordance

    measure = _compared(scored, concordance_of)
    return _score(scored, measure, resamples=resamples, level=level, seed=random_seed)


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
    scored = _scored_subjects(
        risk,
        entry,
        exit,
        event,
        landmark=landmark,
        horizon=horizon,
        versus=versus,
        competing=competing,
        weights=weights,
        case=case,
        cluster=cluster,
    )

    def mean_loss_of(risks: Array) -> Measure:
        _require_probabilities(risks)
        loss = scored.case * (1 - risks) ** 2 + (1 - scored.case) * risks**2
        return lambda censoring_weights: float(censoring_weights @ loss / censoring_weights.sum())

    measure = _compared(scored, mean_loss_of)
    return _score(scored, measure, resamples=resamples, level=level, seed=random_seed)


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
    scored = _scored_subjects(
        risk,
        entry,
        exit,
        event,
        landmark=landmark,
        horizon=horizon,
        versus=None,
        competing=competing,
        weights=weights,
        case=case,
        cluster=cluster,
    )
    _require_probabilities(scored.risk)
    edges = np.quantile(scored.risk, np.linspace(0, 1, groups + 1)[1:-1])
    group = np.searchsorted(edges, scored.risk)
    rows = []
    for index in np.unique(group):
        members = scored.select(group == index)
        observed = _observed_risk(members, resamples=resamples, level=level, seed=random_seed)
        predicted = float(np.average(members.risk, weights=members.weights))
        rows.append((len(members.risk), predicted, *observed))
    return pd.DataFrame(rows, columns=["subjects", "predicted", "observed", "lower", "upper"]).rename_axis("group")


def _observed_risk(group: _ScoredSubjects, *, resamples: int, level: float, seed: int | None) -> Score:
    """One group's cumulative incidence at the horizon."""
    leaves_last = group.rank == group.rank.max()
    if group.censored[leaves_last].any():
        warn(
            f"In the group with risks from {group.risk.min():.2g} to {group.risk.max():.2g}, nobody is followed to "
            "the horizon, so its observed risk is that up to its last exit. Use fewer groups, or less time.",
            DataWarning,
        )

    def incidence(censoring_weights: Array) -> float:
        return float(censoring_weights @ group.case)

    return _score(group, incidence, resamples=resamples, level=level, seed=seed)


def _scored_subjects(
    risk: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    event: ArrayLike,
    *,
    landmark: ArrayLike,
    horizon: ArrayLike,
    versus: ArrayLike | None,
    competing: ArrayLike | None,
    weights: ArrayLike | None,
    case: ArrayLike | None,
    cluster: ArrayLike | None,
) -> _ScoredSubjects:
    """Check the arguments of `auc`, and keep the subjects who are at risk at the landmark."""
    given = _one_per_subject(
        risk=risk,
        entry=read_times("entry", entry),
        exit=read_times("exit", exit),
        event=event,
        competing=0 if competing is None else competing,
        weights=1 if weights is None else weights,
        landmark=read_times("landmark", _matched(landmark, risk)),
        horizon=read_times("horizon", _matched(horizon, risk)),
        versus=0 if versus is None else _matched(versus, risk),
        case=0 if case is None else case,
        cluster=_cluster_numbers(cluster, risk),
    )
    start, stop, length = _since_landmark(given["entry"], given["exit"], given["landmark"], given["horizon"])
    are_binary = np.isin([given["event"], given["competing"]], (0, 1)).all()
    if not (are_binary and (start <= stop).all() and (given["weights"] >= 0).all()):
        raise DataError("Events must be 0 or 1, no exit may be before entry, no weight negative, and none missing.")
    at_risk = (start <= 0) & (stop > 0) & (given["weights"] > 0)
    _require_complete(given, at_risk)

    has_any_event = (stop <= length) & (given["event"] + given["competing"] > 0)
    # If the last to leave were all seen to have an event, every outcome is accounted for.
    last_exit = stop[at_risk].max(initial=-np.inf)
    is_accounted_for = last_exit >= length or has_any_event[at_risk & (stop == last_exit)].all()
    if not at_risk.any() or not is_accounted_for:
        raise DataError("Nobody at risk at the landmark is followed to the horizon. Choose an earlier horizon.")

    censored = ~has_any_event & (stop < length)
    _, rank = np.unique(np.where(has_any_event | censored, stop, np.inf), return_inverse=True)
    is_case = has_any_event & (given["event"] > 0)
    everyone = _ScoredSubjects(
        risk=given["risk"],
        weights=given["weights"],
        versus=None if versus is None else given["versus"],
        case=is_case.astype(float) if case is None else given["case"],
        censored=censored,
        rank=rank,
        cluster=given["cluster"],
    )
    return everyone.select(at_risk)


def _cluster_numbers(cluster: ArrayLike | None, risk: ArrayLike) -> Array:
    """Each subject's cluster by number, or −1 if it is missing. Without clusters, each subject is one."""
    if cluster is None:
        return np.arange(np.size(risk))
    numbers, _ = pd.factorize(np.asarray(_matched(cluster, risk)))
    return numbers


def _one_per_subject(**arguments: ArrayLike) -> dict[str, Array]:
    """The arguments as floats of the shape of `risk`, with a single number repeated for everyone."""
    arrays = {name: np.asarray(values, dtype=float) for name, values in arguments.items()}
    shapes = {array.shape for array in arrays.values() if array.ndim > 0}
    if len(shapes) != 1 or arrays["risk"].ndim != 1:
        raise DataError(
            "`risk`, `entry`, `exit` and `event` must each have one value per subject, and `landmark` and `horizon` "
            "that or one for all."
        )
    return dict(zip(arrays, np.broadcast_arrays(*arrays.values())))


def _since_landmark(entry: Array, exit: Array, landmark: Array, horizon: Array) -> tuple[Array, Array, float]:
    """Entry, exit and the horizon, counted from each subject's landmark. Rounding parts no two equal times."""
    tied = tie(np.concatenate([entry, exit, landmark, horizon]))
    entry, exit, landmark, horizon = np.split(tied, 4)
    tied = tie(np.concatenate([exit - landmark, horizon - landmark]))
    stop, lengths = np.split(tied, 2)
    length = lengths[0]
    if not length > 0 or (lengths != length).any():
        raise DataError("`horizon` is a time on the same clock as `landmark`, and must be later by one length for all.")
    return entry - landmark, stop, length


def _require_complete(given: Mapping[str, Array], at_risk: Array) -> None:
    """Refuse a missing or impossible value of a subject who is to be scored."""
    lacks_risk = np.isnan(given["risk"][at_risk])
    if lacks_risk.any():
        raise DataError(f"`risk` is missing for {lacks_risk.sum()} of the subjects at risk at the landmark.")
    is_probability = (given["case"] >= 0) & (given["case"] <= 1)
    is_complete = ~np.isnan(given["versus"]) & (given["cluster"] >= 0) & is_probability
    if not is_complete[at_risk].all():
        raise DataError("Each subject at risk needs any `versus` and `cluster`, and any `case` must be a probability.")


def _matched(values: ArrayLike, risk: ArrayLike) -> ArrayLike:
    """Values in the order of the risks, if both are indexed by id."""
    if not (isinstance(values, pd.Series) and isinstance(risk, pd.Series)) or values.index.equals(risk.index):
        return values
    by_id = values.index.name is not None and values.index.name == risk.index.name and values.index.is_unique
    return values.reindex(risk.index) if by_id else values


def _compared(scored: _ScoredSubjects, measure_of: Callable[[Array], Measure]) -> Measure:
    """A measure of the risks, less that of the other model's risks if there are any."""
    of_risk = measure_of(scored.risk)
    if scored.versus is None:
        return of_risk
    of_versus = measure_of(scored.versus)
    return lambda censoring_weights: of_risk(censoring_weights) - of_versus(censoring_weights)


def _require_probabilities(risk: Array) -> None:
    if risk.min() < -_RISK_ROUNDING or risk.max() > 1 + _RISK_ROUNDING:
        raise DataError("`risk` must hold probabilities, such as 1 − survival.")


def _score(scored: _ScoredSubjects, measure: Measure, *, resamples: int, level: float, seed: int | None) -> Score:
    """A measure with its percentile interval, from a bootstrap of the clusters."""
    require_count("resamples", resamples, least=0)
    rng = np.random.default_rng(seed)
    _, cluster = np.unique(scored.cluster, return_inverse=True)
    cluster_count = cluster.max() + 1
    draws = np.empty(resamples)
    with np.errstate(invalid="ignore"):  # a resample may hold no case
        for resample in range(resamples):
            drawn = rng.integers(cluster_count, size=cluster_count)
            copies = np.bincount(drawn, minlength=cluster_count)[cluster]
            draws[resample] = measure(scored.censoring_weights(scored.weights * copies))
        estimate = measure(scored.censoring_weights(scored.weights))
    finite_draws = draws[np.isfinite(draws)]
    if not len(finite_draws):
        return Score(estimate, np.nan, np.nan)
    is_clustered = cluster_count < len(cluster)
    tails = widened_tails(level, int(cluster_count) if is_clustered else 0)
    lower, upper = np.quantile(finite_draws, tails)
    return Score(estimate, float(lower), float(upper))

"""The events and the time at risk that a baseline is set up from, and the knots that a user chooses for it."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array, pairs, spaced
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import read_times
from ltrc_pp.errors import DataError, require_count, some
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.outcomes import Outcome

_ACROSS = (np.arange(20) + 0.5) / 20  # evenly spaced places in an interval
_MOST_INTERVALS = 2000  # enough for the share of the information that they keep
_MOST_INFORMATION = 0.5  # intervals that keep this share are nearly as good as exact times
# A hazard that rests on the worth of 8 events is estimated as zero about once in 400, as √8 standard errors are.
_FEWEST_EVENTS = 8


class Evidence(NamedTuple):
    """What one stratum's baseline is estimated from. Times are on the baseline's clock."""

    cause: str
    stratum: str
    outcome: Outcome
    at_risk: Spells
    earliest: Array  # for each event, the first time that it can have had
    latest: Array  # and the last, which is the same if its time is known
    last_free: float  # the last time at which anyone was known to be free of the event

    @property
    def where(self) -> str:
        """The stratum, as messages name it."""
        if self.stratum:
            return f"'{self.cause}' in stratum {self.stratum}"
        return f"'{self.cause}'"

    @property
    def _is_exact(self) -> bool:
        """Whether the time of every event is known."""
        return bool((self.earliest == self.latest).all())

    @property
    def first(self) -> float:
        """The first time at risk."""
        return float(self.at_risk.start.min())

    @property
    def last(self) -> float:
        """The last time at risk."""
        return float(self.at_risk.stop.max())

    @property
    def watched(self) -> float:
        """The last time at risk at which anyone was known to be free of the event."""
        return min(self.last, self.last_free)

    @property
    def distinct(self) -> "Evidence":
        """The evidence with one of each set of events that were recorded alike, in order."""
        keys = np.unique(pairs(self.earliest, self.latest))
        return self._replace(earliest=keys.real, latest=keys.imag)

    def any_in(self, start: float, stop: float) -> bool:
        """Whether an event can have come in (start, stop]."""
        may_follow_start = self.latest > start
        may_come_by_stop = (self.earliest < stop) | (self.latest <= stop)
        return bool((may_follow_start & may_come_by_stop).any())

    def quantiles(self, shares: Array) -> Array:
        """Quantiles of the event times, with each one that is not known spread evenly over its interval."""
        if self._is_exact:
            return np.quantile(self.latest, shares)
        return np.quantile(self.earliest + np.outer(_ACROSS, self.latest - self.earliest), shares)

    def resolves(self, columns: Callable[[Array], Array]) -> bool:
        """Whether the intervals are narrow enough, or many enough, to determine a log hazard with these columns.

        Where the hazard is flat, an event whose time is known has the information E[B B'] for the columns B, and one
        that is only known to lie in its interval has E[B] E[B]'. Their least ratio is what the intervals keep.
        """
        if self._is_exact:
            return True
        distinct = self.distinct
        sample = spaced(len(distinct.latest), _MOST_INTERVALS)
        earliest = distinct.earliest[sample]
        latest = distinct.latest[sample]
        times = earliest[:, None] + np.outer(latest - earliest, _ACROSS)
        orthonormal = linalg.orth(columns(times.ravel()))
        means = orthonormal.reshape(*times.shape, -1).mean(axis=1)
        share_kept = len(_ACROSS) * np.linalg.eigvalsh(means.T @ means)[0]
        events_per_column = len(distinct.latest) / orthonormal.shape[1]
        return bool(share_kept >= _MOST_INFORMATION or share_kept * events_per_column >= _FEWEST_EVENTS)

    def binned(self, count: int) -> tuple[Array, Array, Array]:
        """The middle, the number of events and the time at risk of each of some bins in which anyone is at risk."""
        edges = np.linspace(self.first, self.last, count + 1)
        middles = (edges[:-1] + edges[1:]) / 2
        # The time at risk up to each edge, plus a constant.
        running_exposure = [np.sum(np.clip(edge, self.at_risk.start, self.at_risk.stop)) for edge in edges]
        exposure = np.diff(running_exposure)
        events, _ = np.histogram((self.earliest + self.latest) / 2, edges)
        is_exposed = exposure > 0
        return middles[is_exposed], events[is_exposed], exposure[is_exposed]

    def require_events(self, least: int, name: str) -> None:
        """Refuse a baseline that needs more distinct events than there are."""
        count = len(self.distinct.latest)
        if count >= least:
            return
        if self.outcome.can_pass_unseen:
            needed = "gaps between examinations that call for the move"
            simpler = "constant"
        elif self._is_exact:
            needed = "event times"
            simpler = "step"
        else:
            needed = "intervals with an event"
            simpler = "weibull" if count >= 2 else "piecewise"
        raise DataError(
            f"A {name} baseline needs {least} distinct {needed}, "
            f"and {self.where} has {count}. Merge strata, or use baseline='{simpler}'."
        )


def read_knots(knots: Any) -> int | Array | None:
    """Check a number of knots, or a list of them."""
    if knots is None:
        return None
    if isinstance(knots, Integral):
        require_within(int(knots), "knots", "the baseline")
        return require_count("knots", knots, 0)
    require_within(np.size(knots), "knots", "the baseline")
    times = read_times("knots", knots)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"`knots` is a list of finite times, or a whole number of knots, not {knots!r}.")
    return np.unique(times)


def check_knots(knots: int | Array | None, first: float, last: float, cause: str) -> None:
    """Refuse chosen knots that lie outside all follow-up, as they do on another clock."""
    if not isinstance(knots, np.ndarray):
        return
    outside = knots[(knots < first) | (knots > last)]
    if len(outside):
        raise DataError(
            f"The knots {some(f'{knot:g}' for knot in outside)} of '{cause}' lie outside the follow-up, which runs "
            f"from {first:g} to {last:g}. Give the inner knots alone, on the clock of entry and exit."
        )

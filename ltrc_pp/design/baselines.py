"""What a baseline hazard must be able to say of itself. The forms are in `models/baselines`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.design.penalties import Quadratic, Weighting

Knots = int | Array | None  # as a user chooses them: the inner ones, or their number

# The Gauss-Legendre nodes on each piece of the integral for Λ.
_CUMULATIVE_NODES = 20


class Jumps(NamedTuple):
    """The jumps of one stratum's baseline, of which a smooth one has none."""

    time: Array
    size: Array


@dataclass(frozen=True)
class BaselineForm(ABC):
    """One stratum's baseline hazard. The defaults are those of a smooth one. Its fields are what a file holds."""

    knots: tuple[float, ...] = ()  # the times at which it jumps or bends, so that integrals are cut there
    origin: float = field(default=0.0, kw_only=True)  # the time at which its clock starts

    takes_knots: ClassVar[bool] = False  # whether a user may choose them
    is_flat: ClassVar[bool] = False  # whether it is constant between its knots
    least_entries: ClassVar[tuple[float, ...]] = ()  # any bounds below which Λ from the origin is infinite
    # The shares of the follow-up before and after a time, over which its predicted hazard is averaged.
    hazard_window: ClassVar[tuple[float, float]] = (0.0, 5e-7)
    drawstyle: ClassVar[str] = "default"  # matplotlib's, for its curves
    past_the_end: ClassVar[str] = "is extrapolated there"  # what Λ does after the end of follow-up
    no_density: ClassVar[str] = ""  # why a new subject's event time has no density, if it has none

    @property
    @abstractmethod
    def name(self) -> str:
        """What `baseline=` and reports call it."""

    @abstractmethod
    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        """The baseline of this form that suits a stratum's events. Refuse if they cannot determine one."""

    @abstractmethod
    def log_hazard(self, columns: Any, entries: Any) -> Any:
        """The expression for log λ (n, R), from all strata's `columns` (n, R, ·) and all of their entries of θ."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of its entries in θ."""
        return ()

    @property
    def vectors(self) -> dict[str, tuple[str, ...]]:
        """The labels of the entries that are reported as they are, by the name of their vector."""
        return {"baseline": self.labels}

    @property
    def parameters(self) -> Sequence[Any]:
        """The `Parameter` of each other entry."""
        return ()

    @property
    def start(self) -> float:
        """The hazard is zero before this time."""
        return -np.inf

    @property
    def identity(self) -> Any:
        """All that `log_hazard` depends on besides its arguments. Models share a graph only if this is the same."""
        return type(self).log_hazard

    @property
    def has_own_code(self) -> bool:
        """Whether a user wrote its expression."""
        return False

    def columns(self, time: Array) -> Array:
        """What `log_hazard` reads at some times."""
        return np.empty((len(time), 0))

    @property
    def width(self) -> int:
        """The number of `columns`."""
        return int(self.columns(np.ones(1)).shape[1])

    def gradient(self, columns: Array, entries: Array) -> Array:
        """The derivatives of log λ in its entries, at the times with these `columns`: (times, entries)."""
        return columns

    def first_entries(self, log_rate: float) -> Array:
        """The entries that a fit starts from, given the logarithm of the crude rate of events."""
        return np.full(len(self.labels), log_rate)

    def trend(self, time: Array) -> Array:
        """The function of time in which its default prior takes log λ to be nearly straight."""
        return time

    def centre(self, means: Array) -> Array:
        """Where the hazard's columns, which have these means, are centred. The baseline's entries take up the means."""
        return np.zeros(len(means))

    def jumps_at(self, event_times: Array) -> Array:
        """Marks the event times at which it jumps."""
        return np.zeros(len(event_times), bool)

    @property
    def breaks_ties(self) -> bool:
        """Whether it takes tied events one after the other, by Efron's rule."""
        return False

    def with_ties(self, rule: str) -> Self:
        """The baseline with the rule for tied events that `ties=` names, if it needs one."""
        return self

    @property
    def method(self) -> str:
        """What a paper's methods must say of its estimation."""
        return ""

    def time_power(self, parts: int) -> float:
        """The power p for which its integrals are taken in t^(1/p), when each piece is cut in so many parts."""
        return 1

    def root_of(self, time: Array, parts: int) -> Array:
        """(t − origin)^(1/p), where p is the `time_power`."""
        return (time - self.origin) ** (1 / self.time_power(parts))

    def penalty(self, label: str = "") -> Quadratic:
        """The penalty on its entries. If its weight is estimated, that goes by the `label`."""
        size = len(self.labels)
        return Quadratic(np.zeros((size, size)))

    @property
    def effective_size(self) -> float:
        """The number of parameters that it counts for."""
        return len(self.labels)

    def reweighted(self, label: str, weightings: Mapping[str, Weighting]) -> Self:
        """The baseline with the weighting that has this label, if its weight is estimated."""
        return self

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        """Λ(t) − Λ(start), for times that are not before `start`."""
        start = max(start, self.start)
        times = np.maximum(times, start)
        last = times[np.isfinite(times)].max(initial=start)
        cuts = np.concatenate([[start], self.knots, self._edges(start, last), times.ravel()])
        edges = np.unique(np.maximum(cuts, start))
        widths = np.diff(edges)

        nodes, weights = legendre.leggauss(_CUMULATIVE_NODES)
        node_times = edges[:-1, None] + widths[:, None] * (nodes + 1) / 2
        hazard = np.exp(self._log_hazard_at(node_times.ravel(), entries)).reshape(node_times.shape)
        by_piece = hazard @ weights * widths / 2
        at_edges = np.append(0.0, np.cumsum(by_piece))
        return at_edges[np.searchsorted(edges, times)]

    def table_times(self, event_times: Array, longest: float, count: int) -> Array:
        """About `count` times from 0 on, for a table of Λ. They are closer at first, where λ may be infinite."""
        times = longest * np.linspace(0, 1, count) ** 3
        return np.union1d(times, [knot for knot in self.knots if knot > 0])

    def lookup(self, times: Array, values: Array, rounding: float) -> Callable[[Array, Array], Array]:
        """The function (strata, times) → Λ that interpolates a table of its values (strata, times, ·)."""
        rates = np.diff(values, axis=1) / np.diff(times)[:, None]

        def interpolated(stratum: Array, ages: Array) -> Array:
            place = np.searchsorted(times[1:-1], ages)
            return values[stratum, place] + rates[stratum, place] * (ages - times[place])[:, :, None]

        return interpolated

    def even_edges(self, first: float, last: float, count: int) -> Array:
        """The edges that a simulation needs besides the event times, so that λ is nearly constant between them."""
        return np.linspace(first, last, count)

    def time_at(self, jumps: Jumps, pieces: Spells, share: Array) -> Array:
        """The time by which a share of each short piece's Λ has passed."""
        time = pieces.start + share * (pieces.stop - pieces.start)
        return np.maximum(time, np.nextafter(pieces.start, np.inf))

    def in_gap(self, stop: float) -> str:
        """What it does over a time, up to `stop`, in which nobody was at risk."""
        return "no risk is counted there" if self.start >= stop else "the hazard there is extrapolated"

    def require_risk_sets(self, error: Exception) -> None:
        """Raise an error, unless its likelihood compares subjects within risk sets."""
        raise error

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        """What a report must say of all of a fit's baselines of this form."""
        return []

    def state(self) -> dict[str, Any]:
        """What a file holds of it. The origin is the model's."""
        return {name: value for name, value in asdict(self).items() if name != "origin"}

    def restored(self, state: Mapping[str, Any]) -> Self:
        """The baseline of this form that a file holds."""
        fields: dict[str, Any] = {}
        for name, value in state.items():
            fields[name] = tuple(value) if isinstance(value, list) else value
        return replace(self, **fields)

    def is_sound(self) -> bool:
        """Whether what was read from a file can be used."""
        return True

    def _log_hazard_at(self, time: Array, entries: Array) -> Array:
        """log λ as numbers, for `cumulative`."""
        raise NotImplementedError

    def _edges(self, start: float, last: float) -> Array:
        """Where `cumulative` cuts its integral, besides at the knots."""
        return np.empty(0)


class BaselineChoice(NamedTuple):
    """The form of one cause's baselines."""

    form: BaselineForm
    knots: Knots = None


def singular_power(parts: int) -> float:
    """The `time_power` of a hazard that may be infinite at the origin, and so is smoother in a root of time.

    That is the cube root at first. Finer rows take a higher root.
    """
    return 3 + 2 * np.log2(parts)

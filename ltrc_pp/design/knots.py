"""Setting up each stratum's baseline from the user's choice and the event times."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import read_times, snap
from ltrc_pp.design.baselines import BASELINES, Baseline, PenalizedSpline, Piecewise, Spline, Step, Weibull
from ltrc_pp.errors import DataError, closest, require_choice, require_count, some
from ltrc_pp.formulas.limits import require_within

_GAP = 0.25  # a stretch without events is long from this share of the distance between two knots
_FEWEST_TIMES = {"step": 0, "piecewise": 1, "weibull": 2, "spline": 8, "penalized_spline": 8}
_WITH_KNOTS = ("piecewise", "spline", "penalized_spline")


class Choice(NamedTuple):
    """The form of one cause's baselines."""

    kind: str
    knots: int | Array | None = None  # the inner ones, or their number


def read_choices(causes: Sequence[str], baseline: Any, knots: Any) -> list[Choice]:
    """Check `baseline` and `knots`, each of which is one for all causes or a dict by cause."""
    for argument, given in (("baseline", baseline), ("knots", knots)):
        if unknown := [str(name) for name in given if name not in causes] if isinstance(given, Mapping) else []:
            raise ValueError(f"`{argument}` names the unknown cause '{unknown[0]}'. {closest(unknown[0], causes)}")
    kinds = {name: baseline.get(name, "step") if isinstance(baseline, Mapping) else baseline for name in causes}
    for kind in kinds.values():
        require_choice("baseline", kind, list(BASELINES))
    if not isinstance(knots, Mapping):
        knots = dict.fromkeys([name for name in causes if kinds[name] in _WITH_KNOTS] or causes, knots)
    if without := [kinds[name] for name, own in knots.items() if own is not None and kinds[name] not in _WITH_KNOTS]:
        raise ValueError(f"A {without[0]} baseline has no `knots`. Those that do are {some(map(repr, _WITH_KNOTS))}.")
    return [Choice(kind, _read_knots(knots.get(name))) for name, kind in kinds.items()]


def _read_knots(knots: Any) -> int | Array | None:
    if knots is None:
        return None
    require_within(int(knots) if isinstance(knots, Integral) else np.size(knots), "knots", "the baseline")
    if isinstance(knots, Integral):
        return require_count("knots", knots, 0)
    if (times := read_times("knots", knots)).ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"`knots` is a list of finite times, or a whole number of knots, not {knots!r}.")
    return np.unique(times)


def check_knots(choice: Choice, first: float, last: float, cause: str) -> None:
    """Refuse chosen knots that lie outside all follow-up, as they do on another clock."""
    if isinstance(knots := choice.knots, np.ndarray) and len(outside := knots[(knots < first) | (knots > last)]):
        raise DataError(
            f"The knots {some(f'{each:g}' for each in outside)} of '{cause}' lie outside the follow-up, which runs "
            f"from {first:g} to {last:g}. Give the inner knots alone, on the clock of entry and exit."
        )


def choose_baseline(choice: Choice, events: Array, first: float, last: float, where: str) -> Baseline:
    """One stratum's baseline, given its event times and the span of its follow-up."""
    kind, distinct = choice.kind, np.unique(events)
    if len(distinct) < (least := _FEWEST_TIMES[kind]):
        raise DataError(
            f"A {kind} baseline needs {least} distinct event times, and {where} has {len(distinct)}. "
            "Merge strata, or use baseline='step'."
        )
    if kind == "step":
        return Step()
    if kind == "weibull":
        if first < 0:
            raise DataError(
                f"A Weibull baseline starts at time 0, but {where} has an entry at {first:g}. Shift the clock."
            )
        return Weibull()
    inner = _inner_knots(choice, distinct, first, last)
    knots = (first, *inner[(inner > first) & (inner < last)].tolist(), last)
    if kind == "penalized_spline":
        return PenalizedSpline(knots, smoothing=len(events) / 500)  # about four effective coefficients, to start from
    if kind == "spline":
        return Spline(knots, _gaps(np.array(knots), distinct))
    pieces = Piecewise(knots)
    if empty := np.array(pieces.labels)[~pieces.columns(distinct).any(axis=0)].tolist():
        raise DataError(f"{where} has no event from {some(empty)}, so its hazard there would be zero. Drop a knot.")
    return pieces


def _inner_knots(choice: Choice, distinct: Array, first: float, last: float) -> Array:
    if isinstance(choice.knots, np.ndarray):
        return snap(choice.knots, np.append(distinct, [first, last]))
    usual = {"spline": min(len(distinct) // 25, 5), "piecewise": min(len(distinct) // 10, 6), "penalized_spline": 10}
    shares = np.linspace(0, 1, (usual[choice.kind] if choice.knots is None else choice.knots) + 2)[1:-1]
    return first + (last - first) * shares if choice.kind == "penalized_spline" else np.quantile(distinct, shares)


def _gaps(knots: Array, distinct: Array) -> tuple[tuple[float, float], ...]:
    """The long stretches without an event."""
    edges = np.unique([knots[0], *distinct, knots[-1]])
    widths = np.diff(knots)[np.searchsorted(knots, (edges[:-1] + edges[1:]) / 2) - 1]
    return tuple(map(tuple, np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > _GAP * widths].tolist()))

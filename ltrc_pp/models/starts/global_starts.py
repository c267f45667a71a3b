"""Where the curves' global parameters start, and how large a change in each would matter."""

from collections.abc import Callable, Mapping

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.formulas.global_parameters import GlobalParameter
from ltrc_pp.models.curves import Curve
from ltrc_pp.models.parameters.base import GlobalStart
from ltrc_pp.models.parameters.global_parameters import transform_of

# The times ago from which a built-in weight finds its starts: these shares of its window, or else of the follow-up.
_SHARES_AGO = np.linspace(0, 1, 21)
# The step by which an entry is first moved, as a share of its size.
_FIRST_STEP = 1e-3
# A change is taken to matter as it should if it moves the curve by no more than this many times what was aimed at.
_MOST_OVERSHOOT = 2.0
# The most times that a change is halved to get there.
_MOST_HALVINGS = 40
# Differences between subjects are taken to be at least this share of a curve's whole SD.
_LEAST_SHARE_BETWEEN = 0.01

Size = Callable[[Array], float]  # of a change in a curve's values on some rows


def default_start(parameter: GlobalParameter, curves: Mapping[str, Curve], design: Design) -> GlobalStart:
    """The start that needs no fit: the argument's default, or for a lag the middle of its range."""
    if parameter.limits:
        return GlobalStart(entries=np.zeros(1), spreads=np.ones(1))
    curve = curves[parameter.curve]
    if parameter.size is not None:
        entries = curve.vectors[parameter.argument]
        return GlobalStart(entries, spreads=np.maximum(np.abs(entries), 1.0))
    longest_ago = parameter.window or design.time_scale
    ago = longest_ago * _SHARES_AGO
    levels, spread = curve.guess({curve.signature.arguments[0]: ago})[parameter.argument]
    transform = transform_of(parameter)
    spread = transform.unit(spread if np.isfinite(spread) else 1.0)
    return GlobalStart(entries=transform.entries(np.array([levels[0]], float)), spreads=np.array([spread]))


def telling_spreads(reader: Callable[[Array], Array], start: GlobalStart, size: Size) -> Array:
    """The change in each entry of a vector that moves its reader by a `size` of 1, if it moves it at all."""
    unmoved = reader(start.entries)
    spreads = start.spreads.copy()
    for entry, direction in enumerate(np.eye(len(spreads))):

        def effect_of(change: float, direction: Array = direction) -> float:
            with np.errstate(all="ignore"):
                return size(reader(start.entries + change * direction) - unmoved)

        step = _FIRST_STEP * spreads[entry]
        slope = effect_of(step) / step
        if not 0 < slope < np.inf:
            continue
        spreads[entry] = 1 / slope
        for _ in range(_MOST_HALVINGS):  # for a curve that is far from linear in the entry, as exp() is
            if effect_of(spreads[entry]) <= _MOST_OVERSHOOT:
                break
            spreads[entry] /= 2
    return spreads


def size_beside(spread: float) -> Size:
    """The root mean square of a change in a trajectory, as a share of its spread."""
    return lambda change: float(np.sqrt(np.mean(change**2)) / spread)


def size_between_subjects(time: Array) -> Size:
    """The SD of a change in a log-hazard among rows that are near in time, since a baseline takes up the rest."""
    in_order = np.argsort(time, kind="stable")

    def size(change: Array) -> float:
        between = np.sqrt(np.mean(np.diff(change[in_order]) ** 2) / 2)
        return float(max(between, _LEAST_SHARE_BETWEEN * change.std()))

    return size

"""Columns that are some other function of time: any smooth one, or one that steps at the same times for all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ltrc_pp.arrays import Array
from ltrc_pp.data.time_forms.records import CLOSE, FEWEST, MOST, MOST_DIGITS, Records, as_factor, shortened, sum_text

# A smooth column has at least so many distinct values, at as many times. With fewer, it may be a protocol's doses,
# which do change at the visits.
_MANY_VALUES = 20
# A column that steps at the same times for all does so fewer times than this.
_MANY_STEPS = 20
# A step is only taken to fall between visits if so many subjects have a visit on either side of it.
_FEWEST_CROSSINGS = 20
# The gap about such a step in which nobody was seen is less than this share of the wait for the next visit.
_NARROW = 0.1


class _ClockReading(NamedTuple):
    """One way to read a column: as some function of a clock, times a constant of the subject's."""

    clock_text: str
    clock: Array  # (visits,)
    factor_text: str  # empty if there is no such constant
    values: Array  # (visits,) the column over that constant


def smooth_curve(records: Records, time: str) -> str:
    """What to write for a column that is one smooth function of a clock, times any constant of the subject's."""
    changes = records.span(records.value) > 0
    changing = records.where(changes[records.subject])
    if len(changing.counts) < FEWEST or len(np.unique(changing.value)) < _MANY_VALUES:
        return ""
    for reading in _readings(changing, time):
        allowed = CLOSE * changing.step(reading.values)[changing.subject]
        if not _is_smooth(reading.clock, reading.values, allowed):
            continue
        curve = _curve_text(reading, allowed, time)
        if reading.factor_text:
            return f"{curve}, times {reading.factor_text}"
        if len(changing.counts) < len(records.counts):
            return f"{curve}, times a column of `subjects` that marks those in whom it changes"
        return curve
    return ""


def _curve_text(reading: _ClockReading, allowed: Array, time: str) -> str:
    """A smooth function's formula if it is a quadratic, or else advice."""
    clock = reading.clock_text
    bracketed = f"({clock})"
    parabola = _parabola(reading.clock, reading.values, allowed, text=clock if clock == time else bracketed)
    if not parabola:
        return f"the function of {clock} that it was computed by, or ns({clock}, 3)"
    return as_factor(clock if parabola == bracketed else parabola)


def _readings(records: Records, time: str) -> Iterator[_ClockReading]:
    """Each clock that a column may follow, and its values divided by each factor that it may have."""
    yield _ClockReading(time, records.time, factor_text="", values=records.value)
    for name, column in records.baseline.items():
        at_visits = column[records.subject]
        yield _ClockReading(f"{name} + {time}", records.time + at_visits, factor_text="", values=records.value)
        yield _ClockReading(f"{time} - {name}", records.time - at_visits, factor_text="", values=records.value)
        if (at_visits != 0).all():
            yield _ClockReading(time, records.time, factor_text=name, values=records.value / at_visits)


def _is_smooth(clock: Array, values: Array, allowed: Array) -> bool:
    """Whether values agree at equal times, and lie on the line between those at the next times on either side."""
    times, first, place = np.unique(clock, return_index=True, return_inverse=True)
    levels = values[first]
    agrees = np.abs(values - levels[place]) <= allowed
    if len(times) < _MANY_VALUES or agrees.mean() < MOST:
        return False
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    interpolated = levels[:-2] + share * (levels[2:] - levels[:-2])
    is_on_line = np.abs(levels[1:-1] - interpolated) <= allowed[first][1:-1]
    # A column that is mostly at one value, such as a dose of zero, is smooth there whatever it does elsewhere.
    moving = (levels[2:] != levels[1:-1]) | (levels[:-2] != levels[1:-1])
    return bool(moving.any() and is_on_line[moving].mean() >= MOST)


def _parabola(clock: Array, values: Array, allowed: Array, text: str) -> str:
    """The text of the quadratic that some values follow; empty if there is none. `text` spells the clock."""
    coefs = polynomial.polyfit(clock, values, deg=2)
    misses = np.abs(polynomial.polyval(clock, coefs) - values)
    if np.mean(misses <= CLOSE * allowed) < MOST:
        return ""
    precision = CLOSE * np.median(allowed) / np.abs(clock).max() ** np.arange(3)
    constant, linear, quadratic = map(shortened, coefs, precision)
    return sum_text([(quadratic, f"{text}**2"), (linear, text), (constant, "")])


def is_parabola_in_each(records: Records) -> bool:
    """Whether each subject's values lie on a quadratic of their own, as the square of a centred age does."""
    telling = (records.counts > 3) & (records.span(records.value) > 0)  # any three values lie on a quadratic
    records = records.where(telling[records.subject])
    if len(records.counts) < FEWEST or len(np.unique(records.value)) < _MANY_VALUES:
        return False

    def residuals(values: Array, regressor: Array) -> Array:
        """What is left after each subject's regression through the origin."""
        slopes = records.mean(values * regressor) / records.mean(regressor**2)
        return values - regressor * slopes[records.subject]

    # Orthogonal polynomials in each subject's times.
    linear = records.centred(records.time)
    quadratic = residuals(records.centred(linear**2), linear)
    from_line = residuals(records.centred(records.value), linear)
    from_parabola = residuals(from_line, quadratic)
    misses = records.highest(np.abs(from_parabola))
    # With three coefficients for each subject, anything smooth comes near.
    return bool(np.mean(misses <= CLOSE**2 * records.step(records.value)) >= MOST)


def steps(records: Records, time: str) -> str:
    """What to write for a column that steps at the same times for all, if those fall between their visits."""
    order = np.argsort(records.time, kind="stable")
    times = records.time[order]
    changes = np.flatnonzero(np.diff(records.value[order]))
    if not 0 < len(changes) < _MANY_STEPS:
        return ""
    follows = np.diff(records.subject) == 0
    earlier = records.time[:-1][follows]
    later = records.time[1:][follows]
    thresholds = []
    is_between_visits = False
    for before, after in zip(times[changes], times[changes + 1]):
        waits = later[(earlier <= before) & (later >= after)] - after
        if len(waits) >= _FEWEST_CROSSINGS and 0 < after - before < _NARROW * waits.mean():
            is_between_visits = True
        thresholds.append(shortened((before + after) / 2, allowed=(after - before) / 2))
    if not is_between_visits:
        return ""
    passed = [f"({time} > {threshold:.{MOST_DIGITS}g})" for threshold in thresholds]
    return f"I({' + '.join(passed)})" if len(passed) > 1 else f"I{passed[0]}"

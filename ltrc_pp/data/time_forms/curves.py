"""Columns that are some other function of time: any smooth one, or one that steps at the same times for all."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import polynomial

from ltrc_pp.arrays import Array
from ltrc_pp.data.time_forms.records import CLOSE, FEWEST, MOST, Records, as_factor, shortened, sum_text

_MANY_VALUES = 20  # with fewer, a column may be a protocol's doses, which do change at the visits
_NARROW = 0.1  # of the wait from a threshold to the next visit: the gap about it in which nobody may have been seen


def smooth_curve(records: Records, time: str) -> str:
    """What to write for a column that is one smooth function of a clock, times any constant of the subject's."""
    changing = records.where((records.span(records.value) > 0)[records.subject])
    if len(changing.counts) < FEWEST or len(np.unique(changing.value)) < _MANY_VALUES:
        return ""
    for clock_text, clock, factor_text, values in _readings(changing, time):
        allowed = CLOSE * changing.step(values)[changing.subject]
        if not _is_smooth(clock, values, allowed):
            continue
        if parabola := _parabola(clock, values, allowed, clock_text if clock_text == time else f"({clock_text})"):
            curve = as_factor(clock_text if parabola == f"({clock_text})" else parabola)
        else:
            curve = f"the function of {clock_text} that it was computed by, or ns({clock_text}, 3)"
        if not factor_text and len(changing.counts) < len(records.counts):
            factor_text = "a column of `subjects` that marks those in whom it changes"
        return f"{curve}, times {factor_text}" if factor_text else curve
    return ""


def _readings(records: Records, time: str) -> Iterator[tuple[str, Array, str, Array]]:
    """Each clock that a column may follow, and its values divided by each factor that it may have."""
    yield time, records.time, "", records.value
    for name, column in records.baseline.items():
        at_visits = column[records.subject]
        yield f"{name} + {time}", records.time + at_visits, "", records.value
        yield f"{time} - {name}", records.time - at_visits, "", records.value
        if at_visits.all():
            yield time, records.time, name, records.value / at_visits


def _is_smooth(clock: Array, values: Array, allowed: Array) -> bool:
    """Whether values agree at equal times, and lie on the line between those at the next times on either side."""
    times, first, place = np.unique(clock, return_index=True, return_inverse=True)
    levels = values[first]
    if len(times) < _MANY_VALUES or np.mean(np.abs(values - levels[place]) <= allowed) < MOST:
        return False
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    between = levels[:-2] + share * (levels[2:] - levels[:-2])
    # A column that is mostly at one value, such as a dose of zero, is smooth there whatever it does elsewhere.
    moving = (levels[2:] != levels[1:-1]) | (levels[:-2] != levels[1:-1])
    return bool(moving.any() and np.mean((np.abs(levels[1:-1] - between) <= allowed[first][1:-1])[moving]) >= MOST)


def _parabola(clock: Array, values: Array, allowed: Array, text: str) -> str:
    """The text of the quadratic that some values follow; empty if there is none."""
    coefs = polynomial.polyfit(clock, values, 2)
    if np.mean(np.abs(polynomial.polyval(clock, coefs) - values) <= CLOSE * allowed) < MOST:
        return ""
    precision = CLOSE * np.median(allowed) / np.abs(clock).max() ** np.arange(3)
    return sum_text(list(zip(map(shortened, coefs, precision), ["", text, f"{text}**2"]))[::-1])


def is_parabola_in_each(records: Records) -> bool:
    """Whether each subject's values lie on a quadratic of their own, as the square of a centred age does."""
    telling = (records.counts > 3) & (records.span(records.value) > 0)
    records = records.where(telling[records.subject])
    if len(records.counts) < FEWEST or len(np.unique(records.value)) < _MANY_VALUES:
        return False

    def without(values: Array, direction: Array) -> Array:
        return values - direction * (records.mean(values * direction) / records.mean(direction**2))[records.subject]

    line = records.centred(records.time)
    bend = without(records.centred(line**2), line)
    misses = records.highest(np.abs(without(without(records.centred(records.value), line), bend)))
    # With three coefficients for each subject, anything smooth comes near.
    return bool(np.mean(misses <= CLOSE**2 * records.step(records.value)) >= MOST)


def steps(records: Records, time: str) -> str:
    """What to write for a column that steps at the same times for all, if those fall between their visits."""
    order = np.argsort(records.time, kind="stable")
    times = records.time[order]
    changes = np.flatnonzero(np.diff(records.value[order]))
    if not 0 < len(changes) < _MANY_VALUES:
        return ""
    follows = np.diff(records.subject) == 0
    earlier = records.time[:-1][follows]
    later = records.time[1:][follows]
    thresholds = []
    is_between_visits = False
    for before, after in zip(times[changes], times[changes + 1]):
        waits = later[(earlier <= before) & (later >= after)] - after
        is_between_visits |= len(waits) >= _MANY_VALUES and 0 < after - before < _NARROW * waits.mean()
        thresholds.append(shortened((before + after) / 2, (after - before) / 2))
    if not is_between_visits:
        return ""
    passed = [f"({time} > {threshold:.11g})" for threshold in thresholds]
    return f"I({' + '.join(passed)})" if len(passed) > 1 else f"I{passed[0]}"

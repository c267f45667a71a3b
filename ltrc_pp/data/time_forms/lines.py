"""Columns that are a straight line in time for each subject, on some scale: x = outer(aᵢ + bᵢ · inner(t))."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.time_forms.records import (
    CLOSE,
    FEWEST,
    MOST,
    Records,
    as_factor,
    quoted,
    rounding_unit,
    shortened,
    sum_text,
)

# Rounding hides so much that a count of visits or a stage may pass for rounded time in many subjects. True rounding
# holds in all, so more is asked of it.
_MOST_IF_ROUNDED = 0.97
# For the same reason, rounded time needs so many subjects, and so many distinct points.
_FEWEST_IF_ROUNDED = 20
# The share of the visits that must have a place on a scale, or that must agree with a line that counts from zero.
_MOST_VISITS = 0.97
# The error of rounding, in its units, with room for that of the fitted line.
_HALF_UNIT = 0.55
# A straight line is only judged on values that span more units of rounding than this, and so take two steps.
_ONE_STEP = 1.5
# A curve, or a subject's own slope, is only judged on values that span so many.
_FINE = 20
# Years, months, weeks and days.
_UNITS_PER_YEAR = np.array([1, 12, 365.25 / 7, 365.25])
# The ratio of any two of those.
_CONVERSIONS = np.ravel(_UNITS_PER_YEAR[:, None] / _UNITS_PER_YEAR)
# Such a ratio stands in for the fitted slope unless it multiplies the scatter by more than this.
_CONVERSION_SCATTER = 1.1
# The share of the column's range that is put down to floating-point error in that comparison.
_SCATTER_FLOOR = 1e-9
# Coefficients are written to a precision no finer than this share of a subject's span of values.
_PRECISION_FLOOR = 1e-7
# Formulas compete on their length if their errors are within this factor of the least,
_RIVAL_FACTOR = 3
# plus this much, in the column's typical change between visits.
_RIVAL_FLOOR = 1e-6


class Scale(NamedTuple):
    """A function's text, with {} for its argument, and what takes values to the scale on which they are a line."""

    template: str
    straightened: Callable[[Array], Array]


_PLAIN = Scale("{}", lambda values: values)
_FROM_ZERO = Scale("maximum({}, 0)", lambda values: np.where(values > 0, values, np.nan))  # as a time since onset is
# What may have been applied to the clock.
_INNER = (
    Scale("{}**2", np.square),
    Scale("{}**3", lambda time: time**3),
    Scale("sqrt({})", np.sqrt),
    Scale("log({})", np.log),
    Scale("log1p({})", np.log1p),
)
# What may have been applied to the line, each with its inverse.
_OUTER = (
    Scale("({})**2", np.sqrt),
    Scale("({})**3", np.cbrt),
    Scale("sqrt({})", np.square),
    Scale("log({})", np.exp),
    Scale("log10({})", lambda values: 10**values),
    Scale("log2({})", np.exp2),
    Scale("exp({})", np.log),
    Scale("1 / ({})", np.reciprocal),
    _FROM_ZERO,
)


class Coefficient(NamedTuple):
    """The subjects' intercepts or slopes, and the terms that give them."""

    values: Array  # (subjects,)
    terms: list[tuple[float, str]]  # each a number and a column, or "" for the constant, which comes last
    is_free: bool = False  # each has their own, which no column holds
    is_conversion: bool = False  # it is the ratio of two units of time

    def for_subjects(self, records: Records) -> Array:
        """Its values for other subjects."""
        ones = np.ones(len(records.counts))
        return np.sum([number * records.baseline.get(name, ones) for number, name in self.terms], axis=0)


class Line(NamedTuple):
    """A formula that a column follows."""

    text: str
    new_columns: list[str]  # that `subjects` needs for it
    error: float  # in the column's typical change between visits


@dataclass(frozen=True)
class _Plot:
    """A column against a clock, each on the scale on which they may be a line."""

    whole: Records  # with the clock as its time
    clock: str
    inner: Scale
    outer: Scale

    @cached_property
    def is_shown(self) -> Array:
        """Marks the visits that have a place on those scales."""
        x = self.inner.straightened(self.whole.time)
        y = self.outer.straightened(self.whole.value)
        return np.isfinite(x + y**2)

    @cached_property
    def records(self) -> Records:
        """The visits that are shown."""
        return self.whole.where(self.is_shown)

    @cached_property
    def x(self) -> Array:
        """The clock, on its scale."""
        return self.inner.straightened(self.records.time)

    @cached_property
    def y(self) -> Array:
        """The column, on its scale."""
        return self.outer.straightened(self.records.value)

    @cached_property
    def rounding(self) -> Array:
        """The unit to which each subject's y was rounded, on its own scale or on the column's."""
        value = self.records.value
        half = rounding_unit(value) / 2
        blur = np.abs(self.outer.straightened(value + half) - self.outer.straightened(value - half))
        is_fine = self.records.span(value) > _FINE * half  # a few levels fit some curve or other
        from_column = np.where(is_fine, self.records.highest(np.nan_to_num(blur)), 0.0)
        return np.maximum(from_column, rounding_unit(self.y))

    def lines(self, name: str) -> Iterator[Line]:
        """The line for each kind of slope that fits, with the plainest intercept that does."""
        records = self.records
        # Any two values are a line in any two times.
        if len(records.counts) < FEWEST or len(np.unique(records.value)) < 3:
            return
        if self.outer is not _FROM_ZERO and self.is_shown.mean() < _MOST_VISITS:
            return
        # Each subject's least-squares slope.
        centred_x = records.centred(self.x)
        variance = records.mean(centred_x**2)
        slopes = records.mean(centred_x * self.y) / variance
        for slope in _coefficients(slopes, variance * records.counts, records.baseline, f"{name}_rate"):
            slope = self._as_conversion(slope)
            scatter = records.span(self._detrended(slope))
            if not self._fits(scatter / 2, slope):
                continue
            # A sixth of the scatter is about half its standard deviation.
            precision = np.median(scatter[slopes != 0]) / 6 + _PRECISION_FLOOR * np.mean(records.span(self.y))
            slope = _shortened(slope, records.baseline, precision / np.abs(self.x).max())
            if line := self._with_plainest_intercept(slope, precision, name):
                yield line

    def _with_plainest_intercept(self, slope: Coefficient, precision: float, name: str) -> Line | None:
        """The line with this slope and the first kind of intercept that fits."""
        records = self.records
        detrended = self._detrended(slope)
        midranges = records.highest(detrended) - records.span(detrended) / 2
        for intercept in _coefficients(midranges, records.counts, records.baseline, f"{name}_start"):
            intercept = _shortened(intercept, records.baseline, precision)
            misses = records.highest(np.abs(detrended - intercept.values[records.subject]))
            if intercept.is_free:
                return self._line(intercept, slope, misses)
            if self._fits(misses, slope, slack=precision) and self._gives_zeros(intercept, slope):
                return self._line(intercept, slope, misses)
        return None

    def _detrended(self, slope: Coefficient) -> Array:
        """y − bᵢ · x at each visit."""
        return self.y - slope.values[self.records.subject] * self.x

    def _as_conversion(self, slope: Coefficient) -> Coefficient:
        """A slope that is common to all as the ratio of two units of time, if that fits as well."""
        number, factor = slope.terms[0]
        distances = np.abs(np.log(_CONVERSIONS / abs(number)))
        nearest = np.copysign(_CONVERSIONS[distances.argmin()], number)
        if factor or not np.isclose(number, nearest, rtol=2 * CLOSE, atol=0):
            return slope
        conversion = Coefficient(np.full(len(slope.values), nearest), [(nearest, "")], is_conversion=True)
        fitted_scatter = np.median(self.records.span(self._detrended(slope)))
        conversion_scatter = np.median(self.records.span(self._detrended(conversion)))
        if conversion_scatter <= _CONVERSION_SCATTER * fitted_scatter + _SCATTER_FLOOR * np.ptp(self.y):
            return conversion
        return slope

    def _fits(self, misses: Array, slope: Coefficient, slack: float = 0.0) -> bool:
        """Whether each subject's greatest distance from their line is small, or no more than rounding explains."""
        records = self.records
        span = records.span(self.y)
        if not span.any():
            return False
        step = records.step(self.y)
        allowed = CLOSE * np.where(span > 0, step, np.median(step[span > 0])) + slack
        # Two visits lie on a line of the subject's own, whatever they are.
        fewest_visits = 3 if slope.is_free else 2
        telling = (span > 0) & (records.counts >= fewest_visits)
        if _holds(misses <= allowed, telling, fewest=FEWEST, share=MOST):
            return True
        # If all have the same few visits and values, as under a protocol, they are no more evidence than one is.
        if len(np.unique(pairs(records.time, records.value))) < _FEWEST_IF_ROUNDED:
            return False
        allowed += _HALF_UNIT * self.rounding
        is_straight = self.inner is _PLAIN and not slope.is_free
        if slope.is_conversion and is_straight and self.outer is _PLAIN:
            allowed += _HALF_UNIT * np.abs(slope.values) * rounding_unit(records.time)
        # A single step, as of a treatment that starts, is the rounding of some line too.
        fewest_units = _ONE_STEP if is_straight else _FINE
        telling &= span > fewest_units * self.rounding
        return _holds(misses <= allowed, telling, fewest=_FEWEST_IF_ROUNDED, share=_MOST_IF_ROUNDED)

    def _gives_zeros(self, intercept: Coefficient, slope: Coefficient) -> bool:
        """Whether a line that counts from zero has not yet left it wherever the column has not."""
        if self.outer is not _FROM_ZERO or self.is_shown.all():
            return True
        if slope.is_free:
            return False
        whole = self.whole
        line = intercept.for_subjects(whole)[whole.subject] + slope.for_subjects(whole)[whole.subject] * whole.time
        allowed = CLOSE * np.median(self.records.step(self.y)) + self.rounding.max()
        return bool(np.mean(line[~self.is_shown] <= allowed) >= _MOST_VISITS)

    def _line(self, intercept: Coefficient, slope: Coefficient, misses: Array) -> Line:
        """Write out the formula with this intercept and slope."""
        x_text = self.inner.template.format(self.clock).replace("((", "(").replace("))", ")")
        terms = [(number, factor) for number, factor in slope.terms if number]
        if len(terms) == 1:
            number, factor = terms[0]
            rise = (number, f"{factor} * {x_text}" if factor else x_text)
        else:
            rise = (1.0, f"({sum_text(terms)}) * {x_text}")
        *columns, constant = intercept.terms
        parts = [constant, rise] if intercept.is_free else [*columns, rise, constant]
        new_columns = []
        for coefficient in (intercept, slope):
            if coefficient.is_free:
                _, column = coefficient.terms[0]
                new_columns.append(column)
        steps = self.records.step(self.y)
        error = float(np.median(misses[steps > 0] / steps[steps > 0]))
        return Line(as_factor(self.outer.template.format(sum_text(parts))), new_columns, error)


def best_line(records: Records, name: str, time: str, entry: str) -> Line | None:
    """The plainest such formula that a column follows, if it follows any. `entry` may be among `records.baseline`."""
    lines: list[Line] = []
    with np.errstate(all="ignore"):
        for plot in _plots(records, time, entry):
            lines += plot.lines(name)
    if not lines:
        return None
    fewest_columns = min(len(line.new_columns) for line in lines)
    lines = [line for line in lines if len(line.new_columns) == fewest_columns]
    # Over a short time one curve is much like another, so only those compete that fit about as well as the best.
    least_error = min(line.error for line in lines)
    rivals = [line for line in lines if line.error <= _RIVAL_FACTOR * least_error + _RIVAL_FLOOR]
    return min(rivals, key=lambda line: len(line.text))


def _plots(records: Records, time: str, entry: str) -> Iterator[_Plot]:
    """The column against the running time and against the time since entry, with at most one of the two rescaled."""
    clocks = {time: records}
    if entry in records.baseline:
        since_entry = records.time - records.baseline[entry][records.subject]
        clocks[f"({time} - {entry})"] = replace(records, time=since_entry)
    for clock, timed in clocks.items():
        yield _Plot(timed, clock, inner=_PLAIN, outer=_PLAIN)
        for inner in _INNER:
            yield _Plot(timed, clock, inner=inner, outer=_PLAIN)
        for outer in _OUTER:
            yield _Plot(timed, clock, inner=_PLAIN, outer=outer)


def _holds(fits: Array, telling: Array, *, fewest: int, share: float) -> bool:
    """Whether enough subjects are `telling`, and a line fits a large `share` both of those and of all."""
    return bool(telling.sum() >= fewest and fits[telling].mean() >= share and fits.mean() >= share)


def _coefficients(
    values: Array, weights: Array, baseline: Mapping[str, Array], new_column: str
) -> Iterator[Coefficient]:
    """What some subjects' values may be: one number for all, a line in the likeliest column, or each their own."""
    if not np.isfinite(values).all():
        return
    ones = np.ones((len(values), 1))
    (level,) = _trimmed_fit(ones, values, weights)
    yield Coefficient(np.full(len(values), level), [(level, "")])
    likeness = {}
    for name, column in baseline.items():
        correlation = np.corrcoef(column, values)[0, 1]
        if np.isfinite(correlation):
            likeness[name] = np.abs(correlation)
    if likeness:
        # A factor's two levels tie but for rounding. That one is taken whose absence gives zero.
        name = max(likeness, key=lambda name: (round(likeness[name], 9), baseline[name] @ np.abs(values)))
        factor, level = _trimmed_fit(np.column_stack([baseline[name], ones]), values, weights)
        yield Coefficient(level + factor * baseline[name], [(factor, name), (level, "")])
    yield Coefficient(values, [(1.0, quoted(new_column))], is_free=True)


def _trimmed_fit(design: Array, values: Array, weights: Array) -> Array:
    """Weighted least squares, once more without any rows that are far out, as a mistyped date puts them."""
    root = np.sqrt(weights)
    coefs = np.linalg.lstsq(design * root[:, None], values * root)[0]
    misses = np.abs(values - design @ coefs) * root
    root = np.where(misses <= 2 * np.quantile(misses, MOST), root, 0.0)
    return np.linalg.lstsq(design * root[:, None], values * root)[0]


def _shortened(coefficient: Coefficient, baseline: Mapping[str, Array], allowed: float) -> Coefficient:
    """The same with as few digits as move no subject's value by much more than is `allowed`."""
    if coefficient.is_free or coefficient.is_conversion:
        return coefficient
    values = np.zeros(len(coefficient.values))
    terms = []
    for number, name in coefficient.terms[:-1]:
        factor = shortened(number, allowed / np.ptp(baseline[name]))
        values += factor * baseline[name]
        terms.append((factor, name))
    level = shortened(float(np.mean(coefficient.values - values)), allowed)
    return Coefficient(values + level, [*terms, (level, "")])

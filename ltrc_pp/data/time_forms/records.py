"""One column's values at the visits, and what is known of their subjects at entry."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.expressions import parse, spelled

# A column follows a formula if it misses it by less than this share of its change from one visit to the next. That
# leaves room for leap years and months of unequal length, but not for anything that is measured.
CLOSE = 0.02
MOST = 0.9  # the share of the subjects for whom that must hold, since records have slips
FEWEST = 5  # subjects, with fewer of whom a likeness may be chance
_MOST_LEVELS = 6  # of a factor that time may have been multiplied by
_DECIMAL_UNITS = (1.0, 0.1, 0.01, 0.001)  # to which a column may have been rounded
_OFF_GRID = 0.01  # the share of such a unit by which a value may miss it, as single precision does
MOST_DIGITS = 11  # significant digits, in the text of a number


@dataclass(frozen=True)
class Records:
    """Visits in order of subject and time. Each subject has two or more, and they are numbered from 0."""

    subject: Array
    time: Array
    value: Array
    baseline: Mapping[str, Array]  # (subjects,) numbers, by how a formula spells them

    def where(self, kept: Array) -> "Records":
        """Some of the visits, less those of subjects who are left with one."""
        subject = self.subject[kept]
        has_several = np.bincount(subject, minlength=1)[subject] > 1
        rows = np.flatnonzero(kept)[has_several]
        remaining, subject = np.unique(self.subject[rows], return_inverse=True)
        baseline = {name: values[remaining] for name, values in self.baseline.items()}
        return Records(subject, self.time[rows], self.value[rows], baseline)

    @cached_property
    def counts(self) -> Array:
        """Each subject's number of visits."""
        return np.bincount(self.subject)

    def mean(self, values: Array) -> Array:
        """Each subject's mean of some values at the visits."""
        return np.bincount(self.subject, values) / self.counts

    def centred(self, values: Array) -> Array:
        """Values less their subject's mean."""
        return values - self.mean(values)[self.subject]

    def highest(self, values: Array) -> Array:
        """Each subject's greatest value."""
        first_visits = np.cumsum(self.counts) - self.counts
        return np.maximum.reduceat(values, first_visits)

    def span(self, values: Array) -> Array:
        """Each subject's greatest value less their least."""
        return self.highest(values) + self.highest(-values)

    def step(self, values: Array) -> Array:
        """Each subject's span, divided among the intervals between their visits."""
        return self.span(values) / (self.counts - 1)


def baseline_numbers(subjects: pd.DataFrame) -> dict[str, Array]:
    """The columns of a table of subjects as numbers, with an indicator for each level of a factor."""
    numbers = {}
    for name, values in subjects.items():
        if not isinstance(name, str):
            continue
        if pd.api.types.is_numeric_dtype(values.dtype) and not pd.api.types.is_complex_dtype(values.dtype):
            numbers[quoted(name)] = values.to_numpy(float, na_value=np.nan)
        elif isinstance(values.iloc[0], str):
            labels = values.astype(str)
            levels = labels.unique()
            if len(levels) <= _MOST_LEVELS:
                for level in levels:
                    numbers[f"({quoted(name)} == {level!r})"] = (labels == level).to_numpy(float)
    return {name: values for name, values in numbers.items() if np.isfinite(values).all() and np.ptp(values) > 0}


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    return spelled(ast.Name(name, ast.Load()))


def rounding_unit(values: Array) -> float:
    """The spacing of the grid that some values lie on; 0 if there is none."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return 0.0
    for unit in (np.diff(distinct).min(), *_DECIMAL_UNITS):
        places = (distinct - distinct[0]) / unit
        if np.abs(places - places.round()).max() < _OFF_GRID:
            return float(unit)
    return 0.0


def shortened(number: float, allowed: float) -> float:
    """The number with the fewest digits that is within the `allowed` distance of this one."""
    if abs(number) <= allowed:
        return 0.0
    for digits in range(1, MOST_DIGITS + 1):
        rounded = float(f"{number:.{digits}g}")
        if abs(rounded - number) <= allowed:
            return rounded
    return number


def sum_text(terms: list[tuple[float, str]]) -> str:
    """The text of a sum of coefficients times factors, of which an empty one stands for 1. Negative terms come last."""
    text = ""
    for coefficient, factor in sorted(terms, key=lambda term: term[0] < 0):
        if coefficient == 0:
            continue
        product = _product_text(abs(coefficient), factor)
        if text:
            sign = "-" if coefficient < 0 else "+"
            text += f" {sign} {product}"
        else:
            text = f"-{product}" if coefficient < 0 else product
    return text


def _product_text(number: float, factor: str) -> str:
    digits = f"{number:.{MOST_DIGITS}g}"
    if not factor:
        return digits
    return factor if digits == "1" else f"{digits} * {factor}"


def as_factor(text: str) -> str:
    """An expression as it can stand among a formula's terms."""
    return text if isinstance(parse(text).tree, ast.Call | ast.Name) else f"I({text})"

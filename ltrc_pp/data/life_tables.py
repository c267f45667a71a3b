"""A population's rates of death by attained age, calendar year and any groups."""

import ast
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.frames import as_frame
from ltrc_pp.errors import DataError, closest_column, counted, require_choice, some
from ltrc_pp.formulas.expressions import callee, keywords_of, names_in
from ltrc_pp.formulas.formulas import Formulas

# The length of each unit of time, in years.
YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}
# Up to this age an abridged table has narrower bands than later.
_END_OF_INFANCY = 5


class LifeTable:
    """A population's rates of death, for `background()`.

    Pass it in `context`, and call it with the attained age, the columns of `by` and the calendar year, in that order
    or by the names of its columns. Ages and years are in years, whatever the model's unit of time.

    A row holds from its age and its year up to the next ones. The highest age holds for all who are older, and the last
    year for all later ones. An age or a year before the table's first is refused.

    Parameters
    ----------
    table : DataFrame
        One row for each combination of age, year and the columns of `by`.
    rate, probability : str
        The column of deaths per person-year, m, or that of the probability of dying within a year, q, which gives the
        rate −log(1 − q). Name one of them.
    age : str
        The column of ages in years. Bands go by their first age.
    by : str or list of str, optional
        Columns of labels, such as sex and region.
    year : str or None
        The column of calendar years; None for a table of one period.
    time_unit : {"years", "months", "weeks", "days"}
        The unit of the model's time. The table gives its rates per that unit.

    Raises
    ------
    DataError
        If a combination is lacking or repeated, or a value is missing or out of range.

    Examples
    --------
    >>> import ltrc_pp as lp
    >>> rows = {"age": [60, 61, 60, 61], "sex": ["f", "f", "m", "m"], "mx": [0.005, 0.006, 0.008, 0.009]}
    >>> mortality = lp.LifeTable(rows, rate="mx", by="sex", year=None)
    >>> mortality([60.5, 61.2], ["m", "f"]).tolist()
    [0.008, 0.006]
    """

    def __init__(
        self,
        table: Any,
        *,
        rate: str | None = None,
        probability: str | None = None,
        age: str = "age",
        by: str | Sequence[str] = (),
        year: str | None = "year",
        time_unit: Literal["years", "months", "weeks", "days"] = "years",
    ) -> None:
        require_choice("time_unit", time_unit, list(YEARS_IN))
        measure = rate or probability
        if not measure or (rate and probability):
            raise TypeError("A life table needs either `rate` or `probability`: the name of one of its columns.")
        groups = [by] if isinstance(by, str) else list(by)
        self.time_unit = time_unit
        self.age = age
        self.year = year
        self.columns = [age, *groups] if year is None else [age, *groups, year]
        frame = _read(table, [*self.columns, measure], numeric=[*self.clocks, measure])

        self.levels = {name: pd.Index(frame[name].unique()) for name in groups}
        for name in self.clocks:
            self.levels[name] = pd.Index(np.unique(frame[name]))
        ages = self.levels[age].to_numpy()
        _require_even_steps(age, ages[ages >= _END_OF_INFANCY] if ages[-1] > _END_OF_INFANCY else ages)
        if year is not None:
            _require_even_steps(year, self.levels[year].to_numpy())
        self._require_each_cell_once(frame)

        values = frame[measure].to_numpy()
        if probability and np.diff(ages).max(initial=0) > 1:
            raise DataError(
                f"The life table has bands of age, so '{probability}' may be the probability for a year or for a whole "
                "band. Give its deaths per person-year in `rate`."
            )
        self._require_in_range(frame, measure, below=1.0 if probability else np.inf)
        self.yearly_rates = np.empty([len(self.levels[name]) for name in self.columns])
        cells = tuple(self.levels[name].get_indexer(frame[name]) for name in self.columns)
        self.yearly_rates[cells] = -np.log1p(-values) if probability else values

    @property
    def clocks(self) -> list[str]:
        """The columns that move with time: the age, and any year."""
        return [self.age] if self.year is None else [self.age, self.year]

    def __call__(self, *values: Any, **named: Any) -> Array:
        """The rates, per unit of the model's time, at some values of the table's columns."""
        given = self._by_column(values, named)
        cells = []
        for name in self.columns:
            if name in self.clocks:
                cells.append(self._band_of(name, np.asarray(given[name], float)))
            else:
                cells.append(self._level_of(name, given[name]))
        return self.yearly_rates[tuple(cells)] * YEARS_IN[self.time_unit]

    def clocks_in(self, call: ast.Call) -> dict[str, ast.expr]:
        """What a formula's call of the table gives for the age, and for any year."""
        given = self._by_column(call.args, keywords_of(call))
        return {name: given[name] for name in self.clocks}

    def end_of(self, clock: str) -> float:
        """Where the last age or the last year would end, were it as long as the one before."""
        starts = self.levels[clock]
        return float(2 * starts[-1] - starts[-2] if len(starts) > 1 else starts[-1] + 1)

    def state(self) -> dict[str, Any]:
        """What a file holds of it."""
        return {
            "columns": self.columns,
            "has_years": self.year is not None,
            "levels": [[columns.plain(level) for level in self.levels[name]] for name in self.columns],
            "yearly_rates": self.yearly_rates.ravel(),
            "time_unit": self.time_unit,
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "LifeTable":
        """The table that a file holds, which is checked as a new one is."""
        names = list(state["columns"])
        rates = state["yearly_rates"]
        if np.prod([len(levels) for levels in state["levels"]], dtype=float) != len(rates):
            raise ValueError("a life table lacks some rates")
        rate = "/".join(names) + " rate"  # which is none of the other columns
        frame = pd.MultiIndex.from_product(state["levels"], names=names).to_frame(index=False).assign(**{rate: rates})
        year = names.pop() if state["has_years"] else None
        return cls(frame, rate=rate, age=names[0], by=names[1:], year=year, time_unit=state["time_unit"])

    def __repr__(self) -> str:
        described = []
        for name in self.columns:
            levels = self.levels[name]
            listed = f"{levels[0]:g} to {levels[-1]:g}" if name in self.clocks else some(levels)
            described.append(f"{name}: {listed}")
        return f"LifeTable({'; '.join(described)}; time in {self.time_unit})"

    def _by_column(self, values: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of a call, by the table's columns."""
        given = dict(zip(self.columns, values)) | dict(named)
        if len(values) + len(named) != len(self.columns) or set(given) != set(self.columns):
            raise DataError(f"The life table takes one value for each of {', '.join(self.columns)}, in that order.")
        return given

    def _band_of(self, clock: str, values: Array) -> Array:
        starts = self.levels[clock].to_numpy()
        is_outside = ~(np.isfinite(values) & (values >= starts[0]))
        if is_outside.any():
            raise DataError(
                f"The life table's '{clock}' starts at {starts[0]:g}, but a rate is needed at "
                f"{values[is_outside].min():g}. Add rows to it, or see that it is called with "
                f"{', '.join(self.columns)}, in that order."
            )
        return np.searchsorted(starts, values, side="right") - 1

    def _level_of(self, name: str, values: Any) -> Array:
        column = values if isinstance(values, pd.Series) else np.ravel(np.asarray(values, object))
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        places = {level: place for place, level in enumerate(self.levels[name])}
        unknown = [columns.plain(label) for label in labels if label not in places]
        if unknown:
            raise DataError(
                f"The life table's '{name}' has no {some(map(repr, unknown))}; it has "
                f"{some(repr(columns.plain(level)) for level in places)}. Code it in the same way in both tables, and "
                f"call it with {', '.join(self.columns)}, in that order."
            )
        return np.array([places[label] for label in labels], int)[codes].reshape(np.shape(values))

    def _require_each_cell_once(self, frame: pd.DataFrame) -> None:
        keys = frame[self.columns]
        repeated = keys[keys.duplicated()]
        if len(repeated):
            raise DataError(
                f"The life table has several rows for {self._cell(repeated.iloc[0].tolist())}. Keep one, or name the "
                "column that tells them apart in `by` or `year`."
            )
        levels = [self.levels[name] for name in self.columns]
        lacking = np.prod([len(values) for values in levels], dtype=float) - len(keys)
        if lacking:
            present = set(keys.itertuples(index=False, name=None))
            first = next(cell for cell in product(*levels) if cell not in present)
            raise DataError(f"The life table lacks {counted(lacking, 'row')}, the first for {self._cell(first)}.")

    def _require_in_range(self, frame: pd.DataFrame, measure: str, below: float) -> None:
        faulty = frame[(frame[measure] < 0) | (frame[measure] >= below)]
        if faulty.empty:
            return
        value = faulty[measure].iloc[0]
        rule = "It must be zero or more." if value < 0 else "A probability is below 1, and is not per 100 or 1,000."
        if value == 1:
            rule = "That is an infinite rate. If it closes the table, leave out that age: the one before then holds on."
        cell = self._cell(faulty[self.columns].iloc[0].tolist())
        raise DataError(f"The life table's '{measure}' is {value:g} for {cell}. {rule}")

    def _cell(self, values: Sequence[Any]) -> str:
        """A row as a message names it."""
        texts = [f"{value:g}" if name in self.clocks else str(value) for name, value in zip(self.columns, values)]
        return ", ".join(f"{name} {text}" for name, text in zip(self.columns, texts))


def _read(table: Any, names: Sequence[str], numeric: Sequence[str]) -> pd.DataFrame:
    """A table's columns, without gaps, and with some of them as finite numbers."""
    frame = columns.with_index_as_columns(as_frame("table", table, names))
    if len(set(names)) < len(names):
        raise DataError(f"A life table's columns must differ, but they are {', '.join(names)}.")
    read = {}
    for name in names:
        if name not in frame:
            advice = " For a table of one period, pass year=None." if name == "year" else ""
            raise DataError(f"The life table has no column '{name}'. {closest_column(name, frame.columns)}{advice}")
        values = frame[name].reset_index(drop=True)
        is_missing = columns.is_missing(values)
        if is_missing.any() or values.empty:
            raise DataError(f"The life table's '{name}' lacks a value (rows {some(np.flatnonzero(is_missing))}).")
        read[name] = _as_numbers(name, values) if name in numeric else values.astype(object)
    return pd.DataFrame(read)


def _as_numbers(name: str, values: pd.Series) -> Array:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    is_faulty = ~np.isfinite(numbers)
    if is_faulty.any():
        raise DataError(
            f"The life table's '{name}' has {some(map(repr, values[is_faulty]))}, but must be finite numbers. A band "
            "such as '85+' or '1990-94' goes by its first value."
        )
    return numbers


def _require_even_steps(name: str, starts: Array) -> None:
    """Refuse an age or a year that is skipped."""
    steps = np.diff(starts)
    is_gap = ~np.isclose(steps, steps.min(initial=np.inf))
    if is_gap.any():
        place = is_gap.argmax()
        raise DataError(
            f"The life table's '{name}' goes in steps of {steps.min():g}, but skips from {starts[place]:g} to "
            f"{starts[place + 1]:g}. Add the rows between them."
        )


def life_tables_in(context: Mapping[str, Any]) -> dict[str, LifeTable]:
    """Those that a model's `context` holds, by name."""
    return {name: value for name, value in context.items() if isinstance(value, LifeTable)}


def is_constant_between_cuts(node: ast.AST, formulas: Formulas) -> bool:
    """Whether an expression reads the time through life tables alone, if at all."""
    if formulas.time not in names_in(node) or callee(node) in life_tables_in(formulas.context):
        return True
    if isinstance(node, ast.Name):
        return False
    return all(is_constant_between_cuts(part, formulas) for part in ast.iter_child_nodes(node))

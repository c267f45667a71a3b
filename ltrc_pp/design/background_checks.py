"""Checks of a background rate and of its life tables against the fitted subjects."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.life_tables import YEARS_IN, LifeTable, life_tables_in
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.background import expected_events
from ltrc_pp.design.design import Design, columns_at
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.errors import DataWarning, FormulaError, counted, some, warn
from ltrc_pp.formulas.expressions import Expression, callee, names_in
from ltrc_pp.formulas.formulas import Formulas

# By this share an age may run faster or slower than time, as it does under a year of 365 days or a month of 30.
_PACE_TOLERANCE = 0.02
# A background is doubted if it alone would give as few events as were seen with less than this chance.
_UNLIKELY = 1e-3


class _Clock(NamedTuple):
    """The age or the year in one call of a life table."""

    table: LifeTable
    column: str
    expression: Expression


def _clocks_in(formulas: Formulas, rate: Expression) -> Iterator[_Clock]:
    tables = life_tables_in(formulas.context)
    for call in rate.calls:
        if table := tables.get(callee(call)):
            for column, node in table.clocks_in(call).items():
                yield _Clock(table, column, Expression(ast.unparse(node), node, rate.memory))


def _values(formulas: Formulas, cohort: Cohort, clock: _Clock, spells: Spells, time: Array) -> Array:
    """An age or a year at some times, with the covariates that each interval ends with."""
    columns = columns_at(formulas, cohort, [clock.expression], spells.subject, spells.stop) | {formulas.time: time}
    return numbers_of(clock.expression, columns, formulas.context, len(time))


def check_life_tables(formulas: Formulas, cohort: Cohort) -> None:
    """Refuse a life table outside `background()`, and an age or a year that does not keep pace with time."""
    rates = [cause.background for cause in formulas.causes if cause.background]
    for expression in [*formulas.expressions, *formulas.fixed_factors]:
        for name in life_tables_in(formulas.context):
            if name in expression.names or (expression.calls_any({name}) and not expression.is_among(rates)):
                raise FormulaError(
                    f"'{expression.text}': a life table is called inside background(), as in "
                    f"background({name}(age + {formulas.time}, sex, year + {formulas.time}))."
                )
    spells = cohort.spells.within(-np.inf, np.inf)
    for rate in rates:
        for clock in _clocks_in(formulas, rate):
            is_one_period = clock.column == clock.table.year and formulas.time not in names_in(clock.expression.tree)
            if not is_one_period:
                _require_pace(formulas, cohort, clock, spells)


def _require_pace(formulas: Formulas, cohort: Cohort, clock: _Clock, spells: Spells) -> None:
    at_start = _values(formulas, cohort, clock, spells, spells.start)
    at_stop = _values(formulas, cohort, clock, spells, spells.stop)
    pace = np.median((at_stop - at_start) / (spells.stop - spells.start))
    unit = clock.table.time_unit
    if abs(pace / YEARS_IN[unit] - 1) > _PACE_TOLERANCE:
        passed = formulas.time if unit == "years" else f"{formulas.time} / {1 / YEARS_IN[unit]:.5g}"
        raise FormulaError(
            f"The life table's '{clock.column}' is '{clock.expression.text}', which rises by {pace:.3g} in each unit "
            f"of '{formulas.time}'. With time_unit='{unit}' it must rise by {YEARS_IN[unit]:.3g}: write its value at "
            f"time 0, in years, + {passed}. If time is not in {unit}, give the table another `time_unit`."
        )


def warn_of_background(design: Design, cohort: Cohort, index: int) -> None:
    """Warn of follow-up beyond a life table, and of a background that alone gives more events than there were."""
    formulas = design.formulas
    cause = design.causes[index]
    rate = cause.formula.background
    if rate is None:
        return
    process = cohort.processes[index]
    spells = process.probably_at_risk
    for clock in _clocks_in(formulas, rate):
        reached = _values(formulas, cohort, clock, spells, spells.stop)
        beyond = np.unique(spells.subject[reached > clock.table.end_of(clock.column)])
        if len(beyond):
            warn(
                f"The life table's last '{clock.column}' is {clock.table.levels[clock.column][-1]:g}, but follow-up "
                f"reaches {reached.max():.5g} (ids {some(cohort.ids[beyond])}). Its last rates are used from there on.",
                DataWarning,
            )

    is_counted = cohort.weights > 0
    expected = expected_events(design, cause, cohort, spells)[is_counted[spells.subject]].sum()
    observed = np.count_nonzero(is_counted[process.subject])
    if special.pdtr(observed, expected) < _UNLIKELY:
        warn(
            f"background({rate.text}) alone would give {counted(round(expected), 'event')}, but there were "
            f"{observed:,}, and an excess cannot be negative. The rate must be per person and per unit of "
            f"'{formulas.time}', and that of people like these.",
            DataWarning,
        )

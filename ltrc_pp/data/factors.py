"""Reading the outcomes of a user's factors from the tables, with an account of every one that is left out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.data.sources import Sources
from ltrc_pp.data.times import snap
from ltrc_pp.errors import DataError, closest_column, counted, some
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.formulas.formulas import Formulas

# If so many subjects have several outcomes and nobody's differ, they are taken for one value that is repeated.
_MANY_REPEATING = 10


def with_fitted_outcomes(
    cohort: Cohort, sources: Sources, visitor: Array, formulas: Formulas, *, keep_later: bool
) -> Cohort:
    """Add each factor's outcomes, for a fit. `visitor` is each visit's subject, or −1 if it is left out."""
    reader = _OutcomeReader(cohort, sources, visitor, formulas, notes=[])
    further = []
    for factor in formulas.further:
        rows = reader.read(factor)
        is_later = rows.time > cohort.exit[rows.subject]
        if is_later.any() and not keep_later:
            ids = some(cohort.ids[rows.subject[is_later]])
            reader.notes.append(f"{counted(is_later.sum(), 'value')} of '{factor.outcome}' after exit (ids {ids})")
            rows = rows.select(~is_later)
        if not cohort.weights[rows.subject].any():
            raise DataError(f"The tables have no usable value of '{factor.outcome}'. {' '.join(reader.notes)}".strip())
        _refuse_one_value_repeated(factor, rows)
        further.append(rows)
    return replace(cohort, further=tuple(further), left_out=(*cohort.left_out, *reader.notes))


def with_new_outcomes(cohort: Cohort, sources: Sources, visitor: Array, formulas: Formulas) -> Cohort:
    """The same for a prediction, whose tables may lack an outcome's column."""
    reader = _OutcomeReader(cohort, sources, visitor, formulas, notes=[])
    further = []
    for factor in formulas.further:
        table, _ = reader.home_of(factor)
        if factor.outcome not in table:
            reader.notes.append(
                f"every '{factor.outcome}', as `{table.name}` has no such column, not even an empty one"
            )
        is_recorded = factor.outcome in table and not columns.is_missing(table[factor.outcome]).all()
        further.append(reader.read(factor) if is_recorded else FactorRows.none(len(factor.columns)))
    return replace(cohort, further=tuple(further), left_out=(*cohort.left_out, *reader.notes))


def _refuse_one_value_repeated(factor: FactorFormula, rows: FactorRows) -> None:
    """One long table repeats a subject's only value on all of their rows, where it would count many times."""
    by_subject = pd.Series(rows.outcome).groupby(rows.subject).agg(["size", "nunique", "first"])
    several = by_subject[by_subject["size"] > 1]
    if len(several) >= _MANY_REPEATING and several["nunique"].max() == 1 and several["first"].nunique() > 1:
        raise DataError(
            f"In `visits`, nobody's '{factor.outcome}' differs between their rows, and each row would count as a "
            "measurement of its own. For one value per subject, give the factor a `time` at which it was recorded."
        )


@dataclass
class _OutcomeReader:
    """Reads each factor's rows for the subjects of a cohort, and adds to the `notes` on what is left out."""

    cohort: Cohort
    sources: Sources
    visitor: Array
    formulas: Formulas
    notes: list[str]

    def home_of(self, factor: FactorFormula) -> tuple[Table, Array]:
        """The table that should have a factor's outcomes, and the subject of each of its rows."""
        return (self.sources.visits, self.visitor) if factor.is_at_visits else self._of_subjects

    @property
    def _of_subjects(self) -> tuple[Table, Array]:
        """The table with the subjects' own columns, as the user gave it, and the subject of each of its rows."""
        sources = self.sources
        place_in_cohort = self.cohort.ids.get_indexer(sources.ids)
        if sources.subjects.name == sources.visits.name:
            return sources.visits, columns.by_code(place_in_cohort, sources.visit_subject, gap=-1)
        return sources.subjects, columns.by_code(place_in_cohort, sources.row_subject, gap=-1)

    def read(self, factor: FactorFormula) -> FactorRows:
        """The rows that have an outcome, a time and all columns."""
        self._require_outcome(factor)
        rows = self._at_visits(factor) if factor.is_at_visits else self._once_each(factor)
        rows = rows.select((rows.subject >= 0) & ~np.isnan(rows.outcome))
        names = [factor.outcome, str(factor.time), *factor.columns]
        values = np.column_stack([rows.outcome, rows.time, rows.columns])
        for name, column in zip(names, values.T):
            if np.isinf(column).any() and name not in factor.columns:
                ids = some(self.cohort.ids[rows.subject[np.isinf(column)]])
                raise DataError(f"'{name}' is not finite (ids {ids}). Correct it, or set it to missing.")
        gaps = np.isnan(values)
        is_lost = gaps.any(axis=1)
        if is_lost.any():
            lacking = some(repr(name) for name, has_gap in zip(names, gaps.any(axis=0)) if has_gap)
            ids = some(self.cohort.ids[rows.subject[is_lost]])
            self.notes.append(f"{counted(is_lost.sum(), 'value')} of '{factor.outcome}' without {lacking} (ids {ids})")
        rows = rows.select(~is_lost)
        return rows.select(np.argsort(pairs(rows.subject, rows.time), kind="stable"))

    def _require_outcome(self, factor: FactorFormula) -> None:
        table, _ = self.home_of(factor)
        name = factor.outcome
        if name in table:
            return
        if factor.is_at_visits and name in self.sources.subjects:
            raise DataError(
                f"'{name}' is in `subjects`, so its factor needs a `time` at which it was recorded: a number, or a "
                "column such as that of entry. A prediction from an earlier landmark then leaves it out."
            )
        advice = "Leave out the factor's `time`." if name in self.sources.visits else ""
        advice = advice or closest_column(name, table.frame.columns)
        raise DataError(f"`{table.name}` has no column '{name}', the outcome of a factor. {advice}")

    def _at_visits(self, factor: FactorFormula) -> FactorRows:
        """A row for each visit. One without a time is among the visits that are left out."""
        visits = self.sources.visits
        time = self.sources.time
        subject = np.where(np.isnan(time), -1, self.visitor)
        given = []
        for name in factor.columns:
            if name in visits or name not in self.sources.subjects:
                given.append(columns.numbers(visits, name))
            else:
                given.append(columns.by_code(self._by_subject(name), subject, gap=np.nan))
        return FactorRows(subject, time, columns.numbers(visits, factor.outcome), _side_by_side(given, len(time)))

    def _once_each(self, factor: FactorFormula) -> FactorRows:
        """A row for each subject."""
        count = len(self.cohort)
        time = self._times(factor.time) if isinstance(factor.time, str) else np.full(count, factor.time, float)
        time = snap(time, np.append(self.cohort.entry, self.cohort.exit[np.isfinite(self.cohort.exit)]))
        given = _side_by_side([self._by_subject(name) for name in factor.columns], count)
        return FactorRows(np.arange(count), time, self._by_subject(factor.outcome), given)

    def _times(self, name: str) -> Array:
        """Each subject's time in a column. Of start-stop rows, the first start or the last stop is meant."""
        rows = self.formulas.rows
        if name == rows.entry.column:
            return self.cohort.entry
        if name != rows.exit.column:
            return self._by_subject(name)
        table, subject = self._of_subjects
        stops = pd.Series(columns.numbers(table, name)).groupby(subject).max()
        return stops.reindex(range(len(self.cohort))).to_numpy()

    def _by_subject(self, name: str) -> Array:
        """Each subject's one value in a column, which any of their rows may have."""
        table, subject = self._of_subjects
        values = columns.numbers(table, name)
        differs = columns.varies_within(values, subject) & (subject >= 0)
        if differs.any():
            raise DataError(
                f"{table.where(name, differs)} differs between a subject's rows, but a factor needs one value of it. "
                "For several, put the column in `visits`, and give the factor no `time`."
            )
        return pd.Series(values).groupby(subject).first().reindex(range(len(self.cohort))).to_numpy()


def _side_by_side(given: list[Array], rows: int) -> Array:
    return np.column_stack([np.empty((rows, 0)), *given])

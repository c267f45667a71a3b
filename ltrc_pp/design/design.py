"""What a model's formulas mean once they have seen the data: columns, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.baselines import Baseline, Step
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.knots import Choice, check_knots, choose_baseline
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.errors import DataError, FormulaError, closest, some
from ltrc_pp.formulas.evaluation import as_column, evaluate, learn, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula, MarkerTerm
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula


@dataclass(frozen=True)
class MarkerDesign:
    """A marker's x(t) and z(t)."""

    formula: MarkerFormula
    fixed: Matrix
    random: tuple[Matrix, ...]  # one per bracket

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        """The fixed matrix, then the random ones."""
        return (self.fixed, *self.random)

    @property
    def random_names(self) -> list[str]:
        """The labels of the random effects."""
        return [name for matrix in self.random for name in matrix.names]

    def evaluate(self, columns: Mapping[str, Any], length: int) -> Path:
        """x and z on some rows."""
        fixed = self.fixed.evaluate(columns, length)
        same = [matrix.terms for matrix in self.random] == [self.fixed.terms] and not self.fixed.skipped
        return Path(fixed, fixed if same else self.evaluate_random(columns, length))

    def evaluate_random(self, columns: Mapping[str, Any], length: int) -> Array:
        """z on some rows."""
        return np.hstack([np.empty((length, 0)), *(matrix.evaluate(columns, length) for matrix in self.random)])

    def effect(self, which: int | str) -> int:
        """The place of one of the random effects, which is given by that place or by name."""
        name, names = self.formula.name, [_bare(each) for each in self.random_names]
        if isinstance(which, int) and which < len(names):
            return which
        if (wanted := _bare(str(which).removeprefix(f"{name}: "))) in names:
            return names.index(wanted)
        advice = closest(which, self.random_names) if isinstance(which, str) else f"It has {len(names)}, from 0 up."
        raise FormulaError(f"'{name}' has no random effect {which!r}. {advice}")


def _bare(label: str) -> str:
    return label.replace("`", "").replace(" ", "")


@dataclass(frozen=True)
class CauseDesign:
    """A cause's linear predictor: the formula's columns, then those of each stratum's baseline."""

    formula: CauseFormula
    covariates: Matrix  # its first column is the intercept, which the baseline replaces
    strata: tuple[str, ...]  # ("",) when there are none
    baselines: tuple[Baseline, ...]  # one per stratum

    @property
    def is_step(self) -> bool:
        """Whether the baselines are step functions."""
        return isinstance(self.baselines[0], Step)

    @property
    def names(self) -> list[str]:
        """The labels of the formula's columns."""
        return self.covariates.names[1:]

    @property
    def baseline_names(self) -> list[str]:
        """The labels of the baselines' columns."""
        return [
            f"{stratum}: {label}" if stratum else label
            for stratum, baseline in zip(self.strata, self.baselines)
            for label in baseline.labels
        ]

    @cached_property
    def products(self) -> tuple[tuple[MarkerTerm, ...], ...]:
        """For each column, the marker terms that it multiplies."""
        known = self.formula.marker_terms
        own = [tuple(known[text] for text in texts if text in known) for texts in self.covariates.column_factors[1:]]
        return (*own, *[()] * len(self.baseline_names))

    @cached_property
    def after(self) -> tuple[bool, ...]:
        """Marks the columns that are zero until the hazard's illness has happened."""
        own = [not set(self.formula.after).isdisjoint(texts) for texts in self.covariates.column_factors[1:]]
        return (*own, *[False] * len(self.baseline_names))

    @property
    def when_ill(self) -> "CauseDesign":
        """The hazard of someone who has that illness."""
        return replace(self, formula=replace(self.formula, after={}))

    @property
    def penalty(self) -> Array:
        """The matrix P of the penalty c'Pc/2 on all of the cause's coefficients."""
        return block_diag(np.zeros((len(self.names),) * 2), *(each.penalty for each in self.baselines))

    def baseline_place(self, stratum: int) -> slice:
        """Where one stratum's baseline is among the columns."""
        first = len(self.names) + sum(len(each.labels) for each in self.baselines[:stratum])
        return slice(first, first + len(self.baselines[stratum].labels))

    def baseline_columns(self, stratum: Array, time: Array) -> Array:
        """Each stratum's baseline columns, which are zero in the other strata."""
        return np.hstack(
            [each.columns(time) * (stratum == index)[:, None] for index, each in enumerate(self.baselines)]
        )


@dataclass(frozen=True)
class Design:
    """All that is needed to turn tables into arrays, for the fitted subjects and for new ones."""

    formulas: Formulas
    markers: tuple[MarkerDesign, ...]
    causes: tuple[CauseDesign, ...]
    kinds: Mapping[str, str | list[Any]]  # per covariate, "number", "flag" or its levels
    time_scale: float  # the span of the follow-up

    @property
    def steps(self) -> list[int]:
        """The causes whose baselines are step functions."""
        return [index for index, cause in enumerate(self.causes) if cause.is_step]

    @property
    def random_names(self) -> list[str]:
        """The labels of all random effects."""
        own = [f"{marker.formula.name}: {name}" for marker in self.markers for name in marker.random_names]
        return own + [f"{self.causes[index].formula.name}: Intercept" for index in self.formulas.frail]

    @property
    def random_blocks(self) -> tuple[int, ...]:
        """Random effects with one number here may correlate. The first `|` brackets of all formulas share one."""
        blocks: list[int] = []
        for marker, leader in zip(self.markers, self.formulas.leaders):
            joined = False
            for bracket, matrix in zip(marker.formula.random, marker.random):
                own, size = len(blocks) + 1, len(matrix.names)
                blocks += [own if joined else -leader] * size if bracket.correlated else range(own, own + size)
                joined |= bracket.correlated
        for frailty in filter(None, (cause.frailty for cause in self.formulas.causes)):
            blocks.append(0 if frailty.correlated else len(blocks) + 1)
        return tuple(blocks)

    def paths(self, cause: CauseDesign) -> tuple[MarkerTerm, ...]:
        """The paths whose designs a cause's rows hold."""
        return tuple(self.formulas.paths(cause.formula))


def columns_at(formulas: Formulas, cohort: Cohort, parts: Sequence[Any], subject: Array, time: Array) -> dict[str, Any]:
    """What some expressions read, for these subjects at these times."""
    return {formulas.time: time, **cohort.at(formulas.covariates(parts), subject, time)}


def columns_at_visits(formulas: Formulas, cohort: Cohort, marker: int) -> tuple[Array, dict[str, Any]]:
    """The visits that count for a marker, and what its formula reads there."""
    rows = np.flatnonzero(~np.isnan(cohort.responses[marker]))
    names = formulas.covariates(formulas.markers[marker].factors)
    return rows, {formulas.time: cohort.visit_time[rows], **cohort.at_visits(names, rows)}


def strata_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """The number of each subject's stratum."""
    codes, labels = _label_strata(design.formulas, cause.formula, cohort, subject, time)
    if unseen := [label for label in labels if label not in cause.strata]:
        raise DataError(f"The fit has no stratum {some(unseen)}; it has {some(cause.strata)}.")
    return np.array([cause.strata.index(label) for label in labels], dtype=int)[codes]


def require_finite(values: Array, names: Sequence[str], ids: pd.Index, subject: Array, where: str) -> None:
    """Refuse a design matrix with a value that is not finite."""
    if not (finite := np.isfinite(values)).all():
        column = int(np.argmin(finite.all(axis=0)))
        raise DataError(
            f"'{names[column]}' is not finite {where} (ids {some(ids[subject[~finite[:, column]]])}). Correct the "
            "values in `visits` or `subjects`, or use a transformation that is defined for them."
        )


def learn_design(formulas: Formulas, cohort: Cohort, baselines: Sequence[Choice]) -> Design:
    """Fix a model's knots, levels and strata on the fitted data."""
    kinds = {
        name: _kind(values) for frame in (cohort.spell_columns, cohort.visit_columns) for name, values in frame.items()
    }
    markers = tuple(_learn_marker(formulas, cohort, index) for index in range(len(formulas.markers)))
    causes = tuple(_learn_cause(formulas, cohort, index, choice) for index, choice in enumerate(baselines))
    return check_design(Design(formulas, markers, causes, kinds, float(cohort.exit.max() - cohort.entry.min())))


def check_design(design: Design) -> Design:
    """Refuse a design beyond the limits, or one that names a random effect that it lacks."""
    text, matrices = design.formulas.markers[0].text, [matrix for each in design.markers for matrix in each.matrices]
    require_within(len(design.random_names), "random effects", text)
    require_within(max(len(each.knots) for cause in design.causes for each in cause.baselines), "knots", "the baseline")
    hazards = sum(1 + len(cause.names) + sum(len(each.labels) for each in cause.baselines) for cause in design.causes)
    require_within(sum(len(matrix.names) for matrix in matrices) + hazards, "columns", text)
    for path in (path for cause in design.causes for path in design.paths(cause) if path.function == "effect"):
        design.markers[path.marker].effect(path.effect)
    return design


def _kind(values: pd.Series) -> str | list[Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.tolist()
    return "flag" if isinstance(values.dtype, pd.BooleanDtype) else "number"


def _learn_marker(formulas: Formulas, cohort: Cohort, index: int) -> MarkerDesign:
    formula = formulas.markers[index]
    if not formula.fixed:
        raise FormulaError(f"'{formula.text}' has no fixed effect. Keep the intercept, or add a term.")
    rows, columns = columns_at_visits(formulas, cohort, index)
    parts = formula.parts
    trained = {terms: untrained(terms, formulas.context).trained(columns, len(rows)) for terms in dict.fromkeys(parts)}
    _learn_extras(formula.extras, columns, formulas)
    fixed = replace(trained[parts[0]], skipped=int(formula.ordinal))
    return MarkerDesign(formula, fixed, tuple(trained[terms] for terms in parts[1:]))


def _learn_extras(extras: Sequence[Expression], columns: Mapping[str, Any], formulas: Formulas) -> None:
    for each in extras:
        learn(each, columns, formulas.context, is_term=True)
        require_by_row(each, "it would mean something else on another table")


def _learn_cause(formulas: Formulas, cohort: Cohort, index: int, choice: Choice) -> CauseDesign:
    formula, course = formulas.causes[index], cohort.courses[index]
    spells = course.at_risk
    if formula.outcome.kind == "Interval" and choice.kind == "step":
        raise FormulaError(
            f"The times of '{formula.name}' are only known to lie in intervals, which leaves a step baseline nowhere "
            "to jump. Give it a smooth one, with baseline='weibull', 'piecewise', 'spline' or 'penalized_spline'."
        )
    columns = columns_at(formulas, cohort, formula.factors, spells.subject, spells.stop)
    covariates = untrained(formula.terms, formulas.context, formula.placeholders).trained(columns, len(spells.stop))
    for term in formula.terms:
        for factor in term:
            if not any(factor.text in texts for texts in covariates.column_factors):
                raise DataError(f"The hazard covariate '{factor.text}' is constant in `subjects`. Leave it out.")
    _learn_extras(formula.offsets, columns, formulas)
    learn_strata(formulas, formula, cohort)
    clocked = course.on_clock(spells, course.clock_time)
    check_knots(choice, clocked.start.min(), clocked.stop.max(), formula.name)
    codes, labels = _label_strata(formulas, formula, cohort, spells.subject, spells.stop)
    of_events = codes[latest_before(pairs(spells.subject, spells.start), course.subject, course.time)]
    baselines = []
    for code, label in enumerate(labels):
        own, where = clocked.select(codes == code), f"'{formula.name}'" + (f" in stratum {label}" if label else "")
        first, last = float(own.start.min()), float(own.stop.max())
        baselines.append(choose_baseline(choice, course.clock_time[of_events == code], first, last, where))
    return CauseDesign(formula, covariates, tuple(labels), tuple(baselines))


def learn_strata(formulas: Formulas, formula: CauseFormula, cohort: Cohort) -> None:
    """Fix the centres and summaries that a cause's strata are defined by."""
    columns = columns_at(formulas, cohort, formula.strata, cohort.spells.subject, cohort.spells.stop)
    for part in formula.strata:
        if formulas.time in part.names:
            raise FormulaError(f"strata({part.text}) depends on time, but a step baseline already does. Leave it out.")
        learn(part, columns, formulas.context, is_term=False)


def _label_strata(
    formulas: Formulas, formula: CauseFormula, cohort: Cohort, subject: Array, time: Array
) -> tuple[Array, list[str]]:
    codes, labels = np.zeros(len(subject), int), [""]
    columns = columns_at(formulas, cohort, formula.strata, subject, time)
    for part in formula.strata:
        require_by_row(part, "a subject's stratum would depend on who else is in the table")
        own, values = pd.factorize(as_column(part, evaluate(part, columns, formulas.context), len(time)), sort=True)
        if (own < 0).any():
            raise DataError(
                f"strata({part.text}) has no value for ids {some(cohort.ids[subject[own < 0]])}. Correct them."
            )
        if part.column and values.dtype == float:
            values = [int(value) if value.is_integer() else value for value in values]
        present, codes = np.unique(codes * len(values) + own, return_inverse=True)
        labels = [f"{labels[key // len(values)]}, {values[key % len(values)]}".removeprefix(", ") for key in present]
    return codes, labels

"""What a model's formulas mean once they have seen the data: columns, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.baselines import Baseline, Spline, choose_baseline
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.errors import DataError, FormulaError, some
from ltrc_pp.formulas.evaluation import as_column, evaluate, learn, require_by_row
from ltrc_pp.formulas.formulas import CauseFormula, Formulas, MarkerFormula, MarkerTerm
from ltrc_pp.formulas.limits import require_within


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
        random = [
            fixed if matrix.terms == self.fixed.terms else matrix.evaluate(columns, length) for matrix in self.random
        ]
        return Path(fixed, random[0] if len(random) == 1 else np.hstack(random))


@dataclass(frozen=True)
class CauseDesign:
    """A cause's linear predictor: the formula's columns, then those of each stratum's baseline."""

    formula: CauseFormula
    covariates: Matrix  # its first column is the intercept, which the baseline replaces
    strata: tuple[str, ...]  # ("",) when there are none
    baselines: tuple[Baseline, ...]  # one per stratum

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

    @property
    def penalty(self) -> Array:
        """The matrix P of the penalty c'Pc/2 on all of the cause's coefficients."""
        own = [
            each.penalty if isinstance(each, Spline) else np.zeros((len(each.labels),) * 2) for each in self.baselines
        ]
        return block_diag(np.zeros((len(self.names),) * 2), *own)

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
    needs: Mapping[str, tuple[str, ...]]  # which of value, slope and area each kind of marker term reads
    kinds: Mapping[str, str | list[Any]]  # per covariate, "number", "flag" or its levels
    time_scale: float  # the span of the follow-up

    @property
    def is_step(self) -> bool:
        """Whether the baselines are step functions."""
        return self.causes[0].baselines[0].name == "step"

    @property
    def random_names(self) -> list[str]:
        """The labels of all random effects."""
        return [f"{marker.formula.name}: {name}" for marker in self.markers for name in marker.random_names]

    @property
    def random_blocks(self) -> tuple[int, ...]:
        """Random effects with one number here may correlate. The markers' first `|` brackets share one."""
        blocks: list[int] = []
        for marker, leader in zip(self.markers, self.formulas.leaders):
            joined = False
            for bracket, matrix in zip(marker.formula.random, marker.random):
                own, size = len(blocks) + 1, len(matrix.names)
                blocks += [own if joined else -leader] * size if bracket.correlated else range(own, own + size)
                joined |= bracket.correlated
        return tuple(blocks)

    def paths(self, cause: CauseDesign) -> tuple[MarkerTerm, ...]:
        """The values, slopes and areas whose designs a cause's rows hold."""
        terms = [term for product in cause.products for term in product]
        return tuple(
            dict.fromkeys(MarkerTerm(kind, each.marker) for each in terms for kind in self.needs[each.function])
        )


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


def learn_design(formulas: Formulas, cohort: Cohort, baseline: str, needs: Mapping[str, tuple[str, ...]]) -> Design:
    """Fix a model's knots, levels and strata on the fitted data."""
    kinds = {
        name: _kind(values) for frame in (cohort.spell_columns, cohort.visit_columns) for name, values in frame.items()
    }
    markers = tuple(_learn_marker(formulas, cohort, index) for index in range(len(formulas.markers)))
    causes = tuple(_learn_cause(formulas, cohort, index, baseline) for index in range(len(formulas.causes)))
    return check_size(Design(formulas, markers, causes, needs, kinds, float(cohort.exit.max() - cohort.entry.min())))


def check_size(design: Design) -> Design:
    """Refuse a design beyond the limits."""
    text, matrices = design.formulas.markers[0].text, [matrix for each in design.markers for matrix in each.matrices]
    require_within(len(design.random_names), "random effects", text)
    require_within(max(len(each.knots) for cause in design.causes for each in cause.baselines), "knots", "the baseline")
    hazards = sum(1 + len(cause.names) + sum(len(each.labels) for each in cause.baselines) for cause in design.causes)
    require_within(sum(len(matrix.names) for matrix in matrices) + hazards, "columns", text)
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
    return MarkerDesign(formula, trained[parts[0]], tuple(trained[terms] for terms in parts[1:]))


def _learn_cause(formulas: Formulas, cohort: Cohort, index: int, baseline: str) -> CauseDesign:
    formula, spells = formulas.causes[index], cohort.spells
    columns = columns_at(formulas, cohort, formula.factors, spells.subject, spells.stop)
    covariates = untrained(formula.terms, formulas.context, formula.marker_terms).trained(columns, len(spells.stop))
    for term in formula.terms:
        for factor in term:
            if not any(factor.text in texts for texts in covariates.column_factors):
                raise DataError(f"The hazard covariate '{factor.text}' is constant in `subjects`. Leave it out.")
    learn_strata(formulas, formula, cohort)
    codes, labels = _label_strata(formulas, formula, cohort, spells.subject, spells.stop)
    event = spells.is_last & (cohort.cause == index)[spells.subject]
    baselines = []
    for code, label in enumerate(labels):
        own, where = spells.select(codes == code), f"'{formula.name}'" + (f" in stratum {label}" if label else "")
        first, last = float(own.start.min()), float(own.stop.max())
        baselines.append(choose_baseline(baseline, own.stop[event[codes == code]], first, last, where))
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

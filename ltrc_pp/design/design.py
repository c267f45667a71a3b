"""What a model's formulas mean once they have seen the data: columns, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.baselines import BaselineForm, Choice
from ltrc_pp.design.evidence import Evidence, check_knots
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.links import learn_link
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.errors import DataError, FormulaError, closest, some
from ltrc_pp.formulas.evaluation import as_column, evaluate, learn, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm, Node, RandomTerm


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
        """x and z on some rows, without what they read."""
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
    """A cause's columns and baselines. In θ the columns' coefficients come first, and then each stratum's baseline."""

    formula: CauseFormula
    covariates: Matrix  # its first column is the intercept, which the baseline replaces
    strata: tuple[str, ...]  # ("",) when there are none
    baselines: tuple[BaselineForm, ...]  # one per stratum

    @property
    def form(self) -> BaselineForm:
        """The first stratum's baseline, which answers for all whatever does not depend on their data."""
        return self.baselines[0]

    @property
    def names(self) -> list[str]:
        """The labels of the formula's columns."""
        return self.covariates.names[1:]

    @cached_property
    def products(self) -> tuple[tuple[Node, ...], ...]:
        """For each column, the nodes that it multiplies."""
        return self.covariates.products(self.formula.reads)[1:]

    @cached_property
    def after(self) -> tuple[bool, ...]:
        """Marks the columns that are zero until the hazard's illness has happened."""
        own = [not set(self.formula.after).isdisjoint(texts) for texts in self.covariates.column_factors[1:]]
        return tuple(own)

    @property
    def when_ill(self) -> "CauseDesign":
        """The hazard of someone who has that illness."""
        return replace(self, formula=replace(self.formula, after={}))

    def baseline_place(self, stratum: int) -> slice:
        """Where one stratum's baseline is among the cause's entries of θ."""
        first = len(self.names) + sum(len(each.labels) for each in self.baselines[:stratum])
        return slice(first, first + len(self.baselines[stratum].labels))

    def baseline_columns(self, stratum: Array, time: Array) -> Array:
        """Each stratum's baseline columns, which are zero in the other strata."""
        return np.hstack(
            [each.columns(time) * (stratum == index)[:, None] for index, each in enumerate(self.baselines)]
        )

    def first_entries(self, log_rate: float) -> Array:
        """The cause's entries of θ if no term has an effect."""
        return np.concatenate([np.zeros(len(self.names)), *(each.first_entries(log_rate) for each in self.baselines)])

    def baseline_gradient(self, columns: Array, entries: Array) -> Array:
        """The derivatives of log λ in the baselines' entries, from `baseline_columns` and all the cause's entries."""
        widths = np.cumsum([each.width for each in self.baselines])
        by_stratum = zip(self.baselines, np.hsplit(columns, widths[:-1]))
        return np.hstack(
            [each.gradient(own, entries[self.baseline_place(place)]) for place, (each, own) in enumerate(by_stratum)]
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
    def baselines(self) -> list[BaselineForm]:
        """Those of all causes and strata."""
        return [each for cause in self.causes for each in cause.baselines]

    @property
    def smoothed(self) -> bool:
        """Whether the weight of any baseline's penalty is estimated."""
        return any(isinstance(each.penalty, Smoothness) for each in self.baselines)

    @property
    def random_names(self) -> list[str]:
        """The labels of all random effects."""
        own = [f"{marker.formula.name}: {name}" for marker in self.markers for name in marker.random_names]
        return own + [f"{self.causes[index].formula.name}: Intercept" for index in self.formulas.frail]

    @property
    def random_groups(self) -> tuple[int, ...]:
        """Random effects with one number here may correlate. The first `|` brackets of all formulas share one."""
        groups: list[int] = []
        for marker, leader in zip(self.markers, self.formulas.leaders):
            joined = False
            for bracket, matrix in zip(marker.formula.random, marker.random):
                own, size = len(groups) + 1, len(matrix.names)
                groups += [own if joined else -leader] * size if bracket.correlated else range(own, own + size)
                joined |= bracket.correlated
        for frailty in filter(None, (cause.frailty for cause in self.formulas.causes)):
            groups.append(0 if frailty.correlated else len(groups) + 1)
        return tuple(groups)

    def paths(self, own: CauseDesign | MarkerDesign) -> tuple[RandomTerm, ...]:
        """The paths whose designs a cause's rows hold, or a trajectory's own path."""
        return tuple(self.formulas.paths(own.formula))


def columns_at(formulas: Formulas, cohort: Cohort, parts: Sequence[Any], subject: Array, time: Array) -> dict[str, Any]:
    """What some expressions read, for these subjects at these times."""
    return {formulas.time: time, **cohort.at(formulas.covariates(parts), subject, time)}


def columns_at_visits(formulas: Formulas, cohort: Cohort, marker: int) -> tuple[Array, Array, dict[str, Any]]:
    """The subjects and the responses of the visits that count for a trajectory, and what it reads there.

    One that only hazards read is taken at each subject's exit.
    """
    factors, rows = formulas.visit_factors(marker), np.flatnonzero(~np.isnan(cohort.responses[marker]))
    if not any(marker in formulas.seen_through(own) for own in formulas.measured):
        subject = np.arange(len(cohort))
        return subject, np.zeros(len(cohort)), columns_at(formulas, cohort, factors, subject, cohort.exit)
    columns = {formulas.time: cohort.visit_time[rows], **cohort.at_visits(formulas.covariates(factors), rows)}
    return cohort.visit_subject[rows], cohort.responses[marker][rows], columns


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
    text, matrices = design.formulas.text, [matrix for each in design.markers for matrix in each.matrices]
    require_within(len(design.random_names), "random effects", text)
    require_within(max(len(each.knots) for cause in design.causes for each in cause.baselines), "knots", "the baseline")
    hazards = sum(1 + len(cause.names) + sum(len(each.labels) for each in cause.baselines) for cause in design.causes)
    require_within(sum(len(matrix.names) for matrix in matrices) + hazards, "columns", text)
    for path in (path for cause in design.causes for path in design.paths(cause) if isinstance(path, MarkerTerm)):
        if path.function == "effect":
            design.markers[path.marker].effect(path.effect)
    return design


def _kind(values: pd.Series) -> str | list[Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.tolist()
    return "flag" if isinstance(values.dtype, pd.BooleanDtype) else "number"


def _learn_marker(formulas: Formulas, cohort: Cohort, index: int) -> MarkerDesign:
    formula = formulas.markers[index]
    if not (formula.fixed or formula.reads.offsets or (formula.hidden and formula.random)):
        raise FormulaError(f"'{formula.text}' has no fixed effect. Keep the intercept, or add a term.")
    subject, response, columns = columns_at_visits(formulas, cohort, index)
    parts = formula.parts
    trained = {
        terms: untrained(terms, formulas.context, formula.reads).trained(columns, len(subject))
        for terms in dict.fromkeys(parts)
    }
    _learn_extras([*formula.extras, *formula.reads.columns], columns, formulas)
    if formula.link:
        learn_link(formula, response, formulas.context)
    fixed = replace(trained[parts[0]], skipped=formula.dropped)
    return MarkerDesign(formula, fixed, tuple(trained[terms] for terms in parts[1:]))


def _learn_extras(extras: Sequence[Expression], columns: Mapping[str, Any], formulas: Formulas) -> None:
    for each in extras:
        learn(each, columns, formulas.context, is_term=True)
        require_by_row(each, "it would mean something else on another table")


def _learn_cause(formulas: Formulas, cohort: Cohort, index: int, choice: Choice) -> CauseDesign:
    formula, process = formulas.causes[index], cohort.processes[index]
    spells = process.at_risk
    columns = columns_at(formulas, cohort, formula.factors, spells.subject, spells.stop)
    covariates = untrained(formula.terms, formulas.context, formula.reads, formula.after).trained(
        columns, len(spells.stop)
    )
    for term in formula.terms:
        for factor in term:
            if not any(factor.text in texts for texts in covariates.column_factors):
                raise DataError(f"The hazard covariate '{factor.text}' is constant in `subjects`. Leave it out.")
    _learn_extras([*formula.offsets, *formula.reads.columns], columns, formulas)
    learn_strata(formulas, formula, cohort)
    clocked = process.on_clock(spells, process.clock_time)
    check_knots(choice.knots, clocked.start.min(), clocked.stop.max(), formula.name)
    codes, labels = _label_strata(formulas, formula, cohort, spells.subject, spells.stop)
    of_events = codes[latest_before(pairs(spells.subject, spells.start), process.subject, process.time)]
    form, baselines = replace(choice.form, origin=formula.outcome.clock_start), []
    for code, label in enumerate(labels):
        earliest, latest = take(process.bounds, of_events == code)
        evidence = Evidence(
            formula.name, label, formula.outcome, clocked.select(codes == code), earliest, latest, process.last_free
        )
        baselines.append(form.fitted_to(evidence, choice.knots))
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

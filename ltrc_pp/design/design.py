"""What a model's formulas mean once they have seen the data: columns, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.combinations import Combination, find_labels, pasted_labels
from ltrc_pp.design.areas import AREA_PARTS
from ltrc_pp.design.baselines import BaselineChoice, BaselineForm
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.entry import EntryDesign
from ltrc_pp.design.evidence import Evidence, check_knots
from ltrc_pp.design.groups import GroupDesign, group_design
from ltrc_pp.design.inputs import GroupRows, Path
from ltrc_pp.design.links import learn_link
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.penalties import Quadratic, Smoothness, Weighting
from ltrc_pp.design.smooths import Smooth, reweighted, smooths_of, with_first_weights
from ltrc_pp.errors import DataError, FormulaError, closest, some
from ltrc_pp.formulas.brackets import RandomTerms
from ltrc_pp.formulas.evaluation import as_column, evaluate, learn, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm, Node, RandomTerm
from ltrc_pp.formulas.repeated_curves import check_repeated_curves

_STRATA_SEPARATOR = ", "  # between the values in the label of a stratum


@dataclass(frozen=True)
class MarkerDesign:
    """A marker's x(t) and z(t)."""

    formula: MarkerFormula
    fixed: Matrix
    random: tuple[Matrix, ...]  # one per bracket
    smooths: tuple[Smooth, ...] = ()
    groups: tuple[Matrix, ...] = ()  # one per bracket of groups

    @property
    def penalties(self) -> list[Quadratic]:
        """The penalties on γ."""
        return [each.penalty(self.formula.name) for each in self.smooths]

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "MarkerDesign":
        """With these weightings of its penalties, by label."""
        return replace(self, smooths=reweighted(self.smooths, self.formula.name, weightings))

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
    smooths: tuple[Smooth, ...] = ()
    groups: tuple[Matrix, ...] = ()  # one per bracket of groups

    @property
    def penalties(self) -> list[Quadratic]:
        """The penalties on its entries of θ."""
        baselines = (
            each.penalty(label).at(np.r_[self.baseline_place(place)])
            for place, (each, label) in enumerate(zip(self.baselines, self._baseline_labels))
        )
        smooths = (each.penalty(self.formula.name) for each in self.smooths)
        return [*smooths, *(each for each in baselines if each.matrix.any())]

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "CauseDesign":
        """With these weightings of those, by label."""
        baselines = (each.reweighted(label, weightings) for each, label in zip(self.baselines, self._baseline_labels))
        return replace(self, smooths=reweighted(self.smooths, self.formula.name, weightings), baselines=(*baselines,))

    @property
    def _baseline_labels(self) -> list[str]:
        return [f"{self.formula.name}: baseline{f' of {each}' * bool(each)}" for each in self.strata]

    @property
    def group_factors(self) -> list[Expression]:
        """The expressions that its effects of groups multiply."""
        return [factor for matrix in self.groups for factor in matrix.factors]

    @property
    def own_factors(self) -> list[Expression]:
        """All expressions of the tables that it reads itself, and not through a trajectory."""
        return [*self.covariates.factors, *self.formula.offsets, *self.formula.reads.columns, *self.group_factors]

    @property
    def effective_terms(self) -> float:
        """The number of coefficients, in which a smooth counts for what its penalty leaves once that is known."""
        return len(self.names) - sum(each.df_removed for each in self.smooths)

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
    group_levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    classes: ClassDesign | None = None
    entry: EntryDesign | None = None  # under the adjusted likelihood, if there is anything to adjust
    area_parts: int = 1  # into which each smooth piece of a curve is cut for its area

    @property
    def finer_area_parts(self) -> tuple[int, ...]:
        """The finer choices of those, if any formula reads the area of a trajectory that is not linear."""
        terms = (term for part in self.parts for term in self.paths(part) if isinstance(term, MarkerTerm))
        if any(term.function == "area" and self.markers[term.marker].formula.reads.nodes for term in terms):
            return tuple(parts for parts in AREA_PARTS if parts > self.area_parts)
        return ()

    def entry_columns(self, cohort: Cohort) -> Array:
        """What some subjects' distribution of b depends on: (n, ·)."""
        return self.entry.basis.columns(cohort) if self.entry else np.empty((len(cohort), 0))

    def with_entry(self, entry: EntryDesign | None) -> "Design":
        """With b and the latent classes depending on entry in this way, or not at all."""
        return replace(self, entry=entry, classes=self.classes and replace(self.classes, entry=entry))

    @property
    def class_count(self) -> int:
        """The number of latent classes, which is 1 if the model has none."""
        return len(self.classes.levels) if self.classes else 1

    def repeats(self, cause: int) -> int:
        """How often each of a cause's strata has a subject in the augmented cohort."""
        return 1 if _is_by_class(self.formulas, self.causes[cause].formula) else self.class_count

    @cached_property
    def groups(self) -> GroupDesign:
        """The effects that groups of subjects share."""
        formulas = [(own.formula.name, own.formula.groups, own.groups) for own in self.parts]
        return group_design(formulas, self.group_levels)

    @property
    def parts(self) -> list[CauseDesign | MarkerDesign]:
        """The hazards, and then the trajectories."""
        return [*self.causes, *self.markers]

    def group_rows(
        self, own: CauseDesign | MarkerDesign, columns: Array, cohort: Cohort, subject: Array
    ) -> tuple[GroupRows, ...]:
        """What one formula's effects of groups multiply, with where those subjects' own are; nothing if it has none."""
        if not own.groups:
            return ()
        places = self.groups.places(cohort.memberships, len(cohort))[:, self.groups.owned_by(own.formula.name)]
        return (GroupRows(columns, places[subject].astype(float)),)

    @property
    def baselines(self) -> list[BaselineForm]:
        """Those of all causes and strata."""
        return [each for cause in self.causes for each in cause.baselines]

    @property
    def smooths(self) -> list[Smooth]:
        """The smooth terms of all formulas."""
        return [each for own in self.parts for each in own.smooths]

    @property
    def smoothed(self) -> bool:
        """Whether the weight of any penalty is estimated."""
        return any(isinstance(each, Smoothness) for own in self.parts for each in own.penalties)

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "Design":
        """With these weightings of those penalties, by label."""
        markers = tuple(each.reweighted(weightings) for each in self.markers)
        return replace(self, markers=markers, causes=tuple(each.reweighted(weightings) for each in self.causes))

    @property
    def random_names(self) -> list[str]:
        """The labels of all random effects."""
        own = [f"{marker.formula.name}: {name}" for marker in self.markers for name in marker.random_names]
        return own + [f"{self.causes[index].formula.name}: Intercept" for index in self.formulas.frail]

    @property
    def random_owners(self) -> list[str]:
        """The name of each random effect's trajectory, or of its cause if it is a frailty."""
        of_markers = [marker.formula.name for marker in self.markers for _ in marker.random_names]
        return of_markers + [self.causes[index].formula.name for index in self.formulas.frail]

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
    codes, combinations = _strata_values(design.formulas, cause.formula, cohort, subject, time)
    places = find_labels(combinations, cause.strata, _STRATA_SEPARATOR)
    if (places < 0).any():
        unseen = [_STRATA_SEPARATOR.join(values) for values, place in zip(combinations, places) if place < 0]
        raise DataError(f"The fit has no stratum {some(unseen)}; it has {some(cause.strata)}.")
    return places[codes]


def require_finite(values: Array, names: Sequence[str], ids: pd.Index, subject: Array, where: str) -> None:
    """Refuse a design matrix with a value that is not finite."""
    if not (finite := np.isfinite(values)).all():
        column = int(np.argmin(finite.all(axis=0)))
        raise DataError(
            f"'{names[column]}' is not finite {where} (ids {some(ids[subject[~finite[:, column]]])}). Correct the "
            "values in `visits` or `subjects`, or use a transformation that is defined for them."
        )


def learn_design(formulas: Formulas, cohort: Cohort, baselines: Sequence[BaselineChoice]) -> Design:
    """Fix a model's knots, levels and strata on the fitted data."""
    check_repeated_curves(formulas)  # here, since a saved fit that has one must still be read
    kinds = {
        name: _kind(values) for frame in (cohort.spell_columns, cohort.visit_columns) for name, values in frame.items()
    }
    # Knots and centres must not depend on the number of classes, so each subject is taken once, in any class.
    dealt = cohort.in_classes(np.arange(len(cohort)) % cohort.class_count)
    markers = tuple(_learn_marker(formulas, dealt, index) for index in range(len(formulas.markers)))
    causes = tuple(
        _learn_cause(formulas, cohort.augmented if _is_by_class(formulas, own) else dealt, dealt, index, choice)
        for index, (own, choice) in enumerate(zip(formulas.causes, baselines))
    )
    span, levels = (
        cohort.exit.max() - cohort.entry.min(),
        {name: _kind(own) for name, own in cohort.memberships.items()},
    )
    return check_design(Design(formulas, markers, causes, kinds, float(span), levels, _learn_classes(formulas, cohort)))


def _is_by_class(formulas: Formulas, cause: CauseFormula) -> bool:
    return formulas.class_column in formulas.columns(cause.strata)


def _learn_classes(formulas: Formulas, cohort: Cohort) -> ClassDesign | None:
    if (formula := formulas.classes) is None:
        return None
    if len(cohort) <= formula.count:
        raise DataError(f"{len(cohort)} subjects are too few for {formula.count} classes.")
    columns = columns_at(formulas, cohort, formula.factors, np.arange(len(cohort)), cohort.exit)
    matrix = untrained(formula.terms, formulas.context).trained(columns, len(cohort))
    return ClassDesign(formula, matrix, tuple(_kind(cohort.spell_columns[formula.name])))


def check_design(design: Design) -> Design:
    """Refuse a design beyond the limits, or one that names a random effect that it lacks."""
    text, matrices = design.formulas.text, [matrix for each in design.markers for matrix in each.matrices]
    require_within(len(design.random_names) + len(design.groups.effects), "random effects", text)
    require_within(max(len(each.knots) for cause in design.causes for each in cause.baselines), "knots", "the baseline")
    hazards = sum(1 + len(cause.names) + sum(len(each.labels) for each in cause.baselines) for cause in design.causes)
    logits = (design.class_count - 1) * len(design.classes.matrix.names) if design.classes else 0
    require_within(sum(len(matrix.names) for matrix in matrices) + hazards + logits, "columns", text)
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
        learn_link(formula, response, columns, formulas.context)
    fixed = replace(trained[parts[0]], skipped=formula.dropped)
    if smooths := smooths_of(fixed, formula.reads):
        variance = (np.var(response[np.isfinite(response)]) if formula.is_measured else 0.0) or 1.0
        smooths = with_first_weights(smooths, fixed.evaluate(columns, len(subject)), len(cohort) / variance)
    return MarkerDesign(
        formula,
        fixed,
        tuple(trained[terms] for terms in parts[1:]),
        smooths,
        _learn_groups(formula.groups, columns, len(subject), formulas),
    )


def _learn_groups(
    brackets: Sequence[RandomTerms], columns: Mapping[str, Any], length: int, formulas: Formulas
) -> tuple[Matrix, ...]:
    return tuple(untrained(each.terms, formulas.context).trained(columns, length) for each in brackets)


def _learn_extras(extras: Sequence[Expression], columns: Mapping[str, Any], formulas: Formulas) -> None:
    for each in extras:
        learn(each, columns, formulas.context, is_term=True)
        require_by_row(each, "it would mean something else on another table")


def _learn_cause(
    formulas: Formulas, in_strata: Cohort, cohort: Cohort, index: int, choice: BaselineChoice
) -> CauseDesign:
    """`in_strata` has each subject once in every stratum that they may be in."""
    formula, process = formulas.causes[index], cohort.processes[index]
    spells = process.at_risk
    columns = columns_at(formulas, cohort, formula.factors, spells.subject, spells.stop)
    covariates = untrained(formula.terms, formulas.context, formula.reads, formula.after).trained(
        columns, len(spells.stop)
    )
    # A single class has no columns, and is allowed so that one model can be fitted with any number of them.
    terms = [term for term in formula.terms if formulas.class_column not in formulas.columns(term)]
    for factor in (factor for term in terms for factor in term):
        if not any(factor.text in texts for texts in covariates.column_factors):
            raise DataError(f"The hazard covariate '{factor.text}' is constant in `subjects`. Leave it out.")
    _learn_extras([*formula.offsets, *formula.reads.columns], columns, formulas)
    learn_strata(formulas, formula, cohort)
    labels, baselines = _learn_baselines(formulas, in_strata, index, choice)
    if smooths := smooths_of(covariates, formula.reads, 1):
        smooths = with_first_weights(smooths, covariates.evaluate(columns, len(spells))[:, 1:], len(process.subject))
    groups = _learn_groups(formula.groups, columns, len(spells), formulas)
    return CauseDesign(formula, covariates, tuple(labels), tuple(baselines), smooths, groups)


def _learn_baselines(
    formulas: Formulas, cohort: Cohort, index: int, choice: BaselineChoice
) -> tuple[list[str], list[BaselineForm]]:
    """A cause's strata, and the baseline of each."""
    formula, process = formulas.causes[index], cohort.processes[index]
    if _is_by_class(formulas, formula) and choice.form.jumps_at(process.clock_time).any():
        raise FormulaError(
            f"strata({formulas.class_column}) needs a smooth baseline, since each jump of a step baseline would go to "
            f"one class. Use baseline='weibull' or 'spline', or write '+ {formulas.class_column}'."
        )
    spells = process.at_risk
    clocked = process.on_clock(spells, process.clock_time)
    check_knots(choice.knots, clocked.start.min(), clocked.stop.max(), formula.name)
    codes, combinations = _strata_values(formulas, formula, cohort, spells.subject, spells.stop)
    labels = pasted_labels(combinations, _STRATA_SEPARATOR)
    of_events = codes[latest_before(pairs(spells.subject, spells.start), process.subject, process.time)]
    form, baselines = replace(choice.form, origin=formula.outcome.clock_start), []
    for code, label in enumerate(labels):
        earliest, latest = take(process.bounds, of_events == code)
        evidence = Evidence(
            formula.name, label, formula.outcome, clocked.select(codes == code), earliest, latest, process.last_free
        )
        baselines.append(form.fitted_to(evidence, choice.knots))
    return labels, baselines


def learn_strata(formulas: Formulas, formula: CauseFormula, cohort: Cohort) -> None:
    """Fix the centres and summaries that a cause's strata are defined by."""
    columns = columns_at(formulas, cohort, formula.strata, cohort.spells.subject, cohort.spells.stop)
    for part in formula.strata:
        if formulas.time in part.names:
            raise FormulaError(f"strata({part.text}) depends on time, but a step baseline already does. Leave it out.")
        learn(part, columns, formulas.context, is_term=False)


def _strata_values(
    formulas: Formulas, formula: CauseFormula, cohort: Cohort, subject: Array, time: Array
) -> tuple[Array, list[Combination]]:
    """The number of each row's stratum among those that the rows have, and the values that define each of those."""
    codes = np.zeros(len(subject), int)
    combinations: list[Combination] = [()]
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
        combinations = [(*combinations[key // len(values)], f"{values[key % len(values)]}") for key in present]
    return codes, combinations

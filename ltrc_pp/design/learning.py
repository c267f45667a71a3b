"""Learning a `Design` from the data that are to be fitted: columns, levels, knots, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.combinations import pasted_labels
from ltrc_pp.data.parts import most_parts
from ltrc_pp.design.background_checks import check_life_tables
from ltrc_pp.design.baselines import BaselineChoice, BaselineForm
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.design.design import (
    STRATA_SEPARATOR,
    CauseDesign,
    Design,
    MarkerDesign,
    columns_at,
    columns_at_visits,
    is_stratified_by_class,
    strata_values,
)
from ltrc_pp.design.evidence import Evidence, check_knots
from ltrc_pp.design.links import learn_link
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.series import clock_at, places_in_series, times_in_series
from ltrc_pp.design.smooths import smooths_of, with_first_weights
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.brackets import RandomTerms
from ltrc_pp.formulas.evaluation import learn, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.repeated_curves import check_repeated_curves


def learn_design(formulas: Formulas, cohort: Cohort, baselines: Sequence[BaselineChoice]) -> Design:
    """Fix a model's knots, levels and strata on the fitted data."""
    check_repeated_curves(formulas)  # here, since a saved fit that has one must still be read
    check_life_tables(formulas, cohort)
    kinds = _kinds(cohort.spell_columns) | _kinds(cohort.visit_columns)

    # Knots and centres must not depend on the number of classes, so each subject is taken once, in any class.
    dealt = cohort.in_classes(np.arange(len(cohort)) % cohort.class_count)
    markers = tuple(_learn_marker(formulas, dealt, index) for index in range(len(formulas.markers)))
    causes = []
    for index, (formula, choice) in enumerate(zip(formulas.causes, baselines)):
        in_strata = cohort.augmented if is_stratified_by_class(formulas, formula) else dealt
        causes.append(_learn_cause(formulas, dealt, index, choice, in_strata=in_strata))

    design = Design(
        formulas=formulas,
        markers=markers,
        causes=tuple(causes),
        kinds=kinds,
        time_scale=float(cohort.exit.max() - cohort.entry.min()),
        group_levels=_kinds(cohort.memberships),
        classes=_learn_classes(formulas, cohort),
        part_covariates=tuple(cohort.part_covariates),
        shared_covariates=cohort.shared_covariates,
        changing_at_visits=cohort.changing_at_visits,
    )
    design = design.with_sampling(parts=most_parts(cohort))
    scales = tuple(_learn_clock(design, dealt, process) for process in range(len(formulas.processes)))
    return check_design(replace(design, clock_scales=scales))


def _learn_clock(design: Design, cohort: Cohort, process: int) -> ClockScale:
    marker, _ = design.formulas.processes[process]
    places = places_in_series(cohort, [marker])
    clock = clock_at(design, cohort, process, times_in_series(cohort, places))
    return ClockScale.of(clock, is_real=places.marker >= 0, otherwise=design.time_scale)


def _learn_classes(formulas: Formulas, cohort: Cohort) -> ClassDesign | None:
    formula = formulas.classes
    if formula is None:
        return None
    if len(cohort) <= formula.count:
        raise DataError(f"{len(cohort)} subjects are too few for {formula.count} classes.")
    columns = columns_at(formulas, cohort, formula.factors, np.arange(len(cohort)), cohort.exit)
    matrix = untrained(formula.terms, formulas.context).trained(columns, len(cohort))
    levels = tuple(_kind(cohort.spell_columns[formula.name]))
    return ClassDesign(formula, matrix, levels)


def check_design(design: Design) -> Design:
    """Refuse a design beyond the limits, or one that names a random effect that it lacks."""
    text = design.formulas.text
    require_within(len(design.random_names) + len(design.groups.effects), "random effects", text)
    require_within(max(len(baseline.knots) for baseline in design.baselines), "knots", "the baseline")
    require_within(_column_count(design), "columns", text)
    for cause in design.causes:
        for term in design.paths(cause):
            if isinstance(term, MarkerTerm) and term.function == "effect":
                design.markers[term.marker].effect(term.effect)  # raises if there is no such effect
    return design


def _column_count(design: Design) -> int:
    """The number of columns in the trajectories, the hazards, the baselines and the classes' logit together."""
    count = sum(len(matrix.names) for marker in design.markers for matrix in marker.matrices)
    count += sum(1 + len(cause.names) for cause in design.causes)
    count += sum(len(baseline.labels) for baseline in design.baselines)
    if design.classes:
        count += (design.class_count - 1) * len(design.classes.matrix.names)
    return count


def _kinds(table: pd.DataFrame) -> dict[str, str | list[Any]]:
    return {name: _kind(values) for name, values in table.items()}


def _kind(values: pd.Series) -> str | list[Any]:
    """A column's levels if it has any, and otherwise "flag" or "number"."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.tolist()
    return "flag" if isinstance(values.dtype, pd.BooleanDtype) else "number"


def _learn_marker(formulas: Formulas, cohort: Cohort, index: int) -> MarkerDesign:
    formula = formulas.markers[index]
    if not (formula.fixed or formula.reads.offsets or (formula.hidden and formula.differs_by_subject)):
        raise FormulaError(f"'{formula.text}' has no fixed effect. Keep the intercept, or add a term.")
    subject, response, columns = columns_at_visits(formulas, cohort, index)
    length = len(subject)

    # A bracket that has the same terms as the fixed part shares its matrix.
    matrices = {}
    for terms in dict.fromkeys(formula.term_lists):
        matrices[terms] = untrained(terms, formulas.context, formula.reads).trained(columns, length)
    fixed_terms, *random_terms = formula.term_lists
    fixed = replace(matrices[fixed_terms], skipped=formula.dropped)
    random = tuple(matrices[terms] for terms in random_terms[: len(formula.random)])
    of_parts = tuple(matrices[terms] for terms in random_terms[len(formula.random) :])

    _learn_extras([*formula.extras, *formula.reads.columns, *formula.clocks], columns, formulas)
    if formula.link:
        learn_link(formula, response, columns, formulas.context)

    smooths = smooths_of(fixed, formula.reads)
    if smooths:
        information = len(cohort) / _response_variance(formula, response)
        smooths = with_first_weights(smooths, fixed.evaluate(columns, length), information)
    groups = _learn_groups(formula.groups, columns, length, formulas)
    return MarkerDesign(formula=formula, fixed=fixed, random=random, smooths=smooths, groups=groups, of_parts=of_parts)


def _response_variance(formula: MarkerFormula, response: Array) -> float:
    """The variance of a marker's response, or 1 if it has no response or that is constant."""
    if not formula.is_measured:
        return 1.0
    return float(np.var(response[np.isfinite(response)])) or 1.0


def _learn_groups(
    brackets: Sequence[RandomTerms], columns: Mapping[str, Any], length: int, formulas: Formulas
) -> tuple[Matrix, ...]:
    return tuple(untrained(bracket.terms, formulas.context).trained(columns, length) for bracket in brackets)


def _learn_extras(extras: Sequence[Expression], columns: Mapping[str, Any], formulas: Formulas) -> None:
    """Fix the knots and centres of expressions that are in no matrix, such as offsets."""
    for expression in extras:
        learn(expression, columns, formulas.context, is_term=True)
        require_by_row(expression, "it would mean something else on another table")


def _learn_cause(
    formulas: Formulas, cohort: Cohort, index: int, choice: BaselineChoice, in_strata: Cohort
) -> CauseDesign:
    """A cause's design. `cohort` has each subject once, and `in_strata` once in every stratum that they may be in."""
    formula = formulas.causes[index]
    process = cohort.processes[index]
    spells = process.at_risk
    columns = columns_at(formulas, cohort, formula.factors, spells.subject, spells.stop)
    covariates = untrained(formula.terms, formulas.context, formula.reads, formula.after).trained(columns, len(spells))
    _require_columns(formulas, formula, covariates)
    _learn_extras([*formula.offsets, *formula.reads.columns, *formula.background_and_cure], columns, formulas)
    learn_strata(formulas, formula, cohort)
    strata, baselines = _learn_baselines(formulas, in_strata, index, choice)

    smooths = smooths_of(covariates, formula.reads, skipped=1)
    if smooths:
        without_intercept = covariates.evaluate(columns, len(spells))[:, 1:]
        event_count = len(process.subject)
        smooths = with_first_weights(smooths, without_intercept, information=event_count)
    return CauseDesign(
        formula=formula,
        covariates=covariates,
        strata=tuple(strata),
        baselines=tuple(baselines),
        smooths=smooths,
        groups=_learn_groups(formula.groups, columns, len(spells), formulas),
    )


def _require_columns(formulas: Formulas, formula: CauseFormula, covariates: Matrix) -> None:
    """Refuse a hazard's factor that has been coded as no column at all, as one with a single level is."""
    coded = {text for factors in covariates.column_factors for text in factors}
    for term in formula.terms:
        # A single class has no columns, and is allowed so that one model can be fitted with any number of them.
        if formulas.class_column in formulas.columns(term):
            continue
        for factor in term:
            if factor.text not in coded:
                raise DataError(f"The hazard covariate '{factor.text}' is constant in `subjects`. Leave it out.")


def _learn_baselines(
    formulas: Formulas, cohort: Cohort, index: int, choice: BaselineChoice
) -> tuple[list[str], list[BaselineForm]]:
    """A cause's strata, and the baseline of each."""
    formula = formulas.causes[index]
    process = cohort.processes[index]
    if is_stratified_by_class(formulas, formula) and choice.form.jumps_at(process.clock_time).any():
        raise FormulaError(
            f"strata({formulas.class_column}) needs a smooth baseline, since each jump of a step baseline would go to "
            f"one class. Use baseline='weibull' or 'spline', or write '+ {formulas.class_column}'."
        )
    spells = process.at_risk
    clocked = process.on_clock(spells, process.clock_time)
    check_knots(choice.knots, clocked.start.min(), clocked.stop.max(), formula.name)

    stratum_of_spell, combinations = strata_values(formulas, formula, cohort, spells.subject, spells.stop)
    labels = pasted_labels(combinations, STRATA_SEPARATOR)
    spell_of_event = latest_before(pairs(spells.subject, spells.start), process.subject, process.time)
    stratum_of_event = stratum_of_spell[spell_of_event]

    form = replace(choice.form, origin=formula.outcome.clock_start)
    baselines = []
    for stratum, label in enumerate(labels):
        earliest, latest = take(process.bounds, stratum_of_event == stratum)
        evidence = Evidence(
            cause=formula.name,
            stratum=label,
            outcome=formula.outcome,
            at_risk=clocked.select(stratum_of_spell == stratum),
            earliest=earliest,
            latest=latest,
            last_free=process.last_free,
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

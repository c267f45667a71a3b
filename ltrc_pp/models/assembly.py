"""Putting a model together from formulas, tables and families."""

from collections.abc import Sequence
from dataclasses import replace

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import identification
from ltrc_pp.design.background_checks import warn_of_background
from ltrc_pp.design.cells import group_moments
from ltrc_pp.design.cure import check_cures
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis, Sums
from ltrc_pp.design.measurements import Measurements, measure, root_mean_square
from ltrc_pp.design.repeats import check_repeats
from ltrc_pp.design.rows import event_grid
from ltrc_pp.design.truncation import Truncation
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.models.censoring import warn_of_rounded_limits
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.starts.least_squares import first_fits
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study


def assemble(structure: Structure, design: Design, cohort: Cohort, truncation: Truncation) -> Study:
    """Summarize the measurements, and refuse what could not be estimated from them."""
    augmented = cohort.augmented
    measured = measure_markers(structure, design, augmented)
    bases, fits, global_starts = first_fits(structure, design, augmented, measured)
    if design.formulas.part and not design.spreads:
        design = replace(design, spreads=tuple(fit.spread for fit in fits))
    _check_repeats(structure, design, measured, bases)
    check_cures(design, cohort)
    for index in range(len(design.causes)):
        identification.check_hazard(design, augmented, index, bases)
    if design.classes:
        identification.check_classes(design.classes, root_mean_square(design.classes.columns(cohort)))
    moments = group_moments(design, augmented, [fit.spread for fit in fits])
    grid, events = event_grid(design, cohort)
    return Study(
        structure=structure,
        design=design,
        cohort=cohort,
        markers=summed(structure, measured, bases),
        bases=bases,
        first_fits=fits,
        grid=grid,
        events=events,
        truncation=truncation,
        group_moments=moments,
        global_starts=global_starts,
    )


def measure_markers(structure: Structure, design: Design, cohort: Cohort) -> list[Measurements]:
    """Each marker's visits, with responses that its family allows. The user's factors must allow their outcomes too."""
    for factor, rows in zip(structure.further, cohort.further):
        factor.check_support(rows, cohort.ids)
    measured = [measure(design, cohort, index) for index in range(len(structure.markers))]
    for index in design.formulas.measured:
        _check_support(structure.markers[index], measured[index], design.formulas.markers[index], cohort.ids)
    return measured


def warn_of_data(study: Study) -> None:
    """Warn of what can be fitted, but probably not as it was meant."""
    for index, (marker, formula) in enumerate(zip(study.structure.markers, study.design.formulas.markers)):
        if marker.limits:
            warn_of_rounded_limits(marker, study.visits_of(index), formula)
    for index in range(len(study.design.causes)):
        warn_of_background(study.design, study.cohort, index)


def summed(
    structure: Structure, measured: Sequence[Measurements], bases: Sequence[Basis]
) -> tuple[Sums | Measurements, ...]:
    """The markers, with each Gaussian one reduced to its sums of squares."""
    return tuple(
        visits.summed(basis) if marker.has_sums else visits
        for marker, visits, basis in zip(structure.markers, measured, bases)
    )


def _check_repeats(
    structure: Structure, design: Design, measured: Sequence[Measurements], bases: Sequence[Basis]
) -> None:
    visits = {}
    with_random_effects = {}
    for index in design.formulas.measured:
        name = design.formulas.markers[index].name
        visits[name] = measured[index]
        if structure.markers[index].has_sums and len(bases[index].random):
            with_random_effects[name] = bases[index]
    check_repeats(visits, with_random_effects)


def _check_support(marker: MarkerModel, visits: Measurements, formula: MarkerFormula, ids: Sequence[object]) -> None:
    """Refuse columns that a family cannot take, and responses that it gives no probability."""

    def refuse(rows: Array, column: str, values: Array, rule: str) -> None:
        if rows.any():
            raise DataError(
                f"`visits`, column '{column}' (ids {some(ids[i] for i in visits.subject[rows])}) has the values "
                f"{some(f'{y:g}' for y in values[rows])}, but {rule}"
            )

    family = marker.family
    given = marker.columns(visits)
    for name in set(given) & set(family.parameters):
        transform = marker.parameter(name).transform
        rule = f"`{name}` must be {transform.rule}. Correct them."
        refuse(~transform.allows(given[name]), formula.given[name].text, given[name], rule)
    if len(marker.limits) == 2:
        rule = "the lower limit must be below the upper one. Correct them."
        refuse(given["lower"] >= given["upper"], formula.given["lower"].text, given["lower"], rule)
    rule = f"a {family.name} response must be {family.support}. Recode them, or choose another family."
    refuse(~marker.allows(visits.response, given), formula.response.text, visits.response, rule)

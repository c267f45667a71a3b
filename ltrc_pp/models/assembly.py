"""Putting a model together from formulas, tables and families."""

from collections.abc import Sequence
from dataclasses import replace

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import identification
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis, Sums
from ltrc_pp.design.measurements import Measurements, least_squares, measure, sum_up
from ltrc_pp.design.rows import event_grid
from ltrc_pp.errors import DataError, some
from ltrc_pp.models.families import Bernoulli, Family
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study


def assemble(structure: Structure, design: Design, cohort: Cohort, conditional: bool) -> Study:
    """Summarize the measurements, and refuse what could not be estimated from them."""
    measured, bases, spreads = measure_markers(structure, design, cohort), [], []
    for marker, own, measurements in zip(structure.markers, design.markers, measured):
        linked = replace(measurements, response=marker.family.link(measurements.response))
        basis, spread = least_squares(linked.path, linked.response)
        identification.check_marker(own, basis, spread, linked.response)
        if _needs_error(marker.family):
            identification.check_error(own, linked, basis)
        bases.append(basis)
        spreads.append(spread)
    for index in range(len(design.causes)):
        identification.check_hazard(design, cohort, index, bases)
    markers, (grid, event) = summed(structure, measured, bases), event_grid(design, cohort)
    return Study(structure, design, cohort, markers, tuple(bases), tuple(spreads), grid, event, conditional)


def measure_markers(structure: Structure, design: Design, cohort: Cohort) -> list[Measurements]:
    """Each marker's visits, with responses that its family allows."""
    measured = [measure(design, cohort, index) for index in range(len(structure.markers))]
    for marker, formula, measurements in zip(structure.markers, design.formulas.markers, measured):
        _check_support(marker.family, measurements, formula.response.text, cohort.ids)
    return measured


def summed(
    structure: Structure, measured: Sequence[Measurements], bases: Sequence[Basis]
) -> tuple[Sums | Measurements, ...]:
    """The markers, with each Gaussian one reduced to its sums of squares."""
    return tuple(
        sum_up(own, basis) if marker.is_gaussian else own
        for marker, own, basis in zip(structure.markers, measured, bases)
    )


def _needs_error(family: Family) -> bool:
    """Whether the likelihood has no maximum if the measurements lie on the trajectories. Counts may do so."""
    return isinstance(family, Bernoulli) or not {"sigma", "scale"}.isdisjoint(family.parameters)


def _check_support(family: Family, measurements: Measurements, response: str, ids: Sequence[object]) -> None:
    """Refuse responses that a family gives no probability."""
    if (outside := ~family.allows(measurements.response)).any():
        raise DataError(
            f"`visits`, column '{response}' (ids {some(ids[i] for i in measurements.subject[outside])}) has the values "
            f"{some(f'{y:g}' for y in measurements.response[outside])}, but a {family.name} response must be "
            f"{family.support}. Recode them, or choose another family."
        )

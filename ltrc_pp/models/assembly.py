"""Putting a model together from formulas, tables and families."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import identification
from ltrc_pp.design.design import Design
from ltrc_pp.design.measurements import Measurements, least_squares, measure, sum_up
from ltrc_pp.design.rows import event_grid
from ltrc_pp.design.study import Study
from ltrc_pp.errors import DataError, some
from ltrc_pp.models.families import Bernoulli, Family
from ltrc_pp.models.structure import Structure


@dataclass(frozen=True)
class Problem:
    """A structure with the data to fit it to."""

    structure: Structure
    study: Study
    spreads: tuple[float, ...]  # of each marker about its least-squares fit, on the link scale


def assemble(structure: Structure, design: Design, cohort: Cohort, conditional: bool) -> Problem:
    """Summarize the measurements, and refuse what could not be estimated from them."""
    markers, bases, spreads = [], [], []
    for index, marker in enumerate(structure.markers):
        measurements = measure(design, cohort, index)
        check_support(marker.family, measurements, design.markers[index].formula.response.text, cohort.ids)
        linked = marker.family.link(measurements.response)
        basis, spread = least_squares(measurements.path, linked)
        identification.check_marker(design.markers[index], basis, spread, linked)
        sums = sum_up(replace(measurements, response=linked), basis)
        if _needs_error(marker.family):
            identification.check_error(design.markers[index], sums, basis)
        markers.append(sums if marker.is_gaussian else measurements)
        bases.append(basis)
        spreads.append(spread)
    for index in range(len(design.causes)):
        identification.check_hazard(design, cohort, index, bases)
    study = Study(design, cohort, tuple(markers), tuple(bases), *event_grid(design, cohort), conditional)
    return Problem(structure, study, tuple(spreads))


def _needs_error(family: Family) -> bool:
    """Whether the likelihood has no maximum if the measurements lie on the trajectories. Counts may do so."""
    return isinstance(family, Bernoulli) or not {"sigma", "scale"}.isdisjoint(family.parameters)


def check_support(family: Family, measurements: Measurements, response: str, ids: Sequence[object]) -> None:
    """Refuse responses that a family gives no probability."""
    if (outside := ~family.allows(measurements.response)).any():
        raise DataError(
            f"`visits`, column '{response}' (ids {some(ids[i] for i in measurements.subject[outside])}) has the values "
            f"{some(f'{y:g}' for y in measurements.response[outside])}, but a {family.name} response must be "
            f"{family.support}. Recode them, or choose another family."
        )

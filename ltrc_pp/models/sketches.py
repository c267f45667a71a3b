"""A first look at each marker by least squares, which gives coordinates and starting values, or refuses it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.design import identification
from ltrc_pp.design.design import Design, MarkerDesign
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import Measurements, least_squares
from ltrc_pp.errors import DataError
from ltrc_pp.models.families import Family
from ltrc_pp.models.families.bounded import Bernoulli, Ordinal
from ltrc_pp.models.families.continuous import Beta, Gamma
from ltrc_pp.models.marker import Marker
from ltrc_pp.models.structure import Structure

_PARAMETER_SPREAD = 0.5  # how much a family's parameter may be expected to vary, on the log or logit scale


class Sketch(NamedTuple):
    """What least squares on the link scale says of a marker."""

    spread: float  # about that fit
    extras: Array  # starting values of the family's entries in θ
    centre: Array | None = None  # (p,) an ordinal marker's mean design, which its thresholds must follow


def sketch_markers(
    structure: Structure, design: Design, measured: Sequence[Measurements]
) -> list[tuple[Basis, Sketch]]:
    """Each marker's coordinates and sketch."""
    markers = structure.markers
    done = {
        index: _measured(markers[index], design.markers[index], measured[index]) for index in design.formulas.measured
    }
    for index, own in enumerate(design.markers):
        if (owner := own.formula.owner) is not None:
            done[index] = _of_parameter(markers[owner], done[owner][1].spread, own, measured[index])
    return [done[index] for index in range(len(markers))]


def _measured(marker: Marker, design: MarkerDesign, visits: Measurements) -> tuple[Basis, Sketch]:
    ordinal, given = design.formula.ordinal, marker.columns(visits)
    _check_uncensored(marker, design, visits)
    path = visits.path
    path = path._replace(fixed=np.column_stack([np.ones(len(path.fixed)), path.fixed])) if ordinal else path
    linked = replace(visits, response=marker.link(visits.response, given), path=path)
    basis, spread = least_squares(path, linked.response - linked.offset)
    identification.check_terms(design, basis)
    identification.check_varies(design, spread, linked.response)
    if _needs_error(marker.family):
        identification.check_error(design, linked, basis)
    if not ordinal:
        start = marker.family.start(spread)
        extras = [each.to_link([start[each.name]])[0] for each in marker.parameters]
        return basis, Sketch(spread, np.array(extras))
    shares = np.cumsum(np.unique(visits.response, return_counts=True)[1])[:-1] / len(visits.response)
    extras = marker.parameters[0].to_link(list(special.logit(shares) - basis.anchor[0]))
    centred = Basis(basis.anchor[1:], basis.fixed[1:, 1:], basis.random)
    return centred, Sketch(spread, np.array(extras), basis.fixed[0, 1:])


def _of_parameter(owner: Marker, spread: float, design: MarkerDesign, visits: Measurements) -> tuple[Basis, Sketch]:
    """The trajectory of a parameter starts as flat, at the value that the parameter would start from."""
    parameter = owner.parameter(design.formula.parameter)
    level = parameter.to_link([owner.family.start(spread)[parameter.name]])[0]
    basis = least_squares(visits.path, level - visits.offset)[0]
    identification.check_terms(design, basis)
    return basis, Sketch(spread if parameter.role == "unbounded" else _PARAMETER_SPREAD, np.empty(0))


def _check_uncensored(marker: Marker, design: MarkerDesign, visits: Measurements) -> None:
    if marker.is_censored(visits).all():
        raise DataError(
            f"In `visits`, every value of '{design.formula.response.text}' is at or past its limit. The limits must "
            "be on the scale of that expression, so a logarithm needs the logarithm of its limit."
        )


def _needs_error(family: Family) -> bool:
    """Whether the likelihood has no maximum if the measurements lie on the trajectories. Counts may do so."""
    return isinstance(family, Bernoulli | Ordinal | Gamma | Beta) or not {"sigma", "scale"}.isdisjoint(
        family.parameters
    )

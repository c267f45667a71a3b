"""A first look at each trajectory by least squares, which gives coordinates and starting values, or refuses it.

A trajectory that reads others is looked at after them, with rough values of each subject's random effects in place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import identification
from ltrc_pp.design.design import Design, MarkerDesign
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import Measurements, least_squares
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.dependence import reading_order
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import FirstFit
from ltrc_pp.models.parameters.transforms import UNBOUNDED
from ltrc_pp.models.starts.nonlinear import Rough
from ltrc_pp.models.structure import Structure

_PARAMETER_SPREAD = 0.5  # how much a family's parameter may be expected to vary, on the log or logit scale
_STEPS_FROM_START = (0, 0.5, -0.5, 1, -1, 2, -2, 3, -3)  # in changes that would matter; of equals, the first is taken


def first_fits(
    structure: Structure, design: Design, cohort: Cohort, measured: Sequence[Measurements]
) -> list[tuple[Basis, FirstFit]]:
    """Each trajectory's coordinates and first fit."""
    markers, formulas, done = structure.markers, design.formulas, dict[int, tuple[Basis, FirstFit]]()
    rough, order = Rough(structure, design, cohort, measured), reading_order(formulas.markers)
    reads = any(own.reads.nodes for own in formulas.markers) or bool(structure.curves)

    def look_at(index: int) -> None:
        if index in done or formulas.markers[index].hidden:
            return
        for other in [*formulas.behind(index)[1:], formulas.markers[index].owner]:
            if other is not None:
                look_at(other)
        marker, own, visits = markers[index], design.markers[index], measured[index]
        if marker.owner is None:
            _check_uncensored(marker, own, visits)
            linked = replace(visits, response=marker.link(visits.response, marker.columns(visits)))
            done[index] = _measured(marker, own, rough.straightened(index, linked), visits.response)
        else:
            parameter, spread = markers[marker.owner].parameter(own.formula.parameter), done[marker.owner][1].spread
            level = parameter.transform.entries(markers[marker.owner].family.start(spread)[parameter.name])
            linked = replace(visits, response=np.full(len(visits.time), level))
            spread = spread if parameter.transform == UNBOUNDED else _PARAMETER_SPREAD
            done[index] = _flat(own, rough.straightened(index, linked, fitting=False), spread)
        if reads:
            rough.keep(index, done[index][0].anchor, done[index][1].spread, linked if marker.owner is None else None)

    # The markers that fix the scales of latent trajectories come before those that have loadings on them.
    for index in sorted(order, key=lambda own: bool(formulas.markers[own].reads.factors)):
        look_at(index)
    for cause in range(len(design.causes)):
        rough.start_hazard(cause)
    for index in (index for index in order if index not in done):
        basis, fit = _flat(
            design.markers[index], rough.straightened(index, measured[index], fitting=False), rough.spreads[index]
        )
        done[index] = basis._replace(anchor=rough.theta[structure.places.coefs[index]]), fit
    return [done[index] for index in range(len(markers))]


def _measured(
    marker: MarkerModel, design: MarkerDesign, linked: Measurements, response: Array
) -> tuple[Basis, FirstFit]:
    linked = replace(linked, path=marker.regressors(linked.path))
    basis, spread = least_squares(linked.path, linked.response - linked.offset, design.smooths, design.fixed.skipped)
    identification.check_terms(design, basis)
    identification.check_varies(design, spread, linked.response)
    if marker.family._needs_error and marker.shape.is_plain and marker.random:
        identification.check_error(design, linked, basis)
    basis, fit = marker.first_fit(basis, spread, response)
    if isinstance(marker.family, OwnFamily) and marker.family.has_impossible_points and not marker.modelled:
        m = linked.path.fixed @ basis.anchor + linked.offset
        fit = _where_possible(marker, marker.family, replace(linked, response=response), m, fit)
    return basis, fit


def _where_possible(marker: MarkerModel, family: OwnFamily, visits: Measurements, m: Array, fit: FirstFit) -> FirstFit:
    """The start with each of the family's parameters in turn moved, if that makes more measurements possible at m.

    An impossible measurement has no derivative that would lead a fit away from there.
    """

    def count_impossible(extras: Array) -> int:
        arguments = marker.arguments(extras, visits.given, lambda _: None)
        return family.count_impossible(marker.clipped(visits.response, arguments), m, arguments)

    extras = fit.extras
    for parameter, direction in zip(marker.parameters, np.eye(len(extras))):
        unit = parameter.transform.unit(fit.spread) * direction
        extras = min((extras + step * unit for step in _STEPS_FROM_START), key=count_impossible)
    return fit._replace(extras=extras)


def _flat(design: MarkerDesign, visits: Measurements, spread: float) -> tuple[Basis, FirstFit]:
    """A trajectory that is not measured starts as near to one value as its terms allow."""
    basis = least_squares(visits.path, visits.response - visits.offset, design.smooths)[0]
    identification.check_terms(design, basis)
    return basis, FirstFit(spread, np.empty(0))


def _check_uncensored(marker: MarkerModel, design: MarkerDesign, visits: Measurements) -> None:
    if marker.is_censored(visits).all():
        raise DataError(
            f"In `visits`, every value of '{design.formula.response.text}' is at or past its limit. The limits must "
            "be on the scale of that expression, so a logarithm needs the logarithm of its limit."
        )

"""A first fit of each trajectory by least squares, which gives coordinates and starting values, or refuses it.

A trajectory that reads others is fitted after them, with rough values of each subject's random effects in place.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import identification
from ltrc_pp.design.design import Design, MarkerDesign
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import Measurements, least_squares, planned
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.dependence import reading_order
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import DensityFit, FirstFit, GlobalStart
from ltrc_pp.models.parameters.transforms import POSITIVE, UNBOUNDED
from ltrc_pp.models.starts.density_alone import MOST_ROWS, fit_density
from ltrc_pp.models.starts.nonlinear import RoughFit
from ltrc_pp.models.structure import Structure

# How much a family's parameter may be expected to vary, on the log or logit scale.
_PARAMETER_SPREAD = 0.5
# The moves that are tried for a family's parameter, in changes that would matter. Of equals, the first is taken.
_STEPS_FROM_START = (0, 0.5, -0.5, 1, -1, 2, -2, 3, -3)


class FirstFits(NamedTuple):
    """Each trajectory's coordinates and first fit, and where the curves' global parameters start."""

    bases: tuple[Basis, ...]
    fits: tuple[FirstFit, ...]
    global_starts: tuple[GlobalStart, ...]


def first_fits(structure: Structure, design: Design, cohort: Cohort, measured: Sequence[Measurements]) -> FirstFits:
    """Those of a model."""
    formulas = design.formulas.markers
    order = reading_order(formulas)
    fitter = _TrajectoryFitter(structure, design, cohort, measured)
    # The markers and the factors that fix the scales of latent trajectories come before those with loadings on them.
    for index in order:
        if not formulas[index].reads.factors:
            fitter.fit_visible(index)
    for factor in structure.further:
        fitter.fit_measured_by(factor)
    for index in order:
        fitter.fit_visible(index)
    for factor in structure.further:
        fitter.start_read_by(factor)
    for cause in range(len(design.causes)):
        fitter.rough.start_hazard(cause)
    for index in order:
        if formulas[index].hidden:
            fitter.fit_hidden(index)
    moments = map(identification.part_moments, design.markers, measured)
    fits = [fitter.fits[index]._replace(part_moments=of_parts) for index, of_parts in enumerate(moments)]
    bases = [fitter.bases[index] for index in range(len(fits))]
    return FirstFits(tuple(bases), tuple(fits), tuple(fitter.rough.global_starts))


class _TrajectoryFitter:
    """Fits the trajectories one at a time, and keeps their coordinates and first fits by index."""

    def __init__(self, structure: Structure, design: Design, cohort: Cohort, measured: Sequence[Measurements]) -> None:
        self.structure = structure
        self.design = design
        self.cohort = cohort
        self.measured = measured
        self.rough = RoughFit(structure, design, cohort, measured)
        self.bases: dict[int, Basis] = {}
        self.fits: dict[int, FirstFit] = {}
        reads_trajectories = any(formula.reads.nodes for formula in design.formulas.markers)
        self.needs_rough_fit = reads_trajectories or bool(structure.curves)

    def fit_visible(self, index: int) -> None:
        """Fit a measured marker or a parameter of its family, after all that it depends on. Skip a hidden one."""
        formula = self.design.formulas.markers[index]
        if index in self.fits or formula.hidden:
            return
        for read in self.design.formulas.behind(index)[1:]:
            self.fit_visible(read)
        if formula.owner is None:
            self._fit_marker(index)
        else:
            self.fit_visible(formula.owner)
            self._fit_family_parameter(index, formula.owner)

    def fit_measured_by(self, factor: OwnFactor) -> None:
        """Regress a factor's outcomes on the terms of a latent trajectory whose value it reads, unless a marker has."""
        rows = self.cohort.rows_of_factor(factor.index, factor.formula)
        for place, term in enumerate(factor.formula.paths):
            if isinstance(term, MarkerTerm) and term.is_current_value and self._waits_for_factor(term.marker):
                index = term.marker
                for read in self.design.formulas.behind(index):
                    self.fit_visible(read)
                visits = planned(self.design, self.cohort, index, rows.subject, rows.time)
                linked = replace(visits, response=factor.linked(rows, place))
                straight = self.rough.fitted_and_straightened(index, linked)
                response = straight.response - straight.offset
                basis, spread = least_squares(straight.path, response, self.design.markers[index].smooths)
                self.rough.keep(index, basis.anchor, spread or 1.0, visits=linked)

    def start_read_by(self, factor: OwnFactor) -> None:
        """Start at zero any latent trajectory that a factor reads in some other way, and that nothing has started."""
        for index in filter(self._is_unstarted, factor.formula.trajectories):
            self.rough.straightened(index, self.measured[index])
            self.rough.keep(index, np.zeros(self.structure.markers[index].fixed), spread=1.0, visits=None)

    def _waits_for_factor(self, index: int) -> bool:
        """Whether a trajectory has no start, and no marker that gives it its units."""
        readers = self.design.formulas.markers
        offsets = [node for formula in readers if formula.is_measured for node in formula.reads.offsets.values()]
        return self._is_unstarted(index) and MarkerTerm("value", index) not in offsets

    def _is_unstarted(self, index: int) -> bool:
        return self.design.formulas.markers[index].hidden == "latent" and index not in self.rough.spreads

    def fit_hidden(self, index: int) -> None:
        """Give a hidden trajectory its coordinates, about the coefficients that its readers have given it."""
        visits = self.rough.straightened(index, self.measured[index])
        basis = _level_basis(self.design.markers[index], visits)
        self.bases[index] = basis._replace(anchor=self.rough.theta[self.structure.places.coefs[index]])
        self.fits[index] = FirstFit(self.rough.spreads[index], extras=np.empty(0))

    def _fit_marker(self, index: int) -> None:
        """Regress a marker's responses, on the scale of its link, on its terms."""
        marker = self.structure.markers[index]
        design = self.design.markers[index]
        visits = self.measured[index]
        _check_uncensored(marker, design, visits)
        linked = replace(visits, response=marker.link(visits.response, marker.columns(visits)))
        straight = self.rough.fitted_and_straightened(index, linked)
        basis, fit = _regress(marker, design, straight, visits.response)
        self.bases[index] = basis
        self.fits[index] = fit
        if self.needs_rough_fit:
            self.rough.keep(index, basis.anchor, fit.spread, visits=linked)

    def _fit_family_parameter(self, index: int, owner: int) -> None:
        """Start the trajectory of a family's parameter level, at the value that it would have without a formula."""
        design = self.design.markers[index]
        marker = self.structure.markers[owner]
        parameter = marker.parameter(design.formula.parameter)
        marker_spread = self.fits[owner].spread
        level = parameter.transform.entries(marker.family.start(marker_spread)[parameter.name])
        visits = self.measured[index]
        at_level = replace(visits, response=np.full(len(visits.time), level))
        spread = marker_spread if parameter.transform == UNBOUNDED else _PARAMETER_SPREAD
        basis = _level_basis(design, self.rough.straightened(index, at_level))
        self.bases[index] = basis
        self.fits[index] = FirstFit(spread, extras=np.empty(0))
        if self.needs_rough_fit:
            self.rough.keep(index, basis.anchor, spread, visits=None)


def _regress(
    marker: MarkerModel, design: MarkerDesign, linked: Measurements, response: Array
) -> tuple[Basis, FirstFit]:
    """Least squares for a measured marker. `linked` has its responses on the scale of m, and `response` as given."""
    linked = replace(linked, path=marker.regressors(linked.path))
    basis, spread = least_squares(linked.path, linked.response - linked.offset, design.smooths, design.fixed.skipped)
    identification.check_terms(design, basis)
    identification.check_varies(design, spread, linked.response)
    if marker.family._needs_error and marker.shape.is_plain and marker.random:
        identification.check_error(design, linked, basis)
    basis, fit = marker.first_fit(basis, spread, response)
    fit = fit._replace(coarseness=_coarseness(marker, replace(linked, response=response)))
    if not isinstance(marker.family, OwnFamily) or marker.modelled or not marker.parameters:
        return basis, fit
    m = linked.path.fixed @ basis.anchor + linked.offset
    visits = replace(linked, response=response)
    if marker.family.has_impossible_points:
        fit = _where_possible(marker, marker.family, visits, m=m, fit=fit)
    rows = spaced(len(m), MOST_ROWS)
    given = [column[rows] for column in visits.given]
    return basis, fit._replace(
        of_own_family=partial(_fit_own_family, marker, response[rows], m[rows], given, fit.extras)
    )


def _fit_own_family(marker: MarkerModel, y: Array, m: Array, given: Sequence[Array], first: Array) -> DensityFit:
    """A user's family's parameters, as if there were no random effects. A positive one may have any size."""
    family = cast(OwnFamily, marker.family)

    def log_densities(extras: Array) -> Array:
        arguments = marker.arguments(extras, given, trajectory=lambda _: None)
        return family.log_densities(marker.clipped(y, arguments), m, arguments)

    starts = zip(marker.parameters, first)
    defaults = {parameter.name: entry for parameter, entry in starts if parameter.transform != POSITIVE}
    return fit_density(log_densities, marker.parameters, defaults)


def _coarseness(marker: MarkerModel, visits: Measurements) -> float:
    """The share of the measurements that are censored, or that share the least or the greatest value with another."""
    is_at_end = marker.is_censored(visits)
    for end in (visits.response.min(), visits.response.max()):
        has_value = visits.response == end
        if has_value.sum() > 1:
            is_at_end = is_at_end | has_value
    return float(np.mean(is_at_end))


def _where_possible(marker: MarkerModel, family: OwnFamily, visits: Measurements, m: Array, fit: FirstFit) -> FirstFit:
    """The start with each of the family's parameters in turn moved, if that makes more measurements possible at m.

    An impossible measurement has no derivative that would lead a fit away from there.
    """

    def count_impossible(extras: Array) -> int:
        arguments = marker.arguments(extras, visits.given, trajectory=lambda _: None)
        return family.count_impossible(marker.clipped(visits.response, arguments), m, arguments)

    extras = fit.extras
    for parameter, direction in zip(marker.parameters, np.eye(len(extras))):
        unit = parameter.transform.unit(fit.spread) * direction
        candidates = [extras + step * unit for step in _STEPS_FROM_START]
        extras = min(candidates, key=count_impossible)
    return fit._replace(extras=extras)


def _level_basis(design: MarkerDesign, visits: Measurements) -> Basis:
    """The coordinates of a trajectory that is not measured, which starts as near to one value as its terms allow."""
    basis, _ = least_squares(visits.path, visits.response - visits.offset, design.smooths)
    identification.check_terms(design, basis)
    return basis


def _check_uncensored(marker: MarkerModel, design: MarkerDesign, visits: Measurements) -> None:
    if marker.is_censored(visits).all():
        raise DataError(
            f"In `visits`, every value of '{design.formula.response.text}' is at or past its limit. The limits must "
            "be on the scale of that expression, so a logarithm needs the logarithm of its limit."
        )

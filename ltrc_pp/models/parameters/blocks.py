"""The blocks of θ that a model can have. An ordinal marker's thresholds are beside that marker."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.design.smooths import Smooth
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.base import Block, DensityFit, FirstLook, Owner, Parameters, Variable
from ltrc_pp.models.parameters.hazard_priors import HazardPriors
from ltrc_pp.models.parameters.prior import JointNormal, Prior
from ltrc_pp.models.parameters.transforms import (
    POSITIVE,
    Correlation,
    Parameter,
    StandardDeviation,
    ops_for,
    split,
)

DF_PRIOR = Prior("Gamma", {"alpha": 2.0, "beta": 0.1})  # for the degrees of freedom of any t distribution
CORRELATION_PRIOR = Prior("LKJ", {"eta": 1.5})  # a little above 1, so that a correlation of ±1 is no mode
_SCALE_PRIOR_SD = 2.5  # changes that would matter, for the scale of anything but a marker
_NO_SPREAD = 1e-10  # of a column's size: below this it is constant, or a combination of others
_RIDGE = 1e-5  # of a column's spread, which keeps a root of nearly collinear columns regular

_FACTOR_ADVICE = "The factor may have more parameters than its outcomes determine. Simplify it, or fit with `priors`."
_BASELINE_ADVICE = "The baseline may have more parameters than the events determine. Simplify it, or fit with `priors`."


class HazardBlock(Block):
    """A cause's coefficients and its baselines' entries. They are scaled together, as they are strongly correlated."""

    part = "hazards"

    def __init__(self, index: int, owner: Owner, cause: CauseDesign) -> None:
        self.index = index
        self.coefficients = coefficients(owner, "hazard", cause.names, cause.smooths)
        self.baseline_parameters = _baseline_parameters(owner, cause)
        super().__init__([*self.coefficients, *_baseline_vectors(owner, cause), *self.baseline_parameters])

    def start(self, look: FirstLook) -> Array:
        return look.design.causes[self.index].first_entries(look.log_rates[self.index])

    def centre(self, look: FirstLook) -> Array:
        """Where its columns are centred, through the cause's level."""
        return look.design.causes[self.index].form.centre(look.features[self.index].mean(axis=0))

    def root(self, look: FirstLook) -> Array:
        features = look.features[self.index]
        information = np.zeros((self.size, self.size))
        for penalty in self.penalties(look.design):
            information[np.ix_(penalty.entries, penalty.entries)] = penalty.matrix / look.events[self.index]
        for variable in self.variables:
            information[variable.entries, variable.entries] += variable.transform.widest**-2
        return _regular_root(features - self.centre(look), features, information)

    def priors(self, look: FirstLook) -> list[Prior]:
        defaults = HazardPriors(look, self.index, self.coefficients)
        of_vectors = [defaults.of_basis() for _ in look.design.causes[self.index].form.vectors]
        return [*defaults.of_coefficients(), *of_vectors, *defaults.of_parameters(self.baseline_parameters)]

    def penalties(self, design: Design) -> list[Quadratic]:
        return design.causes[self.index].penalties


def _baseline_vectors(owner: Owner, cause: CauseDesign) -> list[Variable]:
    """The coefficients of a baseline's basis, with all strata in one variable."""
    variables = []
    for name in cause.form.vectors:
        labels = []
        for stratum, baseline in zip(cause.strata, cause.baselines):
            labels += [f"{stratum}: {label}" if stratum else label for label in baseline.vectors[name]]
        entries = cause.baseline_place(0).start + np.arange(len(labels))
        variables.append(owner.variable(name, "baseline", "basis", labels, entries=entries, is_last=True))
    return variables


def _baseline_parameters(owner: Owner, cause: CauseDesign) -> list[Variable]:
    """A baseline's named parameters, each with a value in every stratum."""
    first_entries = np.array([cause.baseline_place(stratum).start for stratum in range(len(cause.strata))])
    is_stratified = any(cause.strata)
    return [
        owner.variable(
            f"baseline_{parameter.name}",
            role="parameter",
            dim="stratum" if is_stratified else None,
            terms=cause.strata if is_stratified else (),
            transform=parameter.transform,
            entries=first_entries + place,
            is_last=True,
            advice=_BASELINE_ADVICE,
        )
        for place, parameter in enumerate(cause.form.parameters)
    ]


class MarkerBlock(Block):
    """A trajectory's fixed effects γ."""

    part = "coefs"

    def __init__(self, index: int, owner: Owner, design: MarkerDesign) -> None:
        self.index = index
        super().__init__(coefficients(owner, "coef", design.fixed.names, design.smooths))

    def start(self, look: FirstLook) -> Array:
        return look.bases[self.index].anchor

    def root(self, look: FirstLook) -> Array:
        return look.bases[self.index].fixed / look.fits[self.index].spread

    def priors(self, look: FirstLook) -> list[Prior]:
        """Each direction in which the ordinary coefficients can move the trajectory is as uncertain as any other."""
        basis = look.bases[self.index]
        width = look.fits[self.index].coef_width
        plain, *smooths = self.variables
        root = root_mean_square(basis.fixed[:, plain.entries]) if plain.entries.size else np.eye(0)
        joint = JointNormal.of(root * np.sqrt(len(basis.fixed)) / width, basis.anchor[plain.entries])
        sigma = per_unit(basis.fixed, width)
        of_smooths = [{"mu": basis.anchor[smooth.entries], "sigma": sigma[smooth.entries]} for smooth in smooths]
        return [joint.as_prior(), *(Prior("Normal", parameters) for parameters in of_smooths)]

    def penalties(self, design: Design) -> list[Quadratic]:
        return design.markers[self.index].penalties


class FamilyBlock(Block):
    """The parameters of a marker's family that have one value for all visits."""

    part = "extras"

    def __init__(self, index: int, owner: Owner, parameters: Sequence[Parameter]) -> None:
        self.index = index
        self.parameters = parameters
        super().__init__(_numbers(owner, parameters))

    def start(self, look: FirstLook) -> Array:
        return look.fits[self.index].extras

    def root(self, look: FirstLook) -> Array:
        spread = look.fits[self.index].spread
        return np.diag([1 / parameter.transform.unit(spread) for parameter in self.parameters])

    def priors(self, look: FirstLook) -> list[Prior]:
        fit = look.fits[self.index]
        if fit.of_own_family is not None:
            return self._about_first_fit(fit.of_own_family(), widening=fit.sd_width / fit.spread)
        of_scale = Prior("HalfNormal", {"sigma": fit.sd_width})
        return [
            of_scale if _is_scale(parameter) else _prior_by_name(parameter, entry, fit.spread)
            for parameter, entry in zip(self.parameters, self.start(look))
        ]

    def _about_first_fit(self, fit: DensityFit, widening: float) -> list[Prior]:
        """The priors of a user's family, in which a name says nothing of a parameter's size."""
        entries, root = fit
        priors = []
        for parameter, entry, error in zip(self.parameters, entries, per_unit(root, 1.0)):
            if _is_scale(parameter):
                priors.append(Prior("HalfNormal", {"sigma": np.exp(entry) * widening}))
            else:
                priors.append(parameter.transform.default_prior(entry, max(error, 1.0)))
        return priors


class FactorBlock(Block):
    """The parameters of one of the user's factors."""

    part = "factors"

    def __init__(self, index: int, owner: Owner, parameters: Sequence[Parameter]) -> None:
        self.index = index
        self.parameters = parameters
        super().__init__([variable._replace(advice=_FACTOR_ADVICE) for variable in _numbers(owner, parameters)])

    def start(self, look: FirstLook) -> Array:
        return look.factor_fits[self.index].entries if look.factor_fits else np.zeros(self.size)

    def root(self, look: FirstLook) -> Array:
        return look.factor_fits[self.index].root

    def priors(self, look: FirstLook) -> list[Prior]:
        """One that may be any number has the width of what one outcome would tell of it."""
        priors = []
        for parameter, entry, error in zip(self.parameters, self.start(look), per_unit(self.root(look), 1.0)):
            if parameter.transform == POSITIVE:
                priors.append(_prior_by_name(parameter, entry, spread=np.exp(entry)))
            else:
                priors.append(parameter.transform.default_prior(entry, error))
        return priors


def root_of_scores(scores: Array, parameters: Sequence[Parameter]) -> Array:
    """A regular root of the mean products of some parameters' scores (rows, parameters)."""
    least_information = np.diag([parameter.transform.widest**-2 for parameter in parameters])
    return _regular_root(scores, scores, least_information)


def _numbers(owner: Owner, parameters: Sequence[Parameter]) -> list[Variable]:
    """A variable for each of some parameters that are single numbers."""
    return [
        owner.variable(parameter.name, "parameter", transform=parameter.transform, entries=np.array([place]))
        for place, parameter in enumerate(parameters)
    ]


class ShapeBlock(Block):
    """The parameters of the random effects' distribution, besides Σ."""

    part = "shapes"

    def __init__(self, parameters: Sequence[Parameter], first: Array, effects: Sequence[str], advice: str) -> None:
        self.parameters = parameters
        self.first = first
        variables = []
        for parameter, entries in split(parameters, np.arange(len(first))):
            variable = Variable(
                f"random_{parameter.name}",
                role="parameter",
                transform=parameter.transform,
                entries=np.atleast_1d(entries),
                advice=advice,
            )
            if parameter.size is not None:
                variable = variable._replace(dim="random_effect", terms=tuple(effects))
            variables.append(variable)
        super().__init__(variables)

    def start(self, look: FirstLook) -> Array:
        return self.first

    def priors(self, look: FirstLook) -> list[Prior]:
        starts = split(self.parameters, self.first)
        return [_prior_by_name(parameter, np.mean(entries), spread=1.0) for parameter, entries in starts]


class CovarianceBlock(Block):
    """A factor L of Σ, which is reported as standard deviations and correlations."""

    part = "factor"

    def __init__(self, effects: Sequence[str], groups: Sequence[int]) -> None:
        self.count = len(effects)
        self.pairs = np.triu(np.equal.outer(groups, groups), k=1)
        pairs = tuple(f"{effects[row]}, {effects[column]}" for row, column in np.argwhere(self.pairs))
        sd = Variable("random_sd", "sd", "random_effect", tuple(effects), transform=StandardDeviation())
        correlation = Variable("random_corr", "corr", "random_pair", pairs, transform=Correlation())
        super().__init__([sd, correlation])

    @property
    def size(self) -> int:
        return self.count**2

    def report(self, entries: Any) -> list[Any]:
        return sds_and_correlations(entries.reshape((self.count, self.count)), self.pairs)

    def unreport(self, values: Sequence[Any]) -> Array:
        sd, of_pairs = values
        correlation = np.eye(self.count)
        correlation[self.pairs] = of_pairs
        spectrum, vectors = np.linalg.eigh(correlation, UPLO="U")
        return (sd[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))).ravel()

    def log_jacobian(self, entries: Tensor) -> Tensor:
        """A prior is taken as a density of the logarithms of the SDs, so that no SD of zero can be a mode."""
        return pt.log(self.report(entries)[0]).sum()

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("HalfNormal", {"sigma": sd_scales(look, self.count)}), CORRELATION_PRIOR]


class LevelBlock(Block):
    """A number in each cause's η. It is not free: it centres the columns, and the jumps make up for it."""

    part = "levels"

    def __init__(self, hazards: Sequence[HazardBlock]) -> None:
        self.hazards = hazards
        super().__init__([])

    @property
    def size(self) -> int:
        return len(self.hazards)

    def unreport(self, values: Sequence[Any]) -> Array:
        return np.zeros(self.size)

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def follows(self, look: FirstLook, places: Parameters) -> list[tuple[int, slice, Array]]:
        return [(hazard.index, places.hazards[hazard.index], -hazard.centre(look)) for hazard in self.hazards]

    def priors(self, look: FirstLook) -> list[Prior]:
        return []


def sds_and_correlations(factor: Any, pairs: Array) -> list[Any]:
    """Those of the covariance with this factor, which may be a tensor, for the marked pairs."""
    ops = ops_for(factor)
    sd = ops.sqrt((factor * factor).sum(axis=1))
    unit = factor / ops.maximum(sd, np.finfo(float).tiny)[:, None]
    rows, columns = np.nonzero(pairs)
    return [sd, ops.clip((unit[rows] * unit[columns]).sum(axis=1), -1, 1)]


def coefficients(owner: Owner, role: str, names: Sequence[str], smooths: Sequence[Smooth]) -> list[Variable]:
    """A formula's coefficients as two variables: the ordinary ones, and those of its smooths."""
    smooth = np.array([column for term in smooths for column in term.columns], dtype=int)
    plain = np.delete(np.arange(len(names)), smooth)
    return [
        owner.variable("coef", role, "term", [names[place] for place in plain.tolist()], entries=plain),
        owner.variable("smooth", "smooth", "shape", [names[place] for place in smooth], entries=smooth),
    ]


def sd_scales(look: FirstLook, count: int) -> Array:
    """The scales of the default priors of so many random effects' SDs, with any frailties last."""
    scales: list[float] = []
    for basis, fit in zip(look.bases, look.fits):
        scales.extend(per_unit(basis.random, fit.sd_width))
    return np.append(scales, np.ones(count - len(scales)))


def per_unit(root: Array, spread: float) -> Array:
    """For each column of a design with this root, the coefficient that would alone give the marker its spread."""
    return spread * np.linalg.norm(np.linalg.inv(root), axis=1)


def _is_scale(parameter: Parameter) -> bool:
    return parameter.transform == POSITIVE and parameter.name in ("sigma", "scale")


def _prior_by_name(parameter: Parameter, entry: float, spread: float) -> Prior:
    """A parameter's default prior. The usual names of a scale and of degrees of freedom have their own."""
    if _is_scale(parameter):
        return Prior("HalfNormal", {"sigma": _SCALE_PRIOR_SD * spread})
    if parameter.transform == POSITIVE and parameter.name == "nu":
        return DF_PRIOR
    return parameter.transform.default_prior(entry, max(spread, 1.0))


def _regular_root(deviations: Array, values: Array, penalty: Array) -> Array:
    """A root of the second moments plus a penalty, kept regular even if these rows happen to be collinear.

    They are if they miss a rare level. Such a direction keeps its columns' own scale: stretched, it would hide a
    coefficient that runs off.
    """
    spread = np.sqrt(np.mean(deviations**2, axis=0))
    size = np.sqrt(np.mean(values**2, axis=0))
    if_constant = np.where(size > 0, size, 1.0)
    scale = np.where(spread > _NO_SPREAD * size, spread, if_constant)
    padded = np.vstack([deviations / scale, np.zeros((len(scale), len(scale)))]) / np.sqrt(len(values))
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    ridge = np.where(singular_values > _NO_SPREAD, _RIDGE, 1.0)[:, None] * directions * scale
    strength, axes = np.linalg.eigh(penalty)
    root_of_penalty = (axes * np.sqrt(np.abs(strength))).T[strength > 0]
    added = np.vstack([ridge, root_of_penalty]) * np.sqrt(len(values))
    return root_mean_square(np.vstack([deviations, added]))

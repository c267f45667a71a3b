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
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner, Parameters, Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import (
    POSITIVE,
    Correlation,
    Parameter,
    StandardDeviation,
    split,
)

DF_PRIOR = Prior("Gamma", {"alpha": 2.0, "beta": 0.1})  # for the degrees of freedom of any t distribution


class HazardBlock(Block):
    """A cause's coefficients and its baselines' entries. They are scaled together, as they are strongly correlated."""

    part = "hazards"

    def __init__(self, index: int, owner: Owner, cause: CauseDesign) -> None:
        self.index, firsts = index, [cause.baseline_place(place).start for place in range(len(cause.strata))]
        variables = coefficients(owner, "hazard", cause.names, cause.smooths)
        for name in cause.form.vectors:
            labels = [
                f"{stratum}: {label}" if stratum else label
                for stratum, baseline in zip(cause.strata, cause.baselines)
                for label in baseline.vectors[name]
            ]
            entries = firsts[0] + np.arange(len(labels))
            variables.append(owner.variable(name, "baseline", "basis", labels, entries=entries, is_last=True))
        advice = "The baseline may have more parameters than the events determine. Simplify it, or fit with `priors`."
        for place, (name, transform, _) in enumerate(cause.form.parameters):
            dim, terms = ("stratum", cause.strata) if any(cause.strata) else (None, ())
            own = {"transform": transform, "entries": np.add(firsts, place), "is_last": True, "advice": advice}
            variables.append(owner.variable(f"baseline_{name}", "parameter", dim, terms, **own))
        super().__init__(variables)

    def start(self, look: FirstLook) -> Array:
        return look.design.causes[self.index].first_entries(look.log_rates[self.index])

    def centre(self, look: FirstLook) -> Array:
        """Where its columns are centred, through the cause's level."""
        return look.design.causes[self.index].form.centre(look.features[self.index].mean(axis=0))

    def root(self, look: FirstLook) -> Array:
        features, information = look.features[self.index], np.zeros((self.size, self.size))
        for penalty in self.penalties(look.design):
            information[np.ix_(penalty.entries, penalty.entries)] = penalty.matrix / look.events[self.index]
        for each in self.variables:
            information[each.entries, each.entries] += each.transform.widest**-2
        return _regular_root(features - self.centre(look), features, information)

    def priors(self, look: FirstLook) -> list[Prior]:
        cause, features, start = look.design.causes[self.index], look.features[self.index], self.start(look)
        sds = features[:, : len(cause.names)].std(axis=0)
        sigma = 2.5 / np.where(sds > 0, sds, 1.0)
        priors = [Prior("Normal", {"mu": 0.0, "sigma": sigma[each.entries]}) for each in self.variables[:2]]
        priors += [Prior("Normal", {"mu": "the EM estimate", "sigma": cause.form.prior_sd}) for _ in cause.form.vectors]
        for each in self.variables[len(priors) :]:
            size = np.sqrt(np.mean(features[:, each.entries].sum(axis=1) ** 2))
            priors.append(each.transform.default_prior(float(start[each.entries].mean()), 2 / (size or 1.0)))
        return priors

    def penalties(self, design: Design) -> list[Quadratic]:
        return design.causes[self.index].penalties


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
        basis, spread = look.bases[self.index], look.fits[self.index].spread
        sigma = 5 * per_unit(basis.fixed, spread)
        mu = np.where(
            np.abs(basis.anchor) < 1e-12 * sigma, 0.0, basis.anchor
        )  # a latent class's is only rounding error
        return [Prior("Normal", {"mu": mu[each.entries], "sigma": sigma[each.entries]}) for each in self.variables]

    def penalties(self, design: Design) -> list[Quadratic]:
        return design.markers[self.index].penalties


class FamilyBlock(Block):
    """The parameters of a marker's family that have one value for all visits."""

    part = "extras"

    def __init__(self, index: int, owner: Owner, parameters: Sequence[Parameter]) -> None:
        self.index, self.parameters = index, parameters
        super().__init__(
            [
                owner.variable(each.name, "parameter", transform=each.transform, entries=np.array([place]))
                for place, each in enumerate(parameters)
            ]
        )

    def start(self, look: FirstLook) -> Array:
        return look.fits[self.index].extras

    def root(self, look: FirstLook) -> Array:
        return np.diag([1 / each.transform.unit(look.fits[self.index].spread) for each in self.parameters])

    def priors(self, look: FirstLook) -> list[Prior]:
        spread = look.fits[self.index].spread
        return [_prior_by_name(each, entry, spread) for each, entry in zip(self.parameters, self.start(look))]


class ShapeBlock(Block):
    """The parameters of the random effects' distribution, besides Σ."""

    part = "shapes"

    def __init__(self, parameters: Sequence[Parameter], first: Array, effects: Sequence[str], advice: str) -> None:
        self.parameters, self.first, variables = parameters, first, []
        for each, entries in split(parameters, np.arange(len(first))):
            dim, terms = (None, ()) if each.size is None else ("random_effect", tuple(effects))
            own = {"transform": each.transform, "entries": np.atleast_1d(entries), "advice": advice}
            variables.append(Variable(f"random_{each.name}", "parameter", dim, terms, **own))  # type: ignore[arg-type]
        super().__init__(variables)

    def start(self, look: FirstLook) -> Array:
        return self.first

    def priors(self, look: FirstLook) -> list[Prior]:
        return [_prior_by_name(each, np.mean(entries), 1.0) for each, entries in split(self.parameters, self.first)]


class CovarianceBlock(Block):
    """A factor L of Σ, which is reported as standard deviations and correlations."""

    part = "factor"

    def __init__(self, effects: Sequence[str], groups: Sequence[int]) -> None:
        self.count, self.pairs = len(effects), np.triu(np.equal.outer(groups, groups), 1)
        pairs = tuple(f"{effects[row]}, {effects[column]}" for row, column in np.argwhere(self.pairs))
        sd = Variable("random_sd", "sd", "random_effect", tuple(effects), transform=StandardDeviation())
        super().__init__([sd, Variable("random_corr", "corr", "random_pair", pairs, transform=Correlation())])

    @property
    def size(self) -> int:
        return self.count**2

    def report(self, entries: Any) -> list[Any]:
        return sds_and_correlations(entries.reshape((self.count, self.count)), self.pairs)

    def unreport(self, values: Sequence[Any]) -> Array:
        sd, correlation = values[0], np.eye(self.count)
        correlation[self.pairs] = values[1]
        spectrum, vectors = np.linalg.eigh(correlation, UPLO="U")
        return (sd[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))).ravel()

    def log_jacobian(self, entries: Tensor) -> Tensor:
        """A prior is taken as a density of the logarithms of the SDs, so that no SD of zero can be a mode."""
        return pt.log(self.report(entries)[0]).sum()

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("HalfNormal", {"sigma": sd_scales(look, self.count)}), Prior("LKJ", {"eta": 1.5})]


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
        return [(each.index, places.hazards[each.index], -each.centre(look)) for each in self.hazards]

    def priors(self, look: FirstLook) -> list[Prior]:
        return []


def sds_and_correlations(factor: Any, pairs: Array) -> list[Any]:
    """Those of the covariance with this factor, which may be a tensor, for the marked pairs."""
    ops = pt if isinstance(factor, pt.TensorVariable) else np
    sd = ops.sqrt((factor * factor).sum(axis=1))
    unit, (rows, columns) = factor / ops.maximum(sd, np.finfo(float).tiny)[:, None], np.nonzero(pairs)
    return [sd, ops.clip((unit[rows] * unit[columns]).sum(axis=1), -1, 1)]


def coefficients(owner: Owner, role: str, names: Sequence[str], smooths: Sequence[Smooth]) -> list[Variable]:
    """A formula's coefficients as two variables: the ordinary ones, and those of its smooths."""
    smooth = np.array([column for each in smooths for column in each.columns], dtype=int)
    plain = np.delete(np.arange(len(names)), smooth)
    return [
        owner.variable("coef", role, "term", [names[place] for place in plain.tolist()], entries=plain),
        owner.variable("smooth", "smooth", "shape", [names[place] for place in smooth], entries=smooth),
    ]


def sd_scales(look: FirstLook, count: int) -> Array:
    """The scales of the default priors of so many random effects' SDs, with any frailties last."""
    scales = [2.5 * own for basis, fit in zip(look.bases, look.fits) for own in per_unit(basis.random, fit.spread)]
    return np.append(scales, np.ones(count - len(scales)))


def per_unit(root: Array, spread: float) -> Array:
    """For each column of a design with this root, the coefficient that would alone give the marker its spread."""
    return spread * np.linalg.norm(np.linalg.inv(root), axis=1)


def _prior_by_name(parameter: Parameter, entry: float, spread: float) -> Prior:
    """A parameter's default prior. The usual names of a scale and of degrees of freedom have their own."""
    if parameter.transform == POSITIVE and parameter.name in ("sigma", "scale"):
        return Prior("HalfNormal", {"sigma": 2.5 * spread})
    if parameter.transform == POSITIVE and parameter.name == "nu":
        return DF_PRIOR
    return parameter.transform.default_prior(entry, max(spread, 1.0))


def _regular_root(deviations: Array, values: Array, penalty: Array) -> Array:
    """A root of the second moments plus a penalty, kept regular even if these rows happen to be collinear.

    They are if they miss a rare level. Such a direction keeps its columns' own scale: stretched, it would hide a
    coefficient that runs off.
    """
    size = np.sqrt(np.mean(deviations**2, axis=0))
    rough = np.sqrt(np.mean(values**2, axis=0))
    scale = np.where(size > 1e-10 * rough, size, np.where(rough > 0, rough, 1.0))
    padded = np.vstack([deviations / scale, np.zeros((len(scale),) * 2)]) / np.sqrt(len(values))
    _, spreads, directions = np.linalg.svd(padded, full_matrices=False)
    ridge = np.where(spreads > 1e-10, 1e-5, 1.0)[:, None] * directions * scale
    strength, axes = np.linalg.eigh(penalty)
    ridge = np.vstack([ridge, (axes * np.sqrt(np.abs(strength))).T[strength > 0]])
    return root_mean_square(np.vstack([deviations, ridge * np.sqrt(len(values))]))

"""The blocks of θ for latent classes: their multinomial logit, and how Σ differs between them."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.design import Design
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner
from ltrc_pp.models.parameters.blocks import CORRELATION_PRIOR, per_unit, sd_scales
from ltrc_pp.models.parameters.entry import MEAN_SD
from ltrc_pp.models.parameters.groups import GroupSD, TriangleBlock, group_factor
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Correlation

# The SD of the default prior of the log-odds that each column adds.
_LOG_ODDS_SD = 2.5
# The SD that each orthonormal random term starts from, as a share of its marker's spread.
_FIRST_SD = 0.7
# The least such SD in a start for a class's own Σ, since a pivot of zero would never move.
_LEAST_SD = 0.03
# For when a coefficient of the classes' logit runs off to infinity.
_ADVICE = (
    "A class may be empty, be the same as another, or have no member with some value of a covariate. Use fewer classes "
    "or terms, or fit with `priors`."
)


class MembershipBlock(Block):
    """The log-odds of each class but the first against the first, class by class."""

    part = "membership"

    def __init__(self, classes: ClassDesign | None) -> None:
        self.of_entry = np.empty(0, int)  # the entries that the adjusted likelihood adds
        if classes is None or len(classes.levels) == 1:
            super().__init__([])
            return
        owner = _owner(classes)
        levels = classes.levels[1:]
        names = classes.matrix.names
        # Each class has the formula's coefficients, and then those for entry.
        places = np.arange(len(levels) * (len(names) + len(classes.entry_names))).reshape(len(levels), -1)
        of_formula = places[:, : len(names)].ravel()
        self.of_entry = places[:, len(names) :].ravel()
        terms = [f"{level}: {name}" for level in levels for name in names]
        variables = [owner.variable("coef", role="coef", dim="term", terms=terms, entries=of_formula)]
        if len(classes.entry_names):
            terms = [f"{level}: {name}" for level in levels for name in classes.entry_names]
            variables.append(
                owner.variable(
                    "entry", role="entry", dim="entry_term", terms=terms, entries=self.of_entry, is_last=True
                )
            )
        super().__init__([variable._replace(advice=_ADVICE) for variable in variables])

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def root(self, look: FirstLook) -> Array:
        other_classes = self.size // len(look.class_root)
        return np.kron(np.eye(other_classes), look.class_root)

    def priors(self, look: FirstLook) -> list[Prior]:
        sigma = np.resize(per_unit(look.class_root, _LOG_ODDS_SD), self.size)
        sigma[self.of_entry] = MEAN_SD
        return [Prior("Normal", {"mu": 0.0, "sigma": sigma[variable.entries]}) for variable in self.variables]

    def penalties(self, design: Design) -> list[Quadratic]:
        if not len(self.of_entry):
            return []
        return [Quadratic(np.eye(len(self.of_entry)) / MEAN_SD**2).at(self.of_entry)]


class ClassCovariance(TriangleBlock):
    """One Σ for all classes. Its subclasses leave that Σ to the first class, and have entries for the others."""

    part = "class_factor"
    name: ClassVar[str] = "common"
    description: ClassVar[str] = "the same covariance of the random effects"

    def __init__(self, classes: ClassDesign | None = None, effects: Sequence[str] = (), groups: Sequence[int] = ()):
        self.others = len(classes.levels) - 1 if classes else 0  # the number of classes after the first
        super().__init__(np.eye(0, dtype=bool), [])

    def factors(self, first: Any, entries: Any) -> list[Any]:
        """Each class's L, given the first one's. With a last axis of subjects on both, each L has one too."""
        return [first] * (1 + self.others)

    def like(self, factor: Array, look: FirstLook) -> Array:
        """The entries with which all classes have the Σ of this factor."""
        return np.empty(0)

    def from_sds(self, sds: Any, correlation_root: Any) -> Any:
        """The entries for some SDs and the Cholesky factor of their correlations, which are tensors."""
        return (sds[:, None] * correlation_root).ravel()[np.flatnonzero(self.triangle)]

    def start(self, look: FirstLook) -> Array:
        return self.like(_FIRST_SD * _lower_mixing(look), look)

    def priors(self, look: FirstLook) -> list[Prior]:
        return []


class ScaledCovariance(ClassCovariance):
    """Σ_g = ω_g²·Σ."""

    name = "scaled"
    description = "a covariance of the random effects that was the same up to a factor"

    def __init__(self, classes: ClassDesign, effects: Sequence[str], groups: Sequence[int]) -> None:
        self.others = len(classes.levels) - 1
        owner = _owner(classes)
        levels = [str(level) for level in classes.levels[1:]]
        scale = owner.variable("scale", role="group_sd", dim="level", terms=levels, transform=GroupSD())
        pairs = owner.variable("corr", role="group_corr", dim="pair", transform=Correlation())  # there are none
        TriangleBlock.__init__(self, np.eye(self.others, dtype=bool), [scale, pairs])

    def factors(self, first: Any, entries: Any) -> list[Any]:
        return [first, *(first * entries[index] for index in range(self.others))]

    def like(self, factor: Array, look: FirstLook) -> Array:
        return np.ones(self.others)

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("LogNormal", {"mu": 0.0, "sigma": 1.0}), Prior("LKJ", {"eta": 1.0})]


class FreeCovariance(ClassCovariance):
    """Each class has a lower-triangular L of its own, with the zeros that the formulas give Σ."""

    name = "free"
    description = "a covariance of the random effects of their own"

    def __init__(self, classes: ClassDesign, effects: Sequence[str], groups: Sequence[int]) -> None:
        self.others = len(classes.levels) - 1
        self.class_triangle = np.tril(np.equal.outer(groups, groups))  # marks the free entries of one class's L
        triangle = np.kron(np.eye(self.others), self.class_triangle) > 0
        labels = [f"{level}: {effect}" for level in classes.levels[1:] for effect in effects]
        correlated = np.argwhere(np.triu(triangle.T, 1)).tolist()
        pairs = [f"{labels[first]}, {effects[second % len(effects)]}" for first, second in correlated]
        owner = _owner(classes)
        sd = owner.variable("sd", role="group_sd", dim="effect", terms=labels, transform=GroupSD())
        correlation = owner.variable("corr", role="group_corr", dim="pair", terms=pairs, transform=Correlation())
        TriangleBlock.__init__(self, triangle, [sd, correlation])

    def factors(self, first: Any, entries: Any) -> list[Any]:
        size = int(self.class_triangle.sum())
        factors = [first]
        for index in range(self.others):
            factors.append(group_factor(self.class_triangle, entries[size * index : size * (index + 1)]))
        return factors

    def like(self, factor: Array, look: FirstLook) -> Array:
        floor = _LEAST_SD * _lower_mixing(look)
        cholesky = np.linalg.cholesky(factor @ factor.T + floor @ floor.T)
        return np.tile(cholesky[self.class_triangle], self.others)

    def root(self, look: FirstLook) -> Array:
        is_free = self.class_triangle.ravel()
        # L is the mixing matrix times a triangle in which a change of 1 would matter.
        mixing_of_entries = np.kron(_lower_mixing(look), np.eye(len(self.class_triangle)))[np.ix_(is_free, is_free)]
        return np.kron(np.eye(self.others), np.linalg.inv(mixing_of_entries))

    def priors(self, look: FirstLook) -> list[Prior]:
        scales = np.tile(sd_scales(look, len(self.class_triangle)), self.others)
        return [Prior("HalfNormal", {"sigma": scales}), CORRELATION_PRIOR]


CLASS_COVARIANCES = {kind.name: kind for kind in (ClassCovariance, ScaledCovariance, FreeCovariance)}


def class_covariance(classes: ClassDesign | None, effects: Sequence[str], groups: Sequence[int]) -> ClassCovariance:
    """The block that a design asks for."""
    if classes is None or len(classes.levels) == 1:
        return ClassCovariance()
    return CLASS_COVARIANCES[classes.formula.covariance](classes, effects, groups)


def _owner(classes: ClassDesign) -> Owner:
    return Owner(classes.formula.name, classes.formula.name)


def _lower_mixing(look: FirstLook) -> Array:
    """A lower-triangular matrix that takes orthonormal random terms, each as wide as its marker, to b."""
    groups = look.design.random_groups
    blocks = [basis.random.T @ basis.random / fit.spread**2 for basis, fit in zip(look.bases, look.fits)]
    of_frailties = np.eye(len(look.design.formulas.causes_with_frailty))
    precision = linalg.block_diag(np.eye(0), *blocks, of_frailties)
    precision = np.where(np.equal.outer(groups, groups), precision, 0.0)
    scale = np.sqrt(np.diag(precision))
    scaled_covariance = np.linalg.inv(precision / np.outer(scale, scale))
    return np.linalg.cholesky(scaled_covariance) / scale[:, None]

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
from ltrc_pp.models.parameters.blocks import per_unit, sd_scales
from ltrc_pp.models.parameters.entry import MEAN_SD
from ltrc_pp.models.parameters.groups import GroupSD, TriangleBlock, group_factor
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Correlation

_EMPTY = (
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
        places = np.arange(len(levels) * (len(names) + len(classes.entry_names))).reshape(len(levels), -1)
        of_formula, self.of_entry = (part.ravel() for part in np.hsplit(places, [len(names)]))
        terms = [f"{level}: {name}" for level in levels for name in names]
        variables = [owner.variable("coef", "coef", "term", terms, entries=of_formula)]
        if terms := [f"{level}: {name}" for level in levels for name in classes.entry_names]:
            variables.append(owner.variable("entry", "entry", "entry_term", terms, entries=self.of_entry, is_last=True))
        super().__init__([variable._replace(advice=_EMPTY) for variable in variables])

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def root(self, look: FirstLook) -> Array:
        return np.kron(np.eye(self.size // len(look.class_root)), look.class_root)

    def priors(self, look: FirstLook) -> list[Prior]:
        sigma = np.resize(per_unit(look.class_root, 2.5), self.size)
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
        self.others = len(classes.levels) - 1 if classes else 0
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
        return self.like(0.7 * _lower_mixing(look), look)

    def priors(self, look: FirstLook) -> list[Prior]:
        return []


class ScaledCovariance(ClassCovariance):
    """Σ_g = ω_g²·Σ."""

    name = "scaled"
    description = "a covariance of the random effects that was the same up to a factor"

    def __init__(self, classes: ClassDesign, effects: Sequence[str], groups: Sequence[int]) -> None:
        self.others, owner = len(classes.levels) - 1, _owner(classes)
        scale = owner.variable("scale", "group_sd", "level", [*map(str, classes.levels[1:])], transform=GroupSD())
        pairs = owner.variable("corr", "group_corr", "pair", transform=Correlation())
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
        self.others, self.own = len(classes.levels) - 1, np.tril(np.equal.outer(groups, groups))
        triangle, owner = np.kron(np.eye(self.others), self.own) > 0, _owner(classes)
        labels = [f"{level}: {effect}" for level in classes.levels[1:] for effect in effects]
        marked = np.argwhere(np.triu(triangle.T, 1)).tolist()
        pairs = [f"{labels[row]}, {effects[column % len(effects)]}" for row, column in marked]
        sd = owner.variable("sd", "group_sd", "effect", labels, transform=GroupSD())
        TriangleBlock.__init__(
            self, triangle, [sd, owner.variable("corr", "group_corr", "pair", pairs, transform=Correlation())]
        )

    def factors(self, first: Any, entries: Any) -> list[Any]:
        size = int(self.own.sum())
        return [first, *(group_factor(self.own, entries[size * own : size * (own + 1)]) for own in range(self.others))]

    def like(self, factor: Array, look: FirstLook) -> Array:
        floor = 0.03 * _lower_mixing(look)  # a pivot of zero would never move
        return np.tile(np.linalg.cholesky(factor @ factor.T + floor @ floor.T)[self.own], self.others)

    def root(self, look: FirstLook) -> Array:
        free = self.own.ravel()
        moves = np.kron(_lower_mixing(look), np.eye(len(self.own)))[np.ix_(free, free)]
        return np.kron(np.eye(self.others), np.linalg.inv(moves))

    def priors(self, look: FirstLook) -> list[Prior]:
        scales = np.tile(sd_scales(look, len(self.own)), self.others)
        return [Prior("HalfNormal", {"sigma": scales}), Prior("LKJ", {"eta": 1.5})]


CLASS_COVARIANCES = {each.name: each for each in (ClassCovariance, ScaledCovariance, FreeCovariance)}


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
    precision = linalg.block_diag(np.eye(0), *blocks, np.eye(len(look.design.formulas.frail)))
    precision = precision * np.equal.outer(groups, groups)
    scale = np.sqrt(np.diag(precision))
    return np.linalg.cholesky(np.linalg.inv(precision / np.outer(scale, scale))) / scale[:, None]

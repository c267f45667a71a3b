"""An ordinal marker, whose thresholds take the place of an intercept."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Basis, Path
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.models.families.bounded import Ordinal
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import Block, FirstFit, FirstLook, Owner, Parameters
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import ORDERED, Parameter


class OrdinalMarker(MarkerModel):
    """Its family is an `Ordinal` that knows its levels."""

    family: Ordinal

    @property
    def locations(self) -> int:
        """γ, and the first threshold."""
        return self.fixed + 1

    @property
    def readable(self) -> tuple[str, ...]:
        return ()

    def parameter(self, name: str) -> Parameter:
        return Parameter(name, ORDERED, len(self.family.scores) - 1)

    def block(self, index: int, owner: Owner, formula: MarkerFormula) -> Block:
        return ThresholdBlock(index, owner, formula.response.memory.levels or ())

    def regressors(self, path: Path) -> Path:
        return path._replace(fixed=np.column_stack([np.ones(len(path.fixed)), path.fixed]))

    def first_fit(self, basis: Basis, spread: float, response: Array) -> tuple[Basis, FirstFit]:
        shares = np.cumsum(np.unique(response, return_counts=True)[1])[:-1] / len(response)
        extras = ORDERED.entries(special.logit(shares) - basis.anchor[0])
        return Basis(basis.anchor[1:], basis.fixed[1:, 1:], basis.random), FirstFit(spread, extras, basis.fixed[0, 1:])


class ThresholdBlock(Block):
    """The thresholds between the levels."""

    part = "extras"

    def __init__(self, index: int, owner: Owner, levels: Sequence[Any]) -> None:
        self.index, labels = index, [f"{low}|{high}" for low, high in pairwise(levels)]
        own = {"transform": ORDERED, "entries": np.arange(len(labels))}
        super().__init__([owner.variable("threshold", "parameter", "boundary", labels, **own)])

    def start(self, look: FirstLook) -> Array:
        return look.fits[self.index].extras

    def follows(self, look: FirstLook, places: Parameters) -> list[tuple[int, slice, Array]]:
        """They move with the mean of x'γ."""
        return [(0, places.coefs[self.index], look.fits[self.index].centre)]

    def priors(self, look: FirstLook) -> list[Prior]:
        """They are as uncertain as an intercept would be."""
        spread, extras, centre = look.fits[self.index]
        reach = np.hypot(1, np.linalg.norm(centre @ np.linalg.inv(look.bases[self.index].fixed)))
        return [Prior("Normal", {"mu": ORDERED.values(extras), "sigma": 5 * spread * reach})]

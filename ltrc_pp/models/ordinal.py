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
from ltrc_pp.models.parameters.blocks import coefficients
from ltrc_pp.models.parameters.prior import JointNormal, Prior
from ltrc_pp.models.parameters.transforms import ORDERED, Parameter


class OrdinalMarker(MarkerModel):
    """An ordinal marker. Its family is an `Ordinal` that knows its levels."""

    family: Ordinal

    @property
    def locations(self) -> int:
        """γ, and the first threshold."""
        return self.fixed + 1

    @property
    def readable(self) -> tuple[str, ...]:
        return ()

    def parameter(self, name: str) -> Parameter:
        return Parameter(name, ORDERED, size=len(self.family.scores) - 1)

    def block(self, index: int, owner: Owner, formula: MarkerFormula) -> Block:
        return ThresholdBlock(index, owner, formula.response.memory.levels or ())

    def regressors(self, path: Path) -> Path:
        """An intercept comes first, in place of the thresholds."""
        return path._replace(fixed=np.column_stack([np.ones(len(path.fixed)), path.fixed]))

    def first_fit(self, basis: Basis, spread: float, response: Array) -> tuple[Basis, FirstFit]:
        """The thresholds start from the logits of the levels' cumulative shares, less that intercept."""
        _, counts = np.unique(response, return_counts=True)
        shares = np.cumsum(counts)[:-1] / len(response)
        extras = ORDERED.entries(special.logit(shares) - basis.anchor[0])
        without_intercept = Basis(basis.anchor[1:], basis.fixed[1:, 1:], basis.random)
        return without_intercept, FirstFit(spread, extras, centre=basis.fixed[0, 1:])


class ThresholdBlock(Block):
    """The thresholds between the levels."""

    part = "extras"

    def __init__(self, index: int, owner: Owner, levels: Sequence[Any]) -> None:
        self.index = index
        self.owner = owner
        labels = [f"{low}|{high}" for low, high in pairwise(levels)]
        thresholds = owner.variable(
            "threshold",
            role="parameter",
            dim="boundary",
            terms=labels,
            transform=ORDERED,
            entries=np.arange(len(labels)),
        )
        super().__init__([thresholds])

    def start(self, look: FirstLook) -> Array:
        return look.fits[self.index].extras

    def follows(self, look: FirstLook, places: Parameters) -> list[tuple[int, slice, Array]]:
        """They move with the mean of x'γ."""
        return [(0, places.coefs[self.index], look.fits[self.index].centre)]

    def priors(self, look: FirstLook) -> list[Prior]:
        """Rising values of one normal distribution, which moves with the mean of x'γ."""
        fit = look.fits[self.index]
        design = look.design.markers[self.index]
        plain, _ = coefficients(self.owner, "coef", design.fixed.names, design.smooths)
        starts = ORDERED.values(fit.extras)
        count = len(starts)
        root = np.hstack([np.eye(count), -np.tile(fit.centre[plain.entries], (count, 1))])
        centre = np.append(np.full(count, starts.mean()), look.bases[self.index].anchor[plain.entries])
        sd = np.hypot(fit.coef_width, starts.std())
        return [JointNormal.of(root / sd, centre, given=[plain.name] if plain.terms else []).as_prior()]

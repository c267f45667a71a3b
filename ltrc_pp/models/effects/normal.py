"""Normal random effects, which are the paper's."""

from collections.abc import Callable

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.effects.base import Distribution, GaussianPosterior


class Normal(Distribution):
    """b is N(0, Σ), as the closed form assumes."""

    name = "normal"
    is_normal = True

    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        return -(u * u).sum(axis=0) / 2 - self.size / 2 * np.log(2 * np.pi)

    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        size, count, per_subject = shape
        return rng.standard_normal((count, size, per_subject)).transpose(1, 0, 2)

    def weigh(
        self, posterior: GaussianPosterior, root: Tensor, points: Tensor, entries: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        closed_form, frame = posterior(root)
        return closed_form, frame, []

    def is_within(self, other: Distribution) -> bool:
        return super().is_within(other) or bool(other.parameters)

    def require_effects(self) -> None:
        """It is the default, so nobody need have chosen it."""

    def pymc_twin(self) -> Callable[..., Tensor]:
        import pymc as pm

        return pm.Normal.dist

"""What a distribution of the random effects is: that of u, where b = Lu and LL' = Σ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.parameters.transforms import Parameter, split

# Takes a root (n or 1, q, q), and gives the closed-form part of the likelihood and the frame of root'·u.
GaussianPosterior = Callable[[Tensor], tuple[Tensor, Tensor]]


class Distribution(ABC):
    """The graph integrates over a standard normal u in closed form, and weights each point by a ratio of densities.

    The defaults suit a distribution that does not change when u is rotated, and whose tails may be heavy.
    """

    name: Any  # what `random_effects=`, files and draws call it
    description = ""  # for reports
    advice = ""  # for when one of its parameters runs off to infinity
    is_normal = False
    has_own_code = False

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        """The log-density of u (q, n, Q), as (n, Q). Vector parameters broadcast against u, scalars against (n, Q)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        """Draws of u with the shape (q, n, Q)."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters besides Σ."""
        return ()

    @property
    def first(self) -> Array:
        """Their entries in θ when a fit starts."""
        return np.empty(0)

    @property
    def identity(self) -> Any:
        """What tells its graph from another's."""
        return self.name

    def shapes(self, entries: Any) -> dict[str, Any]:
        """The parameters by name, shaped to broadcast, from their entries in θ: (size,), or (size, n) by subject."""
        shaped = {}
        for parameter, its_entries in split(self.parameters, entries):
            value = parameter.transform.values(its_entries)
            if entries.ndim == 2:
                value = value[..., None]
            elif parameter.size is not None:
                value = value[:, None, None]
            shaped[parameter.name] = value
        return shaped

    def log_ratio(self, u: Tensor, entries: Tensor) -> Tensor:
        """The logarithm of its density over the standard normal one, at u (n, q, Q)."""
        normal = -(u * u).sum(axis=1) / 2 - self.size / 2 * np.log(2 * np.pi)
        return self.log_density(u.transpose(1, 0, 2), **self.shapes(entries)) - normal

    def weigh(
        self, posterior: GaussianPosterior, root: Tensor, points: Tensor, entries: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The closed-form part (n,), the frame of b, and the terms that it adds to each point's log-weight.

        `root` is L', and `entries` are those of its parameters in θ.
        """
        closed_form, frame = posterior(np.eye(self.size)[None])
        factor = root.transpose(0, 2, 1)
        u = self.oriented(frame, factor) @ points
        return closed_form, factor @ frame, [self.log_ratio(u, entries)]

    def oriented(self, frame: Tensor, factor: Tensor) -> Tensor:
        """A frame of L⁻¹b for this factor L (n or 1, q, q), as a frame of the u whose density is given."""
        return frame

    def root_of(self, factor: Array) -> Array:
        """The factor of Σ that takes that u to b."""
        return factor

    def draw_effects(self, rng: np.random.Generator, count: int, per_subject: int, parameters: Parameters) -> Array:
        """Draws of b for `count` subjects: (count, q, per_subject)."""
        u = self.draw(rng, (self.size, count, per_subject), **self.shapes(parameters.shapes))
        return self.root_of(parameters.factor) @ u.transpose(1, 0, 2)

    def em_weights(self, effects: Array, parameters: Parameters) -> Array | float:
        """The weight of b (n, q, Q) in EM's updates of μ and Σ. With 1 they are only a good step, and not the best."""
        return 1.0

    def pymc_twin(self) -> Callable[..., Tensor] | None:
        """PyMC's own distribution of u, as a function of the parameters, if it has one for its compilers to draw."""
        return None

    def twin_arguments(self, entries: Tensor) -> list[Tensor]:
        """The arguments of that function, from the entries of its parameters in θ."""
        return list(self.shapes(entries).values())

    def other_start(self, entries: Array, side: int) -> Array | None:
        """Where else to start, on one `side` (±1) of 0, if a fit that ended at these entries may have stuck there."""
        return None

    def runaways(self, entries: Array) -> list[int]:
        """Those of its entries that are so far out that their curvature is lost in rounding error."""
        return []

    def is_within(self, other: "Distribution") -> bool:
        """Whether a likelihood-ratio test can take it as a special case, or a limit, of another."""
        return self.identity == other.identity

    def require_effects(self) -> None:
        """Refuse to be chosen for a model without random effects."""
        if not self.size:
            raise FormulaError("The model has no random effects, so leave out `random_effects`.")

    def require_exponential_moments(self, parameters: Parameters) -> None:  # noqa: B027
        """Refuse the mean of exp(m), if that may be infinite."""

    def require_mean_response(self) -> None:  # noqa: B027
        """Refuse a population's mean on the scale of the response, if that cannot be computed."""

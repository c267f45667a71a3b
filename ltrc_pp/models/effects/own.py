"""A distribution of the random effects of the user's own."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.frozen import PickledByValue, frozen
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import Traced
from ltrc_pp.graph.users_functions import users_function
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.parameters.transforms import UNBOUNDED, Parameter, arguments_after, first_entries, parameter_of

# An unbounded parameter that ends nearer to zero than this may have stuck there.
_NEAR_ZERO = 0.5
# The value of u at which the tails are judged.
_FAR = 40.0
# The log-density there below which the tails count as light: that of a normal with a variance of 5.
_LIGHT_TAIL = -(_FAR**2) / 10
# The model's own variables are `random_` followed by one of these.
_TAKEN_NAMES = {"sd", "corr", "effects", "standardized"}


class RandomEffects:
    """The distribution of u, where the random effects are b = Lu and L is the lower Cholesky factor of Σ.

    To add one, subclass this and write `log_density`. Its arguments after `u` become parameters, such as
    `random_skew`, and their defaults are where a fit starts. If u has mean 0 and variance 1, γ is the mean trajectory
    and Σ the covariance of b, as for normal effects. Σ gives the scale, so no parameter should.

    Attributes
    ----------
    unbounded : tuple of str
        The parameters that may be negative.
    probabilities : tuple of str
        The parameters that lie between 0 and 1. All others are positive.
    per_effect : tuple of str
        The parameters that have a value for each random effect. All others have one for all.

    Examples
    --------
    >>> class Logistic(RandomEffects):
    ...     def log_density(self, u):
    ...         return -u - 2 * pt.softplus(-u)
    """

    unbounded: ClassVar[tuple[str, ...]] = ()
    probabilities: ClassVar[tuple[str, ...]] = ()
    per_effect: ClassVar[tuple[str, ...]] = ()

    def log_density(self, u: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the log-density, constants included, as a PyTensor expression.

        `u[k]` is the k-th random effect. An elementwise result makes the entries of u independent. For one joint
        density, leave out the first axis, as `(u**2).sum(axis=0)` does.
        """
        raise NotImplementedError("A distribution of random effects must define log_density(self, u, ...).")

    def random(self, rng: np.random.Generator, size: tuple[int, ...], *parameters: Any, **named: Any) -> Array:
        """Return draws of u with the shape `size`, whose first axis is the effects'. Only simulation needs it."""
        raise NotImplementedError(f"Define {type(self).__name__}.random(self, rng, size, ...) to draw random effects.")


class TracedEffects(PickledByValue):
    """A `RandomEffects` as it was when the model was made: its density traced, and a frozen copy for all else."""

    def __init__(self, effects: RandomEffects) -> None:
        self.names = arguments_after(effects.log_density, skipped=1)

        def by_position(u: Tensor, *values: Tensor) -> Tensor:
            return effects.log_density(u, **dict(zip(self.names, values)))

        # u has the axes (q, n, Q), as has a parameter with a value for each effect. Any other has (n, Q).
        parameter_axes = [3 if name in effects.per_effect else 2 for name in self.names]
        self.traced = Traced(by_position, [3, *parameter_axes])
        self.copy = frozen(effects)

    def log_density(self, u: Tensor, *values: Tensor) -> Tensor:
        """The log-density of u (q, n, Q), at parameters that broadcast against it."""
        if self.traced.broadcasts:
            return self.traced(u, *values)
        zeros_by_axes = {3: pt.zeros_like(u), 2: pt.zeros_like(u[0])}
        full_size = [value + zeros_by_axes[axes] for value, axes in zip(values, self.traced.axes[1:])]
        return self.traced(u, *full_size)


class OwnDistribution(Distribution):
    """A `RandomEffects`. A rotation of u changes it, so whatever factor of Σ θ holds, it reads the Cholesky factor."""

    has_own_code = True
    advice = (
        "The data may not tell this distribution from a normal one, or may take it to its limit. Try another default "
        "for the parameter, fit with `priors`, or use random_effects='normal'."
    )

    def __init__(self, size: int, code: TracedEffects) -> None:
        super().__init__(size)
        self.code = code
        self.name = type(code.copy).__name__
        self.description = f"{self.name}, times the Cholesky factor of what random_sd and random_corr describe"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        taken = set(self.code.names) & _TAKEN_NAMES
        if taken:
            raise FormulaError(f"{self.name} has a parameter '{taken.pop()}', but the model uses that name. Rename it.")
        effects = self.code.copy
        parameters = []
        for name in self.code.names:
            size = self.size if name in effects.per_effect else None
            parameters.append(parameter_of(effects, name)._replace(size=size))
        return tuple(parameters)

    @cached_property
    def first(self) -> Array:
        defaults = first_entries(self.code.copy.log_density, self.parameters)
        return np.array([defaults.get(parameter.name, 0.0) for parameter in self._parameter_by_entry])

    @property
    def _parameter_by_entry(self) -> list[Parameter]:
        """The parameter that each of its entries in θ belongs to."""
        return [parameter for parameter in self.parameters for _ in range(parameter.length)]

    @cached_property
    def identity(self) -> Any:
        return self.parameters, self.code.traced.identity

    def probed(self) -> Probed:
        """Its log-density as a function of each entry of u, and then of each entry of its parameters in θ."""
        with BUILDING:
            u = pt.dmatrix()
            entries = pt.dmatrix()
            density = self.log_density(u[:, :, None], **self.shapes(entries))
            function = interpret([u, entries], [density])

        def by_entry(*values: Array) -> Array:
            rows = np.array(values)
            return function(rows[: self.size], rows[self.size :])[0][:, 0]

        return Probed(by_entry, self.size + len(self.first), self.code.traced.landmarks)

    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        density = users_function(self.code.log_density, u, *(shapes[name] for name in self.code.names))
        if density.ndim not in (2, 3):
            raise FormulaError(f"{self.name}.log_density must keep the shape of u, or lose its first axis alone.")
        return density.sum(axis=0) if density.ndim == 3 else density

    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        u = self.code.copy.random(rng, shape, **shapes)
        if np.shape(u) != shape:
            raise ValueError(f"{self.name}.random was asked for the size {shape}, but returned {np.shape(u)}.")
        return np.asarray(u, float)

    def oriented(self, frame: Tensor, factor: Tensor) -> Tensor:
        """L = CR, where C is the Cholesky factor and R comes from L's rows by Gram-Schmidt. Then u is R·L⁻¹b."""
        rows: list[Tensor] = []
        for index in range(self.size):
            row = factor[:, index]
            for earlier in rows:
                row = row - (row * earlier).sum(axis=1, keepdims=True) * earlier
            rows.append(row / pt.sqrt((row * row).sum(axis=1, keepdims=True)))
        return pt.stack(rows, axis=1) @ frame

    def other_start(self, entries: Array, side: int) -> Array | None:
        """A skew leaves the likelihood flat at 0, so a fit that comes from the wrong side stops there."""
        is_unbounded = np.array([parameter.transform == UNBOUNDED for parameter in self._parameter_by_entry], bool)
        is_stuck = is_unbounded & (np.abs(entries) < _NEAR_ZERO) & (np.sign(self.first) != side)
        if not is_stuck.any():
            return None
        return np.where(is_stuck, side, entries)

    def root_of(self, factor: Array) -> Array:
        """The lower Cholesky factor of Σ."""
        return root_mean_square(factor.T).T * np.sqrt(self.size)

    def require_exponential_moments(self, parameters: Parameters) -> None:
        """The tails are judged far out along each axis, on both sides."""
        far = _FAR * np.hstack([np.eye(self.size), -np.eye(self.size)])[:, None]
        with BUILDING:
            density = self.log_density(pt.as_tensor(far), **self.shapes(pt.as_tensor(parameters.shapes)))
            values = interpret([], [density], stabilize=True)()[0]
        if not (values < _LIGHT_TAIL).all():
            raise ValueError(
                f"The tails of {self.name} are so heavy that exp(m) may have no finite mean, so this marker is given "
                "none on the scale of its response. Use the link scale."
            )

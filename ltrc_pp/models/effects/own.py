"""A distribution of the random effects of the user's own."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.evaluator import interpret, stable_form
from ltrc_pp.graph.frozen import PickledByValue, frozen
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import Traced
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.parameters.transforms import UNBOUNDED, Parameter, arguments_after, first_entries, parameter_of

_NEAR_ZERO = 0.5
_FAR = 40.0  # a value of u at which its tails are judged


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
        self.names = arguments_after(effects.log_density, 1)
        axes = [3 if name in effects.per_effect else 2 for name in self.names]
        self.traced = Traced(lambda u, *values: effects.log_density(u, **dict(zip(self.names, values))), [3, *axes])
        self.copy = frozen(effects)

    def log_density(self, u: Tensor, *values: Tensor) -> Tensor:
        """That of u (q, n, Q), at parameters that broadcast against it."""
        if self.traced.broadcasts:
            return self.traced(u, *values)
        zeros = {3: pt.zeros_like(u), 2: pt.zeros_like(u[0])}
        return self.traced(u, *(value + zeros[axes] for value, axes in zip(values, self.traced.axes[1:])))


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

    @property
    def own(self) -> RandomEffects:
        """The user's object."""
        return self.code.copy

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        names = self.code.names
        if taken := set(names) & {"sd", "corr", "effects", "standardized"}:
            raise FormulaError(f"{self.name} has a parameter '{taken.pop()}', but the model uses that name. Rename it.")
        return tuple(
            parameter_of(self.own, name)._replace(size=self.size if name in self.own.per_effect else None)
            for name in names
        )

    @cached_property
    def first(self) -> Array:
        defaults = first_entries(self.own.log_density, self.parameters)
        return np.array([defaults.get(each.name, 0.0) for each in self.parameters for _ in range(each.length)])

    @cached_property
    def identity(self) -> Any:
        return self.parameters, self.code.traced.identity

    def probed(self) -> Probed:
        """Its log-density as a function of each entry of u, and then of each entry of its parameters in θ."""
        with BUILDING:
            u = pt.dmatrix()
            entries = pt.dmatrix()
            function = interpret([u, entries], [self.log_density(u[:, :, None], **self.shapes(entries))], False)

        def by_entry(*values: Array) -> Array:
            rows = np.array(values)
            return function(rows[: self.size], rows[self.size :])[0][:, 0]

        return Probed(by_entry, self.size + len(self.first), self.code.traced.landmarks)

    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        density = stable_form(self.code.log_density, u, *(shapes[name] for name in self.code.names))
        if density.ndim not in (2, 3):
            raise FormulaError(f"{self.name}.log_density must keep the shape of u, or lose its first axis alone.")
        return density.sum(axis=0) if density.ndim == 3 else density

    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        if np.shape(u := self.own.random(rng, shape, **shapes)) != shape:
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
        unbounded = np.array(
            [each.transform == UNBOUNDED for each in self.parameters for _ in range(each.length)], bool
        )
        stuck = unbounded & (np.abs(entries) < _NEAR_ZERO) & (np.sign(self.first) != side)
        return np.where(stuck, side, entries) if stuck.any() else None

    def root_of(self, factor: Array) -> Array:
        return root_mean_square(factor.T).T * np.sqrt(self.size)

    def require_exponential_moments(self, parameters: Parameters) -> None:
        far = _FAR * np.hstack([np.eye(self.size), -np.eye(self.size)])[:, None]
        with BUILDING:
            density = self.log_density(pt.as_tensor(far), **self.shapes(pt.as_tensor(parameters.shapes)))
            values = interpret([], [density], stabilize=True)()[0]
        if not (values < -(_FAR**2) / 10).all():
            raise ValueError(
                f"The tails of {self.name} are so heavy that exp(m) may have no finite mean, so this marker is given "
                "none on the scale of its response. Use the link scale."
            )

"""The numerical functions that fitting and prediction call, each derived from the one graph on first use."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, leaves
from ltrc_pp.graph.covariances import NumPyAlgebra
from ltrc_pp.graph.evaluator import Evaluator
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.steps import Value
from ltrc_pp.graph.subroutines import building, subroutine
from ltrc_pp.graph.whitening import whiten_at_once
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.base import PosteriorPoints, bind
from ltrc_pp.models.gaussian_part import GaussianPart, with_values
from ltrc_pp.models.likelihood import integrand_of, log_density_given_effects, log_mean_over_effects, remainder
from ltrc_pp.models.mixture import log_class_chance, over_classes
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.symbolic import (
    count_of,
    symbolic,
    symbolic_approximation,
    symbolic_basis,
    symbolic_inputs,
)
from ltrc_pp.models.trajectory import Effects

Kernel = Callable[..., list[Array]]
Built = TypeVar("Built")


class _built_once(Generic[Built]):
    """A cached property. Python 3.11's has a lock of its own, which would deadlock with `BUILDING`."""

    def __init__(self, method: Callable[[Any], Built]) -> None:
        self.method = method
        self.__doc__ = method.__doc__

    def __get__(self, instance: Any, owner: type) -> Built:
        if instance is None:
            return cast(Built, self)
        name = self.method.__name__
        with building():
            if name not in vars(instance):
                vars(instance)[name] = self.method(instance)
        return cast(Built, vars(instance)[name])


class Kernels:
    """Every kernel takes θ and the markers' bases, then what its docstring lists.

    - `inputs` are a batch's, and `weights` those of its rows of time, (n, R) for each of its `slots`.
    - `approximation` is empty if all measurements are Gaussian.
    - `points` (n, 1 + q, Q) are values of [1, v], where v is standard normal given the Gaussian part.
    - `log_weights` (n, Q) integrate over v.
    - `frame` (n, q, 1 + q) takes the points to b.
    - `case` (n,) weights the units.

    With latent classes, a log-likelihood is a unit's share of its subject's, and posterior weights are those given its
    class. θ has `theta_axes` axes: with two, each unit has a θ of its own.
    """

    def __init__(self, structure: Structure, theta_axes: int = 1) -> None:
        self.structure = structure
        self._evaluator = Evaluator()
        self.theta = symbolic(theta_axes)
        bases = tuple(symbolic_basis() for _ in structure.markers)
        self.graph = Graph(structure, structure.unpack(self.theta), bases, whiten_at_once, algebra=NumPyAlgebra())

        self.inputs = symbolic_inputs(structure)
        self.weights = tuple(symbolic(2) for factor in structure.factors for _ in range(factor.weight_arrays))
        self.factors = bind(structure.factors, self.inputs.factors, self.weights)
        self.approximation = symbolic_approximation(structure)
        self.data = (self.inputs, self.weights, self.approximation or ())
        self.points = symbolic(3)
        self.log_weights = symbolic(2)
        self.case = symbolic(1)
        self.effects = Effects(frame=symbolic(3), points=self.points)

        self.integrand = integrand_of(self.graph, self.inputs, self.factors, self.approximation, self.points)
        self.integral = log_mean_over_effects(self.integrand, self.log_weights)
        self.mixed = over_classes(self.graph, self.inputs, self.integral.log_value)
        self.unit_weights = self.case * self.mixed.shares
        self.point_weights = self.unit_weights[:, None] * self.integral.posterior_weights

    @_built_once
    def posterior(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights) → log-likelihoods, b's frame, posterior weights.

        Last come the posterior chances of the units' classes.
        """
        shares = self.mixed.shares + pt.zeros_like(self.mixed.values)
        outputs = [self.mixed.values, self.integrand.frame, self.integral.posterior_weights, shares]
        return self._kernel((self.data, self.points, self.log_weights), outputs)

    @_built_once
    def gradient(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights, case) → log-likelihoods, gradients in θ and weights.

        By Fisher's identity the derivative is the posterior mean of the derivatives at the points.
        """
        weighted = {self.integrand.closed_form: self.unit_weights, self.integrand.at_points: self.point_weights}
        gradients = self._evaluator.gradients(weighted, [self.theta, *self.weights])
        return self._kernel((self.data, self.points, self.log_weights, self.case), [self.mixed.values, *gradients])

    @_built_once
    def gradient_in_weights(self) -> Callable[..., Kernel]:
        """(inputs, approximation, points, log_weights, case) → the function of the weights that is left of `gradient`.

        That has no gradient in θ, and costs little beside this.
        """
        gradients = self._evaluator.gradients({self.integrand.at_points: self.point_weights}, self.weights)
        early = (self.inputs, self.approximation or (), self.points, self.log_weights, self.case)
        return self._in_two_stages(early, self.weights, [self.mixed.values, *gradients])

    @_built_once
    def scores(self) -> Kernel:
        """`gradient` for a θ (size, n) that is repeated for each unit, to get each one's derivatives."""
        return self.by_unit.gradient

    @_built_once
    def by_unit(self) -> "Kernels":
        """The kernels in which each unit has a θ of its own."""
        return Kernels(self.structure, theta_axes=2)

    @_built_once
    def standardized(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights) → the frame of u = L⁻¹b, and posterior weights."""
        outputs = [self._gaussian_part.frame_of_u(), self.integral.posterior_weights]
        return self._kernel((self.data, self.points, self.log_weights), outputs)

    @_built_once
    def gaussian_factor(self) -> Kernel:
        """(inputs, weights, approximation) → the shift and the precision of `GaussianPart.log_density`."""
        log_density = self._gaussian_part.log_density()
        return self._kernel(self.data, [log_density.shift, log_density.precision])

    @_built_once
    def by_point(self) -> Kernel:
        """(inputs, weights, approximation, frame, points, scale) → the `remainder`'s gradients at each point.

        They are in the points and in the weights, which are (n, R, Q) here, and are multiplied by `scale` (n, Q).
        """
        weights = tuple(symbolic(3) for _ in self.weights)
        scale = symbolic(2)
        factors = bind(self.structure.factors, self.inputs.factors, weights)
        left_over = remainder(self.graph, factors, self.approximation, self.effects)
        inputs = (self.inputs, weights, self.approximation or (), self.effects, scale)
        return self._kernel(inputs, self._evaluator.gradients({left_over: scale}, [self.points, *weights]))

    @_built_once
    def at_points(self) -> Callable[..., Kernel]:
        """(inputs, weights, approximation) → the log of the integrand and its gradient, as a function of the points."""
        values = self.integrand.at_points
        gradient = self._evaluator.gradients({values: 1.0}, [self.points])
        return self._in_two_stages(self.data, [self.points], [values, *gradient])

    @_built_once
    def frame_of(self) -> Kernel:
        """(inputs, weights, approximation) → the frame of b."""
        return self._kernel(self.data, [self.integrand.frame])

    @_built_once
    def gradient_in_points(self) -> Kernel:
        """(inputs, weights, frame, points) → the gradient of all but the Gaussian markers' log-density."""
        values = log_density_given_effects(self.graph, self.factors, self.effects)
        gradient = self._evaluator.gradients({values: 1.0}, [self.points])
        return self._kernel((self.inputs, self.weights, self.effects), gradient)

    @_built_once
    def expected(self) -> Kernel:
        """(inputs, weights, frame, points, mass) → EM's Q, all factors' statistics, Q's gradients in θ and weights.

        `mass` (n, Q) is the posterior weight of b = frame @ points, times the case weight. Q leaves out b's prior.
        Of a process's values in b, it is their standardized residuals given the visits that count as missing data.
        """
        size = self.structure.effects
        if self.structure.dimensions > size:
            frame = self.effects.frame[:, :size]
            all_of_b = Effects(with_values(self.graph, self.factors, frame[:, :, : 1 + size]), self.points)
            posterior = _with_moments(Effects(frame, self.points), symbolic(2), size)._replace(effects=all_of_b)
        else:
            posterior = _with_moments(self.effects, symbolic(2), size)
        total = pt.zeros(())
        statistics: list[Tensor] = []
        for factor, data, weights in self.factors:
            expected = factor.expected(self.graph, data, weights, posterior)
            total += expected.log_density
            statistics += expected.statistics
        for log_chance in log_class_chance(self.graph, self.inputs):
            total += (posterior.total * log_chance).sum()
        gradients = self._evaluator.gradients({total: 1.0}, [self.theta, *self.weights])
        outputs = [total, pt.as_tensor(statistics or np.empty(0)), *gradients]
        return self._kernel((self.inputs, self.weights, self.effects, posterior.mass), outputs)

    @_built_once
    def unseen(self) -> dict[int, Kernel]:
        """By cause: (inputs, weights, frame, points) → the chance that its illness began unseen, and its H then."""
        kernels = {}
        for factor, data, weights in self.factors:
            for cause, hazard in factor.unseen_hazards(self.graph, data, weights, self.effects).items():
                kernels[cause] = self._kernel((self.inputs, self.weights, self.effects), hazard)
        return kernels

    @property
    def _gaussian_part(self) -> GaussianPart:
        return GaussianPart(
            self.graph.given_entry(self.inputs), self.factors, self.approximation, count_of(self.inputs)
        )

    def _kernel(self, inputs: tuple[Any, ...], outputs: Sequence[Tensor | Value]) -> Kernel:
        flat_inputs = list(leaves((self.theta, self.graph.bases, inputs)))
        function = self._evaluator.function(flat_inputs, outputs)
        return lambda *arguments: function(*leaves(arguments))

    def _in_two_stages(
        self, early: tuple[Any, ...], late: Sequence[Tensor], outputs: Sequence[Tensor | Value]
    ) -> Callable[..., Kernel]:
        flat_early = list(leaves((self.theta, self.graph.bases, early)))
        function = self._evaluator.in_two_stages(flat_early, late, outputs)
        return lambda *arguments: function(*leaves(arguments))


@lru_cache(maxsize=64)
def kernels_for(structure: Structure) -> Kernels:
    """The kernels of a structure. Data are inputs, so every data set shares them."""
    with building():
        return Kernels(structure)


@subroutine
def _with_moments(effects: Effects, mass: Tensor, size: int) -> PosteriorPoints:
    values = effects.frame @ effects.points
    weighted = values * mass[:, None]
    total = mass.sum(axis=1)
    second_moment = (weighted @ values.transpose(0, 2, 1)).reshape((total.shape[0], size * size))
    return PosteriorPoints(effects, mass, total, weighted.sum(axis=2), second_moment)

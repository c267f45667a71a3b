"""The numerical functions that fitting and prediction call, each derived from the one graph on first use."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pytensor
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, leaves
from ltrc_pp.design.inputs import Basis, Doubt, Inputs, Moments, Onset, Path, Risk, Rows, StandIn, Sums, Visits
from ltrc_pp.models.evaluator import compile_kernels, interpret
from ltrc_pp.models.families import Tensor
from ltrc_pp.models.likelihood import Effects, Graph
from ltrc_pp.models.operations import BUILDING
from ltrc_pp.models.structure import Cause, Structure
from ltrc_pp.models.sums import row_weights

Kernel = Callable[..., list[Array]]
Built = TypeVar("Built")


@contextmanager
def _building() -> Iterator[None]:
    """Build in turn with other threads, and without the traceback that PyTensor would keep for every node."""
    with BUILDING, pytensor.config.change_flags(traceback__limit=0):
        yield


class _built_once(Generic[Built]):
    """A cached property. Python 3.11's has a lock of its own, which would deadlock with `BUILDING`."""

    def __init__(self, method: Callable[[Any], Built]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: Any, owner: type) -> Built:
        if instance is None:
            return cast(Built, self)
        name = self.method.__name__
        with _building():
            if name not in vars(instance):
                vars(instance)[name] = self.method(instance)
        return cast(Built, vars(instance)[name])


class Kernels:
    """Every kernel takes θ and the markers' bases, then what its docstring lists.

    `weights` are the rows' weights, (n, R) per cause and `Doubt`. `points` (n, 1 + q, Q) are values of [1, v],
    where v is standard normal given the Gaussian markers and the `stand_in` (empty if all markers are Gaussian), and
    `log_weights` (n, Q) integrate over v. `case` (n,) weights the subjects.
    """

    def __init__(self, structure: Structure, compiled: bool, by_subject: bool = False) -> None:
        self.structure, self.compiled = structure, compiled
        self.theta = _tensor(1 + by_subject)
        bases = tuple(Basis(_tensor(1), _tensor(2), _tensor(2)) for _ in structure.markers)
        self.graph = Graph(structure, structure.unpack(self.theta), bases)
        self.inputs = _symbolic_inputs(structure)
        self.weights = tuple(_tensor(2) for _ in (*structure.causes, *chain(*structure.illnesses)))
        self.points, self.log_weights, self.case, self.frame = _tensor(3), _tensor(2), _tensor(1), _tensor(3)
        drifts = tuple(_tensor(3) for marker in structure.markers if not marker.is_gaussian)
        stand_in = StandIn(_tensor(2), _tensor(3), drifts) if drifts else None
        self.data = (self.inputs, self.weights, stand_in or ())
        self.gaussian, self.own_frame, self.given = self.graph.integrand(
            self.inputs, self.weights, stand_in, self.points
        )
        joint = self.given + self.log_weights
        top = joint.max(axis=1)
        scaled = pt.exp(joint - top[:, None])
        total = scaled.sum(axis=1)
        self.posterior_weights, self.value = scaled / total[:, None], self.gaussian + top + pt.log(total)

    @_built_once
    def posterior(self) -> Kernel:
        """(inputs, weights, stand_in, points, log_weights) → log-likelihoods, the frame of b, posterior weights."""
        inputs = (self.data, self.points, self.log_weights)
        return self._kernel(inputs, [self.value, self.own_frame, self.posterior_weights])

    @_built_once
    def gradient(self) -> Kernel:
        """(inputs, weights, stand_in, points, log_weights, case) → log-likelihoods, derivatives in θ and weights.

        By Fisher's identity the derivative is the posterior mean of the derivatives at the points.
        """
        known = {self.gaussian: self.case, self.given: self.case[:, None] * self.posterior_weights}
        inputs = (self.data, self.points, self.log_weights, self.case)
        return self._kernel(inputs, [self.value, *_derivatives(known, [self.theta, *self.weights])], self.compiled)

    @_built_once
    def at_points(self) -> Kernel:
        """(inputs, weights, stand_in, points) → the log of what the points integrate, and its derivative in them."""
        slope = _derivatives({self.given: pt.ones_like(self.given)}, [self.points])
        return self._kernel((self.data, self.points), [self.given, *slope])

    @_built_once
    def frame_of(self) -> Kernel:
        """(inputs, weights, stand_in, points) → the frame of b."""
        return self._kernel((self.data, self.points), [self.own_frame])

    @_built_once
    def scores(self) -> Kernel:
        """`gradient` for a θ (size, n) that is repeated for each subject, to get each one's own derivatives."""
        return Kernels(self.structure, False, by_subject=True).gradient

    @_built_once
    def slopes(self) -> Kernel:
        """(inputs, weights, frame, points) → the derivative in the points of all but the Gaussian markers' density."""
        given = self.graph.given_effects(self.inputs, self.weights, Effects(self.frame, self.points))
        slope = _derivatives({given: pt.ones_like(given)}, [self.points])
        return self._kernel((self.inputs, self.weights, self.frame, self.points), slope)

    @_built_once
    def expected(self) -> Kernel:
        """(inputs, weights, frame, points, mass) → EM's Q, each marker's residual squares, Q's derivatives.

        `mass` (n, Q) is the posterior weight of b = frame @ points, times the case weight. Q leaves out b's prior.
        """
        mass, size = _tensor(2), self.structure.effects
        given = self.graph.given_effects(self.inputs, self.weights, Effects(self.frame, self.points))
        total, effects, case, residuals = (mass * given).sum(), self.frame @ self.points, mass.sum(axis=1), []
        weighted = effects * mass[:, None]
        first, second = weighted.sum(axis=2), (weighted @ effects.transpose(0, 2, 1)).reshape((-1, size * size))
        for marker, (sums, span) in enumerate(zip(self.inputs.markers, self.structure.spans)):
            if isinstance(sums, Sums):
                squares, cross, gram = self.graph.residual_sums(marker, sums, np.eye(size)[span])
                residuals.append((case * squares).sum() - 2 * (cross.T * first).sum() + (gram.T * second).sum())
                log_sigma = self.graph.parameters.extras[marker][0]
                total -= residuals[-1] * pt.exp(-2 * log_sigma) / 2 + (case * sums.visits).sum() * log_sigma
            else:
                residuals.append(pt.zeros(()))
        derivatives = _derivatives({total: pt.ones_like(total)}, [self.theta, *self.weights])
        inputs = (self.inputs, self.weights, self.frame, self.points, mass)
        return self._kernel(inputs, [total, pt.stack(residuals), *derivatives])

    @_built_once
    def cumulative_hazards(self) -> list[Kernel]:
        """Per cause: (rows, weights, frame, points) → H, (n, Q)."""
        effects = Effects(self.frame, self.points)
        return [
            self._kernel(
                (risk.at_risk, own, *effects), [self.graph.cumulative_hazard(cause, risk.at_risk, own, effects)]
            )
            for cause, (risk, own) in enumerate(zip(self.inputs.causes, self.weights))
        ]

    @_built_once
    def predictors(self) -> list[Kernel]:
        """Per cause: (rows, frame, points) → η, (n, R, Q)."""
        effects = Effects(self.frame, self.points)
        return [
            self._kernel((risk.at_risk, *effects), [self.graph.predictor(cause, risk.at_risk, effects)])
            for cause, risk in enumerate(self.inputs.causes)
        ]

    @_built_once
    def unseen(self) -> dict[int, Kernel]:
        """By cause: (inputs, weights, frame, points) → the chance that its illness began unseen, and its H then."""
        effects = Effects(self.frame, self.points)
        return {
            cause: self._kernel((self.inputs, self.weights, *effects), [own.ill, spent])
            for group, own in zip(self.structure.illnesses, self.graph.onsets(self.inputs, self.weights, effects))
            for cause, spent in zip(group, own.spent)
        }

    @_built_once
    def features(self) -> list[Kernel]:
        """Per cause: (rows, frame, points) → the columns of η, (n, R, c, Q)."""
        effects = Effects(self.frame, self.points)
        return [
            self._kernel((risk.at_risk, *effects), [self.graph.features(cause, risk.at_risk, effects)])
            for cause, risk in enumerate(self.inputs.causes)
        ]

    def _kernel(self, inputs: tuple[Any, ...], outputs: Sequence[Tensor], compiled: bool = False) -> Kernel:
        flat = list(leaves((self.theta, self.graph.bases, inputs)))
        function = compile_kernels(flat, outputs) if compiled else interpret(flat, outputs, self.structure.has_own_code)
        return lambda *arguments: function(*leaves(arguments))


@lru_cache(maxsize=64)
def kernels_for(structure: Structure, compiled: bool = False) -> Kernels:
    """The kernels of a structure. Data are inputs, so every data set shares them."""
    with _building():
        return Kernels(structure, compiled)


@lru_cache
def weight_kernels(nodes: int) -> tuple[Kernel, Kernel]:
    """(jumps, *plan) → the rows' weights, and (jumps, derivative in those weights, *plan) → derivative in the jumps."""
    jumps, upstream = _tensor(1), _tensor(1)
    direct, source, first, last = (pt.lvector() for _ in range(4))
    plan = Moments(direct, source, _tensor(1), first, last, _tensor(1), _tensor(1), _tensor(2), _tensor(1))
    with _building():
        weights = row_weights(jumps, plan, nodes)
        backward = _derivatives({weights: upstream}, [jumps])
    return interpret([jumps, *plan], [weights], False), interpret([jumps, upstream, *plan], backward, False)


def _derivatives(known: dict[Tensor, Tensor], variables: list[Tensor]) -> list[Tensor]:
    return list(pt.grad(None, variables, known_grads=known, disconnected_inputs="ignore"))


def _tensor(dimensions: int) -> Any:
    return pt.tensor(dtype="float64", shape=(None,) * dimensions)


def _symbolic_inputs(structure: Structure) -> Inputs:
    def rows(cause: Cause) -> Rows:
        paths = tuple(Path(_tensor(3), _tensor(3)) for _ in cause.paths)
        return Rows(_tensor(2), _tensor(3), paths, tuple(_tensor(2) for _ in range(cause.offsets)))

    markers = tuple(
        Sums(_tensor(1), _tensor(2), _tensor(2), _tensor(2))
        if marker.is_gaussian
        else Visits(
            _tensor(2), _tensor(2), Path(_tensor(3), _tensor(3)), _tensor(2), tuple(_tensor(2) for _ in marker.given)
        )
        for marker in structure.markers
    )
    causes = tuple(Risk(_tensor(2), rows(cause), rows(cause)) for cause in structure.causes)
    doubts = (
        tuple(Doubt(rows(structure.causes[own]), _tensor(3), rows(structure.causes[own])) for own in group)
        for group in structure.illnesses
    )
    return Inputs(markers, causes, tuple(Onset(_tensor(2), _tensor(1), own) for own in doubts))

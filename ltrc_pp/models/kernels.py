"""The numerical functions that fitting and prediction call, each derived from the one graph on first use."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pytensor
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, leaves
from ltrc_pp.design.inputs import (
    Approximation,
    Basis,
    GroupRows,
    Inputs,
    Membership,
    Onset,
    Path,
    Risk,
    Rows,
    Sums,
    Visits,
    WindowRows,
)
from ltrc_pp.formulas.nodes import OWN_PATHS, WINDOWED, MarkerTerm, RandomTerm
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.whitening import whiten_at_once
from ltrc_pp.models.likelihood import Graph
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.structure import Hazard, Structure
from ltrc_pp.models.trajectory import Effects

Kernel = Callable[..., list[Array]]
Built = TypeVar("Built")


@contextmanager
def building() -> Iterator[None]:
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
        with building():
            if name not in vars(instance):
                vars(instance)[name] = self.method(instance)
        return cast(Built, vars(instance)[name])


class Kernels:
    """Every kernel takes θ and the markers' bases, then what its docstring lists.

    `weights` are the rows' weights, (n, R) per cause and `WindowRows`. `points` (n, 1 + q, Q) are values of [1, v].
    v is standard normal given the Gaussian markers and the `approximation` (empty if all are Gaussian), and
    `log_weights` (n, Q) integrate over v. `case` (n,) weights the subjects. With latent classes, a log-likelihood is a
    unit's share of its subject's, and posterior weights are those given its class.
    """

    def __init__(self, structure: Structure, by_subject: bool = False) -> None:
        self.structure = structure
        self.theta = symbolic(1 + by_subject)
        bases = tuple(Basis(symbolic(1), symbolic(2), symbolic(2)) for _ in structure.markers)
        self.graph = Graph(structure, structure.unpack(self.theta), bases, whiten_at_once)
        self.inputs = _symbolic_inputs(structure)
        self.weights = tuple(symbolic(2) for _ in (*structure.causes, *chain(*structure.illnesses)))
        self.points, self.log_weights, self.case, self.frame = symbolic(3), symbolic(2), symbolic(1), symbolic(3)
        drifts = tuple(symbolic(3) for _ in structure.drifting)
        shared = tuple(chain(*map(_symbolic_groups, structure.drifting)))
        approximation = Approximation(symbolic(2), symbolic(3), drifts, shared) if drifts else None
        self.approximation, self.data = approximation, (self.inputs, self.weights, approximation or ())
        self.gaussian, self.own_frame, self.given = self.graph.integrand(
            self.inputs, self.weights, approximation, self.points
        )
        joint = self.given + self.log_weights
        top = joint.max(axis=1)
        scaled = pt.exp(joint - top[:, None])
        total = scaled.sum(axis=1)
        self.posterior_weights = scaled / total[:, None]
        self.shares, self.value = self.graph.over_classes(self.inputs, self.gaussian + top + pt.log(total))
        self.counted = self.case * self.shares

    @_built_once
    def posterior(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights) → log-likelihoods, b's frame, posterior weights.

        Last come the posterior chances of the units' classes.
        """
        inputs, shares = (self.data, self.points, self.log_weights), self.shares + pt.zeros_like(self.value)
        return self._kernel(inputs, [self.value, self.own_frame, self.posterior_weights, shares])

    @_built_once
    def gradient(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights, case) → log-likelihoods, gradients in θ and weights.

        By Fisher's identity the derivative is the posterior mean of the derivatives at the points.
        """
        known = {self.gaussian: self.counted, self.given: self.counted[:, None] * self.posterior_weights}
        inputs = (self.data, self.points, self.log_weights, self.case)
        return self._kernel(inputs, [self.value, *_derivatives(known, [self.theta, *self.weights])])

    @_built_once
    def gradient_in_weights(self) -> Kernel:
        """`gradient` without the gradient in θ, at half of the cost."""
        known = {self.given: self.counted[:, None] * self.posterior_weights}
        inputs = (self.data, self.points, self.log_weights, self.case)
        return self._kernel(inputs, [self.value, *_derivatives(known, [*self.weights])])

    @_built_once
    def standardized(self) -> Kernel:
        """(inputs, weights, approximation, points, log_weights) → the frame of u = L⁻¹b, and posterior weights."""
        identity = np.eye(self.structure.effects)[None]
        frame = self.graph.gaussian_posterior(self.inputs, self.points.shape[0], self.approximation, identity)[1]
        return self._kernel((self.data, self.points, self.log_weights), [frame, self.posterior_weights])

    @_built_once
    def gaussian_factor(self) -> Kernel:
        """(inputs, weights, approximation, case) → the h and the K of `Graph.gaussian_factor`."""
        factor = self.graph.gaussian_factor(self.inputs, self.case.shape[0], self.approximation)
        return self._kernel((self.data, self.case), factor[1:])

    @_built_once
    def by_point(self) -> Kernel:
        """(inputs, weights, approximation, frame, points, scale) → `Graph.remainder`'s gradients at each point.

        They are in the points and in the weights, which are (n, R, Q) here, and are multiplied by `scale` (n, Q).
        """
        weights, scale, effects = (
            tuple(symbolic(3) for _ in self.weights),
            symbolic(2),
            Effects(self.frame, self.points),
        )
        remainder = self.graph.remainder(self.inputs, weights, self.approximation, effects)
        inputs = (self.inputs, weights, self.approximation or (), *effects, scale)
        return self._kernel(inputs, _derivatives({remainder: scale}, [self.points, *weights]))

    @_built_once
    def at_points(self) -> Kernel:
        """(inputs, weights, approximation, points) → the log of the integrand at the points, and its gradient there."""
        gradient = _derivatives({self.given: pt.ones_like(self.given)}, [self.points])
        return self._kernel((self.data, self.points), [self.given, *gradient])

    @_built_once
    def frame_of(self) -> Kernel:
        """(inputs, weights, approximation, points) → the frame of b."""
        return self._kernel((self.data, self.points), [self.own_frame])

    @_built_once
    def scores(self) -> Kernel:
        """`gradient` for a θ (size, n) that is repeated for each subject, to get each one's own derivatives."""
        return Kernels(self.structure, by_subject=True).gradient

    @_built_once
    def gradient_in_points(self) -> Kernel:
        """(inputs, weights, frame, points) → the gradient of all but the Gaussian markers' log-density."""
        given = self.graph.given_effects(self.inputs, self.weights, Effects(self.frame, self.points))
        gradient = _derivatives({given: pt.ones_like(given)}, [self.points])
        return self._kernel((self.inputs, self.weights, self.frame, self.points), gradient)

    @_built_once
    def expected(self) -> Kernel:
        """(inputs, weights, frame, points, mass) → EM's Q, each marker's residual squares, Q's derivatives.

        `mass` (n, Q) is the posterior weight of b = frame @ points, times the case weight. Q leaves out b's prior.
        """
        mass, size = symbolic(2), self.structure.effects
        given = self.graph.given_effects(self.inputs, self.weights, Effects(self.frame, self.points), whole=True)
        total, effects, case, residuals = (mass * given).sum(), self.frame @ self.points, mass.sum(axis=1), []
        total += sum((case * each).sum() for each in self.graph.log_prior(self.inputs))
        weighted = effects * mass[:, None]
        first, second = (
            weighted.sum(axis=2),
            (weighted @ effects.transpose(0, 2, 1)).reshape((case.shape[0], size * size)),
        )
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
        return self._kernel(inputs, [total, pt.as_tensor(residuals or np.empty(0)), *derivatives])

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
    def unseen(self) -> dict[int, Kernel]:
        """By cause: (inputs, weights, frame, points) → the chance that its illness began unseen, and its H then."""
        effects = Effects(self.frame, self.points)
        return {
            cause: self._kernel((self.inputs, self.weights, *effects), [own.ill, spent])
            for group, own in zip(self.structure.illnesses, self.graph.onsets(self.inputs, self.weights, effects))
            for cause, spent in zip(group, own.spent)
        }

    def _kernel(self, inputs: tuple[Any, ...], outputs: Sequence[Tensor]) -> Kernel:
        flat = list(leaves((self.theta, self.graph.bases, inputs)))
        function = interpret(flat, outputs, self.structure.has_own_code)
        return lambda *arguments: function(*leaves(arguments))


@lru_cache(maxsize=64)
def kernels_for(structure: Structure) -> Kernels:
    """The kernels of a structure. Data are inputs, so every data set shares them."""
    with building():
        return Kernels(structure)


def _derivatives(known: dict[Tensor, Tensor], variables: list[Tensor]) -> list[Tensor]:
    return list(pt.grad(None, variables, known_grads=known, disconnected_inputs="ignore"))


def symbolic(dimensions: int) -> Any:
    """A tensor of floats with so many axes."""
    return pt.tensor(dtype="float64", shape=(None,) * dimensions)


def symbolic_path(structure: Structure, term: RandomTerm) -> Path:
    """Tensors for a term's path."""
    path = Path(symbolic(3), symbolic(3))
    if not isinstance(term, MarkerTerm) or term.function in OWN_PATHS:
        return path
    shape, groups = structure.markers[term.marker].shape, _symbolic_groups(structure.markers[term.marker])
    if shape.is_plain:
        return path._replace(groups=groups)
    if term.function in WINDOWED:
        return path._replace(reads=(symbolic_path(structure, MarkerTerm("value", term.marker)),))
    columns = tuple(symbolic(3) for _ in range(shape.columns))
    return path._replace(
        columns=columns, reads=tuple(symbolic_path(structure, each) for each in shape.paths), groups=groups
    )


def symbolic_rows(structure: Structure, cause: int) -> Rows:
    """Tensors for a cause's rows."""
    own = structure.causes[cause]
    paths = tuple(symbolic_path(structure, term) for term in own.shape.paths)
    columns = tuple(symbolic(3) for _ in range(own.shape.columns + len(own.shape.held)))
    return Rows(
        symbolic(2),
        symbolic(3),
        symbolic(3),
        paths,
        tuple(symbolic(2) for _ in range(own.offsets)),
        columns,
        _symbolic_groups(own),
    )


def _symbolic_groups(own: Hazard | MarkerModel) -> tuple[GroupRows, ...]:
    return (GroupRows(symbolic(3), symbolic(3)),) if own.group_effects else ()


def _symbolic_inputs(structure: Structure) -> Inputs:
    markers = tuple(
        Sums(symbolic(1), symbolic(2), symbolic(2), symbolic(2))
        if marker.has_sums
        else Visits(
            symbolic(2),
            symbolic(2),
            symbolic_path(structure, MarkerTerm("value", index)),
            symbolic(2),
            tuple(symbolic(2) for _ in marker.given),
        )
        for index, marker in enumerate(structure.markers)
    )
    rows = partial(symbolic_rows, structure)
    causes = tuple(Risk(symbolic(2), rows(cause), rows(cause)) for cause in range(len(structure.causes)))
    windows = (tuple(WindowRows(rows(own), symbolic(3), rows(own)) for own in group) for group in structure.illnesses)
    onsets = tuple(Onset(symbolic(2), symbolic(1), own) for own in windows)
    membership = (symbolic_membership(),) if structure.classes > 1 else ()
    entry = (symbolic(2),) if structure.entry.size else ()
    return Inputs(markers, causes, onsets, membership, entry)


def symbolic_membership() -> Membership:
    """Tensors for the units' latent classes."""
    return Membership(symbolic(2), symbolic(2), symbolic(1), symbolic(1), symbolic(1))

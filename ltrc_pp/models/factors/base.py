"""What a factor of the likelihood is.

Given b, a subject's log-density is a sum with one term for each marker, each counting process, each illness that
begins unseen and each of the user's factors. A `LikelihoodFactor` is one such term, and owns all that is particular to
it. All other code loops over factors.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np

from ltrc_pp.arrays import Array, map_leaves
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Risk, Sums, Visits
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.panel_rows import PanelRows
from ltrc_pp.design.risk_rows import RiskRows
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.names import stems
from ltrc_pp.models.parameters.base import Block, Owner, Parameters
from ltrc_pp.models.trajectory import AnyEffects, Effects

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.factors.correlated import CorrelatedFactor
    from ltrc_pp.models.factors.own import OwnFactor
    from ltrc_pp.models.structure import Structure

Weights = tuple[Tensor, ...]  # (n, R) each: what a factor's rows of time count for in H


@dataclass(frozen=True)
class BatchUnits:
    """The n units of one batch, and all that their factors take arrays from."""

    numbers: Array  # (n,) as in `Batch`
    subjects: Array  # (n,) each one's place in `cohort`
    cohort: Cohort  # with each subject once in every latent class
    markers: Sequence[Sums | Measurements]
    design: Design
    follow_up: RiskRows | PanelRows | None = None  # a model of the markers alone has none

    @property
    def ids(self) -> Any:
        """Each unit's id in the user's tables."""
        return self.cohort.ids[self.subjects]

    def measurements(self, marker: int) -> Measurements:
        """The units' visits, for a marker that is not held as sums."""
        return cast(Measurements, self.markers[marker]).of(self.subjects)


class FactorArrays(NamedTuple):
    """What one factor reads of some units."""

    data: Any  # nested tuples of arrays, each with the units on its first axis
    slots: tuple[Array, ...] = ()  # (n, R) for each of its `Weights`: where those are among the weights of all rows


class GaussianForm(NamedTuple):
    """A log-density that is quadratic in u, where b = Lu: constant + shift'u − u'·precision·u / 2."""

    constant: Tensor  # (n,)
    shift: Tensor  # (k, n), where L has k columns
    precision: Tensor  # (k², n)


class NormalValues(NamedTuple):
    """The values in b that follow the q random effects. Given those they are intercept + slopes·b + root·N(0, I)."""

    intercept: Tensor  # (n, k)
    slopes: Tensor  # (n, k, q)
    root: Tensor  # (n, k, k)
    size: int  # k


class PosteriorPoints(NamedTuple):
    """The posterior of b that an E-step found. Each sum carries the unit's weight in the likelihood."""

    effects: Effects
    mass: Tensor  # (n, Q)
    total: Tensor  # (n,) Σ mass
    first_moment: Tensor  # (n, q) Σ mass·b
    second_moment: Tensor  # (n, q²) Σ mass·bb'


class Expected(NamedTuple):
    """A factor's part in EM, summed over the units."""

    log_density: Tensor | float  # its posterior mean
    statistics: tuple[Tensor, ...] = ()  # the sufficient statistics of its closed-form update


class UnseenHazard(NamedTuple):
    """What a cause's residuals need of the time in which an illness may have begun: (n, Q) each."""

    chance_of_onset: Tensor
    cumulative_hazard: Tensor


class Observer(Protocol):
    """The ways in which a factor can stand in the PyMC model, where each subject has one value of b."""

    def measurements(self, marker: int) -> None:
        """Add a marker's visits as an observed variable."""

    def counts(self, cause: int, log_hazards: Tensor, cumulative_hazard: Tensor) -> None:
        """Add each subject's number of events as an observed variable."""

    def onset_density(self, illness: int, log_density: Tensor) -> None:
        """Add to each subject's log-density of all that an unseen illness bears on."""

    def density(self, name: str, log_density: Tensor) -> None:
        """Add to each subject's log-density, under a name."""

    def log_jumps(self, cause: int) -> Tensor | float:
        """The sum of log λ over each subject's events, if the cause's baseline is a step function."""


class Simulator(Protocol):
    """A cohort that is being drawn. It has its b already, and its events, which compete and so are drawn together."""

    def measurements(self, marker: int) -> None:
        """Draw a marker at the cohort's visits."""

    def correlated_measurements(self, factor: "CorrelatedFactor") -> None:
        """Draw a factor's markers together."""

    def outcomes(self, factor: "OwnFactor") -> None:
        """Draw the outcomes of one of the user's factors."""


class LikelihoodFactor(ABC):
    """One term of a subject's log-density given b. See "A factor" in docs/architecture.md."""

    name: ClassVar[str] = "factor"  # of its potential in PyMC
    statistics: ClassVar[int] = 0  # how many `Expected.statistics` it gives
    # Whether it is a part of the chance of surviving to entry, which is the denominator of (2.4).
    bears_on_entry: ClassVar[bool] = False

    @property
    def weight_arrays(self) -> int:
        """How many `Weights` it takes."""
        return 0

    def blocks(self, design: Design) -> list[Block]:
        """Its parameters, with their starts, scales and default priors."""
        return []

    @abstractmethod
    def arrays(self, units: BatchUnits) -> FactorArrays:
        """Its data for some units."""

    @abstractmethod
    def symbolic(self, structure: "Structure") -> Any:
        """Tensors in place of those data, nested in the same way."""

    def blank(self, data: Any) -> Any:
        """The data of units of whom nothing was measured, so that the log-density is zero."""
        return map_leaves(np.zeros_like, data)

    def rows(self, data: Any) -> int:
        """How many rows each unit takes for every point, besides those with weights. It sets the size of a slice."""
        return 0

    @abstractmethod
    def log_density(self, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> Tensor | None:
        """Its log-density at the points of b, (n, Q), less any `gaussian_form`; None if nothing is left."""

    def gaussian_form(self, graph: "Graph", data: Any, size: int) -> GaussianForm | None:
        """Any part of its log-density that is quadratic in u, for an L with `size` columns."""
        return None

    def values_given_effects(self, graph: "Graph", data: Any) -> NormalValues | None:
        """Any entries that it adds to b after the random effects, given those and its data."""
        return None

    def expected(self, graph: "Graph", data: Any, weights: Weights, posterior: PosteriorPoints) -> Expected:
        """Its term of the expected complete-data log-likelihood."""
        log_density = self.log_density(graph, data, weights, posterior.effects)
        if log_density is None:
            return Expected(0.0)
        return Expected((posterior.mass * log_density).sum())

    def closed_form_entries(self, places: Parameters) -> list[int]:
        """The entries of θ that an M-step updates in closed form."""
        return []

    def closed_form_update(self, statistics: Array) -> Array:
        """Their new values, from the `Expected.statistics`."""
        return np.empty(0)

    def visits(self, data: Any) -> Mapping[int, Visits]:
        """The rows on which it reads trajectories, by marker, so that the points of b can follow their coefficients."""
        return {}

    def risks(self, data: Any) -> Mapping[int, Risk]:
        """The events and the rows at risk that it holds, by cause."""
        return {}

    def unseen_hazards(self, graph: "Graph", data: Any, weights: Weights, effects: Effects) -> dict[int, UnseenHazard]:
        """By cause, the part of H that it accounts for though the subject's state was not known."""
        return {}

    def observe(self, observer: Observer, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> None:
        """Add it to the PyMC model."""
        log_density = self.log_density(graph, data, weights, effects)
        if log_density is not None:
            observer.density(self.name, log_density[:, 0])

    def draw(self, simulator: Simulator) -> None:  # noqa: B027
        """Add what it measures to a simulated cohort."""


class BoundFactor(NamedTuple):
    """A factor with its data for some units."""

    factor: LikelihoodFactor
    data: Any
    weights: Weights


def bind(factors: Sequence[LikelihoodFactor], data: Sequence[Any], weights: Sequence[Any]) -> list[BoundFactor]:
    """Give each factor its data, and its share of all factors' weights."""
    bound = []
    start = 0
    for factor, factor_data in zip(factors, data):
        stop = start + factor.weight_arrays
        bound.append(BoundFactor(factor, factor_data, tuple(weights[start:stop])))
        start = stop
    return bound


def owner_of(design: Design, name: str) -> Owner:
    """A marker or a cause, as its parameters are named."""
    return Owner(name, stems(design)[name])

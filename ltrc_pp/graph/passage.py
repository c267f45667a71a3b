"""The passage of Markov chains through steps of time, each of which may end in a reading of the state.

Over a step, the forward equation p′ = A(t)p is solved by two exponentials, which is the commutator-free Magnus method
of order four (Blanes and Moan, 2006, doi:10.1016/j.apnum.2005.11.004). Each exponential takes a share of every move's
cumulative hazard H, so the result is a set of chances however fast the moves are. Constant hazards need only one.
Between steps come the forward and backward recursions of a hidden Markov model.

Shapes: n subjects, Q points, T steps, K nodes in each step, and s states. A chain is a subject at a point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from ltrc_pp.arrays import TINY, Array, take
from ltrc_pp.graph.exponential import Exponential
from ltrc_pp.graph.operations import Tensor

# A node's share of H is capped at exp of this. By then the move is as good as instant.
_LARGEST_LOG_HAZARD = 16.0
# And the rate of an entry at a known time at exp of this, so that it stays finite.
_LARGEST_LOG_RATE = 200.0
# So many chains are solved at once, which keeps their series in the processor's cache.
_CHAINS_AT_ONCE = 1500


@dataclass(frozen=True)
class Network:
    """The states, by number, and the hazards that move a subject between them."""

    states: int
    ways: tuple[tuple[int, int, int], ...]  # (hazard, source, target); a hazard may have several sources
    exact: tuple[int, ...]  # the states that nobody enters unseen

    @cached_property
    def hazards(self) -> int:
        """The number of hazards."""
        return 1 + max(hazard for hazard, _, _ in self.ways)

    @cached_property
    def entering(self) -> list[int]:
        """The hazards that lead to an exact state."""
        return sorted({hazard for hazard, _, target in self.ways if target in self.exact})

    @cached_property
    def flowing(self) -> Array:
        """The states whose chances can change between two readings."""
        sources = {source for _, source, _ in self.ways}
        unseen_targets = {target for _, _, target in self.ways if target not in self.exact}
        return np.array(sorted(sources | unseen_targets))

    @cached_property
    def generator(self) -> Array:
        """What each hazard adds to A among those states: (to × from, hazards). An unseen exact entry is a loss."""
        pattern = np.zeros((self.states, self.states, self.hazards))
        for hazard, source, target in self.ways:
            pattern[source, source, hazard] -= 1
            if target not in self.exact:
                pattern[target, source, hazard] += 1
        return pattern[np.ix_(self.flowing, self.flowing)].reshape(-1, self.hazards)

    @cached_property
    def entries(self) -> Array:
        """Marks the ways of each `entering` hazard: (to, from, ·)."""
        pattern = np.zeros((self.states, self.states, self.hazards))
        for hazard, source, target in self.ways:
            pattern[target, source, hazard] = 1
        return pattern[:, :, self.entering]


class Course(NamedTuple):
    """What is known of some subjects, step by step."""

    start: Any  # (n, s) the chance of each state before the first step
    readings: Any  # (n, T, s) the chance of what is read at a step's end, in each state; all 1 if nothing is
    entered: Any  # (n, T, s) marks an exact state that is entered just then, in which case the readings are 0
    steps: Any  # (n,) how many steps are no padding
    positions: Any  # (n, K) of the nodes in a step, from −1 to 1, which are the same for all subjects


class PassageDerivatives(NamedTuple):
    """Those of each chain's log-likelihood."""

    by_log_hazard: Array  # (hazards, n, T·K, Q)
    by_log_rate: Array  # (entering hazards, n, 1, Q)
    by_reading: Array  # (n, T, s, Q)


class Passage:
    """Some subjects' chances of the states after each step, and the log-likelihood of what was read.

    `log_hazards` has the logarithm of each node's share of H, (n, T·K, Q) for each hazard. `log_rates` has the
    log-hazard at the time of the entry, (n, 1, Q) for each of the `entering` ones.
    """

    def __init__(
        self, network: Network, course: Course, log_hazards: Sequence[Array], log_rates: Sequence[Array]
    ) -> None:
        self.network = network
        self.subjects, _, self.points = log_hazards[0].shape
        self.steps = int(course.steps.max(initial=0))
        self.padded_steps = course.readings.shape[1]
        positions = course.positions[0]
        self.nodes = _Nodes(log_hazards, len(positions), self.steps)
        self.stages = (_OneStage if len(positions) == 1 else _TwoStages)(self.nodes.shares, positions)
        self.readings = self._by_chain(course.readings[:, : self.steps])
        self.entered = self._by_chain(course.entered[:, : self.steps])
        log_rates_by_chain = np.reshape(log_rates, (len(log_rates), self.subjects * self.points))
        self.rates = np.exp(np.minimum(log_rates_by_chain, _LARGEST_LOG_RATE))
        self.entries = network.entries @ self.rates

        self.flows: list[list[Exponential]] = []
        self.before_readings: list[Array] = []
        self.totals: list[Array] = []
        self.chances = [self._by_chain(course.start)]  # (s, chains) at first and after each step, given all so far
        for step in range(self.steps):
            self._take(step)

    @property
    def log_likelihood(self) -> Array:
        """(n, Q)."""
        logs = np.log(np.maximum(self.totals, TINY)).reshape(self.steps, self.subjects, self.points)
        return logs.sum(axis=0)

    def _take(self, step: int) -> None:
        """Carry the chances over a step, and then weigh them by its reading."""
        flowing = self.network.flowing
        masses = self.chances[-1].copy()
        flows = []
        for hazards in self.stages.hazards[:, step]:
            generator = (self.network.generator @ hazards).reshape(len(flowing), len(flowing), -1)
            flows.append(Exponential(generator, masses[flowing]))
            masses[flowing] = flows[-1].end

        arrivals = np.einsum("tsc,sc->tc", self.entries, masses)
        weighed = self.readings[step] * masses + self.entered[step] * arrivals
        total = weighed.sum(axis=0)
        self.flows.append(flows)
        self.before_readings.append(masses)
        self.totals.append(total)
        self.chances.append(weighed / np.maximum(total, TINY))

    def derivatives(self) -> PassageDerivatives:
        """By the backward recursion. A chain that cannot have given its readings has none."""
        network = self.network
        flowing = network.flowing
        by_stage = np.empty_like(self.stages.hazards)
        by_reading = np.zeros((self.padded_steps, *self.chances[0].shape))
        by_entry = np.zeros_like(self.entries)
        later = np.ones_like(self.chances[0])  # the likelihood of all later readings in each state, up to a factor
        for step in reversed(range(self.steps)):
            total = self.totals[step]
            by_weighed = later * np.where(total > TINY, 1 / np.maximum(total, TINY), 0.0)
            by_arrival = self.entered[step] * by_weighed
            by_reading[step] = by_weighed * self.before_readings[step]
            by_entry += by_arrival[:, None] * self.before_readings[step]
            later = self.readings[step] * by_weighed + np.einsum("tsc,tc->sc", self.entries, by_arrival)
            for stage in reversed(range(len(by_stage))):
                later[flowing], by_generator = self.flows[step][stage].derivatives(later[flowing])
                by_stage[stage, step] = network.generator.T @ by_generator.reshape(len(flowing) ** 2, -1)

        by_log_rate = np.einsum("tse,tsc->ec", network.entries, by_entry) * self.rates
        by_subject = by_reading.reshape(self.padded_steps, network.states, self.subjects, self.points)
        return PassageDerivatives(
            by_log_hazard=self.nodes.by_log_hazard(self.stages.by_share(by_stage)),
            by_log_rate=by_log_rate.reshape(-1, self.subjects, 1, self.points),
            by_reading=by_subject.transpose(2, 0, 1, 3),
        )

    def _by_chain(self, by_subject: Array) -> Array:
        """(n, …) as (…, chains)."""
        return np.repeat(np.moveaxis(by_subject, 0, -1), self.points, axis=-1)


class _Nodes:
    """Each node's share of each move's H: (K, T, hazards, chains)."""

    def __init__(self, log_hazards: Sequence[Array], nodes: int, steps: int) -> None:
        self.given_shape = (len(log_hazards), *log_hazards[0].shape)
        hazards, subjects, _, points = self.given_shape
        logs = np.empty((nodes, steps, hazards, subjects, points))
        for hazard, by_row in enumerate(log_hazards):
            by_node = by_row.reshape(subjects, -1, nodes, points)[:, :steps]
            logs[:, :, hazard] = by_node.transpose(2, 1, 0, 3)
        by_chain = logs.reshape(nodes, steps, hazards, subjects * points)
        self.is_capped = by_chain > _LARGEST_LOG_HAZARD
        self.shares = np.exp(np.minimum(by_chain, _LARGEST_LOG_HAZARD))

    def by_log_hazard(self, by_share: Array) -> Array:
        """Turn derivatives in the shares into those in their logarithms, in the shape that these came in."""
        hazards, subjects, _, points = self.given_shape
        nodes, steps = by_share.shape[:2]
        by_log = np.where(self.is_capped, 0.0, by_share * self.shares)
        result = np.zeros(self.given_shape)
        in_steps = result.reshape(hazards, subjects, -1, nodes, points)[:, :, :steps]
        in_steps[...] = by_log.reshape(nodes, steps, hazards, subjects, points).transpose(2, 3, 1, 0, 4)
        return result


class _OneStage:
    """With one node the hazards are constant over a step, and one exponential takes all of H."""

    def __init__(self, shares: Array, positions: Array) -> None:
        self.hazards = shares  # (stages, T, hazards, chains)

    def by_share(self, by_stage: Array) -> Array:
        """Turn derivatives in the stages' hazards into those in the nodes' shares."""
        return by_stage


class _TwoStages(_OneStage):
    """Each move's H over a step, shared between an early and a late exponential.

    If the hazard's mean position in the step is x, the method gives them H·(1 ∓ 2x) / 2. With tanh(2x) in place of 2x
    it has the same order, and neither can be negative.
    """

    def __init__(self, shares: Array, positions: Array) -> None:
        whole = shares.sum(axis=0)
        self.positions = positions
        self.mean_position = np.tensordot(positions, shares, axes=1) / np.maximum(whole, TINY)
        self.lean = np.tanh(2 * self.mean_position)
        self.hazards = np.array([1 - self.lean, 1 + self.lean]) * (whole / 2)

    def by_share(self, by_stage: Array) -> Array:
        by_early, by_late = by_stage
        difference = by_late - by_early
        by_whole = (by_late + by_early + self.lean * difference) / 2
        by_moment = difference * (1 - self.lean**2)
        return by_whole + by_moment * (self.positions[:, None, None, None] - self.mean_position)


def passages(
    network: Network, course: Course, log_hazards: Sequence[Array], log_rates: Sequence[Array]
) -> Iterator[Passage]:
    """The `Passage`s of a few subjects at a time, in their order."""
    subjects, _, points = log_hazards[0].shape
    groups = int(np.clip(subjects * points // _CHAINS_AT_ONCE, 1, subjects))
    for group in range(groups):
        chosen = slice(subjects * group // groups, subjects * (group + 1) // groups)
        yield Passage(network, take(course, chosen), take(tuple(log_hazards), chosen), take(tuple(log_rates), chosen))


class PassageLikelihood(Op):
    """Takes a `Course`, the log-hazards and the log-rates. Gives the log-likelihood, and its `PassageDerivatives`."""

    __props__ = ("network",)

    def __init__(self, network: Network) -> None:
        self.network = network

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix(), pt.dtensor4(), pt.dtensor4(), pt.dtensor4()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        for place, output in zip(storage, self.outputs(*inputs)):
            place[0] = output

    def outputs(self, *inputs: Array) -> tuple[Array, ...]:
        """Its four outputs for some arrays."""
        values = []
        derivatives = []
        with np.errstate(all="ignore"):
            for passage in passages(self.network, *self.split(inputs)):
                values.append(passage.log_likelihood)
                derivatives.append(passage.derivatives())
        by_log_hazard, by_log_rate, by_reading = zip(*derivatives)
        return (
            np.concatenate(values),
            np.concatenate(by_log_hazard, axis=1),
            np.concatenate(by_log_rate, axis=1),
            np.concatenate(by_reading),
        )

    def first_output(self, *inputs: Array) -> list[Array | None]:
        """The same with None for the derivatives, which take more than half of the time."""
        values = [passage.log_likelihood for passage in passages(self.network, *self.split(inputs))]
        return [np.concatenate(values), None, None, None]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the log-likelihood has derivatives, and of the course only in the readings."""
        of_course = [name == "readings" for name in Course._fields]
        is_connected = of_course + [True] * (len(node.inputs) - len(of_course))
        return [[connected, False, False, False] for connected in is_connected]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        _, by_log_hazard, by_log_rate, by_reading = outputs
        weights = upstream[0][:, None]
        of_course = Course(*(DisconnectedType()() for _ in Course._fields))
        return [
            *of_course._replace(readings=(weights[:, None] * by_reading).sum(axis=3)),
            *(weights * by_log_hazard[hazard] for hazard in range(self.network.hazards)),
            *(weights * by_log_rate[place] for place in range(len(self.network.entering))),
        ]

    L_op = pullback  # its name in PyTensor 2

    def split(self, inputs: Sequence[Any]) -> tuple[Course, Sequence[Any], Sequence[Any]]:
        """Its inputs as the course, the log-hazards and the log-rates."""
        first_hazard = len(Course._fields)
        first_rate = first_hazard + self.network.hazards
        return Course(*inputs[:first_hazard]), inputs[first_hazard:first_rate], inputs[first_rate:]

"""The log-likelihood and its gradient, summed over slices of subjects small enough for the processor's cache."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.cells import Cells
from ltrc_pp.design.groups import effects_at
from ltrc_pp.design.inputs import Approximation, GroupRows
from ltrc_pp.design.layout import Batch, Layout, in_order
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.design.rows import Resolution
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.points import Points
from ltrc_pp.integration.rules import Rule
from ltrc_pp.models import subsample
from ltrc_pp.models.kernels import Kernel, Kernels, kernels_for
from ltrc_pp.models.likelihood import conditional_log_likelihood
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study

Result = TypeVar("Result")
CELLS = 1_000_000  # rows × points in one slice
_LEAST_POINTS = 8  # a slice is no longer than it would be with so many points, since its rows take memory too
_KEPT = 3_000_000  # units × random effects × points: up to so many, the points are kept between evaluations
_KEPT_CELLS = 8_000_000  # rows × points: up to so many, the hazards at the points may be kept too


class Placed(NamedTuple):
    """Where a slice's b is integrated."""

    approximation: Approximation | tuple[()]
    points: Array
    log_weights: Array


class Nudge(NamedTuple):
    """Each subject's own move of some entries of θ."""

    entries: Array  # (k,)
    moves: Array  # (n, k)


class PlacedFor(NamedTuple):
    """Where the parameters were when the points were placed."""

    scaling: Scaling
    x: Array


@dataclass(frozen=True)
class LogLikelihood(ABC):
    """The log-likelihood as a function of x: the scaled parameters, then the logarithm of each jump.

    It is a sum over shards of subjects, each of which is an `Objective`. A fit needs nothing but such sums.
    """

    layout: Layout
    scaling: Scaling
    case: Array  # (n,) weights with a mean near 1
    groups: Groups = field(default=Groups(), kw_only=True)  # where any groups' effects are
    cells: Cells | None = field(default=None, kw_only=True)  # given once those are to be integrated out
    placed_for: PlacedFor | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def rule(self) -> Rule:
        """The rule for b."""

    @abstractmethod
    def on_shards(
        self, task: Callable[..., Result], *arguments: Any, kept: Sequence[Any] | None = None
    ) -> list[Result]:
        """task(shard, *arguments) for each shard. A shard's own value in `kept` comes before the arguments."""

    @abstractmethod
    def keep(self, task: Callable[..., Any], *arguments: Any) -> Sequence[Any]:
        """The same, with each result left with its shard."""

    @abstractmethod
    def joined(self, parts: Sequence[Array]) -> Array:
        """The shards' values for their subjects, in the order of all subjects."""

    @abstractmethod
    def dealt(self, values: Array) -> Sequence[Any]:
        """Values for all subjects, with each shard's own left with it, as `kept` takes them."""

    @abstractmethod
    def with_points(self, task: Callable[..., Points], *arguments: Any, kept: Sequence[Any] | None = None) -> Self:
        """With the points that task(shard, *arguments) gives."""

    @abstractmethod
    def with_places(self, places: Sequence[Points | None]) -> Self:
        """With each shard's points, where those are known."""

    @abstractmethod
    def with_rule(self, rule: Rule) -> Self:
        """With another rule, in the same places."""

    @abstractmethod
    def with_rows(self, study: Study, resolution: Resolution) -> Self:
        """With other rows of time."""

    @abstractmethod
    def with_layouts(self, task: Callable[..., Layout], *arguments: Any, kept: Sequence[Any] | None = None) -> Self:
        """With the layouts that task(shard, *arguments) gives."""

    def with_study(self, study: Study) -> Self:
        """With the same subjects and rows, under other designs."""
        return self.with_rows(study, self.layout.resolution)

    @property
    def is_large(self) -> bool:
        """Whether it has so many subjects that their errors average out, and a sample of them says much."""
        return len(self.case) >= subsample.LARGE

    @property
    def is_held(self) -> bool:
        """Whether its shards can still be reached."""
        return True

    def settled(self) -> Self:
        """With all that is needed to go on once any workers are gone."""
        return self

    def without_rows(self) -> Self:
        """The same, but any shards are given up for their memory. `in_this_process` makes them again."""
        return self

    def in_this_process(self, study: Study) -> "LogLikelihood":
        """The same likelihood without any workers, from what `settled` kept."""
        return self

    @abstractmethod
    def gathered(self, study: Study, x: Array) -> "Objective":
        """The same likelihood with all subjects at hand, and with points that suit x."""

    @cached_property
    def deaths(self) -> Array:
        """The weighted number of events at each jump."""
        return self.layout.deaths(self.case)

    @cached_property
    def signed(self) -> Array:
        """Each unit's weight in the log-likelihood."""
        return self.case[self.layout.subject] * self.layout.sign * self.layout.inverse_chances

    def theta(self, x: Array) -> Array:
        """θ as the graph takes it, followed by any groups' effects."""
        return self.groups.theta(self.scaling, x, self.layout.jumps)

    def log_jumps(self, x: Array) -> Array:
        """log λ."""
        return x[self.scaling.size :][: self.layout.jumps]

    def jumps(self, x: Array) -> Array:
        """λ. A jump whose events all have no weight is zero."""
        with np.errstate(over="ignore"):
            return np.where(self.deaths > 0, np.exp(self.log_jumps(x)), 0.0)

    def total(
        self, task: Callable[..., tuple[Any, ...]], *arguments: Any, kept: Sequence[Any] | None = None
    ) -> list[Any]:
        """The sums over the shards of what a task returns."""
        return _sums_of(self.on_shards(task, *arguments, kept=kept))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood, −∞ if it cannot be computed, and its gradient."""
        theta = self.theta(x)
        jumps = self.jumps(x)
        size = self.scaling.structure.size
        of_subjects, by_theta, by_jump = self.total(Objective.sums, theta, jumps)
        penalty, penalty_by_theta = self.layout.penalized(theta[:size])
        with np.errstate(all="ignore"):
            of_groups = self.groups.added(self.scaling, x, theta, by_theta[size:])
            value = of_subjects + penalty + of_groups.value + self.deaths @ self.log_jumps(x)
            by_scaled = (by_theta[:size] + penalty_by_theta) @ self.scaling.matrix + of_groups.by_scaled
            by_log_jump = self.deaths + jumps * by_jump + of_groups.by_log_jump
        gradient = np.append(by_scaled, by_log_jump)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, gradient
        return float(value), gradient

    def in_jumps(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood, and its gradient in the log-jumps alone."""
        if self.groups.is_integrated:  # then the groups' effects move with the jumps
            value, gradient = self(x)
            return value, gradient[self.scaling.size :]
        theta = self.theta(x)
        jumps = self.jumps(x)
        value, by_jump = self.total(Objective.jump_sums, theta, jumps)
        with np.errstate(all="ignore"):
            value = value + self.layout.penalized(theta)[0] + self.deaths @ self.log_jumps(x)
            return float(value), self.deaths + jumps * by_jump

    def gradient_in_jumps(self, x: Array) -> Callable[[Array], Array]:
        """That gradient as a function of the log-jumps, with the parameters as they are in x."""
        parameters = x[: self.scaling.size]
        return lambda log_jumps: self.in_jumps(np.append(parameters, log_jumps))[1]

    def posterior_means(self, x: Array) -> Array:
        """Each subject's posterior mean of b."""
        shares, means = self.by_class(x)
        return np.einsum("ng,ngq->nq", shares, means)

    def by_class(self, x: Array) -> tuple[Array, Array]:
        """Each subject's posterior chances of the latent classes (n, G), and their mean of b in each (n, G, q)."""
        both = self.joined(self.on_shards(_by_class, x))
        return both[:, :, 0], both[:, :, 1:]


AnyLogLikelihood = TypeVar("AnyLogLikelihood", bound=LogLikelihood)


@dataclass(frozen=True)
class Objective(LogLikelihood):
    """A likelihood whose subjects are all at hand, as one shard."""

    points: Points
    threads: int = 1
    all_deaths: Array | None = None  # if these subjects are not the ones that decide which jumps exist

    @property
    def kernels(self) -> Kernels:
        """The structure's numerical functions."""
        return kernels_for(self.scaling.structure)

    @cached_property
    def deaths(self) -> Array:
        return self.layout.deaths(self.case) if self.all_deaths is None else self.all_deaths

    @property
    def rule(self) -> Rule:
        return self.points.rule

    def on_shards(
        self, task: Callable[..., Result], *arguments: Any, kept: Sequence[Any] | None = None
    ) -> list[Result]:
        if kept is None:
            return [task(self, *arguments)]
        return [task(self, kept[0], *arguments)]

    def keep(self, task: Callable[..., Any], *arguments: Any) -> Sequence[Any]:
        return self.on_shards(task, *arguments)

    def joined(self, parts: Sequence[Array]) -> Array:
        return parts[0]

    def dealt(self, values: Array) -> Sequence[Any]:
        return [values]

    def with_points(self, task: Callable[..., Points], *arguments: Any, kept: Sequence[Any] | None = None) -> Self:
        return replace(self, points=self.on_shards(task, *arguments, kept=kept)[0], placed_for=None)

    def with_layouts(self, task: Callable[..., Layout], *arguments: Any, kept: Sequence[Any] | None = None) -> Self:
        return replace(self, layout=self.on_shards(task, *arguments, kept=kept)[0])

    def with_places(self, places: Sequence[Points | None]) -> Self:
        return replace(self, points=places[0] or self.points, placed_for=None)

    def with_rule(self, rule: Rule) -> Self:
        return replace(self, points=replace(self.points, rule=rule))

    def with_rows(self, study: Study, resolution: Resolution) -> Self:
        return replace(self, layout=study.layout(resolution))

    def gathered(self, study: Study, x: Array) -> "Objective":
        return self

    def copied(self, counts: Array) -> Self:
        """With each subject counted so many times as often. All of a group must have the same count."""
        groups, cells = self.groups.recounted(self.cells, counts)
        return replace(self, case=self.case * counts, groups=groups, cells=cells)

    @property
    def is_nearly_normal(self) -> bool:
        """Whether each unit's b is normal given its measurements. A chance of entry has no measurements, and is not."""
        return self.scaling.structure.is_conjugate and bool((self.layout.sign > 0).all())

    @cached_property
    def slices(self) -> list[Batch]:
        """The layout, cut to suit the number of points."""
        return list(cut(self.layout.batches, len(self.points)))

    @cached_property
    def owners(self) -> Array:
        """The unit that each of the rows' weights belongs to."""
        owners = np.zeros(len(row_weights(self.layout.source, np.ones(self.layout.jumps))), int)
        for batch in self.layout.batches:
            scatter(owners, batch, [batch.units[:, None]] * len(batch.slots))
        return owners

    def subject_totals(self, values: Array) -> Array:
        """Add up the values (units, …) of each subject's classes and denominators."""
        classes = self.layout.classes
        count = len(self.case)
        values = values.reshape(len(values) // classes, classes, *values.shape[1:]).sum(axis=1)
        values[self._late] += values[count:]
        return values[:count]

    @property
    def _late(self) -> Array:
        """The subject of each denominator."""
        classes = self.layout.classes
        return self.layout.subject[len(self.case) * classes :: classes]

    def sums(self, theta: Array, jumps: Array) -> tuple[float, Array, Array]:
        """The log-likelihood less any penalty and the jumps at the events, and its derivatives in θ and the jumps."""

        def of_slice(batch: Batch, weights: tuple[Array, ...]) -> list[Array]:
            data = (self.layout.bases, batch.inputs, weights)
            return self.kernels.gradient(theta, *data, *self.placed(batch), self.signed[batch.units])

        value, by_theta, by_jump = self._summed(of_slice, jumps)
        return value, by_theta, by_jump

    def jump_sums(self, theta: Array, jumps: Array) -> tuple[float, Array]:
        """The same without the derivatives in θ."""
        value, by_jump = self._summed(lambda batch, weights: self._given_theta(theta, batch)(*weights), jumps)
        return value, by_jump

    def gradient_in_jumps(self, x: Array) -> Callable[[Array], Array]:
        """If that takes little memory, all that does not depend on the jumps is computed once."""
        if not self.layout.jumps or self.groups.is_integrated or self._cells_in(self.slices) > _KEPT_CELLS:
            return super().gradient_in_jumps(x)
        by_first_unit = {batch.units[0]: self._given_theta(self.theta(x), batch) for batch in self.slices}

        def gradient_at(log_jumps: Array) -> Array:
            jumps = self.jumps(np.append(x[: self.scaling.size], log_jumps))
            _, by_jump = self._summed(lambda batch, weights: by_first_unit[batch.units[0]](*weights), jumps)
            return self.deaths + jumps * by_jump

        return gradient_at

    def _given_theta(self, theta: Array, batch: Batch) -> Kernel:
        """A slice's log-likelihoods and their gradients, as a function of its rows' weights."""
        case = self.signed[batch.units]
        return self.kernels.gradient_in_weights(theta, self.layout.bases, batch.inputs, *self.placed(batch), case)

    def _summed(self, of_slice: Callable[[Batch, tuple[Array, ...]], list[Array]], jumps: Array) -> list[Any]:
        """The totals of a function of a slice and its rows' weights, which gives log-likelihoods and derivatives.

        Those in the weights come last.
        """
        weights = row_weights(self.layout.source, jumps)
        upstream = np.zeros_like(weights)

        def evaluate(batch: Batch) -> tuple[Any, ...]:
            values, *derivatives = of_slice(batch, tuple(weights[slots] for slots in batch.slots))
            first = len(derivatives) - len(batch.slots)
            scatter(upstream, batch, derivatives[first:])
            with np.errstate(all="ignore"):
                return float(self.signed[batch.units] @ values), *derivatives[:first]

        totals = _sums_of(self.map(evaluate, self.slices))
        with np.errstate(all="ignore"):
            return [*totals, jump_gradient(self.layout.source, jumps, upstream)]

    def posteriors(self, x: Array, summary: Callable[..., Result]) -> list[Result]:
        """Call summary(slice, log-likelihoods, frame, points, posterior weights) for each slice.

        The weights add up to 1 over all points of all of a subject's classes.
        """

        def jointly(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Result:
            return summary(batch, values, frame, points, shares[:, None] * mass)

        return self.posteriors_given_class(x, jointly)

    def posteriors_given_class(self, x: Array, summary: Callable[..., Result]) -> list[Result]:
        """The same with weights that add up to 1 for each unit, and then with the posterior chance of its class."""
        theta = self.theta(x)
        weights = row_weights(self.layout.source, self.jumps(x))
        kernel = self.kernels.posterior

        def evaluate(batch: Batch) -> Result:
            approximation, points, log_weights = self.placed(batch)
            values, frame, *rest = kernel(theta, *self.arguments(batch, weights), approximation, points, log_weights)
            with np.errstate(all="ignore"):
                return summary(batch, values, frame, points, *rest)

        return self.map(evaluate, self.slices)

    def value(self, x: Array) -> float:
        """The log-likelihood without its gradient."""
        of_slices = self.posteriors_given_class(x, lambda batch, values, *_: self.signed[batch.units] @ values)
        with np.errstate(all="ignore"):
            return float(sum(of_slices) + self.beyond_subjects(x) + self.deaths @ self.log_jumps(x))

    def beyond_subjects(self, x: Array) -> float:
        """What the penalties and the groups' effects add to the subjects' log-likelihoods."""
        theta = self.theta(x)
        size = self.scaling.structure.size
        with np.errstate(all="ignore"):
            of_groups = self.groups.added(self.scaling, x, theta, by_effect=np.zeros(len(theta) - size))
            of_penalties = sum(weight * penalty.value(theta[:size]) for weight, penalty in self.layout.penalties)
            return float(of_penalties + of_groups.value)

    def by_subject(self, x: Array) -> Array:
        """Each subject's unweighted log-likelihood."""
        by_unit = in_order(self.slices, self.posteriors(x, lambda batch, values, *_: values))
        over_classes = by_unit.reshape(-1, self.layout.classes).sum(axis=1)
        numerators, denominators = np.split(over_classes, [len(self.case)])
        return conditional_log_likelihood(numerators, denominators, self._late) + self.over_events(self.log_jumps(x))

    def over_events(self, values: Array) -> Array:
        """Sum values, one for each jump, over each subject's events."""
        events = self.layout.events
        ties = self.layout.ties
        by_time = ties.by_time(ties.event_share * values)
        return np.bincount(events.subject, by_time[events.place], minlength=len(self.case))

    def scores(self, x: Array, nudge: Nudge | None = None) -> tuple[Array, Array]:
        """Each unit's weighted derivatives in θ, (units, size), and those in the rows' weights."""
        scores, upstream = self._scores(self.theta(x), self.jumps(x), nudge)
        return scores[:, : self.scaling.structure.size], upstream

    def scores_with_groups(self, theta: Array, jumps: Array, moves: Array | float = 0.0) -> tuple[Array, Array]:
        """The same in θ and then in the effects of the subject's own groups, with those moved by `moves` (n, m)."""
        count = self.layout.group_places.shape[1]
        entries = self.scaling.structure.size + np.arange(count)
        return self._scores(theta, jumps, Nudge(entries, np.broadcast_to(moves, (len(self.case), count))))

    def _scores(self, theta: Array, jumps: Array, nudge: Nudge | None) -> tuple[Array, Array]:
        size = self.scaling.structure.size
        kernel = self.kernels.scores
        weights = row_weights(self.layout.source, jumps)
        group_effects = np.empty((len(self.case), 0))
        if self.layout.group_places.size:
            group_effects = effects_at(theta[size:], self.layout.group_places)
        by_unit = np.zeros((len(self.signed), size + group_effects.shape[1]))
        upstream = np.zeros_like(weights)

        def evaluate(batch: Batch) -> None:
            subjects = self.layout.subject[batch.units]
            repeated = np.repeat(theta[:size, None], len(subjects), axis=1)
            theta_by_unit = np.vstack([repeated, group_effects[subjects].T])
            if nudge is not None:
                theta_by_unit[nudge.entries] += nudge.moves[subjects].T
            data = self.arguments(batch, weights)
            _, gradients, *by_row = kernel(theta_by_unit, *data, *self.placed(batch), self.signed[batch.units])
            by_unit[batch.units] = gradients.T
            scatter(upstream, batch, by_row)

        self.map(evaluate, self.slices)
        return by_unit, upstream

    def placed(self, batch: Batch) -> Placed:
        """Where the b of one of the `slices` is integrated, which is kept if it takes little memory."""
        first_unit = int(batch.units[0])
        if first_unit in self._placed:
            return self._placed[first_unit]
        placed = Placed(self.approximation(batch), *self.points.at(batch.units))
        if self.points.centre.size * len(self.points) <= _KEPT:
            self._placed[first_unit] = placed
        return placed

    @cached_property
    def _placed(self) -> dict[int, Placed]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_placed"}

    def approximation(self, batch: Batch) -> Approximation | tuple[()]:
        """A batch's Gaussian approximation, which is flat until the points have been adapted."""
        if self.points.approximation is not None:
            return take(self.points.approximation, batch.units)
        if self.scaling.structure.is_gaussian:
            return ()
        return _flat_approximation(self.scaling.structure, len(batch.units))

    def arguments(self, batch: Batch, weights: Array) -> tuple[Any, ...]:
        """A kernel's arguments after θ: the bases, the block and its rows' weights."""
        return self.layout.bases, batch.inputs, tuple(weights[slots] for slots in batch.slots)

    def map(self, function: Callable[[Batch], Result], batches: Sequence[Batch]) -> list[Result]:
        """Apply a function to each slice, in threads if that pays. The order of the results never varies."""
        if self.threads == 1 or self._cells_in(batches) < 2 * CELLS:
            return [function(batch) for batch in batches]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, batches))

    def _cells_in(self, batches: Sequence[Batch]) -> int:
        """Rows × points."""
        return sum(len(batch.units) * batch.rows for batch in batches) * len(self.points)


def _by_class(shard: Objective, x: Array) -> Array:
    def summary(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Array:
        return np.column_stack([shares, (frame @ (points @ mass[:, :, None]))[:, :, 0]])

    return shard.layout.by_class(in_order(shard.slices, shard.posteriors_given_class(x, summary)))


def _sums_of(parts: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Add up tuples, entry by entry."""
    with np.errstate(all="ignore"):
        return [reduce(add, entries) for entries in zip(*parts)]


def _flat_approximation(structure: Structure, count: int) -> Approximation:
    size = structure.effects
    widths = [len(marker.group_effects) for marker in structure.drifting if marker.group_effects]
    return Approximation(
        gradient=np.zeros((count, size)),
        hessian=np.zeros((count, size, size)),
        drifts=tuple(np.zeros((count, size, marker.locations)) for marker in structure.drifting),
        group_drifts=tuple(GroupRows(np.zeros((count, size, width)), np.zeros((count, 1, width))) for width in widths),
    )


def cut(batches: Sequence[Batch], points: int) -> Iterator[Batch]:
    """Cut batches into even slices of at most `CELLS` rows × points. A subject's classes stay together."""
    for batch in batches:
        subjects = len(batch.units) // batch.classes
        cells = len(batch.units) * batch.rows * max(points, _LEAST_POINTS)
        pieces = min(math.ceil(cells / CELLS), subjects)
        for index in range(pieces):
            first = subjects * index // pieces
            last = subjects * (index + 1) // pieces
            yield batch.part(slice(first * batch.classes, last * batch.classes))


def scatter(upstream: Array, batch: Batch, by_row: Sequence[Array]) -> None:
    """Write a slice's derivatives in its rows' weights to their slots, which no other slice has."""
    for slots, derivatives in zip(batch.slots, by_row):
        upstream[slots] = derivatives

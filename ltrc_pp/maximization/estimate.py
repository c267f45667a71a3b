"""What a fit is asked for, what it records on the way, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import exact_curvature
from ltrc_pp.ascent.newton import Curvature, evaluate
from ltrc_pp.design.rows import Resolution
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective
from ltrc_pp.integration.rules import Rule, is_product, ladder
from ltrc_pp.maximization.classes.partitions import Partitions
from ltrc_pp.maximization.troubles import Trouble
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Cluster, Processes, Team, Threads

# The places in `rules.ladder` of the rule that takes over from Monte Carlo draws once a fit has ended.
_PRODUCT_RULE_AFTER_DRAWS = 1
_SOBOL_RULE_AFTER_DRAWS = 3


@dataclass(frozen=True)
class Options:
    """The settings of `JointModel.fit`."""

    method: str = "em"
    nodes: int | None = None
    exact: bool = False
    max_iterations: int = 500
    threads: int = 1
    tolerance: float | None = None
    workers: Processes | Cluster | None = None
    interruptible: bool = False  # whether an interrupt returns the fit so far
    keeps_labels: bool = False  # whether latent classes stay as the start has them, and are not ordered by size
    partitions: Partitions | None = None  # shared by fits that differ in nothing but their number of latent classes

    @property
    def team(self) -> Team:
        """Who works on the shards."""
        return self.workers or Threads(self.threads)


class Iteration(NamedTuple):
    """One row of a fit's history."""

    step: str  # "start", "em", "quasi-newton", or "discarded" if it rested on integration error
    log_likelihood: float
    points: int


class Position(NamedTuple, Generic[AnyLogLikelihood]):
    """An x that has been reached, with the likelihood whose coordinates it is in, and its value there."""

    likelihood: AnyLogLikelihood
    x: Array
    value: float


@dataclass
class Log:
    """The iterations so far, how many more are allowed, and what an interrupt would return."""

    limit: int
    scale: float = 1.0  # the mean case weight
    listener: Callable[[Iteration], None] = lambda iteration: None
    rows: list[Iteration] = field(default_factory=list)
    latest: Position | None = None
    fallback: Callable[[], Position] | None = None  # works a position out, for as long as there is no `latest`

    def add(self, step: str, value: float, likelihood: LogLikelihood, x: Array) -> None:
        """Record an iteration. The first is called the start."""
        self.latest = Position(likelihood, x, value)
        self.rows.append(Iteration(step if self.rows else "start", value * self.scale, len(likelihood.rule)))
        self.listener(self.rows[-1])

    def discard(self, steps: int) -> None:
        """Mark the last few iterations as taken back."""
        first = len(self.rows) - steps
        self.rows[first:] = [row._replace(step="discarded") for row in self.rows[first:]]

    def restart(self) -> None:
        """Begin a new history. The old list of rows stays as it is, for whoever holds it."""
        self.rows = []
        self.latest = None

    def so_far(self) -> Position | None:
        """How far the fit has come; None if it has no parameters yet."""
        if self.latest is None and self.fallback is not None:
            return self.fallback()
        return self.latest

    @property
    def is_full(self) -> bool:
        """Whether the limit is reached."""
        return len(self.rows) > self.limit


class Met(NamedTuple):
    """A maximum that a search for latent classes has met."""

    gap: float  # its log-likelihood less the fit's
    starts: int  # that led to it
    has_empty_class: bool


@dataclass(frozen=True)
class Maximum:
    """Where the iteration ended."""

    study: Study
    reached: LogLikelihood  # the likelihood that the last steps were taken on
    x: Array
    value: float  # the log-likelihood, with the case weights divided by their mean
    runaways: tuple[int, ...] = ()  # the entries of θ that seem headed for infinity
    trouble: Trouble | None = None  # why it has not converged
    integration_error: float = float("nan")  # in standard errors
    monte_carlo: Array | None = None  # (sets, p) where fresh draws would put the scaled parameters
    caution: str = ""  # how it falls short of its tolerance, though it has converged
    maxima: tuple[Met, ...] = ()
    last_curvature: Curvature | None = None  # that of the last steps, if they were by quadrature

    @property
    def theta(self) -> Array:
        """The parameters in the user's units."""
        return self.reached.scaling.theta(self.x)

    @property
    def resolution(self) -> Resolution:
        """That of the rows of time."""
        return self.reached.layout.resolution

    @property
    def curvature(self) -> Curvature:
        """A rough information, at x or near it."""
        if self.last_curvature is not None:
            return self.last_curvature
        objective = self.quadrature
        return exact_curvature(objective, evaluate(objective, self.x))

    @property
    def rule(self) -> Rule:
        """The fit's rule, or a deterministic one in place of Monte Carlo draws."""
        if self.monte_carlo is None:
            return self.reached.rule
        structure = self.study.structure
        place = _PRODUCT_RULE_AFTER_DRAWS if is_product(structure) else _SOBOL_RULE_AFTER_DRAWS
        return ladder(structure)[place]

    @property
    def quadrature(self) -> Objective:
        """The `objective` with that rule."""
        if self.monte_carlo is None:
            return self.objective
        return adapted(self.objective.with_rule(self.rule), self.x)

    @property
    def likelihood(self) -> LogLikelihood:
        """The likelihood in the fit's own shards, which move to this process if their team has lost them."""
        return self.reached if self.reached.is_held else self._in_this_process

    @cached_property
    def objective(self) -> Objective:
        """The likelihood with all subjects at hand."""
        return self.reached.gathered(self.study, self.x)

    def settled(self) -> "Maximum":
        """With all that is needed to go on once any workers are gone."""
        return replace(self, reached=self.reached.settled())

    @cached_property
    def _in_this_process(self) -> LogLikelihood:
        return self.reached.in_this_process(self.study)

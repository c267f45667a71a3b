"""What a fit is asked for, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ltrc_pp.arrays import Array
from ltrc_pp.design.rows import Resolution
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.rules import is_product, ladder


@dataclass(frozen=True)
class Options:
    """The settings of `JointModel.fit`."""

    method: str = "em"
    nodes: int | None = None
    exact: bool = False
    max_iterations: int = 500
    threads: int = 1
    compiled: bool = False
    tolerance: float | None = None


class Iteration(NamedTuple):
    """One row of a fit's history."""

    step: str  # "start", "em", "quasi-newton", or "discarded" if it rested on integration error
    log_likelihood: float
    points: int


@dataclass
class Log:
    """The iterations so far, and how many more are allowed."""

    limit: int
    scale: float = 1.0  # the mean case weight
    listener: Callable[[Iteration], None] = lambda iteration: None
    rows: list[Iteration] = field(default_factory=list)

    def add(self, step: str, value: float, objective: Objective) -> None:
        """Record an iteration."""
        self.rows.append(Iteration(step if self.rows else "start", value * self.scale, len(objective.points)))
        self.listener(self.rows[-1])

    def discard(self, since: int) -> None:
        """Mark the iterations from this one on as taken back."""
        self.rows[since:] = [row._replace(step="discarded") for row in self.rows[since:]]

    @property
    def is_full(self) -> bool:
        """Whether the limit is reached."""
        return len(self.rows) > self.limit


@dataclass(frozen=True)
class Maximum:
    """Where the iteration ended."""

    objective: Objective
    x: Array
    value: float  # the log-likelihood under the objective's normalized weights
    runaways: tuple[int, ...]  # the entries of θ that seem headed for infinity
    resolution: Resolution
    trouble: str = ""  # why it has not converged; empty if it has
    integration_error: float = float("nan")  # in standard errors
    monte_carlo: Array | None = None  # (sets, p) where fresh draws would put the scaled parameters

    @property
    def theta(self) -> Array:
        """The parameters in the user's units."""
        return self.objective.scaling.theta(self.x)

    @property
    def quadrature(self) -> Objective:
        """The objective, with a deterministic rule in place of any Monte Carlo draws."""
        if self.monte_carlo is None:
            return self.objective
        structure = self.objective.scaling.structure
        return adapted(self.objective.with_rule(ladder(structure)[1 if is_product(structure) else 3]), self.x)

"""What a fit is asked for, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import exact_curvature
from ltrc_pp.ascent.newton import Curvature, evaluate
from ltrc_pp.design.rows import Resolution
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import Rule, is_product, ladder
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Cluster, Processes, Team, Threads
from ltrc_pp.parallel.shards import Sharded
from ltrc_pp.parallel.threads import available_threads, one_blas_thread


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

    @property
    def team(self) -> Team:
        """Who works on the shards."""
        return self.workers or Threads(self.threads)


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
    latest: tuple[LogLikelihood, Array, float] | None = None  # the last x that was reached, and its value

    def add(self, step: str, value: float, objective: LogLikelihood, x: Array) -> None:
        """Record an iteration."""
        self.latest = objective, x, value
        self.rows.append(Iteration(step if self.rows else "start", value * self.scale, len(objective.rule)))
        self.listener(self.rows[-1])

    def discard(self, since: int) -> None:
        """Mark the iterations from this one on as taken back."""
        self.rows[since:] = [row._replace(step="discarded") for row in self.rows[since:]]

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
    reached: LogLikelihood
    x: Array
    value: float  # the log-likelihood under the objective's normalized weights
    runaways: tuple[int, ...] = ()  # the entries of θ that seem headed for infinity
    trouble: str = ""  # why it has not converged; empty if it has
    integration_error: float = float("nan")  # in standard errors
    monte_carlo: Array | None = None  # (sets, p) where fresh draws would put the scaled parameters
    caution: str = ""  # how it falls short of its tolerance, though it has converged
    maxima: tuple[Met, ...] = ()
    last_curvature: Curvature | None = None  # that of the last steps, if they were by quadrature

    @property
    def curvature(self) -> Curvature:
        """A rough information, at x or near it."""
        if self.last_curvature is not None:
            return self.last_curvature
        return exact_curvature(objective := self.quadrature, evaluate(objective, self.x))

    @property
    def theta(self) -> Array:
        """The parameters in the user's units."""
        return self.reached.scaling.theta(self.x)

    @property
    def resolution(self) -> Resolution:
        """That of the rows of time."""
        return self.reached.layout.resolution

    @property
    def likelihood(self) -> LogLikelihood:
        """The likelihood in the fit's own shards, which move to this process if their team has lost them."""
        return self._moved if isinstance(self.reached, Sharded) and not self.reached.is_held else self.reached

    @cached_property
    def objective(self) -> Objective:
        """The likelihood with all subjects at hand."""
        own = self._moved if isinstance(self.reached, Sharded) and len(self.reached.members) == 1 else self.reached
        if isinstance(own, Objective):
            return own
        points, layout = unadapted(len(own.signed), own.rule), self.study.layout(self.resolution)
        with one_blas_thread():
            shared: dict[str, Any] = {"groups": own.groups, "cells": own.cells}
            return adapted(Objective(layout, own.scaling, own.case, points, available_threads(), **shared), self.x)

    @property
    def rule(self) -> Rule:
        """The fit's rule, or a deterministic one in place of Monte Carlo draws."""
        structure = self.study.structure
        return self.reached.rule if self.monte_carlo is None else ladder(structure)[1 if is_product(structure) else 3]

    @property
    def quadrature(self) -> Objective:
        """The objective with that rule."""
        return self.objective if self.monte_carlo is None else adapted(self.objective.with_rule(self.rule), self.x)

    @cached_property
    def _moved(self) -> LogLikelihood:
        own = self.reached
        return own.moved(self.study, Threads(available_threads())) if isinstance(own, Sharded) else own

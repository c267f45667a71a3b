"""The reasons for which a fit has not converged. `str` of each gives the clause that a user reads."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ltrc_pp.errors import counted


class Trouble(ABC):
    """Why the steps have not reached a maximum that can be trusted."""

    advice: ClassVar[str] = "The model may be too rich for the data, or extrapolate too far from the visits."
    # Whether following the trajectories back to a far origin could be to blame.
    may_come_of_far_origin: ClassVar[bool] = True

    @abstractmethod
    def __str__(self) -> str:
        """What went wrong."""


# Of the steps


class Unsettled(Trouble):
    """The steps were still moving when their rounds were used up. More rounds may well converge."""

    def __str__(self) -> str:
        return "the steps did not settle"


@dataclass(frozen=True)
class OutOfIterations(Trouble):
    """The fit has taken as many iterations as it may."""

    limit: int
    advice = "Raise the limit, continue with start=fit, or simplify the random effects."

    def __str__(self) -> str:
        return f"it reached max_iterations={self.limit}"


class OutOfIterationsAtMaximum(OutOfIterations):
    """The steps did converge, but none were left for finer points or rows."""

    def __str__(self) -> str:
        return f"{super().__str__()} before its integrals were known to be accurate"


class Interrupted(Trouble):
    """The user stopped the fit."""

    advice = "Continue with start=fit."
    may_come_of_far_origin = False

    def __str__(self) -> str:
        return "it was interrupted"


class AtEdgeOfPrior(Trouble):
    """The posterior is highest where a prior's support ends."""

    advice = "Widen the prior, or use sample()."
    may_come_of_far_origin = False

    def __str__(self) -> str:
        return "the steps ran into the edge of a bounded prior, where a mode has no standard errors"


class Overflowed(Trouble):
    """The log-likelihood or its gradient is not finite."""

    def __str__(self) -> str:
        return "the likelihood overflowed"


class Stalled(Trouble):
    """The line search fails, even with a curvature that has just been measured."""

    def __str__(self) -> str:
        return "no step raises the likelihood, though its gradient is not zero"


class UnsettledSmoothness(Trouble):
    """The penalties' weights were still changing at the last update."""

    def __str__(self) -> str:
        return "the smoothness of a penalized spline did not settle"


@dataclass(frozen=True)
class ImpossibleMeasurements(Trouble):
    """A user's family gives some subjects' measurements a density of zero."""

    subjects: int

    def __str__(self) -> str:
        return (
            f"a family or a factor gives the measurements of {counted(self.subjects, 'subject')} no chance at any "
            "value of the random effects (give its arguments defaults at which all measurements are possible)"
        )


# Of the integrals


class FalseGains(Trouble):
    """Even short rounds of steps gain nothing but integration error."""

    def __str__(self) -> str:
        return "the integral over the random effects is not accurate enough"


class AbruptHazard(Trouble):
    """The finest rows of time would still move the estimates."""

    def __str__(self) -> str:
        return "the hazard changes too abruptly in time for its sums to be accurate (try sums='exact')"


class SharpCurve(Trouble):
    """The most nodes for a curve's area, or between the limits of a lag, would still move the estimates."""

    def __str__(self) -> str:
        return (
            "a trajectory turns too sharply for its area, or an estimated lag, to be accurate (give area() a `window`; "
            "for a lag, make the bend smooth, as ns() does, or compare fixed lags)"
        )


@dataclass(frozen=True)
class RoughPath(Trouble):
    """The most knots for a serial process would still move the estimates."""

    error: float  # in standard errors

    def __str__(self) -> str:
        return (
            f"more knots for a serial process still move the estimates by {self.error:.2g} standard errors (let the "
            "hazard read its trend(), or its area() over a window)"
        )


@dataclass(frozen=True)
class TooFewPoints(Trouble):
    """The finest rule for b would still move the estimates."""

    error: float  # in standard errors

    def __str__(self) -> str:
        return f"more points for the random effects still move the estimates by {self.error:.2g} standard errors"


@dataclass(frozen=True)
class PointsHardlyHelp(TooFewPoints):
    """There are finer rules, but they are slow and show no sign of helping."""

    tolerance: float  # in standard errors

    def __str__(self) -> str:
        return (
            f"{super().__str__()}, and the last refinement hardly helped (tolerance={self.tolerance:g} would try finer "
            "rules, slowly)"
        )


@dataclass(frozen=True)
class TooFewDraws(Trouble):
    """Monte Carlo EM has stopped with an error above its target."""

    draws: int
    error: float  # in standard errors

    def __str__(self) -> str:
        return f"with {self.draws:,} draws the Monte Carlo error is still {self.error:.2g} standard errors"


# Of a refit under other case weights


class InaccurateRefit(Trouble):
    """No rule for b was fine enough."""

    def __str__(self) -> str:
        return "its integrals are not accurate with the most points tried"


class UnmatchedClasses(Trouble):
    """The refit's latent classes are in another order, and relabelling them leads to another maximum."""

    def __str__(self) -> str:
        return "its latent classes could not be matched to the fit's"


@dataclass(frozen=True)
class FailedArithmetic(Trouble):
    """The refit raised a numerical error."""

    message: str

    def __str__(self) -> str:
        return f"the arithmetic failed ({self.message})"

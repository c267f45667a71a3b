"""A prior by its name and arguments, which can be printed and saved without PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, special

from ltrc_pp.arrays import Array

_ROUNDING = 1e-12  # of its prior's SD: a mean below this is zero, as a latent class's least-squares coefficient is


class JointNormal(NamedTuple):
    """How a variable's entries are distributed together, given some other variables: R·(v − centre) is standard normal.

    v holds the variable's own entries, and then all those of the variables that it is `given`.
    """

    root: Array  # R (rows, v). Its own columns are upper-triangular, unless they outnumber the rows
    centre: Array  # (v,)
    is_own: Array  # (v,) marks the entries that it is a distribution of
    is_logged: Array  # (v,) marks those that are in v by their logarithms
    given: tuple[str, ...] = ()
    lower: Array | None = None  # the bounds of its own entries. One that has a bound does not move with any other

    @classmethod
    def of(cls, root: Array, centre: Array, given: Sequence[str] = ()) -> Self:
        """The distribution of as many first entries as the root has rows."""
        columns = np.arange(len(centre))
        return cls(root, centre, is_own=columns < len(root), is_logged=columns < 0, given=tuple(given))

    @property
    def own_root(self) -> Array:
        """R's columns for its own entries."""
        return self.root[:, self.is_own]

    @property
    def is_whole(self) -> bool:
        """Whether it covers all of its own entries. That of a penalized spline leaves the bends to their penalty."""
        return len(self.root) == self.is_own.sum()

    @property
    def is_correlated(self) -> bool:
        """Whether its own entries depend on each other."""
        return bool(np.triu(self.own_root, k=1).any())

    @property
    def spread(self) -> Array:
        """A factor of its own entries' covariance, given the others."""
        if not self.is_whole:
            return np.linalg.pinv(self.own_root)
        return linalg.solve_triangular(self.own_root, np.eye(len(self.root)))

    @property
    def floors(self) -> Array:
        """The least value of each entry of R times its own entries."""
        return np.full(len(self.root), -np.inf) if self.lower is None else np.diag(self.own_root) * self.lower

    @property
    def shares_cut_off(self) -> Array:
        """The share of the normal distribution that lies below each of those."""
        return special.ndtr(self.floors - self.own_root @ self.centre[self.is_own])

    @property
    def log_constant(self) -> float:
        """The logarithm of its density at the centre."""
        triangle = self.own_root if self.is_whole else np.linalg.qr(self.own_root.T, mode="r")
        return float(np.log(np.abs(np.diag(triangle)) / np.sqrt(2 * np.pi) / (1 - self.shares_cut_off)).sum())

    def allows(self, values: Any) -> Any:
        """Which entries of v, an array or a tensor, are above their bounds."""
        lower = np.full(len(self.centre), -np.inf)
        lower[self.is_own] = -np.inf if self.lower is None else self.lower
        return values > lower

    def conditional(self, is_kept: Array) -> Self:
        """The distribution of the marked ones of its own entries, given all others."""
        is_own = self.is_own.copy()
        is_own[self.is_own] = is_kept
        order = np.argsort(~is_own, kind="stable")
        triangle = np.linalg.qr(self.root[:, order], mode="r")[: is_own.sum()]
        return self._replace(root=triangle[:, np.argsort(order)], is_own=is_own)

    def as_prior(self) -> "Prior":
        """The prior with each entry's mean and SD, where the others are at their centres."""
        distribution = "LogNormal" if self.is_logged[self.is_own].all() else "Normal"
        sigma = np.linalg.norm(self.spread, axis=1)
        mu = self.centre[self.is_own]
        parameters = {"mu": np.where(np.abs(mu) < _ROUNDING * sigma, 0.0, mu), "sigma": sigma}
        return Prior(distribution, parameters, joint=self if len(self.centre) > 1 else None)

    @property
    def remarks(self) -> list[str]:
        """What the entries' means and SDs leave unsaid."""
        remarks = []
        if not self.is_whole:
            remarks.append("for its straight part")
        elif self.is_correlated:
            remarks.append("correlated")
        if self.given:
            remarks.append(f"moving with {' and '.join(self.given)}")
        elif not self.is_own.all():
            remarks.append("moving with its other entries")
        if self.lower is not None:
            remarks.append(f"above {_show(self.lower)}")
        return remarks


class Prior(NamedTuple):
    """A PyMC distribution by name. If its entries depend on each other, or on other variables, `joint` says how."""

    distribution: str
    parameters: Mapping[str, Any]
    joint: JointNormal | None = None

    def of_one_number(self) -> Self:
        """The same, with numbers in place of vectors of one."""
        return self._replace(parameters={name: float(vector[0]) for name, vector in self.parameters.items()})

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_show(value)}" for name, value in self.parameters.items())
        remarks = [] if self.joint is None else self.joint.remarks
        if self.joint is not None and self.distribution == "Flat":
            remarks = ["and in simulations about the crude jumps"]
        return ", ".join([f"{self.distribution}({arguments})", *remarks])


def _show(value: Any) -> str:
    """Text as it is, and a number or nested lists of them to three digits."""
    if isinstance(value, str):
        return value
    if np.ndim(value) == 0:
        return f"{value:.3g}"
    entries = ", ".join(_show(entry) for entry in value)
    return f"[{entries}]"

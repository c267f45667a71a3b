"""Reported quantities with their uncertainty, and the intervals and tests that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import check_level

# Takes estimates, and how far a plain Wald interval reaches (2, ·), to limits that respect the quantities' range.
Limits = Callable[[Array, Array], Array]

LARGEST_DF = 1e10  # stands in for infinite degrees of freedom in SciPy's t and F distributions


class Variances(NamedTuple):
    """The variances of some quantities, with the degrees of freedom that they are estimated with."""

    values: Array
    df: Array  # infinite where they can be taken as known

    @classmethod
    def known(cls, values: Array) -> "Variances":
        """Variances that give normal intervals."""
        return cls(values, np.full(len(values), np.inf))


@dataclass(frozen=True)
class Estimate(ABC):
    """Some quantities, with their standard errors."""

    value: Array
    error: Array

    @abstractmethod
    def limits(self, level: float, within: Limits = np.add) -> Array:
        """The lower and the upper limits: (2, ·)."""

    @abstractmethod
    def p_values(self, null: float) -> Array:
        """The two-sided tests that go with those intervals."""

    @property
    def details(self) -> dict[str, Array]:
        """Any further columns that a table of it should have."""
        return {}

    @property
    def degrees_of_freedom(self) -> Array:
        """Those of the standard errors."""
        return np.full(len(self.value), np.inf)


@dataclass(frozen=True)
class Wald(Estimate):
    """Estimates that are about normal."""

    def limits(self, level: float, within: Limits = np.add) -> Array:
        quantile = self._quantile((1 + check_level(level)) / 2)
        down_and_up = np.array([[-1], [1]])
        reach = quantile * down_and_up * self.error
        with np.errstate(all="ignore"):
            return np.where(self.error == 0, self.value, within(self.value, reach))

    def p_values(self, null: float) -> Array:
        with np.errstate(all="ignore"):
            return 2 * self._below(-np.abs(self.value - null) / self.error)

    def _quantile(self, chance: float) -> Array:
        return special.ndtri(chance)

    def _below(self, statistic: Array) -> Array:
        return special.ndtr(statistic)


@dataclass(frozen=True)
class Studentized(Wald):
    """Estimates whose errors are uncertain too, so that their ratios have t distributions."""

    df: Array

    @property
    def details(self) -> dict[str, Array]:
        return {"df": self.df}

    @property
    def degrees_of_freedom(self) -> Array:
        return self.df

    def _quantile(self, chance: float) -> Array:
        return special.stdtrit(np.minimum(self.df, LARGEST_DF), chance)

    def _below(self, statistic: Array) -> Array:
        return special.stdtr(np.minimum(self.df, LARGEST_DF), statistic)


@dataclass(frozen=True)
class Pooled(Studentized):
    """Estimates from several imputations."""

    missing_information: Array

    @property
    def details(self) -> dict[str, Array]:
        return {"df": self.df, "missing_information": self.missing_information}


@dataclass(frozen=True)
class Percentile(Estimate):
    """Estimates whose uncertainty is the spread of some draws."""

    draws: Array  # (draws, ·)

    def limits(self, level: float, within: Limits = np.add) -> Array:
        with np.errstate(invalid="ignore"):
            return np.quantile(self.draws, tails(level), axis=0)

    def p_values(self, null: float) -> Array:
        below = np.sum(self.draws <= null, axis=0)
        above = np.sum(self.draws >= null, axis=0)
        two_sided = 2 * (np.minimum(below, above) + 1) / (len(self.draws) + 1)
        return np.where(self.error > 0, np.minimum(two_sided, 1), np.nan)


def tails(level: float) -> Array:
    """The probabilities at the two limits of an interval."""
    return (1 + np.array([-1, 1]) * check_level(level)) / 2


def widened_tails(level: float, clusters: int) -> Array:
    """The same for resamples of so many clusters, moved outwards since those vary too little (Hesterberg, 2015)."""
    if clusters < 2:
        return tails(level)
    t_quantiles = special.stdtrit(clusters - 1, tails(level))
    return special.ndtr(np.sqrt(clusters / (clusters - 1)) * t_quantiles)


def from_variances(value: Array, variances: Variances) -> Wald:
    """An estimate with normal or t intervals."""
    error = np.sqrt(np.maximum(variances.values, 0))
    if np.isinf(variances.df).all():
        return Wald(value, error)
    return Studentized(value, error, variances.df)


def from_draws(value: Array, draws: Array) -> Percentile:
    """An estimate with the uncertainty of draws (draws, ·), of which there may be too few to give any."""
    unknown = np.full(len(value), np.nan)
    if len(draws) == 0:
        return Percentile(value, error=unknown, draws=np.full((2, len(value)), np.nan))
    if len(draws) == 1:
        return Percentile(value, error=unknown, draws=np.repeat(draws, 2, axis=0))
    with np.errstate(invalid="ignore"):
        return Percentile(value, draws.std(axis=0, ddof=1), draws)


def rubins_rules(estimates: Sequence[Estimate]) -> Pooled:
    """Join the estimates from several imputed tables, with Barnard and Rubin's (1999) degrees of freedom."""
    complete_df = np.mean([estimate.degrees_of_freedom for estimate in estimates], axis=0)
    count = len(estimates)
    values = np.array([estimate.value for estimate in estimates])
    with np.errstate(all="ignore"):
        within = np.mean([estimate.error**2 for estimate in estimates], axis=0)
        between = (1 + 1 / count) * values.var(axis=0, ddof=1)
        total = within + between
        share = np.where(total > 0, between / total, 0.0)
        between_df = (count - 1) / share**2
        observed_df = (1 - share) * complete_df * (1 - 2 / (complete_df + 3))
        df = np.where(np.isinf(complete_df), between_df, 1 / (1 / between_df + 1 / observed_df))
    missing_information = share + (1 - share) * 2 / (between_df + 3)
    return Pooled(values.mean(axis=0), error=np.sqrt(total), df=df, missing_information=missing_information)

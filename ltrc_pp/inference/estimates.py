"""Reported quantities with their uncertainty, and the intervals and tests that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import check_level

# (estimates, how far a plain Wald interval reaches (2, ·)) → the limits of one that respects the quantities' range
Limits = Callable[[Array, Array], Array]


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
        reach = self._quantile((1 + check_level(level)) / 2) * np.array([[-1], [1]]) * self.error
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
        return special.stdtrit(np.minimum(self.df, 1e10), chance)

    def _below(self, statistic: Array) -> Array:
        return special.stdtr(np.minimum(self.df, 1e10), statistic)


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
        beyond = np.minimum(np.sum(self.draws <= null, axis=0), np.sum(self.draws >= null, axis=0))
        return np.where(self.error > 0, np.minimum(2 * (beyond + 1) / (len(self.draws) + 1), 1), np.nan)


def tails(level: float) -> Array:
    """The probabilities at the two limits of an interval."""
    return (1 + np.array([-1, 1]) * check_level(level)) / 2


def widened_tails(level: float, clusters: int) -> Array:
    """Those at which resamples of so many clusters give such limits, as they vary too little (Hesterberg, 2015)."""
    if clusters < 2:
        return tails(level)
    return special.ndtr(np.sqrt(clusters / (clusters - 1)) * special.stdtrit(clusters - 1, tails(level)))


def from_variances(value: Array, variances: Variances) -> Wald:
    """An estimate with normal or t intervals."""
    error = np.sqrt(np.maximum(variances.values, 0))
    return Wald(value, error) if np.isinf(variances.df).all() else Studentized(value, error, variances.df)


def from_draws(value: Array, draws: Array) -> Percentile:
    """An estimate with the uncertainty of draws (draws, ·), of which there may be too few to give any."""
    if len(draws) < 2:
        draws = np.full((2, len(value)), np.nan) if not len(draws) else np.repeat(draws, 2, axis=0)
        return Percentile(value, np.full(len(value), np.nan), draws)
    with np.errstate(invalid="ignore"):
        return Percentile(value, draws.std(axis=0, ddof=1), draws)


def rubins_rules(estimates: Sequence[Estimate]) -> Pooled:
    """Join the estimates from several imputed tables, with Barnard and Rubin's (1999) degrees of freedom."""
    complete_df = np.mean([estimate.degrees_of_freedom for estimate in estimates], axis=0)
    count, values = len(estimates), np.array([each.value for each in estimates])
    with np.errstate(all="ignore"):
        added = (1 + 1 / count) * values.var(axis=0, ddof=1)
        total = np.mean([each.error**2 for each in estimates], axis=0) + added
        share = np.where(total > 0, added / total, 0.0)
        between_df = (count - 1) / share**2
        observed_df = (1 - share) * complete_df * (1 - 2 / (complete_df + 3))
        df = np.where(np.isinf(complete_df), between_df, 1 / (1 / between_df + 1 / observed_df))
    return Pooled(values.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (between_df + 3))

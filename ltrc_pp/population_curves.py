"""The part of `JointFit` that describes chosen covariates and marker values, rather than real subjects."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import read_times
from ltrc_pp.diagnostics.curves import warn_if_unsteady, warn_of_profiles
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction import population
from ltrc_pp.prediction.profiles import read_both, read_profiles, times_of
from ltrc_pp.reporting.derived import by_profile, hazard_ratio_table, survival_table, wald_table

Kind = Literal["information", "sandwich"]


class PopulationCurves:
    """Mean trajectories, hazard ratios, Λ and survival."""

    _results: Results
    _fitted: FittedModel

    def mean_trajectory(
        self,
        times: ArrayLike,
        at: Any = None,
        *,
        versus: Any = None,
        marker: str | None = None,
        scale: Literal["link", "response"] = "link",
        level: float = 0.95,
        kind: Kind = "information",
    ) -> pd.DataFrame:
        """The mean trajectory of people with given covariates, had none of them had the event.

        Parameters
        ----------
        times : array
            Times on the model's clock.
        at : dict or DataFrame, optional
            The marker's covariates. Lists, or rows, give several profiles, as in `{"male": [0, 1], "entry": 60}`.
        versus : dict or DataFrame, optional
            Give the difference from profiles that have these values instead, as in `{"male": 0}`.
        marker : str, optional
            Which marker, if there are several.
        scale : {"link", "response"}
            x(t)'γ, or the mean measurement over all random effects, before any censoring. That needs offsets and
            trials in `at` too.
        level, kind : optional
            As in `summary`. The intervals are pointwise.

        Returns
        -------
        DataFrame
            The profile, `time`, `estimate`, `std_error`, `lower` and `upper`, and for a difference its `p_value`.
        """
        fitted, grid = self._fitted, times_of(times)
        index = fitted.measured_index(marker) if scale == "response" else fitted.marker_index(marker)
        both = [read_profiles(fitted.design, at, "at")] if versus is None else read_both(fitted.design, at, versus)
        estimate = population.mean_trajectory(self._results, index, both, grid, scale, kind)
        return by_profile(wald_table(estimate, level, None if versus is None else 0.0), both[0], grid)

    def hazard_ratio(
        self,
        at: Any,
        versus: Any,
        *,
        times: ArrayLike | None = None,
        cause: str | None = None,
        level: float = 0.95,
        kind: Kind = "information",
    ) -> pd.DataFrame:
        """The hazard ratio between two sets of covariates and marker values, through any interactions and splines.

        Parameters
        ----------
        at : dict or DataFrame
            Covariates, and marker terms by their text, as in `{"value(bili)": 1, "male": [0, 1]}`. Only those that
            differ from `versus`, and what they interact with, are needed.
        versus : dict or DataFrame
            What differs in the reference, as in `{"value(bili)": 0}`.
        times : array, optional
            The times, if the ratio changes over time.
        cause : str, optional
            Which cause, if there are several.
        level, kind : optional
            As in `summary`.

        Returns
        -------
        DataFrame
            The profile, any `time`, `hazard_ratio`, the `std_error` of its logarithm, `lower`, `upper` and `p_value`.
        """
        fitted, grid = self._fitted, None if times is None else times_of(times)
        first, second = read_both(fitted.design, at, versus)
        estimate = population.log_hazard_ratio(self._results, fitted.cause_index(cause), first, second, grid, kind)
        return by_profile(hazard_ratio_table(estimate, level), first, grid)

    def survival(
        self, times: ArrayLike, at: Any = None, *, cause: str | None = None, start: float = -np.inf, level: float = 0.95
    ) -> pd.DataFrame:
        """Λ and survival for someone whose covariates and marker terms stay at chosen values.

        Parameters
        ----------
        times : array
            Times on the model's clock.
        at : dict or DataFrame, optional
            Every covariate, stratum and marker term of the hazards, as in `{"value(bili)": [0, 1], "male": 0}`. A
            marker's name alone stands for its `value`.
        cause : str, optional
            Count this cause alone, as if the others did not exist. By default all are counted, if each is a
            `Surv`. For a cause with `clock='reset'`, its clock is taken to start at time 0.
        start : float, optional
            Give survival from this time on.
        level : float
            The coverage of the pointwise intervals, which come from the information.

        Returns
        -------
        DataFrame
            The profile, `time`, `cumulative_hazard` with its `std_error`, and `survival` with `lower` and `upper`.
        """
        fitted, grid = self._fitted, times_of(times)
        every = cause is None and fitted.design.formulas.is_single
        causes = range(len(fitted.cause_names)) if every else [fitted.cause_index(cause)]
        profiles = read_profiles(fitted.design, at, "at")
        hazards = population.cumulative_hazards(self._results, causes, profiles, grid, start)
        warn_of_profiles(fitted, causes, profiles, start, grid.max())
        return by_profile(survival_table(hazards, level), profiles, grid)

    def cumulative_hazard(
        self, times: ArrayLike, *, cause: str | None = None, stratum: object = None, start: float = -np.inf
    ) -> Array:
        """Λ, with every covariate and marker at zero. `survival` gives it at other values.

        Parameters
        ----------
        times : array
            Times on the model's clock.
        cause, stratum : optional
            Which baseline, if there are several.
        start : float, optional
            Count only the hazard after this time, to pass over early jumps that rest on few subjects.

        Returns
        -------
        ndarray
            With the shape of `times`.
        """
        key = self._fitted.locate(cause, stratum)
        warn_if_unsteady(self._fitted, *key, start)
        return self._fitted.cumulative_hazard(self._fitted.x, read_times("times", times), *key, start)

"""The part of `JointFit` that describes chosen covariates and marker values, rather than real subjects."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.parameters import ParameterAnswers
from ltrc_pp.arrays import Array
from ltrc_pp.diagnostics.curves import warn_of_population, warn_of_profiles
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.smooths import find_smooth
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.prediction import population
from ltrc_pp.prediction.means import request_for
from ltrc_pp.prediction.patterns import patterns_of
from ltrc_pp.prediction.profiles import read_both, read_profiles, times_of
from ltrc_pp.prediction.scenarios import read_scenarios
from ltrc_pp.prediction.standardized import MEASURES, Standardized, limits_for, read_span
from ltrc_pp.reporting.derived import by_profile, estimate_table, hazard_ratio_table, survival_table, transformed

# At so many values a smooth term is given, unless the user chooses them.
_SMOOTH_POINTS = 101


class PopulationCurves(ParameterAnswers):
    """Standardized quantities, mean trajectories, hazard ratios and survival."""

    def standardize(
        self,
        times: ArrayLike,
        at: Any = None,
        *,
        versus: Any = None,
        start: float | None = None,
        measure: Literal["chance", "time", "events"] = "chance",
        over: Any = None,
        markers_at: Any = None,
        effect: Literal["total", "direct", "indirect"] = "total",
        ratio: bool = False,
        weights: str | None = None,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """What would become of a population if some of its covariates were set: risks, years of life or events.

        Each subject gets the covariates of `at`, keeps their others, and enters at `start` in the first state, with no
        visits. The result is the mean over their random effects and over the subjects. To read a difference as causal
        takes the assumptions in the manual's "Numbers for a paper".

        Parameters
        ----------
        times : array
            Times on the model's clock.
        at : dict or DataFrame, optional
            The covariates to set. Lists, or rows, give several profiles, as in `{"treated": [0, 1]}`.
        versus : dict or DataFrame, optional
            Give the difference from profiles that have these values instead.
        start : float, optional
            By default the first entry. A covariate that holds the time of entry holds `start` too.
        measure : {"chance", "time", "events"}
            The chance of each state, the mean time in each from `start`, or the expected number of each cause's events.
        over : DataFrame, optional
            The population, in which every row counts, but for a subject's later start-stop rows or visits. By default
            it is the fitted subjects, with their weights and their covariates at entry, and the intervals allow for
            their being a sample.
        markers_at : dict or DataFrame, optional
            Covariates that the markers' formulas see in place of those of `at`.
        effect : {"total", "direct", "indirect"}
            The whole difference from `versus`, what is left of it if the markers keep the course that they have under
            `versus`, or the rest, which goes through the markers.
        ratio : bool
            Give the ratio to `versus`. `std_error` is then that of its logarithm.
        weights : str, optional
            A column of weights in `over`.
        level, kind, bootstrap, posterior : optional
            As in `summary`. The intervals are pointwise, and use up to 1,000 draws.

        Returns
        -------
        DataFrame
            The profile, `state`, `time`, `estimate`, `std_error`, `lower` and `upper`, and for a comparison its
            `p_value`. The first state comes first. For "events", `state` names the cause.

        Examples
        --------
        >>> import ltrc_pp as lp
        >>> visits, subjects = lp.datasets.load_pbc("age")
        >>> fit = lp.JointModel(None, "Surv(entry, exit, event) ~ trt + male", subjects=subjects).fit()
        >>> years = fit.standardize(65, {"male": [0, 1]}, start=50, measure="time")
        >>> years.query("state == 'alive'")["estimate"].round(1).tolist()
        [10.2, 8.1]
        """
        require_choice("measure", measure, list(MEASURES))
        if ratio and versus is None:
            raise ValueError("A ratio needs `versus`.")
        fitted = self._fitted
        grid = times_of(times)
        measured = MEASURES[measure]
        # There is one side, a list of scenarios, for `at`, and a second for any `versus`.
        profiles, sides = read_scenarios(fitted, at, versus, markers_at=markers_at, effect=effect)
        scenarios = [scenario for side in sides for scenario in side]
        start_time, end_times = read_span(fitted, start, grid)

        def quantity_of(results: Results) -> Standardized:
            patterns = patterns_of(results, scenarios, start=start_time, over=over, weights=weights)
            if results is self._results:  # pooled fits warn only once
                warn_of_population(request_for(results, patterns, end_times))
            return Standardized(results, patterns, times=end_times, measure=measured, sides=len(sides), ratio=ratio)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        if versus is None:
            greatest = np.resize(measured.greatest(end_times - start_time), len(estimate.value))
            table = estimate_table(estimate, level, null=None, within=limits_for(greatest))
        elif ratio:
            table = transformed(estimate_table(estimate, level), np.exp)
        else:
            table = estimate_table(estimate, level)
        states = list(measured.outcomes(fitted.design.formulas.diagram))
        return by_profile(table, profiles, grid, states)

    def mean_trajectory(
        self,
        times: ArrayLike,
        at: Any = None,
        *,
        versus: Any = None,
        marker: str | None = None,
        scale: Literal["link", "response", "measured"] = "link",
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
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
        scale : {"link", "response", "measured"}
            The mean of m(t) over the random effects; that of the response before any censoring, which needs offsets
            and trials in `at` too; or the first in the units of the marker's column, which for `log(bili)` is the
            geometric mean.
        level, kind, bootstrap, posterior : optional
            As in `summary`. The intervals are pointwise.

        Returns
        -------
        DataFrame
            The profile, `time`, `estimate`, `std_error`, `lower` and `upper`, and for a difference its `p_value`.
        """
        fitted = self._fitted
        grid = times_of(times)
        marker_index = fitted.marker_index(marker) if scale == "link" else fitted.measured_index(marker)
        sides = [read_profiles(fitted, at, "at")] if versus is None else read_both(fitted, at, versus)
        profiles = sides[0]

        def quantity_of(results: Results) -> Quantity:
            return population.mean_trajectory(results.fitted, marker_index, sides, times=grid, scale=scale)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        if versus is not None:
            table = estimate_table(estimate, level)
        elif scale == "measured":
            limits = population.measured_limits(fitted, marker_index, profiles, grid)
            table = estimate_table(estimate, level, null=None, within=limits)
        else:
            table = estimate_table(estimate, level, null=None)
        return by_profile(table, profiles, grid)

    def link(
        self,
        values: ArrayLike | None = None,
        *,
        marker: str | None = None,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The estimated link H of a `monotone()` marker, which takes measurements to the scale of its trajectory.

        Parameters
        ----------
        values : array, optional
            Values of the response; by default 101, from the least to the greatest.
        marker : str, optional
            Which marker, if several have a link.
        level, kind, bootstrap, posterior : optional
            As in `summary`. The intervals are pointwise, and close at both ends, where H is fixed.

        Returns
        -------
        DataFrame
            `response`, `estimate`, `std_error`, `lower` and `upper`.
        """
        marker_index = self._fitted.linked_index(marker)
        chosen_values = None if values is None else _finite(values)
        responses, _ = population.link(self._fitted, marker_index, chosen_values)

        def quantity_of(results: Results) -> Quantity:
            _, quantity = population.link(results.fitted, marker_index, responses)
            return quantity

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        table = estimate_table(estimate, level, null=None)
        table.insert(0, "response", responses)
        return table

    def smooth(
        self,
        term: str | None = None,
        values: ArrayLike | None = None,
        *,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The curve of a smooth term, on the scale of its trajectory or of the log hazard.

        `s(x)` has a mean of zero over the fitted data. For an interaction such as `value(y):s(time)`, the curve is
        the whole coefficient of `value(y)` at each time.

        Parameters
        ----------
        term : str, optional
            Which smooth, if there are several: its term, such as `"s(bmi)"`, or its row in `summary`.
        values : array, optional
            Values of its argument; by default 101, from the least to the greatest that were fitted.
        level, kind, bootstrap, posterior : optional
            As in `summary`. The intervals are pointwise.

        Returns
        -------
        DataFrame
            `value`, `estimate`, `std_error`, `lower` and `upper`.
        """
        smooth_term = find_smooth(self._fitted, term)
        knots = smooth_term.smooth.state["knots"]
        grid = np.linspace(knots[0], knots[-1], _SMOOTH_POINTS) if values is None else _finite(values)

        def quantity_of(results: Results) -> Quantity:
            return population.smooth(results.fitted, smooth_term.label, grid)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        table = estimate_table(estimate, level, null=None)
        table.insert(0, "value", grid)
        return table

    def hazard_ratio(
        self,
        at: Any,
        versus: Any,
        *,
        times: ArrayLike | None = None,
        cause: str | None = None,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The hazard ratio between two sets of covariates and marker values, through any interactions and splines.

        Marker terms that are not given stay put, so a covariate's ratio is its direct effect alone, without what it
        does through a marker.

        Parameters
        ----------
        at : dict or DataFrame
            Covariates, and marker terms by their text, as in `{"value(bili)": 1, "male": [0, 1]}`. Only those that
            differ from `versus`, and what they interact with, are needed. `"value(bili)"` is on the model's scale and
            `"measured(bili)"` in the units of the column. The bare name serves where the two are the same.
        versus : dict or DataFrame
            What differs in the reference, as in `{"value(bili)": 0}`.
        times : array, optional
            The times, if the ratio changes over time.
        cause : str, optional
            Which cause, if there are several.
        level, kind, bootstrap, posterior : optional
            As in `summary`.

        Returns
        -------
        DataFrame
            The profile, any `time`, `hazard_ratio`, the `std_error` of its logarithm, `lower`, `upper` and `p_value`.
        """
        grid = None if times is None else times_of(times)
        profiles, references = read_both(self._fitted, at, versus)
        cause_index = self._fitted.cause_index(cause)

        def quantity_of(results: Results) -> Quantity:
            return population.log_hazard_ratio(results.fitted, cause_index, at=profiles, versus=references, times=grid)

        log_ratios = self._estimate(quantity_of, kind, bootstrap, posterior)
        return by_profile(hazard_ratio_table(log_ratios, level), profiles, grid)

    def survival(
        self,
        times: ArrayLike,
        at: Any = None,
        *,
        cause: str | None = None,
        start: float = -np.inf,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """Λ and survival for someone whose covariates and marker terms stay at chosen values.

        Parameters
        ----------
        times : array
            Times on the model's clock.
        at : dict or DataFrame, optional
            Every covariate, stratum and marker term of the hazards, as in `{"value(bili)": [0, 1], "male": 0}`.
            A marker may be given in the units of its column, as in `hazard_ratio`.
        cause : str, optional
            Count this cause alone, as if the others did not exist. By default all are counted, if each is a
            `Surv`. For a cause with `clock='reset'`, its clock is taken to start at time 0.
        start : float, optional
            Give survival from this time on.
        level, kind, bootstrap, posterior : optional
            As in `summary`. The intervals are pointwise.

        Returns
        -------
        DataFrame
            The profile, `time`, `cumulative_hazard` with its `std_error`, and `survival` with `lower` and `upper`.
        """
        fitted = self._fitted
        grid = times_of(times)
        cause_names = fitted.design.formulas.diagram.competing(cause)
        causes = [fitted.cause_index(name) for name in cause_names]
        profiles = read_profiles(fitted, at, "at")

        def quantity_of(results: Results) -> Quantity:
            return population.CumulativeHazards(results.fitted, causes, at=profiles, times=grid, start=start)

        hazards = self._estimate(quantity_of, kind, bootstrap, posterior)
        warn_of_profiles(fitted, causes, profiles, start, grid.max())
        return by_profile(survival_table(hazards, level), profiles, grid)


def _finite(values: ArrayLike) -> Array:
    """The argument `values` as a vector of finite numbers."""
    numbers = np.ravel(values).astype(float)
    if len(numbers) == 0 or not np.isfinite(numbers).all():
        raise DataError("`values` takes one finite number or a list of them.")
    return numbers

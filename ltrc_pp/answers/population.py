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
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.smooths import find_smooth
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.prediction import excess, population, stays
from ltrc_pp.prediction.means import request_for
from ltrc_pp.prediction.patterns import Patterns, patterns_of
from ltrc_pp.prediction.profiles import read_both, read_profiles, times_of
from ltrc_pp.prediction.scenarios import read_scenarios, with_start_states
from ltrc_pp.prediction.standardized import MEASURES, Standardized, limits_for, read_span, read_start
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
        measure: Literal["chance", "time", "events", "crude"] = "chance",
        net: bool = False,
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

        With `Move()`s or `Transition()`s, `at` and `versus` may choose the state at `start` under the name of the
        column of states, as in `at={"state": 2}`. It is a true state, and no reading. With `Move()`s, the rows of
        `over` otherwise start in their own states if it has that column, and failing that everyone starts in the state
        that most subjects entered in. Under the adjusted likelihood the random effects are those of people who enter
        in that state at `start`, or in the commonest one if fewer than 5 subjects entered in it.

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
        measure : {"chance", "time", "events", "crude"}
            The chance of each state, the mean time in each from `start`, or the expected number of each cause's events.
            "crude" splits those events between a hazard's excess and its `background()`.
        net : bool
            Take away every `background()`, which gives net survival in place of that from all causes.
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
            `p_value`. The first state comes first, but those of `Move()`s are sorted. For "events", `state` names the
            cause. With `Move()`s, or if `at` chooses a state, the profile ends in `start_state`, which is "own" where
            the rows of `over` differ in it.

        Examples
        --------
        >>> import ltrc_pp as lp
        >>> visits, subjects = lp.datasets.load_pbc("age")
        >>> fit = lp.JointModel(None, "Surv(entry, exit, event) ~ trt + male", subjects=subjects).fit()
        >>> years = fit.standardize(65, {"male": [0, 1]}, start=50, measure="time")
        >>> years.query("state == 'alive'")["estimate"].round(1).tolist()
        [10.2, 8.1]
        """
        require_choice("measure", measure, [*MEASURES, "crude"])
        if ratio and versus is None:
            raise ValueError("A ratio needs `versus`.")
        fitted = self._fitted
        grid = times_of(times)
        measured = excess.measure_named(fitted.design.formulas, measure)
        if net:
            excess.require_background(fitted.design.formulas, "net=True")
            if measure == "crude":
                raise ValueError("Crude chances are those beside the background, which net=True takes away.")
            measured = excess.without_background(measured)
        # There is one side, a list of scenarios, for `at`, and a second for any `versus`.
        profiles, sides = read_scenarios(fitted, at, versus, markers_at=markers_at, effect=effect)
        scenarios = [scenario for side in sides for scenario in side]
        start_time, end_times = read_span(fitted, start, grid)

        first_patterns = patterns_of(self._results, scenarios, start=start_time, over=over, weights=weights, net=net)

        def quantity_of(results: Results) -> Standardized:
            if results is not self._results:
                patterns = patterns_of(results, scenarios, start=start_time, over=over, weights=weights, net=net)
            else:  # pooled fits warn only once
                patterns = first_patterns
                warn_of_population(request_for(results, patterns, end_times))
            return Standardized(results, patterns, times=end_times, measure=measured, sides=len(sides), ratio=ratio)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        if versus is None:
            table = _table_of_means(estimate, level, greatest=measured.greatest(end_times - start_time))
        else:
            table = _table_of_comparisons(estimate, level, is_ratio=ratio)
        diagram = fitted.design.formulas.diagram
        if diagram.panel or sides[0][0].state is not None:
            profiles = with_start_states(profiles, _start_labels(diagram, first_patterns)[: len(sides[0])])
        return by_profile(table, profiles, grid, list(measured.outcomes(diagram)))

    def cure_fraction(
        self,
        at: Any = None,
        *,
        versus: Any = None,
        cause: str | None = None,
        start: float | None = None,
        over: Any = None,
        ratio: bool = False,
        weights: str | None = None,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The share who are in a class that `cure()` names, among the people of `standardize`.

        Parameters
        ----------
        at, versus, over, ratio, weights, level, kind, bootstrap, posterior : optional
            As in `standardize`.
        cause : str, optional
            Which cause, if several have a cure.
        start : float, optional
            Give the share among those who enter at this time. By default it is the origin under the conditional
            likelihood, and otherwise the first entry. The modified likelihood has one share for all who entered.

        Returns
        -------
        DataFrame
            The profile, `estimate`, `std_error`, `lower` and `upper`, and for a comparison its `p_value`.
        """
        if ratio and versus is None:
            raise ValueError("A ratio needs `versus`.")
        fitted = self._fitted
        measured = excess.share_cured(fitted, cause)
        profiles, sides = read_scenarios(fitted, at, versus, markers_at=None, effect="total")
        scenarios = [scenario for side in sides for scenario in side]
        start_time = excess.start_of_cure(fitted, start)

        def quantity_of(results: Results) -> Standardized:
            patterns = patterns_of(results, scenarios, start=start_time, over=over, weights=weights, net=True)
            times = np.array([start_time])
            return Standardized(results, patterns, times=times, measure=measured, sides=len(sides), ratio=ratio)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        if versus is None:
            table = _table_of_means(estimate, level, greatest=np.ones(1))
        else:
            table = _table_of_comparisons(estimate, level, is_ratio=ratio)
        return by_profile(table, profiles, times=None)

    def mean_stay(
        self,
        at: Any = None,
        *,
        versus: Any = None,
        start: float | None = None,
        until: float | None = None,
        over: Any = None,
        ratio: bool = False,
        weights: str | None = None,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The expected length of one stay in each state that can be left, for `Move()`s or `Transition()`s.

        A stay begins at `start` and ends with the first move. Its mean is over the people of `standardize`, with the
        random effects of those who start in that state. With constant hazards and no random effects it is one over the
        sum of the rates of leaving, which is the mean sojourn time of R's msm.

        Parameters
        ----------
        at : dict or DataFrame, optional
            The covariates to set. Under the name of the column of states it may choose one state for each profile.
        versus, over, ratio, weights, level, kind, bootstrap, posterior : optional
            As in `standardize`.
        start : float, optional
            When the stay begins; by default the first entry.
        until : float, optional
            Count a stay only up to this time on the model's clock. That is needed if some stays would never end, as
            under a step baseline or a hazard that keeps falling.

        Returns
        -------
        DataFrame
            The profile, `state`, `estimate`, `std_error`, `lower` and `upper`, and for a comparison its `p_value`.
        """
        if ratio and versus is None:
            raise ValueError("A ratio needs `versus`.")
        fitted = self._fitted
        diagram = fitted.design.formulas.diagram
        profiles, sides = read_scenarios(fitted, at, versus, markers_at=None, effect="total")
        sides = stays.in_each_state(diagram, sides)
        scenarios = [scenario for side in sides for scenario in side]
        start_time = read_start(fitted, start)
        limit = stays.read_until(until, start_time)

        def quantity_of(results: Results) -> Standardized:
            patterns = patterns_of(results, scenarios, start=start_time, over=over, weights=weights)
            end = np.array([stays.end_of_stays(results, patterns) if until is None else limit])
            quantity = Standardized(results, patterns, times=end, measure=stays.STAY, sides=len(sides), ratio=ratio)
            if results is self._results:  # pooled fits warn only once
                warn_of_population(request_for(results, patterns, np.array([start_time + quantity.largest_mean])))
            return quantity

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        if versus is None:
            table = _table_of_means(estimate, level, greatest=np.array([limit - start_time]))
        else:
            table = _table_of_comparisons(estimate, level, is_ratio=ratio)
        table.insert(0, "state", stays.names_of_states(diagram, sides[0]))
        return by_profile(table, profiles, times=None)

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
        does through a marker. With `background()` it is the ratio of the excess hazards, and with `cure()` that among
        those who are not cured.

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
        net: bool = False,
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
        net : bool
            Leave out every `background()`, and with it the need for its covariates.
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

        if net:
            excess.require_background(fitted.design.formulas, "net=True")

        def quantity_of(results: Results) -> Quantity:
            of_hazards = results.fitted.net if net else results.fitted
            return population.CumulativeHazards(of_hazards, causes, at=profiles, times=grid, start=start)

        hazards = self._estimate(quantity_of, kind, bootstrap, posterior)
        warn_of_profiles(fitted, causes, profiles, start, grid.max())
        return by_profile(survival_table(hazards, level), profiles, grid)


def _table_of_means(estimate: Estimate, level: float, greatest: Array) -> pd.DataFrame:
    """Standardized means, whose limits lie between zero and the `greatest` that each time allows."""
    return estimate_table(estimate, level, null=None, within=limits_for(np.resize(greatest, len(estimate.value))))


def _table_of_comparisons(estimate: Estimate, level: float, is_ratio: bool) -> pd.DataFrame:
    table = estimate_table(estimate, level)
    return transformed(table, np.exp) if is_ratio else table


def _start_labels(diagram: StateDiagram, patterns: Patterns) -> list[str]:
    """For each scenario, the state that its people start in."""
    return ["own" if np.ptp(states) else diagram.names[states[0]] for states in patterns.start_states]


def _finite(values: ArrayLike) -> Array:
    """The argument `values` as a vector of finite numbers."""
    numbers = np.ravel(values).astype(float)
    if len(numbers) == 0 or not np.isfinite(numbers).all():
        raise DataError("`values` takes one finite number or a list of them.")
    return numbers

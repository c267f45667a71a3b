"""The part of `JointFit` that predicts for subjects, given their visits."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.sources import source_of
from ltrc_pp.errors import require_choice
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.within import ACROSS
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.prediction.forecast import (
    Forecast,
    forecast_count,
    forecast_hazard,
    forecast_incidence,
    forecast_measured_path,
    forecast_measurement,
    forecast_net_survival,
    forecast_path,
    forecast_response,
    forecast_states,
    forecast_survival,
)
from ltrc_pp.prediction.reach import warn_of_reach
from ltrc_pp.prediction.request import Request, read_request
from ltrc_pp.reporting import predictions

ForecastOf = Callable[[Request], Forecast]
Across = Literal["mean", "sum", "max", "min"]


class Question(NamedTuple):
    """Whom a prediction is for, from when, and for which times, as the user gave them."""

    visits: Any
    subjects: Any
    landmark: Any
    times: ArrayLike | None
    horizons: ArrayLike | None
    path: MarkerTerm | None = None  # the trajectory that it is about, if any


class Uncertainty(NamedTuple):
    """How a prediction's intervals are to be drawn, as the user gave it."""

    draws: int
    level: float
    kind: Kind | None
    bootstrap: Any
    posterior: Any
    seed: int | None


def request_of(results: Results, question: Question, intervals: Uncertainty) -> Request:
    """Check the arguments of a prediction against one fit."""
    source = source_of(results, intervals.kind, intervals.bootstrap, intervals.posterior)
    request = read_request(
        results,
        tables=(question.visits, question.subjects),
        landmark=question.landmark,
        times=(question.times, question.horizons),
        draws=intervals.draws,
        level=intervals.level,
        source=source,
        seed=intervals.seed,
    )
    if question.path is None or question.path.across:
        return request
    return request.for_each_part(question.path.marker)


class SubjectPredictions:
    """Dynamic predictions from a landmark."""

    _results: Results
    _fitted: FittedModel

    def predict_survival(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        net: bool = False,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The chance of being free of every event at later times, given that and the visits up to a landmark.

        With event histories it is the chance of no event that ends follow-up, and the other events up to the landmark
        are read. Otherwise no exit, event or later visit is. Covariates from start-stop rows or from visits keep the
        value that they have at the landmark. Expressions in time, such as `I(time > start_of_therapy)`, go on as
        written.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Tables like the fitted ones. Leave out `visits` if there are none, and both for the fitted subjects.
        landmark : float, str, or Series or dict by id
            One time for all, a column of `subjects`, or a time for each id. With new tables, a Series is read by id if
            its index is named after the id column, and otherwise as one value for each row of `subjects`.
        times : array, optional
            The times to predict for, on the model's clock. Survival is 1 at any time up to the landmark.
        horizons : array, optional
            In place of `times`, distances past each subject's landmark.
        net : bool
            Take away every `background()` from the landmark on, which gives net survival.
        draws : int
            Draws of the parameters and the random effects behind the intervals; 0 for no intervals.
        level : float
            The intervals' coverage.
        kind, bootstrap, posterior : optional
            Where the parameters' uncertainty comes from, as in `summary`. Sampling weights and clusters need the
            sandwich or a bootstrap. A posterior's draws take the place of the estimates too.
        random_seed : int or None
            Seeds the intervals. The prediction itself is deterministic.

        Returns
        -------
        DataFrame
            The id, `time`, `survival`, `lower` and `upper`. The interval is for the subject's own survival curve.
        """
        question = Question(visits, subjects, landmark, times=times, horizons=horizons)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast_events(
            question, intervals, forecast_net_survival if net else forecast_survival
        )
        return predictions.long_table(request, forecast, "survival")

    def predict_incidence(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """Each cause's cumulative incidence: the chance of its first event after a landmark.

        The arguments are those of `predict_survival`.

        Returns
        -------
        DataFrame
            The id, `cause`, `time`, `incidence`, `lower` and `upper`.
        """
        question = Question(visits, subjects, landmark, times=times, horizons=horizons)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast_events(question, intervals, forecast_incidence)
        causes = self._fitted.cause_names
        return predictions.stacked_table(request, forecast, "incidence", label_column="cause", labels=causes)

    def predict_states(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The chance of being in each state at later times, given the visits and the history up to a landmark.

        The states are those of the transitions, or else "healthy" and each illness, and one for each `Surv`. An
        illness may have begun unseen before the landmark. The arguments are those of `predict_survival`.

        Returns
        -------
        DataFrame
            The id, `state`, `time`, `probability`, `lower` and `upper`.
        """
        question = Question(visits, subjects, landmark, times=times, horizons=horizons)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast_events(question, intervals, forecast_states)
        formulas = self._fitted.design.formulas
        states = formulas.diagram.names
        return predictions.stacked_table(request, forecast, "probability", label_column="state", labels=states)

    def predict_events(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        cause: str | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The expected number of further events before death, given the visits and the history up to a landmark.

        For a `Recurrent` cause the subject is taken to be at risk throughout, since pauses are not modelled. The other
        arguments are those of `predict_survival`.

        Parameters
        ----------
        cause : str, optional
            Which cause. It may be left out if only one is `Recurrent`.

        Returns
        -------
        DataFrame
            The id, `time`, `events`, `lower` and `upper`. The interval is for the subject's own expected number.
        """
        forecast_of = partial(forecast_count, cause=self._fitted.counted_index(cause))
        question = Question(visits, subjects, landmark, times=times, horizons=horizons)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast_events(question, intervals, forecast_of)
        return predictions.long_table(request, forecast, "events")

    def predict_trajectory(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        marker: str | None = None,
        scale: Literal["link", "measured"] = "link",
        across: Across | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """A marker's trajectory m(t), without measurement error, as known at a landmark.

        Name the `marker` if there are several. The other arguments are those of `predict_survival`.

        Parameters
        ----------
        scale : {"link", "measured"}
            The model's scale, or the units of the marker's column. For `log(bili)` the second is the exponential of
            the first, and so a typical value rather than a mean.
        across : {"mean", "sum", "max", "min"}, optional
            Sum up each subject's parts, such as their eyes, on the model's scale and as a hazard would.

        Returns
        -------
        DataFrame
            The id, `time`, `trajectory`, `lower` and `upper`. Without `across`, a marker that is measured by part has
            rows for each part, whose label follows the id.
        """
        require_choice("scale", scale, ("link", "measured"))
        if scale == "link":
            value = self._path("value", self._fitted.marker_index(marker), across)
            forecast_of = partial(forecast_path, term=value)
        else:
            value = self._path("value", self._fitted.measured_index(marker), across)
            forecast_of = partial(forecast_measured_path, term=value)
        question = Question(visits, subjects, landmark, times=times, horizons=horizons, path=value)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast(question, intervals, forecast_of)
        return predictions.long_table(request, forecast, "trajectory")

    def predict_slope(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        marker: str | None = None,
        across: Across | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """A trajectory's derivative in time, on the link scale.

        The arguments are those of `predict_trajectory`.

        Returns
        -------
        DataFrame
            The id, any part, `time`, `slope`, `lower` and `upper`.
        """
        slope = self._path("slope", self._fitted.marker_index(marker), across)
        question = Question(visits, subjects, landmark, times=times, horizons=horizons, path=slope)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast(question, intervals, partial(forecast_path, term=slope))
        return predictions.long_table(request, forecast, "slope")

    def predict_response(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        marker: str | None = None,
        scale: Literal["response", "measured"] = "response",
        interval: Literal["measurement", "mean"] = "measurement",
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """A marker's expected measurement.

        Trials, offsets and limits keep their latest values. The mean is that before any censoring, and a new
        measurement is censored. The other arguments are those of `predict_trajectory`.

        Parameters
        ----------
        scale : {"response", "measured"}
            That of the response as the formula writes it, such as `log(bili)`, or the units of the column. The second
            gives the mean of the column itself, which for a logarithm is above its typical value.
        interval : {"measurement", "mean"}
            Whether the interval is for a new measurement, or for the subject's own expected value.

        Returns
        -------
        DataFrame
            The id, any part, `time`, `mean`, `lower` and `upper`.
        """
        require_choice("scale", scale, ("response", "measured"))
        require_choice("interval", interval, ("measurement", "mean"))
        marker_index = self._fitted.measured_index(marker)
        self._fitted.require_mean(marker_index)
        on_scale = forecast_measurement if scale == "measured" else forecast_response
        forecast_of = partial(on_scale, marker=marker_index, is_new=interval == "measurement")
        value = MarkerTerm("value", marker_index)
        question = Question(visits, subjects, landmark, times=times, horizons=horizons, path=value)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast(question, intervals, forecast_of)
        return predictions.long_table(request, forecast, "mean")

    def predict_hazard(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any,
        times: ArrayLike | None = None,
        horizons: ArrayLike | None = None,
        cause: str | None = None,
        window: float | None = None,
        draws: int = 200,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """A subject's hazard at later times, were they at risk of the event then.

        The other arguments are those of `predict_survival`.

        Parameters
        ----------
        cause : str, optional
            Which cause, if there are several.
        window : float, optional
            Average over this length of time about each time. A step baseline has no rate at an instant, so there the
            default is a fifth of the span of follow-up. A smooth baseline needs none, and where its hazard jumps it is
            the new one.

        Returns
        -------
        DataFrame
            The id, `time`, `hazard` (events per unit of time), `lower` and `upper`.
        """
        forecast_of = partial(forecast_hazard, cause=self._fitted.cause_index(cause), window=window)
        question = Question(visits, subjects, landmark, times=times, horizons=horizons)
        intervals = Uncertainty(draws, level, kind=kind, bootstrap=bootstrap, posterior=posterior, seed=random_seed)
        request, forecast = self._forecast_events(question, intervals, forecast_of)
        return predictions.long_table(request, forecast, "hazard")

    def _path(self, function: str, marker: int, across: Across | None) -> MarkerTerm:
        """A trajectory's value or slope, in each part of a subject or `across` them."""
        path = MarkerTerm(function, marker)
        if across is None:
            return path
        require_choice("across", across, ACROSS)
        formulas = self._fitted.design.formulas
        if not formulas.parts_behind(path):
            raise ValueError(
                f"'{formulas.markers[marker].name}' has no effects of a subject's parts. Leave out `across`."
            )
        return path._replace(across=across)

    def _forecast(
        self, question: Question, intervals: Uncertainty, forecast_of: ForecastOf
    ) -> tuple[Request, Forecast]:
        """The checked request and its forecast. Pooled fits join those of each fit."""
        request = request_of(self._results, question, intervals)
        return request, forecast_of(request)

    def _forecast_events(
        self, question: Question, intervals: Uncertainty, forecast_of: ForecastOf
    ) -> tuple[Request, Forecast]:
        """`_forecast`, with a warning wherever the times asked for are beyond what the data say of the hazards."""

        def forecast_with_warning(request: Request) -> Forecast:
            warn_of_reach(request)
            return forecast_of(request)

        return self._forecast(question, intervals, forecast_with_warning)

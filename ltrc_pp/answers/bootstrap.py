"""Running a bootstrap, and its result."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.bayes.export import bootstrap_to_arviz
from ltrc_pp.data.times import snap
from ltrc_pp.errors import ConvergenceWarning, DataError, check_level, counted, warn
from ltrc_pp.inference.code_record import code_record
from ltrc_pp.inference.derived import read_quantities
from ltrc_pp.inference.estimates import from_draws
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import Provenance, aspects_of
from ltrc_pp.inference.resampling import Resampler, resample, simultaneous_band
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.sandwich import NEEDS_INDEPENDENT_UNITS
from ltrc_pp.inference.status import explain
from ltrc_pp.inference.strata import confined_jumps, jumps_in, members_of_strata
from ltrc_pp.inference.uncertainty import STRATA_WITHIN_CLUSTERS, Resampled, ResampledParameters
from ltrc_pp.models.baselines.parametric import Baseline
from ltrc_pp.models.effects.own import RandomEffects
from ltrc_pp.models.families import Family
from ltrc_pp.parallel.tasks import run_tasks
from ltrc_pp.progress import progress_bar
from ltrc_pp.reporting.derived import estimate_table, transformed
from ltrc_pp.reporting.text import Page
from ltrc_pp.storage import container
from ltrc_pp.storage.loading import open_bootstrap
from ltrc_pp.storage.saving import model_state
from ltrc_pp.storage.user_code import UserCode

_MOST_TIMES = 500  # at which each resample's Λ is kept
_LOG_OF_NOTHING = -1e300  # finite, so that a step of zero over one of zero is zero
Draw = tuple[Array, list[Array]]  # the reported parameters, and each log Λ
Curve = tuple[int, int, Array, Array]  # a cause and a stratum, with times (T,) and log Λ at them (resamples, T)


class Bootstrap:
    """The estimates from bootstrap resamples of the subjects or clusters, as returned by `JointFit.bootstrap`.

    Attributes
    ----------
    draws : DataFrame
        One row per resample that was fitted, with the labels of `params`.
    failures : dict
        The reason for each resample, by number, that could not be fitted.
    interrupted : bool
        Whether the run was stopped before every resample was tried.
    """

    def __init__(
        self,
        fitted: FittedModel,
        resamples: Array,
        draws: Array,
        curves: Sequence[Curve],
        failures: Mapping[int, str],
        interrupted: bool,
        aspects: Mapping[str, str],
    ) -> None:
        self._aspects = aspects  # of its `Provenance`
        self.draws = pd.DataFrame(draws, pd.Index(resamples, name="resample"), fitted.structure.table.labels)
        self.failures, self.interrupted, self._fitted = dict(sorted(failures.items())), interrupted, fitted
        self._curves = {(cause, stratum): (times, values) for cause, stratum, times, values in curves}

    @property
    def standard_errors(self) -> pd.Series:
        """The standard deviation of each parameter over the resamples."""
        return self.draws.std().rename("std_error")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` for each parameter.
        """
        return _percentiles(self._params, self.draws, level)

    def contrast(
        self, quantities: Any, *, transform: Callable[[Array], Array] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Any function of the parameters, with its bootstrap standard error and percentile interval.

        Parameters
        ----------
        quantities, transform, level
            As in `JointFit.contrast`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` for each quantity.
        """
        function = read_quantities(quantities, list(self.draws.columns))
        estimate = function(self._params)
        draws = pd.DataFrame([function(row).to_numpy() for _, row in self.draws.iterrows()], columns=estimate.index)
        return transformed(_percentiles(estimate, draws, level), transform)

    def cumulative_hazard_band(
        self, level: float = 0.95, *, cause: str | None = None, stratum: object = None, start: float = -np.inf
    ) -> pd.DataFrame:
        """A band that holds the whole of Λ, with every covariate and marker at zero.

        Parameters
        ----------
        level : float
            The chance that the band holds Λ at all of its times at once.
        cause, stratum : optional
            Which baseline, if there are several.
        start : float, optional
            Count only the hazard after this time, or after the last of the band's times before it.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, indexed by up to 500 event times.
        """
        key = self._fitted.locate(cause, stratum)
        if key not in self._curves and self._fitted.at_jumps(*key).any():
            raise ValueError(STRATA_WITHIN_CLUSTERS)
        if key not in self._curves or len(self.draws) < 2:
            raise ValueError("A band needs a baseline with events, and at least two resamples that were fitted.")
        times, log_draws = self._curves[key]
        draws = np.exp(log_draws)
        estimate = self._fitted.cumulative_hazard(self._fitted.x, times, *key)
        if first := np.searchsorted(times, snap(start, times), side="right"):
            times, draws, estimate = (
                times[first:],
                draws[:, first:] - draws[:, [first - 1]],
                estimate[first:] - estimate[first - 1],
            )
        lower, upper = simultaneous_band(estimate, draws, check_level(level))
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, pd.Index(times, name="time"))

    def to_arviz(self) -> Any:
        """The bootstrap distribution, Λ included, for ArviZ's summaries and plots.

        Returns
        -------
        InferenceData or DataTree
            One chain in the `posterior` group, with attributes that say it is a bootstrap.
        """
        curves = {key: (times, np.exp(log_draws)) for key, (times, log_draws) in self._curves.items()}
        return bootstrap_to_arviz(self._fitted, self.draws.to_numpy(), curves)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bootstrap to one netCDF file, which `load_bootstrap` opens. It holds no subject's data.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        """
        own = {
            "resamples": self.draws.index.to_numpy(),
            "draws": self.draws.to_numpy(),
            "curves": [(*key, *curve) for key, curve in self._curves.items()],
            "failures": self.failures,
            "interrupted": self.interrupted,
            "provenance": self._aspects,
        }
        container.write(path, model_state(self._fitted) | {"bootstrap": own})

    @property
    def _params(self) -> pd.Series:
        return pd.Series(self._fitted.report(self._fitted.x), self.draws.columns)

    def _page(self) -> Page:
        facts = [("Resamples", f"{len(self.draws):,} fitted" + (", then interrupted" if self.interrupted else ""))]
        facts += [
            ("Failed", f"{number}: {reason}") for reason, number in Counter(self.failures.values()).most_common(5)
        ]
        return Page("Bootstrap", facts, self.summary())

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def load_bootstrap(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Family | Mapping[str, str | Family] | None = None,
    associations: Mapping[str, Callable[..., Any]] | None = None,
    context: Mapping[str, Any] | None = None,
    baseline: str | Baseline | Mapping[str, str | Baseline] | None = None,
    random_effects: str | RandomEffects | None = None,
    curves: Mapping[str, Callable[..., Any]] | None = None,
) -> Bootstrap:
    """Open a bootstrap that `Bootstrap.save` wrote.

    Parameters
    ----------
    path, trusted, family, associations, context, baseline, random_effects, curves
        As in `load`.

    Returns
    -------
    Bootstrap
    """
    fitted, own = open_bootstrap(
        path, UserCode(trusted, family or {}, associations or {}, context or {}, baseline, random_effects, curves or {})
    )
    keys = ("resamples", "draws", "curves", "failures", "interrupted", "provenance")
    return Bootstrap(fitted, *(own[key] for key in keys))


def run_bootstrap(
    results: Results,
    resamples: int,
    frequencies: bool,
    n_jobs: int | None,
    seed: Any,
    progressbar: bool,
) -> Bootstrap:
    """Refit to resamples until all are done or the user interrupts."""
    fitted, weights = results.fitted, results.cohort.weights
    if frequencies and (weights != np.round(weights)).any():
        raise DataError("frequency_weights=True needs case weights that are whole numbers.")
    if not results.cohort.independent.any():
        raise ValueError(f"The bootstrap {NEEDS_INDEPENDENT_UNITS}")
    if frequencies and (results.cohort.cluster_name or fitted.design.groups.effects):
        raise ValueError(
            "With `cluster` or groups, whole clusters are resampled, whatever the weights. Leave out frequency_weights."
        )
    people = int(weights.sum()) if frequencies else None
    resampler = Resampler(
        results.refitter(n_jobs), int(np.random.default_rng(seed).integers(2**63)), people, results.cohort.independent
    )
    draws: dict[int, Draw] = {}
    failures: dict[int, str] = {}
    times = _curve_times(results)
    members = members_of_strata(results.study)
    try:
        with progress_bar("Bootstrap", resamples, progressbar) as advance:
            for index, (x, trouble, runaways) in run_tasks(resample, resampler, resamples, n_jobs):
                if x is None:
                    failures[index] = explain(fitted, trouble, runaways)
                else:
                    counts = resampler.counts(index)
                    x = _with_fitted_jumps(fitted, x, jumps_in(results.study, [of.are_empty(counts) for of in members]))
                    log_curves = [fitted.log_cumulative_hazard(x, at, *key) for key, at in times.items()]
                    draws[index] = fitted.report(x), log_curves
                advance(f"{len(failures)} failed")
    except KeyboardInterrupt:
        warn(f"The bootstrap was interrupted; it keeps {counted(len(draws), 'finished resample')}.", UserWarning)
    if failures:
        tried, commonest = len(failures) + len(draws), Counter(failures.values()).most_common(1)[0][0]
        warn(
            f"{len(failures)} of {counted(tried, 'resample')} could not be fitted, and the others may understate the "
            f"uncertainty. See `failures`. Most often: {commonest}",
            ConvergenceWarning,
        )
    order = np.array(sorted(draws), dtype=int)
    values = np.reshape([draws[index][0] for index in order], (len(order), fitted.scaling.size))
    curves = [
        (*key, own, np.reshape([draws[index][1][place] for index in order], (len(order), len(own))))
        for place, (key, own) in enumerate(times.items())
    ]
    was_interrupted = len(draws) + len(failures) < resamples
    return Bootstrap(fitted, order, values, curves, failures, interrupted=was_interrupted, aspects=aspects_of(results))


def resampled(bootstrap: Bootstrap, results: Results) -> Resampled:
    """A bootstrap as the source of a fit's uncertainty.

    It keeps each Λ at up to 500 times. Between two of those, the jumps keep the proportions that the fit's have.
    """
    if not isinstance(bootstrap, Bootstrap):
        raise TypeError("`bootstrap` takes the result of fit.bootstrap().")
    fitted = results.fitted
    draws, own = bootstrap.draws.to_numpy(), bootstrap._fitted
    if difference := Provenance(bootstrap._aspects, code_record(own)).difference_from(results):
        raise ValueError(
            f"This bootstrap is of another fit: the two differ in {difference}. Pass the result of this one's "
            "bootstrap()."
        )
    if list(bootstrap.draws) != fitted.structure.table.labels or not (
        np.array_equal(own.grid.time, fitted.grid.time)
        and np.allclose(own.report(own.x), fitted.report(fitted.x), 1e-3, 1e-4)
    ):
        raise ValueError("This bootstrap is of another fit. Pass the result of this one's bootstrap().")
    if len(draws) < 2:
        raise ValueError("A bootstrap needs at least two resamples that were fitted.")
    jumps = fitted.jumps
    stretches = []
    is_resampled = np.zeros(len(jumps.time), bool)
    for (cause, stratum), (times, log_draws) in bootstrap._curves.items():
        if (rows := (jumps.cause == cause) & (jumps.stratum == stratum)).any():
            log_estimate = fitted.log_cumulative_hazard(fitted.x, times, cause, stratum)
            if np.isposinf(log_draws).any():
                raise ArithmeticError("In this bootstrap Λ at covariates of zero is out of range. Run it again.")
            log_factors = _log_increments(log_draws) - np.maximum(_log_increments(log_estimate), _LOG_OF_NOTHING)
            stretches.append((rows, np.searchsorted(times, jumps.time[rows]), log_factors))
            is_resampled |= rows

    def x_of(index: int) -> Array:
        log_jumps = fitted.log_jumps(fitted.x)
        for rows, stretch, log_factors in stretches:
            log_jumps[rows] += log_factors[index, stretch]
        return fitted.with_drawn_groups(fitted.from_report(draws[index], log_jumps), np.random.default_rng(index))

    source = Resampled if is_resampled.all() else ResampledParameters
    return source(fitted, len(draws), x_of)


def _with_fitted_jumps(fitted: FittedModel, x: Array, is_unseen: Array) -> Array:
    """A resample's x, with the fit's own jumps in the strata that it has nobody of, and so says nothing of."""
    places = fitted.scaling.size + np.flatnonzero(is_unseen)
    x = x.copy()
    x[places] = fitted.x[places]
    return x


def _log_increments(log_curves: Array) -> Array:
    """The logarithms of the steps of some rising curves (…, T), from the logarithms of the curves."""
    with np.errstate(all="ignore"):
        rises = np.diff(log_curves, prepend=-np.inf)
        return np.where(rises > 0, log_curves + np.log(-np.expm1(-rises)), -np.inf)


def _percentiles(estimate: pd.Series, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    return estimate_table(from_draws(estimate.to_numpy(), draws.to_numpy(float)), level, None).set_axis(estimate.index)


def _curve_times(results: Results) -> dict[tuple[int, int], Array]:
    """Where to keep each baseline that resampling can vary, by cause and stratum."""
    grid = results.fitted.grid
    jumps = results.fitted.jumps
    is_confined = confined_jumps(results.study)
    confined = set(zip(jumps.cause[is_confined].tolist(), jumps.stratum[is_confined].tolist()))
    times = {}
    for cause, stratum in sorted(set(zip(grid.cause.tolist(), grid.stratum.tolist())) - confined):
        of_stratum = grid.times_of(cause, stratum)
        times[cause, stratum] = of_stratum[spaced(len(of_stratum), _MOST_TIMES)]
    return times

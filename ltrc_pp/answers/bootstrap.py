"""Running a bootstrap, and its result."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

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
from ltrc_pp.models.factors.users import Factor
from ltrc_pp.models.families import Family
from ltrc_pp.models.processes import Process
from ltrc_pp.parallel.tasks import run_tasks
from ltrc_pp.progress import progress_bar
from ltrc_pp.reporting.derived import estimate_table, transformed
from ltrc_pp.reporting.text import Page
from ltrc_pp.storage import container
from ltrc_pp.storage.loading import open_bootstrap
from ltrc_pp.storage.saving import model_state
from ltrc_pp.storage.user_code import UserCode

# Each resample's Λ is kept at up to so many event times.
_MOST_TIMES = 500
# Stands for log 0. It is finite, so that an increment of zero divided by one of zero comes out as zero.
_LOG_OF_NOTHING = -1e300
# A printed bootstrap lists up to so many reasons for failure.
_MOST_REASONS = 5
# A bootstrap is of another fit if their estimates differ by more than this share of themselves,
_RELATIVE_TOLERANCE = 1e-3
# plus this much.
_ABSOLUTE_TOLERANCE = 1e-4

# A cause and a stratum, by their numbers.
BaselineKey = tuple[int, int]


class ResampledCurve(NamedTuple):
    """One baseline's log Λ in each resample."""

    cause: int
    stratum: int
    times: Array  # (T,)
    log_values: Array  # (resamples, T)


class _Refit(NamedTuple):
    """What is kept of one resample."""

    parameters: Array  # as they are reported
    log_curves: dict[BaselineKey, Array]  # each baseline's log Λ


class _Rescaling(NamedTuple):
    """How each resample scales one baseline's jumps, between each two of the times at which its Λ is kept."""

    is_of_baseline: Array  # (K,) marks its jumps among all
    stretches: Array  # for each of those, the first kept time that is not before it
    log_factors: Array  # (resamples, T)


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
        curves: Sequence[ResampledCurve],
        failures: Mapping[int, str],
        interrupted: bool,
        aspects: Mapping[str, str],
    ) -> None:
        labels = fitted.structure.table.labels
        self.draws = pd.DataFrame(draws, index=pd.Index(resamples, name="resample"), columns=labels)
        self.failures = dict(sorted(failures.items()))
        self.interrupted = interrupted
        self._fitted = fitted
        self._curves = {(curve.cause, curve.stratum): curve for curve in curves}
        self._aspects = aspects  # of its `Provenance`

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
        values = [function(parameters).to_numpy() for _, parameters in self.draws.iterrows()]
        draws = pd.DataFrame(values, columns=estimate.index)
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
        times = self._curves[key].times
        draws = np.exp(self._curves[key].log_values)
        estimate = self._fitted.cumulative_hazard(self._fitted.x, times, *key)
        first = np.searchsorted(times, snap(start, times), side="right")
        if first > 0:
            times = times[first:]
            draws = draws[:, first:] - draws[:, [first - 1]]
            estimate = estimate[first:] - estimate[first - 1]
        lower, upper = simultaneous_band(estimate, draws, check_level(level))
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, pd.Index(times, name="time"))

    def to_arviz(self) -> Any:
        """The bootstrap distribution, Λ included, for ArviZ's summaries and plots.

        Returns
        -------
        InferenceData or DataTree
            One chain in the `posterior` group, with attributes that say it is a bootstrap.
        """
        curves = {key: (curve.times, np.exp(curve.log_values)) for key, curve in self._curves.items()}
        return bootstrap_to_arviz(self._fitted, self.draws.to_numpy(), curves)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bootstrap to one netCDF file, which `load_bootstrap` opens. It holds no subject's data.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        """
        state = {
            "resamples": self.draws.index.to_numpy(),
            "draws": self.draws.to_numpy(),
            "curves": list(self._curves.values()),
            "failures": self.failures,
            "interrupted": self.interrupted,
            "provenance": self._aspects,
        }
        container.write(path, model_state(self._fitted) | {"bootstrap": state})

    @property
    def _params(self) -> pd.Series:
        return pd.Series(self._fitted.report(self._fitted.x), self.draws.columns)

    def _page(self) -> Page:
        progress = f"{len(self.draws):,} fitted"
        if self.interrupted:
            progress += ", then interrupted"
        facts = [("Resamples", progress)]
        for reason, count in Counter(self.failures.values()).most_common(_MOST_REASONS):
            facts.append(("Failed", f"{count}: {reason}"))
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
    processes: Mapping[str, Process] | None = None,
    factors: Sequence[Factor] = (),
) -> Bootstrap:
    """Open a bootstrap that `Bootstrap.save` wrote.

    Parameters
    ----------
    path, trusted, family, associations, context, baseline, random_effects, curves, processes, factors
        As in `load`.

    Returns
    -------
    Bootstrap
    """
    code = UserCode(
        trusted=trusted,
        family=family or {},
        associations=associations or {},
        context=context or {},
        baseline=baseline,
        random_effects=random_effects,
        curves=curves or {},
        processes=processes or {},
        factors=factors,
    )
    fitted, state = open_bootstrap(path, code)
    return Bootstrap(
        fitted,
        resamples=state["resamples"],
        draws=state["draws"],
        curves=[ResampledCurve(*curve) for curve in state["curves"]],
        failures=state["failures"],
        interrupted=state["interrupted"],
        aspects=state["provenance"],
    )


def run_bootstrap(
    results: Results,
    resamples: int,
    frequencies: bool,
    n_jobs: int | None,
    seed: Any,
    progressbar: bool,
) -> Bootstrap:
    """Refit to resamples until all are done or the user interrupts.

    With `frequencies` the people whom the case weights stand for are resampled, and otherwise the independent units.
    """
    fitted = results.fitted
    resampler = _resampler(results, frequencies, n_jobs, seed)
    curve_times = _curve_times(results)
    strata = members_of_strata(results.study)

    def refit_at(x: Array, number: int) -> _Refit:
        counts = resampler.counts(number)
        are_empty = [members.are_empty(counts) for members in strata]
        x = _with_fitted_jumps(fitted, x, jumps_in(results.study, are_empty))
        log_curves = {key: fitted.log_cumulative_hazard(x, times, *key) for key, times in curve_times.items()}
        return _Refit(fitted.report(x), log_curves)

    refits: dict[int, _Refit] = {}
    failures: dict[int, str] = {}
    try:
        with progress_bar("Bootstrap", resamples, progressbar) as advance:
            for number, (x, trouble, runaways) in run_tasks(resample, resampler, resamples, n_jobs):
                if x is None:
                    failures[number] = explain(fitted, trouble, runaways)
                else:
                    refits[number] = refit_at(x, number)
                advance(f"{len(failures)} failed")
    except KeyboardInterrupt:
        warn(f"The bootstrap was interrupted; it keeps {counted(len(refits), 'finished resample')}.", UserWarning)
    tried = len(refits) + len(failures)
    if failures:
        _warn_of_failures(failures, tried)

    numbers = sorted(refits)
    in_order = [refits[number] for number in numbers]
    curves = []
    for key, times in curve_times.items():
        log_values = _stacked([refit.log_curves[key] for refit in in_order], width=len(times))
        curves.append(ResampledCurve(*key, times, log_values))
    return Bootstrap(
        fitted,
        resamples=np.array(numbers, dtype=int),
        draws=_stacked([refit.parameters for refit in in_order], width=fitted.scaling.size),
        curves=curves,
        failures=failures,
        interrupted=tried < resamples,
        aspects=aspects_of(results),
    )


def _resampler(results: Results, frequencies: bool, n_jobs: int | None, seed: Any) -> Resampler:
    """What draws and fits the resamples, if the cohort can be resampled in this way."""
    cohort = results.cohort
    if frequencies and (cohort.weights != np.round(cohort.weights)).any():
        raise DataError("frequency_weights=True needs case weights that are whole numbers.")
    if not cohort.independent.any():
        raise ValueError(f"The bootstrap {NEEDS_INDEPENDENT_UNITS}")
    if frequencies and (cohort.cluster_name or results.fitted.design.groups.effects):
        raise ValueError(
            "With `cluster` or groups, whole clusters are resampled, whatever the weights. Leave out frequency_weights."
        )
    return Resampler(
        refitter=results.refitter(n_jobs),
        seed=int(np.random.default_rng(seed).integers(2**63)),
        people=int(cohort.weights.sum()) if frequencies else None,
        cluster=cohort.independent,
    )


def _warn_of_failures(failures: Mapping[int, str], tried: int) -> None:
    commonest_reason, _ = Counter(failures.values()).most_common(1)[0]
    warn(
        f"{len(failures)} of {counted(tried, 'resample')} could not be fitted, and the others may understate the "
        f"uncertainty. See `failures`. Most often: {commonest_reason}",
        ConvergenceWarning,
    )


def _stacked(rows: Sequence[Array], width: int) -> Array:
    """Some rows as a matrix, which has this width even if there are none."""
    return np.reshape(rows, (len(rows), width))


def resampled(bootstrap: Bootstrap, results: Results) -> Resampled:
    """A bootstrap as the source of a fit's uncertainty.

    It keeps each Λ at up to 500 times. Between two of those, the jumps keep the proportions that the fit's have.
    """
    if not isinstance(bootstrap, Bootstrap):
        raise TypeError("`bootstrap` takes the result of fit.bootstrap().")
    _require_same_fit(bootstrap, results)
    fitted = results.fitted
    draws = bootstrap.draws.to_numpy()
    if len(draws) < 2:
        raise ValueError("A bootstrap needs at least two resamples that were fitted.")
    rescalings = _rescalings(bootstrap, fitted)

    def x_of(index: int) -> Array:
        log_jumps = fitted.log_jumps(fitted.x)
        for rescaling in rescalings:
            log_jumps[rescaling.is_of_baseline] += rescaling.log_factors[index, rescaling.stretches]
        x = fitted.from_report(draws[index], log_jumps)
        return fitted.with_drawn_groups(x, np.random.default_rng(index))

    is_resampled = np.zeros(len(fitted.jumps.time), bool)
    for rescaling in rescalings:
        is_resampled |= rescaling.is_of_baseline
    if is_resampled.all():
        return Resampled(fitted, len(draws), x_of)
    return ResampledParameters(fitted, len(draws), x_of)


def _require_same_fit(bootstrap: Bootstrap, results: Results) -> None:
    """Refuse a bootstrap of another model, of other data, or about other estimates."""
    original = bootstrap._fitted
    fitted = results.fitted
    difference = Provenance(bootstrap._aspects, code_record(original)).difference_from(results)
    if difference:
        raise ValueError(
            f"This bootstrap is of another fit: the two differ in {difference}. Pass the result of this one's "
            "bootstrap()."
        )
    is_same = (
        list(bootstrap.draws) == fitted.structure.table.labels
        and np.array_equal(original.grid.time, fitted.grid.time)
        and np.allclose(
            original.report(original.x), fitted.report(fitted.x), rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
        )
    )
    if not is_same:
        raise ValueError("This bootstrap is of another fit. Pass the result of this one's bootstrap().")


def _rescalings(bootstrap: Bootstrap, fitted: FittedModel) -> list[_Rescaling]:
    """For each step baseline that a bootstrap keeps, the ratios of its increments of Λ to the fit's."""
    jumps = fitted.jumps
    rescalings = []
    for curve in bootstrap._curves.values():
        is_of_baseline = (jumps.cause == curve.cause) & (jumps.stratum == curve.stratum)
        if not is_of_baseline.any():
            continue
        log_estimate = fitted.log_cumulative_hazard(fitted.x, curve.times, curve.cause, curve.stratum)
        if np.isposinf(curve.log_values).any():
            raise ArithmeticError("In this bootstrap Λ at covariates of zero is out of range. Run it again.")
        fitted_log_increments = np.maximum(_log_increments(log_estimate), _LOG_OF_NOTHING)
        log_factors = _log_increments(curve.log_values) - fitted_log_increments
        stretches = np.searchsorted(curve.times, jumps.time[is_of_baseline])
        rescalings.append(_Rescaling(is_of_baseline, stretches, log_factors))
    return rescalings


def _with_fitted_jumps(fitted: FittedModel, x: Array, is_unseen: Array) -> Array:
    """A resample's x, with the fit's own jumps in the strata that it has nobody of, and so says nothing of."""
    places = fitted.scaling.size + np.flatnonzero(is_unseen)
    x = x.copy()
    x[places] = fitted.x[places]
    return x


def _log_increments(log_curves: Array) -> Array:
    """The logarithms of the steps of some rising curves (…, T), from the logarithms of the curves.

    log(Λ_t − Λ_s) = log Λ_t + log(1 − exp(−(log Λ_t − log Λ_s))), which needs no Λ itself to be in range.
    """
    with np.errstate(all="ignore"):
        rises = np.diff(log_curves, prepend=-np.inf)
        return np.where(rises > 0, log_curves + np.log(-np.expm1(-rises)), -np.inf)


def _percentiles(estimate: pd.Series, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """Some estimates, with the standard deviations and percentile intervals of their draws."""
    with_draws = from_draws(estimate.to_numpy(), draws.to_numpy(float))
    return estimate_table(with_draws, level, null=None).set_axis(estimate.index)


def _curve_times(results: Results) -> dict[BaselineKey, Array]:
    """Where to keep each baseline that resampling can vary, by cause and stratum."""
    fitted = results.fitted
    jumps = fitted.jumps
    is_confined = confined_jumps(results.study)
    confined = set(zip(jumps.cause[is_confined].tolist(), jumps.stratum[is_confined].tolist()))
    times = {}
    for cause, design in enumerate(fitted.design.causes):
        for stratum in range(len(design.strata)):
            of_stratum = fitted.curve_times(cause, stratum)
            if len(of_stratum) and (cause, stratum) not in confined:
                times[cause, stratum] = of_stratum[spaced(len(of_stratum), _MOST_TIMES)]
    return times

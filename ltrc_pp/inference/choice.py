"""The default likelihood: the paper's wherever that is good enough, and otherwise the adjusted one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.design.truncation import Adjusted, Modified, Truncation
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.comparison import chi_square
from ltrc_pp.inference.entry import ALL_MARKERS
from ltrc_pp.inference.entry_screen import foresee_adjustment
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.fitting import attempt_fit, labelled_like, warn_of_fit
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.status import LikelihoodChoice
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.adjustment import adjusted_like, entry_to_follow, under
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread

MOVE_THAT_MATTERS = 0.25  # standard errors of a hazard's coefficient; such a bias costs an interval 1% of its coverage
PLAIN_DEPENDENCE = 0.001  # a p-value under which the random effects are taken to depend on entry

# A scoring step only foresees the move, so the adjusted likelihood is fitted somewhat sooner.
_MOVE_WORTH_FITTING = 0.15


class _FitRequest(NamedTuple):
    """How the user asked for the fit, which holds for each likelihood that is tried."""

    options: Options
    start: Any
    seed: int | None
    progressbar: bool

    def attempt(self, study: Study, start: Any) -> Results:
        return attempt_fit(study, self.options, start=start, seed=self.seed, progressbar=self.progressbar)


def choose_and_fit(study: Study, options: Options, start: Any, seed: int | None, progressbar: bool) -> Results:
    """Fit a study's modified likelihood, and go on to the adjusted one if that would matter."""
    if _enters_by_its_effects(study):
        adjusted = attempt_fit(under(study, Adjusted()), options, start=start, seed=seed, progressbar=progressbar)
        if not adjusted.status.trouble or adjusted.status.was_interrupted or adjusted.status.is_out_of_iterations:
            return _chosen(adjusted, LikelihoodChoice())
    modified = attempt_fit(study, options, start=_without_entry(start), seed=seed, progressbar=progressbar)
    request = _FitRequest(modified.options, start, seed, progressbar)
    basis = entry_to_follow(study)
    if basis is None or modified.status.was_interrupted:
        return _chosen(modified, LikelihoodChoice())
    try:
        if modified.status.trouble:
            return _after_failure(modified, request)
        if study.structure.classes > 1:
            return _better_of_both(modified, request, p_value=np.nan)
        with one_blas_thread(), np.errstate(all="ignore"):
            move, p_value = foresee_adjustment(modified.maximum, basis)
        is_harmless = move < _MOVE_WORTH_FITTING and p_value >= PLAIN_DEPENDENCE
        if modified.status.counts.needs_sandwich:
            p_value = np.nan  # the step takes the subjects to be independent, which is only good for a screen
        if is_harmless:
            return _chosen(modified, LikelihoodChoice(move, p_value))
        return _better_of_both(modified, request, p_value=p_value)
    except KeyboardInterrupt:
        if not options.interruptible:
            raise
        modified.status = modified.status.interrupted()
        return _chosen(modified, LikelihoodChoice())


def _enters_by_its_effects(study: Study) -> bool:
    """Whether subjects enter in several states, between which they move at rates that read their trajectories.

    The model itself then says that b differs by that state. Even where the hazards' coefficients hardly mind, what is
    predicted for those who start in one state does.
    """
    reads_markers = any(isinstance(path, MarkerTerm) for path in study.design.paths_read)
    basis = entry_to_follow(study) if study.structure.panel and reads_markers else None
    return basis is not None and len(basis.states) > 0


def _after_failure(modified: Results, request: _FitRequest) -> Results:
    """Trajectories that differ much by entry can keep the modified likelihood from having a maximum."""
    study = under(modified.study, Adjusted())
    if study.structure.size == modified.study.structure.size or modified.status.is_out_of_iterations:
        return _chosen(modified, LikelihoodChoice())
    adjusted = request.attempt(study, start=request.start)
    if adjusted.status.was_interrupted:
        return _chosen(_furthest(modified, adjusted), LikelihoodChoice())
    # Without a plain dependence, the terms of entry would lend an association nothing but their own noise.
    if adjusted.status.trouble or not _test_of_entry(modified, adjusted) < PLAIN_DEPENDENCE:
        return _chosen(modified, LikelihoodChoice())
    return _chosen(adjusted, LikelihoodChoice())


def _better_of_both(modified: Results, request: _FitRequest, p_value: float) -> Results:
    """Fit the adjusted likelihood too, and keep it if it differs enough. `p_value` is the score test's, or NaN."""
    study = under(modified.study, Adjusted())
    if study.structure.size == modified.study.structure.size:
        return _chosen(modified, LikelihoodChoice(move=0.0, p_value=1.0))
    if _is_to_be_given_up(modified, p_value):
        modified.give_up_rows()
    adjusted = request.attempt(study, start=modified.fitted)
    if adjusted.status.was_interrupted:
        return _chosen(_furthest(modified, adjusted), LikelihoodChoice())

    p_value = float(np.fmin(p_value, _test_of_entry(modified, adjusted)))
    covariance = _covariance_to_judge_by(modified, p_value)
    choice = LikelihoodChoice(_largest_move(modified, adjusted.fitted, covariance), p_value)
    if not _matters(choice) and modified.entry_tests:
        choice = choice._replace(p_value=min(choice.p_value, modified.entry_tests[ALL_MARKERS].p_value))
    if not _matters(choice):
        return _chosen(modified, choice)

    if adjusted.status.trouble or (study.structure.classes > 1 and request.start is None):
        # The modified likelihood's maximum can be a poor start, as when its classes stand in for the times of entry.
        afresh = request.attempt(study, start=None)
        if afresh.status.was_interrupted:
            return _chosen(_furthest(adjusted, afresh), LikelihoodChoice())
        adjusted = max(adjusted, afresh, key=_merit)
    if adjusted.status.trouble:
        _caution_of_failure(modified, adjusted)
        return _chosen(modified, LikelihoodChoice())
    return _chosen(adjusted, choice)


def _merit(results: Results) -> tuple[bool, float]:
    """A fit that converged is better than any that did not. Among the like, the likelihood decides."""
    has_converged = not results.status.trouble
    return has_converged, results.status.log_likelihood


def _caution_of_failure(modified: Results, adjusted: Results) -> None:
    """Record in the modified fit that the adjusted one was called for, and failed."""
    caution = (
        "The trajectories may depend on entry, which would bias the hazards' coefficients, but the adjusted "
        f"likelihood did not converge: {adjusted.status.trouble} This fit is the modified one's."
    )
    modified.status = replace(modified.status, caution=f"{caution} {modified.status.caution}".strip())


def _furthest(finished: Results, interrupted: Results) -> Results:
    """The fit so far: the interrupted one, if it has passed the one before it."""
    if interrupted.status.log_likelihood > finished.status.log_likelihood:
        return interrupted
    finished.status = finished.status.interrupted()
    return finished


def _matters(choice: LikelihoodChoice) -> bool:
    return choice.move > MOVE_THAT_MATTERS or choice.p_value < PLAIN_DEPENDENCE


def _is_to_be_given_up(modified: Results, p_value: float) -> bool:
    """Whether a large fit is only kept in case the adjusted one fails. Its errors and its rows can then wait."""
    return p_value < PLAIN_DEPENDENCE and modified.maximum.reached.is_large and modified.default_kind == "information"


def _covariance_to_judge_by(modified: Results, p_value: float) -> Array:
    """That of the scaled parameters."""
    if _is_to_be_given_up(modified, p_value):
        return modified.maximum.curvature.covariance / modified.study.cohort.weights.mean()
    return modified.scaled_covariance(modified.default_kind)


def _largest_move(modified: Results, adjusted: FittedModel, covariance: Array) -> float:
    """The most that adjusting moves a hazard's coefficient, in the modified fit's standard errors."""
    scaling = modified.fitted.scaling
    entries = scaling.structure.hazard_coefs
    gradients = scaling.matrix[entries]
    errors = np.sqrt(np.sum(gradients @ covariance * gradients, axis=1))
    moves = np.abs(adjusted.theta[entries] - modified.fitted.theta[entries]) / errors
    return float(np.max(moves, initial=0))


def _test_of_entry(modified: Results, adjusted: Results) -> float:
    """The p-value of the likelihood ratio between the two."""
    added = adjusted.fitted.structure.size - modified.fitted.structure.size
    gain = adjusted.status.log_likelihood - modified.status.log_likelihood
    statistic = max(2 * gain, 0) / _design_effect(adjusted)
    return chi_square(statistic, df=added).p_value


def _design_effect(adjusted: Results) -> float:
    """By how much clusters or sampling weights inflate that ratio: Rao and Scott's first-order correction."""
    if adjusted.default_kind == "information" or adjusted.status.trouble:
        return 1.0
    places = np.flatnonzero(adjusted.fitted.structure.table.roles == "entry")
    block = np.ix_(places, places)
    model_based = adjusted.covariance("information")[block]
    robust = adjusted.covariance("sandwich")[block]
    ratio = np.linalg.lstsq(model_based, robust)[0]
    return float(np.trace(ratio) / len(places))


def _chosen(results: Results, choice: LikelihoodChoice) -> Results:
    """The fit, marked as one that chose its likelihood, for these reasons."""
    results.status = replace(results.status, choice=choice)
    return results


def _without_entry(start: Any) -> Any:
    """Starting values by label, less those that only the adjusted likelihood has."""
    if not isinstance(start, dict | pd.Series):
        return start
    return {label: value for label, value in start.items() if not is_of_entry(str(label))}


def is_of_entry(label: str) -> bool:
    """Whether a parameter is one that the adjusted likelihood adds."""
    name = label.partition("[")[0]
    return name in ("entry_mean", "entry_log_scale") or name.endswith("_entry")


def refit(results: Results, truncation: Truncation, progressbar: bool = False) -> Results:
    """The same model and data under some likelihood, with the same labels of any latent classes."""
    if results.fitted.truncation == truncation:
        return results
    truncation.check(results.cohort, results.fitted.design.formulas)
    return _refit_as(results, under(results.study, truncation), progressbar)


def _refit_as(results: Results, study: Study, progressbar: bool = False) -> Results:
    options = replace(results.options, interruptible=False, keeps_labels=False, workers=None)
    conditions_on_entry = len(study.before_entry) > 0 or len(results.study.before_entry) > 0
    is_near = not conditions_on_entry and study.structure.classes == 1
    start = results.fitted if is_near and not results.status.trouble else None
    refitted = warn_of_fit(attempt_fit(study, options, start=start, seed=0, progressbar=progressbar))
    refitted = labelled_like(results, refitted)
    if results.status.choice is None:
        return refitted
    return _chosen(refitted, LikelihoodChoice())


def under_one_choice(fits: Sequence[Results], truncation: Truncation | None = None) -> list[Results]:
    """Fit again those that chose their own likelihood, and chose another.

    By default that is the adjusted one if any of them chose it.
    """
    choices = {fit.fitted.truncation for fit in fits if fit.status.choice is not None}
    if truncation is None:
        truncation = Adjusted() if Adjusted() in choices else Modified()
    differing = [fit.status.choice is not None and fit.fitted.truncation != truncation for fit in fits]
    if any(differs and not fit.has_data for fit, differs in zip(fits, differing)):
        raise ValueError(
            "These fits chose different likelihoods, and one that was saved with data=False cannot be fitted again. "
            f"Fit all with likelihood='{truncation.name}'."
        )
    return [refit(fit, truncation) if differs else fit for fit, differs in zip(fits, differing)]


def nested_under_one_choice(small: Results, large: Results) -> list[Results]:
    """Two fits under the likelihood that the user named for either, or else under that which the larger chose."""
    if small.fitted.common_labels == large.fitted.common_labels:
        return [small, large]  # then the adjustment is what is tested
    leader = small if small.status.choice is None else large
    if leader.fitted.truncation not in (Modified(), Adjusted()):
        return [small, large]
    small, large = under_one_choice([small, large], leader.fitted.truncation)
    return [small, _adjusted_alike(large, small)]


def _adjusted_alike(large: Results, small: Results) -> Results:
    """The larger fit without the terms of entry that come with its added random effects, which are not being tested."""
    design = large.fitted.design
    if design.entry is None or not set(small.fitted.design.random_names) < set(design.random_names):
        return large
    if not large.has_data:
        raise ValueError(
            "To test a random effect in an adjusted fit, the larger is fitted again without that effect's terms of "
            "entry. This one was saved with data=False, so it cannot be."
        )
    return _refit_as(large, adjusted_like(large.study, small.fitted.design))

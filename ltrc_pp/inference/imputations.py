"""What must match before the fits of imputed tables can be pooled, and the test that joins them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import some
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.comparison import FOLLOW_UP, WEIGHTS, ChiSquareTest, wald
from ltrc_pp.inference.estimates import LARGEST_DF
from ltrc_pp.inference.fitting import run_fit
from ltrc_pp.inference.provenance import life_table_digests
from ltrc_pp.inference.results import Results
from ltrc_pp.models.assembly import assemble

_ONE_MODEL = "Fit one model to each imputed table."


def require_one_model(fits: Sequence[Results]) -> None:
    """Refuse fits that differ in anything but their tables' values, and what was learned from those."""
    _require_same([_aspects(results) for results in fits], _ONE_MODEL)
    _require_same([_responses(results) for results in fits], "Put the response on one scale before the fits.")
    ids = [results.cohort.ids.astype(str) for results in fits if results.has_data]
    if not all(other.equals(ids[0]) for other in ids):
        raise ValueError("These fits cannot be pooled: their subjects have different ids. Impute one table.")
    risk_sets = {_risk_sets(results) for results in fits}
    if len(risk_sets) == 1:  # then knots that were learned would be the same
        _require_same([{"`knots` of a baseline": _baseline_knots(results)} for results in fits], _ONE_MODEL)


def require_same_weights(fits: Sequence[Results]) -> None:
    """Refuse fits whose subjects are weighted differently."""
    advice = "If the weights were estimated anew in each imputed table, pass reweighted=True."
    _require_same([{WEIGHTS: results.fingerprints[WEIGHTS]} for results in fits], advice)
    _require_same([{WEIGHTS: results.cohort.weights.tolist()} for results in fits if results.has_data], advice)


def coded_alike(fits: Sequence[Results]) -> list[Results]:
    """The fits, with those fitted again whose knots or centres are not the first one's."""
    first = _coding(fits[0])
    alike = []
    for results in fits:
        differing = [term for term, learned in _coding(results).items() if learned != first[term]]
        if differing and not results.has_data:
            raise ValueError(
                f"These fits learned different knots or centres for {some(map(repr, differing))}, and one that was "
                "saved with data=False cannot be fitted again. Write the values in the formula."
            )
        alike.append(_coded_like(fits[0], results) if differing else results)
    aspect = "distributions of the random effects, or code of your own"
    _require_same([{aspect: results.fitted.structure} for results in alike], _ONE_MODEL)
    return alike


def pooled_wald(estimates: Array, covariances: Array, complete_df: float) -> ChiSquareTest:
    """Test that k coefficients are all zero, from m fits' estimates (m, k) and covariances (m, k, k).

    The statistic is k times D₁ of Li, Raghunathan and Rubin (1991), whose F distribution has their degrees of freedom.
    Those are held below `complete_df`, which one fit's test would have, as Barnard and Rubin's are.
    """
    fits, tested = estimates.shape
    within = covariances.mean(axis=0)
    between = np.atleast_2d(np.cov(estimates.T))
    increase = (1 + 1 / fits) * np.trace(np.linalg.solve(within, between)) / tested  # in variance, on average
    statistic = wald(estimates.mean(axis=0), (1 + increase) * within).statistic
    between_df = tested * (fits - 1)
    inverse_increase = 1 / max(increase, 1e-12)
    if between_df > 4:
        df = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) * inverse_increase) ** 2
    else:
        df = between_df * (1 + 1 / tested) * (1 + inverse_increase) ** 2 / 2
    ratio = statistic / tested
    if np.isfinite(complete_df):
        remaining_df = complete_df - tested + 1  # as in Hotelling's T²
        ratio *= remaining_df / complete_df
        df = 1 / (1 / df + (1 + increase) / remaining_df)
    return ChiSquareTest(statistic, tested, float(special.fdtrc(tested, min(df, LARGEST_DF), ratio)))


def _coded_like(reference: Results, results: Results) -> Results:
    """Fit the data of `results` again, with the knots and centres of the reference."""
    model = reference.fitted
    study = assemble(model.structure, model.design, results.cohort, model.truncation)
    study = replace(study, prior=model.prior)
    options = replace(results.options, interruptible=False, keeps_labels=False, workers=None)
    start = None if reference.status.trouble else model
    refitted = run_fit(study, options, start=start, seed=0, progressbar=False)
    refitted.status = replace(refitted.status, choice=results.status.choice)
    return refitted


def _require_same(aspects: Sequence[Mapping[str, Any]], advice: str) -> None:
    """Refuse fits that differ from the first in any aspect. Each has its aspects under the names that messages use."""
    for place, other in enumerate(aspects):
        for what, value in aspects[0].items():
            if value != other[what]:
                raise ValueError(
                    f"These fits cannot be pooled: those at 0 and {place} in the list have different {what}. {advice}"
                )


def _learned(expression: Expression) -> str:
    """The knots and centres that an expression remembers, as text."""
    return repr((expression.memory.calls, expression.memory.summaries))


def _risk_sets(results: Results) -> tuple[Any, ...]:
    """What is equal between two fits whose subjects are at risk at the same times, in the same strata."""
    return results.fingerprints[FOLLOW_UP], results.fitted.grid.stratum.tobytes(), results.fitted.at_risk.tobytes()


def _baseline_knots(results: Results) -> list[list[float]]:
    return [list(baseline.knots) for baseline in results.fitted.design.baselines]


def _coding(results: Results) -> dict[str, Any]:
    """What each term learned from the data."""
    coding: dict[str, Any] = {"the baseline": _baseline_knots(results)}
    for expression in results.fitted.design.formulas.expressions:
        coding.setdefault(expression.text, []).append(_learned(expression))
    return coding


def _responses(results: Results) -> dict[str, str]:
    """What sets the scale of each marker. An estimated link is fixed at the least and the greatest value."""
    return {
        f"knots, ends or centres for the response '{marker.response.text}'": _learned(marker.response)
        for marker in results.fitted.design.formulas.markers
    }


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _aspects(results: Results) -> dict[str, Any]:
    """All that makes a fit's model what it is, under the names that messages use."""
    fitted = results.fitted
    counts = results.status.counts
    formulas = fitted.design.formulas
    names = {name for expression in formulas.expressions for name in expression.names}
    constants = names & set(formulas.context)
    return {
        "markers": [(marker.name, _without_spaces(marker.text)) for marker in formulas.markers],
        "hazards": [(cause.name, _without_spaces(cause.text)) for cause in formulas.causes],
        "`states`": formulas.diagram.panel,
        "latent classes": _without_spaces(formulas.classes.text) if formulas.classes else None,
        "likelihoods": fitted.truncation.name,
        "origins": formulas.origin,
        "families": [marker.family.name for marker in fitted.structure.markers],
        "factors": [(factor.code.name, factor.code.state) for factor in fitted.structure.further],
        "baselines": [cause.form.name for cause in fitted.design.causes],
        "rules for ties": [cause.form.breaks_ties for cause in fitted.design.causes],
        "parameters": results.labels,
        "levels of a covariate": dict(fitted.design.kinds),
        "groups": {name: list(levels) for name, levels in fitted.design.group_levels.items()},
        "constants in `context`": {name: repr(np.asarray(formulas.context[name]).tolist()) for name in constants},
        "life tables": life_table_digests(formulas),
        "uses of `priors`": fitted.prior is None,
        "uses of `weights` or `cluster`": (counts.weighted, counts.weight_type, counts.cluster),
        "numbers of subjects": counts.subjects,
    }

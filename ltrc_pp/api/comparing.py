"""Choosing between fits by their likelihoods."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.design.links import knots_of
from ltrc_pp.errors import ConvergenceWarning, some, warn
from ltrc_pp.inference.choice import is_of_entry, nested_under_one_choice, under_one_choice
from ltrc_pp.inference.code_record import changed_functions, code_record
from ltrc_pp.inference.comparison import ChiSquareTest, at_boundary, require_comparable, require_plain_likelihood
from ltrc_pp.inference.provenance import constant_digests
from ltrc_pp.models.names import stems
from ltrc_pp.models.own_code import DISTRIBUTION

# A family or a distribution is the limit of another, as so many of that one's parameters reach their edge.
_LIMITS: dict[tuple[str, ...], int] = {
    ("gaussian", "student_t"): 1,
    ("normal", "student_t"): 1,
    ("binomial", "beta_binomial"): 1,
    ("poisson", "negative_binomial"): 1,
    ("poisson", "zero_inflated_poisson"): 1,
    ("poisson", "zero_inflated_negative_binomial"): 2,
    ("negative_binomial", "zero_inflated_negative_binomial"): 1,
    ("zero_inflated_poisson", "zero_inflated_negative_binomial"): 1,
}
_SDS = ("random_sd", "group_sd")


def compare(fits: Mapping[str, JointFit]) -> pd.DataFrame:
    """Rank fits of the same data by AIC.

    Parameters
    ----------
    fits : dict of JointFit
        The fits, by name. If some chose to adjust for entry, those that chose not to are fitted again, adjusted.

    Returns
    -------
    DataFrame
        `log_likelihood`, `parameters`, `aic`, `bic` and `delta_aic`, with the best fit first. Of a penalized
        spline, `parameters` counts every coefficient, and the criteria their effective number.

    Raises
    ------
    ValueError
        If the fits differ in their data or their likelihood, if one has a step baseline and another a smooth one,
        or if one is penalized or has clusters or sampling weights.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("Pass the fits in a dict, by name.")
    _check(list(fits.values()))
    if all(fit._results.has_data for fit in fits.values()):
        fits = dict(zip(fits, map(JointFit, under_one_choice([fit._results for fit in fits.values()]))))
    rows = [(fit.log_likelihood, len(fit.params), fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(rows, list(fits), ["log_likelihood", "parameters", "aic", "bic"]).sort_values("aic")
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def likelihood_ratio_test(first: JointFit, second: JointFit) -> ChiSquareTest:
    """Test the smaller of two nested fits against the larger.

    Parameters
    ----------
    first, second : JointFit
        In either order. Every label of the smaller fit's `params` must be in the larger's, except that a
        parameter such as `y_sigma` may have a formula there. If the two chose different likelihoods, the smaller is
        fitted again under the larger's.

    Returns
    -------
    ChiSquareTest
        The `statistic`, `df` and `p_value`. If the smaller fit drops a variance, the p-value is that of the mixture
        of χ² distributions which holds at that boundary.

    Raises
    ------
    ValueError
        If the fits are not nested, one has a penalized spline, or `compare` would refuse them.
    """
    _check([first, second])
    small, large = sorted([first, second], key=_size)
    small, large = map(JointFit, nested_under_one_choice(small._results, large._results))
    if small._fitted.structure.classes != large._fitted.structure.classes:
        raise ValueError(
            "The fits have different numbers of latent classes. The smaller lies on the larger's boundary, where an "
            "empty class's parameters are not identified, so their ratio has no χ² distribution. Use lp.class_test(), "
            "or compare their BIC."
        )
    if small._fitted.design.smoothed or large._fitted.design.smoothed:
        raise ValueError(
            "Each fit has its own penalty on a penalized spline, so their ratio has no χ² distribution. Use "
            "wald_test() or compare()."
        )
    if reason := next(_obstacles(small, large), ""):
        raise ValueError(f"These fits are not nested: {reason}. Use compare() instead.")
    statistic = max(2 * (large.log_likelihood - small.log_likelihood), 0)
    return at_boundary(statistic, len(large.params) - len(small.params), _vanishing_variances(small, large))


def _size(fit: JointFit) -> tuple[int, int]:
    """The number of the model's own parameters, and then of all."""
    return len(fit._fitted.own_labels), len(fit.params)


def _vanishing_variances(small: JointFit, large: JointFit) -> int:
    """How many of the larger fit's parameters are at the edge of their range in the smaller.

    Those are the SDs that it lacks, and what takes a family or the random effects to their limit, such as 1/ν.
    """
    table = large._fitted.structure.table
    sds = [label for variable in table.variables if variable.name in _SDS for label in variable.labels]
    count = len(set(sds) - set(small.params.index))
    larger_families = _families(large)
    for marker, family in _families(small).items():
        count += _LIMITS.get((family, larger_families[marker]), 0)
    distributions = (fit._fitted.structure.distribution.name for fit in (small, large))
    return count + _LIMITS.get(tuple(distributions), 0)


def _obstacles(small: JointFit, large: JointFit) -> Iterator[str]:
    """The reasons for which one model is no special case of another."""
    formulas, labels = large._fitted.design.formulas, set(large.params.index)
    modelled = [each for each in formulas.markers if each.parameter and f"{each.name}_coef[Intercept]" in labels]
    known = labels | {
        each.name if each.owner is None else f"{formulas.markers[each.owner].name}_{each.parameter}"
        for each in modelled
    }
    if (large_classes := formulas.classes) and large_classes.covariance == "free":
        known |= {label for label in small.params.index if label.startswith(f"{large_classes.name}_scale[")}
    if only_small := [label for label in small.params.index if label not in known]:
        if all(map(is_of_entry, only_small)):
            yield "their terms in entry differ, so fit both with likelihood='modified'"
        yield f"only the smaller has {some(only_small)}"
    if len(small.params) == len(large.params):
        yield "they have the same parameters"
    for name, own in _families(small).items():
        if own != (other := _families(large).get(name)) and (own, other) not in _LIMITS:
            yield f"the families of '{name}' differ"
    for name, offset in sorted(_offsets(small) ^ _offsets(large)):
        if name in stems(small._fitted.design) and f"{name}_coef[{offset}]" not in labels:
            yield f"only one of them has offset({offset})"
    for name, own in _knots(small).items():
        if not own <= _knots(large).get(name, own):
            yield f"the knots of the baseline of '{name}' differ"
    inner, outer = (fit._fitted.structure.distribution for fit in (small, large))
    if not inner.is_within(outer):
        yield "the distributions of the random effects differ"
    meanings = _meanings(large)
    for what, own in _meanings(small).items():
        if own != meanings.get(what, own):
            yield f"they differ in {what}"
    for function in changed_functions(large._fitted, code_record(small._fitted)):
        if function != DISTRIBUTION:  # which may be of more effects in the larger model
            yield f"they differ in what {function} computes"


def _meanings(fit: JointFit) -> dict[str, Any]:
    """What the labels of the parameters leave unsaid."""
    formulas = fit._fitted.design.formulas
    meanings: dict[str, Any] = {"the origin": formulas.origin or 0.0}
    meanings |= {f"what {name}() computes": curve.has_own_code for name, curve in fit._fitted.structure.curves.items()}
    for cause in formulas.causes:
        meanings[f"the strata of '{cause.name}'"] = [part.text for part in cause.strata]
        meanings[f"the clock of '{cause.name}'"] = cause.outcome.resets
        meanings |= {f"the knots or the centre of {own.text}": repr(own.memory.calls) for own in cause.reads.learned}
    for marker in formulas.markers:
        meanings |= {f"the {name} of '{marker.name}'": part.text for name, part in marker.given.items()}
        if marker.link:
            meanings[f"the knots of the link of '{marker.name}'"] = knots_of(marker)
    return meanings | constant_digests(formulas)


def _offsets(fit: JointFit) -> set[tuple[str, str]]:
    formulas = fit._fitted.design.formulas
    names = [*(own.name for own in formulas.markers), *(own.name for own in formulas.causes)]
    markers = {(own.name, each.text) for own in formulas.markers for each in own.offsets}
    shapes = {(name, text) for name, own in zip(names, formulas.reads) for text in own.offsets}
    return markers | shapes | {(own.name, each.text) for own in formulas.causes for each in own.offsets}


def _knots(fit: JointFit) -> dict[str, Any]:
    causes = fit._fitted.design.causes
    return {own.formula.name: {knot for each in own.baselines for knot in each.knots} for own in causes}


def _families(fit: JointFit) -> dict[str, str]:
    markers = zip(fit._fitted.design.formulas.markers, fit._fitted.structure.markers)
    return {formula.name: marker.family.name for formula, marker in markers if marker.is_measured}


def _check(fits: Sequence[JointFit]) -> None:
    for fit in fits:
        require_plain_likelihood(fit._fitted, fit._status.counts, "A comparison by likelihood")
    for first, second in combinations(fits, 2):
        require_comparable(first._results.fingerprints, second._results.fingerprints)
    if not all(fit.converged for fit in fits):
        warn("A fit in this comparison has not converged, so its likelihood may not be a maximum.", ConvergenceWarning)

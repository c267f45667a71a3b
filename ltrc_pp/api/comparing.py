"""Choosing between fits by their likelihoods."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.design.design import CauseDesign
from ltrc_pp.design.links import knots_of
from ltrc_pp.errors import ConvergenceWarning, some, warn
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.choice import is_of_entry, nested_under_one_choice, under_one_choice
from ltrc_pp.inference.code_record import changed_functions, code_record
from ltrc_pp.inference.comparison import ChiSquareTest, at_boundary, require_comparable, require_plain_likelihood
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import constant_digests
from ltrc_pp.inference.shared_moves import Counterparts, counterparts, labels_under, obstacles_in_moves, own_names
from ltrc_pp.models.baselines.log_linear import Constant
from ltrc_pp.models.names import stems
from ltrc_pp.models.own_code import DISTRIBUTION, baseline_label
from ltrc_pp.models.parameters.transforms import SPREAD

# A family or a distribution is the limit of another, as so many of that one's parameters reach their edge.
_LIMITS: dict[tuple[str, str], int] = {
    ("gaussian", "student_t"): 1,
    ("normal", "student_t"): 1,
    ("binomial", "beta_binomial"): 1,
    ("poisson", "negative_binomial"): 1,
    ("poisson", "zero_inflated_poisson"): 1,
    ("poisson", "zero_inflated_negative_binomial"): 2,
    ("negative_binomial", "zero_inflated_negative_binomial"): 1,
    ("zero_inflated_poisson", "zero_inflated_negative_binomial"): 1,
}
# The variables whose edge is zero: the standard deviations of effects, and the chances of mistakes.
_ZERO_AT_EDGE = ("random_sd", "group_sd", "misread")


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
    _check_comparable(list(fits.values()))
    all_results = [fit._results for fit in fits.values()]
    if all(results.has_data for results in all_results):
        fits = {name: JointFit(results) for name, results in zip(fits, under_one_choice(all_results))}
    rows = [(fit.log_likelihood, len(fit.params), fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), columns=["log_likelihood", "parameters", "aic", "bic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic")


def likelihood_ratio_test(first: JointFit, second: JointFit) -> ChiSquareTest:
    """Test the smaller of two nested fits against the larger.

    Parameters
    ----------
    first, second : JointFit
        In either order. Every label of the smaller fit's `params` must be in the larger's, except that a
        parameter such as `y_sigma` may have a formula there, and a `Move()` that several states share may be split
        into moves that each have its terms and baseline. If the two chose different likelihoods, the smaller is
        fitted again under the larger's.

    Returns
    -------
    ChiSquareTest
        The `statistic`, `df` and `p_value`. If the smaller fit drops a variance, a `Move()` or a mistake in `misread`,
        the p-value is that of the mixture of χ² distributions which holds at that boundary.

    Raises
    ------
    ValueError
        If the fits are not nested, one has a penalized spline, or `compare` would refuse them.
    """
    _check_comparable([first, second])
    small_fit, large_fit = sorted([first, second], key=_size)
    small, large = nested_under_one_choice(small_fit._results, large_fit._results)
    _require_nested(small.fitted, large.fitted)
    statistic = max(2 * (large.status.log_likelihood - small.status.log_likelihood), 0)
    df = len(large.labels) - len(small.labels)
    return at_boundary(statistic, df, _parameters_at_edge(small.fitted, large.fitted))


def _check_comparable(fits: Sequence[JointFit]) -> None:
    """Refuse fits whose likelihoods are not of the same thing, and warn of any that has not converged."""
    for fit in fits:
        require_plain_likelihood(fit._fitted, fit._status.counts, "A comparison by likelihood")
    for first, second in combinations(fits, 2):
        require_comparable(first._results.fingerprints, second._results.fingerprints)
    if not all(fit.converged for fit in fits):
        warn("A fit in this comparison has not converged, so its likelihood may not be a maximum.", ConvergenceWarning)


def _size(fit: JointFit) -> tuple[int, int]:
    """The number of parameters without those that adjust for entry, and then with them."""
    return len(fit._fitted.common_labels), len(fit.params)


def _require_nested(small: FittedModel, large: FittedModel) -> None:
    """Refuse two models whose likelihood ratio has no χ² distribution, nor a mixture of them."""
    if small.structure.classes != large.structure.classes:
        raise ValueError(
            "The fits have different numbers of latent classes. The smaller lies on the larger's boundary, where an "
            "empty class's parameters are not identified, so their ratio has no χ² distribution. Use lp.class_test(), "
            "or compare their BIC."
        )
    if small.design.smoothed or large.design.smoothed:
        raise ValueError(
            "Each fit has its own penalty on a penalized spline, so their ratio has no χ² distribution. Use "
            "wald_test() or compare()."
        )
    _require_identified_processes(small, large)
    reason = next(_obstacles(small, large), "")
    if reason:
        raise ValueError(f"These fits are not nested: {reason}. Use compare() instead.")
    _require_identified_moves(small, large)


def _require_identified_processes(small: FittedModel, large: FittedModel) -> None:
    """Refuse to test a process that has parameters besides a known SD. Without it those would mean nothing."""
    table = large.structure.table
    blocks = table.by_part(table.blocks).within
    for (_, call), block in zip(large.design.formulas.processes, blocks):
        is_added = any(variable.labels[0] not in small.structure.table.labels for variable in block.variables)
        if is_added and [variable.transform for variable in block.variables] != [SPREAD]:
            raise ValueError(
                f"Only the larger fit has {call.text}. At an SD of zero its other parameters are not identified, so "
                "the ratio has no χ² distribution. Use compare(), or the test of serial correlation in check()."
            )


def _require_identified_moves(small: FittedModel, large: FittedModel) -> None:
    """Refuse to test a move that has parameters besides a constant rate in each stratum."""
    for cause in _added_moves(small, large):
        if cause.form.name != Constant.name or cause.names or cause.groups or cause.formula.frailty:
            raise ValueError(
                f"Only the larger fit has the move '{cause.formula.name}'. At a rate of zero its other parameters are "
                "not identified, so the ratio has no χ² distribution. Test it with a constant baseline and no terms, "
                "or use compare()."
            )


def _added_moves(small: FittedModel, large: FittedModel) -> list[CauseDesign]:
    """The moves between states that only the larger model has."""
    if not large.design.formulas.diagram.panel:
        return []
    in_both = {name for names in counterparts(small, large).values() for name in names}
    return [cause for cause in large.design.causes if cause.formula.name not in in_both]


def _parameters_at_edge(small: FittedModel, large: FittedModel) -> int:
    """How many of the larger model's parameters are at the edge of their range in the smaller.

    Those are the SDs, the rates of moves and the chances of mistakes that it lacks, and what takes a family or the
    random effects to their limit, such as 1/ν.
    """
    edge_labels = set()
    for variable in large.structure.table.variables:
        if variable.name in _ZERO_AT_EDGE or variable.transform == SPREAD:
            edge_labels.update(variable.labels)
    count = len(edge_labels.difference(*labels_under(small, counterparts(small, large)).values()))
    count += sum(len(cause.strata) for cause in _added_moves(small, large))

    large_families = _families(large)
    for marker, family in _families(small).items():
        count += _LIMITS.get((family, large_families[marker]), 0)
    distributions = (small.structure.distribution.name, large.structure.distribution.name)
    return count + _LIMITS.get(distributions, 0)


def _obstacles(small: FittedModel, large: FittedModel) -> Iterator[str]:
    """The reasons for which one model is no special case of another."""
    yield from obstacles_in_moves(small, large)
    yield from _obstacles_in_parameters(small, large)
    yield from _obstacles_in_families(small, large)
    yield from _obstacles_in_offsets(small, large)
    yield from _obstacles_in_the_past(small, large)
    yield from _obstacles_in_knots(small, large)
    if not small.structure.distribution.is_within(large.structure.distribution):
        yield "the distributions of the random effects differ"
    yield from _obstacles_in_meanings(small, large)


def _obstacles_in_parameters(small: FittedModel, large: FittedModel) -> Iterator[str]:
    small_labels = small.structure.table.labels
    large_labels = large.structure.table.labels
    covered = set(large_labels) | _labels_given_formulas(large)
    classes = large.design.formulas.classes
    if classes and classes.covariance == "free":  # of which scaled covariances are a special case
        covered.update(label for label in small_labels if label.startswith(f"{classes.name}_scale["))

    in_large = labels_under(small, counterparts(small, large))
    only_in_small = [label for label in small_labels if not covered.issuperset(in_large[label])]
    if only_in_small:
        if all(is_of_entry(label) for label in only_in_small):
            yield "their terms in entry differ, so fit both with likelihood='modified'"
        yield f"only the smaller has {some(only_in_small)}"
    if len(small_labels) == len(large_labels):
        yield "they have the same parameters"


def _labels_given_formulas(fitted: FittedModel) -> set[str]:
    """The labels, such as `y_sigma`, of the constants that a model has replaced by a formula with an intercept."""
    markers = fitted.design.formulas.markers
    labels = set()
    for marker in markers:
        has_intercept = f"{marker.name}_coef[Intercept]" in fitted.structure.table.labels
        if not (marker.parameter and has_intercept):
            continue
        if marker.owner is None:
            labels.add(marker.name)
        else:
            labels.add(f"{markers[marker.owner].name}_{marker.parameter}")
    return labels


def _obstacles_in_families(small: FittedModel, large: FittedModel) -> Iterator[str]:
    large_families = _families(large)
    for marker, family in _families(small).items():
        large_family = large_families.get(marker)
        if family != large_family and (family, large_family) not in _LIMITS:
            yield f"the families of '{marker}' differ"


def _obstacles_in_offsets(small: FittedModel, large: FittedModel) -> Iterator[str]:
    """An offset in only one of the models is an obstacle, unless the larger gives that term a coefficient."""
    names = counterparts(small, large)
    of_small = {(name, offset) for owner, offset in _offsets(small) for name in names.get(owner, [owner])}
    in_both = {name for owner in stems(small.design) for name in names.get(owner, [owner])}
    unshared = of_small ^ _offsets(large)
    for name, offset in sorted(unshared):
        has_coefficient = f"{name}_coef[{offset}]" in large.structure.table.labels
        if name in in_both and not has_coefficient:
            yield f"only one of them has offset({offset})"


def _obstacles_in_the_past(small: FittedModel, large: FittedModel) -> Iterator[str]:
    """Without its term, a lag or a weight's parameter means nothing, and the statistic is not χ²."""
    in_small = {parameter.call for parameter in small.design.formulas.global_parameters}
    for parameter in large.design.formulas.global_parameters:
        if parameter.call not in in_small:
            yield f"only the larger has {parameter.call}, without which `{parameter.argument}` means nothing"


def _obstacles_in_knots(small: FittedModel, large: FittedModel) -> Iterator[str]:
    large_knots = _baseline_knots(large)
    names = counterparts(small, large)
    for cause, knots in _baseline_knots(small).items():
        if not all(knots <= large_knots.get(name, knots) for name in names[cause]):
            yield f"the knots of the baseline of '{cause}' differ"


def _obstacles_in_meanings(small: FittedModel, large: FittedModel) -> Iterator[str]:
    names = counterparts(small, large)
    large_meanings = _meanings(large, own_names(large))
    for aspect, meaning in _meanings(small, names).items():
        if aspect in large_meanings and meaning != large_meanings[aspect]:
            yield f"they differ in {aspect}"
    for function in changed_functions(large, _code_record_under(small, names)):
        if function != DISTRIBUTION:  # which may be of more effects in the larger model
            yield f"they differ in what {function} computes"


def _code_record_under(fitted: FittedModel, names: Counterparts) -> dict[str, Any]:
    """What a model's own functions compute, with each baseline under the names of its cause's counterparts."""
    record = code_record(fitted)
    baselines = {cause: record.pop(baseline_label(cause)) for cause in names if baseline_label(cause) in record}
    return record | {baseline_label(name): values for cause, values in baselines.items() for name in names[cause]}


def _meanings(fitted: FittedModel, names: Counterparts) -> dict[str, Any]:
    """What the labels of the parameters leave unsaid, under the names that a message gives it."""
    formulas = fitted.design.formulas
    meanings: dict[str, Any] = {"the origin": formulas.origin or 0.0}
    for name, curve in fitted.structure.curves.items():
        meanings[f"what {name}() computes"] = curve.has_own_code
    for factor in fitted.structure.further:
        meanings[f"what {factor.formula.label} reads"] = factor.code.state["reads"], factor.formula.columns
    for cause in formulas.causes:
        for name in names[cause.name]:
            meanings[f"the strata of '{name}'"] = [part.text for part in cause.strata]
            meanings[f"the clock of '{name}'"] = cause.outcome.resets
            meanings[f"the background of '{name}'"] = cause.background and cause.background.text
            meanings[f"the cure of '{name}'"] = cause.cure and cause.cure.text
        for expression in cause.reads.learned:
            meanings[f"the knots or the centre of {expression.text}"] = repr(expression.memory.calls)
    for marker in formulas.markers:
        for process in marker.processes:
            meanings[f"the argument of {process.name}() in '{marker.name}'"] = process.clock.text
        if marker.of_parts:
            meanings[f"the parts of '{marker.name}'"] = formulas.part
        for name, expression in marker.given.items():
            meanings[f"the {name} of '{marker.name}'"] = expression.text
        if marker.link:
            meanings[f"the knots of the link of '{marker.name}'"] = knots_of(marker)
    return meanings | constant_digests(formulas)


def _offsets(fitted: FittedModel) -> set[tuple[str, str]]:
    """Each term with a coefficient of 1: the name of its marker or cause, and its text."""
    formulas = fitted.design.formulas
    markers_and_causes: list[MarkerFormula | CauseFormula] = [*formulas.markers, *formulas.causes]
    offsets: set[tuple[str, str]] = set()
    for formula in markers_and_causes:
        offsets.update((formula.name, offset.text) for offset in formula.offsets)
        offsets.update((formula.name, text) for text in formula.reads.offsets)
    return offsets


def _baseline_knots(fitted: FittedModel) -> dict[str, set[float]]:
    """Each cause's knots, over all of its strata."""
    knots = {}
    for cause in fitted.design.causes:
        knots[cause.formula.name] = {knot for baseline in cause.baselines for knot in baseline.knots}
    return knots


def _families(fitted: FittedModel) -> dict[str, str]:
    """The name of each measured marker's family."""
    markers = zip(fitted.design.formulas.markers, fitted.structure.markers)
    return {formula.name: marker.family.name for formula, marker in markers if marker.is_measured}

"""Choosing between fits by their likelihoods."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import pandas as pd

from ltrc_pp.errors import ConvergenceWarning, some, warn
from ltrc_pp.inference.comparison import ChiSquareTest, chi_square, require_comparable, require_plain_likelihood
from ltrc_pp.joint_fit import JointFit

# A family is the limit of another as that one's extra parameter grows.
_LIMITS = {("gaussian", "student_t"), ("poisson", "negative_binomial")}


def compare(fits: Mapping[str, JointFit]) -> pd.DataFrame:
    """Rank fits of the same data by AIC.

    Parameters
    ----------
    fits : dict of JointFit
        The fits, by name.

    Returns
    -------
    DataFrame
        `log_likelihood`, `parameters`, `aic`, `bic` and `delta_aic`, with the best fit first.

    Raises
    ------
    ValueError
        If the fits differ in their data or their likelihood, if one has a step baseline and another a smooth one,
        or if one is penalized.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("Pass the fits in a dict, by name.")
    _check(list(fits.values()))
    rows = [(fit.log_likelihood, len(fit.params), fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(rows, list(fits), ["log_likelihood", "parameters", "aic", "bic"]).sort_values("aic")
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def likelihood_ratio_test(first: JointFit, second: JointFit) -> ChiSquareTest:
    """Test the smaller of two nested fits against the larger.

    Parameters
    ----------
    first, second : JointFit
        In either order. Every label of the smaller fit's `params` must be in the larger's.

    Returns
    -------
    ChiSquareTest
        The `statistic`, `df` and `p_value`. If the smaller fit drops a variance, the p-value is conservative. Case
        weights count as frequencies; for sampling weights use `wald_test(kind="sandwich")`.

    Raises
    ------
    ValueError
        If the fits are not nested, or `compare` would refuse them.
    """
    _check([first, second])
    small, large = sorted([first, second], key=lambda fit: len(fit.params))
    only_small = [label for label in small.params.index if label not in large.params.index]
    if only_small or len(small.params) == len(large.params):
        reason = f"only the smaller has {some(only_small)}" if only_small else "they have the same parameters"
        raise ValueError(f"These fits are not nested: {reason}. Use compare() instead.")
    for name, own in _families(small).items():
        if own != _families(large)[name] and (own, _families(large)[name]) not in _LIMITS:
            raise ValueError(f"These fits are not nested: the families of '{name}' differ. Use compare() instead.")
    return chi_square(max(2 * (large.log_likelihood - small.log_likelihood), 0), len(large.params) - len(small.params))


def _families(fit: JointFit) -> dict[str, str]:
    markers = zip(fit._fitted.design.formulas.markers, fit._fitted.structure.markers)
    return {formula.name: marker.family.name for formula, marker in markers}


def _check(fits: Sequence[JointFit]) -> None:
    for fit in fits:
        require_plain_likelihood(fit._fitted, "A comparison by likelihood")
    for first, second in combinations(fits, 2):
        require_comparable(first._results.fingerprints, second._results.fingerprints)
    if not all(fit.converged for fit in fits):
        warn("A fit in this comparison has not converged, so its likelihood may not be a maximum.", ConvergenceWarning)

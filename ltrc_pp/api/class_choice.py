"""Choosing the number of latent classes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.answers.parameters import results_of
from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.arrays import Array
from ltrc_pp.errors import ConvergenceWarning, counted, require_count, warn
from ltrc_pp.inference.choice import nested_under_one_choice
from ltrc_pp.inference.comparison import require_comparable, require_plain_likelihood
from ltrc_pp.prediction.null_ratios import null_ratios
from ltrc_pp.reporting.text import formatted

# A drawn statistic that falls short of the observed one by no more than this counts as being as large.
_TIE_TOLERANCE = 1e-3


class ClassComparison:
    """Fits of one model with 1, 2, … latent classes, as returned by `JointModel.compare_classes`.

    Attributes
    ----------
    fits : dict of JointFit
        By their number of classes.
    table : DataFrame
        By the number of classes: `log_likelihood`, `parameters`, `bic`, `icl`, `entropy`, `converged`, and each
        class's size, from `size_0` for the largest.
    """

    def __init__(self, fits: Mapping[int, JointFit]) -> None:
        self.fits = dict(fits)
        rows = [_row(fit) for fit in self.fits.values()]
        self.table = pd.DataFrame(rows, index=pd.Index(list(self.fits), name="classes"))

    @property
    def best(self) -> JointFit:
        """The fit with the lowest BIC among those that have converged."""
        converged = self.table[self.table["converged"]]
        if converged.empty:
            raise ValueError("None of the fits has converged. Print each of `fits` for the reason.")
        return self.fits[converged["bic"].idxmin()]

    def _shown(self) -> pd.DataFrame:
        """The table with its real numbers as text."""
        texts = formatted(self.table.select_dtypes(float))
        shown = self.table.copy()
        shown[texts.columns] = texts
        return shown

    def __repr__(self) -> str:
        return str(self._shown().to_string())

    def _repr_html_(self) -> str:
        return str(self._shown().to_html(border=0))


def _row(fit: JointFit) -> dict[str, float]:
    row = {
        "log_likelihood": fit.log_likelihood,
        "parameters": len(fit.params),
        "bic": fit.bic,
        "icl": fit.icl,
        "entropy": fit.entropy,
        "converged": fit.converged,
    }
    for place, size in enumerate(fit.class_sizes):
        row[f"size_{place}"] = size
    return row


class BootstrapTest(NamedTuple):
    """The result of `class_test`."""

    statistic: float  # twice the gain in the log-likelihood
    p_value: float
    draws: Array  # the statistic in each cohort that was drawn from the smaller fit


def class_test(
    first: JointFit,
    second: JointFit,
    resamples: int = 99,
    *,
    n_jobs: int | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
) -> BootstrapTest:
    """Test a fit against one with more latent classes, by a parametric bootstrap of their likelihood ratio.

    Cohorts are drawn from the smaller fit, as by `JointFit.simulate`, and both models are fitted to each with their
    whole search (McLachlan, 1987). The p-value is (1 + k) / (1 + `resamples`), where k of them have a ratio as large.

    Parameters
    ----------
    first, second : JointFit
        In either order, such as two neighbours among the `fits` of `JointModel.compare_classes`.
    resamples : int
        How many cohorts to draw.
    n_jobs, random_seed, progressbar : optional
        As in `JointFit.bootstrap`.

    Returns
    -------
    BootstrapTest
        The `statistic`, the `p_value` and the statistic's `draws`.

    Raises
    ------
    ValueError
        If the fits differ in their data, have case weights or priors, or have the same number of classes.
    """
    both = [results_of(first), results_of(second)]
    small, large = sorted(both, key=lambda results: results.fitted.structure.classes)
    if small.fitted.structure.classes == large.fitted.structure.classes:
        raise ValueError("The fits have the same number of latent classes. Use likelihood_ratio_test() or compare().")
    for results in (small, large):
        require_plain_likelihood(results.fitted, results.status.counts, "A test of the number of classes")
    require_comparable(small.fingerprints, large.fingerprints)
    small, large = nested_under_one_choice(small, large)
    statistic = 2 * (large.status.log_likelihood - small.status.log_likelihood)

    count = require_count("resamples", resamples, 1)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    ratios = null_ratios(small, large, count=count, seed=seed, n_jobs=n_jobs, progressbar=progressbar)
    draws = ratios[np.isfinite(ratios)]
    failed = count - len(draws)
    if failed:
        warn(f"{counted(failed, 'cohort')} of {count} could not be fitted, and count as larger.", ConvergenceWarning)
    as_large = failed + np.count_nonzero(draws >= statistic - _TIE_TOLERANCE)
    return BootstrapTest(statistic=max(statistic, 0.0), p_value=float(1 + as_large) / (1 + count), draws=draws)

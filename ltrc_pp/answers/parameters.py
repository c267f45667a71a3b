"""The parameters and functions of them, for one fit or for several that are pooled."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import pandas as pd

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.arrays import Array
from ltrc_pp.inference.comparison import ChiSquareTest, select_labels
from ltrc_pp.inference.derived import contrast_of, read_quantities
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.smooths import smooth_terms
from ltrc_pp.inference.uncertainty import OfParameters, Quantity
from ltrc_pp.reporting.derived import estimate_table, transformed


class ParameterAnswers(ABC):
    """Tables and tests of the parameters. Every table of estimates gets its uncertainty through `_estimate`."""

    _results: Results  # of the fit, or of the first of several, for what they share
    _fitted: FittedModel

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates in the user's units, labelled as ArviZ labels them."""

    def summary(
        self,
        level: float = 0.95,
        *,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The estimates with their uncertainty.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        kind : {"information", "sandwich"}, optional
            The covariance behind Wald intervals and the delta method, as in `covariance`.
        bootstrap : Bootstrap, optional
            Use this fit's resamples instead, for percentile intervals.
        posterior : InferenceData or DataTree, optional
            Use the result of `JointModel.sample` or `posterior` instead. The estimates are then posterior means.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower`, `upper`, `p_value` and `hazard_ratio`. Standard deviations and
            correlations get intervals that respect their range, and no p-value. What ran off to infinity has neither.
            From draws, the p-value is twice the share of them on the far side of zero. A smooth has one row, with its
            effective degrees of freedom `edf` and, unless draws are used, the test that it is flat. With clusters
            or sampling weights, intervals and tests are from t distributions, with the degrees of freedom `df`.
        """
        estimate = self._estimate(_as_reported, kind, bootstrap, posterior)
        if bootstrap is not None or posterior is not None:
            return self._summary_table(estimate, level, kind=None)
        return self._summary_table(estimate, level, kind=self._results.kind_of(kind))

    def contrast(
        self,
        quantities: Any,
        *,
        transform: Callable[[Array], Array] | None = None,
        null: float = 0.0,
        level: float = 0.95,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """Estimate and test any linear or smooth function of the parameters.

        Parameters
        ----------
        quantities : function or dict
            A function of `params` that returns a number or several; or weights by label, for a linear combination; or
            a dict of either, by name.
        transform : function, optional
            A monotone function, such as `np.exp` for a hazard ratio, to apply to the estimates and their limits.
        null : float
            The value to test against. Like `std_error`, it is on the scale before `transform`.
        level, kind, bootstrap, posterior : optional
            As in `summary`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower`, `upper` and `p_value`, with a row for each quantity.
        """
        function = read_quantities(quantities, self._results.labels)

        def quantity_of(results: Results) -> Quantity:
            return contrast_of(results.fitted, function)

        estimate = self._estimate(quantity_of, kind, bootstrap, posterior)
        table = transformed(estimate_table(estimate, level, null), transform)
        return table.set_axis(function(self.params).index)

    def wald_test(self, *terms: str, kind: Kind | None = None) -> ChiSquareTest:
        """Test that several coefficients are all zero.

        Parameters
        ----------
        *terms : str
            Labels of `params`. The label of a factor or a spline without its level, such as `"hazard_coef[stage]"`,
            stands for all of its columns, and `"hazard_coef"` for the whole vector. A smooth, such as
            `"hazard_smooth[s(bmi)]"`, is tested by itself, as in `summary`.
        kind : {"information", "sandwich"}, optional
            As in `covariance`.

        Returns
        -------
        ChiSquareTest
            The `statistic`, `df` and `p_value`. With clusters, sampling weights or pooled fits that is from an F
            distribution.
        """
        kind = self._results.kind_of(kind)
        smooths = [term.label for term in smooth_terms(self._fitted)]
        named_smooths = [label for label in smooths if label in terms]
        if named_smooths:
            if len(terms) > 1:
                raise ValueError(f"'{named_smooths[0]}' is penalized, so it can only be tested by itself.")
            return self._test_of_smooth(named_smooths[0], kind)

        chosen = select_labels(self._fitted, terms, smooths)
        covariance_df = self._results.test_df(chosen, kind)
        if covariance_df <= len(chosen) - 1:
            raise ValueError(
                f"The sandwich of these {len(chosen)} coefficients has only {covariance_df:.1f} degrees of freedom, "
                "which are too few to test them together. Test fewer, or give the clusters effects of their own."
            )
        return self._test_of_coefficients(chosen, kind, covariance_df)

    def _sole_results(self) -> Results:
        """The results of the one fit that this is. Pooled fits refuse."""
        return self._results

    @abstractmethod
    def _test_of_smooth(self, label: str, kind: Kind) -> ChiSquareTest:
        """The test that a smooth term is flat."""

    @abstractmethod
    def _test_of_coefficients(self, labels: list[str], kind: Kind, covariance_df: float) -> ChiSquareTest:
        """The test that some coefficients are all zero, where their covariance has so many degrees of freedom."""

    @abstractmethod
    def _estimate(
        self, quantity_of: Callable[[Results], Quantity], kind: Kind | None, bootstrap: Bootstrap | None, posterior: Any
    ) -> Estimate:
        """A quantity, with the uncertainty that the user has chosen."""

    @abstractmethod
    def _summary_table(self, estimate: Estimate, level: float, kind: Kind | None) -> pd.DataFrame:
        """The table of all parameters. `kind` is None if the uncertainty comes from draws."""


def _as_reported(results: Results) -> Quantity:
    """All the parameters, in the user's units."""
    fitted = results.fitted
    return OfParameters(fitted, fitted.structure.table.report)


def results_of(fit: ParameterAnswers) -> Results:
    """What stands behind a fit, for the package's plots and comparisons. It is no part of the public interface."""
    return fit._sole_results()


def first_results_of(fit: ParameterAnswers) -> Results:
    """What stands behind a fit, or behind the first of several that are pooled, for what they all share."""
    return fit._results

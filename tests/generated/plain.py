"""A fit whose tables get their standard errors in the plainest way, or not at all."""

import numpy as np

import ltrc_pp as lp
from ltrc_pp.inference.estimates import Wald

STEP = 1e-6


class WithoutErrors(lp.JointFit):
    def _estimate(self, quantity_of, kind, bootstrap, posterior):
        value = quantity_of(self._results).value
        return Wald(value, np.zeros(len(value)))


class ByFiniteDifferences(lp.JointFit):
    """The delta method, with every parameter, every jump and every group's effect moved on its own."""

    def _estimate(self, quantity_of, kind, bootstrap, posterior):
        results = self._results
        fitted = results.fitted
        quantity = quantity_of(results)

        def derivatives(x, places):
            values = quantity.at([x, *(x + STEP * np.eye(len(x))[places])])
            return (values[1:] - values[0]).T / STEP

        gradients = derivatives(fitted.x, slice(None))
        variances = results.uncertainty(results.kind_of(kind)).variances(gradients).values
        if fitted.design.groups.effects:
            x = fitted.with_groups(fitted.x, fitted.group_effects(fitted.x))
            by_effect = derivatives(x, slice(len(fitted.x), None)).T
            given_x = fitted.laplace.covariance_times(fitted.scaling, fitted.theta, by_effect)
            variances = variances + np.sum(by_effect * given_x, axis=0)
        return Wald(quantity.value, np.sqrt(variances))


def without_errors(fit):
    return WithoutErrors(fit._results)


def by_finite_differences(fit):
    return ByFiniteDifferences(fit._results)

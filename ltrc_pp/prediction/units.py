"""Between a marker's column and the model's scale.

The formula transforms the column into a response, as log(bili) does, and the family links that to the trajectory m.
The measured value that goes with m is the one whose response is the expected response at m, or under an estimated
link the median.
"""

import ast
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.evaluation import as_column, evaluate
from ltrc_pp.formulas.expressions import called
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import STEPPED
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.marker import Arguments, MarkerModel
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.inverse import MOST_SOLVED, Inverse, inverse_of

# Gauss-Hermite nodes over a normal error, which give E exp(σz) to eight digits for σ up to 2.
ERROR_NODES = 20
# A function that keeps all of these values is taken to keep any value.
_PROBES = np.array([-1000, -2.5, 0.25, 0.5, 7, 1000])


@dataclass(frozen=True)
class Transformation:
    """What a formula does to a marker's column, as in log(bili)."""

    formulas: Formulas
    index: int

    @property
    def formula(self) -> MarkerFormula:
        """The marker's formula."""
        return self.formulas.markers[self.index]

    @property
    def column(self) -> str:
        """The one column that the response is computed from."""
        response = self.formula.response
        columns = self.formulas.columns([response])
        if len(columns) > 1:
            raise DataError(f"The response '{response.text}' has no one column, and so no measured units.")
        if not response.memory.by_row:
            raise DataError(f"The response '{response.text}' depends on its whole column, not on one value.")
        return columns[0]

    def __call__(self, values: Array) -> Array:
        """The responses that some values of the column give."""
        response = self.formula.response
        if response.column:
            return values
        computed = evaluate(response, {self.column: values}, self.formulas.context)
        return as_column(response, computed, len(values)).to_numpy(float)

    @property
    def jumps(self) -> bool:
        """Whether it rounds or compares, so that many values give one response."""
        response = self.formula.response
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(response.tree))
        rounds = any(called(call) in STEPPED for call in response.calls)
        return compares or rounds

    @property
    def is_linear(self) -> bool:
        """Whether it is at most a change of origin and unit."""
        slopes = np.diff(self(_PROBES)) / np.diff(_PROBES)
        return bool(np.allclose(slopes, slopes[0], rtol=1e-6, atol=0))

    @cached_property
    def inverse(self) -> Inverse:
        """The function from responses to the column."""
        inverse = None if self.jumps else inverse_of(self)
        if inverse is None:
            raise DataError(
                f"Many values of '{self.column}' give one value of '{self.formula.response.text}', so a result cannot "
                "be put in its units. Leave out scale='measured'."
            )
        return inverse

    def undone(self, responses: Array) -> Array:
        """The values of the column that give some responses."""
        return responses if self.formula.response.column else self.inverse(responses)

    def require_mean(self, fitted: FittedModel) -> None:
        """Refuse the column's expected value where a curved transformation leaves it infinite, or out of reach."""
        is_normal = fitted.structure.markers[self.index].is_its_mean
        if self.inverse.has_pole or not is_normal:
            raise DataError(
                f"This model of '{self.formula.response.text}' gives no mean of '{self.column}' itself. For its "
                "typical value, use predict_trajectory(scale='measured')."
            )
        fitted.structure.distribution.require_exponential_moments(fitted.parameters)

    def mean(self, m: Array, arguments: Arguments) -> Array:
        """The column's expected value, if the response is normal about m."""
        nodes, weights = hermite_e.hermegauss(ERROR_NODES)
        responses = m[..., None] + np.asarray(arguments["sigma"])[..., None] * nodes
        return self.undone(responses) @ weights / weights.sum()


@dataclass(frozen=True)
class Units:
    """The conversion of a measured marker's values from the units of its column to its trajectory, and back."""

    fitted: FittedModel
    index: int

    @cached_property
    def transformation(self) -> Transformation:
        """The step from the column to the response, which the formula writes."""
        return Transformation(self.fitted.design.formulas, self.index)

    @property
    def _marker(self) -> MarkerModel:
        return self.fitted.structure.markers[self.index]

    @property
    def _name(self) -> str:
        return self.transformation.formula.name

    @property
    def is_identity(self) -> bool:
        """Whether the trajectory is in the units of the column."""
        try:
            is_untransformed = np.array_equal(self.responses(_PROBES), _PROBES)
            return is_untransformed and not self.reads_parameters and self._has_identity_link()
        except DataError:
            return False

    @cached_property
    def reads_parameters(self) -> bool:
        """Whether the conversion depends on estimates, as it does under an estimated link or with excess zeros."""
        if isinstance(self._marker.family, Monotone):
            return True
        unknown_theta = np.full_like(self.fitted.theta, np.nan)
        return bool(np.isnan(self._expected(unknown_theta, _PROBES)).all())

    def responses(self, values: Array) -> Array:
        """The responses that some values of the column give."""
        self._require_no_offset()
        responses = self.transformation(values)
        is_finite = np.isfinite(responses)
        if not is_finite.all():
            text = self.transformation.formula.response.text
            raise DataError(f"'{text}' is not finite where measured({self._name}) is {_listed(values[~is_finite])}.")
        return responses

    def to_model(self, theta: Array, values: Array) -> Array:
        """The values of the trajectory that go with some values of the column."""
        responses = self.responses(values)
        family = self._marker.family
        if isinstance(family, Monotone):
            return family.transformed(responses, self._arguments(theta)["link"])
        self._require_known_link()
        if self._has_identity_link():
            return responses
        link = inverse_of(lambda m: self._expected(theta, m))
        if link is None:
            raise DataError(f"The mean of '{self._name}' does not tell its trajectory. Give value({self._name}).")
        is_reached = link.reaches(responses)
        if not is_reached.all():
            raise DataError(
                f"No trajectory gives '{self._name}' an expected value of {_listed(values[~is_reached])}. For a "
                f"{family.name} marker, measured({self._name}) is that mean, which lies within the range of the data."
            )
        return link(responses)

    def to_measured(self, theta: Array, m: Array) -> Array:
        """The values of the column that go with some values of the trajectory."""
        return self.transformation.undone(self._to_responses(theta, m))

    def draws_to_measured(self, thetas: Array, m: Array) -> Array:
        """The same for each of some θ (D, ·), with its own values of the trajectory (D, …)."""
        responses = np.array([self._to_responses(*draw) for draw in zip(thetas, m)])
        # An inverse takes many calls of the formula, so it gets as many draws at once as it solves for exactly.
        groups = slices_of(len(responses), most=MOST_SOLVED // m[0].size)
        return np.concatenate([self.transformation.undone(responses[draws]) for draws in groups])

    def _to_responses(self, theta: Array, m: Array) -> Array:
        self._require_no_offset()
        family = self._marker.family
        if isinstance(family, Monotone):
            return family.untransformed(m, self._arguments(theta)["link"])
        self._require_known_link()
        return self._expected(theta, m)

    def _has_identity_link(self) -> bool:
        return np.array_equal(self._expected(self.fitted.theta, _PROBES), _PROBES)

    def _arguments(self, theta: Array) -> Arguments:
        """The family's arguments, with NaN for those that differ from visit to visit."""
        formulas = self.fitted.design.formulas
        given = []
        for expression in self.transformation.formula.given.values():
            if formulas.columns([expression]):
                given.append(np.nan)
            else:
                given.append(float(evaluate(expression, {}, formulas.context)))
        estimated = self.fitted.structure.unpack(theta).extras[self.index]
        return self._marker.arguments(estimated, given, lambda _: np.nan)

    def _expected(self, theta: Array, m: Array) -> Array:
        """The expected response at some values of the trajectory."""
        try:
            with np.errstate(all="ignore"):
                return self._marker.mean(m, self._arguments(theta))
        except NotImplementedError as error:
            raise DataError(f"'{self._name}' has no measured units without its family's mean. {error}") from None

    def _require_no_offset(self) -> None:
        offsets = self.transformation.formula.offsets
        if offsets:
            raise DataError(self._no_one_value(f"offset({offsets[0].text})"))

    def _require_known_link(self) -> None:
        """Refuse a family whose mean depends on an argument that differs from visit to visit."""
        if np.isnan(self._expected(self.fitted.theta, _PROBES)).all():
            varying = [*self._marker.given, *dict(self._marker.modelled)]
            raise DataError(self._no_one_value(f"its {' and '.join(varying)}"))

    def _no_one_value(self, what: str) -> str:
        return (
            f"A measurement of '{self._name}' depends on {what} too, so no one measured value goes with its "
            f"trajectory. Keep to the model's scale, as value({self._name}) does, or to that of the response."
        )


def _listed(values: Array) -> str:
    return some(f"{value:g}" for value in np.unique(values))

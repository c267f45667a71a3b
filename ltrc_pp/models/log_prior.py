"""Priors as a function of θ, for a fit that finds the posterior mode. PyMC is imported if a prior needs it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.op import RandomVariable

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.design.penalties import Penalty, Quadratic, Smoothness
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.stability import stable_form
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.prior_densities import joint_log_density, written_density

# The distributions that a file can name, with the arguments of `.dist()` in the order in which their nodes hold them.
# "" stands for an input that `.dist()` does not take, and "1/" before a name for an input that is its reciprocal.
DISTRIBUTIONS = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Logistic": ("mu", "s"),
    "MvNormal": ("mu", "cov"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Flat": (),
    "HalfFlat": (),
    "HalfNormal": ("", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "LogNormal": ("mu", "sigma"),
    "Exponential": ("scale",),
    "Gamma": ("alpha", "1/beta"),
    "Beta": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
}
# What goes before the name of one of those, for `pm.Truncated` of it.
TRUNCATED = "Truncated "
DISTRIBUTIONS |= {
    TRUNCATED + name: (*arguments, "lower", "upper")
    for name, arguments in DISTRIBUTIONS.items()
    if "lower" not in arguments
}
# A value is inside a prior's support if there is density at this distance on both sides of it.
_MARGIN = 1e-9


class PriorTerm(NamedTuple):
    """The prior of some reported parameters."""

    label: str
    entries: Array  # their places in `ParameterTable.report`, with those of any that a joint prior is given
    prior: Prior
    variable: Tensor | None = None  # for a distribution that is not among `DISTRIBUTIONS`


@dataclass(frozen=True, eq=False)
class LogPrior(Penalty):
    """The log-density of coefficients, correlations, the logarithms of SDs, and the families' parameters as θ has them.

    On that scale no SD of zero can be a mode, and with `eta` above 1 no singular Σ can.
    """

    table: ParameterTable
    terms: tuple[PriorTerm, ...]
    eta: float  # of the LKJ distribution

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The log-density, up to a constant, and its gradient."""
        value, gradient = self._with_gradient(theta)
        if self.eta == 1:
            return float(value), gradient
        gradient = gradient.copy()
        factor = self.table.unpack(theta).factor
        log_det_correlation = _log_det_correlation(factor)
        if not np.isfinite(log_det_correlation):
            return -np.inf, gradient
        half_derivative = np.linalg.inv(factor).T - factor / np.sum(factor**2, axis=1, keepdims=True)
        gradient[self.table.places.factor] += 2 * (self.eta - 1) * half_derivative.ravel()
        return float(value + (self.eta - 1) * log_det_correlation), gradient

    def value(self, theta: Array) -> float:
        (value,) = self._without_gradient(theta)
        if self.eta == 1:
            return float(value)
        return float(value + (self.eta - 1) * _log_det_correlation(self.table.unpack(theta).factor))

    def on(self, table: ParameterTable) -> "LogPrior":
        """The same prior under another likelihood. The parameters of entry are reported last, and have their own."""
        shared_count = np.count_nonzero(self.table.roles != "entry")
        shared_terms = tuple(term for term in self.terms if term.entries.max() < shared_count)
        return LogPrior(table, shared_terms, self.eta)

    def replaces(self, penalty: Quadratic) -> bool:
        """Whether a penalty is one that only keeps a baseline finite, which the baseline's default prior does too."""
        variable, _ = self.table.entry(penalty.entries[0])
        if variable.role != "baseline" or isinstance(penalty, Smoothness):
            return False
        return any(term.label == variable.name and term.prior.joint is not None for term in self.terms)

    def __getstate__(self) -> dict[str, Any]:
        functions = ("_with_gradient", "_without_gradient")
        return {name: value for name, value in vars(self).items() if name not in functions}

    def inside(self, theta: Array) -> Array:
        """θ, with what a prior rules out, or has on its edge, moved to a typical value of that prior."""
        values = self.table.report(theta)
        for term in self.terms:
            is_allowed = _allows(term, values[term.entries])
            if is_allowed.all():
                continue
            moved = np.where(is_allowed, values[term.entries], _typical_value(term))
            values[term.entries] = moved
            if not _allows(term, moved).all() or not _is_possible(self.table, values):
                raise ValueError(f"The prior of '{term.label}', {term.prior}, is not a proper one for it.")
        return self.table.unreport(values)

    @cached_property
    def _with_gradient(self) -> Function:
        """θ → the log-density but for the correlations' part, and its gradient."""
        with _building():
            theta = pt.dvector()
            total = self._without_correlations(theta)
            return interpret([theta], [total, pt.grad(total, theta)], stabilize=self._needs_pymc)

    @cached_property
    def _without_gradient(self) -> Function:
        """θ → that log-density alone."""
        with _building():
            theta = pt.dvector()
            return interpret([theta], [self._without_correlations(theta)], stabilize=self._needs_pymc)

    def _without_correlations(self, theta: Tensor) -> Tensor:
        values = self.table.report(theta)
        of_terms = sum(_log_density(term, values[term.entries]).sum() for term in self.terms)
        return self.table.log_jacobian(theta) + of_terms

    @property
    def _needs_pymc(self) -> bool:
        """Whether some density is PyMC's, which counts on being stabilized."""
        return _needs_pymc(self.terms)


def log_densities(terms: Sequence[PriorTerm], values: Array) -> Array:
    """Each term's log-density at each of some draws of the reported parameters, in their own units: (draws, terms)."""
    with _building():
        reported = pt.dvector()
        densities = [_log_density(term, reported[term.entries]).sum() for term in terms]
        function = interpret([reported], densities, stabilize=_needs_pymc(terms))
    return np.array([function(draw) for draw in values], float).reshape(len(values), len(terms))


def _needs_pymc(terms: Sequence[PriorTerm]) -> bool:
    return not all(written_density(term.prior) for term in terms)


def _log_det_correlation(factor: Array) -> float:
    """log det R = 2·log|det L| − Σ log variances, of which LKJ adds eta − 1 times."""
    _, log_det_factor = np.linalg.slogdet(factor)
    if not np.isfinite(log_det_factor):
        return -np.inf
    return float(2 * log_det_factor - np.log(np.sum(factor**2, axis=1)).sum())


@contextmanager
def _building() -> Iterator[None]:
    with BUILDING, pytensor.config.change_flags(floatX="float64", cxx="", mode="FAST_COMPILE"):
        yield


def _typical_value(term: PriorTerm) -> Array:
    """PyMC's support point, or the middle of a distribution truncated on both sides, where that may lie outside."""
    if term.prior.joint is not None:
        return term.prior.joint.centre

    import pymc as pm
    from pymc.distributions.distribution import support_point

    with _building():
        variable = _variable(term)
        typical = support_point(variable)
        if isinstance(variable.owner.op, pm.Truncated):
            lower, upper = variable.owner.inputs[-2:]
            typical = pt.switch(pt.isinf(upper - lower), typical, (lower + upper) / 2)
        return interpret([], [typical])()[0]


def _allows(term: PriorTerm, values: Array) -> Array:
    """Which values have density on both sides of them."""
    if term.prior.joint is not None:
        return np.asarray(term.prior.joint.allows(values - _MARGIN))
    if written := written_density(term.prior):
        return np.isfinite(values) & (values - _MARGIN > written.lower)

    import pymc as pm

    try:
        with _building():
            variable = _variable(term)
            shape = (-1,) * variable.ndim
            sides = [_logp(variable, (values + step).reshape(shape)) for step in (-_MARGIN, _MARGIN)]
            below, above = interpret([], sides)()
            return np.isfinite(below + above)
    except pm.logprob.utils.ParameterValueError as error:
        raise ValueError(f"The prior of '{term.label}' is not a proper one: it needs {error}.") from error


def _variable(term: PriorTerm) -> Tensor:
    """A term's prior as one of PyMC's random variables."""
    import pymc as pm

    if term.variable is not None:
        return term.variable
    if term.prior.distribution not in DISTRIBUTIONS:
        raise ValueError(
            f"The prior of '{term.label}', {term.prior.distribution}, is not one that a file can hold, and this needs "
            "it. Fit the model again."
        )
    name = term.prior.distribution
    parameters = dict(term.prior.parameters)
    if not name.startswith(TRUNCATED):
        return getattr(pm, name).dist(**parameters, shape=len(term.entries))
    limits = {side: parameters.pop(side) for side in ("lower", "upper")}
    untruncated = getattr(pm, name.removeprefix(TRUNCATED)).dist(**parameters)
    finite = {side: limit for side, limit in limits.items() if np.isfinite(limit).any()}
    return pm.Truncated.dist(untruncated, **finite, shape=len(term.entries))


def _log_density(term: PriorTerm, values: Tensor) -> Tensor:
    if term.prior.joint is not None:
        return joint_log_density(values, term.prior.joint)
    if written := written_density(term.prior):
        return written.log_density(values, term.prior)
    variable = _variable(term)
    if not variable.ndim:
        values = values[0]
    return stable_form(lambda point: _logp(variable, point), values)


def _logp(variable: Tensor, values: Any) -> Tensor:
    """PyMC's log-density. That of a mixture may read the shape of a component's draw, which needs no draw."""
    import pymc as pm

    density = pm.logp(variable, values)
    draws = [node.default_output() for node in compat.toposort([density]) if isinstance(node.op, RandomVariable)]
    blanks = {draw: pt.zeros(draw.type.shape, draw.dtype) for draw in draws if None not in draw.type.shape}
    return clone_replace(density, blanks) if blanks else density


def _is_possible(table: ParameterTable, values: Array) -> bool:
    """Whether some reported values have SDs above zero, and stand for a finite θ."""
    with np.errstate(all="ignore"):
        sds = values[table.roles == "sd"]
        return bool((sds > 0).all() and np.isfinite(table.unreport(values)).all())

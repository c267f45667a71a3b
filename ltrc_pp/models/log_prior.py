"""Priors as a function of θ, for a fit that finds the posterior mode. PyMC is imported on first use."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.models.evaluator import Function, interpret, stable_form
from ltrc_pp.models.families import Tensor
from ltrc_pp.models.marker import Parameter, split
from ltrc_pp.models.operations import BUILDING
from ltrc_pp.models.structure import Structure

# The distributions that a file can name, with the arguments of `.dist()` in the order in which their nodes hold them.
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


class Prior(NamedTuple):
    """A PyMC distribution by name."""

    distribution: str
    parameters: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"{self.distribution}({', '.join(f'{name}={_show(value)}' for name, value in self.parameters.items())})"


class Term(NamedTuple):
    """The prior of some reported parameters."""

    label: str
    entries: Array  # their places in `Structure.report`
    prior: Prior
    variable: Tensor | None = None  # for a distribution that is not among `DISTRIBUTIONS`


@dataclass(frozen=True, eq=False)
class LogPrior:
    """The log-density of coefficients, correlations, the logarithms of SDs, and the families' parameters as θ has them.

    On that scale no SD of zero can be a mode, and with `eta` above 1 no singular Σ can.
    """

    structure: Structure
    terms: tuple[Term, ...]
    eta: float  # of the LKJ distribution

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The log-density, up to a constant, and its gradient."""
        value, slope = self._separate(theta)
        if self.eta == 1:
            return float(value), slope
        factor, slope = self.structure.unpack(theta).factor, slope.copy()
        if not np.isfinite(volume := np.linalg.slogdet(factor)[1]):
            return -np.inf, slope
        variances = np.sum(factor**2, axis=1)
        bend = np.linalg.inv(factor).T - factor / variances[:, None]
        slope[self.structure.places.factor] += 2 * (self.eta - 1) * bend.ravel()
        return float(value + (self.eta - 1) * (2 * volume - np.log(variances).sum())), slope

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_separate"}

    def inside(self, theta: Array) -> Array:
        """θ, with what a prior rules out, or has on its edge, moved to a typical value of that prior."""
        from pymc.distributions.distribution import support_point

        values = self.structure.report(theta)
        for term in self.terms:
            own = values[term.entries]
            if not (allowed := _allows(term, own)).all():
                with _building():
                    own = np.where(allowed, own, interpret([], [support_point(_variable(term))], False)()[0])
                values[term.entries] = own
                if not _allows(term, own).all() or not _is_possible(self.structure, values):
                    raise ValueError(f"The prior of '{term.label}', {term.prior}, is not a proper one for it.")
        return self.structure.unreport(values)

    @cached_property
    def _separate(self) -> Function:
        """θ → all but the correlations' part, and its gradient."""
        with _building():
            values = _reported(self.structure, theta := pt.dvector())
            total = pt.log(values[_sds(self.structure)]).sum()
            total += sum(each.log_slope(own) for each, own in _extras(self.structure, theta))
            total += sum(_log_density(term, values[term.entries]).sum() for term in self.terms)
            return interpret([theta], [total, pt.grad(total, theta)], stabilize=True)


@contextmanager
def _building() -> Iterator[None]:
    with BUILDING, pytensor.config.change_flags(floatX="float64", cxx="", mode="FAST_COMPILE"):
        yield


def _allows(term: Term, values: Array) -> Array:
    """Which values have density on both sides of them."""
    import pymc as pm

    variable = _variable(term)
    try:
        with _building():
            sides = [pm.logp(variable, (values + step).reshape((-1,) * variable.ndim)) for step in (-1e-9, 1e-9)]
            return np.isfinite(sum(interpret([], sides, False)()))
    except pm.logprob.utils.ParameterValueError as error:
        raise ValueError(f"The prior of '{term.label}' is not a proper one: it needs {error}.") from error


def _variable(term: Term) -> Tensor:
    import pymc as pm

    if term.variable is not None:
        return term.variable
    if term.prior.distribution not in DISTRIBUTIONS:
        raise ValueError(
            f"The prior of '{term.label}', {term.prior.distribution}, is not one that a file can hold, and this needs "
            "it. Fit the model again."
        )
    return getattr(pm, term.prior.distribution).dist(**term.prior.parameters, shape=len(term.entries))


def _log_density(term: Term, values: Tensor) -> Tensor:
    import pymc as pm

    variable = _variable(term)
    return stable_form(lambda own: pm.logp(variable, own), values if variable.ndim else values[0])


def _reported(structure: Structure, theta: Tensor) -> Tensor:
    """`Structure.report` as a tensor, with zeros for the correlations."""
    parts = structure.unpack(theta)
    extras = [value[None] for each, own in _extras(structure, theta) for value in each.from_link(own)]
    terms = [own[: cause.terms] for cause, own in zip(structure.causes, parts.hazards)]
    baselines = [own[cause.terms :] for cause, own in zip(structure.causes, parts.hazards)]
    sd, pairs = pt.sqrt(pt.square(parts.factor).sum(axis=1)), np.zeros(np.triu(structure.correlated, 1).sum())
    return pt.concatenate([*terms, *parts.coefs, *extras, sd, pairs, *baselines])


def _extras(structure: Structure, theta: Tensor) -> list[tuple[Parameter, list[Tensor]]]:
    """The families' parameters and b's, each with its entries in θ."""
    return [pair for group in zip(structure.extras, structure.unpack(theta).extras) for pair in split(*group)]


def _sds(structure: Structure) -> Array:
    """The places of Σ's standard deviations among the reported parameters."""
    baselines = sum(len(cause.products) - cause.terms for cause in structure.causes)
    return structure.places.factor.start - baselines + np.arange(structure.effects)


def _is_possible(structure: Structure, values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool((values[_sds(structure)] > 0).all() and np.isfinite(structure.unreport(values)).all())


def _show(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"[{', '.join(map(_show, value))}]" if np.ndim(value) else f"{value:.3g}"

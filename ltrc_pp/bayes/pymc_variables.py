"""PyMC variables for the parameters and the random effects, sampled in coordinates in which NUTS mixes well.

The transforms change how the sampler moves and nothing else: each variable has its stated prior, in the user's units.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.link import Rising
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import ORDERED


class Whitened(Transform):
    """A vector as its estimate plus a root of the estimate's covariance times what is sampled."""

    name = "whitened"

    def __init__(self, centre: Array, covariance: Array) -> None:
        scale = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
        self.centre, self.root = centre, scale[:, None] * np.linalg.cholesky(correlation)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + (self.root * value).sum(axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (np.linalg.inv(self.root) * (value - self.centre)).sum(axis=-1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(np.diag(self.root))


class Shrunk(Transform):
    """A normal vector as its mean given the data and its SDs, plus its SDs given them times what is sampled.

    That is the centred form where the data say much, and the non-centred one where they say little. The data are
    taken as a quadratic in each entry, with this `information`, and with this `score` at zero.
    """

    name = "shrunk"

    def __init__(self, information: Array, score: Array) -> None:
        self.information, self.score = information, score

    def _moments(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        mu, sigma = inputs[-2:]
        shrinkage = 1 / (1 + self.information * sigma**2)
        return (mu + self.score * sigma**2) * shrinkage, sigma * pt.sqrt(shrinkage)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return mean + sd * value

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return (value - mean) / sd

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self._moments(inputs)[1])


def shrunk(estimate: Array, variance: Array, precision: Array | float) -> Shrunk:
    """The transform for entries with these estimates and variances under a prior of this precision."""
    information = np.maximum(1 / variance - precision, 0)
    return Shrunk(information, (information + precision) * estimate)


class GivenMeasurements(Transform):
    """u as its mean given the measurements, plus an upper-triangular root of its covariance times what is sampled.

    The mean and the root's columns are the last inputs of the variable that are matrices of floats.
    """

    name = "whitened"

    def __init__(self, size: int) -> None:
        self.size = size

    def _frame(self, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        matrices = [each for each in inputs if getattr(each, "ndim", 0) == 2 and each.dtype.startswith("float")]
        return matrices[-1 - self.size :]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, *columns = self._frame(inputs)
        return mean + sum(column * value[:, index, None] for index, column in enumerate(columns))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, *columns = self._frame(inputs)
        rest, solved = value - mean, []
        for index in reversed(range(self.size)):
            solved.append(rest[:, index] / columns[index][:, index])
            rest = rest - columns[index] * solved[-1][:, None]
        return pt.stack(solved[::-1], axis=1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(pt.stack([column[:, index] for index, column in enumerate(self._frame(inputs)[1:])], axis=1))


@dataclass(frozen=True)
class Priors:
    """The default priors, and the user's replacements by variable name or by label."""

    defaults: Mapping[str, Prior]
    given: Mapping[str, Any]

    def replaces(self, variable: Variable) -> bool:
        """Whether the user has set any of a variable's prior."""
        return any(name in self.given for name in (variable.name, *variable.labels))

    def create(self, variable: Variable, transform: Transform | None = None) -> Tensor:
        """Add a variable to the current model. The transform is for its default prior alone."""
        if variable.dim is not None and not variable.terms:
            return pt.zeros(0)
        if variable.transform == ORDERED:
            return self._create_ordered(variable)
        if isinstance(rising := variable.transform, Rising):
            rises = pm.Dirichlet(f"{variable.name}_rises", np.ones(rising.count + 1))
            values = rising.low + (rising.high - rising.low) * pt.cumsum(rises)[:-1]
            return pm.Deterministic(variable.name, values, dims=variable.dim)
        distribution, parameters = getattr(pm, self.defaults[variable.name][0]), self.defaults[variable.name][1]
        if not self.replaces(variable):
            options = {"default_transform": transform} if transform else {}
            return distribution(variable.name, **parameters, dims=variable.dim, **options)
        whole = self.given.get(variable.name)
        if variable.dim is None or self.given.keys().isdisjoint(variable.labels):
            return register(variable, whole)
        # A prior that is no single distribution is made for all entries, and stands for those without their own.
        is_single = whole is None or getattr(whole, "ndim", None) == 0
        rest, entries = None if is_single else register(variable._replace(name=f"{variable.name}_rest"), whole), []
        for index, label in enumerate(variable.labels):
            own = {name: np.broadcast_to(value, len(variable.terms))[index] for name, value in parameters.items()}
            if rest is None or label in self.given:
                prior = self.given.get(label, distribution.dist(**own) if whole is None else whole)
                entries.append(register(Variable(f"{variable.name}_{index}", variable.role), prior))
            else:
                entries.append(rest[index])
        return pm.Deterministic(variable.name, pt.stack(entries), dims=variable.dim)

    def _create_ordered(self, variable: Variable) -> Tensor:
        """Thresholds, whose prior is restricted to values that rise."""
        default, ordered = self.defaults[variable.name].parameters, pm.distributions.transforms.ordered
        if variable.name in self.given:
            return register(variable, self.given[variable.name], transform=ordered, initval=default["mu"])
        return pm.Normal(variable.name, **default, dims=variable.dim, transform=ordered)

    def of_distribution(self, distribution: Callable[..., Tensor] | None) -> list[Tensor]:
        """Add the variables that a user's distribution of the random effects asks for."""
        names = hyperparameters(distribution)
        if missing := [name for name in names if name not in self.given]:
            raise ValueError(f"The distribution of the random effects needs a prior for {missing[0]!r} in `priors`.")
        return [register(Variable(name, "parameter"), self.given[name]) for name in names]

    def eta(self, name: str = "random_corr") -> float:
        """The parameter of some correlations' LKJ prior; 1 if there are none."""
        if name not in self.defaults:
            return 1.0
        eta = self.given.get(name, self.defaults[name].parameters["eta"])
        if not isinstance(eta, int | float) or not 0 < eta < np.inf:
            raise ValueError(f"The prior of '{name}' is LKJ. Give its eta, a positive number; 1 is uniform.")
        return eta

    def correlation_root(self, variable: Variable, correlated: Array) -> Tensor:
        """The Cholesky factor of an LKJ correlation matrix in each block, built from partial correlations."""
        size, pairs = len(correlated), np.argwhere(np.triu(correlated, 1))
        if not len(pairs):
            return pt.eye(size)
        eta = self.eta(variable.name)
        shape = np.array([eta + (correlated[first, first:].sum() - 2) / 2 for first, _ in pairs])
        partial = 2 * pm.Beta(variable.name.replace("_", "_partial_"), shape, shape, dims=variable.dim) - 1
        place, rows = {(first, second): index for index, (first, second) in enumerate(pairs)}, []
        for row in range(size):
            entries, left = [pt.zeros(())] * size, pt.ones(())
            for column in np.flatnonzero(correlated[row, :row]):
                entries[column] = left * partial[place[column, row]]
                left = left * pt.sqrt(1 - partial[place[column, row]] ** 2)
            entries[row] = left
            rows.append(pt.stack(entries))
        pm.Deterministic(variable.name, pt.stack([(rows[i] * rows[j]).sum() for i, j in pairs]), dims=variable.dim)
        return pt.stack(rows)


def register(variable: Variable, prior: Any, **options: Any) -> Tensor:
    """Add a variable whose prior is a `.dist()`, or is made by a function of the name and the dims."""
    if callable(prior) and not isinstance(prior, type):
        return prior(variable.name, variable.dim)
    if getattr(getattr(getattr(prior, "owner", None), "op", None), "ndim_supp", None) is None:
        raise TypeError(f"The prior of '{variable.name}' must be a distribution such as pm.Normal.dist(0, 1).")
    size = (len(variable.terms),) if variable.dim is not None and prior.owner.op.ndim_supp == 0 else ()
    if prior.ndim > (variable.dim is not None) or prior.type.shape not in [(), (None,), (1,), (len(variable.terms),)]:
        raise ValueError(f"The prior of '{variable.name}' must have one value, or one for each of {variable.labels}.")
    return pm.modelcontext(None).register_rv(
        change_dist_size(prior, size), variable.name, dims=variable.dim and (variable.dim,), **options
    )


def hyperparameters(distribution: Callable[..., Tensor] | None) -> list[str]:
    """The variables that a distribution of the random effects asks for by its arguments."""
    return [f"random_{name}" for name in open_arguments(distribution)] if distribution else []


def standardized_effects(
    frame: Tensor, size: int, shapes: list[Tensor], density: Callable[..., Tensor], **draws: Any
) -> Tensor:
    """Add u, where b = Lu. `density(u, *shapes)` is for each entry or for each subject, and `draws` go to PyMC."""

    def by_entry(value: Tensor, *inputs: Tensor) -> Tensor:
        result = density(value, *inputs[: len(shapes)])
        return result if result.ndim == 2 else pt.zeros_like(value) + result[:, None] / size

    return pm.CustomDist(
        "random_standardized",
        *shapes,
        *(frame[:, :, index] for index in range(1 + size)),
        logp=by_entry,
        support_point=lambda rv, shape, *inputs: inputs[len(shapes)],
        default_transform=GivenMeasurements(size),
        dims=("subject", "random_effect"),
        **draws,
    )


def effects_from_pymc(frame: Tensor, size: int, make: Callable[..., Tensor], shapes: list[Tensor]) -> Tensor:
    """Add u with PyMC's distribution `make(*shapes)`."""

    def draw(*inputs: Tensor) -> Tensor:
        own, shape = make(*inputs[: len(shapes)]), inputs[len(shapes)].shape
        return change_dist_size(own, tuple(shape[axis] for axis in range(2 - own.owner.op.ndim_supp)))

    return standardized_effects(frame, size, shapes, lambda value, *own: pm.logp(make(*own), value), dist=draw)


def effects_from_model(frame: Tensor, distribution: Distribution, entries: Tensor) -> Tensor:
    """Add u with the model's own distribution, whose parameters have these entries in θ."""
    size, count = distribution.size, len(distribution.first)
    if make := distribution.pymc_twin():
        return effects_from_pymc(frame, size, make, list(distribution.shapes(entries).values()))

    def density(value: Tensor, *own: Tensor) -> Tensor:
        joined = pt.stack([each.ravel()[0] for each in own]) if own else pt.zeros(0)
        return distribution.log_density(value.T[:, :, None], **distribution.shapes(joined))[:, 0]

    def draw(*inputs: Array, rng: np.random.Generator, size: Any) -> Array:
        shapes = distribution.shapes(np.array([np.ravel(each)[0] for each in inputs[:count]]))
        return distribution.draw(rng, (distribution.size, len(inputs[count]), 1), **shapes)[:, :, 0].T

    return standardized_effects(frame, size, [entries[index] for index in range(count)], density, random=draw)

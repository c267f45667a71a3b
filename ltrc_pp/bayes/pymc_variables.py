"""PyMC variables for the parameters and the random effects, sampled in coordinates in which NUTS mixes well.

The transforms change how the sampler moves and nothing else: each variable has its stated prior, in the user's units.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import NEEDS_KNOWN_EFFECTS, USERS_EFFECTS
from ltrc_pp.bayes.priors import ChosenPriors, lkj_shapes
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.link import Rising
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.prior import JointNormal
from ltrc_pp.models.parameters.transforms import ORDERED
from ltrc_pp.models.prior_densities import on_normal_scale

# What is added to the diagonal of a correlation matrix, so that it has a Cholesky factor.
_JITTER = 1e-10


class Whitened(Transform):
    """A vector as its estimate plus a root of the estimate's covariance times what is sampled."""

    name = "whitened"

    def __init__(self, centre: Array, covariance: Array) -> None:
        sds = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(sds, sds) + _JITTER * np.eye(len(sds))
        self.centre = centre
        self.root = sds[:, None] * np.linalg.cholesky(correlation)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + (self.root * value).sum(axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (np.linalg.inv(self.root) * (value - self.centre)).sum(axis=-1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(np.diag(self.root))

    def of_entry(self, index: int) -> "Rescaled":
        """The transform for one entry alone."""
        return Rescaled(self.centre[index], float(np.linalg.norm(self.root[index])))


class Rescaled(Transform):
    """A number as its estimate plus its standard error times what is sampled."""

    name = "whitened"

    def __init__(self, centre: float, sd: float) -> None:
        self.centre = centre
        self.sd = sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + self.sd * value

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) / self.sd

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(self.sd)


class WhitenedAbove(Whitened):
    """The same, bent by a softplus within an SD or so of each entry's floor, so that it stays above that."""

    def __init__(self, centre: Array, covariance: Array, floors: Array) -> None:
        super().__init__(centre, covariance)
        self.is_bounded = np.isfinite(floors)
        self.floors = np.where(self.is_bounded, floors, 0.0)
        self.sds = np.sqrt(np.diag(covariance))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        straight = super().backward(value)
        bent = self.floors + self.sds * pt.softplus((straight - self.floors) / self.sds)
        return pt.switch(self.is_bounded, bent, straight)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        height = pt.switch(self.is_bounded, (value - self.floors) / self.sds, 1.0)
        straight = self.floors + self.sds * (height + pt.log1mexp(-height))
        return super().forward(pt.switch(self.is_bounded, straight, value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_slopes = -pt.softplus((self.floors - super().backward(value)) / self.sds)
        return super().log_jac_det(value) + pt.switch(self.is_bounded, log_slopes, 0.0)


class Shrunk(Transform):
    """A normal vector as its mean given the data and its SDs, plus its SDs given them times what is sampled.

    That is the centred form where the data say much, and the non-centred one where they say little. The data are
    taken as a quadratic in each entry, with this `information`, and with this `score` at zero.
    """

    name = "shrunk"

    def __init__(self, information: Array, score: Array) -> None:
        self.information = information
        self.score = score

    def _moments(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Each entry's mean and SD given the data. The last inputs of a normal variable are those of its prior."""
        mu, sigma = inputs[-2:]
        shrinkage = 1 / (1 + self.information * sigma**2)
        mean = (mu + self.score * sigma**2) * shrinkage
        return mean, sigma * pt.sqrt(shrinkage)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return mean + sd * value

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return (value - mean) / sd

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, sd = self._moments(inputs)
        return pt.zeros_like(value) + pt.log(sd)


def shrunk(estimate: Array, variance: Array, precision: Array | float) -> Shrunk:
    """The transform for entries with these estimates and variances under a prior of this precision."""
    information = np.maximum(1 / variance - precision, 0)
    return Shrunk(information, score=(information + precision) * estimate)


class GivenMeasurements(Transform):
    """u as its mean given the measurements, plus an upper-triangular root of its covariance times what is sampled."""

    name = "whitened"

    def __init__(self, size: int) -> None:
        self.size = size

    def _frame(self, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        """The mean and the root's columns, (n, q) each: the variable's last inputs that are matrices of floats."""
        matrices = [tensor for tensor in inputs if getattr(tensor, "ndim", 0) == 2 and tensor.dtype.startswith("float")]
        return matrices[-1 - self.size :]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, *columns = self._frame(inputs)
        return mean + sum(column * value[:, index, None] for index, column in enumerate(columns))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """By back-substitution."""
        mean, *columns = self._frame(inputs)
        remainder = value - mean
        solved: list[Tensor] = []
        for index in reversed(range(self.size)):
            entry = remainder[:, index] / columns[index][:, index]
            remainder = remainder - columns[index] * entry[:, None]
            solved.insert(0, entry)
        return pt.stack(solved, axis=1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, *columns = self._frame(inputs)
        diagonal = [column[:, index] for index, column in enumerate(columns)]
        return pt.log(pt.stack(diagonal, axis=1))


@dataclass(frozen=True)
class Priors(ChosenPriors):
    """The chosen priors as variables of one PyMC model."""

    created: dict[str, Tensor] = field(default_factory=dict)  # the variables so far, by name
    # By variable, the random variables and the potentials that the user's priors have added for it.
    added: dict[str, list[Tensor]] = field(default_factory=dict)

    def create(self, variable: Variable, transform: Whitened | None = None) -> Tensor:
        """Add a variable to the current model. The transform serves any prior that has none of its own."""
        self.created[variable.name] = self._create(variable, transform)
        return self.created[variable.name]

    def _create(self, variable: Variable, transform: Whitened | None) -> Tensor:
        if variable.dim is not None and not variable.terms:
            return pt.zeros(0)
        if variable.transform == ORDERED:
            return self._create_ordered(variable)
        if isinstance(variable.transform, Rising):
            return _create_rising(variable, variable.transform)
        if not self.replaces(variable):
            return self._create_default(variable, transform)
        if variable.dim is None or self.given.keys().isdisjoint(variable.labels):
            return self._register(variable.name, variable, self.given[variable.name], whitened=transform)
        entries = self._given_entries(variable, transform)
        entries |= self._default_entries(variable, entries, transform)
        return pm.Deterministic(
            variable.name, pt.stack([entries[index] for index in sorted(entries)]), dims=variable.dim
        )

    def create_given(self, variable: Variable) -> None:
        """Add only those of a variable's entries whose priors the user has set."""
        if self.keeps_default(variable).any():
            self._given_entries(variable, transform=None)
        else:
            self.create(variable)

    def given_part(self, joint: JointNormal, replaced: Sequence[Tensor] = ()) -> Tensor | Array:
        """What R times the own entries of a joint prior has for its mean. `replaced` are any entries that it lacks."""
        at_centre = joint.own_root @ joint.centre[joint.is_own]
        others = [pt.atleast_1d(value) for value in (*replaced, *(self.created[name] for name in joint.given))]
        if not others:
            return at_centre
        is_other = ~joint.is_own
        moves = on_normal_scale(pt.concatenate(others), joint.is_logged[is_other]) - joint.centre[is_other]
        return at_centre - times(joint.root[:, is_other], moves)

    def _create_default(self, variable: Variable, transform: Whitened | None) -> Tensor:
        default = self.defaults[variable.name]
        joint = default.joint
        options = {"default_transform": transform} if transform else {}
        if joint is not None and joint.is_correlated and not joint.given:
            return _correlated_normal(variable, joint, **options)
        parameters = dict(default.parameters)
        if joint is not None:
            means = self.given_part(joint) / np.diag(joint.own_root)
            parameters["mu"] = means if variable.dim else means[0]
        return getattr(pm, default.distribution)(variable.name, **parameters, dims=variable.dim, **options)

    def _given_entries(self, variable: Variable, transform: Whitened | None) -> dict[int, Tensor]:
        """By place, the entries of a vector that have priors of their own, or else the user's for the vector."""
        of_vector = self.given.get(variable.name)
        rest = None
        if of_vector is not None and getattr(of_vector, "ndim", None) != 0:
            # A prior that is no single distribution is made for all entries, and stands for those without their own.
            rest = self._register(variable.name, variable._replace(name=f"{variable.name}_rest"), of_vector)
        entries = {}
        for index, label in enumerate(variable.labels):
            scalar = Variable(f"{variable.name}_{index}", variable.role)
            rescaled = transform and transform.of_entry(index)
            if label in self.given:
                entries[index] = self._register(variable.name, scalar, self.given[label], whitened=rescaled)
            elif rest is not None:
                entries[index] = rest[index]
            elif of_vector is not None:
                entries[index] = self._register(variable.name, scalar, of_vector, whitened=rescaled)
        return entries

    def _default_entries(
        self, variable: Variable, replaced: Mapping[int, Tensor], transform: Whitened | None
    ) -> dict[int, Tensor]:
        """By place, its other entries. Under a joint prior each is given the replaced ones, and those after it."""
        places = np.flatnonzero(self.keeps_default(variable)).tolist()
        if not places:
            return {}
        default = self.default_of_rest(variable)
        joint = default.joint

        def add(index: int, **parameters: Any) -> Tensor:
            options = {"default_transform": transform.of_entry(index)} if transform else {}
            return getattr(pm, default.distribution)(f"{variable.name}_{index}", **parameters, **options)

        entries: dict[int, Tensor] = {}
        if joint is None:
            for row, index in enumerate(places):
                parameters = {name: values[row] for name, values in default.parameters.items()}
                entries[index] = add(index, **parameters)
            return entries

        root = joint.own_root
        means = self.given_part(joint, list(replaced.values()))
        for row, index in reversed(list(enumerate(places))):
            later = [later for later in range(row + 1, len(places)) if root[row, later]]
            mean = means[row] - sum(root[row, column] * entries[places[column]] for column in later)
            entries[index] = add(index, mu=mean / root[row, row], sigma=1 / abs(root[row, row]))
        return entries

    def _register(self, owner: str, variable: Variable, prior: Any, **options: Any) -> Tensor:
        """Add a variable under a user's prior, and note all that this adds as being for the `owner`."""
        model = pm.modelcontext(None)
        before = {*model.free_RVs, *model.potentials}
        values = register(variable, prior, **options)
        new = [part for part in (*model.free_RVs, *model.potentials) if part not in before]
        self.added.setdefault(owner, []).extend(new)
        return values

    def _create_ordered(self, variable: Variable) -> Tensor:
        """Thresholds, whose prior is restricted to values that rise."""
        default = self.defaults[variable.name]
        ordered = pm.distributions.transforms.ordered
        sigma = default.parameters["sigma"]
        rising = sigma * np.linspace(-0.5, 0.5, len(sigma))
        if variable.name in self.given:
            start = default.parameters["mu"] + rising
            return self._register(variable.name, variable, self.given[variable.name], transform=ordered, initval=start)
        return pm.CustomDist(
            variable.name,
            default.parameters["mu"] if default.joint is None else sigma * self.given_part(default.joint),
            logp=lambda values, mu: pm.logp(pm.Normal.dist(mu, sigma), values),
            dist=lambda mu, size: pt.sort(pm.Normal.dist(mu, sigma, size=size)),
            support_point=lambda rv, size, mu: mu + rising,
            class_name="RisingNormal",
            dims=variable.dim,
            transform=ordered,
        )

    def of_distribution(self, distribution: Callable[..., Tensor] | None) -> list[Tensor]:
        """Add the variables that a user's distribution of the random effects asks for."""
        names = hyperparameters(distribution)
        for name in names:
            if name not in self.given:
                raise ValueError(f"The distribution of the random effects needs a prior for {name!r} in `priors`.")
        return [self._register(name, Variable(name, role="parameter"), self.given[name]) for name in names]

    def correlation_root(self, variable: Variable, correlated: Array) -> Tensor:
        """The Cholesky factor of a correlation matrix that is LKJ in each block of the effects that may correlate.

        What is sampled are partial correlations.
        """
        pairs = np.argwhere(np.triu(correlated, 1))
        if not len(pairs):
            return pt.eye(len(correlated))
        shape = lkj_shapes(correlated, self.eta(variable.name))
        partials = 2 * pm.Beta(variable.name.replace("_", "_partial_"), shape, shape, dims=variable.dim) - 1
        rows = _cholesky_rows(partials, pairs, correlated)
        correlations = [(rows[first] * rows[second]).sum() for first, second in pairs]
        pm.Deterministic(variable.name, pt.stack(correlations), dims=variable.dim)
        return pt.stack(rows)


def times(matrix: Array, vector: Tensor) -> Tensor:
    """Compilers do best without matrix products here."""
    return (matrix * vector).sum(axis=1)


def _correlated_normal(variable: Variable, joint: JointNormal, **options: Any) -> Tensor:
    """Add a vector by the root of its precision. `pm.MvNormal` would square that, and lose half of the digits."""
    log_constants = np.log(np.abs(np.diag(joint.root)) / np.sqrt(2 * np.pi))

    def given_later_entries(values: Tensor, centre: Tensor) -> Tensor:
        return log_constants - pt.sqr(times(joint.root, values - centre)) / 2

    def drawn(centre: Tensor, size: Tensor) -> Tensor:
        normal = pm.Normal.dist(pt.zeros_like(centre), size=size)
        return centre + (joint.spread * normal[..., None, :]).sum(axis=-1)

    return pm.CustomDist(
        variable.name,
        joint.centre,
        logp=given_later_entries,
        dist=drawn,
        support_point=lambda rv, size, centre: centre,
        class_name="CorrelatedNormal",
        dims=variable.dim,
        **options,
    )


def unit_normal(name: str, mean: Tensor, joint: JointNormal, transform: WhitenedAbove, dims: str | None) -> Tensor:
    """Add R times the entries of a joint prior, which is normal with SDs of 1, above any floors."""
    share_cut_off = joint.shares_cut_off

    def log_density(values: Tensor, mean: Tensor) -> Tensor:
        inside = pm.logp(pm.Normal.dist(mean, 1.0), values) - np.log1p(-share_cut_off)
        return pt.switch(values >= joint.floors, inside, -np.inf)

    def drawn(mean: Tensor, size: Tensor) -> Tensor:
        return mean + np.sqrt(2) * pt.erfinv(2 * pm.Uniform.dist(share_cut_off, 1.0, size=size) - 1)

    return pm.CustomDist(
        name,
        mean,
        logp=log_density,
        dist=drawn,
        support_point=lambda rv, size, mean: transform.backward(pt.zeros(len(joint.root))),
        class_name="UnitNormal",
        default_transform=transform,
        shape=len(joint.root),
        dims=dims,
    )


def _create_rising(variable: Variable, rising: Rising) -> Tensor:
    """Values that rise between two bounds, with every division of that range equally likely."""
    rises = pm.Dirichlet(f"{variable.name}_rises", np.ones(rising.count + 1))
    values = rising.low + (rising.high - rising.low) * pt.cumsum(rises)[:-1]
    return pm.Deterministic(variable.name, values, dims=variable.dim)


def _cholesky_rows(partials: Tensor, pairs: Array, correlated: Array) -> list[Tensor]:
    """The rows of a correlation matrix's Cholesky factor, from the partial correlation of each of some pairs."""
    place = {(first, second): index for index, (first, second) in enumerate(pairs)}
    rows = []
    for row in range(len(correlated)):
        entries = [pt.zeros(())] * len(correlated)
        length_left = pt.ones(())
        for column in np.flatnonzero(correlated[row, :row]):
            entries[column] = length_left * partials[place[column, row]]
            length_left = length_left * pt.sqrt(1 - partials[place[column, row]] ** 2)
        entries[row] = length_left
        rows.append(pt.stack(entries))
    return rows


def register(variable: Variable, prior: Any, whitened: Transform | None = None, **options: Any) -> Tensor:
    """Add a variable whose prior is a `.dist()`, or is made by a function of the name and the dims.

    It is sampled as `whitened` if its entries are independent and may be any number.
    """
    if callable(prior) and not isinstance(prior, type):
        return _named(variable, prior(variable.name, variable.dim))
    try:
        is_univariate = prior.owner.op.ndim_supp == 0
    except AttributeError:
        raise TypeError(
            f"The prior of '{variable.name}' must be a distribution such as pm.Normal.dist(0, 1)."
        ) from None
    dims = () if variable.dim is None else (variable.dim,)
    allowed_shapes = [(), (None,), (1,), (len(variable.terms),)]
    if prior.ndim > len(dims) or prior.type.shape not in allowed_shapes:
        raise ValueError(f"The prior of '{variable.name}' must have one value, or one for each of {variable.labels}.")
    if whitened is not None and is_univariate and not compat.has_default_transform(prior):
        options["default_transform"] = whitened
    size = (len(variable.terms),) if dims and is_univariate else ()
    model = pm.modelcontext(None)
    return model.register_rv(change_dist_size(prior, size), variable.name, dims=dims or None, **options)


def _named(variable: Variable, values: Any) -> Tensor:
    """What a user's function has made for a variable, under its name and with its dim."""
    dims = () if variable.dim is None else (variable.dim,)
    shape = () if variable.dim is None else (len(variable.terms),)
    is_a_tensor = isinstance(values, pt.TensorVariable)
    if not is_a_tensor or values.ndim != len(dims) or values.type.shape not in (shape, (None,)):
        raise ValueError(
            f"The function for the prior of '{variable.name}' must return a variable of the model, or an expression "
            f"of some, with the shape {shape}."
        )
    model = pm.modelcontext(None)
    if variable.name not in model.named_vars:
        return pm.Deterministic(variable.name, values, dims=dims or None)
    if model[variable.name] is not values:
        raise ValueError(
            f"The function for the prior of '{variable.name}' gives that name to one variable and returns another. "
            "Give the first another name."
        )
    if dims:
        model.named_vars_to_dims[variable.name] = dims
    return values


def hyperparameters(distribution: Callable[..., Tensor] | None) -> list[str]:
    """The variables that a distribution of the random effects asks for by its arguments."""
    if distribution is None:
        return []
    return [f"random_{name}" for name in open_arguments(distribution)]


class PymcEffects(Distribution):
    """The distribution of u that a user's function gives as one of PyMC's, which only the PyMC model can use.

    The function's arguments are no part of θ. They are variables with the user's priors, and may have any shape.
    """

    name = USERS_EFFECTS

    def __init__(self, size: int, function: Callable[..., Tensor], priors: Priors) -> None:
        super().__init__(size)
        self.function = function
        self.priors = priors

    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        raise NotImplementedError(NEEDS_KNOWN_EFFECTS)

    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        raise NotImplementedError(NEEDS_KNOWN_EFFECTS)

    def pymc_twin(self) -> Callable[..., Tensor]:
        return self.function

    def twin_arguments(self, entries: Tensor) -> list[Tensor]:
        """Add those variables to the current model."""
        return self.priors.of_distribution(self.function)


def effects_from_model(frame: Tensor, distribution: Distribution, entries: Tensor) -> Tensor:
    """Add u, where b = Lu, with the model's distribution, whose parameters have these entries in θ.

    `frame` (n, q, 1 + q) holds each subject's mean of u given the measurements, and then a root of its covariance.
    """
    twin = distribution.pymc_twin()
    if twin:
        return _effects_from_twin(frame, distribution.size, twin, distribution.twin_arguments(entries))
    count = len(distribution.first)

    # PyMC broadcasts each entry before it passes it on, so both functions take its first element.
    def log_density(u: Tensor, *broadcast: Tensor) -> Tensor:
        entries = pt.stack([entry.ravel()[0] for entry in broadcast]) if broadcast else pt.zeros(0)
        return distribution.log_density(u.T[:, :, None], **distribution.shapes(entries))[:, 0]

    def draw(*inputs: Array, rng: np.random.Generator, size: Any) -> Array:
        entries = np.array([np.ravel(entry)[0] for entry in inputs[:count]])
        subjects = len(inputs[count])
        u = distribution.draw(rng, (distribution.size, subjects, 1), **distribution.shapes(entries))
        return u[:, :, 0].T

    scalars = [entries[index] for index in range(count)]
    return _standardized_effects(frame, distribution.size, scalars, log_density, random=draw)


def _effects_from_twin(frame: Tensor, size: int, make: Callable[..., Tensor], shapes: list[Tensor]) -> Tensor:
    """Add u with PyMC's distribution `make(*shapes)`, which is that of each entry or of each subject's vector."""
    count = len(shapes)

    def log_density(u: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(make(*parameters), u)

    def resized(*inputs: Tensor) -> Tensor:
        rv = make(*inputs[:count])
        shape_of_u = inputs[count].shape
        independent_axes = range(2 - rv.owner.op.ndim_supp)
        return change_dist_size(rv, tuple(shape_of_u[axis] for axis in independent_axes))

    return _standardized_effects(frame, size, shapes, log_density, dist=resized)


def _standardized_effects(
    frame: Tensor, size: int, parameters: list[Tensor], log_density: Callable[..., Tensor], **how_to_draw: Any
) -> Tensor:
    """Add u as a `pm.CustomDist`, whose inputs are the parameters and then the columns of the frame.

    `log_density(u, *parameters)` is for each entry or for each subject. `how_to_draw` is its `dist` or its `random`.
    """
    count = len(parameters)

    def by_entry(u: Tensor, *inputs: Tensor) -> Tensor:
        density = log_density(u, *inputs[:count])
        if density.ndim == 2:
            return density
        return pt.zeros_like(u) + density[:, None] / size

    def mean_given_measurements(rv: Tensor, shape: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[count]

    columns = [frame[:, :, index] for index in range(1 + size)]
    return pm.CustomDist(
        "random_standardized",
        *parameters,
        *columns,
        logp=by_entry,
        support_point=mean_given_measurements,
        default_transform=GivenMeasurements(size),
        dims=("subject", "random_effect"),
        **how_to_draw,
    )

"""The shape of a model, which is all that its graph depends on, and where each parameter sits in the vector θ."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.formulas.hazards import MarkerTerm
from ltrc_pp.models.associations import Association
from ltrc_pp.models.families import Family, Tensor, is_built_in
from ltrc_pp.models.families.base import arguments_of
from ltrc_pp.models.marker import FREEDOM, Marker, Parameter, marker_of, split
from ltrc_pp.models.operations import BUILDING

FIRST_FREEDOM = 8.0  # the ν that heavy-tailed random effects start from
FIRST_FRAILTY = 0.5  # the SD that a frailty starts from


class Cause(NamedTuple):
    """The marker terms that each column of a hazard multiplies, and the designs that its rows hold."""

    products: tuple[tuple[MarkerTerm, ...], ...]
    paths: tuple[MarkerTerm, ...]
    terms: int  # the columns after these belong to a smooth baseline
    offsets: int
    frailty: int | None = None  # the place of its own among `Structure.spans`
    after: tuple[bool, ...] = ()  # marks the columns that are zero until an illness has happened


class Parameters(NamedTuple):
    """The parts of θ, in the user's units."""

    hazards: tuple[Any, ...]  # per cause: α, β and a smooth baseline's coefficients
    coefs: tuple[Any, ...]  # per marker: γ
    extras: tuple[Any, ...]  # per marker, its family's parameters on their link scales; then b's log ν
    factor: Any  # L, with Σ = LL'
    levels: Any  # per cause: added to η, so that the jumps are of ordinary size


@dataclass(frozen=True, eq=False)
class Structure:
    """Models with equal structures share their graphs, whatever their data."""

    markers: tuple[Marker, ...]
    causes: tuple[Cause, ...]
    associations: tuple[Association, ...]
    blocks: tuple[int, ...]  # random effects with the same number may correlate
    heavy: bool = False  # whether b has a multivariate t distribution, with Σ as its scale
    illnesses: tuple[tuple[int, ...], ...] = ()  # each `Interval`, followed by the causes whose hazards it changes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        # A user's function is known by the graph that it returns, since a notebook may redefine it under one name.
        markers = tuple((_family_identity(each), *astuple(replace(each, family=Family()))[1:]) for each in self.markers)
        own = tuple((each.name, _fingerprint(each.function, each.arguments)) for each in self.associations)
        return markers, self.causes, own, self.blocks, self.heavy, self.illnesses

    @property
    def has_own_code(self) -> bool:
        """Whether a user wrote one of the log-densities or associations."""
        return bool(self.associations) or any(not is_built_in(each.family) for each in self.markers)

    @property
    def extras(self) -> list[tuple[Parameter, ...]]:
        """The parameters in each of `Parameters.extras`."""
        return [marker.parameters for marker in self.markers] + [(FREEDOM,)] * self.heavy

    @property
    def is_gaussian(self) -> bool:
        """Whether all markers are."""
        return all(marker.is_gaussian for marker in self.markers)

    @property
    def is_conjugate(self) -> bool:
        """Whether b is normal given the measurements."""
        return self.is_gaussian and not self.heavy

    @property
    def markers_alone(self) -> "Structure":
        """The mixed model of the markers, with normal random effects."""
        return Structure(self.markers, (), (), self.blocks[: self.effects - self.frailties])

    @property
    def effects(self) -> int:
        """The number of random effects."""
        return len(self.blocks)

    @property
    def frailties(self) -> int:
        """The number of those that belong to a hazard. They come last."""
        return sum(cause.frailty is not None for cause in self.causes)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each marker's random effects are among all, and then each frailty."""
        return _slices([marker.random for marker in self.markers] + [1] * self.frailties)

    @property
    def correlated(self) -> Array:
        """Marks the entries of Σ that need not be zero."""
        return np.equal.outer(self.blocks, self.blocks)

    @cached_property
    def places(self) -> Parameters:
        """Where each part of θ is."""
        sizes = [len(cause.products) for cause in self.causes] + [marker.fixed for marker in self.markers]
        sizes += [marker.size for marker in self.markers] + [1] * self.heavy
        *rest, factor, levels = _slices([*sizes, self.effects**2, len(self.causes)])
        causes, both = len(self.causes), len(self.causes) + len(self.markers)
        return Parameters(tuple(rest[:causes]), tuple(rest[causes:both]), tuple(rest[both:]), factor, levels)

    @property
    def size(self) -> int:
        """The length of θ."""
        return int(self.places.levels.stop)

    def unpack(self, theta: Any) -> Parameters:
        """Split θ, an array or a tensor, into its parts. A second axis, with a θ for each subject, stays last."""
        hazards, coefs, extras = (tuple(theta[place] for place in group) for group in self.places[:3])
        factor = theta[self.places.factor].reshape((self.effects, self.effects, *[-1] * (theta.ndim - 1)))
        return Parameters(hazards, coefs, extras, factor, theta[self.places.levels])

    def pack(self, parameters: Parameters) -> Any:
        """Join arrays into θ."""
        hazards, coefs, extras, factor, levels = parameters
        return np.concatenate([*hazards, *coefs, *extras, np.ravel(factor), levels])

    def with_no_hazard(self, markers: Parameters) -> Array:
        """The θ with these parameters of `markers_alone`, in which no term has an effect on any hazard."""
        extras = markers.extras + (np.log([FIRST_FREEDOM]),) * self.heavy
        hazards = tuple(np.zeros(len(cause.products)) for cause in self.causes)
        factor = block_diag(markers.factor, FIRST_FRAILTY * np.eye(self.frailties))
        return self.pack(Parameters(hazards, markers.coefs, extras, factor, np.zeros(len(hazards))))

    def report(self, theta: Array) -> Array:
        """θ as users read it: hazards, γ, the families' parameters, Σ's SDs and correlations, smooth baselines."""
        parts = self.unpack(theta)
        sd = np.linalg.norm(parts.factor, axis=1)
        unit = parts.factor / np.maximum(sd, np.finfo(float).tiny)[:, None]
        correlations = np.clip(unit @ unit.T, -1, 1)[np.triu(self.correlated, 1)]
        extras = [each.from_link(own) for group in zip(self.extras, parts.extras) for each, own in split(*group)]
        terms, baselines = zip(*(np.split(own, [cause.terms]) for cause, own in zip(self.causes, parts.hazards)))
        return np.concatenate([*terms, *parts.coefs, *extras, sd, correlations, *baselines])

    def unreport(self, values: Array) -> Array:
        """The θ that `report` would turn into these values, with levels of zero."""
        sizes = [cause.terms for cause in self.causes] + [marker.fixed for marker in self.markers]
        sizes += [marker.size for marker in self.markers] + [1] * self.heavy
        sizes += [self.effects, int(np.triu(self.correlated, 1).sum())]
        parts = iter(np.split(values, np.cumsum(sizes + [len(each.products) - each.terms for each in self.causes])))
        terms, coefs = [next(parts) for _ in self.causes], tuple(next(parts) for _ in self.markers)
        extras = tuple(
            np.array([entry for each, own in split(group, next(parts)) for entry in each.to_link(own)])
            for group in self.extras
        )
        sd, correlation = next(parts), np.eye(self.effects)
        correlation[np.triu(self.correlated, 1)] = next(parts)
        spectrum, vectors = np.linalg.eigh(correlation, UPLO="U")
        factor = sd[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))
        hazards = tuple(np.append(own, next(parts)) for own in terms)
        return self.pack(Parameters(hazards, coefs, extras, factor, np.zeros(len(self.causes))))


def structure_of(
    design: Design, family_of: Callable[[str], Family], associations: tuple[Association, ...], heavy: bool
) -> Structure:
    """The structure of a design with each measured marker's family, by name."""
    markers = tuple(marker_of(design, index, family_of) for index in range(len(design.markers)))
    frailties = {index: len(markers) + place for place, index in enumerate(design.formulas.frail)}
    causes = tuple(
        Cause(
            own.products, design.paths(own), len(own.names), len(own.formula.offsets), frailties.get(index), own.after
        )
        for index, own in enumerate(design.causes)
    )
    illnesses = tuple((illness, *others) for illness, others in design.formulas.illnesses.items())
    return Structure(markers, causes, associations, design.random_blocks, heavy, illnesses)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise(accumulate(sizes, initial=0))]


def _family_identity(marker: Marker) -> Any:
    family = marker.family
    if is_built_in(family):
        return family.name, *vars(family).values()
    methods = [family.log_density, *(marker.tail(limit) for limit in marker.limits)]
    names = ("y", "m", *arguments_of(family))
    graphs = (_fingerprint(lambda own=method, **inputs: own(*inputs.values()), names) for method in methods)
    return family.unbounded, family.probabilities, *graphs


def _value_of(leaf: Any) -> Any:
    value = leaf.data if hasattr(leaf, "data") else leaf.get_value()
    return (
        (value.dtype.str, value.shape, value.tobytes()) if isinstance(value, np.ndarray | np.generic) else repr(value)
    )


def _fingerprint(function: Any, names: tuple[str, ...]) -> tuple[Any, ...]:
    inputs: dict[str, Tensor] = {name: pt.dvector(name) for name in names}
    with BUILDING:
        output = pt.as_tensor(function(**inputs))
    return names, _steps(list(inputs.values()), [output])


def _steps(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> tuple[Any, ...]:
    labels: dict[Any, Any] = {variable: index for index, variable in enumerate(inputs)}
    steps = []
    for node in compat.toposort(outputs):
        for variable in node.inputs:
            if variable not in labels:
                labels[variable] = _value_of(variable)
        inner = _steps(node.op.inner_inputs, node.op.inner_outputs) if hasattr(node.op, "inner_outputs") else ()
        steps.append((str(node.op), inner, *(labels[variable] for variable in node.inputs)))
        labels.update({variable: (len(steps), variable.index) for variable in node.outputs})
    return tuple(steps), tuple(map(labels.get, outputs))

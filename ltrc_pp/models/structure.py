"""The shape of a model, which is all that its graph depends on, with the table of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array
from ltrc_pp.data.levels import scores_of
from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.design.design import Design
from ltrc_pp.design.groups import GroupDesign
from ltrc_pp.design.links import knots_of
from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas.dependence import reading_order
from ltrc_pp.formulas.markers import LIMITS
from ltrc_pp.formulas.nodes import OWN_PATHS, CurveCall, FrailtyTerm, MarkerTerm, Mean, Node, RandomTerm, walk
from ltrc_pp.graph.operations import BUILDING
from ltrc_pp.models.associations import Association
from ltrc_pp.models.curves import Curve
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.normal import Normal
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.families.bounded import Ordinal
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.hidden import HiddenMarker
from ltrc_pp.models.link import LinkedMarker
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.names import stems
from ltrc_pp.models.ordinal import OrdinalMarker
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner, Parameters
from ltrc_pp.models.parameters.blocks import CovarianceBlock, HazardBlock, LevelBlock, ShapeBlock
from ltrc_pp.models.parameters.classes import ClassCovariance, MembershipBlock, class_covariance
from ltrc_pp.models.parameters.entry import EntryBlock
from ltrc_pp.models.parameters.groups import GroupBlock
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.shape import Shape, shape_of
from ltrc_pp.models.trajectory import Trajectory

FIRST_FRAILTY = 0.5  # the SD that a frailty starts from


class Hazard(NamedTuple):
    """A hazard's terms, and what its rows hold."""

    shape: Shape
    offsets: int
    has_frailty: bool
    after: tuple[bool, ...]  # marks the columns that are zero until an illness has happened
    baseline: BaselineForm
    group_effects: tuple[int, ...] = ()  # its own, among all that groups share

    @property
    def terms(self) -> int:
        """The number of columns."""
        return len(self.shape.products)


@dataclass(frozen=True, eq=False)
class Structure:
    """Models with equal structures share their graphs, whatever their data and their labels."""

    markers: tuple[MarkerModel, ...]
    causes: tuple[Hazard, ...]
    associations: tuple[Association, ...]
    groups: tuple[int, ...]  # random effects with the same number may correlate
    distribution: Distribution
    illnesses: tuple[tuple[int, ...], ...]  # each illness, followed by the causes whose hazards it changes
    table: ParameterTable
    curves: Mapping[str, Curve] = field(default_factory=dict)  # those that it uses

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        markers = tuple(_marker_identity(marker, index in self.read_means) for index, marker in enumerate(self.markers))
        causes = tuple(each._replace(baseline=each.baseline.identity) for each in self.causes)
        own = tuple((each.name, each.arguments, each.traced.identity) for each in self.associations)
        own += tuple(each.identity for each in self.curves.values())
        rest = (
            self.classes,
            self.class_covariance.name,
            self.entry.identity,
            self.groups,
            self.distribution.identity,
            self.illnesses,
        )
        return markers, causes, own, tuple(block.size for block in self.table.blocks), *rest

    @cached_property
    def nodes(self) -> list[Node]:
        """All that the terms of its formulas are computed from."""
        return _nodes_in(self.markers, self.causes)

    @property
    def read_means(self) -> set[int]:
        """The markers whose expected measurement some formula reads."""
        return {node.marker for node in self.nodes if isinstance(node, Mean)}

    @property
    def has_own_code(self) -> bool:
        """Whether a user wrote any of its expressions."""
        families = [not is_built_in(each.family) for each in self.markers]
        baselines = [each.baseline.has_own_code for each in self.causes]
        return any(
            [
                *self.associations,
                *families,
                *baselines,
                *(each.has_own_code for each in self.curves.values()),
                self.distribution.has_own_code,
            ]
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether all markers that are measured are."""
        return all(marker.is_gaussian for marker in self.markers if marker.is_measured)

    @property
    def bending(self) -> list[bool]:
        """Marks the random effects that a curved trajectory reads, along which a posterior may have several modes."""
        reads = [{path.marker for path in own.shape.paths if isinstance(path, MarkerTerm)} for own in self.markers]
        read = set[int]().union(*(own for own, marker in zip(reads, self.markers) if not marker.is_linear))
        for _ in self.markers:  # and all that those read in turn
            read = read.union(*(reads[index] for index in read))
        own = [index in read for index, marker in enumerate(self.markers) for _ in range(marker.random)]
        return own + [False] * len(self.frailties)

    @property
    def drifting(self) -> list[MarkerModel]:
        """The trajectories whose coefficients a Gaussian approximation follows; none if the model needs none."""
        return [] if self.is_gaussian else [marker for marker in self.markers if not marker.has_sums]

    def varies(self, node: Node, held: Sequence[Node] = ()) -> bool:
        """Whether a node depends on b, if some marker terms are held at given values."""
        return _varies(node, dict(enumerate(self.markers)), held)

    @property
    def is_conjugate(self) -> bool:
        """Whether b is normal given the measurements."""
        return self.is_gaussian and self.distribution.is_normal

    @property
    def has_closed_form(self) -> bool:
        """Whether b can be integrated out exactly, as it is normal given the measurements and no hazard reads it."""
        reads = (cause.has_frailty or cause.shape.paths for cause in self.causes)
        return self.is_conjugate and not any(reads)

    @cached_property
    def class_covariance(self) -> ClassCovariance:
        """How Σ differs between the latent classes."""
        return self.table.by_part(self.table.blocks).class_factor

    @cached_property
    def entry(self) -> EntryBlock:
        """How b depends on entry. It has no entries unless the likelihood is the adjusted one."""
        return self.table.by_part(self.table.blocks).entry

    @property
    def has_one_population(self) -> bool:
        """Whether b has the same distribution in every subject, whatever their class and their entry."""
        return not self.class_covariance.size and not self.entry.size

    def with_parameters_of(self, design: Design) -> "Structure":
        """The same model, for a design that differs in what depends on entry."""
        return replace(self, table=_table(design, self.markers, len(self.causes), self.distribution))

    @property
    def classes(self) -> int:
        """The number of latent classes, which is 1 if there are none."""
        return 1 + self.class_covariance.others

    def class_factors(self, parameters: Parameters) -> list[Any]:
        """Each class's L."""
        return self.class_covariance.factors(parameters.factor, parameters.class_factor)

    @property
    def effects(self) -> int:
        """The number of random effects."""
        return len(self.groups)

    @property
    def marker_effects(self) -> int:
        """The number of those that are no frailties."""
        return sum(marker.random for marker in self.markers)

    @cached_property
    def trajectories(self) -> list[Trajectory]:
        """Each marker's trajectory. Their random effects come first."""
        ends = pairwise(accumulate((marker.random for marker in self.markers), initial=0))
        return [
            Trajectory(index if marker.fixed else None, *own)
            for index, (marker, own) in enumerate(zip(self.markers, ends))
        ]

    @cached_property
    def frailties(self) -> dict[int, Trajectory]:
        """Each frailty, by its cause."""
        causes = [index for index, cause in enumerate(self.causes) if cause.has_frailty]
        return {cause: Trajectory(None, place, place + 1) for place, cause in enumerate(causes, self.marker_effects)}

    def trajectory_of(self, term: RandomTerm) -> Trajectory:
        """The trajectory that a term of a hazard reads."""
        return term.pick(self.trajectories, self.frailties)

    @property
    def spans(self) -> list[slice]:
        """Where each marker's random effects are among all."""
        return [each.span for each in self.trajectories]

    @cached_property
    def shared(self) -> list[tuple[int, int]]:
        """(random effect, entry of θ) for each fixed effect that acts exactly as the mean of a random one would.

        None of a marker's does if some formula reads its random effects alone.
        """
        shapes = [*(each.shape for each in self.markers), *(each.shape for each in self.causes)]
        paths = (path for shape in shapes for path in shape.paths)
        apart = {path.marker for path in paths if isinstance(path, MarkerTerm) and path.function in OWN_PATHS}
        return [
            (span.start + random, place.start + fixed)
            for index, (marker, span, place) in enumerate(zip(self.markers, self.spans, self.places.coefs))
            for random, fixed in marker.shared
            if index not in apart
        ]

    @property
    def hazard_coefs(self) -> list[int]:
        """The entries of θ that are the coefficients of the hazards' terms."""
        places = zip(self.places.hazards, self.causes)
        return [place.start + term for place, cause in places for term in range(cause.terms)]

    @property
    def correlated(self) -> Array:
        """Marks the entries of Σ that need not be zero."""
        return np.equal.outer(self.groups, self.groups)

    @property
    def places(self) -> Parameters:
        """Where each part of θ is."""
        return self.table.places

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.table.size

    def unpack(self, theta: Any) -> Parameters:
        """Split θ into its parts."""
        return self.table.unpack(theta)

    def markers_alone(self, design: Design) -> "Structure":
        """The mixed model of the markers, with normal random effects, in which each subject's class is known."""
        normal = Normal(count := self.marker_effects)
        return Structure(
            self.markers, (), (), self.groups[:count], normal, (), _table(design, self.markers, 0, normal), self.curves
        )

    def with_no_hazard(self, markers: Parameters, look: FirstLook) -> Array:
        """The θ with these parameters of `markers_alone`, in which no term has an effect on any hazard."""
        factor = block_diag(markers.factor, FIRST_FRAILTY * np.eye(len(self.frailties)))
        start = self.unpack(self.table.start(look))._replace(class_factor=self.class_covariance.like(factor, look))
        return self.table.pack(start._replace(coefs=markers.coefs, extras=markers.extras, factor=factor))


def structure_of(
    design: Design,
    family_of: Callable[[str], Family],
    associations: tuple[Association, ...],
    distribution: Distribution,
    curves: Mapping[str, Curve],
) -> Structure:
    """The structure of a design with each measured marker's family, by name."""
    found: dict[int, MarkerModel] = {}
    for index in reading_order(design.formulas.markers):
        found[index] = _with_dependence(_marker_of(design, index, family_of), found)
    markers = tuple(found[index] for index in range(len(found)))
    causes = tuple(
        Hazard(
            shape_of(design, own, own.products),
            len(own.formula.offsets),
            bool(own.formula.frailty),
            own.after,
            own.form,
            design.groups.owned_by(own.formula.name),
        )
        for own in design.causes
    )
    nodes = _nodes_in(markers, causes)
    for index in {node.marker for node in nodes if isinstance(node, Mean)}:
        _check_mean(markers[index], design.formulas.markers[index].name)
    used = {node.name: curves[node.name] for node in nodes if isinstance(node, CurveCall)}
    illnesses = tuple((illness, *others) for illness, others in design.formulas.diagram.dependents.items())
    if design.classes and design.classes.formula.covariance != ClassCovariance.name and not design.random_names:
        raise FormulaError("The model has no random effects, so leave out `class_covariance`.")
    table = _table(design, markers, len(causes), distribution)
    return Structure(markers, causes, associations, design.random_groups, distribution, illnesses, table, used)


def _nodes_in(markers: Sequence[MarkerModel], causes: Sequence[Hazard]) -> list[Node]:
    shapes = [*(marker.shape for marker in markers), *(cause.shape for cause in causes)]
    return [part for shape in shapes for node in (*chain(*shape.products), *shape.offsets) for part in walk(node)]


def _varies(node: Node, markers: Mapping[int, MarkerModel], held: Sequence[Node] = ()) -> bool:
    if node in held:
        return False
    if isinstance(node, MarkerTerm):
        return node.function in OWN_PATHS or markers[node.marker].varies
    return isinstance(node, FrailtyTerm) or any(_varies(each, markers, held) for each in node.parts)


def _with_dependence(marker: MarkerModel, earlier: Mapping[int, MarkerModel]) -> MarkerModel:
    """With how it depends on b, given the trajectories that it reads."""
    products = [*marker.shape.products, *((node,) for node in marker.shape.offsets)]
    varying = [[node for node in product if _varies(node, earlier)] for product in products]
    linear = [
        len(own) == 1 and isinstance(own[0], MarkerTerm) and earlier[own[0].marker].is_linear for own in varying if own
    ]
    return replace(marker, varies=bool(marker.random or linear), is_linear=all(linear))


def _check_mean(marker: MarkerModel, name: str) -> None:
    """Refuse mean() of a marker whose expected measurement is no expression of its trajectories."""
    try:
        with BUILDING:
            arguments = marker.arguments(pt.dvector(), (), lambda _: pt.dvector())
            pt.grad(marker.mean(m := pt.dvector(), arguments).sum(), m)
    except Exception as error:
        raise FormulaError(
            f"mean({name}) needs a family whose mean PyTensor can compute from the trajectories and parameters alone, "
            f"with no trials or estimated link. Write the function out, as in exp(value({name}))."
        ) from error


def _table(design: Design, markers: Sequence[MarkerModel], causes: int, distribution: Distribution) -> ParameterTable:
    """The parameters of the markers and of the first so many causes."""
    owners = {name: Owner(name, stem) for name, stem in stems(design).items()}
    hazards = [HazardBlock(index, owners[own.formula.name], own) for index, own in enumerate(design.causes[:causes])]
    effects, groups = design.random_names[: distribution.size], design.random_groups[: distribution.size]
    shapes = ShapeBlock(distribution.parameters, distribution.first, effects, distribution.advice)
    shared = GroupBlock(design.groups if causes else GroupDesign((), {}))
    blocks: list[Block] = [*hazards, shapes, shared, CovarianceBlock(effects, groups), LevelBlock(hazards)]
    classes = design.classes if causes else None
    blocks += [MembershipBlock(classes), class_covariance(classes, effects, groups)]
    blocks.append(EntryBlock(design if causes else None))
    for index, (marker, own) in enumerate(zip(markers, design.markers)):
        owner = owners[own.formula.name]
        blocks += [marker.coefs(index, owner, own), marker.block(index, owner, own.formula)]
    return ParameterTable(blocks)


def _marker_of(design: Design, index: int, family_of: Callable[[str], Family]) -> MarkerModel:
    """One marker of a design, if its formula gives what its family needs and nothing else."""
    formulas, own = design.formulas.markers, design.markers[index]
    formula = own.formula
    measured = formula if formula.owner is None else formulas[formula.owner]
    kind, family = (HiddenMarker, Gaussian()) if formula.hidden else (MarkerModel, family_of(measured.name))
    if measured.link and type(family) is not Gaussian:
        raise FormulaError(f"'{measured.text}': monotone() makes a marker normal, so its family must be gaussian.")
    if measured.ordinal:
        kind, family = OrdinalMarker, Ordinal(scores_of(measured.response.memory))
    elif formula.link:
        kind, family = LinkedMarker, Monotone(knots_of(formula))
    modelled = tuple((each.parameter, place) for place, each in enumerate(formulas) if each.owner == index)
    sizes, shape = (
        (len(own.fixed.names), len(own.random_names)),
        shape_of(design, own, own.fixed.products(formula.reads)),
    )
    fixed = own.fixed.names
    shared = tuple((place, fixed.index(name)) for place, name in enumerate(own.random_names) if name in fixed)
    marker = kind(
        family,
        *sizes,
        tuple(formula.given),
        modelled,
        formula.owner,
        shape,
        shared=shared,
        group_effects=design.groups.owned_by(formula.name),
    )
    if formula.is_measured:
        _check_given(marker, formula.text)
    return marker


def _check_given(marker: MarkerModel, text: str) -> None:
    family, known = marker.family, marker.readable
    if lacking := [name for name in family.columns if name not in marker.given]:
        form = "p(successes, trials)" if lacking[0] == "trials" else f"given(y, {lacking[0]}=…)"
        raise FormulaError(f"The {family.name} family needs '{lacking[0]}', so '{text}' must start with {form}.")
    if extra := [name for name in marker.given if name not in (*known, *LIMITS)]:
        advice = "Use family='binomial' or 'beta_binomial'." if extra[0] == "trials" else closest(extra[0], known)
        raise FormulaError(f"'{text}' gives '{extra[0]}', which the {family.name} family does not read. {advice}")
    if marker.limits and not family._has_tails:
        raise FormulaError(
            f"'{text}': censored() needs a continuous family with a distribution function, which {family.name} is "
            "not. Use gaussian, student_t, gamma or beta, or give a family of your own a `log_cdf`."
        )
    if isinstance(family, OwnFamily):
        family.traces(marker.limits)  # now, while all that its tails read is as the user has it


def _marker_identity(marker: MarkerModel, is_mean_read: bool) -> tuple[Any, ...]:
    """Plain values alone, so that each copy that a worker receives finds the graphs of the first."""
    rest = (getattr(marker, own.name) for own in fields(marker) if own.name != "family")
    return type(marker), _family_identity(marker, is_mean_read), *rest


def _family_identity(marker: MarkerModel, is_mean_read: bool) -> Any:
    family = marker.family
    if not isinstance(family, OwnFamily):
        return family.name, *vars(family).values()
    traces = [*family.traces(marker.limits).values(), *([family.traced_mean] if is_mean_read else [])]
    return tuple(map(marker.parameter, marker.readable)), *(trace.identity for trace in traces)

"""The shape of a model, which is all that its graph depends on, with the table of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.groups import GroupDesign
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.nodes import (
    EFFECT_PATHS,
    CurveCall,
    Global,
    MarkerTerm,
    Mean,
    Node,
    RandomTerm,
    curves_in,
    walk_all,
)
from ltrc_pp.models.associations import Association
from ltrc_pp.models.curves import Curve
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.normal import Normal
from ltrc_pp.models.factors import LikelihoodFactor, built_in_factors
from ltrc_pp.models.factors.base import owner_of
from ltrc_pp.models.factors.correlated import CorrelatedFactor, correlated_factors
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.factors.panel import PanelFactor
from ltrc_pp.models.factors.users import TracedFactor
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.marker_models import check_mean, marker_identity, marker_models, varies_with_effects
from ltrc_pp.models.parameters.base import Block, FirstLook, Parameters
from ltrc_pp.models.parameters.blocks import CovarianceBlock, HazardBlock, LevelBlock, ShapeBlock
from ltrc_pp.models.parameters.classes import ClassCovariance, MembershipBlock, class_covariance
from ltrc_pp.models.parameters.entry import EntryBlock
from ltrc_pp.models.parameters.global_parameters import GlobalBlock
from ltrc_pp.models.parameters.groups import GroupBlock
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.parameters.within import ErrorBlock
from ltrc_pp.models.processes import BUILT_IN_PROCESSES, ProcessForm
from ltrc_pp.models.shape import Shape, shape_of
from ltrc_pp.models.trajectory import Trajectory
from ltrc_pp.models.within import PartEffects, SerialProcess, WithinTerm, within_terms

FIRST_FRAILTY = 0.5  # the SD that a frailty starts from


class Hazard(NamedTuple):
    """A hazard's terms, and what its rows hold."""

    shape: Shape
    offsets: int
    has_frailty: bool
    after: tuple[bool, ...]  # marks the columns that are zero until an illness has happened
    baseline: BaselineForm
    group_effects: tuple[int, ...] = ()  # its own, among all that groups share
    has_background: bool = False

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
    further: tuple[OwnFactor, ...] = ()  # the user's factors
    within: tuple[WithinTerm, ...] = ()  # the serial processes, and then the parts' effects
    error_pairs: tuple[tuple[int, int], ...] = ()  # the markers whose errors correlate
    panel: PanelFactor | None = None  # if the causes are moves between states that are seen at examinations

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        read_means = self.read_means
        return (
            tuple(marker_identity(marker, index in read_means) for index, marker in enumerate(self.markers)),
            tuple(cause._replace(baseline=cause.baseline.identity) for cause in self.causes),
            tuple((term.name, term.arguments, term.traced.identity) for term in self.associations),
            tuple(curve.identity for curve in self.curves.values()),
            tuple(block.size for block in self.table.blocks),
            tuple((block.transform, block.is_vector) for block in self.global_blocks),
            self.classes,
            self.class_covariance.name,
            self.entry.identity,
            self.groups,
            self.distribution.identity,
            self.illnesses,
            tuple(factor.identity for factor in self.further),
            self.within,
            self.error_pairs,
            self.panel,
        )

    @property
    def factors(self) -> list[LikelihoodFactor]:
        """The terms of a subject's log-density given b."""
        built_in = built_in_factors(self.markers, len(self.causes), self.illnesses, self.panel)
        return [*built_in, *self.series, *self.further]

    @cached_property
    def series(self) -> list[CorrelatedFactor]:
        """The factors of the measurements that are correlated even given the random effects."""
        read_terms = [marker.within_read if marker.is_gaussian else () for marker in self.markers]
        return correlated_factors(read_terms, self.within, self.error_pairs)

    @cached_property
    def dimensions(self) -> int:
        """The length of b, which the points integrate over: the random effects, and then the `WithinTerm`s' values."""
        return self.effects + sum(term.size for term in self.within)

    @cached_property
    def spans_of_within(self) -> list[slice]:
        """Where in b each `WithinTerm`'s values are. They come factor by factor."""
        in_order = [index for factor in self.series for index in factor.terms]
        ends = pairwise(accumulate((self.within[index].size for index in in_order), initial=self.effects))
        spans = {index: slice(start, stop) for index, (start, stop) in zip(in_order, ends)}
        return [spans[index] for index in range(len(self.within))]

    @cached_property
    def columns_of_within(self) -> list[slice]:
        """Where each one's loadings in a measurement are, after those of the random effects."""
        ends = pairwise(accumulate((term.columns for term in self.within), initial=self.effects))
        return [slice(start, stop) for start, stop in ends]

    @property
    def processes(self) -> list[SerialProcess]:
        """The serial processes."""
        return [term for term in self.within if isinstance(term, SerialProcess)]

    @property
    def has_ridges(self) -> bool:
        """Whether a maximum or a minimum over parts is read, which turns sharply wherever two parts change places."""
        return any(isinstance(term, PartEffects) and term.is_ranked and term.parts > 1 for term in self.within)

    @property
    def net(self) -> "Structure":
        """The same model without the hazards' backgrounds."""
        if not any(cause.has_background for cause in self.causes):
            return self
        return replace(self, causes=tuple(cause._replace(has_background=False) for cause in self.causes))

    def sampled_as(self, design: Design) -> "Structure":
        """The same model, for a design that differs in its `Sampling`."""
        forms = {call.name: term.form for (_, call), term in zip(design.formulas.processes, self.processes)}
        return replace(self, within=within_terms(design, self.markers, forms))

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
        return (
            bool(self.associations or self.further)
            or not all(is_built_in(marker.family) for marker in self.markers)
            or any(cause.baseline.has_own_code for cause in self.causes)
            or any(curve.has_own_code for curve in self.curves.values())
            or self.distribution.has_own_code
            or any(process.form.has_own_code for process in self.processes)
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether all that is measured is."""
        return not self.further and all(marker.is_gaussian for marker in self.markers if marker.is_measured)

    @property
    def bending(self) -> list[bool]:
        """Marks the random effects that a curved trajectory reads, along which a posterior may have several modes."""
        read = set[int]()
        readers = [marker for marker in self.markers if not marker.is_linear]
        while readers:
            paths = readers.pop().shape.paths
            newly_read = {path.marker for path in paths if isinstance(path, MarkerTerm)} - read
            read |= newly_read
            readers += [self.markers[index] for index in newly_read]
        of_markers = [index in read for index, marker in enumerate(self.markers) for _ in range(marker.random)]
        return of_markers + [False] * (self.dimensions - self.marker_effects)

    @property
    def drifting(self) -> list[MarkerModel]:
        """The trajectories whose coefficients a Gaussian approximation follows; none if the model needs none."""
        return [] if self.is_gaussian else [marker for marker in self.markers if not marker.has_sums]

    def varies(self, node: Node, held: Sequence[Node] = ()) -> bool:
        """Whether a node depends on b, if some marker terms are held at given values."""
        return varies_with_effects(node, dict(enumerate(self.markers)), held)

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

    @cached_property
    def global_blocks(self) -> tuple[GlobalBlock, ...]:
        """The curves' vectors, the parameters of any weights of the past, and any estimated lags."""
        return self.table.by_part(self.table.blocks).of_curves

    def blocks_of_curves(self, cause: int) -> list[Block]:
        """The blocks of θ that hold the parameters of a hazard's curves without a coefficient."""
        by_part = self.table.by_part(self.table.blocks)
        blocks = []
        for call in walk_all(self.causes[cause].shape.offsets):
            if not isinstance(call, CurveCall):
                continue
            arguments = dict(zip(self.curves[call.name].signature.arguments, call.parts))
            for node in map(arguments.get, call.parameters):
                if isinstance(node, Global):
                    blocks.append(by_part.of_curves[node.place])
                elif isinstance(node, MarkerTerm):
                    blocks.append(by_part.coefs[node.marker])
        return list(dict.fromkeys(blocks))

    @property
    def has_one_population(self) -> bool:
        """Whether b has the same distribution in every subject, whatever their class and their entry."""
        return not self.class_covariance.size and not self.entry.size

    def with_parameters_of(self, design: Design) -> "Structure":
        """The same model, for a design that differs in what depends on entry."""
        return replace(self, table=_joint_table(design, self.factors, self.within, self.distribution))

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
            Trajectory(index if marker.fixed else None, start, stop)
            for index, (marker, (start, stop)) in enumerate(zip(self.markers, ends))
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
        return [trajectory.span for trajectory in self.trajectories]

    @cached_property
    def shared(self) -> list[tuple[int, int]]:
        """(random effect, entry of θ) for each fixed effect that acts exactly as the mean of a random one would.

        None of a marker's does if some formula reads its random effects alone, or some factor of the user's.
        """
        paths = [path for shape in _shapes_of(self.markers, self.causes) for path in shape.paths]
        paths += [path for factor in self.further for path in factor.formula.paths]
        apart = {path.marker for path in paths if isinstance(path, MarkerTerm) and path.function in EFFECT_PATHS}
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

    def values_of(self, name: str, parameters: Parameters) -> dict[str, Any]:
        """The parameters in a block that has a name, such as a `MisreadBlock`."""
        for block, entries in zip(self.table.by_part(self.table.blocks).further, parameters.further):
            if block.name == name:
                return dict(block.values(entries))
        raise KeyError(f"No factor has a block of parameters named '{name}'.")

    def markers_alone(self, design: Design) -> "Structure":
        """The mixed model of the markers, with normal random effects, in which each subject's class is known."""
        normal = Normal(self.marker_effects)
        blocks = _common_blocks(design, built_in_factors(self.markers, causes=0, illnesses=()), self.within, normal)
        no_groups = GroupDesign((), {})
        blocks += [GroupBlock(no_groups), MembershipBlock(None), ClassCovariance(), EntryBlock(None)]
        return Structure(
            markers=self.markers,
            causes=(),
            associations=(),
            groups=self.groups[: normal.size],
            distribution=normal,
            illnesses=(),
            table=ParameterTable(blocks),
            curves=self.curves,
            within=self.within,
            error_pairs=self.error_pairs,
        )

    def with_no_hazard(self, markers: Parameters, look: FirstLook) -> Array:
        """The θ with these parameters of `markers_alone`, in which no term has an effect on any hazard."""
        factor = block_diag(markers.factor, FIRST_FRAILTY * np.eye(len(self.frailties)))
        start = self.unpack(self.table.start(look))._replace(
            coefs=markers.coefs,
            extras=markers.extras,
            of_curves=markers.of_curves,
            within=markers.within,
            errors=markers.errors,
            class_factor=self.class_covariance.like(factor, look),
            factor=factor,
        )
        return self.table.pack(start)


def structure_of(
    design: Design,
    family_of: Callable[[str], Family],
    associations: tuple[Association, ...],
    distribution: Distribution,
    curves: Mapping[str, Curve],
    *,
    own_factors: Sequence[TracedFactor] = (),
    processes: Mapping[str, ProcessForm] = BUILT_IN_PROCESSES,
) -> Structure:
    """The structure of a design with each measured marker's family, by name."""
    markers = marker_models(design, family_of)
    causes = tuple(_hazard_of(design, cause) for cause in design.causes)
    nodes = _nodes_in(markers, causes)
    for index in {node.marker for node in nodes if isinstance(node, Mean)}:
        check_mean(markers[index], design.formulas.markers[index].name)
    if design.classes and design.classes.formula.covariance != ClassCovariance.name and not design.random_names:
        raise FormulaError("The model has no random effects, so leave out `class_covariance`.")
    illnesses = tuple((illness, *others) for illness, others in design.formulas.diagram.dependents.items())
    panel = PanelFactor.of(design.formulas.diagram) if design.formulas.diagram.panel else None
    formulas_and_code = zip(design.formulas.further, own_factors, strict=True)
    further = tuple(OwnFactor(index, formula, code) for index, (formula, code) in enumerate(formulas_and_code))
    factors = [*built_in_factors(markers, len(causes), illnesses, panel), *further]
    within = within_terms(design, markers, processes)
    table = _joint_table(design, factors, within, distribution)
    if further:
        _check_names(table)
    return Structure(
        markers=markers,
        causes=causes,
        associations=associations,
        groups=design.random_groups,
        distribution=distribution,
        illnesses=illnesses,
        table=table,
        curves={name: curves[name] for name in curves_in(nodes)},
        further=further,
        within=within,
        error_pairs=design.formulas.error_pairs,
        panel=panel,
    )


def _check_names(table: ParameterTable) -> None:
    """Refuse a parameter of a user's factor that has the name of another."""
    names = [variable.name for variable in table.variables]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise FormulaError(f"With these `factors` the model has two parameters named '{repeated[0]}'. Rename one.")


def _hazard_of(design: Design, cause: CauseDesign) -> Hazard:
    return Hazard(
        shape=shape_of(design, cause, cause.products),
        offsets=len(cause.formula.offsets) + (1 if cause.formula.cure else 0),
        has_frailty=bool(cause.formula.frailty),
        after=cause.after,
        baseline=cause.form,
        group_effects=design.groups.owned_by(cause.formula.name),
        has_background=cause.formula.background is not None,
    )


def _shapes_of(markers: Sequence[MarkerModel], causes: Sequence[Hazard]) -> list[Shape]:
    return [*(marker.shape for marker in markers), *(cause.shape for cause in causes)]


def _nodes_in(markers: Sequence[MarkerModel], causes: Sequence[Hazard]) -> list[Node]:
    return list(walk_all(node for shape in _shapes_of(markers, causes) for node in shape.nodes))


def _common_blocks(
    design: Design, factors: Sequence[LikelihoodFactor], within: Sequence[WithinTerm], distribution: Distribution
) -> list[Block]:
    """The factors' parameters, and those of a b that has one distribution for everyone."""
    effects = design.random_names[: distribution.size]
    blocks = [block for factor in factors for block in factor.blocks(design)]
    names = [marker.name for marker in design.formulas.markers]
    return [
        *blocks,
        *(
            GlobalBlock(index, owner_of(design, parameter.holder), parameter)
            for index, parameter in enumerate(design.formulas.global_parameters)
        ),
        *(term.block(index, owner_of(design, names[term.marker]), design) for index, term in enumerate(within)),
        ErrorBlock([(names[first], names[second]) for first, second in design.formulas.error_pairs]),
        LevelBlock([block for block in blocks if isinstance(block, HazardBlock)]),
        ShapeBlock(distribution.parameters, distribution.first, effects, distribution.advice),
        CovarianceBlock(effects, design.random_groups[: distribution.size]),
    ]


def _joint_table(
    design: Design, factors: Sequence[LikelihoodFactor], within: Sequence[WithinTerm], distribution: Distribution
) -> ParameterTable:
    """Those, and the parameters of any groups, latent classes and dependence on entry."""
    return ParameterTable(
        [
            *_common_blocks(design, factors, within, distribution),
            GroupBlock(design.groups),
            MembershipBlock(design.classes),
            class_covariance(design.classes, design.random_names, design.random_groups),
            EntryBlock(design),
        ]
    )

"""All of a model's formulas together. No data is needed, and none of the user's code is run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import Grouping, RandomTerms
from ltrc_pp.formulas.classes import ClassFormula
from ltrc_pp.formulas.dependence import read_by
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.formulas.global_parameters import GlobalParameter
from ltrc_pp.formulas.hazards import (
    CauseFormula,
    diagram_of,
    naming_rows,
)
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import (
    EFFECT_PATHS,
    FrailtyTerm,
    MarkerTerm,
    Needs,
    RandomTerm,
    paths_of,
)
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.terms import factors_in, sides
from ltrc_pp.formulas.within import ProcessCall


@dataclass(frozen=True)
class Formulas:
    """All the formulas of a model, with the name of the running time and the user's own constants and functions."""

    markers: tuple[MarkerFormula, ...]
    causes: tuple[CauseFormula, ...]
    time: str
    context: Mapping[str, Any]
    needs: Needs
    independent: tuple[tuple[str, str], ...] = ()  # pairs of markers whose random effects do not correlate
    id: str = ""  # the column of ids, once that is known
    classes: ClassFormula | None = None
    part: str = ""  # the column that tells a subject's parts apart, if they have any
    error_pairs: tuple[tuple[int, int], ...] = ()  # the markers whose errors correlate
    global_parameters: tuple[GlobalParameter, ...] = ()
    further: tuple[FactorFormula, ...] = ()  # the user's factors of the likelihood

    @cached_property
    def processes(self) -> list[tuple[int, ProcessCall]]:
        """Each serial process, after the trajectory that it stands in."""
        return [(index, call) for index, marker in enumerate(self.markers) for call in marker.processes]

    @cached_property
    def with_parts(self) -> list[int]:
        """The trajectories in which each part of a subject has effects of its own."""
        return [index for index, marker in enumerate(self.markers) if marker.of_parts]

    @property
    def has_series(self) -> bool:
        """Whether a subject's measurements are correlated even given their random effects."""
        return bool(self.processes or self.with_parts or self.error_pairs)

    def processes_in(self, marker: int) -> list[int]:
        """A trajectory's own processes, by their places among all."""
        return [index for index, (owner, _) in enumerate(self.processes) if owner == marker]

    def processes_behind(self, path: RandomTerm) -> list[int]:
        """The processes that a path reads, in its own trajectory or in those behind it."""
        if not self.processes or isinstance(path, FrailtyTerm) or path.is_trend or path.function in EFFECT_PATHS:
            return []
        indices = self.processes_in(path.marker)
        for read in self.paths(self.markers[path.marker]):
            indices += self.processes_behind(read)
        return list(dict.fromkeys(indices))

    def parts_behind(self, path: RandomTerm) -> list[int]:
        """The trajectories whose parts' effects a path reads."""
        if not self.part or isinstance(path, FrailtyTerm) or path.function in EFFECT_PATHS:
            return []
        return [index for index in self.behind(path.marker) if index in self.with_parts]

    def is_measured_by_part(self, marker: int) -> bool:
        """Whether each of a marker's measurements is of one part of a subject."""
        return not set(self.seen_through(marker)).isdisjoint(self.with_parts)

    @property
    def net(self) -> "Formulas":
        """The formulas without the hazards' backgrounds."""
        return replace(self, causes=tuple(replace(cause, background=None) for cause in self.causes))

    @property
    def class_column(self) -> str:
        """The name of the latent class; empty if there is none."""
        return self.classes.name if self.classes else ""

    @property
    def class_factors(self) -> list[Expression]:
        """The expressions that the classes' chances depend on."""
        return self.classes.factors if self.classes else []

    @property
    def class_shapes_markers(self) -> bool:
        """Whether a trajectory that some hazard reads differs between the latent classes."""
        paths = [path for cause in self.causes for path in self.paths(cause)]
        marker_paths = [path for path in paths if isinstance(path, MarkerTerm)]
        factors = [factor for path in marker_paths for factor in self.path_factors(path)]
        if self.class_column in self.columns(factors):
            return True
        return bool(marker_paths) and self._spread_differs_by_class

    @property
    def class_shapes_hazards(self) -> bool:
        """Whether some hazard differs between the latent classes in any other way: by its terms or its frailty."""
        factors = [factor for cause in self.causes for factor in cause.factors]
        if self.class_column in self.columns(factors):
            return True
        return bool(self.causes_with_frailty) and self._spread_differs_by_class

    @property
    def _spread_differs_by_class(self) -> bool:
        return self.classes is not None and self.classes.covariance != "common"

    @property
    def first_correlated(self) -> list[int]:
        """For each marker, the first marker that it may correlate with, which may be itself."""
        names = [marker.name for marker in self.markers]
        leaders = []
        for name in names:
            correlated = [index for index, other in enumerate(names) if (other, name) not in self.independent]
            leaders.append(correlated[0])
        return leaders

    @property
    def markers_and_causes(self) -> list[MarkerFormula | CauseFormula]:
        """The formula of each trajectory, and then of each hazard."""
        return [*self.markers, *self.causes]

    @property
    def group_brackets(self) -> list[RandomTerms]:
        """All brackets of effects that groups share."""
        return [bracket for formula in self.markers_and_causes for bracket in formula.groups]

    @property
    def groupings(self) -> list[Grouping]:
        """The ways in which subjects are grouped to share effects."""
        return list(dict.fromkeys(bracket.grouping for bracket in self.group_brackets))

    @property
    def text(self) -> str:
        """The first formula, which stands for all in a message."""
        return self.markers_and_causes[0].text

    @property
    def texts(self) -> list[str]:
        """All formulas as the user wrote them."""
        texts = [formula.text for formula in self.markers_and_causes]
        if self.classes is not None:
            texts.append(self.classes.text)
        return texts

    @property
    def measured(self) -> list[int]:
        """The markers that have measurements of their own, as a parameter's trajectory has not."""
        return [index for index, marker in enumerate(self.markers) if marker.is_measured]

    @property
    def rows(self) -> Outcome:
        """The left side that names the start and the stop of the rows."""
        return naming_rows(self.causes)

    @property
    def origin(self) -> float | None:
        """When risk begins, if the user has said."""
        return self.causes[0].outcome.origin

    @property
    def episode_stops(self) -> list[Expression]:
        """The rows' stop, if rows may end in events after which follow-up goes on."""
        stops = [stop for cause in self.causes for stop in cause.outcome.episode_stops]
        return stops[:1]  # all causes name the same one

    @property
    def diagram(self) -> StateDiagram:
        """The state diagram."""
        return diagram_of(self.causes)

    @property
    def causes_with_frailty(self) -> list[int]:
        """The causes that have a frailty of their own."""
        return [index for index, cause in enumerate(self.causes) if cause.frailty]

    def clock(self, cause: int) -> str:
        """The name of the time that a cause's baseline runs on."""
        return self.causes[cause].outcome.clock(self.time)

    def owned_by(self, marker: int) -> list[int]:
        """A marker, and the trajectories of its family's parameters."""
        parameters = [index for index, other in enumerate(self.markers) if other.owner == marker]
        return [marker, *parameters]

    def paths(self, formula: CauseFormula | MarkerFormula) -> list[RandomTerm]:
        """The paths that a hazard or a trajectory reads directly."""
        return paths_of(formula.reads.nodes, self.needs)

    def behind(self, marker: int) -> list[int]:
        """A trajectory, and all that it is computed from."""
        trajectories = [marker]
        for source in read_by(self.markers[marker]):
            trajectories += self.behind(source)
        return list(dict.fromkeys(trajectories))

    def seen_through(self, marker: int) -> list[int]:
        """All trajectories that a marker's measurements depend on."""
        trajectories = []
        for source in self.owned_by(marker):
            trajectories += self.behind(source)
        return list(dict.fromkeys(trajectories))

    def factors_reading(self, marker: int) -> list[int]:
        """The user's factors whose outcomes depend on a trajectory."""
        reads = [[self.behind(source) for source in factor.trajectories] for factor in self.further]
        return [index for index, trajectories in enumerate(reads) if marker in chain(*trajectories)]

    def path_factors(self, path: RandomTerm) -> list[Expression]:
        """The expressions that a path is computed from."""
        if isinstance(path, FrailtyTerm):
            return []
        sources = [path.marker] if path.function in EFFECT_PATHS else self.behind(path.marker)
        return [factor for source in sources for factor in self.markers[source].factors_of(path.function)]

    def turns_behind(self, path: RandomTerm) -> list[Expression]:
        """Comparisons that change wherever a user's curve jumps or bends in the trajectories that a path reads."""
        if isinstance(path, FrailtyTerm) or path.function in EFFECT_PATHS:
            return []
        return [turn for source in self.behind(path.marker) for turn in self.markers[source].reads.turns]

    def visit_factors(self, marker: int) -> list[Expression]:
        """The expressions that are computed at a trajectory's visits, the response aside."""
        return [*self.path_factors(MarkerTerm("value", marker)), *self.markers[marker].extras]

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions on all right-hand sides."""
        of_markers = [factor for marker in self.markers for factor in marker.factors]
        return of_markers + self.hazard_factors

    @cached_property
    def hazard_factors(self) -> list[Expression]:
        """The expressions that a hazard depends on, directly, through a marker or through the latent class."""
        return self.factors_of(self.causes) + self.class_factors

    @property
    def hazards_read_parts(self) -> bool:
        """Whether some hazard sums up a subject's parts."""
        return any(isinstance(path, MarkerTerm) and path.across for cause in self.causes for path in self.paths(cause))

    @property
    def factors_of_whole(self) -> list[Expression]:
        """Those of the `hazard_factors` that are read of the whole subject, and not of each part."""
        factors = list(self.class_factors)
        for cause in self.causes:
            factors += cause.factors
            for path in self.paths(cause):
                if isinstance(path, MarkerTerm) and not path.across:
                    factors += self.path_factors(path)
        return factors

    def factors_of(self, causes: Sequence[CauseFormula]) -> list[Expression]:
        """The expressions that some of the hazards depend on, through a marker and then directly."""
        factors = []
        for cause in causes:
            for path in self.paths(cause):
                factors += self.path_factors(path)
        for cause in causes:
            factors += cause.factors
        return factors

    @property
    def fixed_factors(self) -> list[Expression]:
        """The factors of the markers' fixed terms and of the hazards' terms, with those that hold a marker term."""
        factors = []
        for marker in self.markers:
            factors += factors_in(marker.fixed)
        for cause in self.causes:
            factors += factors_in(cause.terms)
        return factors

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is ever computed from the tables. Equal ones are all kept, as each has its own memory."""
        by_identity = {id(expression): expression for expression in [*self.factors, *self.outside_terms]}
        return list(by_identity.values())

    @property
    def outside_terms(self) -> list[Expression]:
        """All that is no column of a matrix: responses, the hazards' left sides, strata, offsets, trials and limits."""
        parts = [self.markers[index].response for index in self.measured]
        for cause in self.causes:
            parts += [*cause.outcome.parts, *cause.outcome.at_visits, *cause.strata]
        for marker in self.markers:
            parts += marker.extras
        for cause in self.causes:
            parts += cause.offsets
        for marker in self.markers:
            parts += marker.reads.columns
        for cause in self.causes:
            parts += [*cause.reads.columns, *cause.reads.learned]
        for marker in self.markers:
            parts += marker.clocks
        for cause in self.causes:
            parts += cause.background_and_cure
        return parts

    @property
    def constants(self) -> dict[str, Any]:
        """The values in `context` that some formula uses."""
        parts = [*self.expressions, *self.fixed_factors]
        parts += [marker.link for marker in self.markers if marker.link]
        # Some are read before any table is, as a lag in an offset and a state on a left side are.
        for reads in self.reads:
            parts += map(expressions.parse, reads.offsets)
        for cause in self.causes:
            left, _ = sides(cause.text, example="")
            parts.append(expressions.parse(left))
        used = {name for part in parts for name in part.names}
        return {name: value for name, value in self.context.items() if name in used and not callable(value)}

    @property
    def reads(self) -> list[Reads]:
        """What each trajectory, and then each hazard, takes from trajectories and curves."""
        return [formula.reads for formula in self.markers_and_causes]

    @property
    def labels(self) -> set[str]:
        """The covariates that are only ever used as labels."""
        strata = [stratum for cause in self.causes for stratum in cause.strata]
        others = [factor for factor in self.factors if not factor.is_among(strata)]
        return expressions.label_columns(others, strata)

    def as_written(self, label: str) -> str:
        """A column's label with each factor spelled as the user first spelled it."""
        spellings: dict[str, str] = {}
        for factor in [*self.factors, *self.fixed_factors]:
            if factor.written:
                spellings.setdefault(factor.text, factor.written)
        if not spellings:
            return label
        longest_first = sorted(spellings, key=len, reverse=True)
        any_factor = "|".join(map(re.escape, longest_first))
        # A factor begins the label, or follows a colon.
        return re.sub(rf"(?<![^:])(?:{any_factor})", lambda match: spellings[match[0]], label)

    def columns(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read."""
        names = dict.fromkeys(name for part in parts for name in part.names)
        return [name for name in names if name not in self.context]

    @property
    def table_columns(self) -> list[str]:
        """All columns that the tables may be asked for."""
        of_factors = [name for factor in self.further for name in factor.table_columns]
        return list(dict.fromkeys([*self.formula_columns, *of_factors]))

    @property
    def formula_columns(self) -> list[str]:
        """Those that the formulas name."""
        names = [self.id, self.time, *self.columns(self.expressions), *chain(*self.groupings), self.class_column]
        names.append(self.part)
        return [name for name in dict.fromkeys(names) if name]

    def covariates(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read, less the running time."""
        return [name for name in self.columns(parts) if name != self.time]

    def recorded(self, parts: Sequence[Expression]) -> list[str]:
        """The covariates of some expressions that the tables must have: all but the latent class."""
        return [name for name in self.covariates(parts) if name != self.class_column]

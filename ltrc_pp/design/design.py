"""What a model's formulas mean once they have seen the data: columns, strata and baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.combinations import Combination, find_labels
from ltrc_pp.design.areas import AREA_PARTS
from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.design.entry import EntryDesign
from ltrc_pp.design.groups import GroupDesign, group_design
from ltrc_pp.design.inputs import GroupRows, Path
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.design.past import MOST_LAG_PARTS
from ltrc_pp.design.path_knots import Sampling
from ltrc_pp.design.penalties import Quadratic, Smoothness, Weighting
from ltrc_pp.design.smooths import Smooth, reweighted
from ltrc_pp.errors import DataError, FormulaError, closest, some
from ltrc_pp.formulas.evaluation import as_column, evaluate, require_by_row
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm, Node, RandomTerm

STRATA_SEPARATOR = ", "  # between the values in the label of a stratum
SLOT = "(the part)"  # among the columns of some rows: the place of each one's part among those of its subject


@dataclass(frozen=True)
class MarkerDesign:
    """The columns x(t) and z(t) of a marker's trajectory x'γ + z'b."""

    formula: MarkerFormula
    fixed: Matrix
    random: tuple[Matrix, ...]  # one per bracket
    smooths: tuple[Smooth, ...] = ()
    groups: tuple[Matrix, ...] = ()  # one per bracket of groups
    of_parts: tuple[Matrix, ...] = ()  # one per bracket of a subject's parts

    @property
    def part_names(self) -> list[str]:
        """The labels of the effects that each part has."""
        return [name for matrix in self.of_parts for name in matrix.names]

    @property
    def correlated_in_parts(self) -> Array:
        """Marks the pairs of those that may correlate."""
        blocks = []
        for bracket, matrix in zip(self.formula.of_parts, self.of_parts):
            size = len(matrix.names)
            blocks.append(np.ones((size, size)) if bracket.correlated else np.eye(size))
        return block_diag(*blocks).astype(bool)

    @property
    def penalties(self) -> list[Quadratic]:
        """The penalties on γ."""
        return [smooth.penalty(self.formula.name) for smooth in self.smooths]

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "MarkerDesign":
        """The design with these weightings of its penalties, by label."""
        return replace(self, smooths=reweighted(self.smooths, self.formula.name, weightings))

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        """The fixed matrix, then the random ones of the subject and of their parts."""
        return (self.fixed, *self.random, *self.of_parts)

    @property
    def random_names(self) -> list[str]:
        """The labels of the random effects."""
        return [name for matrix in self.random for name in matrix.names]

    def evaluate(self, columns: Mapping[str, Any], length: int) -> Path:
        """x and z on some rows, without the other trajectories that they read."""
        fixed = self.fixed.evaluate(columns, length)
        random_terms = [matrix.terms for matrix in self.random]
        if random_terms == [self.fixed.terms] and not self.fixed.skipped:
            return Path(fixed, random=fixed)
        return Path(fixed, self.evaluate_random(columns, length))

    def evaluate_random(self, columns: Mapping[str, Any], length: int) -> Array:
        """z on some rows."""
        blocks = [matrix.evaluate(columns, length) for matrix in self.random]
        return np.hstack([np.empty((length, 0)), *blocks])

    def effect(self, which: int | str) -> int:
        """The place of one of the random effects, which is given by that place or by name."""
        marker = self.formula.name
        names = [_bare(name) for name in self.random_names]
        if isinstance(which, int) and which < len(names):
            return which
        wanted = _bare(str(which).removeprefix(f"{marker}: "))
        if wanted in names:
            return names.index(wanted)
        advice = closest(which, self.random_names) if isinstance(which, str) else f"It has {len(names)}, from 0 up."
        raise FormulaError(f"'{marker}' has no random effect {which!r}. {advice}")


def _bare(label: str) -> str:
    """A label without its backticks and spaces."""
    return label.replace("`", "").replace(" ", "")


@dataclass(frozen=True)
class CauseDesign:
    """A cause's columns and baselines. In θ the columns' coefficients come first, and then each stratum's baseline."""

    formula: CauseFormula
    covariates: Matrix  # its first column is the intercept, which the baseline replaces
    strata: tuple[str, ...]  # ("",) when there are none
    baselines: tuple[BaselineForm, ...]  # one per stratum
    smooths: tuple[Smooth, ...] = ()
    groups: tuple[Matrix, ...] = ()  # one per bracket of groups

    @property
    def penalties(self) -> list[Quadratic]:
        """The penalties on its entries of θ: those of its smooth terms, and then those of its baselines."""
        penalties: list[Quadratic] = [smooth.penalty(self.formula.name) for smooth in self.smooths]
        for stratum, baseline in enumerate(self.baselines):
            penalty = baseline.penalty(self._baseline_label(stratum))
            if penalty.matrix.any():
                place = self.baseline_place(stratum)
                penalties.append(penalty.at(np.arange(place.start, place.stop)))
        return penalties

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "CauseDesign":
        """The design with these weightings of its penalties, by label."""
        smooths = reweighted(self.smooths, self.formula.name, weightings)
        baselines = tuple(
            baseline.reweighted(self._baseline_label(stratum), weightings)
            for stratum, baseline in enumerate(self.baselines)
        )
        return replace(self, smooths=smooths, baselines=baselines)

    def _baseline_label(self, stratum: int) -> str:
        if self.strata[stratum]:
            return f"{self.formula.name}: baseline of {self.strata[stratum]}"
        return f"{self.formula.name}: baseline"

    @property
    def group_factors(self) -> list[Expression]:
        """The expressions that its effects of groups multiply."""
        return [factor for matrix in self.groups for factor in matrix.factors]

    @property
    def direct_factors(self) -> list[Expression]:
        """All expressions of the tables that it reads directly, and not through a trajectory."""
        formula = self.formula
        without_coefficients = [*formula.offsets, *formula.reads.columns]
        return [*self.covariates.factors, *without_coefficients, *self.group_factors, *formula.background_and_cure]

    @property
    def effective_terms(self) -> float:
        """The number of coefficients, in which a smooth counts for its effective degrees of freedom."""
        return len(self.names) - sum(smooth.df_removed for smooth in self.smooths)

    @property
    def form(self) -> BaselineForm:
        """The first stratum's baseline. It stands for all strata in whatever does not depend on their data."""
        return self.baselines[0]

    @property
    def names(self) -> list[str]:
        """The labels of the formula's columns."""
        return self.covariates.names[1:]

    @cached_property
    def products(self) -> tuple[tuple[Node, ...], ...]:
        """For each column, the nodes that it multiplies."""
        return self.covariates.products(self.formula.reads)[1:]

    @cached_property
    def after(self) -> tuple[bool, ...]:
        """Marks the columns that are zero until the hazard's illness has happened."""
        after_terms = set(self.formula.after)
        return tuple(not after_terms.isdisjoint(factors) for factors in self.covariates.column_factors[1:])

    @property
    def when_ill(self) -> "CauseDesign":
        """The hazard of someone who has that illness."""
        return replace(self, formula=replace(self.formula, after={}))

    @property
    def excess(self) -> "CauseDesign":
        """The hazard without any background."""
        return replace(self, formula=replace(self.formula, background=None))

    def baseline_place(self, stratum: int) -> slice:
        """Where one stratum's baseline is among the cause's entries of θ."""
        first = len(self.names) + sum(len(baseline.labels) for baseline in self.baselines[:stratum])
        return slice(first, first + len(self.baselines[stratum].labels))

    def baseline_columns(self, stratum: Array, time: Array) -> Array:
        """Each stratum's baseline columns, which are zero in the other strata."""
        blocks = []
        for index, baseline in enumerate(self.baselines):
            in_stratum = stratum == index
            blocks.append(np.where(in_stratum[:, None], baseline.columns(time), 0.0))
        return np.hstack(blocks)

    def first_entries(self, log_rate: float) -> Array:
        """The cause's entries of θ if no term has an effect."""
        of_baselines = [baseline.first_entries(log_rate) for baseline in self.baselines]
        return np.concatenate([np.zeros(len(self.names)), *of_baselines])

    def baseline_gradient(self, columns: Array, entries: Array) -> Array:
        """The derivatives of log λ in the baselines' entries, from `baseline_columns` and all the cause's entries."""
        ends = np.cumsum([baseline.width for baseline in self.baselines])
        by_stratum = np.hsplit(columns, ends[:-1])
        blocks = [
            baseline.gradient(by_stratum[stratum], entries[self.baseline_place(stratum)])
            for stratum, baseline in enumerate(self.baselines)
        ]
        return np.hstack(blocks)


@dataclass(frozen=True)
class Design:
    """All that is needed to turn tables into arrays, for the fitted subjects and for new ones."""

    formulas: Formulas
    markers: tuple[MarkerDesign, ...]
    causes: tuple[CauseDesign, ...]
    kinds: Mapping[str, str | list[Any]]  # per covariate, "number", "flag" or its levels
    time_scale: float  # the span of the follow-up
    group_levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    classes: ClassDesign | None = None
    entry: EntryDesign | None = None  # under the adjusted likelihood, if there is anything to adjust
    area_parts: int = 1  # into which each smooth piece of a curve is cut for its area
    sampling: Sampling = field(default_factory=Sampling)
    clock_scales: tuple[ClockScale, ...] = ()  # per serial process
    spreads: tuple[float, ...] = ()  # per trajectory, if subjects have parts: the scale of a smooth maximum
    part_covariates: tuple[str, ...] = ()  # those that belong to the parts, and not to the whole subject
    shared_covariates: tuple[str, ...] = ()  # the cohort's
    changing_at_visits: tuple[str, ...] = ()  # likewise

    @cached_property
    def paths_read(self) -> list[RandomTerm]:
        """The paths that the hazards read, and any that a prediction asks for."""
        of_hazards = [path for cause in self.formulas.causes for path in self.formulas.paths(cause)]
        return [*of_hazards, *self.sampling.wanted]

    @cached_property
    def sampled_paths(self) -> list[RandomTerm]:
        """The paths by which the hazards read a serial process."""
        formulas = self.formulas
        return [path for cause in formulas.causes for path in formulas.paths(cause) if formulas.processes_behind(path)]

    def sampled_kinds(self, process: int) -> tuple[str, ...]:
        """What b holds of a process at the knots: its "value", its "slope", both or nothing."""
        readers = [path for path in self.paths_read if process in self.formulas.processes_behind(path)]
        kinds = {"slope" if path.function == "slope" and not path.window else "value" for path in readers}
        return tuple(sorted(kinds, reverse=True))

    @property
    def net(self) -> "Design":
        """The design whose hazards have no background."""
        if not any(cause.formula.background for cause in self.causes):
            return self
        return replace(self, causes=tuple(cause.excess for cause in self.causes))

    def with_sampling(self, **changes: Any) -> "Design":
        """The design with some settings of its `sampling` changed."""
        return replace(self, sampling=self.sampling._replace(**changes))

    @property
    def finer_area_parts(self) -> tuple[int, ...]:
        """The choices finer than `area_parts`, if the graph sums any area, or interpolates at an estimated lag."""
        paths = [term for part in self.parts for term in self.paths(part)]
        paths += [term for factor in self.formulas.further for term in factor.paths]
        most_parts = max((self._most_parts(term) for term in paths if isinstance(term, MarkerTerm)), default=1)
        return tuple(parts for parts in AREA_PARTS if self.area_parts < parts <= most_parts)

    def _most_parts(self, term: MarkerTerm) -> int:
        """The most `area_parts` that are tried for one path."""
        if term.estimated_lag:
            return MOST_LAG_PARTS
        is_area_of_curve = term.function == "area" and self.markers[term.marker].formula.reads.nodes
        return AREA_PARTS[-1] if is_area_of_curve or term.weight else 1

    def entry_columns(self, cohort: Cohort) -> Array:
        """The columns that some subjects' distribution of b depends on: (n, ·)."""
        if self.entry is None:
            return np.empty((len(cohort), 0))
        return self.entry.basis.columns(cohort)

    def with_entry(self, entry: EntryDesign | None) -> "Design":
        """The design with b and the latent classes depending on entry in this way, or not at all."""
        if self.classes is None:
            return replace(self, entry=entry)
        return replace(self, entry=entry, classes=replace(self.classes, entry=entry))

    @property
    def class_count(self) -> int:
        """The number of latent classes, which is 1 if the model has none."""
        return len(self.classes.levels) if self.classes else 1

    def repeats(self, cause: int) -> int:
        """How many copies of a subject each of a cause's strata has in the augmented cohort."""
        if is_stratified_by_class(self.formulas, self.causes[cause].formula):
            return 1
        return self.class_count

    @cached_property
    def groups(self) -> GroupDesign:
        """The effects that groups of subjects share."""
        brackets = [(part.formula.name, part.formula.groups, part.groups) for part in self.parts]
        return group_design(brackets, self.group_levels)

    @property
    def parts(self) -> list[CauseDesign | MarkerDesign]:
        """The hazards, and then the trajectories."""
        return [*self.causes, *self.markers]

    def group_rows(
        self, part: CauseDesign | MarkerDesign, columns: Array, cohort: Cohort, subject: Array
    ) -> tuple[GroupRows, ...]:
        """The columns that a formula's effects of groups multiply, with each row's places in u; () if it has none."""
        if not part.groups:
            return ()
        effects = self.groups.owned_by(part.formula.name)
        places = self.groups.places(cohort.memberships, len(cohort))[:, effects]
        return (GroupRows(columns, places[subject].astype(float)),)

    @property
    def baselines(self) -> list[BaselineForm]:
        """The baselines of all causes and strata."""
        return [baseline for cause in self.causes for baseline in cause.baselines]

    @property
    def smooths(self) -> list[Smooth]:
        """The smooth terms of all formulas."""
        return [smooth for part in self.parts for smooth in part.smooths]

    @property
    def smoothed(self) -> bool:
        """Whether the weight of any penalty is estimated."""
        return any(isinstance(penalty, Smoothness) for part in self.parts for penalty in part.penalties)

    def reweighted(self, weightings: Mapping[str, Weighting]) -> "Design":
        """The design with these weightings of its estimated penalties, by label."""
        markers = tuple(marker.reweighted(weightings) for marker in self.markers)
        causes = tuple(cause.reweighted(weightings) for cause in self.causes)
        return replace(self, markers=markers, causes=causes)

    @property
    def random_names(self) -> list[str]:
        """The labels of all random effects."""
        of_markers = [f"{marker.formula.name}: {name}" for marker in self.markers for name in marker.random_names]
        frailties = [f"{self.causes[index].formula.name}: Intercept" for index in self.formulas.causes_with_frailty]
        return of_markers + frailties

    @property
    def random_owners(self) -> list[str]:
        """The name of each random effect's trajectory, or of its cause if it is a frailty."""
        of_markers = [marker.formula.name for marker in self.markers for _ in marker.random_names]
        of_frailties = [self.causes[index].formula.name for index in self.formulas.causes_with_frailty]
        return of_markers + of_frailties

    @property
    def random_groups(self) -> tuple[int, ...]:
        """A number for each random effect. Those with the same number may correlate.

        The first `|` brackets of all formulas share the number 0, or a negative one among markers that are set apart
        as independent of the first. Any other `|` bracket has a positive number to itself, as has each `||` effect.
        """
        numbers: list[int] = []
        for marker, leader in zip(self.markers, self.formulas.first_correlated):
            has_joined = False
            for bracket, matrix in zip(marker.formula.random, marker.random):
                unused = len(numbers) + 1
                size = len(matrix.names)
                if not bracket.correlated:
                    numbers.extend(range(unused, unused + size))
                elif has_joined:
                    numbers.extend([unused] * size)
                else:
                    numbers.extend([-leader] * size)
                    has_joined = True
        for cause in self.formulas.causes:
            if cause.frailty:
                numbers.append(0 if cause.frailty.correlated else len(numbers) + 1)
        return tuple(numbers)

    def paths(self, part: CauseDesign | MarkerDesign) -> tuple[RandomTerm, ...]:
        """The terms that depend on b in a hazard or a trajectory. Its rows hold a `Path` for each, in this order."""
        return tuple(self.formulas.paths(part.formula))


def columns_at(formulas: Formulas, cohort: Cohort, parts: Sequence[Any], subject: Array, time: Array) -> dict[str, Any]:
    """The columns that some expressions read, for these subjects at these times."""
    covariates = cohort.at(formulas.covariates(parts), subject, time)
    if cohort.slot is not None:
        covariates[SLOT] = cohort.slot[subject]
    return {formulas.time: time, **covariates}


def columns_at_visits(formulas: Formulas, cohort: Cohort, marker: int) -> tuple[Array, Array, dict[str, Any]]:
    """The subjects and the responses of the visits that count for a trajectory, and the columns that it reads there.

    One that no marker reads is taken at the outcomes of the user's factors that do, or else at each subject's exit.
    """
    factors = formulas.visit_factors(marker)
    is_seen = any(marker in formulas.seen_through(measured) for measured in formulas.measured)
    if not is_seen:
        readers = [cohort.rows_of_factor(index, formulas.further[index]) for index in formulas.factors_reading(marker)]
        keys = [pairs(rows.subject, rows.time) for rows in readers] or [pairs(np.arange(len(cohort)), cohort.exit)]
        in_order = np.sort(np.concatenate(keys))
        subject = in_order.real.astype(int)
        return subject, np.zeros(len(subject)), columns_at(formulas, cohort, factors, subject, in_order.imag.copy())
    visits = np.flatnonzero(~np.isnan(cohort.responses[marker]))
    covariates = cohort.at_visits(formulas.covariates(factors), visits)
    columns = {formulas.time: cohort.visit_time[visits], **covariates}
    if formulas.part:
        columns[SLOT] = cohort.visit_slots[visits]
    return cohort.visit_subject[visits], cohort.responses[marker][visits], columns


def strata_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """The number of each subject's stratum."""
    codes, combinations = strata_values(design.formulas, cause.formula, cohort, subject, time)
    places = find_labels(combinations, cause.strata, STRATA_SEPARATOR)
    if (places < 0).any():
        unseen = [STRATA_SEPARATOR.join(values) for values, place in zip(combinations, places) if place < 0]
        raise DataError(f"The fit has no stratum {some(unseen)}; it has {some(cause.strata)}.")
    return places[codes]


def require_finite(values: Array, names: Sequence[str], ids: pd.Index, subject: Array, where: str) -> None:
    """Refuse a design matrix with a value that is not finite."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return
    column = int(np.argmin(is_finite.all(axis=0)))
    faulty = subject[~is_finite[:, column]]
    raise DataError(
        f"'{names[column]}' is not finite {where} (ids {some(ids[faulty])}). Correct the "
        "values in `visits` or `subjects`, or use a transformation that is defined for them."
    )


def is_stratified_by_class(formulas: Formulas, cause: CauseFormula) -> bool:
    """Whether each latent class has a baseline of its own for a cause."""
    return formulas.class_column in formulas.columns(cause.strata)


def strata_values(
    formulas: Formulas, formula: CauseFormula, cohort: Cohort, subject: Array, time: Array
) -> tuple[Array, list[Combination]]:
    """The number of each row's stratum among those that the rows have, and the values that define each of those."""
    columns = columns_at(formulas, cohort, formula.strata, subject, time)
    codes = np.zeros(len(subject), int)
    combinations: list[Combination] = [()]
    for part in formula.strata:
        require_by_row(part, "a subject's stratum would depend on who else is in the table")
        values = as_column(part, evaluate(part, columns, formulas.context), len(time))
        level_of_row, levels = pd.factorize(values, sort=True)
        is_missing = level_of_row < 0
        if is_missing.any():
            raise DataError(
                f"strata({part.text}) has no value for ids {some(cohort.ids[subject[is_missing]])}. Correct them."
            )
        if part.column and levels.dtype == float:
            levels = [int(level) if level.is_integer() else level for level in levels]

        # Cross the strata so far with these levels, and keep the combinations that occur.
        present, codes = np.unique(codes * len(levels) + level_of_row, return_inverse=True)
        earlier, added = np.divmod(present, len(levels))
        combinations = [(*combinations[stratum], f"{levels[level]}") for stratum, level in zip(earlier, added)]
    return codes, combinations

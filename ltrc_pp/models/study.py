"""A model with the data to fit it to, and how those are laid out for the graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cells import Cells, cells_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis, Inputs, Membership, Sums, fixed_weights
from ltrc_pp.design.layout import Batch, Layout, group_by_size, units_of
from ltrc_pp.design.measurements import Measurements, measure
from ltrc_pp.design.panel_rows import is_steady, plan_panel_rows
from ltrc_pp.design.penalties import Penalty, Smoothness
from ltrc_pp.design.risk_rows import plan_risk_rows
from ltrc_pp.design.rows import NO_EVENTS, Events, Grid, Resolution, resolutions_for
from ltrc_pp.design.time_fixed import TimeFixed, beside_intercept, time_fixed_columns, without_intercept
from ltrc_pp.design.truncation import Truncation
from ltrc_pp.models.factors.base import BatchUnits, LikelihoodFactor
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.parameters.base import FirstFit, GlobalStart
from ltrc_pp.models.structure import Structure


@dataclass(frozen=True)
class Study:
    """Everything that a likelihood is computed from."""

    structure: Structure
    design: Design
    cohort: Cohort
    markers: tuple[Sums | Measurements, ...] = field(repr=False)  # of the augmented cohort
    bases: tuple[Basis, ...]
    first_fits: tuple[FirstFit, ...]
    grid: Grid
    events: Events
    truncation: Truncation
    group_moments: Array = field(default_factory=lambda: np.eye(0))  # as in `Cells`
    global_starts: tuple[GlobalStart, ...] = ()
    prior: LogPrior | None = None
    time_fixed: tuple[TimeFixed, ...] | None = None  # those of the study that this is a part of

    @cached_property
    def steps(self) -> Grid:
        """The times at which a step baseline jumps."""
        return self.grid.steps(self.design)

    @cached_property
    def jumps(self) -> Grid:
        """Those times, each once for each of its jumps."""
        return self.grid.jumps(self.design)

    @property
    def at_jumps(self) -> Events:
        """The events at the `steps`, with their places among those."""
        is_step = self.grid.is_jump(self.design)
        subject, place = take(self.events, is_step[self.events.place])
        place_among_steps = np.cumsum(is_step) - 1
        return Events(subject, place_among_steps[place])

    def at_jumps_of(self, cause: int) -> Events:
        """Those of one cause. It has none if its baseline is smooth."""
        events = self.at_jumps
        return Events(*take(events, self.steps.cause[events.place] == cause))

    @property
    def before_entry(self) -> Spells:
        """The time before entry that the likelihood conditions on having survived, in the augmented cohort."""
        return self.truncation.before_entry(self.cohort.augmented)

    @cached_property
    def class_columns(self) -> Array:
        """What each subject's chances of the latent classes depend on: (n, c)."""
        if self.design.classes is None:
            return np.ones((len(self.cohort), 1))
        is_mediator = self.design.formulas.class_shapes_markers
        return self.design.classes.columns(self.cohort.for_markers if is_mediator else self.cohort)

    @cached_property
    def entry_columns(self) -> Array:
        """What each subject's distribution of b depends on: (n, ·)."""
        return self.design.entry_columns(self.cohort)

    def membership(self, subjects: Array, is_measured: bool = True) -> tuple[Membership, ...]:
        """Some subjects' units in the latent classes, if there are several. A chance of entry sums over all."""
        classes = self.design.classes
        if classes is None or self.structure.classes == 1:
            return ()
        known = self.cohort.known_classes[subjects] if is_measured else np.full(len(subjects), -1)
        return (classes.membership(self.class_columns[subjects], known),)

    @property
    def penalties(self) -> list[Penalty]:
        """All that is added to the log-likelihood."""
        of_blocks = self.structure.table.penalties(self.design)
        if self.prior is None:
            return [*of_blocks]
        return [*(penalty for penalty in of_blocks if not self.prior.replaces(penalty)), self.prior]

    @property
    def weighted_penalties(self) -> tuple[tuple[float, Penalty], ...]:
        """Each of those with its weight beside the log-likelihood."""
        return _with_weights(self.penalties, self.cohort.weights.mean())

    @property
    def smoothness(self) -> list[Smoothness]:
        """The penalties whose own weights are estimated."""
        return [penalty for penalty in self.penalties if isinstance(penalty, Smoothness)]

    @cached_property
    def cells(self) -> Cells | None:
        """The subjects by their groups, if they share any effects."""
        if not self.design.groups.effects:
            return None
        return cells_of(self.design, self.cohort, self.jumps, self.group_moments)

    def resolutions(self, subjects: int, exact: bool = False) -> tuple[Resolution, ...]:
        """Ever finer sums over time, for so many subjects."""
        return resolutions_for(self.design, self.steps, subjects, exact)

    def with_area_parts(self, parts: int) -> "Study":
        """With the curves' areas cut into so many parts, in the hazards and in the markers that read them."""
        design = replace(self.design, area_parts=parts)
        markers = tuple(
            data if marker.has_sums else measure(design, self.cohort.augmented, index)
            for index, (marker, data) in enumerate(zip(self.structure.markers, self.markers))
        )
        return replace(self, design=design, markers=markers)

    def with_knots(self, count: int) -> "Study":
        """With the serial processes sampled at so many knots."""
        design = self.design.with_sampling(knots=count)
        return replace(self, design=design, structure=self.structure.sampled_as(design))

    def marker_layout(self, alone: Structure) -> Layout:
        """The measurements, for the model of the markers `alone`. Its subjects are the augmented cohort's."""
        cohort = self.cohort.augmented
        classes = self.structure.classes
        batches = []
        for subjects in group_by_size(self._visit_rows + 1, _free_units(alone)):
            units = BatchUnits(
                numbers=subjects, subjects=subjects, cohort=cohort, markers=self.markers, design=self.design
            )
            batches.append(_batch(alone.factors, units, blank=[False] * len(alone.factors)))
        return Layout(
            batches=tuple(batches),
            source=fixed_weights(np.empty(0)),
            subject=np.arange(len(cohort)),
            sign=np.ones(len(cohort)),
            events=NO_EVENTS,
            cause=np.empty(0),
            bases=self.bases,
            penalties=_with_weights(alone.table.penalties(self.design), self.cohort.weights.mean() / classes),
            group_places=np.repeat(self._group_places, classes, axis=0),
        )

    def layout(self, resolution: Resolution, denominators: bool = True, whole: bool = False, alike: int = 1) -> Layout:
        """The joint data. With `whole`, subjects form one batch, and the denominators of (2.4) another.

        It is refused if memory could not hold so many layouts `alike`.
        """
        cohort = self.cohort.augmented
        factors = self.structure.factors
        outline = self.outline(resolution, denominators)
        plan = plan_panel_rows if self.structure.panel else plan_risk_rows
        follow_up = plan(
            self.design, cohort, self.grid, self.before_entry, denominators, resolution=resolution, alike=alike
        )
        subject_of_unit = outline.augmented
        batches = []
        for numbers in self._groups_of_units(follow_up.sizes, whole):
            is_measured = bool(numbers[0] < len(cohort))
            blank = [not (is_measured or factor.bears_on_entry) for factor in factors]
            units = BatchUnits(numbers, subject_of_unit[numbers], cohort, self.markers, self.design, follow_up)
            batch = _batch(factors, units, blank)
            subjects = outline.subject[numbers]
            inputs = batch.inputs._replace(
                membership=self.membership(subjects[:: self.structure.classes], is_measured),
                entry=(self.entry_columns[subjects],) if self.structure.entry.size else (),
            )
            batches.append(replace(batch, inputs=inputs))
        return replace(outline, batches=tuple(batches), source=follow_up.source)

    def _groups_of_units(self, rows_of_time: Array, whole: bool) -> Iterator[Array]:
        """The units of each batch. A subject's classes stay together, and denominators apart from numerators."""
        classes = self.structure.classes
        rows = rows_of_time + 1
        rows[: len(self.cohort.augmented)] += self._visit_rows
        rows = rows.reshape(-1, classes).sum(axis=1)
        numerators, denominators = np.split(np.arange(len(rows)), [len(self.cohort)])
        for of_one_kind in (numerators, denominators):
            if whole and len(of_one_kind):
                yield units_of(of_one_kind, classes)
                continue
            for group in group_by_size(rows[of_one_kind], _free_units(self.structure)):
                yield units_of(of_one_kind[group], classes)

    def outline(self, resolution: Resolution, denominators: bool = True) -> Layout:
        """A layout without its rows."""
        classes = self.structure.classes
        numerators = np.arange(len(self.cohort.augmented))
        late = self.before_entry.subject if denominators else np.empty(0, int)
        return Layout(
            batches=(),
            source=fixed_weights(np.empty(0)),
            subject=np.append(numerators, late).astype(int) // classes,
            sign=np.append(np.ones(len(numerators)), -np.ones(len(late))),
            events=self.at_jumps,
            cause=self.jumps.cause,
            bases=self.bases,
            penalties=self.weighted_penalties,
            time_fixed=self._time_fixed if self.time_fixed is None else self.time_fixed,
            resolution=resolution,
            group_places=self._group_places,
            classes=classes,
            ties=self.steps.tied_jumps,
            has_inexact_steps=self.structure.panel is not None and not is_steady(self.design),
        )

    def part(self, chosen: Array) -> "Study":
        """Some of the subjects, in rising order, under the whole study's grid and without its prior."""
        events = take(self.events, np.isin(self.events.subject, chosen, kind="table"))
        units = units_of(chosen, self.structure.classes)
        return replace(
            self,
            cohort=self.cohort.select(chosen, visits=bool(self.cohort.carried or self.structure.series)),
            markers=tuple(data.of(units) for data in self.markers),
            events=events._replace(subject=np.searchsorted(chosen, events.subject)),
            prior=None,
            time_fixed=tuple(group.of(chosen) for group in self._time_fixed),
        )

    def visits_of(self, marker: int) -> Measurements:
        """The visits of a marker that is not held as sums, with each subject in the first class alone."""
        visits = cast(Measurements, self.markers[marker])
        return visits.of(np.arange(len(self.cohort)) * self.structure.classes)

    @cached_property
    def _time_fixed(self) -> tuple[TimeFixed, ...]:
        places = self.structure.places
        groups = []
        for index, (cause, place) in enumerate(zip(self.design.causes, places.hazards)):
            columns, values = time_fixed_columns(self.design, self.cohort, cause.covariates)
            # The first column is the intercept, whose place a hazard's level takes.
            groups.append(beside_intercept(places.levels.start + index, place.start + columns[1:] - 1, values[:, 1:]))
        for marker, place in zip(self.design.markers, places.coefs):
            columns, values = time_fixed_columns(self.design, self.cohort, marker.fixed)
            groups.append(beside_intercept(place.start, place.start + columns, values))
        for entries, columns in self.structure.entry.means_with_several_columns:
            groups.append(without_intercept(places.entry.start + entries, self.entry_columns[:, columns]))
        return tuple(group for group in groups if len(group.entries))

    @property
    def _group_places(self) -> Array:
        return self.design.groups.places(self.cohort.memberships, len(self.cohort))

    @property
    def _visit_rows(self) -> Array:
        rows = np.zeros(len(self.cohort.augmented), int)
        for data in self.markers:
            rows += data.rows
        for of_factor in self.cohort.augmented.further:
            rows += np.bincount(of_factor.subject, minlength=len(rows))
        return rows


def _with_weights(penalties: Sequence[Penalty], mean_case_weight: float) -> tuple[tuple[float, Penalty], ...]:
    return tuple((penalty.weight(mean_case_weight), penalty) for penalty in penalties)


def _batch(factors: Sequence[LikelihoodFactor], units: BatchUnits, blank: Sequence[bool]) -> Batch:
    """Some units with each factor's arrays. Those that `blank` marks say that nothing was measured."""
    by_factor = []
    slots: tuple[Array, ...] = ()
    rows = 1
    for factor, is_blank in zip(factors, blank):
        arrays = factor.arrays(units)
        data = factor.blank(arrays.data) if is_blank else arrays.data
        by_factor.append(data)
        slots += arrays.slots
        rows += factor.rows(data) + sum(weighted.shape[1] for weighted in arrays.slots)
    return Batch(units.numbers, Inputs(tuple(by_factor)), slots, rows)


def _free_units(structure: Structure) -> int:
    """How many units cost no more than a batch's own steps. Series and states take their rows in turn, in each."""
    return 100 if structure.series or structure.panel else 0

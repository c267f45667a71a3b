"""A model with the data to fit it to, and how those are laid out for the graph."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cells import Cells, cells_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis, Inputs, Membership, Sums, Visits, fixed_weights
from ltrc_pp.design.layout import Batch, Layout, group_by_size, units_of
from ltrc_pp.design.measurements import Measurements, measure
from ltrc_pp.design.penalties import Penalty, Smoothness
from ltrc_pp.design.risk_rows import plan_risk_rows
from ltrc_pp.design.rows import NO_EVENTS, Events, Grid, Resolution, resolutions_for
from ltrc_pp.design.time_fixed import TimeFixed, time_fixed_columns
from ltrc_pp.design.truncation import Truncation
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.parameters.base import FirstFit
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
        stepped = self.grid.is_jump(self.design)
        subject, place = take(self.events, stepped[self.events.place])
        return Events(subject, (np.cumsum(stepped) - 1)[place])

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
        if (classes := self.design.classes) is None or self.structure.classes == 1:
            return ()
        known = self.cohort.known_classes[subjects] if is_measured else np.full(len(subjects), -1)
        return (classes.membership(self.class_columns[subjects], known),)

    @property
    def penalties(self) -> list[Penalty]:
        """All that is added to the log-likelihood."""
        return [*self.structure.table.penalties(self.design), *filter(None, [self.prior])]

    @property
    def weighted_penalties(self) -> tuple[tuple[float, Penalty], ...]:
        """Each of those with its weight beside the log-likelihood."""
        return tuple((each.weight(self.cohort.weights.mean()), each) for each in self.penalties)

    @property
    def smoothness(self) -> list[Smoothness]:
        """The penalties whose own weights are estimated."""
        return [each for each in self.penalties if isinstance(each, Smoothness)]

    @cached_property
    def cells(self) -> Cells | None:
        """The subjects by their groups, if they share any effects."""
        return (
            cells_of(self.design, self.cohort, self.jumps, self.group_moments) if self.design.groups.effects else None
        )

    def resolutions(self, subjects: int, exact: bool = False) -> tuple[Resolution, ...]:
        """Ever finer sums over time, for so many subjects."""
        return resolutions_for(self.design, self.steps, subjects, exact)

    def with_area_parts(self, parts: int) -> "Study":
        """With the curves' areas cut into so many parts, in the hazards and in the markers that read them."""
        design = replace(self.design, area_parts=parts)
        markers = tuple(
            data if isinstance(data, Sums) else measure(design, self.cohort.augmented, index)
            for index, data in enumerate(self.markers)
        )
        return replace(self, design=design, markers=markers)

    def marker_layout(self, alone: Structure) -> Layout:
        """The measurements, for the model of the markers `alone`. Its subjects are the augmented cohort's."""
        count, weight = len(self.cohort.augmented), self.cohort.weights.mean() / self.structure.classes
        batches = [Batch(units, Inputs(self.measured(units), ()), ()) for units in group_by_size(self._visit_rows + 1)]
        return Layout(
            tuple(batches),
            fixed_weights(np.empty(0)),
            np.arange(count),
            np.ones(count),
            NO_EVENTS,
            np.empty(0),
            self.bases,
            tuple((each.weight(weight), each) for each in alone.table.penalties(self.design)),
            group_places=np.repeat(self._group_places, self.structure.classes, axis=0),
        )

    def layout(self, resolution: Resolution, denominators: bool = True, whole: bool = False, alike: int = 1) -> Layout:
        """The joint data. With `whole`, subjects form one batch, and the denominators another.

        It is refused if memory could not hold so many layouts `alike`.
        """
        cohort, classes, outline = self.cohort.augmented, self.structure.classes, self.outline(resolution, denominators)
        processes = plan_risk_rows(self.design, cohort, self.grid, self.before_entry, denominators, resolution, alike)
        sizes, batches = processes.sizes + 1, []
        sizes[: len(cohort)] += self._visit_rows
        sizes = sizes.reshape(-1, classes).sum(axis=1)  # a subject's units stay together
        kinds = [own for own in np.split(np.arange(len(sizes)), [len(self.cohort)]) if len(own)]
        for group in kinds if whole else [own[group] for own in kinds for group in group_by_size(sizes[own])]:
            risks, onsets, slots = processes.batch(units := units_of(group, classes))
            is_measured = bool(units[0] < len(cohort))
            markers = self.measured(units) if is_measured else self._unmeasured(outline.augmented[units])
            membership = self.membership(outline.subject[group * classes], is_measured)
            entry = (self.entry_columns[outline.subject[units]],) if self.structure.entry.size else ()
            batches.append(Batch(units, Inputs(markers, risks, onsets, membership, entry), slots))
        return replace(outline, batches=tuple(batches), source=processes.timing.source)

    def outline(self, resolution: Resolution, denominators: bool = True) -> Layout:
        """A layout without its rows."""
        count, classes = len(self.cohort.augmented), self.structure.classes
        subject = np.append(np.arange(count), self.before_entry.subject if denominators else []).astype(int) // classes
        sign = np.where(np.arange(len(subject)) < count, 1.0, -1.0)
        plain = Layout((), fixed_weights(np.empty(0)), subject, sign, self.at_jumps, self.jumps.cause, self.bases)
        time_fixed = self._time_fixed if self.time_fixed is None else self.time_fixed
        return replace(
            plain,
            penalties=self.weighted_penalties,
            time_fixed=time_fixed,
            resolution=resolution,
            group_places=self._group_places,
            classes=classes,
            ties=self.steps.tied_jumps,
        )

    def part(self, chosen: Array) -> "Study":
        """Some of the subjects, in rising order, under the whole study's grid and without its prior."""
        events = take(self.events, np.isin(self.events.subject, chosen, kind="table"))
        units = units_of(chosen, self.structure.classes)
        return replace(
            self,
            cohort=self.cohort.select(chosen, visits=bool(self.cohort.carried)),
            markers=tuple(take(data, units) if isinstance(data, Sums) else data.of(units) for data in self.markers),
            events=events._replace(subject=np.searchsorted(chosen, events.subject)),
            prior=None,
            time_fixed=tuple(group._replace(values=group.values[chosen]) for group in self._time_fixed),
        )

    def once(self, visits: Measurements) -> Measurements:
        """One of the `markers`, with each subject in the first class alone."""
        return visits.of(np.arange(len(self.cohort)) * self.structure.classes)

    def measured(self, subjects: Array) -> tuple[Sums | Visits, ...]:
        """The measurements of some subjects of the augmented cohort."""
        return tuple(take(data, subjects) if isinstance(data, Sums) else data.padded(subjects) for data in self.markers)

    @cached_property
    def _time_fixed(self) -> tuple[TimeFixed, ...]:
        places, groups = self.structure.places, []
        for index, (cause, place) in enumerate(zip(self.design.causes, places.hazards)):
            columns, values = time_fixed_columns(self.design, self.cohort, cause.covariates)
            groups.append(TimeFixed(places.levels.start + index, place.start + columns[1:] - 1, values[:, 1:]))
        for marker, place in zip(self.design.markers, places.coefs):
            columns, values = time_fixed_columns(self.design, self.cohort, marker.fixed)
            groups.append(TimeFixed(place.start, place.start + columns, values))
        return tuple(group for group in groups if len(group.entries))

    @property
    def _group_places(self) -> Array:
        return self.design.groups.places(self.cohort.memberships, len(self.cohort))

    @property
    def _visit_rows(self) -> Array:
        counts = [data.counts for data in self.markers if isinstance(data, Measurements)]
        return np.sum([np.zeros(len(self.cohort.augmented), int), *counts], axis=0)

    def _unmeasured(self, subjects: Array) -> tuple[Sums | Visits, ...]:
        def blank(data: Sums | Visits) -> Sums | Visits:
            if isinstance(data, Sums):
                return map_leaves(np.zeros_like, data)
            return map_leaves(lambda array: array[:, :1].copy(), data._replace(present=np.zeros_like(data.present)))

        return tuple(map(blank, self.measured(subjects)))

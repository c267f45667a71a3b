"""The checked tables, and each subject's covariates at any time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ltrc_pp.arrays import Array, expand, group_totals, latest_before, pairs, rows_of_groups, take
from ltrc_pp.data.counting import CountingProcess, History
from ltrc_pp.data.events.base import kind_of_rows, kinds_of
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.data.panel import SeenStates, move_processes
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.weights import WeightType, WholeNumbers, are_whole, read_weight_type
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.formulas.hazards import CauseFormula, diagram_of

# Rows with frequency weights are written out as about so many people at most.
MOST_PEOPLE = 50_000


NO_PART = ""  # the label of a visit that names none


class CarriedCovariate(NamedTuple):
    """A covariate that only the visits have, and that keeps its value from one of them to the next."""

    keys: Array  # the sorted (subject, time) keys of each subject's first value and of every change
    values: Any  # from each of those on


class PartNumbers(NamedTuple):
    """How the parts of a cohort's subjects are numbered."""

    subject: Array  # (parts,)
    slot: Array  # (parts,) each one's place among those of its subject
    first: Array  # (n,) the number of each subject's first part


@dataclass(frozen=True)
class Cohort:
    """Subjects and visits that have passed every check. Subjects are numbered by their place in `ids`."""

    ids: pd.Index  # (n,)
    weights: Array  # (n,)
    causes: tuple[CauseFormula, ...]
    spells: Spells
    history: History  # one row per spell
    spell_columns: pd.DataFrame  # one row per spell
    visit_subject: Array = field(default_factory=lambda: np.empty(0, int))  # (visits,) in order of subject and time
    visit_time: Array = field(default_factory=lambda: np.empty(0))  # (visits,)
    visit_columns: pd.DataFrame = field(default_factory=pd.DataFrame)  # covariates as each visit has them, with gaps
    responses: tuple[Array, ...] = ()  # (visits,) per marker; NaN where a visit does not count for it. 0 if hidden
    left_out: tuple[str, ...] = ()
    earliest: float = 0.0  # the origin of the cohort that this is a part of
    clusters: Array | None = None  # (n,) numbered from 0, if subjects are not independent
    cluster_name: str = ""
    marker_columns: pd.DataFrame = field(default_factory=pd.DataFrame)  # what trajectories see in place of a spell's
    memberships: pd.DataFrame = field(default_factory=pd.DataFrame)  # each subject's groups, with a gap for a new one
    class_column: str = ""  # the factor among `spell_columns` that has a gap wherever a subject's class is latent
    weight_type: WeightType = field(default_factory=WholeNumbers)
    # (n,) at a landmark: whose last row was added, with the covariates before an event
    ends_in_event: Array | None = None
    # What to write for each column of `visits` that is the running time in another form
    time_forms: Mapping[str, str] = field(default_factory=dict)
    # (n,) when a profile says that its people entered, though they are only followed from a later start
    stated_entry: Array | None = None
    visit_part: Array | None = None  # (visits,) the label of the part that each is of, or an empty one
    part_labels: pd.Index | None = None  # those labels as the user's column has them, in its order
    shared_covariates: tuple[str, ...] = ()  # those whose value on the row of one part holds for the others too
    slot: Array | None = None  # (n,) in a cohort of parts: each one's place among those of its subject
    focus: Array | None = None  # (n,) in a prediction for parts: the slot of the one that is asked about
    further_knots: Array | None = None  # (n, ·) times at which a prediction or a simulation samples the processes
    seen_states: SeenStates | None = None  # the examinations, if the causes are moves
    further: tuple[FactorRows, ...] = ()  # per factor of the user's; empty if nobody has any outcome

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def entry(self) -> Array:
        """When each subject's follow-up starts."""
        return self.spells.start[self.spells.is_first]

    @cached_property
    def exit(self) -> Array:
        """When each subject's follow-up ends."""
        return self.spells.stop[self.spells.is_last]

    @cached_property
    def cause(self) -> Array:
        """The cause whose event ends each subject's last row; −1 if none does."""
        last = self.history.events[self.spells.is_last]
        return np.where(last.any(axis=1), last.argmax(axis=1), -1)

    @cached_property
    def ending(self) -> Array:
        """The cause after whose event nothing more could be seen of each subject; −1 for the censored."""
        last_rows = take(self.history, self.spells.is_last)
        return kind_of_rows(self.causes).ending(diagram_of(self.causes), last_rows)

    @cached_property
    def processes(self) -> tuple[CountingProcess, ...]:
        """Each cause's counting process."""
        diagram = diagram_of(self.causes)
        if self.seen_states is not None:
            return move_processes(diagram, self.spells, self.seen_states)
        kinds = kinds_of(self.causes)
        return tuple(kind.process(diagram, cause, self.spells, self.history) for cause, kind in enumerate(kinds))

    def process(self, name: str) -> CountingProcess:
        """The counting process of the cause with this name."""
        names = [cause.name for cause in self.causes]
        return self.processes[names.index(name)]

    @cached_property
    def origin(self) -> float:
        """When risk begins: at the user's origin, or else at zero unless someone enters before that."""
        given = self.causes[0].outcome.origin
        if given is not None:
            return given
        return min(self.earliest, float(self.entry.min()))

    @property
    def cluster(self) -> Array:
        """The independent unit that each subject belongs to: their cluster, or else themselves."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    @cached_property
    def independent(self) -> Array:
        """Each subject's independent unit, which holds all who are linked by a chain of shared groups or clusters."""
        groups = [labels.cat.codes.to_numpy() for _, labels in self.memberships.items()]
        if not groups:
            return self.cluster
        # A graph has n nodes for the clusters and n for each grouping. A subject links their cluster to their groups.
        partitions = np.array([self.cluster, *groups])
        nodes = partitions + len(self) * np.arange(len(partitions))[:, None]
        cluster_nodes = nodes[0]
        link_ends = (np.tile(cluster_nodes, len(partitions)), nodes.ravel())
        links = sparse.coo_array((np.ones(nodes.size), link_ends), shape=(nodes.size, nodes.size))
        _, component = csgraph.connected_components(links, directed=False)
        _, unit = np.unique(component[cluster_nodes], return_inverse=True)
        return unit

    @property
    def is_weighted(self) -> bool:
        """Whether some subject has another weight than 1."""
        return bool((self.weights != 1).any())

    @property
    def has_counted_rows(self) -> bool:
        """Whether its weights are counts of people who are independent of one another."""
        are_counts = self.weight_type.counts_people and are_whole(self.weights) and self.is_weighted
        return are_counts and self.clusters is None and self.memberships.empty

    @property
    def copies(self) -> Array:
        """How many people, clusters or groups each of the `independent` units stands for."""
        if self.clusters is None and self.memberships.empty:
            return self.weight_type.copies(self.weights)
        return np.ones(self.independent.max() + 1)

    @cached_property
    def visit_slots(self) -> Array:
        """The place of each visit's part among those of its subject, in the order of their labels; 0 if it has none."""
        slots = np.zeros(len(self.visit_time), int)
        if self.visit_part is not None:
            is_named = self.visit_part != NO_PART
            labels = pd.Series(np.unique(self.visit_part[is_named], return_inverse=True)[1])
            slots[is_named] = labels.groupby(self.visit_subject[is_named]).rank(method="dense") - 1
        return slots

    @cached_property
    def part_counts(self) -> Array:
        """How many parts of each subject the visits name."""
        counts = np.zeros(len(self), int)
        if self.visit_part is not None:
            is_named = self.visit_part != NO_PART
            np.maximum.at(counts, self.visit_subject[is_named], self.visit_slots[is_named] + 1)
        return counts

    @cached_property
    def parts(self) -> PartNumbers:
        """All subjects' parts in turn. A subject without parts counts as one part."""
        counts = np.maximum(self.part_counts, 1)
        subject, slot = expand(counts)
        return PartNumbers(subject, slot, first=np.cumsum(counts) - counts)

    @cached_property
    def by_part(self) -> "Cohort":
        """Each of its `parts` as a subject."""
        return self.select(self.parts.subject).one_part_each(self.parts.slot)

    @cached_property
    def in_focus(self) -> "Cohort":
        """Each subject as the part that a prediction asks about, if it asks about any."""
        return self if self.focus is None else self.one_part_each(self.focus)

    def one_part_each(self, slot: Array) -> "Cohort":
        """Each subject as one of their parts, with its own visits and those of the whole."""
        parts = replace(self, slot=slot, focus=None)
        if self.visit_part is None:
            return parts
        is_own = (self.visit_slots == slot[self.visit_subject]) | (self.visit_part == NO_PART)
        shared = [name for name in self.shared_covariates if name in self.carried and name not in self.split_covariates]
        if not shared:
            return parts.with_visits_only(is_own)

        # The other parts' rows stay as rows of the whole, with nothing on them but what is shared.
        columns = {name: values.where(is_own | (name in shared)) for name, values in self.visit_columns.items()}
        return replace(
            parts,
            visit_columns=pd.DataFrame(columns),
            responses=tuple(np.where(is_own, response, np.nan) for response in self.responses),
            visit_part=np.where(is_own, self.visit_part, NO_PART),
        )

    @cached_property
    def split_covariates(self) -> dict[str, Array]:
        """The `carried` covariates that differ between a subject's parts at one time, each with those subjects."""
        split = {}
        for name in self.carried if self.has_several_parts else ():
            codes, _ = pd.factorize(self.visit_columns[name])
            rows = np.flatnonzero(codes >= 0)
            records = pd.DataFrame({"code": codes[rows], "slot": self.visit_slots[rows]})
            distinct = records.groupby([self.visit_subject[rows], self.visit_time[rows]]).transform("nunique")
            is_split = (distinct > 1).all(axis=1).to_numpy()
            if is_split.any():
                split[name] = np.unique(self.visit_subject[rows[is_split]])
        return split

    @cached_property
    def part_covariates(self) -> dict[str, Array]:
        """The covariates that belong to the parts, each with the subjects who show that.

        They differ between a subject's parts at one time, or else they differ between parts and change within none.
        """
        if self.visit_part is None:
            return {}
        named = self.with_visits_only(self.visit_part != NO_PART)
        of_parts = dict(named.split_covariates)
        for name, (keys, _) in named.carried.items():
            values_per_subject = np.bincount(keys.real.astype(int), minlength=1)
            if name not in of_parts and values_per_subject.max() > 1 and not len(named.changing(name)):
                of_parts[name] = np.flatnonzero(values_per_subject > 1)
        return of_parts

    @property
    def has_several_parts(self) -> bool:
        """Whether some subject has more than one part."""
        return bool(self.part_counts.max(initial=0) > 1)

    def with_visits_only(self, kept: Array) -> "Cohort":
        """With the marked visits alone."""
        return replace(
            self,
            visit_subject=self.visit_subject[kept],
            visit_time=self.visit_time[kept],
            visit_columns=_rows_if_any(self.visit_columns, np.flatnonzero(kept)),
            responses=take(self.responses, kept),
            visit_part=_part_of(self.visit_part, kept),
        )

    @cached_property
    def for_markers(self) -> "Cohort":
        """The cohort as the markers' formulas see it."""
        if self.marker_columns.empty:
            return self
        columns = self.spell_columns.assign(**dict(self.marker_columns.items()))
        return replace(self, spell_columns=columns, marker_columns=pd.DataFrame())

    @property
    def class_count(self) -> int:
        """The number of classes that a subject may be in."""
        if not self.class_column:
            return 1
        return len(self.spell_columns[self.class_column].cat.categories)

    @property
    def known_classes(self) -> Array:
        """Each subject's class, by its place among the levels; −1 where it is latent."""
        if not self.class_column:
            return np.full(len(self), -1)
        return self.spell_columns[self.class_column].cat.codes.to_numpy(int)[self.spells.is_first]

    def in_classes(self, classes: Array | int) -> "Cohort":
        """The cohort as if each subject had been seen to be in some class, so that every formula can be computed."""
        name = self.class_column
        if not name:
            return self
        codes = np.broadcast_to(classes, len(self))[self.spells.subject]
        column = pd.Categorical.from_codes(codes, dtype=self.spell_columns[name].dtype)
        for_markers = self.marker_columns
        if name in for_markers:
            for_markers = for_markers.assign(**{name: for_markers[name].fillna(pd.Series(column))})
        columns = self.spell_columns.assign(**{name: column})
        return replace(self, spell_columns=columns, marker_columns=for_markers, class_column="")

    @property
    def augmented(self) -> "Cohort":
        """Each subject once in each class: subject i in class g is number i·G + g. Without classes it is itself."""
        return self._augmented if self.class_column else self

    @cached_property
    def _augmented(self) -> "Cohort":
        subject, classes = np.divmod(np.arange(len(self) * self.class_count), self.class_count)
        return self.select(subject).in_classes(classes)

    def cluster_totals(self, values: Array) -> Array:
        """The sums of the subjects' values (n, ·) in each independent unit."""
        return values if self.clusters is None else group_totals(self.clusters, values)

    def reweighted(self, rng: np.random.Generator) -> Array:
        """The weights of a Bayesian bootstrap of the clusters, or else of the people whom the rows stand for."""
        if self.clusters is not None:
            return self.weights * rng.exponential(size=self.clusters.max() + 1)[self.clusters]
        people = self.weight_type.people(self.weights)
        return rng.gamma(people, self.weights / np.where(people > 0, people, 1))

    def with_weight_type(self, name: str | None) -> "Cohort":
        """With its weights read as the user has named them, or else as their values suggest."""
        weight_type = read_weight_type(name, self.weights)
        return replace(self, weights=weight_type.scaled(self.weights), weight_type=weight_type)

    def select(self, chosen: Array, visits: bool = True) -> "Cohort":
        """Some of the subjects, in rising order, with their `visits` or without."""
        spell_rows, spell_subject = rows_of_groups(self.spells.subject, chosen)
        visit_rows, visit_subject = rows_of_groups(self.visit_subject, chosen if visits else chosen[:0])
        return Cohort(
            ids=self.ids[chosen],
            weights=self.weights[chosen],
            causes=self.causes,
            spells=replace(self.spells.select(spell_rows), subject=spell_subject),
            history=take(self.history, spell_rows),
            spell_columns=self.spell_columns.iloc[spell_rows].reset_index(drop=True),
            visit_subject=visit_subject,
            visit_time=self.visit_time[visit_rows],
            visit_columns=_rows_if_any(self.visit_columns, visit_rows),
            responses=take(self.responses, visit_rows),
            earliest=self.origin,
            clusters=_part_of(self.clusters, chosen),
            cluster_name=self.cluster_name,
            marker_columns=_rows_if_any(self.marker_columns, spell_rows),
            memberships=_rows_if_any(self.memberships, chosen),
            class_column=self.class_column,
            weight_type=self.weight_type,
            ends_in_event=_part_of(self.ends_in_event, chosen),
            time_forms=self.time_forms,
            stated_entry=_part_of(self.stated_entry, chosen),
            visit_part=_part_of(self.visit_part, visit_rows),
            part_labels=self.part_labels,
            shared_covariates=self.shared_covariates,
            slot=_part_of(self.slot, chosen),
            focus=_part_of(self.focus, chosen),
            further_knots=_part_of(self.further_knots, chosen),
            seen_states=None if self.seen_states is None else self.seen_states.of(chosen),
            further=tuple(rows.of(chosen) for rows in self.further),
        )

    def rows_of_factor(self, index: int, factor: FactorFormula) -> FactorRows:
        """The outcomes of one of the user's factors."""
        return self.further[index] if self.further else FactorRows.none(len(factor.columns))

    @property
    def rows_of_people(self) -> Array:
        """Each subject's place, once for each person whom a frequency weight stands for.

        Past `MOST_PEOPLE` in all, a place stands for several.
        """
        if not self.has_counted_rows:
            return np.arange(len(self))
        people_per_place = np.ceil(self.weights.sum() / max(MOST_PEOPLE, len(self)))
        repeats = np.ceil(self.weights / people_per_place).astype(int)
        return np.repeat(np.arange(len(self)), repeats)

    @cached_property
    def written_out(self) -> "Cohort":
        """The cohort with a subject for each of `rows_of_people`."""
        if not self.has_counted_rows:
            return self
        rows = self.rows_of_people
        people = self.select(rows)
        return replace(people, ids=self.numbered_ids(rows), weights=people.weights / np.bincount(rows)[rows])

    def numbered_ids(self, rows: Array) -> pd.Index:
        """The ids at some places in rising order, each with a number that tells its repeats apart, as in "7 (2)"."""
        numbers = np.arange(len(rows)) - np.searchsorted(rows, rows) + 1
        return pd.Index([f"{id} ({number})" for id, number in zip(self.ids[rows], numbers)], name=self.ids.name)

    def changing(self, name: str) -> Array:
        """The subjects during whose follow-up a covariate changes, once for each change within a part."""
        if name in self.carried and self.has_several_parts:
            return self.parts.subject[self.by_part.changing(name)]
        if name in self.carried:
            subject = self.carried[name].keys.real.astype(int)
            return subject[_repeats(subject)]
        if self._has_one_spell_each:
            return np.empty(0, int)
        is_change = differs(self.spell_columns[[name]]) & ~self.spells.is_first
        return self.spells.subject[is_change]

    @property
    def changing_at_visits(self) -> tuple[str, ...]:
        """The `carried` covariates that change in someone, so that a value says nothing of the times before it."""
        return tuple(name for name in self.carried if len(self.changing(name)))

    @cached_property
    def carried(self) -> dict[str, CarriedCovariate]:
        """The covariates that only the visits have, by name."""
        carried = {}
        for name, values in self.visit_columns.drop(columns=list(self.spell_columns), errors="ignore").items():
            codes, _ = pd.factorize(values, sort=True)
            rows = np.lexsort((codes, self.visit_time, self.visit_subject))
            recorded = rows[codes[rows] >= 0]
            is_unchanged = _repeats(codes[recorded]) & _repeats(self.visit_subject[recorded])
            changes = recorded[~is_unchanged]
            keys = pairs(self.visit_subject[changes], self.visit_time[changes])
            carried[name] = CarriedCovariate(keys, values.array[changes])
        return carried

    @property
    def _has_one_spell_each(self) -> bool:
        return len(self.spells) == len(self)

    @cached_property
    def _spell_keys(self) -> Array:
        return pairs(self.spells.subject, self.spells.start)

    @cached_property
    def _changing_keys(self) -> Array:
        if self._has_one_spell_each:
            return self._spell_keys
        return self._spell_keys[self.spells.is_first | differs(self.spell_columns)]

    def changes(self, names: Sequence[str]) -> Array:
        """The sorted (subject, time) keys just after which one of these covariates may change."""
        tracks = [self._changing_keys]
        carried = [name for name in names if name in self.carried]
        tracks += [self.carried[name].keys for name in carried if name not in self.split_covariates]
        without_first_values = [keys[_repeats(keys.real)] for keys in tracks]
        if carried and self.has_several_parts:
            in_parts = self.by_part.changes(carried)
            without_first_values.append(pairs(self.parts.subject[in_parts.real.astype(int)], in_parts.imag))
        return np.unique(np.concatenate(without_first_values))

    def at(self, names: Sequence[str], subject: Array, time: Array) -> dict[str, Any]:
        """Covariates as they stood just before `time`. Before a subject's first record they have its values."""
        assert self.class_column not in names, "a latent class has no value until `in_classes` gives it one"
        spell = subject if self._has_one_spell_each else latest_before(self._spell_keys, subject, time)
        columns = {}
        for name in names:
            if name in self.carried:
                columns[name] = _for_formulas(self._carried_to(name, subject, time))
            else:
                columns[name] = _for_formulas(self.spell_columns[name].array[spell])
        return columns

    def _carried_to(self, name: str, subject: Array, time: Array) -> Any:
        """The last value that the visits gave a covariate before each time."""
        keys, values = self.carried[name]
        value_counts = np.bincount(keys.real.astype(int), minlength=len(self))
        lacking = value_counts[subject] == 0
        if lacking.any():
            raise DataError(
                f"`visits`, column '{name}' (ids {some(self.ids[subject[lacking]])}) has no value up to the "
                "exit or the landmark, and the model needs one. Add one, or leave these subjects out."
            )
        return values[latest_before(keys, subject, time)]

    def last_recorded(self, name: str, subject: Array, time: Array) -> Any:
        """A `carried` covariate as it stands at some times, in its column's type. It has gaps for those who lack it."""
        keys, values = self.carried[name]
        places = np.full(len(subject), -1)
        has_any = np.isin(subject, keys.real)
        places[has_any] = latest_before(keys, subject[has_any], np.nextafter(time[has_any], np.inf))
        return values.take(places, allow_fill=True)

    def at_visits(self, names: Sequence[str], rows: Array) -> dict[str, Any]:
        """Covariates at some of the visits."""
        recorded = {}
        for name in names:
            if name in self.visit_columns:
                recorded[name] = _for_formulas(self.visit_columns[name].array[rows])
        others = [name for name in names if name not in recorded]
        return recorded | self.at(others, self.visit_subject[rows], self.visit_time[rows])


def differs(frame: pd.DataFrame) -> Array:
    """Marks the rows that are not the same as the row before."""
    is_different = np.zeros(len(frame), bool)
    for _, values in frame.items():
        codes, _ = pd.factorize(values)
        is_different |= np.diff(codes, prepend=-2) != 0  # a gap has the code −1, and nothing has −2
    return is_different


def _repeats(numbers: Array) -> Array:
    """Marks the numbers that equal the one before. None may be negative."""
    return np.diff(numbers, prepend=-1) == 0


def _part_of(values: Array | None, chosen: Array) -> Array | None:
    """Some of the values, if there are any."""
    return None if values is None else values[chosen]


def _rows_if_any(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Some rows of a table that may have been left empty."""
    if not len(frame):
        rows = rows[:0]
    return frame.iloc[rows].reset_index(drop=True)


def _for_formulas(values: Any) -> Any:
    """A covariate without gaps as formulas read it: a categorical, or plain booleans or floats."""
    if isinstance(values, pd.Categorical):
        return values
    is_flag = isinstance(values.dtype, pd.BooleanDtype)
    return np.asarray(values, dtype=bool if is_flag else float)

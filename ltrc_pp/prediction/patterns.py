"""Everyone under every scenario, as a cohort of newcomers with each distinct combination of covariates once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table, decoded, encoded
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.foresight import require_steady_rates
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.people import LATENT, People, fitted_people, given_people
from ltrc_pp.prediction.people_parts import with_unmeasured_parts
from ltrc_pp.prediction.scenarios import Scenario, SetValues, changes_of_groups
from ltrc_pp.prediction.start_states import read_start_states, require_chance_of_entry

# A covariate agrees with a time of entry up to this share of the span of follow-up, which leaves room for rounding.
_SAME_ENTRY = 0.05


@dataclass(frozen=True)
class Patterns:
    """The distinct combinations of covariates in a population, and which of them each subject has."""

    cohort: Cohort  # with one newcomer for each pattern
    pattern: Array  # (scenarios, subjects) each subject's place in that cohort
    weights: Array  # (subjects,) as shares of the whole population
    cluster: Array | None  # (subjects,) their independent units, if they are a sample of that population
    most_parts: int = 1  # that anyone in that population has

    @property
    def start_states(self) -> Array:
        """The state that each subject starts in: (scenarios, subjects)."""
        return self.cohort.history.state[self.pattern]

    @property
    def distinct_subjects(self) -> int:
        """How many of the subjects differ under some scenario."""
        return np.unique(self.pattern, axis=1).shape[1]

    def sample(self, count: int, sizes: Array) -> tuple["Patterns", Array]:
        """A systematic sample of the subjects, and its patterns' places among these; or all, if they are no more.

        A subject's chance rises with their size (subjects,), and their weight is divided by that chance.
        """
        if self.distinct_subjects <= count:
            return self, np.arange(len(self.cohort))
        # Adding the mean size leaves some chance to those whose own is zero.
        added = float(self.weights @ sizes)
        if added == 0:
            added = 1.0
        chances = self.weights * (sizes + added)
        order = np.argsort(sizes, kind="stable")
        totals = np.cumsum(chances[order])
        evenly_spaced = (np.arange(count) + 0.5) / count * totals[-1]
        chosen = order[np.searchsorted(totals, evenly_spaced)]
        kept, pattern = np.unique(self.pattern[:, chosen], return_inverse=True)
        weights = self.weights[chosen] / chances[chosen] * totals[-1] / count
        cohort = self.cohort.select(kept)
        return replace(self, cohort=cohort, pattern=pattern.reshape(-1, count), weights=weights, cluster=None), kept

    def shares(self, part: Array | None = None, parts: int = 1) -> sparse.csc_array:
        """The weights (scenarios × parts, patterns) that give each scenario's mean, split by the patterns' `part`."""
        scenario_count = len(self.pattern)
        if part is None:
            part = np.zeros(len(self.cohort), int)
        rows = np.arange(scenario_count)[:, None] * parts + part[self.pattern]
        weights = np.tile(self.weights, scenario_count)
        shape = (scenario_count * parts, len(self.cohort))
        return sparse.csc_array((weights, (rows.ravel(), self.pattern.ravel())), shape)


def patterns_of(
    results: Results, scenarios: Sequence[Scenario], start: float, over: Any, weights: str | None, net: bool = False
) -> Patterns:
    """Everyone under each scenario, as newcomers at `start`. If `net`, they lack what only a background reads."""
    fitted = results.fitted
    formulas = fitted.design.formulas
    if net and not formulas.diagram.panel:  # whose chance of entry may depend on a background
        formulas = formulas.net
    group_changes = [changes_of_groups(fitted.design, scenario) for scenario in scenarios]
    completed = [
        Scenario(_completed(fitted, scenario.hazards, start), _completed(fitted, scenario.markers, start))
        for scenario in scenarios
    ]
    kept = _covariates_kept(formulas, completed)
    if not net:
        require_steady_rates(fitted, kept, "each person's first")
    if over is None:
        if weights is not None:
            raise ValueError("`weights` names a column of `over`. The fitted subjects keep the weights that they have.")
        people = fitted_people(results, kept)
    else:
        needed = [*formulas.table_columns, weights] if weights else list(formulas.table_columns)
        over = as_frame("over", over, needed, formulas.id)
        people = given_people(fitted, over, weights=weights, names=kept, changes=_always_set(group_changes))
        _require_entry_unset(fitted, over, completed, scenarios)
        _require_no_births_overwritten(fitted, over, completed, scenarios)
        _require_classes_unmoved(formulas, people, scenarios)
    _require_no_curve_of_entry(fitted, people)

    # There is a row for everyone under the first scenario, then under the second, and so on.
    of_hazards, of_markers = _covariates_read(formulas)
    for_hazards = _stacked(formulas, people, of_hazards, [scenario.hazards for scenario in completed])
    for_markers = _stacked(formulas, people, of_markers, [scenario.markers for scenario in completed])
    entry = np.repeat([_stated_entry(fitted, scenario.markers, start) for scenario in scenarios], len(people.ids))
    memberships = pd.concat([people.memberships_under(fitted.design, changes) for changes in group_changes])
    groups = [encoded(values) for _, values in memberships.items()]
    part_counts = np.ones(len(entry), int) if people.part_counts is None else np.resize(people.part_counts, len(entry))
    states = np.concatenate([_start_states(formulas, people, scenario) for scenario in scenarios])
    table = np.column_stack([*groups, *for_hazards.values(), *for_markers.values(), entry, part_counts, states])
    _, first_row, pattern = np.unique(table, axis=0, return_index=True, return_inverse=True)

    of_parts = {name: values[first_row] for name, values in for_markers.items() if values.ndim > 1}
    for_markers = {name: values for name, values in for_markers.items() if name not in of_parts}
    cohort = _newcomers(
        fitted,
        ids=people.ids[first_row % len(people.ids)],
        start=start,
        state=states[first_row],
        covariates={name: values[first_row] for name, values in (for_markers | for_hazards).items()},
        for_markers={name: values[first_row] for name, values in for_markers.items()},
    )
    cohort = replace(cohort, stated_entry=entry[first_row])
    require_chance_of_entry(fitted, cohort)
    if groups:
        cohort = replace(cohort, memberships=memberships.iloc[first_row].reset_index(drop=True))
    if people.part_counts is not None:
        cohort = with_unmeasured_parts(fitted.design, cohort, part_counts[first_row], of_parts)
    shares = people.weights / people.weights.sum()
    return Patterns(cohort, pattern.reshape(len(scenarios), -1), shares, people.cluster, int(part_counts.max()))


def _start_states(formulas: Formulas, people: People, scenario: Scenario) -> Array:
    """The scenario's state, or else those that the people were given with, or else the first."""
    if scenario.state is not None:
        return np.full(len(people.ids), scenario.state)
    if people.states is not None:
        return read_start_states(formulas.diagram, people.states, "over")
    return np.full(len(people.ids), formulas.diagram.first)


def _covariates_kept(formulas: Formulas, scenarios: Sequence[Scenario]) -> list[str]:
    """The covariates that some scenario leaves at people's own values."""
    of_hazards, of_markers = _covariates_read(formulas)
    kept = []
    for scenario in scenarios:
        kept += [name for name in of_hazards if name not in scenario.hazards]
    for scenario in scenarios:
        kept += [name for name in of_markers if name not in scenario.markers]
    return [name for name in dict.fromkeys(kept) if name != formulas.class_column]


def _always_set(group_changes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Of the first scenario's changes, those to columns that every scenario sets."""
    always_set = {}
    for name, value in group_changes[0].items():
        if all(name in changes for changes in group_changes):
            always_set[name] = value
    return always_set


def _stacked(
    formulas: Formulas, people: People, names: Sequence[str], by_scenario: Sequence[SetValues]
) -> dict[str, Array]:
    """Some covariates' values for everyone under the first scenario, then under the second, and so on."""
    stacked = {}
    for name in names:
        unset: Any = people.classes if name == formulas.class_column else people.covariates.get(name)
        shape = np.shape(unset) or len(people.ids)  # a value that is set holds in all parts
        values = [np.broadcast_to(settings.get(name, unset), shape) for settings in by_scenario]
        stacked[name] = np.concatenate(values)
    return stacked


def _covariates_read(formulas: Formulas) -> tuple[list[str], list[str]]:
    """Those that the hazards read themselves, and those that they read through the markers."""
    of_hazards = [factor for cause in formulas.causes for factor in cause.factors]
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    of_markers = [factor for path in paths for factor in formulas.path_factors(path)]
    if formulas.class_shapes_markers:
        of_markers += formulas.class_factors
    else:
        of_hazards += formulas.class_factors
    names = list(formulas.covariates(of_hazards))
    if formulas.classes and formulas.class_column not in names:
        names.append(formulas.class_column)
    return names, formulas.covariates(of_markers)


def _forms_of_entry(fitted: FittedModel) -> dict[str, Sequence[float]]:
    """The covariates that hold the time of entry, each as the intercept and the slope of a line in it.

    One that falls as the entry rises, and that a background reads, is the year of birth. That stays each person's own.
    """
    design = fitted.design
    names = [cause.outcome.entry.column or "" for cause in design.formulas.causes]
    if design.entry:
        names += design.entry.covariates
    of_backgrounds = design.formulas.covariates(
        [cause.background for cause in design.formulas.causes if cause.background]
    )
    lines = {}
    for name, line in fitted.follow_up.echoes.entries.items():
        if line and not (name in of_backgrounds and line[1] < 0):
            lines[name] = line
    return lines | {name: (0.0, 1.0) for name in names if name in design.kinds}


def _stated_entry(fitted: FittedModel, settings: SetValues, start: float) -> float:
    """When people entered, which is at the start unless a covariate that holds that time is set."""
    for name, (intercept, slope) in _forms_of_entry(fitted).items():
        if name in settings:
            return (settings[name] - intercept) / slope
    return start


def _completed(fitted: FittedModel, settings: SetValues, start: float) -> SetValues:
    """Some settings with what is so of all newcomers: when they enter, and that no event's time is known yet."""
    entry = _stated_entry(fitted, settings, start)
    of_entry = {name: intercept + slope * entry for name, (intercept, slope) in _forms_of_entry(fitted).items()}
    of_events = dict.fromkeys(fitted.follow_up.echoes.onsets, np.inf)
    return {**of_entry, **of_events, **settings}


def _require_entry_unset(
    fitted: FittedModel, over: pd.DataFrame, completed: Sequence[Scenario], scenarios: Sequence[Scenario]
) -> None:
    """Refuse one time of entry for all rows of `over` that is not the start, since it would not be read."""
    forms = _forms_of_entry(fitted)
    is_entry_set = any(name in scenario.hazards for scenario in scenarios for name in forms)
    if len(over) < 2 or is_entry_set:
        return
    id_column = fitted.design.formulas.id
    for name in forms:
        if name not in over:
            continue
        values = columns.numbers(Table("over", over, name), name)
        is_one_subject = id_column in over and over[id_column].nunique() == 1
        is_common = np.ptp(values) == 0 and not is_one_subject
        if is_common and not np.isclose(values[0], completed[0].hazards[name]):
            raise DataError(
                f"`over` gives everyone {values[0]:g} for '{name}', which holds the time of entry, but all enter at "
                f"`start`. For people who entered at another time, set '{name}' in `at`. Otherwise leave it out."
            )


def _require_no_births_overwritten(
    fitted: FittedModel, over: pd.DataFrame, completed: Sequence[Scenario], scenarios: Sequence[Scenario]
) -> None:
    """Refuse to overwrite a column of `over` such as the year of birth, unless it follows from the entries there."""
    table = Table("over", over, fitted.design.formulas.id)
    entry_column = fitted.design.formulas.rows.entry.column
    for name, (intercept, slope) in _forms_of_entry(fitted).items():
        if slope > 0 or name not in over or all(name in scenario.hazards for scenario in scenarios):
            continue
        implied_entry = (columns.numbers(table, name) - intercept) / slope
        entries: list[float | Array] = [(completed[0].hazards[name] - intercept) / slope]
        if entry_column and entry_column in over:
            entries.append(columns.numbers(table, entry_column))
        allowed = _SAME_ENTRY * fitted.design.time_scale
        if all((np.abs(implied_entry - entry) > allowed).any() for entry in entries):
            raise DataError(
                f"In the fitted data '{name}' follows from the time of entry, so the values in `over` would not be "
                f"read: all enter at `start`. Set '{name}' in `at`, or leave it out."
            )


def _require_no_curve_of_entry(fitted: FittedModel, people: People) -> None:
    """Refuse to let people who all enter at the start keep a column such as the square of their own time of entry."""
    for name, values in people.covariates.items():
        if fitted.follow_up.echoes.entries.get(name) == [] and np.ptp(values):
            raise DataError(
                f"'{name}' is a function of the time of entry, but here all enter at `start`. Set it in `at` to its "
                "value there, or write the function in the formula, as in I(entry**2)."
            )


def _require_classes_unmoved(formulas: Formulas, people: People, scenarios: Sequence[Scenario]) -> None:
    """Refuse to keep known classes while setting what the classes depend on, which would block a part of its effect."""
    if (people.classes == LATENT).all():
        return
    name = formulas.class_column
    predictors = formulas.covariates(formulas.class_factors)
    for scenario in scenarios:
        for settings in (scenario.hazards, scenario.markers):
            set_predictors = [covariate for covariate in predictors if covariate in settings]
            if set_predictors and name not in settings:
                raise DataError(
                    f"`over` gives some subjects' '{name}', but setting '{set_predictors[0]}' would change the "
                    f"classes. Leave out that column to let them change, or set '{name}' too."
                )


def _newcomers(
    fitted: FittedModel,
    *,
    ids: pd.Index,
    start: float,
    state: Array,
    covariates: dict[str, Array],
    for_markers: dict[str, Array],
) -> Cohort:
    """People who enter in these states, and have had no visit. A covariate that no hazard reads gets any value."""
    formulas = fitted.design.formulas
    kinds = fitted.design.kinds
    count = len(ids)

    def frame(values: Mapping[str, Array]) -> pd.DataFrame:
        return pd.DataFrame({name: decoded(codes, kinds[name]) for name, codes in values.items()}, pd.RangeIndex(count))

    entry = np.full(count, start)
    no_events = single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses))
    differing = {name: values for name, values in for_markers.items() if (values != covariates[name]).any()}
    cohort = Cohort(
        ids=ids,
        weights=np.ones(count),
        causes=formulas.causes,
        spells=Spells(np.arange(count), start=entry, stop=entry),
        history=no_events._replace(state=state, reached=state),
        spell_columns=frame({name: covariates.get(name, np.zeros(count)) for name in kinds}),
        responses=tuple(np.empty(0) for _ in formulas.markers),
        earliest=min(fitted.follow_up.first, 0.0),
        marker_columns=frame(differing),
        class_column=formulas.class_column,
        seen_states=SeenStates(np.arange(count), entry, state) if formulas.diagram.panel else None,
    )
    return as_of(formulas, cohort, entry)

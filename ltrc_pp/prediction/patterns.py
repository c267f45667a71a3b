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
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.people import LATENT, People, fitted_people, given_people
from ltrc_pp.prediction.scenarios import Scenario, Settings, changes_of_groups


@dataclass(frozen=True)
class Patterns:
    """Some subjects' places in such a cohort."""

    cohort: Cohort
    pattern: Array  # (scenarios, subjects)
    weights: Array  # (subjects,) as shares of the whole population
    cluster: Array | None  # (subjects,) their independent units, if they are a sample of that population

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
        chances = self.weights * (sizes + (self.weights @ sizes or 1.0))
        order = np.argsort(sizes, kind="stable")
        totals = np.cumsum(chances[order])
        chosen = order[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]
        kept, pattern = np.unique(self.pattern[:, chosen], return_inverse=True)
        weights = self.weights[chosen] / chances[chosen] * totals[-1] / count
        return Patterns(self.cohort.select(kept), pattern.reshape(-1, count), weights, None), kept

    def shares(self, part: Array | None = None, parts: int = 1) -> sparse.csc_array:
        """The weights (scenarios × parts, patterns) that give each scenario's mean, split by the patterns' `part`."""
        scenarios = len(self.pattern)
        part = np.zeros(len(self.cohort), int) if part is None else part
        rows = np.arange(scenarios)[:, None] * parts + part[self.pattern]
        entries = np.tile(self.weights, scenarios), (rows.ravel(), self.pattern.ravel())
        return sparse.csc_array(entries, (scenarios * parts, len(self.cohort)))


def patterns_of(
    results: Results, scenarios: Sequence[Scenario], start: float, over: Any, weights: str | None
) -> Patterns:
    """Everyone under each scenario, in the first state at `start`."""
    fitted = results.fitted
    formulas = fitted.design.formulas
    of_hazards, of_markers = _covariates_read(formulas)
    group_changes = [changes_of_groups(fitted.design, scenario) for scenario in scenarios]
    completed = [Scenario(*(_completed(fitted, side, start) for side in scenario)) for scenario in scenarios]
    kept = [name for scenario in completed for name in of_hazards if name not in scenario.hazards]
    kept += [name for scenario in completed for name in of_markers if name not in scenario.markers]
    kept = [name for name in dict.fromkeys(kept) if name != formulas.class_column]
    if over is None:
        if weights is not None:
            raise ValueError("`weights` names a column of `over`. The fitted subjects keep the weights that they have.")
        people = fitted_people(results, kept)
    else:
        always_set = {name: value for name, value in group_changes[0].items() if all(name in c for c in group_changes)}
        over = as_frame("over", over, [*formulas.table_columns, *filter(None, [weights])], formulas.id)
        people = given_people(fitted, over, weights, kept, always_set)
        _require_entry_unset(fitted, over, completed, scenarios)
        _require_classes_unmoved(formulas, people, scenarios)
    _require_no_curve_of_entry(fitted, people)

    def stacked(name: str, sides: Sequence[Settings]) -> Array:
        """A covariate's values for everyone under the first scenario, then under the second, and so on."""
        usual: Any = people.classes if name == formulas.class_column else people.covariates.get(name)
        return np.concatenate([np.broadcast_to(side.get(name, usual), len(people.ids)) for side in sides])

    for_hazards = {name: stacked(name, [scenario.hazards for scenario in completed]) for name in of_hazards}
    for_markers = {name: stacked(name, [scenario.markers for scenario in completed]) for name in of_markers}
    entry = np.repeat([_stated_entry(fitted, scenario.markers, start) for scenario in scenarios], len(people.ids))
    memberships = pd.concat([people.memberships_under(fitted.design, changes) for changes in group_changes])
    groups = [encoded(values) for _, values in memberships.items()]
    table = np.column_stack([*groups, *for_hazards.values(), *for_markers.values(), entry])
    _, first, pattern = np.unique(table, axis=0, return_index=True, return_inverse=True)

    cohort = _newcomers(
        fitted,
        people.ids[first % len(people.ids)],
        start,
        {name: values[first] for name, values in (for_markers | for_hazards).items()},
        {name: values[first] for name, values in for_markers.items()},
    )
    cohort = replace(cohort, stated_entry=entry[first])
    if groups:
        cohort = replace(cohort, memberships=memberships.iloc[first].reset_index(drop=True))
    return Patterns(cohort, pattern.reshape(len(scenarios), -1), people.weights / people.weights.sum(), people.cluster)


def _covariates_read(formulas: Formulas) -> tuple[list[str], list[str]]:
    """Those that the hazards read themselves, and those that they read through the markers."""
    of_hazards = [factor for cause in formulas.causes for factor in cause.factors]
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    of_markers = [factor for path in paths for factor in formulas.path_factors(path)]
    if formulas.class_shapes_markers:
        of_markers += formulas.class_factors
    else:
        of_hazards += formulas.class_factors
    latent = [formulas.class_column] if formulas.classes else []
    return list(dict.fromkeys([*formulas.covariates(of_hazards), *latent])), formulas.covariates(of_markers)


def _forms_of_entry(fitted: FittedModel) -> dict[str, Sequence[float]]:
    """The covariates that hold the time of entry, each as the intercept and the slope of a line in it."""
    design = fitted.design
    names = [cause.outcome.entry.column or "" for cause in design.formulas.causes]
    names += design.entry.covariates if design.entry else []
    lines = {name: line for name, line in fitted.follow_up.echoes.entries.items() if line}
    return lines | {name: (0.0, 1.0) for name in names if name in design.kinds}


def _stated_entry(fitted: FittedModel, settings: Settings, start: float) -> float:
    """When people entered, which is at the start unless a covariate that holds that time is set."""
    for name, (intercept, slope) in _forms_of_entry(fitted).items():
        if name in settings:
            return (settings[name] - intercept) / slope
    return start


def _completed(fitted: FittedModel, settings: Settings, start: float) -> Settings:
    """Some settings with what is so of all newcomers: when they enter, and that no event's time is known yet."""
    entry = _stated_entry(fitted, settings, start)
    of_entry = {name: intercept + slope * entry for name, (intercept, slope) in _forms_of_entry(fitted).items()}
    return {**of_entry, **dict.fromkeys(fitted.follow_up.echoes.onsets, np.inf), **settings}


def _require_entry_unset(
    fitted: FittedModel, over: pd.DataFrame, completed: Sequence[Scenario], scenarios: Sequence[Scenario]
) -> None:
    """Refuse one time of entry for all rows of `over` that is not the start, since it would not be read."""
    forms = _forms_of_entry(fitted)
    if len(over) < 2 or any(name in scenario.hazards for scenario in scenarios for name in forms):
        return
    for name in (name for name in forms if name in over):
        values = columns.numbers(Table("over", over, name), name)
        is_one_subject = fitted.design.formulas.id in over and over[fitted.design.formulas.id].nunique() == 1
        if np.ptp(values) == 0 and not is_one_subject and not np.isclose(values[0], completed[0].hazards[name]):
            raise DataError(
                f"`over` gives everyone {values[0]:g} for '{name}', which holds the time of entry, but all enter at "
                f"`start`. For people who entered at another time, set '{name}' in `at`. Otherwise leave it out."
            )


def _require_no_curve_of_entry(fitted: FittedModel, people: People) -> None:
    """Refuse to let people who all enter at the start keep a column such as the square of their own time of entry."""
    for name, values in people.covariates.items():
        if name in fitted.follow_up.echoes.entries and np.ptp(values):
            raise DataError(
                f"'{name}' is a function of the time of entry, but here all enter at `start`. Set it in `at` to its "
                "value there, or write the function in the formula, as in I(entry**2)."
            )


def _require_classes_unmoved(formulas: Formulas, people: People, scenarios: Sequence[Scenario]) -> None:
    """Refuse to keep known classes while setting what the classes depend on, which would block a part of its effect."""
    if (people.classes == LATENT).all():
        return
    name = formulas.class_column
    for side in (side for scenario in scenarios for side in scenario if name not in side):
        if moving := [covariate for covariate in formulas.covariates(formulas.class_factors) if covariate in side]:
            raise DataError(
                f"`over` gives some subjects' '{name}', but setting '{moving[0]}' would change the classes. Leave out "
                f"that column to let them change, or set '{name}' too."
            )


def _newcomers(
    fitted: FittedModel, ids: pd.Index, start: float, covariates: dict[str, Array], for_markers: dict[str, Array]
) -> Cohort:
    """People who enter in the first state, and have had no visit. A covariate that no hazard reads gets any value."""
    formulas = fitted.design.formulas
    kinds = fitted.design.kinds
    count = len(ids)

    def frame(values: Mapping[str, Array]) -> pd.DataFrame:
        return pd.DataFrame({name: decoded(codes, kinds[name]) for name, codes in values.items()}, pd.RangeIndex(count))

    marks = np.full(count, start)
    state = np.full(count, formulas.diagram.first)
    history = single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses))
    differing = {name: values for name, values in for_markers.items() if (values != covariates[name]).any()}
    cohort = Cohort(
        ids,
        np.ones(count),
        formulas.causes,
        Spells(np.arange(count), marks, marks),
        history._replace(state=state, reached=state),
        frame({name: covariates.get(name, np.zeros(count)) for name in kinds}),
        responses=(np.empty(0),) * len(formulas.markers),
        earliest=min(fitted.follow_up.first, 0.0),
        marker_columns=frame(differing),
        class_column=formulas.class_column,
    )
    return as_of(formulas, cohort, marks)

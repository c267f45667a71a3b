"""The people whom a standardized quantity is averaged over, each under every scenario that is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table, decoded, encoded
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.groups import as_known, read_memberships
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, require_choice, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.profiles import Profiles, read_profiles

Settings = Mapping[str, float]  # covariates by name, as `encoded` gives them


class Scenario(NamedTuple):
    """The covariates that are set: as the hazards' own terms see them, and as the markers' formulas do."""

    hazards: Settings
    markers: Settings


class Population(NamedTuple):
    """Some subjects, with those of their covariates that a hazard depends on."""

    ids: pd.Index
    covariates: Mapping[str, Array]
    weights: Array
    cluster: Array | None  # each one's independent unit, if they are a sample; None if they are the target itself
    memberships: pd.DataFrame = pd.DataFrame()


def read_scenarios(
    fitted: FittedModel, at: Any, versus: Any, markers_at: Any, effect: str
) -> tuple[Profiles, list[list[Scenario]]]:
    """The profiles of `at`, and a scenario for each; then, for a comparison, those that they are compared with."""
    require_choice("effect", effect, ("total", "direct", "indirect"))
    if effect != "total" and (versus is None or markers_at is not None):
        raise ValueError(
            f"effect='{effect}' is a part of the difference between `at` and `versus`. It needs `versus`, and sets "
            "`markers_at` itself."
        )
    design = fitted.design
    profiles = read_profiles(fitted, at, "at")
    first = _settings(design, profiles, len(profiles.written))

    def changed(given: Any, argument: str) -> list[Settings]:
        changes = _settings(design, read_profiles(fitted, given, argument), len(first))
        return [{**own, **change} for own, change in zip(first, changes)]

    whole = list(map(Scenario, first, changed(markers_at, "markers_at")))
    if versus is None:
        return profiles, [whole]
    second = changed(versus, "versus")
    reference, mixed = list(map(Scenario, second, second)), list(map(Scenario, first, second))
    return profiles, {"total": [whole, reference], "direct": [mixed, reference], "indirect": [whole, mixed]}[effect]


def _settings(design: Design, profiles: Profiles, count: int) -> list[Settings]:
    given, argument = profiles.written, profiles.argument
    if terms := [name for name in given if name not in design.kinds]:
        raise DataError(
            f"`{argument}` has '{terms[0]}', but here the markers follow their own trajectories, and only covariates "
            "can be set. To hold a marker at one value, use survival()."
        )
    if len(given) not in (1, count):
        raise DataError(f"`{argument}` has {len(given)} rows, and needs one, or one for each of the {count} of `at`.")
    values = {name: encoded(profiles.cohort.spell_columns[name]) for name in given}
    return [{name: own[row % len(given)] for name, own in values.items()} for row in range(count)]


def read_population(results: Results, over: Any, weights: str | None, names: Sequence[str]) -> Population:
    """The rows of `over`, or else the fitted subjects as they were at entry, with these covariates."""
    if over is not None:
        return _given(results.fitted, as_frame("over", over), weights, names)
    if weights is not None:
        raise ValueError("`weights` names a column of `over`. The fitted subjects keep the weights that they have.")
    if not names and not results.fitted.design.groups.effects:  # then all subjects are alike
        return Population(pd.Index(["all"]), {}, np.ones(1), None)
    if not results.has_data:
        lacking = some(map(repr, [*names, *results.fitted.design.group_levels]))
        raise DataError(
            f"This fit was saved with data=False, so it has no subjects to average {lacking} over. "
            "Pass some in `over`, or set these in `at`."
        )
    cohort = results.cohort
    at_entry = cohort.at(names, np.arange(len(cohort)), np.nextafter(cohort.entry, np.inf))
    covariates = {name: encoded(pd.Series(values)) for name, values in at_entry.items()}
    return Population(cohort.ids, covariates, cohort.weights, cohort.cluster, cohort.memberships)


def _given(fitted: FittedModel, frame: pd.DataFrame, weights: str | None, names: Sequence[str]) -> Population:
    design = fitted.design
    formulas = design.formulas
    frame = frame.reset_index(drop=True)
    ids = frame.index
    if formulas.id in frame:  # of start-stop rows or visits, each id's earliest stands for them
        clocks = [name for name in (formulas.rows.entry.column, formulas.time) if name in frame]
        frame = frame.sort_values(clocks, kind="stable") if clocks else frame
        frame = frame[~frame[formulas.id].duplicated() | frame[formulas.id].isna()].sort_index()
        ids = pd.Index(frame[formulas.id])
    table = Table("over", frame.assign(**{"(row)": np.arange(len(frame))}).reset_index(drop=True), "(row)")
    memberships = read_memberships([(table, np.arange(len(frame)))], len(frame), formulas.groupings)
    profiles = read_profiles(fitted, frame.filter(names), "over")
    profiles.require(names)
    shares = np.ones(len(frame)) if weights is None else columns.numbers(Table("over", frame, weights), weights)
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.any()):
        raise DataError(
            f"`over`, column '{weights}', must hold weights that are finite, not negative and not all zero."
        )
    return Population(
        ids,
        {name: encoded(profiles.cohort.spell_columns[name]) for name in names},
        shares,
        None,
        as_known(memberships, design.group_levels),
    )


@dataclass(frozen=True)
class Patterns:
    """The distinct combinations of covariates that a population has under some scenarios, as a cohort."""

    population: Population
    cohort: Cohort
    pattern: Array  # (scenarios, subjects) each one's place in that cohort

    def thinned(self, most: int) -> "Patterns":
        """A systematic sample of the subjects, by their weights and in order of their patterns, if that has fewer."""
        if len(np.unique(self.pattern[0])) <= most:
            return self
        order = np.argsort(self.pattern[0], kind="stable")
        totals = np.cumsum(self.population.weights[order])
        chosen = order[np.searchsorted(totals, (np.arange(most) + 0.5) / most * totals[-1])]
        kept, pattern = np.unique(self.pattern[:, chosen], return_inverse=True)
        population = Population(self.population.ids[chosen], {}, np.ones(most), None)
        return Patterns(population, self.cohort.select(kept), pattern.reshape(-1, most))

    def shares(self, group: Array | None = None, groups: int = 1) -> sparse.csc_array:
        """The weights (scenarios × groups, patterns) that give each scenario's mean, split by the patterns' `group`."""
        scenarios, weights = len(self.pattern), self.population.weights
        rows = np.arange(scenarios)[:, None] * groups + (0 * self.pattern if group is None else group[self.pattern])
        entries = np.tile(weights / weights.sum(), scenarios), (rows.ravel(), self.pattern.ravel())
        return sparse.csc_array(entries, (scenarios * groups, len(self.cohort)))


def patterns_of(
    results: Results, scenarios: Sequence[Scenario], start: float, over: Any, weights: str | None
) -> Patterns:
    """Everyone under each scenario, in the first state at `start`."""
    fitted, formulas = results.fitted, results.fitted.design.formulas
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    reads = [
        formulas.covariates(
            [*(factor for cause in formulas.causes for factor in cause.factors), *formulas.class_factors]
        ),
        formulas.covariates([factor for path in paths for factor in formulas.path_factors(path)]),
    ]
    if (latent := formulas.class_column) and latent not in reads[0]:
        reads[0].append(latent)
    # They all enter at the start, and the time of an event that is still to come is not known.
    usual = {cause.outcome.entry.column: start for cause in formulas.causes}
    usual |= dict.fromkeys(fitted.follow_up.echoes.onsets, np.inf)
    usual[latent] = -1  # it stays latent unless it is set
    cells = [
        [(name, own.get(name, usual.get(name))) for own, names in zip(each, reads) for name in names]
        for each in scenarios
    ]
    free = list(dict.fromkeys(name for row in cells for name, value in row if value is None))
    population = read_population(results, over, weights, free)
    count = len(population.weights)
    table = np.zeros((len(scenarios), count, 1 + len(cells[0])))
    for own, row in zip(table, cells):
        for column, (name, value) in enumerate(row, 1):
            own[:, column] = population.covariates[name] if value is None else value
    if not population.memberships.empty:  # those of different groups differ too
        table[:, :, 0] = np.unique(population.memberships.apply(encoded), axis=0, return_inverse=True)[1].ravel()
    distinct, first, pattern = np.unique(np.vstack(list(table)), axis=0, return_index=True, return_inverse=True)
    direct, through = (dict(zip(*pair)) for pair in zip(reads, np.split(distinct.T[1:], [len(reads[0])])))
    cohort = _newcomers(fitted, population.ids[first % count], start, through | direct, through)
    if not population.memberships.empty:
        cohort = replace(cohort, memberships=population.memberships.iloc[first % count].reset_index(drop=True))
    return Patterns(population, cohort, pattern.reshape(len(scenarios), count))


def _newcomers(
    fitted: FittedModel, ids: pd.Index, start: float, covariates: dict[str, Array], for_markers: dict[str, Array]
) -> Cohort:
    """People who enter in the first state, and have had no visit. A covariate that no hazard reads gets any value."""
    formulas, kinds, count = fitted.design.formulas, fitted.design.kinds, len(ids)

    def frame(values: Mapping[str, Array]) -> pd.DataFrame:
        return pd.DataFrame({name: decoded(own, kinds[name]) for name, own in values.items()}, pd.RangeIndex(count))

    marks, state = np.full(count, start), np.full(count, formulas.diagram.first)
    history = single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses))
    cohort = Cohort(
        ids,
        np.ones(count),
        formulas.causes,
        Spells(np.arange(count), marks, marks),
        history._replace(state=state, reached=state),
        frame({name: covariates.get(name, np.zeros(count)) for name in kinds}),
        responses=(np.empty(0),) * len(formulas.markers),
        earliest=min(fitted.follow_up.first, 0.0),
        marker_columns=frame({name: own for name, own in for_markers.items() if (own != covariates[name]).any()}),
        class_column=formulas.class_column,
        stated_entry=_stated_entry(fitted.design, covariates | for_markers),
    )
    return as_of(formulas, cohort, marks)


def _stated_entry(design: Design, covariates: Mapping[str, Array]) -> Array | None:
    """The time of entry that the formulas read, if they read one, which an adjusted fit's b must follow too."""
    names = design.entry.covariates if design.entry else []
    return next((covariates[name] for name in names if name in covariates), None)

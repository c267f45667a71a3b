"""What `standardize` is asked to set, as the hazards see it and as the markers do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.data.columns import decoded, encoded
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.profiles import Profiles, profile_frame, read_profiles
from ltrc_pp.prediction.start_states import START_STATE, read_start_states

SetValues = Mapping[str, float]  # covariates by name, as `encoded` gives them


class Scenario(NamedTuple):
    """The covariates that are set: as the hazards' own terms see them, and as the markers' formulas do."""

    hazards: SetValues
    markers: SetValues
    state: int | None = None  # that everyone starts in, if one is chosen

    @property
    def split(self) -> list[str]:
        """The covariates that the two see differently."""
        names = {**self.hazards, **self.markers}
        return [name for name in names if self.hazards.get(name) != self.markers.get(name)]


def read_scenarios(
    fitted: FittedModel, at: Any, versus: Any, markers_at: Any, effect: str
) -> tuple[Profiles, list[list[Scenario]]]:
    """The profiles of `at`, and a scenario for each; then, for a comparison, those that they are compared with."""
    at, states = _apart_from_states(fitted, at, "at")
    versus, other_states = _apart_from_states(fitted, versus, "versus")
    profiles, sides = _scenarios_of_covariates(fitted, at, versus, markers_at, effect)
    count = len(profiles.written)
    states = states or [None] * count
    other_states = (other_states * count)[:count] or states
    if effect != "total" and other_states != states:
        raise DataError(
            "The state at the start acts neither through the markers alone nor beside them, so its effect cannot be "
            "split. Ask for the total effect."
        )
    return profiles, [
        [scenario._replace(state=state) for scenario, state in zip(side, of_side)]
        for side, of_side in zip(sides, (states, other_states))
    ]


def with_start_states(profiles: Profiles, labels: Sequence[str]) -> Profiles:
    """The profiles as they are reported, each with the state that its people start in."""
    return replace(profiles, written=profiles.written.assign(**{START_STATE: labels}))


def _apart_from_states(fitted: FittedModel, given: Any, argument: str) -> tuple[Any, list[int | None]]:
    """The covariates of some profiles, and the states that they start in, if they have the column of states."""
    diagram = fitted.design.formulas.diagram
    if given is None or not diagram.recorded:
        return given, []
    frame = profile_frame(given, argument)
    if diagram.column not in frame:
        return frame, []
    states = read_start_states(diagram, frame[diagram.column], argument)
    is_covariate_too = diagram.column in fitted.design.kinds
    return frame if is_covariate_too else frame.drop(columns=diagram.column), states.tolist()


def _scenarios_of_covariates(
    fitted: FittedModel, at: Any, versus: Any, markers_at: Any, effect: str
) -> tuple[Profiles, list[list[Scenario]]]:
    require_choice("effect", effect, ("total", "direct", "indirect"))
    if effect != "total" and (versus is None or markers_at is not None):
        raise ValueError(
            f"effect='{effect}' is a part of the difference between `at` and `versus`. It needs `versus`, and sets "
            "`markers_at` itself."
        )
    design = fitted.design
    profiles = read_profiles(fitted, at, "at")
    count = len(profiles.written)
    of_at = _set_values(design, profiles, count)

    def changed_by(given: Any, argument: str) -> list[SetValues]:
        """The values of `at`, with those of another argument in their place wherever it has any."""
        changes = _set_values(design, read_profiles(fitted, given, argument), count)
        return [{**values, **change} for values, change in zip(of_at, changes)]

    exposed = _scenarios(hazards=of_at, markers=changed_by(markers_at, "markers_at"))
    if versus is None:
        sides = [exposed]
    else:
        of_versus = changed_by(versus, "versus")
        reference = _scenarios(hazards=of_versus, markers=of_versus)
        mixed = _scenarios(hazards=of_at, markers=of_versus)
        sides_by_effect = {"total": [exposed, reference], "direct": [mixed, reference], "indirect": [exposed, mixed]}
        sides = sides_by_effect[effect]
    for side in sides:
        for scenario in side:
            _require_one_class(design.formulas, scenario)
    return profiles, sides


def changes_of_groups(design: Design, scenario: Scenario) -> dict[str, Any]:
    """The values that a scenario gives to columns which define groups."""
    of_hazards = _columns_grouped_by(design.formulas.causes)
    of_markers = _columns_grouped_by(design.formulas.markers)
    of_both = [name for name in scenario.split if name in of_hazards & of_markers]
    if of_both:
        raise DataError(
            f"'{of_both[0]}' defines groups in both a marker and a hazard, so its effect cannot be split. Ask for the "
            "total effect."
        )
    codes = {name: code for name, code in scenario.hazards.items() if name in of_hazards}
    codes |= {name: code for name, code in scenario.markers.items() if name in of_markers}
    return {name: decoded(np.array([code]), design.kinds[name])[0] for name, code in codes.items()}


def _scenarios(hazards: Sequence[SetValues], markers: Sequence[SetValues]) -> list[Scenario]:
    return [Scenario(for_hazards, for_markers) for for_hazards, for_markers in zip(hazards, markers)]


def _set_values(design: Design, profiles: Profiles, count: int) -> list[SetValues]:
    """The covariates that some profiles set, for each of `count` scenarios. A single profile serves for all."""
    given = profiles.written
    argument = profiles.argument
    terms = [name for name in given if name not in design.kinds]
    if terms:
        raise DataError(
            f"`{argument}` has '{terms[0]}', but here the markers follow their own trajectories, and only covariates "
            "can be set. To hold a marker at one value, use survival()."
        )
    if len(given) not in (1, count):
        raise DataError(f"`{argument}` has {len(given)} rows, and needs one, or one for each of the {count} of `at`.")
    codes = {name: encoded(profiles.cohort.spell_columns[name]) for name in given}
    by_scenario: list[SetValues] = []
    for row in np.arange(count) % len(given):
        by_scenario.append({name: column[row] for name, column in codes.items()})
    return by_scenario


def _require_one_class(formulas: Formulas, scenario: Scenario) -> None:
    """Refuse a split that would put a subject in one latent class for the markers and in another for the hazards."""
    classes = formulas.classes
    if classes is None:
        return
    name = classes.name
    if name in scenario.split and classes.covariance != "common":
        raise DataError(
            f"The random effects' spread differs by '{name}', so a subject cannot keep theirs in another class, and "
            "its effect cannot be split. Ask for the total effect."
        )
    split_predictors = [covariate for covariate in formulas.covariates(classes.factors) if covariate in scenario.split]
    acts_both_ways = formulas.class_shapes_markers and formulas.class_shapes_hazards
    if split_predictors and name not in scenario.hazards and acts_both_ways:
        raise DataError(
            f"'{split_predictors[0]}' changes the chances of '{name}', which acts both through the markers and beside "
            f"them, so its effect cannot be split. Ask for the total effect, or set '{name}' in `at`."
        )


def _columns_grouped_by(parts: Sequence[CauseFormula | MarkerFormula]) -> set[str]:
    """The columns that define the groups in some formulas."""
    names: set[str] = set()
    for formula in parts:
        for bracket in formula.groups:
            names.update(bracket.grouping)
    return names

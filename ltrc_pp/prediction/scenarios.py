"""What `standardize` is asked to set, as the hazards see it and as the markers do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.data.columns import decoded, encoded
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.profiles import Profiles, read_profiles

Settings = Mapping[str, float]  # covariates by name, as `encoded` gives them


class Scenario(NamedTuple):
    """The covariates that are set: as the hazards' own terms see them, and as the markers' formulas do."""

    hazards: Settings
    markers: Settings

    @property
    def split(self) -> list[str]:
        """The covariates that the two see differently."""
        return [name for name in {**self.hazards, **self.markers} if self.hazards.get(name) != self.markers.get(name)]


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
    sides = [whole]
    if versus is not None:
        second = changed(versus, "versus")
        reference = list(map(Scenario, second, second))
        mixed = list(map(Scenario, first, second))
        sides = {"total": [whole, reference], "direct": [mixed, reference], "indirect": [whole, mixed]}[effect]
    for scenario in (scenario for side in sides for scenario in side):
        _require_one_class(design.formulas, scenario)
    return profiles, sides


def _require_one_class(formulas: Formulas, scenario: Scenario) -> None:
    """Refuse a split that would put a subject in one latent class for the markers and in another for the hazards."""
    if (classes := formulas.classes) is None:
        return
    name = classes.name
    if name in scenario.split and classes.covariance != "common":
        raise DataError(
            f"The random effects' spread differs by '{name}', so a subject cannot keep theirs in another class, and "
            "its effect cannot be split. Ask for the total effect."
        )
    through = [covariate for covariate in formulas.covariates(classes.factors) if covariate in scenario.split]
    if through and name not in scenario.hazards and formulas.class_shapes_markers and formulas.class_shapes_hazards:
        raise DataError(
            f"'{through[0]}' changes the chances of '{name}', which acts both through the markers and beside them, so "
            f"its effect cannot be split. Ask for the total effect, or set '{name}' in `at`."
        )


def changes_of_groups(design: Design, scenario: Scenario) -> dict[str, Any]:
    """The values that a scenario gives to columns which define groups."""
    formulas = design.formulas
    of_hazards = {name for cause in formulas.causes for bracket in cause.groups for name in bracket.grouping}
    of_markers = {name for marker in formulas.markers for bracket in marker.groups for name in bracket.grouping}
    if twice := [name for name in scenario.split if name in of_hazards & of_markers]:
        raise DataError(
            f"'{twice[0]}' defines groups in both a marker and a hazard, so its effect cannot be split. Ask for the "
            "total effect."
        )
    codes = {name: code for name, code in scenario.hazards.items() if name in of_hazards}
    codes |= {name: code for name, code in scenario.markers.items() if name in of_markers}
    return {name: decoded(np.array([code]), design.kinds[name])[0] for name, code in codes.items()}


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

"""The names that PyMC and ArviZ know markers and causes by."""

from collections.abc import Collection

from ltrc_pp.design.design import Design
from ltrc_pp.models.parameters.table import ParameterTable

# The variables and dimensions that any PyMC model or its draws may have, besides the parameters'.
_RESERVED = {
    *("chain", "draw", "sample", "subject"),
    *("late_entry", "weighted_likelihood"),
    *("random_effects", "random_standardized", "random_partial_corr"),
    *("smooth_sd", "spline"),
    *("within_standardized", "within_value", "correlated_measurements"),
    *("group_effects", "group_effect", "group_effects_independent", "group_partial_corr"),
}
# Those that a model with latent classes has too.
_RESERVED_WITH_CLASSES = {"marginal_likelihood", "class_labels"}
# What may follow the stem of a marker or a cause in the name of one.
_ENDINGS = (
    *("event", "onset", "visit", "time", "linear_predictor", "cumulative_hazard"),
    *("baseline_centred", "baseline_bends", "baseline_smoothness"),
)


def stems(design: Design) -> dict[str, str]:
    """Each marker's and cause's name as PyMC and ArviZ can take it: with `_` for `/`, and unlike any other."""
    names = [marker.name for marker in design.formulas.markers] + [cause.name for cause in design.formulas.causes]
    stem_of = {name: name for name in names if "/" not in name}
    for name in names:
        if "/" in name:
            stem_of[name] = unused(name, stem_of.values())
    return stem_of


def unused(name: str, taken: Collection[str]) -> str:
    """A name that netCDF allows and that is not taken."""
    name = name.replace("/", "_")
    while name in taken:
        name += "2"
    return name


def observed_names(design: Design, table: ParameterTable) -> dict[int, str]:
    """What each marker's measurements are called: by its stem, unless a parameter or a dimension has that name."""
    stem_of = stems(design)
    taken = _taken_names(design, table, stem_of.values())
    names = {}
    for index in design.formulas.measured:
        stem = stem_of[design.formulas.markers[index].name]
        is_unusable = stem.endswith((":", "__")) or stem in ("", ".", "..")
        if stem in taken or is_unusable:
            names[index] = unused(f"{stem}_observed", stem_of.values())
        else:
            names[index] = stem
    return names


def _taken_names(design: Design, table: ParameterTable, all_stems: Collection[str]) -> set[str]:
    """The names of all variables and dimensions other than the measurements."""
    taken = set(_RESERVED)
    if design.classes:
        taken |= _RESERVED_WITH_CLASSES
    for variable in table.variables:
        if variable.labels or variable.role != "smooth":
            taken |= {variable.name, str(variable.dim)}
    taken |= {f"{stem}_{ending}" for stem in all_stems for ending in _ENDINGS}
    return taken

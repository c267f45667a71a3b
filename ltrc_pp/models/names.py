"""The names that PyMC and ArviZ know markers and causes by."""

from collections.abc import Collection

from ltrc_pp.design.design import Design
from ltrc_pp.models.parameters.table import ParameterTable


def stems(design: Design) -> dict[str, str]:
    """Each marker's and cause's name as PyMC and ArviZ can take it: with `_` for `/`, and unlike any other."""
    names = [each.name for each in design.formulas.markers] + [each.name for each in design.formulas.causes]
    result = {name: name for name in names if "/" not in name}
    for name in (name for name in names if "/" in name):
        result[name] = unused(name, result.values())
    return result


def unused(name: str, taken: Collection[str]) -> str:
    """A name that netCDF allows and that is not taken."""
    name = name.replace("/", "_")
    return unused(f"{name}2", taken) if name in taken else name


def observed_names(design: Design, table: ParameterTable) -> dict[int, str]:
    """What each marker's measurements are called: by its stem, unless a parameter or a dimension has that name."""
    own = stems(design)
    taken = {"chain", "draw", "sample", "subject", "late_entry", "weighted_likelihood", "random_effects"}
    taken |= {"marginal_likelihood", "class_labels"} if design.classes else set()
    taken |= {"random_standardized", "random_partial_corr", "smooth_sd", "spline"}
    taken |= {"group_effects", "group_effect", "group_effects_independent", "group_partial_corr"}
    taken |= {
        str(name) for each in table.variables if each.labels or each.role != "smooth" for name in (each.name, each.dim)
    }
    endings = ("event", "onset", "visit", "time", "baseline_centred", "baseline_bends", "baseline_smoothness")
    taken |= {f"{stem}_{ending}" for stem in own.values() for ending in endings}
    names = {index: own[design.formulas.markers[index].name] for index in design.formulas.measured}
    return {
        index: unused(f"{name}_observed", own.values())
        if name in taken or name.endswith((":", "__")) or name in ("", ".", "..")
        else name
        for index, name in names.items()
    }

"""The names of the parameters, which the fit's labels and PyMC's variables share."""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ltrc_pp.design.design import Design, MarkerDesign
from ltrc_pp.models.structure import Structure


class Variable(NamedTuple):
    """A scalar parameter, or a vector of them along a named dimension."""

    name: str  # in PyMC and ArviZ
    role: str  # "hazard", "coef", "sd", "corr", "baseline", or a family's `Parameter.role`
    dim: str | None = None
    terms: tuple[str, ...] = ()
    spelled: str = ""  # in labels, with the user's own text

    @property
    def labels(self) -> list[str]:
        """Its entries' labels, as ArviZ writes them."""
        name = self.spelled or self.name
        return [name] if self.dim is None else [f"{name}[{term}]" for term in self.terms]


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


def observed_names(design: Design, structure: Structure) -> dict[int, str]:
    """What each marker's measurements are called: by its stem, unless a parameter or a dimension has that name."""
    own = stems(design)
    taken = {"chain", "draw", "sample", "subject", "late_entry", "weighted_likelihood", "random_effects"}
    taken |= {"random_standardized", "random_partial_corr"}
    taken |= {str(name) for each in variables(design, structure) for name in (each.name, each.dim)}
    endings = ("event", "onset", "visit", "time", "baseline_centred", "baseline_smoothness")
    taken |= {f"{stem}_{ending}" for stem in own.values() for ending in endings}
    names = {index: own[design.formulas.markers[index].name] for index in design.formulas.measured}
    return {
        index: unused(f"{name}_observed", own.values())
        if name in taken or name.endswith((":", "__")) or name in ("", ".", "..")
        else name
        for index, name in names.items()
    }


def variables(design: Design, structure: Structure) -> list[Variable]:
    """The variables in the order of `Structure.report`. Vectors may be empty."""
    causes = [(cause.formula.name, cause) for cause in design.causes]
    markers = [(marker.formula.name, marker) for marker in design.markers]
    effects = design.random_names
    pairs = [f"{effects[row]}, {effects[column]}" for row, column in np.argwhere(np.triu(structure.correlated, 1))]
    stem = stems(design)

    def named(part: str, ending: str, role: str, dim: str = "", terms: Sequence[str] = ()) -> Variable:
        return Variable(
            f"{stem[part]}_{ending}", role, f"{stem[part]}_{dim}" if dim else None, tuple(terms), f"{part}_{ending}"
        )

    return [
        *(named(name, "coef", "hazard", "term", cause.names) for name, cause in causes),
        *(named(name, "coef", "coef", "term", marker.fixed.names) for name, marker in markers),
        *(
            named(name, own.name, own.role, *(("boundary", _boundaries(each)) if own.role == "ordered" else ()))
            for (name, each), marker in zip(markers, structure.markers)
            for own in marker.parameters
        ),
        *[Variable("random_nu", "positive")] * structure.heavy,
        Variable("random_sd", "sd", "random_effect", tuple(effects)),
        Variable("random_corr", "corr", "random_pair", tuple(pairs)),
        *(named(name, "baseline", "baseline", "basis", own.baseline_names) for name, own in causes),
    ]


def _boundaries(marker: MarkerDesign) -> list[str]:
    return [f"{low}|{high}" for low, high in pairwise(marker.formula.response.memory.levels or ())]


def labels(design: Design, structure: Structure) -> list[str]:
    """The label of each reported parameter."""
    return [label for variable in variables(design, structure) for label in variable.labels]


def roles(design: Design, structure: Structure) -> list[str]:
    """The role of each reported parameter."""
    return [variable.role for variable in variables(design, structure) for _ in variable.labels]


def entry_labels(design: Design, structure: Structure) -> list[str]:
    """The label of each entry of θ that comes before L."""
    named, causes = variables(design, structure), len(design.causes)
    hazards = [own.labels + baseline.labels for own, baseline in zip(named[:causes], named[-causes:])]
    return [label for group in (*hazards, *(own.labels for own in named[causes : -causes - 2])) for label in group]

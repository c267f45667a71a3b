"""The names of the parameters, which the fit's labels and PyMC's variables share."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.design.design import Design
from ltrc_pp.models.structure import Structure


class Variable(NamedTuple):
    """A scalar parameter, or a vector of them along a named dimension."""

    name: str
    role: str  # "hazard", "coef", "positive", "unbounded", "sd", "corr" or "baseline"
    dim: str | None = None
    terms: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """Its entries' labels, as ArviZ writes them."""
        return [self.name] if self.dim is None else [f"{self.name}[{term}]" for term in self.terms]


def variables(design: Design, structure: Structure) -> list[Variable]:
    """The variables in the order of `Structure.report`. Vectors may be empty."""
    causes = [(cause.formula.name, cause) for cause in design.causes]
    markers = [(marker.formula.name, marker) for marker in design.markers]
    effects = design.random_names
    pairs = [f"{effects[row]}, {effects[column]}" for row, column in np.argwhere(np.triu(structure.correlated, 1))]
    return [
        *(Variable(f"{name}_coef", "hazard", f"{name}_term", tuple(cause.names)) for name, cause in causes),
        *(Variable(f"{name}_coef", "coef", f"{name}_term", tuple(marker.fixed.names)) for name, marker in markers),
        *(
            Variable(f"{name}_{own}", "unbounded" if own in marker.family.unbounded else "positive")
            for (name, _), marker in zip(markers, structure.markers)
            for own in marker.family.parameters
        ),
        Variable("random_sd", "sd", "random_effect", tuple(effects)),
        Variable("random_corr", "corr", "random_pair", tuple(pairs)),
        *(Variable(f"{name}_baseline", "baseline", f"{name}_basis", tuple(own.baseline_names)) for name, own in causes),
    ]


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

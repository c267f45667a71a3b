"""Tensors in place of the arrays in `design/inputs.py`, from which the graphs are built."""

from typing import TYPE_CHECKING, Any

import pytensor.tensor as pt

from ltrc_pp.arrays import leaves
from ltrc_pp.design.inputs import (
    Approximation,
    Basis,
    GroupRows,
    Inputs,
    Membership,
    PartRows,
    Path,
    Rows,
    Unchanging,
    Visits,
)
from ltrc_pp.design.wide import is_wide
from ltrc_pp.formulas.nodes import EFFECT_PATHS, WINDOWED, MarkerTerm, RandomTerm

if TYPE_CHECKING:
    from ltrc_pp.models.structure import Structure


def symbolic(dimensions: int) -> Any:
    """A tensor of floats with so many axes."""
    return pt.tensor(dtype="float64", shape=(None,) * dimensions)


def symbolic_inputs(structure: "Structure") -> Inputs:
    """Tensors for all of some units' data."""
    return Inputs(
        factors=tuple(factor.symbolic(structure) for factor in structure.factors),
        membership=(symbolic_membership(),) if structure.classes > 1 else (),
        entry=(symbolic(2),) if structure.entry.size else (),
    )


def count_of(inputs: Inputs) -> Any:
    """The number of units, which is the length of each of their arrays."""
    return next(leaves(inputs)).shape[0]


def symbolic_basis() -> Basis:
    """Tensors for a marker's coordinates."""
    return Basis(anchor=symbolic(1), fixed=symbolic(2), random=symbolic(2))


def symbolic_membership() -> Membership:
    """Tensors for the units' latent classes."""
    return Membership(
        level=symbolic(2), columns=symbolic(2), closed=symbolic(1), ruled_out=symbolic(1), held=symbolic(1)
    )


def symbolic_approximation(structure: "Structure") -> Approximation | None:
    """Tensors for the Gaussian approximation, if the model needs one."""
    if structure.is_gaussian:
        return None
    group_drifts: tuple[GroupRows, ...] = ()
    for marker in structure.drifting:
        group_drifts += _group_rows(marker.group_effects)
    drifts = _several(len(structure.drifting), dimensions=3)
    return Approximation(gradient=symbolic(2), hessian=symbolic(3), drifts=drifts, group_drifts=group_drifts)


def symbolic_visits(structure: "Structure", marker: int) -> Visits:
    """Tensors for a marker's visits."""
    return Visits(
        response=symbolic(2),
        present=symbolic(2),
        path=_compact_path(structure, MarkerTerm("value", marker)),
        offset=symbolic(2),
        given=_several(len(structure.markers[marker].given), dimensions=2),
    )


def symbolic_path(structure: "Structure", term: RandomTerm) -> Path:
    """Tensors for a term's path."""
    path = Path(fixed=symbolic(3), random=symbolic(3))
    if not isinstance(term, MarkerTerm) or term.function in EFFECT_PATHS:
        return path
    marker = structure.markers[term.marker]
    if term.across:
        return path._replace(columns=(symbolic(3),), reads=(symbolic_path(structure, term._replace(across="")),))
    if term.weighs_past:
        return path._replace(columns=(symbolic(3),), reads=(symbolic_path(structure, term.current_value),))
    if term.function in WINDOWED and not marker.shape.is_plain:
        values = symbolic_path(structure, MarkerTerm("value", term.marker))
        return path._replace(reads=(values,))
    return path._replace(
        columns=_several(marker.shape.columns, dimensions=3),
        reads=tuple(symbolic_path(structure, read) for read in marker.shape.paths),
        groups=_group_rows(marker.group_effects),
        processes=_several(len(marker.processes), dimensions=3),
        parts=tuple(PartRows(symbolic(3), symbolic(3)) for _ in marker.part_effects),
    )


def symbolic_rows(structure: "Structure", cause: int) -> Rows:
    """Tensors for a cause's rows."""
    hazard = structure.causes[cause]
    return Rows(
        time=symbolic(2),
        covariates=symbolic(3),
        baseline=symbolic(3),
        paths=tuple(symbolic_path(structure, term) for term in hazard.shape.paths),
        offsets=_several(hazard.offsets, dimensions=2),
        columns=_several(hazard.shape.columns + len(hazard.shape.held), dimensions=3),
        groups=_group_rows(hazard.group_effects),
        background=(symbolic(2),) if hazard.has_background else (),
    )


def symbolic_compact_rows(structure: "Structure", cause: int) -> Rows:
    """Tensors for a cause's rows as `compact_rows` gives them."""
    hazard = structure.causes[cause]
    paths = tuple(_compact_path(structure, term) for term in hazard.shape.paths)
    return symbolic_rows(structure, cause)._replace(paths=paths, unchanging=_unchanging(hazard.terms))


def _compact_path(structure: "Structure", term: RandomTerm) -> Path:
    path = symbolic_path(structure, term)
    if path.has_nodes or not isinstance(term, MarkerTerm):
        return path
    return path._replace(unchanging=_unchanging(structure.markers[term.marker].fixed))


def _unchanging(column_count: int) -> tuple[Unchanging, ...]:
    return (Unchanging(symbolic(3), symbolic(3)),) if is_wide(column_count) else ()


def _several(count: int, dimensions: int) -> tuple[Any, ...]:
    return tuple(symbolic(dimensions) for _ in range(count))


def _group_rows(group_effects: tuple[int, ...]) -> tuple[GroupRows, ...]:
    return (GroupRows(symbolic(3), symbolic(3)),) if group_effects else ()

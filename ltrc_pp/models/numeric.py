"""m and η as NumPy functions, for what is reported rather than integrated. They run the graph's own expressions."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, leaves
from ltrc_pp.design.inputs import Membership, Path, Rows
from ltrc_pp.formulas.nodes import MarkerTerm, Node
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.kernels import building, symbolic, symbolic_membership, symbolic_path, symbolic_rows
from ltrc_pp.models.likelihood import Graph
from ltrc_pp.models.mixture import log_chances
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.terms import TermInputs, Terms
from ltrc_pp.models.trajectory import Effects

Nodes = tuple[Node, ...]


def trajectory_at(
    structure: Structure, term: MarkerTerm, theta: Array, path: Path, frame: Array, points: Array
) -> Array:
    """A trajectory's value or slope along its path (n, R, ·), at b = frame @ points: (n, R, Q)."""
    return _trajectory(structure, term)(theta, *leaves(path), frame, points)[0]


def marker_nodes_at(
    structure: Structure, marker: int, nodes: Nodes, theta: Array, path: Path, effects: Array
) -> list[Array]:
    """Some nodes of a trajectory's formula, on a path (n, 1, ·) and at b (n, q): (n,) each."""
    return [each[:, 0, 0] for each in _of_marker(structure, marker, nodes)(theta, *leaves(path), *as_points(effects))]


def hazard_nodes_at(
    structure: Structure, cause: int, nodes: Nodes, theta: Array, rows: Rows, effects: Array
) -> list[Array]:
    """The same for a hazard's formula, on rows (n, 1, ·)."""
    return [each[:, 0, 0] for each in _of_hazard(structure, cause, nodes)(theta, *leaves(rows), *as_points(effects))]


def predictor_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """η on some rows, with the logarithm of a smooth baseline: (n, R, Q)."""
    return _on_rows(structure, cause, Graph.predictor)(theta, *leaves(rows), frame, points)[0]


def relative_risk_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """η on some rows, without the baseline: (n, R, Q)."""
    return _on_rows(structure, cause, Graph.relative_risk)(theta, *leaves(rows), frame, points)[0]


def features_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """The columns that η is linear in: (n, R, c, Q)."""
    return _on_rows(structure, cause, Graph.features)(theta, *leaves(rows), frame, points)[0]


def log_ratios_at(structure: Structure, theta: Array, u: Array) -> Array:
    """The logarithm of the density of u (q, Q) over the standard normal one: (Q,)."""
    return _log_ratio(structure)(theta, u[None])[0][0]


def class_chances_at(structure: Structure, theta: Array, membership: Membership) -> Array:
    """Each subject's p_g, the chance of each class given their covariates alone: (n, G)."""
    return np.exp(_log_chances(structure)(theta, *membership)[0]).reshape(-1, structure.classes)


def as_points(effects: Array) -> tuple[Array, Array]:
    """A frame and points for given values of b: (n, q), or (n, q, Q)."""
    count, size = effects.shape[:2]
    if effects.ndim == 2:
        return effects[:, :, None], np.ones((count, 1, 1))
    frame = np.broadcast_to(np.eye(size, size + 1, 1), (count, size, size + 1))
    return frame, np.concatenate([np.ones((count, 1, effects.shape[2])), effects], axis=1)


@lru_cache(maxsize=256)
def _trajectory(structure: Structure, term: MarkerTerm) -> Function:
    with building():
        theta, path, effects = symbolic(1), symbolic_path(structure, term), Effects(symbolic(3), symbolic(3))
        value = Terms(structure, structure.unpack(theta), effects).along(term, path).at(effects)
        return interpret([theta, *leaves(path), *effects], [value], structure.has_own_code)


@lru_cache(maxsize=256)
def _of_marker(structure: Structure, marker: int, nodes: Nodes) -> Function:
    with building():
        path = symbolic_path(structure, MarkerTerm("value", marker))
        sources = TermInputs(structure.markers[marker].shape, path.reads, path.columns, pt.zeros(path.fixed.shape[:2]))
        return _of_nodes(structure, nodes, path, sources)


@lru_cache(maxsize=256)
def _of_hazard(structure: Structure, cause: int, nodes: Nodes) -> Function:
    with building():
        rows, graph = symbolic_rows(structure, cause), Graph(structure, structure.unpack(symbolic(1)), ())
        return _of_nodes(structure, nodes, rows, graph.sources(cause, rows))


def _of_nodes(structure: Structure, nodes: Nodes, data: Path | Rows, sources: TermInputs) -> Function:
    theta, effects = symbolic(1), Effects(symbolic(3), symbolic(3))
    terms = Terms(structure, structure.unpack(theta), effects)
    values = [terms.value(sources, node) + sources.zeros[:, :, None] for node in nodes]
    return interpret([theta, *leaves(data), *effects], values, structure.has_own_code)


@lru_cache(maxsize=256)
def _on_rows(structure: Structure, cause: int, expression: Callable[..., Tensor]) -> Function:
    with building():
        theta, rows, effects = symbolic(1), symbolic_rows(structure, cause), Effects(symbolic(3), symbolic(3))
        value = expression(Graph(structure, structure.unpack(theta), ()), cause, rows, effects)
        return interpret([theta, *leaves(rows), *effects], [value], structure.has_own_code)


@lru_cache(maxsize=64)
def _log_chances(structure: Structure) -> Function:
    with building():
        theta, membership = symbolic(1), symbolic_membership()
        value = log_chances(membership, structure.unpack(theta).membership, structure.classes)
        return interpret([theta, *membership], [value], False)


@lru_cache(maxsize=64)
def _log_ratio(structure: Structure) -> Function:
    with building():
        theta, u = symbolic(1), symbolic(3)
        value = structure.distribution.log_ratio(u, structure.unpack(theta).shapes)
        return interpret([theta, u], [value], structure.has_own_code)

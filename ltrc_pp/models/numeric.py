"""m and η as NumPy functions, for what is reported rather than integrated. They run the graph's own expressions.

Along a path or on rows, θ may have a second axis, with which each of the n units has a θ of its own.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, leaves
from ltrc_pp.design.inputs import Membership, Panel, Path, Rows
from ltrc_pp.formulas.nodes import MarkerTerm, Node, RandomTerm
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.passage import Course, Passage, passages
from ltrc_pp.graph.subroutines import building
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.mixture import log_chances
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.symbolic import symbolic, symbolic_membership, symbolic_path, symbolic_rows
from ltrc_pp.models.terms import TermInputs, Terms
from ltrc_pp.models.trajectory import Effects

Nodes = tuple[Node, ...]


def trajectory_at(
    structure: Structure, term: RandomTerm, theta: Array, path: Path, frame: Array, points: Array
) -> Array:
    """A trajectory's value or slope along its path (n, R, ·), at b = frame @ points: (n, R, Q)."""
    return _trajectory(structure, term, theta.ndim)(theta, *leaves(path), frame, points)[0]


def marker_nodes_at(
    structure: Structure, marker: int, nodes: Nodes, theta: Array, path: Path, effects: Array
) -> list[Array]:
    """Some nodes of a trajectory's trend, on a path (n, 1, ·) and at b (n, q): (n,) each."""
    by_node = _of_marker(structure, marker, nodes)(theta, *leaves(path), *as_points(effects))
    return [values[:, 0, 0] for values in by_node]


def hazard_nodes_at(
    structure: Structure, cause: int, nodes: Nodes, theta: Array, rows: Rows, effects: Array
) -> list[Array]:
    """The same for a hazard's formula, on rows (n, 1, ·)."""
    by_node = _of_hazard(structure.net, cause, nodes)(theta, *leaves(rows), *as_points(effects))
    return [values[:, 0, 0] for values in by_node]


def predictor_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """η on some rows, with the logarithm of a smooth baseline and without any background: (n, R, Q)."""
    return _on_rows(structure.net, cause, Graph.predictor, theta.ndim)(theta, *leaves(rows), frame, points)[0]


def relative_risk_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """η on some rows, without the baseline: (n, R, Q)."""
    return _on_rows(structure.net, cause, Graph.relative_risk, theta.ndim)(theta, *leaves(rows), frame, points)[0]


def features_at(structure: Structure, cause: int, theta: Array, rows: Rows, frame: Array, points: Array) -> Array:
    """The columns that η is linear in: (n, R, c, Q)."""
    return _on_rows(structure.net, cause, Graph.features, theta.ndim)(theta, *leaves(rows), frame, points)[0]


def passages_at(structure: Structure, theta: Array, panel: Panel, frame: Array, points: Array) -> Iterator[Passage]:
    """The passages of a few units at a time through their examinations, at b = frame @ points."""
    assert structure.panel is not None
    network = structure.panel.network
    inputs = _passage_inputs(structure, theta.ndim)(theta, *leaves(panel), frame, points)
    first_hazard = len(Course._fields)
    first_rate = first_hazard + network.hazards
    return passages(network, Course(*inputs[:first_hazard]), inputs[first_hazard:first_rate], inputs[first_rate:])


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


def _symbolic_effects() -> Effects:
    return Effects(frame=symbolic(3), points=symbolic(3))


@lru_cache(maxsize=256)
def _trajectory(structure: Structure, term: RandomTerm, theta_axes: int) -> Function:
    with building():
        theta = symbolic(theta_axes)
        path = symbolic_path(structure, term)
        effects = _symbolic_effects()
        value = Terms(structure, structure.unpack(theta), effects).along(term, path).at(effects)
        return interpret([theta, *leaves(path), *effects], [value])


@lru_cache(maxsize=256)
def _of_marker(structure: Structure, marker: int, nodes: Nodes) -> Function:
    with building():
        path = symbolic_path(structure, MarkerTerm("value", marker))
        inputs = TermInputs(structure.markers[marker].shape, path.reads, path.columns, pt.zeros(path.fixed.shape[:2]))
        return _of_nodes(structure, nodes, path, inputs, Terms.without_processes)


@lru_cache(maxsize=256)
def _of_hazard(structure: Structure, cause: int, nodes: Nodes) -> Function:
    with building():
        rows = symbolic_rows(structure, cause)
        graph = Graph(structure, structure.unpack(symbolic(1)), bases=())
        return _of_nodes(structure, nodes, rows, graph.term_inputs(cause, rows), lambda terms: terms)


def _of_nodes(
    structure: Structure, nodes: Nodes, data: Path | Rows, inputs: TermInputs, adjusted: Callable[[Terms], Terms]
) -> Function:
    theta = symbolic(1)
    effects = _symbolic_effects()
    terms = adjusted(Terms(structure, structure.unpack(theta), effects))
    values = [terms.value(inputs, node) + inputs.zeros[:, :, None] for node in nodes]
    return interpret([theta, *leaves(data), *effects], values)


@lru_cache(maxsize=256)
def _on_rows(structure: Structure, cause: int, expression: Callable[..., Tensor], theta_axes: int) -> Function:
    with building():
        theta = symbolic(theta_axes)
        rows = symbolic_rows(structure, cause)
        effects = _symbolic_effects()
        value = expression(Graph(structure, structure.unpack(theta), bases=()), cause, rows, effects)
        return interpret([theta, *leaves(rows), *effects], [value])


@lru_cache(maxsize=64)
def _passage_inputs(structure: Structure, theta_axes: int) -> Function:
    assert structure.panel is not None
    with building():
        theta = symbolic(theta_axes)
        panel = structure.panel.symbolic(structure)
        effects = _symbolic_effects()
        inputs = structure.panel.passage_inputs(Graph(structure, structure.unpack(theta), bases=()), panel, effects)
        return interpret([theta, *leaves(panel), *effects], list(leaves(inputs)))


@lru_cache(maxsize=64)
def _log_chances(structure: Structure) -> Function:
    with building():
        theta = symbolic(1)
        membership = symbolic_membership()
        value = log_chances(membership, structure.unpack(theta).membership, structure.classes)
        return interpret([theta, *membership], [value])


@lru_cache(maxsize=64)
def _log_ratio(structure: Structure) -> Function:
    with building():
        theta = symbolic(1)
        u = symbolic(3)
        value = structure.distribution.log_ratio(u, structure.unpack(theta).shapes)
        return interpret([theta, u], [value])

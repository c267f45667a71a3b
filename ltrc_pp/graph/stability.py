"""The rewrites of PyTensor's that users' expressions may count on, such as log(1 + x). Built-in ones need none."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from ltrc_pp import compat
from ltrc_pp.graph.operations import BUILDING, Tensor

# The step of a central difference in a shape, as a share of the shape or of its square root, whichever is less.
SHAPE_STEP = 1e-4


def with_stable_elements(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copies of some tensors, on the same inputs, with their elementwise nodes rewritten."""
    with BUILDING:
        graph = FunctionGraph(outputs=list(tensors), clone=True, copy_inputs=False, copy_orphans=False)
        inline(graph)
        MergeOptimizer().rewrite(graph)
        _stabilize_elementwise(graph)
    return list(graph.outputs)


def stable_form(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """A user's function of tensors, rewritten as PyTensor does before it takes derivatives."""
    blanks = [argument.type() for argument in arguments]
    with BUILDING:
        graph = FunctionGraph(outputs=[pt.as_tensor(function(*blanks))], clone=True, copy_inputs=False)
        inline(graph)
        _stabilize(graph)
        return graph_replace(graph.outputs[0], dict(zip(blanks, arguments)), strict=False)


def with_scaled_erfc(tensor: Tensor) -> Tensor:
    """With log(erfcx(x)) − x² for each log(erfc(x)) at a positive x.

    PyTensor's stable form of that leaves it as it is up to 26.64, but its derivative overflows from 26.55.
    """
    graph = FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if _applies(node, ps.Log) and _applies(node.inputs[0].owner, ps.Erfc):
            (x,) = node.inputs[0].owner.inputs
            above = pt.switch(x > 0, x, 0.0)
            below = pt.switch(x > 0, 0.0, x)
            scaled = pt.switch(x > 0, pt.log(pt.erfcx(above)) - above * above, pt.log1p(-pt.erf(below)))
            graph.replace(node.outputs[0], scaled.astype(node.outputs[0].dtype))
    return graph.outputs[0]


def with_guarded_tails(tensor: Tensor) -> Tensor:
    """With no derivative through the logarithm of an incomplete beta or gamma function that has rounded to zero.

    A truncated distribution's density is finite there, since it reads the other tail. Its derivative would be 0/0.
    """
    graph = FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if _applies(node, ps.Log) and _is_incomplete_function(node.inputs[0].owner):
            (tail,) = node.inputs
            guarded = pt.switch(tail > 0, pt.log(pt.switch(tail > 0, tail, 1.0)), -np.inf)
            graph.replace(node.outputs[0], guarded.astype(node.outputs[0].dtype))
    return graph.outputs[0]


def with_differences_in_shapes(tensor: Tensor) -> Tensor:
    """With each incomplete beta or gamma function differentiated in its shapes by central differences.

    PyTensor takes those derivatives by a loop for each element, which without a compiler is far too slow. So the shapes
    are held constant, and terms that are zero carry the derivatives.
    """
    graph = FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if not _is_incomplete_function(node):
            continue
        *shapes, x = node.inputs
        held = [disconnected_grad(pt.cast(shape, "float64")) for shape in shapes]
        total = node.op(*held, x)
        for place, shape in enumerate(shapes):
            if not isinstance(shape, Constant):
                step = SHAPE_STEP * pt.minimum(held[place], pt.sqrt(held[place]))
                up, down = ([*held[:place], held[place] + move, *held[place + 1 :], x] for move in (step, -step))
                slope = disconnected_grad((node.op(*up) - node.op(*down)) / (2 * step))
                total += slope * (shape - held[place])
        graph.replace(node.outputs[0], total.astype(node.outputs[0].dtype))
    return graph.outputs[0]


def _is_incomplete_function(node: Any) -> bool:
    return any(_applies(node, kind) for kind in (ps.BetaInc, ps.GammaInc, ps.GammaIncC))


def _applies(node: Any, scalar_kind: type) -> bool:
    return node is not None and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar_kind)


def inline(graph: FunctionGraph) -> None:
    """Put each `OpFromGraph`'s own nodes in its place where rewrites can see them."""
    while node := _first_packaged_node(graph):
        inner_outputs = compat.inner_graph(node.op, node.inputs)
        graph.replace_all(list(zip(node.outputs, inner_outputs)), import_missing=True)


def _first_packaged_node(graph: FunctionGraph) -> Any:
    for node in graph.toposort():
        if isinstance(node.op, OpFromGraph):
            return node
    return None


def _stabilize(graph: FunctionGraph) -> None:
    # Folding constants would start the C compiler. Without ShapeOpt, PyTensor 2 rewrites 0 / x for ever.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        for _ in range(2):  # one stable form can open the way to another, as in log(1 / (1 + exp(x)))
            rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize"))
    inline(graph)


def _stabilize_elementwise(graph: FunctionGraph) -> None:
    """Stabilize the elementwise nodes alone. Rewriting all would take many times as long."""
    nodes = dict.fromkeys(node for node in graph.toposort() if _is_elementwise(node))
    blanks = {}  # a new variable for each that these nodes take from the rest of the graph
    results = []  # the variables that the rest of the graph takes from them
    for node in nodes:
        for source in node.inputs:
            if source.owner not in nodes and not isinstance(source, Constant):
                blanks[source] = source.type()
        for output in node.outputs:
            if any(client not in nodes for client, _ in graph.clients[output]):
                results.append(output)

    # Copy the nodes into a graph of their own, whose inputs are the blanks.
    copies = dict(blanks)
    for node in nodes:
        copy = node.clone_with_new_inputs([copies.get(source, source) for source in node.inputs])
        copies.update(zip(node.outputs, copy.outputs))
    elementwise_graph = FunctionGraph(list(blanks.values()), [copies[result] for result in results], clone=False)
    _stabilize(elementwise_graph)

    originals = {blank: source for source, blank in blanks.items()}
    stable_results = graph_replace(elementwise_graph.outputs, originals, strict=False)
    graph.replace_all(list(zip(results, stable_results)))


def _is_elementwise(node: Any) -> bool:
    """Whether a node is elementwise, or gives a constant the axes that such a node needs."""
    if isinstance(node.op, DimShuffle):
        return isinstance(node.inputs[0], Constant)
    return isinstance(node.op, Elemwise)

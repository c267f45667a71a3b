"""The sum of a formula's terms as an expression: columns, marker terms, functions of them, and curves."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import map_leaves
from ltrc_pp.design.inputs import Path
from ltrc_pp.formulas.nodes import (
    WINDOWED,
    Column,
    Constant,
    CurveCall,
    FrailtyTerm,
    MarkerTerm,
    Mean,
    Node,
    Operation,
    PiecewisePolynomial,
    RandomTerm,
)
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.associations import needs_of
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.polynomials import piecewise_at, piecewise_sum
from ltrc_pp.models.shape import Shape
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.trajectory import Predictor, by_subject, combine, of_groups

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg")},
    "power": operator.pow,
    "where": pt.switch,
}


class TermInputs(NamedTuple):
    """What one formula's nodes are computed from, on some rows."""

    shape: Shape
    paths: Sequence[Path]
    columns: Sequence[Tensor]
    zeros: Tensor  # (n, R)
    time: Tensor = None


class Terms(NamedTuple):
    """A model's trajectories and terms at some parameters and random effects."""

    structure: Structure
    parameters: Parameters
    effects: Any  # `Effects` or `GivenEffects`, or None if only what is linear in b is asked for

    def along(self, term: RandomTerm, path: Path, strength: Tensor | None = None) -> Predictor:
        """A trajectory's value, slope, area or the like along its path, times any strength (n, R)."""
        total = self._without_groups(term, path, strength)
        if path.groups and isinstance(term, MarkerTerm):
            shared = of_groups(path.groups[0], self.structure.markers[term.marker].group_effects, self.parameters)
            total = total.plus(Predictor(shared, [], []).times(strength))
        return total

    def _without_groups(self, term: RandomTerm, path: Path, strength: Tensor | None) -> Predictor:
        own = self.structure.trajectory_of(term)
        if not (path.reads or path.columns) or not isinstance(term, MarkerTerm):
            return own.predictor(path, self.parameters, strength)
        if term.function in WINDOWED:
            return self._summed(term, path).times(strength)
        zeros = pt.zeros(path.fixed.shape[:2])
        inputs = TermInputs(self.structure.markers[term.marker].shape, path.reads, path.columns, zeros)
        total = Predictor(zeros, own.loadings(path.random), [])
        return total.plus(self.total(inputs, path.fixed, self.parameters.coefs[term.marker])).times(strength)

    def total(self, inputs: TermInputs, design: Tensor, coefs: Tensor) -> Predictor:
        """Σ coefficient × column × the nodes that it multiplies, plus the nodes that have no coefficient."""
        shape, parts, splines = inputs.shape, [], dict[Any, dict[PiecewisePolynomial, Tensor]]()
        for product in dict.fromkeys(shape.products):
            chosen = np.array([float(own == product) for own in shape.products])
            strength = combine(design, (coefs.T * chosen).T)
            if (
                len(product) == 1
                and isinstance(node := product[0], PiecewisePolynomial)
                and self.structure.varies(node, shape.held)
            ):
                splines.setdefault((node.parts[0], node.knots), {})[node] = strength[:, :, None]
            else:
                parts.append(self._product(inputs, product, strength))
        for (argument, _), own in splines.items():
            values = piecewise_sum(list(own), list(own.values()), self.value(inputs, argument))
            parts.append(Predictor(inputs.zeros, [], [values]))
        parts += [self._product(inputs, (node,), None) for node in shape.offsets]
        return reduce(Predictor.plus, parts) if parts else Predictor(inputs.zeros, [], [])

    def value(self, inputs: TermInputs, node: Node) -> Tensor:
        """A node's values: (n, R, Q), or (n, R, 1) if it does not vary with b."""
        shape, of = inputs.shape, partial(self.value, inputs)
        if node in shape.held:
            return _one_point(inputs.columns[shape.columns + shape.held.index(node)][:, :, 0])
        if node in shape.paths and isinstance(node, MarkerTerm | FrailtyTerm):
            own = self.along(node, inputs.paths[shape.paths.index(node)])
            return own.at(self.effects) if own.loadings or own.curved else _one_point(own.level)
        match node:
            case Column(place=place):
                return _one_point(inputs.columns[place][:, :, 0])
            case Constant(value=value):
                return pt.constant(value, dtype="float64")
            case Operation(name=name, parts=parts):
                return (_OPERATIONS.get(name) or getattr(pt, name))(*map(of, parts))
            case CurveCall(name=name, parts=parts):
                return self.structure.curves[name](*map(of, parts)) + _one_point(inputs.zeros)
            case PiecewisePolynomial(parts=(argument,)):
                return piecewise_at(node, of(argument))
            case Mean(marker=index, parts=(m, *others), modelled=names):
                marker, extras = self.structure.markers[index], self.parameters.extras[index]
                modelled = {dict(marker.modelled)[name]: of(each) for name, each in zip(names, others)}
                arguments = marker.arguments(extras, (), modelled.__getitem__, partial(by_subject, dimensions=3))
                return marker.mean(of(m), arguments)
            case MarkerTerm():
                return self._association(inputs, node)
        raise TypeError(f"{node} has not been learned from the data")

    def _association(self, inputs: TermInputs, term: MarkerTerm) -> Tensor:
        """A user's function of a trajectory's paths."""
        association = next(each for each in self.structure.associations if each.name == term.function)
        given = {path.function: self.value(inputs, path) for path in term.paths(needs_of((association,)))}
        if "time" in association.arguments:
            given["time"] = inputs.time[:, :, None]
        return association(given)

    def _product(self, inputs: TermInputs, nodes: Sequence[Node], strength: Tensor | None) -> Predictor:
        """What does not vary with b joins the strength, so that a product with one linear path stays linear."""
        shape = inputs.shape
        varying = [node for node in nodes if self.structure.varies(node, shape.held)]
        for level in (self.value(inputs, node)[:, :, 0] for node in nodes if node not in varying):
            strength = level if strength is None else strength * level
        if not varying:
            return Predictor(strength, [], [])
        if len(varying) == 1 and (path := varying[0]) in shape.paths and isinstance(path, MarkerTerm | FrailtyTerm):
            return self.along(path, inputs.paths[shape.paths.index(path)], strength)
        values = reduce(operator.mul, (self.value(inputs, node) for node in varying))
        return Predictor(inputs.zeros, [], [values]).times(strength)

    def _summed(self, term: MarkerTerm, path: Path) -> Predictor:
        """A weighted sum of a trajectory's values at K times for each row."""
        weights, (count, rows, times) = path.fixed, path.fixed.shape
        values = map_leaves(lambda own: own.reshape((count, rows * times, own.shape[2] // times)), path.reads[0])
        own = self.along(term._replace(function="value"), values)

        def summed(values: Tensor) -> Tensor:
            return (weights[:, :, None] @ values.reshape((count, rows, times, values.shape[2])))[:, :, 0]

        level = (weights * own.level.reshape((count, rows, times))).sum(axis=2)
        return Predictor(level, [(span, summed(each)) for span, each in own.loadings], list(map(summed, own.curved)))


def _one_point(values: Tensor) -> Tensor:
    return values[:, :, None]

"""The sum of a formula's terms as an expression: columns, marker terms, functions of them, and curves."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.arrays import map_leaves
from ltrc_pp.design.inputs import Path, Unchanging
from ltrc_pp.formulas.nodes import (
    WINDOWED,
    Column,
    Constant,
    CurveCall,
    FrailtyTerm,
    Global,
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
from ltrc_pp.models.trajectory import Loadings, Predictor, by_subject, combine, of_groups
from ltrc_pp.models.within import in_slots

# The operations that formulas do not call by PyTensor's names.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "truediv": operator.truediv,
    "neg": operator.neg,
    "power": operator.pow,
    "where": pt.switch,
}


class TermInputs(NamedTuple):
    """What one formula's nodes are computed from, on some rows."""

    shape: Shape
    paths: Sequence[Path]  # one for each of the shape's
    columns: Sequence[Tensor]  # (n, R, 1) each: the shape's columns, and then its held terms
    zeros: Tensor  # (n, R)
    time: Tensor = None  # (n, R), on a hazard's rows


class Terms(NamedTuple):
    """A model's trajectories and terms at some parameters and random effects."""

    structure: Structure
    parameters: Parameters
    effects: Any  # `Effects` or `GivenEffects`, or None if only what is linear in b is asked for
    spans_of_within: Sequence[slice] | None = None  # what each `WithinTerm` loads on, if not on its values in b

    def with_columns_of_within(self) -> "Terms":
        """For paths in which each `WithinTerm` stands as itself, as they do in a `Series`."""
        return self._replace(spans_of_within=self.structure.columns_of_within)

    def without_processes(self) -> "Terms":
        """For trends."""
        spans = list(self._spans_of_within)
        for marker in self.structure.markers:
            for index in marker.processes:
                spans[index] = slice(0, 0)
        return self._replace(spans_of_within=spans)

    @property
    def _spans_of_within(self) -> Sequence[slice]:
        return self.spans_of_within or self.structure.spans_of_within

    def along(self, term: RandomTerm, path: Path, strength: Tensor | None = None) -> Predictor:
        """A trajectory's value, slope, area or the like along its path, times any strength (n, R)."""
        if isinstance(term, MarkerTerm) and term.is_trend:
            return self.without_processes().along(term._replace(is_trend=False), path, strength)
        if isinstance(term, MarkerTerm) and term.across:
            return self._across_parts(term, path).times(strength)
        total = self._without_groups(term, path, strength)
        if isinstance(term, MarkerTerm) and (path.processes or path.parts):
            total = total._replace(loadings=total.loadings + self._of_within(term.marker, path, strength))
        if path.groups and isinstance(term, MarkerTerm):
            group_effects = self.structure.markers[term.marker].group_effects
            shared = of_groups(path.groups[0], group_effects, self.parameters)
            total = total.plus(_level_only(shared).times(strength))
        return total

    def _of_within(self, index: int, path: Path, strength: Tensor | None) -> Loadings:
        """The loadings of a trajectory's own processes and parts' effects."""
        marker = self.structure.markers[index]
        by_term = [*path.processes, *(in_slots(rows.slots, rows.columns) for rows in path.parts)]
        spans = [self._spans_of_within[term] for term in (*marker.processes, *marker.part_effects)]
        loadings = [(span, loading) for span, loading in zip(spans, by_term) if span.stop > span.start]
        if strength is None:
            return loadings
        return [(span, strength[:, :, None] * loading) for span, loading in loadings]

    def _without_groups(self, term: RandomTerm, path: Path, strength: Tensor | None) -> Predictor:
        trajectory = self.structure.trajectory_of(term)
        if not path.has_nodes or not isinstance(term, MarkerTerm):
            return trajectory.predictor(path, self.parameters, strength)
        if term.weighs_past:
            return self._summed(term.current_value, path.reads[0], self._weights_of_past(term, path)).times(strength)
        if term.function in WINDOWED:
            return self._summed(term.current_value, path.reads[0], path.fixed).times(strength)
        zeros = pt.zeros(path.fixed.shape[:2])
        shape = self.structure.markers[term.marker].shape
        inputs = TermInputs(shape, paths=path.reads, columns=path.columns, zeros=zeros)
        random_part = Predictor(zeros, trajectory.loadings(path.random), curved=[])
        other_terms = self.total(inputs, path.fixed, self.parameters.coefs[term.marker])
        return random_part.plus(other_terms).times(strength)

    def _weights_of_past(self, term: MarkerTerm, path: Path) -> Tensor:
        """What each of the earlier values in a path counts for: (n, R, K). See `design/past.py`."""
        (ago,) = path.columns
        arguments = [self._unchanging(node) for node in term.parts]
        if term.weight:
            weights = path.fixed * self.structure.curves[term.weight.curve](ago, *arguments)
        else:
            (lag,) = arguments
            weights = path.fixed / (lag - ago)
        return weights / weights.sum(axis=2, keepdims=True)

    def _unchanging(self, node: Node) -> Tensor:
        """A number that broadcasts against (n, R, Q), or a whole vector: (K,), or (K, n) for a θ of each unit's own."""
        if isinstance(node, Constant):
            return pt.constant(node.value, dtype="float64")
        assert isinstance(node, Global)
        block = self.structure.global_blocks[node.place]
        values = block.transform.values(self.parameters.of_curves[node.place])
        return values if block.is_vector else by_subject(values[0], dimensions=3)

    def total(
        self, inputs: TermInputs, design: Tensor, coefs: Tensor, unchanging: Sequence[Unchanging] = ()
    ) -> Predictor:
        """Σ coefficient × column × the nodes that it multiplies, plus the nodes that have no coefficient."""
        shape = inputs.shape
        parts = []
        # A spline's basis functions share an argument and knots, and are cheapest summed at once.
        splines: dict[Any, dict[PiecewisePolynomial, Tensor]] = {}
        for product in dict.fromkeys(shape.products):
            its_columns = np.where([nodes == product for nodes in shape.products], 1.0, 0.0)
            strength = combine(design, (coefs.T * its_columns).T, unchanging)
            node = product[0] if len(product) == 1 else None
            if isinstance(node, PiecewisePolynomial) and self.structure.varies(node, shape.held):
                strengths = splines.setdefault((node.parts[0], node.knots), {})
                strengths[node] = strength[:, :, None]
            else:
                parts.append(self._product(inputs, product, strength))
        for (argument, _), strengths in splines.items():
            values = piecewise_sum(list(strengths), list(strengths.values()), self.value(inputs, argument))
            parts.append(Predictor(inputs.zeros, loadings=[], curved=[values]))
        for offset in shape.offsets:
            parts.append(self._product(inputs, (offset,), strength=None))
        if not parts:
            return _level_only(inputs.zeros)
        return reduce(Predictor.plus, parts)

    def value(self, inputs: TermInputs, node: Node) -> Tensor:
        """A node's values: (n, R, Q), or (n, R, 1) if it does not vary with b."""
        shape = inputs.shape
        if node in shape.held:
            column = inputs.columns[shape.columns + shape.held.index(node)]
            return _one_point(column[:, :, 0])
        if node in shape.paths and isinstance(node, MarkerTerm | FrailtyTerm):
            predictor = self.along(node, inputs.paths[shape.paths.index(node)])
            if predictor.loadings or predictor.curved:
                return predictor.at(self.effects)
            return _one_point(predictor.level)
        match node:
            case Column(place=place):
                return _one_point(inputs.columns[place][:, :, 0])
            case Constant() | Global():
                return self._unchanging(node)
            case Operation(name=name, parts=parts):
                operation = _OPERATIONS[name] if name in _OPERATIONS else getattr(pt, name)
                return operation(*self._values(inputs, parts))
            case CurveCall(name=name, parts=parts):
                return self.structure.curves[name].on_rows(self._values(inputs, parts), _one_point(inputs.zeros))
            case PiecewisePolynomial(parts=(argument,)):
                return piecewise_at(node, self.value(inputs, argument))
            case Mean():
                return self._expected_measurement(inputs, node)
            case MarkerTerm():
                return self._association(inputs, node)
        raise TypeError(f"{node} has not been learned from the data")

    def _values(self, inputs: TermInputs, nodes: Sequence[Node]) -> list[Tensor]:
        return [self.value(inputs, node) for node in nodes]

    def _expected_measurement(self, inputs: TermInputs, node: Mean) -> Tensor:
        """A marker's mean under its family. The node's parts are m, and then the parameters that are modelled."""
        marker = self.structure.markers[node.marker]
        m, *parameter_values = self._values(inputs, node.parts)
        index_of = dict(marker.modelled)
        trajectories = {index_of[name]: values for name, values in zip(node.modelled, parameter_values)}
        arguments = marker.arguments(
            self.parameters.extras[node.marker],
            given=(),
            trajectory=lambda index: trajectories[index],
            shaped=partial(by_subject, dimensions=3),
        )
        return marker.mean(m, arguments)

    def _association(self, inputs: TermInputs, term: MarkerTerm) -> Tensor:
        """A user's curve, with the paths of one trajectory and the time for its arguments."""
        associations = {association.name: association for association in self.structure.associations}
        association = associations[term.function]
        given = {path.function: self.value(inputs, path) for path in term.paths(needs_of((association,)))}
        if "time" in association.arguments:
            given["time"] = inputs.time[:, :, None]
        return association(*(given[name] for name in association.arguments))

    def _product(self, inputs: TermInputs, nodes: Sequence[Node], strength: Tensor | None) -> Predictor:
        """strength × Π nodes. What does not vary with b joins the strength, so that one linear path stays linear."""
        shape = inputs.shape
        varying = []
        for node in nodes:
            if self.structure.varies(node, shape.held):
                varying.append(node)
            else:
                level = self.value(inputs, node)[:, :, 0]
                strength = level if strength is None else strength * level
        if not varying:
            return _level_only(strength)
        first = varying[0]
        if len(varying) == 1 and first in shape.paths and isinstance(first, MarkerTerm | FrailtyTerm):
            return self.along(first, inputs.paths[shape.paths.index(first)], strength)
        values = reduce(operator.mul, self._values(inputs, varying))
        return Predictor(inputs.zeros, loadings=[], curved=[values]).times(strength)

    def _across_parts(self, term: MarkerTerm, path: Path) -> Predictor:
        """The mean, the sum, or a smooth maximum or minimum of a path over each subject's parts."""
        has_part = path.fixed
        of_one = term._replace(across="")
        if term.across == "sum":
            return self._summed(of_one, path.reads[0], weights=has_part)
        if term.across == "mean":
            return self._summed(of_one, path.reads[0], weights=has_part / has_part.sum(axis=2, keepdims=True))

        # Σ m·exp(±m / softness) / Σ exp(±m / softness), which is m itself if the parts agree, or if there is one.
        count, rows, parts = has_part.shape
        values = self._side_by_side(of_one, path.reads[0], parts).at(self.effects)
        values = values.reshape((count, rows, parts, values.shape[2]))
        softness = path.columns[0][:, :, 0][:, :, None, None]
        scores = values / (softness if term.across == "max" else -softness)
        shares = pt.exp(scores - disconnected_grad(scores.max(axis=2, keepdims=True))) * has_part[:, :, :, None]
        extreme = (shares * values).sum(axis=2) / shares.sum(axis=2)
        return Predictor(pt.zeros((count, rows)), loadings=[], curved=[extreme])

    def _summed(self, term: MarkerTerm, side_by_side: Path, weights: Tensor) -> Predictor:
        """A sum with weights (n, R, K) of a term along K paths for each row: at several times, or in several parts."""
        count, rows, paths = weights.shape

        def summed(values: Tensor) -> Tensor:
            """(n, R·K, c) → (n, R, c)."""
            by_row = values.reshape((count, rows, paths, values.shape[2]))
            return (weights[:, :, None] @ by_row)[:, :, 0]

        along_all = self._side_by_side(term, side_by_side, paths)
        return Predictor(
            level=(weights * along_all.level.reshape((count, rows, paths))).sum(axis=2),
            loadings=[(span, summed(loading)) for span, loading in along_all.loadings],
            curved=[summed(values) for values in along_all.curved],
        )

    def _side_by_side(self, term: MarkerTerm, side_by_side: Path, paths: Tensor) -> Predictor:
        """A term along so many paths that stand side by side in each row, with a row for each of those."""

        def row_for_each_path(design: Tensor) -> Tensor:
            """(n, R, K·c) → (n, R·K, c)."""
            count, rows, columns = design.shape
            return design.reshape((count, rows * paths, columns // paths))

        return self.along(term, map_leaves(row_for_each_path, side_by_side))


def _level_only(level: Tensor) -> Predictor:
    """A sum of terms that do not vary with b."""
    return Predictor(level, loadings=[], curved=[])


def _one_point(values: Tensor) -> Tensor:
    """Values (n, R) with an axis to broadcast along the points."""
    return values[:, :, None]

"""Telling a user's functions apart by the graphs that they build, since a notebook may redefine one under one name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp import compat
from ltrc_pp.graph.operations import BUILDING, Tensor


def fingerprint(function: Any, names: tuple[str, ...], dimensions: int = 1) -> tuple[Any, ...]:
    """The steps of the graph that a user's function builds from arguments with these names."""
    inputs: dict[str, Tensor] = {name: pt.TensorType("float64", (None,) * dimensions)(name) for name in names}
    with BUILDING:
        output = pt.as_tensor(function(**inputs))
    return names, _steps(list(inputs.values()), [output])


def _steps(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> tuple[Any, ...]:
    labels: dict[Any, Any] = {variable: index for index, variable in enumerate(inputs)}
    steps = []
    for node in compat.toposort(outputs):
        for variable in node.inputs:
            if variable not in labels:
                labels[variable] = _value_of(variable)
        inner = _steps(node.op.inner_inputs, node.op.inner_outputs) if hasattr(node.op, "inner_outputs") else ()
        steps.append((str(node.op), inner, *(labels[variable] for variable in node.inputs)))
        labels.update({variable: (len(steps), variable.index) for variable in node.outputs})
    return tuple(steps), tuple(map(labels.get, outputs))


def _value_of(leaf: Any) -> Any:
    value = leaf.data if hasattr(leaf, "data") else leaf.get_value()
    return (
        (value.dtype.str, value.shape, value.tobytes()) if isinstance(value, np.ndarray | np.generic) else repr(value)
    )

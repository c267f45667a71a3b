"""Lets JAX compile the likelihood of states that are seen at examinations, by calling back to the fit's own code.

That code suits its series and its squarings to the hazards, which a graph of fixed size cannot do.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from ltrc_pp.graph.passage import PassageLikelihood


@jax_funcify.register(PassageLikelihood)
def _in_jax(op: PassageLikelihood, **settings: Any) -> Callable[..., Any]:
    def in_numpy(*inputs: Any) -> tuple[Any, ...]:
        return op.outputs(*map(np.asarray, inputs))

    @jax.custom_jvp
    def outputs(*inputs: Any) -> Any:
        course, log_hazards, log_rates = op.split(inputs)
        subjects, rows, points = log_hazards[0].shape
        shapes = (
            (subjects, points),
            (len(log_hazards), subjects, rows, points),
            (len(log_rates), subjects, 1, points),
            (*course.readings.shape, points),
        )
        types = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
        return jax.pure_callback(in_numpy, types, *inputs, vmap_method="sequential")

    @outputs.defjvp
    def with_changes(inputs: Any, changes: Any) -> Any:
        values = outputs(*inputs)
        _, by_log_hazard, by_log_rate, by_reading = values
        of_course, of_log_hazards, of_log_rates = op.split(changes)
        change = (by_reading * of_course.readings[..., None]).sum(axis=(1, 2))
        for derivative, of_input in zip([*by_log_hazard, *by_log_rate], [*of_log_hazards, *of_log_rates]):
            change += (derivative * of_input).sum(axis=1)
        return values, (change, *map(jax.numpy.zeros_like, values[1:]))

    return outputs

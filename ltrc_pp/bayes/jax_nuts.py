"""nutpie's NUTS on a model that JAX compiles, which takes seconds and needs no C compiler."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import rewrite_graph

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import BUILDING, Tensor

# The chains fill the cores, so XLA's own threads only cost time on operations this small. On the PBC data these options
# take a sixth to a third off a gradient's processor time, though they add a tenth under the conditional likelihood.
_XLA_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


class _Sampled:
    """The variables that NUTS moves, which nutpie holds end to end in one vector, a point."""

    def __init__(self, model: pm.Model) -> None:
        self.names = [variable.name for variable in model.value_vars]
        self._jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs), return_transformed=True)
        self._lock = threading.Lock()
        start = self._jittered(0)
        self._shapes = [start[name].shape for name in self.names]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self.size = int(self._ends[-1])

    def split(self, point: Any) -> list[Any]:
        """Each variable's values at a point that JAX traces."""
        parts = jax.numpy.split(point, self._ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes)]

    def start(self, seed: int) -> Array:
        """A chain's first point: PyMC's, with jitter. The chains' threads take turns to ask for one."""
        with self._lock:
            values = self._jittered(seed)
        return np.concatenate([np.ravel(values[name]) for name in self.names]).astype(float)


def compile_model(model: pm.Model, var_names: Sequence[str] | None, pytensor_gradient: bool) -> Any:
    """Compile the log-density and its gradient. NotImplementedError tells that JAX lacks one of its operations.

    The gradient is JAX's, or with `pytensor_gradient` PyTensor's, which alone ignores an overflow in the branch that a
    switch does not take.
    """
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # a chain waits for each gradient in any case
    # The starting points are computed a few times only, which is not worth a compiler.
    with BUILDING, pytensor.config.change_flags(floatX="float64", mode="FAST_COMPILE", cxx=""):
        model = compat.frozen(model)
        sampled = _Sampled(model)
        density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"])
        with_gradient = _gradient_by_pytensor if pytensor_gradient else _gradient_by_jax
        density_and_gradient = with_gradient(density, model.value_vars, sampled)
        names = {rv.name for rv in model.unobserved_RVs if var_names is None or rv.name in var_names}
        recorded = [variable for variable in model.unobserved_value_vars if variable.name in names]
        recorded_values = _in_jax(model.value_vars, recorded)
    evaluate = _compiled(density_and_gradient, sampled.size)
    expand = jax.jit(lambda point: recorded_values(*sampled.split(point)))

    def record(point: Array) -> dict[str, Array]:
        """What the trace keeps of one draw."""
        values = expand(point)
        return {variable.name: np.asarray(value, float, order="C") for variable, value in zip(recorded, values)}

    first_record = record(sampled.start(seed=0))
    return from_pyfunc(
        ndim=sampled.size,
        make_logp_fn=lambda: evaluate,
        make_expand_fn=lambda *seeds: record,
        expanded_dtypes=[np.dtype(float)] * len(recorded),
        expanded_shapes=[value.shape for value in first_record.values()],
        expanded_names=[variable.name for variable in recorded],
        coords={dim: pd.Index(labels) for dim, labels in model.coords.items() if labels is not None},
        dims={name: dims for name, dims in model.named_vars_to_dims.items() if name in names},
        make_initial_point_fn=sampled.start,
    )


def run(model: pm.Model, compiled: Any, random_seed: Any, progressbar: bool, **settings: Any) -> Any:
    """Sample, and return the groups that `pm.sample` would."""
    seed = int(pm.util.get_random_generator(random_seed).integers(2**30))
    started = time.perf_counter()
    idata = nutpie.sample(compiled, seed=seed, progress_bar=progressbar, save_warmup=False, **settings)
    idata["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": settings["tune"],
    }
    compat.add_group(idata, "observed_data", _observed_data(model))
    return idata


def _observed_data(model: pm.Model) -> xr.Dataset:
    arrays = {}
    coords = {}
    for rv in model.observed_RVs:
        dims = model.named_vars_to_dims[rv.name]
        arrays[rv.name] = (dims, model.rvs_to_values[rv].data)
        for dim in dims:
            coords[dim] = np.array(model.coords[dim])
    return xr.Dataset(arrays, coords)


def _gradient_by_jax(density: Tensor, variables: Sequence[Tensor], sampled: _Sampled) -> Callable[[Any], Any]:
    """point → the log-density followed by its gradient. They are one array, as each takes time under Python's lock."""
    function = _in_jax(variables, [density])

    def log_density(point: Any) -> Any:
        return function(*sampled.split(point))[0]

    def with_gradient(point: Any) -> Any:
        value, gradient = jax.value_and_grad(log_density)(point)
        return jax.numpy.append(value, gradient)

    return with_gradient


def _gradient_by_pytensor(density: Tensor, variables: Sequence[Tensor], sampled: _Sampled) -> Callable[[Any], Any]:
    """The same from PyTensor's derivatives."""
    function = _in_jax(variables, [density, *pt.grad(density, variables)])

    def with_gradient(point: Any) -> Any:
        outputs = function(*sampled.split(point))
        return jax.numpy.concatenate([jax.numpy.ravel(output) for output in outputs])

    return with_gradient


def _in_jax(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any]:
    """A graph as a function that JAX can trace. PyMC's own way of getting one changes XLA's settings for good."""
    function = pm.pytensorf.compile(inputs, outputs, mode="JAX", on_unused_input="ignore")
    shared = [variable.get_value() for variable in function.get_shared()]
    return lambda *values: function.vm.jit_fn(*values, *shared)


def _compiled(density_and_gradient: Callable[[Any], Any], size: int) -> Callable[[Array], tuple[float, Array]]:
    """Compile one of those functions into what nutpie calls: point → (log-density, gradient)."""
    lowered = jax.jit(density_and_gradient).lower(np.zeros(size))
    try:
        function = lowered.compile(_XLA_OPTIONS)
    except RuntimeError:  # this version of XLA lacks one of the options
        function = lowered.compile()

    def evaluate(point: Array) -> tuple[float, Array]:
        values = np.asarray(function(point))
        return float(values[0]), values[1:]

    return evaluate

"""nutpie's NUTS on a model that JAX compiles, which takes seconds and needs no C compiler."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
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

# The chains fill the cores. On operations this small, XLA's own threads double the cost of a gradient.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


def compile_model(model: pm.Model, var_names: Sequence[str] | None, own_gradient: bool) -> Any:
    """Compile the log-density and its gradient. NotImplementedError tells that JAX lacks one of its operations."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # a chain waits for each gradient in any case
    # The starting points are computed a few times only, which is not worth a compiler.
    with BUILDING, pytensor.config.change_flags(floatX="float64", mode="FAST_COMPILE", cxx=""):
        model = compat.frozen(model)
        jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs), return_transformed=True)
        density, values = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"]), model.value_vars
        # Only PyTensor's derivatives ignore an overflow in the branch that a switch does not take.
        densities = _in_jax(values, [density, *(pt.grad(density, values) if own_gradient else ())])
        names = {each.name for each in model.unobserved_RVs if var_names is None or each.name in var_names}
        kept = [each for each in model.unobserved_value_vars if each.name in names]
        reported, first = _in_jax(values, kept), jittered(0)
    shapes, lock = [first[each.name].shape for each in values], threading.Lock()
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def apart(point: Any) -> list[Any]:
        return [part.reshape(shape) for part, shape in zip(jax.numpy.split(point, ends[:-1]), shapes)]

    def with_gradient(point: Any) -> Any:
        if own_gradient:
            return jax.numpy.concatenate([jax.numpy.ravel(each) for each in densities(*apart(point))])
        return jax.numpy.append(*jax.value_and_grad(lambda own: densities(*apart(own))[0])(point))

    def start(seed: int) -> Array:
        with lock:
            point = jittered(seed)
        return np.concatenate([np.ravel(point[each.name]) for each in values]).astype(float)

    evaluate, expand = _on_one_thread(with_gradient, ends[-1]), jax.jit(lambda point: reported(*apart(point)))

    def variables(point: Array) -> dict[str, Array]:
        return {each.name: np.asarray(own, float, order="C") for each, own in zip(kept, expand(point))}

    return from_pyfunc(
        int(ends[-1]),
        lambda: evaluate,
        lambda *seeds: variables,
        [np.dtype(float)] * len(kept),
        [own.shape for own in variables(start(0)).values()],
        [each.name for each in kept],
        coords={name: pd.Index(own) for name, own in model.coords.items() if own is not None},
        dims={name: own for name, own in model.named_vars_to_dims.items() if name in names},
        make_initial_point_fn=start,
    )


def run(model: pm.Model, compiled: Any, random_seed: Any, progressbar: bool, **settings: Any) -> Any:
    """Sample, and return the groups that `pm.sample` would."""
    seed, start = int(pm.util.get_random_generator(random_seed).integers(2**30)), time.perf_counter()
    idata = nutpie.sample(compiled, seed=seed, progress_bar=progressbar, save_warmup=False, **settings)
    idata["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - start,
        "tuning_steps": settings["tune"],
    }
    observed = {
        each.name: (model.named_vars_to_dims[each.name], model.rvs_to_values[each].data) for each in model.observed_RVs
    }
    coords = {dim: np.array(model.coords[dim]) for dims, _ in observed.values() for dim in dims}
    compat.add_group(idata, "observed_data", xr.Dataset(observed, coords))
    return idata


def _in_jax(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any]:
    """A graph as a function that JAX can trace. PyMC's own way of getting one changes XLA's settings for good."""
    function = pm.pytensorf.compile(inputs, outputs, mode="JAX", on_unused_input="ignore")
    shared = [each.get_value() for each in function.get_shared()]
    return lambda *values: function.vm.jit_fn(*values, *shared)


def _on_one_thread(both: Callable[[Array], Array], size: int) -> Callable[[Array], tuple[float, Array]]:
    """Compile the log-density and its gradient. They come as one array, as each takes time under Python's lock."""
    options = {name: value for name, value in _ONE_THREAD.items() if _is_known(name, value)}
    function = jax.jit(both).lower(np.zeros(size)).compile(options)

    def evaluate(point: Array) -> tuple[float, Array]:
        values = np.asarray(function(point))
        return float(values[0]), values[1:]

    return evaluate


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA has a compiler option."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except RuntimeError:
        return False
    return True

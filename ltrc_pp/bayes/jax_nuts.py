"""nutpie's NUTS on a model that JAX compiles, which takes seconds and needs no C compiler."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.models.operations import BUILDING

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
    # Only PyTensor's derivatives ignore an overflow in the branch that a switch does not take.
    gradient = "pytensor" if own_gradient else "jax"
    # The starting points are computed a few times only, which is not worth a compiler.
    with BUILDING, pytensor.config.change_flags(floatX="float64", mode="FAST_COMPILE", cxx=""):
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend=gradient, var_names=var_names)
    return compat.with_own_gradient(compiled, _on_one_thread)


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


def _on_one_thread(density: Callable[[Array], Any], size: int) -> Callable[[Array], tuple[float, Array]]:
    options = {name: value for name, value in _ONE_THREAD.items() if _is_known(name, value)}
    both = jax.value_and_grad(density)
    # Each array that comes back takes time under Python's interpreter lock, so there is only one.
    function = jax.jit(lambda point: jax.numpy.append(*both(point))).lower(np.zeros(size)).compile(options)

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

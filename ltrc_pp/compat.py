"""All that differs between the supported versions of PyTensor, PyMC, nutpie and ArviZ."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from pytensor.graph import traversal
from pytensor.graph.replace import graph_replace

# ArviZ 0.23 announces ArviZ 1 when it is imported. A user of Python 3.11 cannot upgrade to it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)


def toposort(outputs: Sequence[Any]) -> Iterable[Any]:
    """The nodes of a graph, each after those that it reads."""
    return traversal.toposort(outputs)


def inner_graph(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of an `OpFromGraph`, as ordinary nodes on the given inputs."""
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 keeps the inner graph frozen
        return list(op.fgraph.bind(dict(zip(op.fgraph.inputs, inputs))))
    fresh = op.fgraph.clone()
    return list(graph_replace(fresh.outputs, dict(zip(fresh.inputs, inputs)), strict=False))


def numpy_function(scalar_op: Any) -> Callable[..., Any] | None:
    """The NumPy or SciPy function that a scalar operation names as its equal, if any."""
    if (spec := getattr(scalar_op, "nfunc_spec", None)) is None:
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(import_module(module or "numpy"), name, None)


def unheeded_by_nutpie(options: Mapping[str, Any]) -> list[str]:
    """The options that `pm.sample` would refuse or ignore if it ran nutpie."""
    heeded = {
        "draws",
        "tune",
        "chains",
        "cores",
        "blas_cores",
        "target_accept",
        "max_treedepth",
        "random_seed",
        "quiet",
    }
    heeded |= {"progressbar", "progressbar_theme", "var_names", "compute_convergence_checks", "return_inferencedata"}
    heeded |= {"nuts_sampler", "nuts_sampler_kwargs"}
    if not version("pymc").startswith("5."):
        heeded |= {"nuts", "discard_tuned_samples", "compile_kwargs", "backend"}
        heeded |= set() if isinstance(options.get("initvals"), list | tuple) else {"initvals"}
    return [name for name, value in options.items() if value is not None and name not in heeded]


def with_tree_depth(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with `max_treedepth` in the place from which `pm.sample` hands it to nutpie."""
    options, place = dict(options), "nuts_sampler_kwargs" if version("pymc").startswith("5.") else "nuts"
    if "max_treedepth" in options and options["nuts_sampler"] == "nutpie":
        options[place] = {**options.get(place, {}), "maxdepth": options.pop("max_treedepth")}
    return options


def frozen(model: Any) -> Any:
    """A copy of a PyMC model in which every shape is constant. PyMC 5 copies none that has initial values."""
    from pymc.model.transform.optimization import freeze_dims_and_data

    starts = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(starts))
    try:
        copy = freeze_dims_and_data(model)
    finally:
        model.rvs_to_initial_values.update(starts)
    for variable, start in starts.items():
        copy.set_initval(copy[variable.name], start)
    return copy


def arviz_object(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group, as a `DataTree` in ArviZ 1 and as an `InferenceData` before it."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})


def pareto_smooth(log_weights: Any) -> tuple[Any, float]:
    """Pareto-smoothed importance weights, as logarithms, and the shape k of their tail."""
    import arviz as az

    if az.__version__.startswith("0."):
        smoothed, shape = az.psislw(log_weights)
    else:  # this one takes log-likelihoods, whose negatives are the weights
        smoothed, shape = import_module("arviz_stats.base").array_stats.psislw(-log_weights)
    return smoothed, float(shape)


def group(idata: Any, name: str) -> Any:
    """One group of an ArviZ object, as a `Dataset`."""
    node = idata[name]
    return node.to_dataset() if hasattr(node, "to_dataset") else node


def add_group(idata: Any, name: str, dataset: Any) -> None:
    """Put a dataset into an ArviZ object, in place of any group of that name."""
    if hasattr(idata, "add_groups") and name not in idata.groups():
        idata.add_groups({name: dataset})
    elif hasattr(idata, "add_groups"):
        setattr(idata, name, dataset)
    else:
        idata[name] = dataset

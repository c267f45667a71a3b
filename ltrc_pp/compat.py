"""All that differs between the supported versions of PyTensor, PyMC and ArviZ."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from pytensor.graph import traversal
from pytensor.graph.replace import graph_replace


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


def _is_pymc_5() -> bool:
    return version("pymc").startswith("5.")


def needs_pymcs_sampler(options: Mapping[str, Any]) -> bool:
    """Whether `pm.sample` would refuse or ignore one of these options if it ran nutpie."""
    names = ["step", "init", "trace", "callback", "idata_kwargs"]
    names += ["nuts", "initvals", "discard_tuned_samples", "compile_kwargs"] if _is_pymc_5() else []
    return any(options.get(name) is not None for name in names) or isinstance(options.get("initvals"), list | tuple)


def names_backend(options: Mapping[str, Any]) -> bool:
    """Whether options of `pm.sample` say what the model is to be compiled with."""
    places = [options, *(options.get(name) or {} for name in ("nuts", "nuts_sampler_kwargs", "compile_kwargs"))]
    return any(place.get(name) for place in places for name in ("backend", "gradient_backend", "mode"))


def with_jax_backend(options: Mapping[str, Any], gradient: str) -> dict[str, Any]:
    """Options of `pm.sample` under which nutpie compiles with JAX, and takes derivatives with `gradient`."""
    name = "nuts_sampler_kwargs" if _is_pymc_5() else "compile_kwargs"
    return {**options, name: {**(options.get(name) or {}), "backend": "jax", "gradient_backend": gradient}}


def arviz_object(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group, as a `DataTree` in ArviZ 1 and as an `InferenceData` before it."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})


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

"""All that differs between the supported versions of PyTensor, PyMC, nutpie and ArviZ."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from pytensor.graph import traversal
from pytensor.graph.replace import graph_replace

# The options of `pm.sample` that have their effect when it runs nutpie, in every supported version of PyMC.
_HEEDED_BY_NUTPIE = (
    "draws",
    "tune",
    "chains",
    "cores",
    "blas_cores",
    "target_accept",
    "max_treedepth",
    "random_seed",
    "quiet",
    "progressbar",
    "progressbar_theme",
    "var_names",
    "compute_convergence_checks",
    "return_inferencedata",
    "nuts_sampler",
    "nuts_sampler_kwargs",
)
# Those that have it only from PyMC 6 on.
_HEEDED_FROM_PYMC_6 = ("nuts", "discard_tuned_samples", "compile_kwargs", "backend")


def import_arviz() -> Any:
    """Import ArviZ without the notice of ArviZ 1 that version 0.23 gives: a user of Python 3.11 cannot upgrade.

    PyMC 5 imports ArviZ too, so a call of this before PyMC's import keeps that quiet.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        return import_module("arviz")


def _is_pymc_5() -> bool:
    return version("pymc").startswith("5.")


def toposort(outputs: Sequence[Any]) -> Iterable[Any]:
    """The nodes of a graph, each after those that it reads."""
    return traversal.toposort(outputs)


def inner_graph(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of an `OpFromGraph`, as ordinary nodes on the given inputs."""
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 keeps the inner graph frozen
        return list(op.fgraph.bind(dict(zip(op.fgraph.inputs, inputs))))
    fresh = op.fgraph.clone()
    return list(graph_replace(fresh.outputs, dict(zip(fresh.inputs, inputs)), strict=False))


def joined_along(node: Any, inputs: Sequence[Any]) -> tuple[int | None, Sequence[Any]]:
    """The axis of a `Join` if it is a constant, and those of its inputs that it joins."""
    if hasattr(node.op, "axis"):
        return node.op.axis, inputs
    axis = getattr(node.inputs[0], "data", None)  # PyTensor 2 has it as the first input
    return None if axis is None else int(axis), inputs[1:]


def numpy_function(scalar_op: Any) -> Callable[..., Any] | None:
    """The NumPy or SciPy function that a scalar operation names as its equal, if any."""
    spec = getattr(scalar_op, "nfunc_spec", None)
    if spec is None:
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(import_module(module or "numpy"), name, None)


def unheeded_by_nutpie(options: Mapping[str, Any]) -> list[str]:
    """The options that `pm.sample` would refuse or ignore if it ran nutpie."""
    heeded = set(_HEEDED_BY_NUTPIE)
    if not _is_pymc_5():
        heeded.update(_HEEDED_FROM_PYMC_6)
        has_start_for_each_chain = isinstance(options.get("initvals"), list | tuple)
        if not has_start_for_each_chain:
            heeded.add("initvals")
    return [name for name, value in options.items() if value is not None and name not in heeded]


def with_tree_depth(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with `max_treedepth` in the place from which `pm.sample` hands it to nutpie."""
    options = dict(options)
    if "max_treedepth" in options and options["nuts_sampler"] == "nutpie":
        place = "nuts_sampler_kwargs" if _is_pymc_5() else "nuts"
        depth = options.pop("max_treedepth")
        options[place] = {**options.get(place, {}), "maxdepth": depth}
    return options


def frozen(model: Any) -> Any:
    """A copy of a PyMC model in which every shape is constant. PyMC 5 copies none that has initial values."""
    from pymc.model.transform.optimization import freeze_dims_and_data

    starts = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(starts))
    try:
        with warnings.catch_warnings():  # only the sampler sees the copy, so no Gaussian process is used with it
            warnings.filterwarnings("ignore", "Detected variables likely created by GP objects")
            copy = freeze_dims_and_data(model)
    finally:
        model.rvs_to_initial_values.update(starts)
    for variable, start in starts.items():
        copy.set_initval(copy[variable.name], start)
    return copy


def has_default_transform(distribution: Any) -> bool:
    """Whether PyMC would sample a `.dist()` on another scale, as it does any that has bounds."""
    from pymc.distributions.transforms import _default_transform

    return _default_transform(distribution.owner.op, distribution) is not None


def arviz_object(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group, as a `DataTree` in ArviZ 1 and as an `InferenceData` before it."""
    import xarray as xr

    if version("arviz").startswith("0."):
        return import_arviz().InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})


def group(idata: Any, name: str) -> Any:
    """One group of an ArviZ object, as a `Dataset`."""
    node = idata[name]
    return node.to_dataset() if hasattr(node, "to_dataset") else node


def groups_of(idata: Any) -> dict[str, Any]:
    """All groups of an ArviZ object by name, as `Dataset`s."""
    if hasattr(idata, "add_groups"):
        return {name: idata[name] for name in idata.groups()}
    return {node.path.removeprefix("/"): node.to_dataset() for node in idata.descendants}


def add_group(idata: Any, name: str, dataset: Any) -> None:
    """Put a dataset into an ArviZ object, in place of any group of that name."""
    is_data_tree = not hasattr(idata, "add_groups")
    if is_data_tree:
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})

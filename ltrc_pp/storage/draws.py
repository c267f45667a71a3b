"""Posterior draws as a part of a saved fit, in a form that every version of ArviZ reads."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ltrc_pp import compat
from ltrc_pp.bayes.draws import HYPERPARAMETERS, group_variable, jump_variable, require_draws_of
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.storage import shapes

# NumPy's letters for the types that a file holds as arrays: numbers and truth values, and then dates and durations.
_NUMBERS = "fiub"
_TIMES = "Mm"
# The groups of which a file without the subjects' data keeps what has one number for each draw.
_BY_DRAW = ("log_prior", "sample_stats")


def draws_state(results: Results, idata: Any) -> dict[str, Any]:
    """All groups of some draws of this fit's model."""
    require_draws_of(results, idata)
    return _state_of(compat.groups_of(idata), idata.attrs)


def anonymous_draws_state(results: Results, idata: Any, group_levels: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """Only what is known to be about no single subject, with these names for the groups of subjects."""
    require_draws_of(results, idata)
    groups = compat.groups_of(idata)
    posterior = groups["posterior"]
    names = [*_parameter_names(results.fitted), *json.loads(posterior.attrs.get(HYPERPARAMETERS, "[]"))]
    posterior = _only(
        posterior, [name for name in names if name in posterior and "subject" not in posterior[name].dims]
    )
    of_groups = group_variable(replace(results.fitted.design, group_levels=group_levels))
    if of_groups.dim in posterior.dims:
        posterior = posterior.assign_coords({of_groups.dim: list(of_groups.terms)})

    kept = {"posterior": posterior}
    for name in _BY_DRAW:
        if name in groups:
            by_draw = [key for key, values in groups[name].items() if set(values.dims) == {"chain", "draw"}]
            is_known = [key for key in by_draw if name == "sample_stats" or key in names]
            kept[name] = _only(groups[name], is_known)
    return _state_of(kept, idata.attrs)


def saved_draws(state: Mapping[str, Any]) -> Any:
    """The ArviZ object that a file holds."""
    import xarray as xr

    groups = {}
    for name, group in state["groups"].items():
        variables = {key: _array(saved) for key, saved in group["variables"].items()}
        coords = {key: _array(saved) for key, saved in group["coords"].items()}
        groups[name] = xr.Dataset(variables, coords, dict(group["attrs"]))
    shapes.require("posterior" in groups, "draws")
    return compat.arviz_object(groups, state["attrs"])


def _parameter_names(fitted: FittedModel) -> list[str]:
    jumps = [jump_variable(fitted.design, fitted.grid, cause) for cause in fitted.jumps.causes]
    variables = [*fitted.structure.table.variables, *jumps, group_variable(fitted.design)]
    return list(dict.fromkeys([*(variable.name for variable in variables), "smooth_sd"]))


def _only(dataset: Any, names: Sequence[str]) -> Any:
    """Some variables, with no labels but those along their own dimensions."""
    return dataset[list(dict.fromkeys(names))].reset_coords(drop=True)


def _state_of(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> dict[str, Any]:
    by_group = {}
    for name, dataset in groups.items():
        by_group[name] = {
            "variables": {str(key): _array_state(values) for key, values in dataset.data_vars.items()},
            "coords": {str(key): _array_state(values) for key, values in dataset.coords.items()},
            "attrs": _attrs_state(dataset.attrs),
        }
    return {"groups": by_group, "attrs": _attrs_state(attrs)}


def _array_state(array: Any) -> dict[str, Any]:
    """An xarray variable. Labels that are neither numbers nor text become text."""
    values = array.to_numpy()
    state = {"dims": list(array.dims), "attrs": _attrs_state(array.attrs)}
    if values.dtype.kind in _NUMBERS + _TIMES:
        numbers = values.astype(np.int64) if values.dtype.kind in _TIMES else values
        return state | {"type": values.dtype.name, "shape": values.shape, "values": numbers.ravel()}
    return state | {"type": "object", "shape": values.shape, "values": list(map(_plain, values.ravel().tolist()))}


def _array(saved: Mapping[str, Any]) -> tuple[list[str], Any, dict[str, Any]]:
    """Undo `_array_state`, in the form that xarray takes."""
    dtype = np.dtype(saved["type"])
    shapes.require(dtype.kind in _NUMBERS + _TIMES + "O", "draws")
    values = np.array(saved["values"], dtype=dtype if dtype.kind == "O" else None).astype(dtype)
    return saved["dims"], values.reshape(saved["shape"]), dict(saved["attrs"])


def _attrs_state(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {str(name): _plain(value) for name, value in attrs.items()}


def _plain(value: Any) -> Any:
    """Numbers, text and lists of those as they are, and anything else as text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)

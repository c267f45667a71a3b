"""The top level of the priors that a user has given as PyMC variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from ltrc_pp.arrays import Array
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.operations import BUILDING, Tensor


def top_level(model: pm.Model, added: Sequence[Tensor]) -> list[Tensor]:
    """Those of the variables and potentials of one prior whose densities have no random parameter.

    A standard normal vector beside other such variables is the non-centred form of a lower level, as in `pm.gp.HSGP`.
    """
    variables = [part for part in added if part in model.free_RVs and not _read_by(model, part)]
    informative = [variable for variable in variables if not _is_standard_normal_vector(variable)]
    variables = informative or variables
    potentials = [part for part in added if part in model.potentials and set(_read_by(model, part)) <= set(variables)]
    return [*variables, *potentials]


def users_log_priors(model: pm.Model, added: Mapping[str, Sequence[Tensor]], posterior: Any) -> dict[str, Array]:
    """By variable, the log-density at each draw of the top level of all that its prior has `added` to the model."""
    by_variable = {}
    for name, parts in added.items():
        top = top_level(model, parts)
        variables = [part for part in top if part in model.free_RVs]
        if not variables:
            continue
        with BUILDING, pytensor.config.change_flags(floatX="float64", cxx="", mode="FAST_COMPILE"):
            values = {variable: variable.type() for variable in variables}
            densities = [pm.logp(variable, value).sum() for variable, value in values.items()]
            densities += [part.sum() for part in clone_replace(top[len(variables) :], values)]
            function = pm.pytensorf.compile(list(values.values()), sum(densities), on_unused_input="ignore")
            draws = [_in_one_chain(posterior[variable.name]).astype(variable.dtype) for variable in variables]
            by_variable[name] = np.array([function(*draw) for draw in zip(*draws)], float)
    return by_variable


def _read_by(model: pm.Model, part: Tensor) -> list[Tensor]:
    """The model's variables that a variable's distribution or a potential reads."""
    sources = ancestors(part.owner.inputs, blockers=model.free_RVs)
    return [source for source in sources if source in model.free_RVs]


def _is_standard_normal_vector(variable: Tensor) -> bool:
    op = variable.owner.op
    if not variable.ndim or not isinstance(op, pm.Normal):
        return False
    with BUILDING:
        mu, sigma = interpret([], list(op.dist_params(variable.owner)))()
    return bool(np.all(mu == 0) and np.all(sigma == 1))


def _in_one_chain(draws: Any) -> Array:
    values = draws.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])

"""The parameters of the PyMC model, with their priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import group_variable, jump_variable
from ltrc_pp.bayes.priors import smooth_sd
from ltrc_pp.bayes.pymc_points import Quadrature
from ltrc_pp.bayes.pymc_variables import Priors, Shrunk, Whitened, shrunk
from ltrc_pp.design.layout import Layout
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.integration.laplace import Groups, Laplace
from ltrc_pp.models.parameters.base import Parameters, Variable
from ltrc_pp.models.parameters.groups import TriangleBlock
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import Readings


@dataclass(frozen=True)
class Guide:
    """What an EM fit lends the PyMC model: its rows and points, and coordinates to sample in."""

    layout: Layout  # one batch of subjects, and perhaps one of denominators
    quadratures: Sequence[Quadrature]  # one for each batch
    visits: Sequence[Readings]
    theta: Array
    covariance: Array  # of θ
    log_jumps: Array  # (K,) at θ's levels
    jump_slopes: Array  # (K, entries of θ) how the log-jumps, levels included, follow a cause's coefficients
    groups: Groups
    shares: Array  # (n, G) the posterior chances of the latent classes


def add_parameters(study: Study, guide: Guide, priors: Priors) -> tuple[Parameters, Tensor]:
    """Add each variable of the table, and give the parts of θ and the log-jumps."""
    structure, table, values = study.structure, study.structure.table, dict[str, Tensor]()
    levels, log_jumps = structure.unpack(guide.theta).levels, list[Tensor]()
    sds, hazards = priors.create(smooth_sd(study)), table.by_part(table.blocks).hazards
    causes = {own.name: index for index, block in enumerate(hazards) for own in block.variables}
    triangles = {
        own.name: each.triangle for each in table.blocks if isinstance(each, TriangleBlock) for own in each.variables
    }
    for variable in table.variables:
        if variable.role in ("hazard", "coef", "entry"):
            own = variable.entries
            value = priors.create(variable, Whitened(guide.theta[own], guide.covariance[np.ix_(own, own)]))
        elif variable.role == "smooth":
            value = _smooths(study, guide, priors, variable, sds)
        elif variable.role == "corr":
            value = priors.correlation_root(variable, structure.correlated)
        elif variable.role == "group_corr":
            triangle = triangles[variable.name]
            value = priors.correlation_root(variable, triangle | triangle.T)
        elif variable.role == "baseline":
            plain, smooth = hazards[cause := causes[variable.name]].variables[:2]
            terms = values[plain.name]
            if smooth.terms:
                order = np.argsort(np.append(plain.entries, smooth.entries))
                terms = pt.concatenate([terms, values[smooth.name]])[order]
            if cause in study.jumps.causes:
                log_jumps.append((value := _jumps(study, guide, priors, cause, terms)) - levels[cause])
            else:
                value = _baseline(study, guide, priors, variable, cause, terms, sds)
        else:
            value = priors.create(variable).flatten()
        values[variable.name] = value
    # The correlations come as their Cholesky factors, and the levels stay as the guiding fit has them.
    factors = {"factor": values["random_sd"][:, None] * values["random_corr"], "group_factor": pt.zeros(0)}
    if (spread := structure.class_covariance).size:
        factors["class_factor"] = spread.from_sds(*(values[each.name] for each in spread.variables))
    parts = [
        factors[block.part] if block.part in factors else pt.as_tensor(block.unreport(own))
        for block, own in zip(table.blocks, table.by_block(list(values.values())))
    ]
    effects = _group_effects(study, guide, values["group_sd"], values["group_corr"])
    parameters = table.by_part(parts)._replace(levels=levels, group_effects=effects)
    return parameters, pt.concatenate(log_jumps) if log_jumps else pt.zeros(0)


def _group_effects(study: Study, guide: Guide, sds: Tensor, correlation_root: Tensor) -> Tensor:
    """u. What is sampled has the effects' SDs, and is then given their correlations."""
    groups, variable = study.design.groups, group_variable(study.design)
    if not groups.effects:
        return pt.zeros(0)
    options: dict[str, Any] = {"dims": variable.dim}
    if isinstance(guide.groups, Laplace):
        at, scale = guide.groups.at, min(study.cohort.weights.mean(), 1)
        information = np.bincount(at.cells.ravel(), np.einsum("cii->ci", at.information).ravel())
        options["default_transform"] = Shrunk(scale * information, scale * (at.score + information * at.effects))
    rows, columns = np.nonzero(groups.triangle)
    if len(rows) == len(groups.effects):
        return pm.Normal(variable.name, 0, sds[groups.effect_of], **options)
    apart = pm.Normal(f"{variable.name}_independent", 0, sds[groups.effect_of], **options)
    own = [
        apart[start : start + count] / sds[index]
        for index, (start, count) in enumerate(zip(groups.starts, groups.counts))
    ]
    mixed = [
        sds[row] * sum(correlation_root[row, each] * own[each] for each in columns[rows == row])
        for row in range(len(own))
    ]
    return pm.Deterministic(variable.name, pt.concatenate(mixed), dims=variable.dim)


def _smooths(study: Study, guide: Guide, priors: Priors, variable: Variable, sds: Tensor) -> Tensor:
    """A formula's smooths. Each straight line has a coefficient's prior, and its bends have their spline's SD."""
    if not variable.terms:
        return pt.zeros(0)
    own, wide = variable.entries, priors.defaults[variable.name].parameters
    roots = np.array([np.linalg.norm(each.root_in(len(guide.theta))[:, own], axis=0) for each in study.smoothness])
    straight, scales = ~roots.any(axis=0), np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    precision = [each.smoothing for each in study.smoothness] @ roots**2
    return pm.Normal(
        variable.name,
        straight * wide["mu"],
        straight * wide["sigma"] + (sds[:, None] * scales).sum(axis=0),
        dims=variable.dim,
        default_transform=shrunk(guide.theta[own], np.diag(guide.covariance)[own], precision),
    )


def _jumps(study: Study, guide: Guide, priors: Priors, cause: int, terms: Tensor) -> Tensor:
    """The log-jumps, with every covariate and marker at zero.

    What is sampled is the baseline less the part that follows the cause's coefficients, which would slow the sampler.
    """
    own, rows = study.structure.places.hazards[cause], study.jumps.cause == cause
    variable = jump_variable(study.design, study.grid, cause)
    pm.modelcontext(None).add_coord(variable.dim, variable.terms)
    if variable.name in priors.given:
        return priors.create(variable)
    estimate = guide.log_jumps[rows] + study.structure.unpack(guide.theta).levels[cause]
    sigma = priors.defaults[variable.name].parameters["sigma"]
    centred = pm.Normal(f"{variable.name}_centred", estimate, sigma, dims=variable.dim)
    following = _times(guide.jump_slopes[rows, own], terms - guide.theta[own])
    return pm.Deterministic(variable.name, centred + following, dims=variable.dim)


def _baseline(
    study: Study, guide: Guide, priors: Priors, variable: Variable, cause: int, terms: Tensor, sds: Tensor
) -> Tensor:
    """A smooth baseline's coefficients, likewise. Those of a penalized spline are sampled as a line and its bends."""
    first, rest, covariance = study.structure.places.hazards[cause].start, variable.entries, guide.covariance
    bends, spline = _bends(study, guide, rest)
    if variable.name in priors.given:
        coefs = priors.create(variable)
        if len(bends):
            density = pm.logp(pm.Normal.dist(0, sds[spline]), _times(bends[:, rest], coefs))
            pm.Potential(f"{variable.name}_smoothness", density.sum())
        return coefs
    known, entries = np.vstack([np.eye(len(covariance))[first : rest[0]], bends]), np.eye(len(covariance))[rest]
    free, dim = entries, variable.dim
    if len(bends):
        free, dim = linalg.null_space(bends[:, rest]).T @ entries, None
        precision = np.array([each.smoothing for each in study.smoothness])[spline]
        transform = shrunk(bends @ guide.theta, np.diag(bends @ covariance @ bends.T), precision)
        bent = pm.Normal(f"{variable.name}_bends", 0, sds[spline], shape=len(bends), default_transform=transform)
        terms = pt.concatenate([terms, bent])
    slopes = np.linalg.solve(known @ covariance @ known.T, known @ covariance @ free.T).T
    transform = Whitened(estimate := free @ guide.theta, (free - slopes @ known) @ covariance @ free.T)
    sigma = priors.defaults[variable.name].parameters["sigma"]
    centred = pm.Normal(f"{variable.name}_centred", estimate, sigma, dims=dim, default_transform=transform)
    coefs = centred + _times(slopes, terms - known @ guide.theta)
    if len(bends):
        coefs = _times(np.linalg.inv(np.vstack([bends, free])[:, rest]), pt.concatenate([bent, coefs]))
    return pm.Deterministic(variable.name, coefs, dims=variable.dim)


def _bends(study: Study, guide: Guide, entries: Array) -> tuple[Array, Array]:
    """The combinations of θ that the splines among some entries penalize, and the spline that each belongs to.

    Those of one spline are independent both under its prior and under the guiding fit.
    """
    rows, splines = [np.empty((0, len(guide.theta)))], list[int]()
    for index, each in enumerate(study.smoothness):
        if each.entries[0] in entries:
            root = each.root_in(len(guide.theta))
            rows.append(np.linalg.eigh(root @ guide.covariance @ root.T)[1].T @ root)
            splines += [index] * len(root)
    return np.vstack(rows), np.array(splines, dtype=int)


def _times(matrix: Array, vector: Tensor) -> Tensor:
    """Compilers do best without matrix products here."""
    return (matrix * vector).sum(axis=1)

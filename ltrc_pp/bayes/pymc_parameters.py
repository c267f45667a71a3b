"""The parameters of the PyMC model, with their priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import group_variable, jump_variable
from ltrc_pp.bayes.followed import followed_entries, vectors_of
from ltrc_pp.bayes.log_priors import correlated_effects
from ltrc_pp.bayes.priors import bend_roots, crude_log_jumps, smooth_sd
from ltrc_pp.bayes.pymc_points import Quadrature
from ltrc_pp.bayes.pymc_variables import Priors, Shrunk, Whitened, WhitenedAbove, shrunk, times, unit_normal
from ltrc_pp.design.layout import Layout
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.models.parameters.base import Block, Parameters, Variable
from ltrc_pp.models.parameters.blocks import HazardBlock
from ltrc_pp.models.parameters.prior import JointNormal
from ltrc_pp.models.parameters.within import PartBlock
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import Readings


@dataclass(frozen=True)
class Coordinates:
    """Where the posterior is expected to lie. That decides how a sampler moves, and changes no prior."""

    theta: Array
    covariance: Array  # of θ
    log_jumps: Array  # (K,) at θ's levels
    jump_slopes: Array  # (K, entries of θ) how the log-jumps, levels included, follow a cause's coefficients
    groups: Groups


@dataclass(frozen=True)
class Guide(Coordinates):
    """What an EM fit lends the PyMC model: coordinates to sample in, and its rows and points."""

    layout: Layout  # one batch of subjects, and perhaps one of denominators
    quadratures: Sequence[Quadrature]  # one for each batch
    visits: Sequence[Readings]
    shares: Array  # (n, G) the posterior chances of the latent classes


def add_parameters(study: Study, guide: Coordinates, priors: Priors) -> tuple[Parameters, Tensor]:
    """Add each variable of the table, and give the parts of θ and the log-jumps."""
    return _Declaration(study, guide, priors).parameters()


class _Declaration:
    """The variables of one PyMC model, as they are added in the order of the table."""

    def __init__(self, study: Study, guide: Coordinates, priors: Priors) -> None:
        self.study = study
        self.guide = guide
        self.priors = priors
        self.table = study.structure.table
        self.blocks = {variable.name: block for block in self.table.blocks for variable in block.variables}
        self.levels = list(study.structure.unpack(guide.theta).levels)
        self.smooth_sds = priors.create(smooth_sd(study))
        self.values: dict[str, Tensor] = {}
        self.log_jumps: list[Tensor] = []

    def parameters(self) -> tuple[Parameters, Tensor]:
        for variable in self.table.variables:
            self.values[variable.name] = self._variable(variable)
        roots = self._roots_of_covariances()
        by_block = [
            roots[block.part] if block.part in roots else _entries_of(block, values)
            for block, values in zip(self.table.blocks, self.table.by_block(list(self.values.values())))
        ]
        levels = pt.stack([pt.as_tensor(level) for level in self.levels])
        parameters = self.table.by_part(by_block)._replace(levels=levels, group_effects=self._group_effects())
        return parameters, pt.concatenate(self.log_jumps) if self.log_jumps else pt.zeros(0)

    def _variable(self, variable: Variable) -> Tensor:
        """Its values as a vector, or the Cholesky factor of a matrix of correlations."""
        match variable.role:
            case "hazard" | "coef" | "entry" | "vector":
                return self.priors.create(variable, self._whitened(variable))
            case "smooth":
                return self._smooths(variable)
            case "corr" | "group_corr" | "part_corr":
                return self.priors.correlation_root(variable, correlated_effects(self.study, variable))
            case "baseline":
                return self._baseline(variable, cast(HazardBlock, self.blocks[variable.name]))
        return self.priors.create(variable).flatten()

    def _whitened(self, variable: Variable) -> Whitened:
        entries = variable.entries
        return Whitened(self.guide.theta[entries], self.guide.covariance[np.ix_(entries, entries)])

    def _roots_of_covariances(self) -> dict[str, Tensor]:
        """By part of θ. The groups' effects are sampled themselves, so their root is not needed."""
        roots = {"factor": self.values["random_sd"][:, None] * self.values["random_corr"], "group_factor": pt.zeros(0)}
        of_classes = self.study.structure.class_covariance
        if of_classes.size:
            values = [self.values[variable.name] for variable in of_classes.variables]
            roots["class_factor"] = of_classes.from_sds(*values)
        return roots

    def _group_effects(self) -> Tensor:
        """u. What is sampled has the effects' SDs, and is then given their correlations."""
        groups = self.study.design.groups
        if not groups.effects:
            return pt.zeros(0)
        variable = group_variable(self.study.design)
        sds = self.values["group_sd"]
        options: dict[str, Any] = {"dims": variable.dim}
        likelihoods = self.guide.groups.effect_likelihoods()
        if likelihoods is not None:
            scale = min(self.study.cohort.weights.mean(), 1)
            options["default_transform"] = Shrunk(scale * likelihoods.information, scale * likelihoods.score)
        rows, columns = np.nonzero(groups.triangle)
        if len(rows) == len(groups.effects):  # none correlate
            return pm.Normal(variable.name, 0, sds[groups.effect_of], **options)

        independent = pm.Normal(f"{variable.name}_independent", 0, sds[groups.effect_of], **options)
        standardized = [
            independent[start : start + count] / sds[index]
            for index, (start, count) in enumerate(zip(groups.starts, groups.counts))
        ]
        root = self.values["group_corr"]
        correlated = [
            sds[row] * sum(root[row, column] * standardized[column] for column in columns[rows == row])
            for row in range(len(standardized))
        ]
        return pm.Deterministic(variable.name, pt.concatenate(correlated), dims=variable.dim)

    def _smooths(self, variable: Variable) -> Tensor:
        """A formula's smooths. Each straight line has a coefficient's prior, and its bends have their spline's SD."""
        if not variable.terms:
            return pt.zeros(0)
        entries = variable.entries
        theta = self.guide.theta
        splines = self.study.smoothness
        roots = bend_roots(self.study, variable)
        scales = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
        precision = [spline.smoothing for spline in splines] @ roots**2
        is_straight = ~roots.any(axis=0)
        of_lines = self.priors.defaults[variable.name].parameters
        self.priors.created[variable.name] = pm.Normal(
            variable.name,
            mu=np.where(is_straight, of_lines["mu"], 0.0),
            sigma=np.where(is_straight, of_lines["sigma"], 0.0) + (self.smooth_sds[:, None] * scales).sum(axis=0),
            dims=variable.dim,
            default_transform=shrunk(theta[entries], np.diag(self.guide.covariance)[entries], precision),
        )
        return self.priors.created[variable.name]

    def _baseline(self, variable: Variable, hazard: HazardBlock) -> Tensor:
        """What is sampled of a baseline is the part that does not follow its cause's coefficients and vectors."""
        plain, smooth = hazard.coefficients
        coefs = self.values[plain.name]
        if smooth.terms:
            order = np.argsort(np.append(plain.entries, smooth.entries))
            coefs = pt.concatenate([coefs, self.values[smooth.name]])[order]
        of_curves = [self.values[vector.name] for vector in vectors_of(self.study, hazard.index)]
        if of_curves:
            coefs = pt.concatenate([coefs, *of_curves])
        if hazard.index in self.study.jumps.causes:
            return self._log_jumps(hazard.index, coefs)
        if variable.name in self.priors.given:
            return self._basis_under_users_prior(variable)
        return self._basis(variable, hazard.index, coefs)

    def _log_jumps(self, cause: int, coefs: Tensor) -> Tensor:
        """A step baseline's log-jumps, with every covariate and marker at zero."""
        guide = self.guide
        variable = jump_variable(self.study.design, self.study.grid, cause)
        pm.modelcontext(None).add_coord(variable.dim, variable.terms)
        if variable.name in self.priors.given:
            log_jumps = self.priors.create(variable)
        else:
            place = followed_entries(self.study, cause)
            rows = self.study.jumps.cause == cause
            estimate = guide.log_jumps[rows] + self.levels[cause]
            following = times(guide.jump_slopes[np.ix_(rows, place)], coefs - guide.theta[place])
            centred = self._flat_log_jumps(variable, cause, estimate, following)
            log_jumps = pm.Deterministic(variable.name, centred + following, dims=variable.dim)
            # The level takes up the jumps' common move, so that neither they nor exp(η) overflow far from the guide.
            self.levels[cause] = self.levels[cause] + (log_jumps - estimate).mean()
        self.log_jumps.append(log_jumps - self.levels[cause])
        return log_jumps

    def _flat_log_jumps(self, variable: Variable, cause: int, estimate: Array, following: Tensor) -> Tensor:
        """The log-jumps less what is `following`. Their prior is flat, and its draws are those of its stand-in."""
        joint = self.priors.defaults[variable.name].joint
        assert joint is not None
        jumps = self.study.jumps
        rows = jumps.cause == cause
        in_stratum = np.eye(len(self.study.design.causes[cause].strata))[jumps.stratum[rows]]
        lines = np.stack([in_stratum, in_stratum * jumps.time[rows, None]], axis=2).reshape(rows.sum(), -1)
        spread = lines @ joint.spread
        mean = crude_log_jumps(self.study)[rows] + times(spread, self.priors.given_part(joint)) - following

        def drawn(mean: Tensor, size: Tensor) -> Tensor:
            return mean + times(spread, pm.Normal.dist(size=spread.shape[1]))

        return pm.CustomDist(
            f"{variable.name}_centred",
            mean,
            logp=lambda values, mean: pt.zeros_like(values),
            dist=drawn,
            support_point=lambda rv, size, mean: pt.as_tensor(estimate),
            class_name="FlatLogJumps",
            dims=variable.dim,
        )

    def _basis_under_users_prior(self, variable: Variable) -> Tensor:
        """A smooth baseline's coefficients, with the penalty of any spline as a potential."""
        basis = self.priors.create(variable, self._whitened(variable))
        bends, spline = self._bends(variable.entries)
        if len(bends):
            log_density = pm.logp(pm.Normal.dist(0, self.smooth_sds[spline]), times(bends[:, variable.entries], basis))
            pm.Potential(f"{variable.name}_smoothness", log_density.sum())
        return basis

    def _basis(self, variable: Variable, cause: int, coefs: Tensor) -> Tensor:
        """A smooth baseline's coefficients. Those of a penalized spline are sampled as a line and its bends.

        `known` and `free` are combinations of θ: those that have been declared, and those that are sampled here.
        Under the prior, the free ones are independent and have an SD of 1.
        """
        theta = self.guide.theta
        covariance = self.guide.covariance
        entries = variable.entries
        bends, spline = self._bends(entries)
        known = np.vstack([np.eye(len(theta))[followed_entries(self.study, cause)], bends])
        known_values = coefs
        default = self.priors.defaults[variable.name]
        joint = default.joint or JointNormal.of(np.diag(1 / default.parameters["sigma"]), default.parameters["mu"])
        free = joint.own_root @ np.eye(len(theta))[entries]
        if len(bends):
            precision = np.array([penalty.smoothing for penalty in self.study.smoothness])[spline]
            bent = pm.Normal(
                f"{variable.name}_bends",
                mu=0,
                sigma=self.smooth_sds[spline],
                shape=len(bends),
                default_transform=shrunk(bends @ theta, np.diag(bends @ covariance @ bends.T), precision),
            )
            known_values = pt.concatenate([coefs, bent])

        slopes = np.linalg.solve(known @ covariance @ known.T, known @ covariance @ free.T).T
        slopes[np.isfinite(joint.floors)] = 0.0  # so that a bound stays where it is
        estimate = free @ theta
        following = times(slopes, known_values - known @ theta)
        mean = self.priors.given_part(joint) - following
        left = free - slopes @ known
        centred = unit_normal(
            f"{variable.name}_centred",
            mean,
            joint,
            transform=WhitenedAbove(estimate, left @ covariance @ left.T, floors=joint.floors),
            dims=None if len(bends) else variable.dim,
        )
        combinations = centred + following
        if len(bends):
            combinations = pt.concatenate([bent, combinations])
        basis = times(np.linalg.inv(np.vstack([bends, free])[:, entries]), combinations)
        return pm.Deterministic(variable.name, basis, dims=variable.dim)

    def _bends(self, entries: Array) -> tuple[Array, Array]:
        """The combinations of θ that the splines among some entries penalize, and the spline that each belongs to.

        Those of one spline are independent both under its prior and under the guiding fit.
        """
        size = len(self.guide.theta)
        rows = [np.empty((0, size))]
        splines: list[int] = []
        for index, spline in enumerate(self.study.smoothness):
            if spline.entries[0] in entries:
                root = spline.root_in(size)
                axes = np.linalg.eigh(root @ self.guide.covariance @ root.T)[1]
                rows.append(axes.T @ root)
                splines += [index] * len(root)
        return np.vstack(rows), np.array(splines, dtype=int)


def _entries_of(block: Block, values: Sequence[Tensor]) -> Tensor:
    """A block's entries of θ, from its variables. A matrix of correlations comes as its Cholesky factor."""
    if isinstance(block, PartBlock):
        sds, correlation_root = values
        return (sds[:, None] * correlation_root)[block.triangle.nonzero()]
    return pt.as_tensor(block.unreport(values))

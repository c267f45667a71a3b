"""Weakly informative default priors, scaled to the data. They can be printed without importing PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.design.risk_sets import risk_set_sizes
from ltrc_pp.errors import closest
from ltrc_pp.models.log_prior import PriorTerm
from ltrc_pp.models.parameters.base import FirstLook, Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import ORDERED
from ltrc_pp.models.scaling import make_scaling
from ltrc_pp.models.starts.first_look import even_shares, first_look, with_added_terms, with_features, with_times
from ltrc_pp.models.study import Study

# The roles of the variables that have an LKJ prior.
CORRELATIONS = ("corr", "group_corr", "part_corr")
# The root of ∫ (log λ)″² for a bend with an SD of about 2, over a follow-up of length 1.
_BASELINE_BEND = 50.0


@dataclass(frozen=True)
class ChosenPriors:
    """The default priors, and the user's replacements by variable name or by label."""

    defaults: Mapping[str, Prior]
    given: Mapping[str, Any]

    @classmethod
    def of(cls, study: Study, given: Mapping[str, Any], other_names: Sequence[str] = ()) -> Self:
        """Read a user's `priors`. Any that is a `Prior`, from some model's own, takes the place of the default."""
        if not isinstance(given, Mapping):
            raise TypeError(
                "`priors` is a dict of distributions by name, such as {'hazard_coef': pm.Normal.dist(0, 1)}."
            )
        defaults = priors_for(study)
        borrowed = {name: prior for name, prior in given.items() if isinstance(prior, Prior)}
        for name, prior in borrowed.items():
            if name not in defaults or _outline(prior) != _outline(defaults[name]):
                raise ValueError(
                    f"The prior of '{name}' is from a model with other terms. Give it as a PyMC `.dist()`."
                )
        others = {name: prior for name, prior in given.items() if name not in borrowed}
        return cls(defaults | borrowed, _read_priors(study, others, other_names))

    def replaces(self, variable: Variable) -> bool:
        """Whether the user has set any of a variable's prior."""
        return any(name in self.given for name in (variable.name, *variable.labels))

    def keeps_default(self, variable: Variable) -> Array:
        """Marks the entries of a variable whose prior the user has not set."""
        return np.array([self.given.keys().isdisjoint((variable.name, label)) for label in variable.labels], bool)

    def default_of_rest(self, variable: Variable) -> Prior:
        """The default prior of those entries, given the others."""
        default = self.defaults[variable.name]
        is_kept = self.keeps_default(variable)
        if is_kept.all():
            return default
        if default.joint is not None:
            return default.joint.conditional(is_kept).as_prior()
        return _of_entries(default, is_kept)

    def eta(self, name: str = "random_corr") -> float:
        """The parameter of some correlations' LKJ prior; 1 if there are none."""
        if name not in self.defaults:
            return 1.0
        eta = self.given.get(name, self.defaults[name].parameters["eta"])
        if not isinstance(eta, int | float) or not 0 < eta < np.inf:
            raise ValueError(f"The prior of '{name}' is LKJ. Give its eta, a positive number; 1 is uniform.")
        return eta


def priors_for(study: Study) -> dict[str, Prior]:
    """The default priors, by variable."""
    priors = study.structure.table.priors(with_times(study, typical_look(study)))
    if study.smoothness:
        scales = [_smooth_scale(study, penalty, priors) for penalty in study.smoothness]
        priors["smooth_sd"] = Prior("HalfNormal", {"sigma": np.array(scales)})
    return priors


def typical_look(study: Study) -> FirstLook:
    """A first look in which the hazards' terms are taken under trajectories that vary as much as the markers do."""
    structure = study.structure
    look = first_look(study)
    scaling = make_scaling(structure.markers_alone(study.design), look)
    theta = structure.with_no_hazard(scaling.structure.unpack(scaling.origin), look)
    normal = np.random.default_rng(0).standard_normal((len(study.cohort.augmented), scaling.structure.effects))
    factor = scaling.mixing * even_shares(structure)
    effects = normal @ factor.T
    return with_added_terms(study, with_features(study, look, theta, effects), theta, effects)


def smooth_sd(study: Study) -> Variable:
    """The prior SD of each penalized spline, which MCMC samples where a fit estimates its weight."""
    labels = tuple(penalty.label for penalty in study.smoothness)
    return Variable("smooth_sd", role="sd", dim="spline", terms=labels)


def _smooth_scale(study: Study, penalty: Smoothness, priors: Mapping[str, Prior]) -> float:
    """The scale of the prior of one spline's SD. A smooth's first bend may be as large as an ordinary coefficient."""
    variable, label = study.structure.table.entry(penalty.entries[1])
    if variable.role == "baseline":
        return _BASELINE_BEND
    sigmas = priors[variable.name].parameters["sigma"]
    return float(sigmas[variable.labels.index(label)])


def crude_log_jumps(study: Study) -> Array:
    """The logarithms of Nelson and Aalen's jumps, with each cause's offsets taken at their mean."""
    design = study.design
    steps = study.steps
    events = np.bincount(study.at_jumps.place, minlength=len(steps.time))
    at_risk = risk_set_sizes(design, study.cohort, study.grid)[study.grid.is_jump(design)]
    ties = steps.tied_jumps
    log_jumps = np.log(ties.event_share * (events / at_risk)[ties.time])
    log_rates = first_look(study).log_rates
    cohort = study.cohort.augmented
    for cause in steps.causes:
        process = cohort.processes[cause]
        spells = process.probably_at_risk
        exposure = cohort.weights[spells.subject] @ (spells.stop - spells.start)
        without_offsets = np.log(process.crude_count(cohort.weights) / exposure)
        log_jumps[study.jumps.cause == cause] += log_rates[cause] - without_offsets
    return log_jumps


def default_terms(study: Study, variable: Variable, priors: ChosenPriors) -> list[PriorTerm]:
    """What is left of a variable's default prior, but for correlations, links, and the bends that a spline's SD has."""
    is_kept = priors.keeps_default(variable)
    if not is_kept.any() or variable.role in (*CORRELATIONS, "link"):
        return []
    table = study.structure.table
    prior = priors.default_of_rest(variable)
    if prior.joint is not None:
        return [PriorTerm(variable.name, table.places_of(variable.name, *prior.joint.given), prior)]
    if variable.role == "smooth":
        is_kept = ~bend_roots(study, variable).any(axis=0)
        prior = _of_entries(prior, is_kept)
    parameters = {argument: squeezed(value) for argument, value in prior.parameters.items()}
    return [PriorTerm(variable.name, table.places_of(variable.name)[is_kept], Prior(prior.distribution, parameters))]


def lkj_shapes(correlated: Array, eta: float) -> Array:
    """For each pair of effects that may correlate, the a for which their partial correlation is 2·Beta(a, a) − 1.

    In a block of q effects, the k-th has a = eta + (q − k − 1) / 2 with the later ones.
    """
    firsts, _ = np.nonzero(np.triu(correlated, 1))
    rest_of_block = np.triu(correlated).sum(axis=1)[firsts]
    return eta + (rest_of_block - 2) / 2


def bend_roots(study: Study, smooths: Variable) -> Array:
    """What each spline's penalty multiplies each of some smooths' coefficients by: (splines, coefficients)."""
    size = study.structure.size
    return np.array([np.linalg.norm(spline.root_in(size)[:, smooths.entries], axis=0) for spline in study.smoothness])


def _of_entries(prior: Prior, is_kept: Array) -> Prior:
    """The prior of the marked ones of some independent entries."""
    parameters = {name: np.broadcast_to(value, len(is_kept))[is_kept] for name, value in prior.parameters.items()}
    return Prior(prior.distribution, parameters)


def squeezed(argument: Any) -> Array | float:
    """An argument of a distribution as one number, or as a vector of several."""
    value = np.squeeze(np.array(argument, float))
    return value if value.ndim else float(value)


def _outline(prior: Prior) -> tuple[Any, ...]:
    """What two default priors share if either can stand for the other."""
    shapes = {name: np.shape(value) for name, value in prior.parameters.items()}
    joint = None if prior.joint is None else (prior.joint.root.shape, prior.joint.given)
    return prior.distribution, shapes, joint


def _read_priors(study: Study, given: Mapping[str, Any], other_names: Sequence[str]) -> dict[str, Any]:
    """A user's priors under PyMC's names. They may be for variables, for single labels, or for `other_names`."""
    variables = [variable for variable in study.structure.table.variables if variable.role not in ("link", "smooth")]
    variables.append(smooth_sd(study))
    pymc_names = {variable.spelled: variable.name for variable in variables}
    given = {pymc_names.get(name, name): prior for name, prior in given.items()}

    known = [variable.name for variable in variables if variable.labels or variable.role == "baseline"]
    for variable in variables:
        if _takes_priors_by_label(variable):
            known += variable.labels
    known += other_names
    variable_of = {label: variable for variable in variables for label in variable.labels}
    for name in given:
        if name in variable_of and name not in known:
            raise ValueError(
                f"'{name}' cannot have a prior of its own. Give one for all of '{variable_of[name].name}'."
            )
        if name not in known:
            raise ValueError(f"`priors` names the unknown variable '{name}'. {closest(str(name), known)}")
    return given


def _takes_priors_by_label(variable: Variable) -> bool:
    """Whether each of its entries may have a prior of its own."""
    return variable.role not in (*CORRELATIONS, "baseline") and variable.transform != ORDERED

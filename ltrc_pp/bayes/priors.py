"""Weakly informative default priors, scaled to the data. They can be printed without importing PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.errors import closest
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import ORDERED
from ltrc_pp.models.scaling import make_scaling
from ltrc_pp.models.starts.first_look import even_shares, first_look, with_features
from ltrc_pp.models.study import Study

_BASELINE_BEND = 50.0  # the root of ∫ (log λ)″² for a bend with an SD of about 2, over a follow-up of length 1


def priors_for(study: Study) -> dict[str, Prior]:
    """The default priors. A hazard term's spread is taken under trajectories that vary as much as the markers do."""
    structure, look = study.structure, first_look(study)
    scaling = make_scaling(structure.markers_alone(study.design), look)
    theta = structure.with_no_hazard(scaling.structure.unpack(scaling.origin), look)
    normal = np.random.default_rng(0).standard_normal((len(study.cohort.augmented), scaling.structure.effects))
    effects = normal @ (scaling.mixing * even_shares(structure)).T
    priors = structure.table.priors(with_features(study, look, theta, effects))
    if scales := [_smooth_scale(study, each, priors) for each in study.smoothness]:
        priors["smooth_sd"] = Prior("HalfNormal", {"sigma": np.array(scales)})
    return priors


def smooth_sd(study: Study) -> Variable:
    """The prior SD of each penalized spline, which MCMC samples where a fit estimates its weight."""
    return Variable("smooth_sd", "sd", "spline", tuple(each.label for each in study.smoothness))


def _smooth_scale(study: Study, penalty: Smoothness, priors: Mapping[str, Prior]) -> float:
    """A smooth's first bend may be as large as an ordinary coefficient."""
    variable, label = study.structure.table.entry(penalty.entries[1])
    if variable.role == "baseline":
        return _BASELINE_BEND
    return float(priors[variable.name].parameters["sigma"][variable.labels.index(label)])


def read_priors(study: Study, given: Mapping[str, Any], more: Sequence[str] = ()) -> dict[str, Any]:
    """A user's priors under PyMC's names. They may be for variables, single labels, or `more` names."""
    if not isinstance(given, Mapping):
        raise TypeError("`priors` is a dict of distributions by name, such as {'hazard_coef': pm.Normal.dist(0, 1)}.")
    named = [each for each in study.structure.table.variables if each.role not in ("link", "smooth")]
    named.append(smooth_sd(study))
    respelled = {each.spelled: each.name for each in named}
    given = {respelled.get(name, name): prior for name, prior in given.items()}
    separate = [
        each for each in named if each.role not in ("corr", "group_corr", "baseline") and each.transform != ORDERED
    ]
    labels = [label for each in separate for label in each.labels]
    known = [*(each.name for each in named if each.labels or each.role == "baseline"), *labels, *more]
    if unknown := [str(name) for name in given if name not in known]:
        raise ValueError(f"`priors` names the unknown variable '{unknown[0]}'. {closest(unknown[0], known)}")
    return given

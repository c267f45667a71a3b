"""Weakly informative default priors, scaled to the data. They can be printed without importing PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Basis
from ltrc_pp.em.scaling import make_scaling
from ltrc_pp.em.start import even_shares, typical_features
from ltrc_pp.errors import closest
from ltrc_pp.models.log_prior import Prior
from ltrc_pp.models.marker import Parameter, split
from ltrc_pp.models.names import variables
from ltrc_pp.models.sketches import Sketch
from ltrc_pp.models.study import Study

_BASELINE_SD = {"step": 30.0, "spline": 5.0, "penalized_spline": 10.0, "piecewise": 10.0, "weibull": 100.0}
_FREEDOM = Prior("Gamma", {"alpha": 2.0, "beta": 0.1})


def priors_for(study: Study) -> dict[str, Prior]:
    """The default priors. A hazard term's spread is taken under trajectories that vary as much as the markers do."""
    structure = study.structure
    scaling = make_scaling(structure.markers_alone, study.bases, study.sketches)
    theta = structure.with_no_hazard(scaling.structure.unpack(scaling.origin))
    normal = np.random.default_rng(0).standard_normal((len(study.cohort), scaling.structure.effects))
    effects = normal @ (scaling.mixing * even_shares(structure)).T
    sds = [own.std(axis=0) for own in typical_features(study, theta, effects)]
    return _default_priors(study, [np.where(own > 0, own, 1.0) for own in sds])


def read_priors(study: Study, given: Mapping[str, Any], more: Sequence[str] = ()) -> dict[str, Any]:
    """A user's priors under PyMC's names. They may be for variables, single labels, or `more` names."""
    if not isinstance(given, Mapping):
        raise TypeError("`priors` is a dict of distributions by name, such as {'hazard_coef': pm.Normal.dist(0, 1)}.")
    named = variables(study.design, study.structure)
    respelled = {each.spelled: each.name for each in named}
    given = {respelled.get(name, name): prior for name, prior in given.items()}
    labels = [label for each in named if each.role not in ("corr", "baseline", "ordered") for label in each.labels]
    known = [*(each.name for each in named if each.labels or each.role == "baseline"), *labels, *more]
    if unknown := [str(name) for name in given if name not in known]:
        raise ValueError(f"`priors` names the unknown variable '{unknown[0]}'. {closest(unknown[0], known)}")
    return given


def _default_priors(study: Study, feature_sds: Sequence[Array]) -> dict[str, Prior]:
    """The prior of each variable, given the spread of each cause's columns."""
    structure = study.structure
    per_unit = [
        [sketch.spread * np.linalg.norm(np.linalg.inv(root), axis=1) for root in (basis.fixed, basis.random)]
        for basis, sketch in zip(study.bases, study.sketches)
    ]
    priors = [
        Prior("Normal", {"mu": 0.0, "sigma": 2.5 / sds[: own.terms]}) for sds, own in zip(feature_sds, structure.causes)
    ]
    priors += [Prior("Normal", {"mu": basis.anchor, "sigma": 5 * own[0]}) for basis, own in zip(study.bases, per_unit)]
    for marker, basis, sketch in zip(structure.markers, study.bases, study.sketches):
        priors += [_family_prior(*pair, basis, sketch) for pair in split(marker.parameters, sketch.extras)]
    priors += [_FREEDOM] * structure.heavy
    priors.append(
        Prior(
            "HalfNormal", {"sigma": np.concatenate([*(2.5 * own[1] for own in per_unit), np.ones(structure.frailties)])}
        )
    )
    priors.append(Prior("LKJ", {"eta": 1.5}))
    kinds = [cause.baselines[0].name for cause in study.design.causes]
    priors += [Prior("Normal", {"mu": "the EM estimate", "sigma": _BASELINE_SD[kind]}) for kind in kinds]
    named = zip(variables(study.design, structure), priors, strict=True)
    return {variable.name: prior for variable, prior in named if variable.labels or variable.role == "baseline"}


def _family_prior(parameter: Parameter, entries: list[float], basis: Basis, sketch: Sketch) -> Prior:
    (name, role, _), values, spread = parameter, parameter.from_link(entries), sketch.spread
    if sketch.centre is not None:  # thresholds are as uncertain as an intercept would be
        reach = np.hypot(1, np.linalg.norm(sketch.centre @ np.linalg.inv(basis.fixed)))
        return Prior("Normal", {"mu": np.array(values), "sigma": 5 * spread * reach})
    if role == "probability":
        return Prior("Beta", {"alpha": 1.0, "beta": 1.0})
    if role == "unbounded":
        return Prior("Normal", {"mu": values[0], "sigma": 2.5 * max(spread, 1.0)})
    if name in ("sigma", "scale"):
        return Prior("HalfNormal", {"sigma": 2.5 * spread})
    if name == "nu":
        return _FREEDOM
    return Prior("LogNormal", {"mu": entries[0], "sigma": 2.5})

"""Weakly informative default priors, scaled to the data. They can be printed without importing PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.models.names import variables
from ltrc_pp.models.study import Study

_BASELINE_SD = {"step": 30.0, "spline": 5.0, "weibull": 100.0}


class Prior(NamedTuple):
    """A PyMC distribution by name."""

    distribution: str
    parameters: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"{self.distribution}({', '.join(f'{name}={_show(value)}' for name, value in self.parameters.items())})"


_FREEDOM = Prior("Gamma", {"alpha": 2.0, "beta": 0.1})


def default_priors(study: Study, feature_sds: Sequence[Array]) -> dict[str, Prior]:
    """The prior of each variable, given the spread of each cause's columns."""
    structure = study.structure
    per_unit = [
        [spread * np.linalg.norm(np.linalg.inv(root), axis=1) for root in (basis.fixed, basis.random)]
        for basis, spread in zip(study.bases, study.spreads)
    ]
    priors = [
        Prior("Normal", {"mu": 0.0, "sigma": 2.5 / sds[: own.terms]}) for sds, own in zip(feature_sds, structure.causes)
    ]
    priors += [Prior("Normal", {"mu": basis.anchor, "sigma": 5 * own[0]}) for basis, own in zip(study.bases, per_unit)]
    for marker, spread in zip(structure.markers, study.spreads):
        start = marker.family.start(spread)
        priors += [
            _family_prior(name, name in marker.family.unbounded, start[name], spread)
            for name in marker.family.parameters
        ]
    priors += [_FREEDOM] * structure.heavy
    priors.append(Prior("HalfNormal", {"sigma": 2.5 * np.concatenate([own[1] for own in per_unit])}))
    priors.append(Prior("LKJ", {"eta": 1.5}))
    kind = study.design.causes[0].baselines[0].name
    priors += [Prior("Normal", {"mu": "the EM estimate", "sigma": _BASELINE_SD[kind]})] * len(structure.causes)
    named = zip(variables(study.design, structure), priors, strict=True)
    return {variable.name: prior for variable, prior in named if variable.labels or variable.role == "baseline"}


def _family_prior(name: str, unbounded: bool, start: float, spread: float) -> Prior:
    if unbounded:
        return Prior("Normal", {"mu": start, "sigma": 2.5 * max(spread, 1.0)})
    if name in ("sigma", "scale"):
        return Prior("HalfNormal", {"sigma": 2.5 * spread})
    if name == "nu":
        return _FREEDOM
    return Prior("LogNormal", {"mu": np.log(start), "sigma": 2.5})


def _show(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"[{', '.join(f'{each:.3g}' for each in value)}]" if np.ndim(value) else f"{value:.3g}"

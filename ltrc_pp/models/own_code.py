"""The user's own code in a model: keeping `context` as it was, and listing the other functions and parameters."""

import re
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.graph.frozen import FrozenValues, frozen
from ltrc_pp.graph.probes import Probed
from ltrc_pp.models.baselines.parametric import Parametric
from ltrc_pp.models.curves import OwnCurve
from ltrc_pp.models.effects.own import OwnDistribution
from ltrc_pp.models.families.base import arguments_of
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.parameters.transforms import parameter_of, parameter_state
from ltrc_pp.models.structure import Structure

DISTRIBUTION = "the distribution of the random effects"


def with_frozen_context(formulas: Formulas) -> Formulas:
    """The formulas with copies of the constants and functions that they name, and without the rest of `context`."""
    written = " ".join(formulas.texts)
    named = {
        name: value
        for name, value in formulas.context.items()
        if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", written)
    }
    return replace(formulas, context=FrozenValues(frozen(named)))


def own_functions(structure: Structure, design: Design) -> dict[str, Probed]:
    """The user's functions that a model uses, but for those in `context`. Messages and files know them by the keys."""
    functions = {}
    called = {node.function for node in structure.nodes if isinstance(node, MarkerTerm)}
    for association in structure.associations:
        if association.name in called:
            functions[f"the association {association.name}()"] = association.probed()
    for name, curve in structure.curves.items():
        if isinstance(curve, OwnCurve):
            functions[f"the curve {name}()"] = curve.traced.probed()
    for marker, formula in zip(structure.markers, design.formulas.markers):
        if isinstance(marker.family, OwnFamily) and marker.is_measured:
            methods = {name: trace.probed() for name, trace in marker.family.traces(marker.limits).items()}
            ranges = parameter_state([parameter_of(marker.family, name) for name in arguments_of(marker.family)])
            methods["log_density"] = replace(methods["log_density"], parameters=ranges)
            for name, method in (methods | marker.family.probed_moments()).items():
                functions[f"`{name}` in the family of '{formula.name}'"] = method
    for cause in design.causes:
        if isinstance(cause.form, Parametric):
            log_hazard = replace(cause.form.traced.probed(), parameters=parameter_state(cause.form.parameters))
            functions[f"the baseline of '{cause.formula.name}'"] = log_hazard
    if isinstance(structure.distribution, OwnDistribution):
        functions[DISTRIBUTION] = structure.distribution.probed()
    return functions


def own_entries(structure: Structure, design: Design) -> Array:
    """The entries of θ that are parameters of a user's families, curves and baselines."""
    places = structure.places
    every = np.arange(structure.size)
    has_own_curves = any(curve.has_own_code for curve in structure.curves.values())
    entries = [every[:0]]
    for index, (marker, formula) in enumerate(zip(structure.markers, design.formulas.markers)):
        if isinstance(marker.family, OwnFamily):
            entries.append(every[places.extras[index] if marker.is_measured else places.coefs[index]])
        elif has_own_curves and formula.hidden and formula.parameter:
            entries.append(every[places.coefs[index]])
    for cause, place in zip(structure.causes, places.hazards):
        if cause.baseline.has_own_code:
            entries.append(every[place][cause.terms :])
    return np.concatenate(entries)

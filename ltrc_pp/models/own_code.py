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
from ltrc_pp.models.processes import OwnProcess
from ltrc_pp.models.structure import Structure

# The key of a user's distribution among `own_functions`.
DISTRIBUTION = "the distribution of the random effects"


def with_frozen_context(formulas: Formulas) -> Formulas:
    """The formulas with copies of the constants and functions that they name, and without the rest of `context`."""
    written = " ".join(formulas.texts)
    named = {}
    for name, value in formulas.context.items():
        whole_word = rf"(?<!\w){re.escape(str(name))}(?!\w)"
        if re.search(whole_word, written):
            named[name] = value
    return replace(formulas, context=FrozenValues(frozen(named)))


def baseline_label(cause: str) -> str:
    """What a cause's own baseline is called among the user's functions."""
    return f"the baseline of '{cause}'"


def own_functions(structure: Structure, design: Design) -> dict[str, Probed]:
    """The user's functions that a model uses, but for those in `context`. Messages and files know them by the keys."""
    functions = {}
    called = {node.function for node in structure.nodes if isinstance(node, MarkerTerm)}
    associations = [association for association in structure.associations if association.name in called]
    for curve in (*associations, *structure.curves.values()):
        if isinstance(curve, OwnCurve):
            functions[curve.label] = curve.probed()
    for marker, formula in zip(structure.markers, design.formulas.markers):
        if isinstance(marker.family, OwnFamily) and marker.is_measured:
            for name, method in _methods_of(marker.family, marker.limits).items():
                functions[f"`{name}` in the family of '{formula.name}'"] = method
    for cause in design.causes:
        if isinstance(cause.form, Parametric):
            log_hazard = replace(cause.form.traced.probed(), parameters=parameter_state(cause.form.parameters))
            functions[baseline_label(cause.formula.name)] = log_hazard
    for (_, call), process in zip(design.formulas.processes, structure.processes):
        if isinstance(process.form, OwnProcess):
            functions[f"the covariance of {call.name}()"] = process.form.traced.probed()
    for factor in structure.further:
        functions[factor.formula.label] = factor.probed()
    if isinstance(structure.distribution, OwnDistribution):
        functions[DISTRIBUTION] = structure.distribution.probed()
    return functions


def _methods_of(family: OwnFamily, limits: tuple[str, ...]) -> dict[str, Probed]:
    """The user's methods that a marker with these limits uses. The density carries the ranges of the arguments."""
    methods = {name: trace.probed() for name, trace in family.traces(limits).items()}
    ranges = parameter_state([parameter_of(family, name) for name in arguments_of(family)])
    methods["log_density"] = replace(methods["log_density"], parameters=ranges)
    return methods | family.probed_moments()


def own_entries(structure: Structure, design: Design) -> Array:
    """The entries of θ that are parameters of a user's families, curves, baselines and factors."""
    places = structure.places
    all_entries = np.arange(structure.size)
    has_own_curves = any(curve.has_own_code for curve in structure.curves.values())
    entries = [np.empty(0, int)]
    for index, (marker, formula) in enumerate(zip(structure.markers, design.formulas.markers)):
        if isinstance(marker.family, OwnFamily):
            place = places.extras[index] if marker.is_measured else places.coefs[index]
            entries.append(all_entries[place])
        elif has_own_curves and formula.hidden and formula.parameter:
            entries.append(all_entries[places.coefs[index]])
    for parameter, place in zip(design.formulas.global_parameters, places.of_curves):
        if parameter.curve and structure.curves[parameter.curve].has_own_code:
            entries.append(all_entries[place])
    for cause, place in zip(structure.causes, places.hazards):
        if cause.baseline.has_own_code:
            of_baseline = all_entries[place][cause.terms :]
            entries.append(of_baseline)
    entries += [all_entries[place] for place in places.factors]
    return np.concatenate(entries)

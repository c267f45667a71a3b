"""From each marker's formula and family to its `MarkerModel`, with a refusal where the two do not suit each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pytensor.tensor as pt

from ltrc_pp.data.levels import scores_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.links import knots_of
from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas.dependence import reading_order
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.markers import CENSORING_SIDES, MarkerFormula
from ltrc_pp.formulas.nodes import EFFECT_PATHS, FrailtyTerm, MarkerTerm, Node
from ltrc_pp.graph.operations import BUILDING
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.families.bounded import Ordinal
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.hidden import HiddenMarker
from ltrc_pp.models.link import LinkedMarker
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.ordinal import OrdinalMarker
from ltrc_pp.models.shape import shape_of


def marker_models(design: Design, family_of: Callable[[str], Family]) -> tuple[MarkerModel, ...]:
    """Those of all trajectories, given each measured marker's family by name."""
    by_index: dict[int, MarkerModel] = {}
    for index in reading_order(design.formulas.markers):
        by_index[index] = _with_dependence(_marker_of(design, index, family_of), by_index)
    markers = tuple(by_index[index] for index in range(len(by_index)))
    for index in design.formulas.measured:
        _check_closed_form(markers[index], index, design.formulas)
    return markers


def _check_closed_form(marker: MarkerModel, index: int, formulas: Formulas) -> None:
    """Refuse a serial process, or correlated errors, in measurements that are not normal given b."""
    if marker.is_gaussian:
        return
    text = formulas.markers[index].text
    needs = "a gaussian marker with one sigma and no censoring, whose trajectory is linear in what is random"
    if marker.has_correlated_errors:
        raise FormulaError(f"`correlated_errors` needs {needs}. '{text}' is not one.")
    for source in formulas.owned_by(index):
        for process in formulas.processes_behind(MarkerTerm("value", source)):
            raise FormulaError(
                f"{formulas.processes[process][1].text} needs {needs}, and '{text}' is not one. Otherwise each visit "
                "would add a dimension to an integral that has no closed form, and whose error could not be held. "
                "Use monotone() on the left, a random spline, or trend() of a trajectory that it reads."
            )


def varies_with_effects(node: Node, markers: Mapping[int, MarkerModel], held: Sequence[Node] = ()) -> bool:
    """Whether a node depends on b, if some marker terms are `held` at given values."""
    if node in held:
        return False
    if isinstance(node, MarkerTerm):
        return node.function in EFFECT_PATHS or markers[node.marker].varies
    if isinstance(node, FrailtyTerm):
        return True
    return any(varies_with_effects(part, markers, held) for part in node.parts)


def _with_dependence(marker: MarkerModel, earlier: Mapping[int, MarkerModel]) -> MarkerModel:
    """With how it depends on b, given the trajectories that it reads."""
    varies = marker.random > 0 or bool(marker.processes or marker.part_effects)
    is_linear = True
    for product in [*marker.shape.products, *((node,) for node in marker.shape.offsets)]:
        varying = [node for node in product if varies_with_effects(node, earlier)]
        if varying:
            node = varying[0]
            varies = True
            is_linear &= len(varying) == 1 and isinstance(node, MarkerTerm) and earlier[node.marker].is_linear
    return replace(marker, varies=varies, is_linear=is_linear)


def _marker_of(design: Design, index: int, family_of: Callable[[str], Family]) -> MarkerModel:
    """One marker of a design, if its formula gives what its family needs and nothing else."""
    formulas = design.formulas.markers
    marker_design = design.markers[index]
    formula = marker_design.formula
    measured = formula if formula.owner is None else formulas[formula.owner]
    kind, family = _kind_and_family(formula, measured, family_of)
    fixed = marker_design.fixed.names
    random = marker_design.random_names
    value = MarkerTerm("value", index)
    marker = kind(
        family,
        fixed=len(fixed),
        random=len(random),
        given=tuple(formula.given),
        modelled=tuple((other.parameter, place) for place, other in enumerate(formulas) if other.owner == index),
        owner=formula.owner,
        shape=shape_of(design, marker_design, marker_design.fixed.products(formula.reads)),
        shared=tuple((place, fixed.index(name)) for place, name in enumerate(random) if name in fixed),
        group_effects=design.groups.owned_by(formula.name),
        processes=tuple(design.formulas.processes_in(index)),
        part_effects=_part_effects(design.formulas, [index]),
        within_read=(
            *design.formulas.processes_behind(value),
            *_part_effects(design.formulas, design.formulas.parts_behind(value)),
        ),
        has_correlated_errors=any(index in pair for pair in design.formulas.error_pairs),
    )
    if formula.is_measured:
        _check_given(marker, formula.text)
    return marker


def _part_effects(formulas: Formulas, markers: Sequence[int]) -> tuple[int, ...]:
    """The places among the `WithinTerm`s of the parts' effects in some trajectories. They follow the processes."""
    places = enumerate(formulas.with_parts, start=len(formulas.processes))
    return tuple(place for place, marker in places if marker in markers)


def _kind_and_family(
    formula: MarkerFormula, measured: MarkerFormula, family_of: Callable[[str], Family]
) -> tuple[type[MarkerModel], Family]:
    """Those of a trajectory. `measured` is the formula of its measurements: its own, or else its owner's."""
    family = Gaussian() if formula.hidden else family_of(measured.name)
    if measured.link and type(family) is not Gaussian:
        raise FormulaError(f"'{measured.text}': monotone() makes a marker normal, so its family must be gaussian.")
    if measured.ordinal:
        return OrdinalMarker, Ordinal(scores_of(measured.response.memory))
    if formula.link:
        return LinkedMarker, Monotone(knots_of(formula))
    if formula.hidden:
        return HiddenMarker, family
    return MarkerModel, family


def _check_given(marker: MarkerModel, text: str) -> None:
    """Refuse a formula that lacks a column which its family needs, or gives one that the family does not read."""
    family = marker.family
    for name in family.columns:
        if name not in marker.given:
            form = "p(successes, trials)" if name == "trials" else f"given(y, {name}=…)"
            raise FormulaError(f"The {family.name} family needs '{name}', so '{text}' must start with {form}.")
    for name in marker.given:
        if name not in (*marker.readable, *CENSORING_SIDES):
            advice = "Use family='binomial' or 'beta_binomial'." if name == "trials" else closest(name, marker.readable)
            raise FormulaError(f"'{text}' gives '{name}', which the {family.name} family does not read. {advice}")
    if marker.limits and not family._has_tails:
        raise FormulaError(
            f"'{text}': censored() needs a continuous family with a distribution function, which {family.name} is "
            "not. Use gaussian, student_t, gamma or beta, or give a family of your own a `log_cdf`."
        )
    if isinstance(family, OwnFamily):
        family.traces(marker.limits)  # now, while all that its tails read is as the user has it


def check_mean(marker: MarkerModel, name: str) -> None:
    """Refuse mean() of a marker whose expected measurement is no expression of its trajectories."""
    try:
        with BUILDING:
            m = pt.dvector()
            arguments = marker.arguments(pt.dvector(), (), lambda _: pt.dvector())
            pt.grad(marker.mean(m, arguments).sum(), m)
    except Exception as error:
        raise FormulaError(
            f"mean({name}) needs a family whose mean PyTensor can compute from the trajectories and parameters alone, "
            f"with no trials or estimated link. Write the function out, as in exp(value({name}))."
        ) from error


def marker_identity(marker: MarkerModel, is_mean_read: bool) -> tuple[Any, ...]:
    """What tells its graph from another's, in plain values, so that each copy that a worker receives is the same."""
    rest = (getattr(marker, field.name) for field in fields(marker) if field.name != "family")
    return type(marker), _family_identity(marker, is_mean_read), *rest


def _family_identity(marker: MarkerModel, is_mean_read: bool) -> Any:
    family = marker.family
    if not isinstance(family, OwnFamily):
        return family.name, *vars(family).values()
    traces = list(family.traces(marker.limits).values())
    if is_mean_read:
        traces.append(family.traced_mean)
    return tuple(map(marker.parameter, marker.readable)), *(trace.identity for trace in traces)

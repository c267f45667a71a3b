"""Refusing the serial processes and the parts of a subject that stand, or are read, where they have no meaning."""

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import EFFECT_PATHS, MarkerTerm, Mean, Node, paths_of
from ltrc_pp.formulas.within import HasSlope


def check_within(formulas: Formulas, has_slope: HasSlope) -> None:
    """Check every formula."""
    for marker in formulas.markers:
        _check_own_terms(marker, formulas)
        for text, node in marker.reads.terms.items():
            _check_read_by_marker(text, node, formulas)
    for pair in formulas.error_pairs:
        _check_same_rows(pair, formulas)
    for cause in formulas.causes:
        if cause.frailty and formulas.part in cause.frailty.grouping:
            raise FormulaError(f"'{cause.text}': events belong to whole subjects, so write (1 | {formulas.id}).")
        for text, node in cause.reads.terms.items():
            for path in paths_of([node], formulas.needs):
                if isinstance(path, MarkerTerm):
                    _check_across(text, node, path, formulas)
                    require_slope(f"'{text}'", path, formulas, has_slope)
                    _check_estimated_lag(text, path, formulas)


def _check_own_terms(marker: MarkerFormula, formulas: Formulas) -> None:
    if marker.processes and marker.parameter:
        raise FormulaError(
            f"'{marker.text}': a serial process belongs in a Gaussian marker or in a latent() trajectory. In a "
            "parameter it could not be integrated out in closed form."
        )
    if marker.of_parts and marker.hidden and marker.parameter:
        raise FormulaError(f"'{marker.text}': a parameter of a curve cannot differ between a subject's parts.")
    for process in marker.processes:
        if formulas.time not in process.clock.names:
            raise FormulaError(
                f"'{process.text}' must be a function of the running time, '{formulas.time}', so that it has a value "
                f"between visits. To count from entry, write {process.name}({formulas.time} - entry)."
            )


def _check_same_rows(pair: tuple[int, int], formulas: Formulas) -> None:
    first, second = pair
    if formulas.is_measured_by_part(first) != formulas.is_measured_by_part(second):
        names = " and ".join(repr(formulas.markers[index].name) for index in pair)
        raise FormulaError(
            f"The errors of {names} cannot correlate, since only one of them has effects of each '{formulas.part}'. "
            f"If both are measured in each, give both (1 | {formulas.id}:{formulas.part})."
        )


def _check_read_by_marker(text: str, node: Node, formulas: Formulas) -> None:
    """One trajectory takes another's process or parts as they are at the same visit, or else not at all."""
    for path in paths_of([node], formulas.needs):
        assert isinstance(path, MarkerTerm)
        if path.across:
            raise FormulaError(f"'{text}': `across` belongs in `survival`. A marker reads the same part of another.")
        if path.is_current_value:
            continue
        name = formulas.markers[path.marker].name
        if formulas.parts_behind(path):
            raise FormulaError(f"'{text}': '{name}' has parts, so another marker can only read value({name}).")
        if formulas.processes_behind(path):
            raise FormulaError(
                f"'{text}': another marker can read the serial process of '{name}' at the same time alone. Write "
                f"value({name}), or leave the process out with trend({name}) in place of {name}."
            )


def _check_across(text: str, node: Node, path: MarkerTerm, formulas: Formulas) -> None:
    name = formulas.markers[path.marker].name
    has_parts = bool(formulas.parts_behind(path))
    if has_parts and isinstance(node, Mean):
        raise FormulaError(
            f"'{text}': each '{formulas.part}' has a mean of its own. Write a function of value({name}, across='mean')."
        )
    if has_parts and not path.across:
        raise FormulaError(
            f"'{text}' has a value for each '{formulas.part}' of a subject. Say how the hazard reads them, with "
            "across='mean', 'sum', 'max' or 'min'."
        )
    if path.across and not has_parts:
        reason = "is the same in all parts" if path.function in EFFECT_PATHS else "has no effects of a subject's parts"
        raise FormulaError(
            f"'{text}' {reason}, so leave out `across`. Parts need a bracket such as (1 | {formulas.id}:eye), whose "
            "column has several values within a subject."
        )


def _check_estimated_lag(text: str, path: MarkerTerm, formulas: Formulas) -> None:
    if path.estimated_lag and formulas.processes_behind(path):
        name = formulas.markers[path.marker].name
        raise FormulaError(
            f"'{text}': the likelihood is not smooth in the lag of a serial process. Estimate that of trend({name}), "
            f"which leaves the process out, or a weight of the past, as in area({name}, weight=decay)."
        )


def require_slope(asker: str, path: MarkerTerm, formulas: Formulas, has_slope: HasSlope) -> None:
    """Refuse the slope at an instant of a path that has none, or whose process it cannot follow."""
    if path.function != "slope" or path.window:
        return
    marker = formulas.markers[path.marker]
    advice = (
        f"Write slope({marker.name}, window=1) for its change over a window, or slope(trend({marker.name})) to leave "
        "the process out."
    )
    for index in formulas.processes_behind(path):
        _, process = formulas.processes[index]
        if not has_slope[process.name]:
            raise FormulaError(
                f"{asker} does not exist, since a path of {process.text} is taken to be rough. {advice} Of the "
                "processes, integrated_ou() has a slope."
            )
        if marker.reads.nodes or process.clock.column != formulas.time:
            raise FormulaError(
                f"{asker} can only follow {process.name}({formulas.time}) itself, in a trajectory that reads no other. "
                f"{advice}"
            )

"""What a saved fit holds.

The keys written here are the file format. To change one, raise `container.FORMAT_VERSION` and add a migration.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.life_tables import life_tables_in
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.diagnostics.disclosure import group_names_without_ids, require_no_ids_as_levels, without_ids
from ltrc_pp.formulas.panel import States
from ltrc_pp.inference.code_record import code_record
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.status import Status
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.parameters.transforms import parameter_state
from ltrc_pp.models.structure import Structure
from ltrc_pp.storage.draws import anonymous_draws_state, draws_state

# The kinds of id that keep their type in a file: NumPy's letters for numbers, truth values and dates.
TYPED_IDS = "iufbM"


def to_state(results: Results, data: bool, draws: Any = None) -> dict[str, Any]:
    """A fit and any posterior draws as nested plain values, with or without the subjects' data."""
    fitted = results.fitted
    keeps_data = data and results.has_data
    status = results.status if keeps_data else _status_without_ids(results.status)
    state: dict[str, Any] = model_state(fitted) | {
        "record": asdict(status) | {"classes": status.classes._asdict()},
        "information": asdict(results.information),
        "sandwich": results.sandwich._asdict(),
        "stretch_covariance": None if keeps_data else results.stretch_covariance,
        "fingerprints": results.fingerprints,
        "entry_tests": results.entry_tests,
    }
    if keeps_data:
        state["data"] = _data_state(results)
    elif results.has_data:
        require_no_ids_as_levels(fitted.design, results.cohort)
        state["design"]["group_levels"] = group_names_without_ids(fitted.design, results.cohort)
    if draws is not None and keeps_data:
        state["draws"] = draws_state(results, draws)
    elif draws is not None:
        state["draws"] = anonymous_draws_state(results, draws, state["design"]["group_levels"])
    return state


def model_state(fitted: FittedModel) -> dict[str, Any]:
    """The model and its estimates, which a saved bootstrap holds too."""
    scaling = fitted.scaling
    state = {
        "design": _design_state(fitted.design, fitted.structure),
        "code": _code_state(fitted),
        "likelihood": fitted.truncation.name,
        "bases": [basis._asdict() for basis in fitted.bases],
        "grid": asdict(fitted.grid),
        "at_risk": fitted.at_risk,
        "events": fitted.events,
        "follow_up": fitted.follow_up._asdict() | {"echoes": fitted.follow_up.echoes._asdict()},
        "scaling": {
            "origin": scaling.origin,
            "matrix": scaling.matrix,
            "mixing": scaling.mixing,
            "sizes": scaling.sizes,
        },
        "x": fitted.x,
        "competing": np.ones(len(fitted.jumps.time)) * fitted.competing,
    }
    if fitted.groups.expansion is not None:
        state["groups"] = fitted.groups.expansion._asdict()
    if fitted.prior:
        state["prior"] = _prior_state(fitted.prior)
    return state


def _status_without_ids(status: Status) -> Status:
    """The status without the subjects that its notes on left-out rows name."""
    notes = [without_ids(note) for note in status.counts.left_out]
    return replace(status, counts=replace(status.counts, left_out=notes))


def _prior_state(log_prior: LogPrior) -> dict[str, Any]:
    terms = [
        {
            "label": term.label,
            "entries": term.entries,
            "distribution": term.prior.distribution,
            "parameters": dict(term.prior.parameters),
            "joint": None if term.prior.joint is None else term.prior.joint._asdict(),
        }
        for term in log_prior.terms
    ]
    return {"terms": terms, "eta": log_prior.eta}


def _code_state(fitted: FittedModel) -> dict[str, Any]:
    """What each of the user's functions gives at fixed arguments, by which loading knows it again."""
    state = {}
    for label, record in code_record(fitted).items():
        state[label] = {**record, "values": np.array(record["values"])}
    return state


def _design_state(design: Design, structure: Structure) -> dict[str, Any]:
    """The formulas and what they learned. A family, baseline or distribution of the user's own has None for a name."""
    formulas = design.formulas
    distribution = structure.distribution
    written_markers = [marker for marker in formulas.markers if marker.is_written]
    families = [marker.family for marker in structure.markers[: len(written_markers)]]
    markers_and_causes: list[CauseDesign | MarkerDesign] = [*design.markers, *design.causes]
    return {
        "longitudinal": {marker.name: marker.text for marker in written_markers},
        "survival": {cause.name: cause.text for cause in formulas.causes},
        "time": formulas.time,
        "id": formulas.id,
        "origin": formulas.origin,
        "independent": formulas.independent,
        "random_effects": None if distribution.has_own_code else distribution.name,
        "random_parameters": parameter_state(distribution.parameters),
        "constants": formulas.constants,
        "life_tables": {name: table.state() for name, table in life_tables_in(formulas.context).items()},
        "families": [family.name if is_built_in(family) else None for family in families],
        "family_parameters": [family.parameters for family in families],
        "associations": {association.name: association.needs for association in structure.associations},
        "curves": _curves_state(structure),
        "markers": [[_matrix_state(matrix) for matrix in marker.matrices] for marker in design.markers],
        "causes": [_cause_state(cause) for cause in design.causes],
        "memories": [asdict(expression.memory) for expression in formulas.outside_terms],
        "smooths": [[smooth.weighting for smooth in part.smooths] for part in markers_and_causes],
        "groups": [[_matrix_state(matrix) for matrix in part.groups] for part in markers_and_causes],
        "group_levels": design.group_levels,
        "classes": None if design.classes is None else _classes_state(design.classes),
        "entry": None if design.entry is None else asdict(design.entry),
        "kinds": design.kinds,
        "time_scale": design.time_scale,
        "area_parts": design.area_parts,
        "processes": _processes_state(design, structure),
        "part": formulas.part,
        "correlated_errors": [[formulas.markers[index].name for index in pair] for pair in formulas.error_pairs],
        "sampling": {name: getattr(design.sampling, name) for name in ("knots", "from_origin", "parts")},
        "clock_scales": [list(scale) for scale in design.clock_scales],
        "spreads": list(design.spreads),
        "part_covariates": list(design.part_covariates),
        "shared_covariates": list(design.shared_covariates),
        "changing_at_visits": list(design.changing_at_visits),
        "factors": [factor.code.state for factor in structure.further],
        "states": _states_state(formulas.diagram.panel),
    }


def _states_state(states: States | None) -> dict[str, Any] | None:
    """Its dicts are kept as pairs, since their keys may be numbers."""
    if states is None:
        return None
    return {
        "column": states.column,
        "exact": states.exact,
        "one_of": list(states.one_of.items()),
        "misread": list(states.misread.items()),
    }


def _processes_state(design: Design, structure: Structure) -> dict[str, Any]:
    """The parameters of each of the user's own processes, and None for a built-in one."""
    state = {}
    for (_, call), process in zip(design.formulas.processes, structure.processes):
        state[call.name] = parameter_state(process.form.parameters) if process.form.has_own_code else None
    return state


def _curves_state(structure: Structure) -> dict[str, Any]:
    """The arguments of each of the user's own curves, and None for a built-in one."""
    state = {}
    for name, curve in structure.curves.items():
        state[name] = curve.signature.with_lengths if curve.has_own_code else None
    return state


def _cause_state(cause: CauseDesign) -> dict[str, Any]:
    return {
        "matrix": _matrix_state(cause.covariates),
        "strata": cause.strata,
        "baseline": None if cause.form.has_own_code else cause.form.name,
        "baselines": [baseline.state() for baseline in cause.baselines],
    }


def _classes_state(classes: ClassDesign) -> dict[str, Any]:
    return {
        "text": classes.formula.text,
        "covariance": classes.formula.covariance,
        "matrix": _matrix_state(classes.matrix),
    }


def _matrix_state(matrix: Matrix) -> dict[str, Any]:
    return {
        "columns": matrix.names,
        "levels": matrix.levels,
        "memories": [asdict(factor.memory) for factor in matrix.factors],
    }


def _data_state(results: Results) -> dict[str, Any]:
    """All that is about single subjects, and the settings that lay their likelihood out again."""
    state = {
        "cohort": _cohort_state(results.cohort),
        "resolution": results.maximum.resolution,
        "points": len(results.maximum.rule),
        "x": results.maximum.x,
        "effects": results.effects,
    }
    if results.fitted.design.classes:
        state["class_shares"] = results.class_shares
    return state


def _cohort_state(cohort: Cohort) -> dict[str, Any]:
    return {
        "ids": _ids_state(cohort.ids),
        "spells": asdict(cohort.spells),
        "history": cohort.history._asdict(),
        "seen_states": None if cohort.seen_states is None else cohort.seen_states._asdict(),
        "further": [rows._asdict() for rows in cohort.further],
        "weight_type": cohort.weight_type.name,
        "weights": cohort.weights,
        "visit_subject": cohort.visit_subject,
        "visit_time": cohort.visit_time,
        "visit_part": None if cohort.visit_part is None else _labels_state(cohort.visit_part),
        "part_labels": None if cohort.part_labels is None else _ids_state(cohort.part_labels),
        "responses": cohort.responses,
        "left_out": cohort.left_out,
        "clusters": cohort.clusters,
        "cluster_name": cohort.cluster_name,
        "spell_columns": _columns_state(cohort.spell_columns),
        "visit_columns": _columns_state(cohort.visit_columns),
        "memberships": _columns_state(cohort.memberships),
    }


def _labels_state(labels: Array) -> dict[str, Any]:
    levels, codes = np.unique(labels, return_inverse=True)
    return {"levels": levels.tolist(), "codes": codes}


def _columns_state(table: pd.DataFrame) -> dict[str, Array]:
    return {name: encoded(values) for name, values in table.items()}


def _ids_state(ids: pd.Index) -> Any:
    """Ids with their type, if NumPy has it. Any others but numbers become text."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in TYPED_IDS:
        stored_type = float if ids.dtype.kind == "f" else np.int64
        return {"type": ids.dtype.name, "values": ids.to_numpy().astype(stored_type)}
    return [label if isinstance(label, int | float) else str(label) for label in ids]

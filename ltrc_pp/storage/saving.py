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
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.diagnostics.disclosure import group_names_without_ids, require_no_ids_as_levels, without_ids
from ltrc_pp.inference.code_record import code_record
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.laplace import Laplace
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.parameters.transforms import parameter_state
from ltrc_pp.models.structure import Structure

TYPED_IDS = "iufbM"  # NumPy's kinds of number, truth value and date


def to_state(results: Results, data: bool) -> dict[str, Any]:
    """A fit as nested plain values, with or without the subjects' data."""
    fitted, record, data = results.fitted, results.status, data and results.has_data
    if not data:  # the notes on rows that were left out name subjects
        notes = [without_ids(note) for note in record.counts.left_out]
        record = replace(record, counts=replace(record.counts, left_out=notes))
    state: dict[str, Any] = model_state(fitted) | {
        "record": asdict(record) | {"classes": record.classes._asdict()},
        "information": asdict(results.information),
        "sandwich": results.sandwich._asdict(),
        "stretch_covariance": None if data else results.stretch_covariance,
        "fingerprints": results.fingerprints,
        "entry_tests": results.entry_tests,
    }
    if results.has_data and not data:
        require_no_ids_as_levels(fitted.design, results.cohort)
        state["design"]["group_levels"] = group_names_without_ids(fitted.design, results.cohort)
    if data:
        state["data"] = {
            "cohort": _cohort_state(results.cohort),
            "resolution": results.maximum.resolution,
            "points": len(results.maximum.rule),
            "x": results.maximum.x,
            "effects": results.effects,
        }
        if fitted.design.classes:
            state["data"]["class_shares"] = results.class_shares
    return state


def model_state(fitted: FittedModel) -> dict[str, Any]:
    """The model and its estimates, which a saved bootstrap holds too."""
    state = {
        "design": _design_state(fitted.design, fitted.structure),
        "code": _code_state(fitted),
        "likelihood": fitted.truncation.name,
        "bases": [basis._asdict() for basis in fitted.bases],
        "grid": asdict(fitted.grid),
        "at_risk": fitted.at_risk,
        "events": fitted.events,
        "follow_up": fitted.follow_up._asdict() | {"echoes": fitted.follow_up.echoes._asdict()},
        "scaling": {name: getattr(fitted.scaling, name) for name in ("origin", "matrix", "mixing", "sizes")},
        "x": fitted.x,
        "competing": np.ones(len(fitted.jumps.time)) * fitted.competing,
    }
    if isinstance(fitted.groups, Laplace):
        state["groups"] = fitted.groups.at._asdict()
    if prior := fitted.prior:
        terms = [
            {"label": label, "entries": entries, "distribution": own.distribution, "parameters": dict(own.parameters)}
            for label, entries, own, _ in prior.terms
        ]
        state["prior"] = {"terms": terms, "eta": prior.eta}
    return state


def _code_state(fitted: FittedModel) -> dict[str, Any]:
    return {label: {**record, "values": np.array(record["values"])} for label, record in code_record(fitted).items()}


def _design_state(design: Design, structure: Structure) -> dict[str, Any]:
    formulas, distribution = design.formulas, structure.distribution
    written = [each for each in formulas.markers if each.is_written]
    parts: list[CauseDesign | MarkerDesign] = [*design.markers, *design.causes]
    families = [marker.family for marker in structure.markers[: len(written)]]
    return {
        "longitudinal": {marker.name: marker.text for marker in written},
        "survival": {cause.name: cause.text for cause in formulas.causes},
        "time": formulas.time,
        "id": formulas.id,
        "origin": formulas.origin,
        "independent": formulas.independent,
        "random_effects": None if distribution.has_own_code else distribution.name,
        "random_parameters": parameter_state(distribution.parameters),
        "constants": formulas.constants,
        "families": [own.name if is_built_in(own) else None for own in families],
        "family_parameters": [own.parameters for own in families],
        "associations": {each.name: each.needs for each in structure.associations},
        "curves": {
            name: own.signature.arguments if own.has_own_code else None for name, own in structure.curves.items()
        },
        "markers": [[_matrix_state(matrix) for matrix in marker.matrices] for marker in design.markers],
        "causes": [
            {
                "matrix": _matrix_state(own.covariates),
                "strata": own.strata,
                "baseline": None if own.form.has_own_code else own.form.name,
                "baselines": [each.state() for each in own.baselines],
            }
            for own in design.causes
        ],
        "memories": [asdict(each.memory) for each in formulas.outside_terms],
        "smooths": [[each.weighting for each in own.smooths] for own in parts],
        "groups": [[_matrix_state(matrix) for matrix in own.groups] for own in parts],
        "group_levels": design.group_levels,
        "classes": design.classes and _classes_state(design.classes),
        "entry": design.entry and asdict(design.entry),
        "kinds": design.kinds,
        "time_scale": design.time_scale,
        "area_parts": design.area_parts,
    }


def _classes_state(classes: ClassDesign) -> dict[str, Any]:
    formula = classes.formula
    return {"text": formula.text, "covariance": formula.covariance, "matrix": _matrix_state(classes.matrix)}


def _matrix_state(matrix: Matrix) -> dict[str, Any]:
    return {
        "columns": matrix.names,
        "levels": matrix.levels,
        "memories": [asdict(each.memory) for each in matrix.factors],
    }


def _cohort_state(cohort: Cohort) -> dict[str, Any]:
    def plain(frame: pd.DataFrame) -> dict[str, Array]:
        return {name: encoded(values) for name, values in frame.items()}

    names = ("weights", "visit_subject", "visit_time", "responses", "left_out", "clusters", "cluster_name")
    tables = {
        "spell_columns": plain(cohort.spell_columns),
        "visit_columns": plain(cohort.visit_columns),
        "memberships": plain(cohort.memberships),
    }
    rows: dict[str, Any] = {"spells": asdict(cohort.spells), "history": cohort.history._asdict()}
    rows["weight_type"] = cohort.weight_type.name
    return {"ids": _ids_state(cohort.ids), **rows, **{name: getattr(cohort, name) for name in names}, **tables}


def _ids_state(ids: pd.Index) -> Any:
    """Ids with their type, if NumPy has it. Any others but numbers become text."""
    if not isinstance(ids.dtype, np.dtype) or ids.dtype.kind not in TYPED_IDS:
        return [each if isinstance(each, int | float) else str(each) for each in ids]
    return {"type": ids.dtype.name, "values": ids.to_numpy().astype(float if ids.dtype.kind == "f" else np.int64)}

"""What a saved fit holds.

The keys written here are the file format. To change one, raise `container.FORMAT_VERSION` and add a migration.
"""

import re
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.formulas.expressions import parse
from ltrc_pp.formulas.terms import sides
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.structure import Structure


def to_state(results: Results, data: bool) -> dict[str, Any]:
    """A fit as nested plain values, with or without the subjects' data."""
    fitted, record, data = results.fitted, results.verdict, data and results.has_data
    if not data:  # the notes on rows that were left out name subjects
        notes = [re.sub(r" \(ids .*\)", "", note, flags=re.DOTALL) for note in record.counts.left_out]
        record = replace(record, counts=replace(record.counts, left_out=notes))
    state = model_state(fitted) | {
        "record": asdict(record),
        "information": asdict(results.information),
        "sandwich": results.sandwich._asdict(),
        "fingerprints": results.fingerprints,
    }
    if data:
        state["data"] = {
            "cohort": _cohort_state(results.cohort),
            "resolution": results.maximum.resolution,
            "points": len(results.maximum.rule),
            "x": results.maximum.x,
            "effects": results.effects,
        }
    return state


def model_state(fitted: FittedModel) -> dict[str, Any]:
    """The model and its estimates, which a saved bootstrap holds too."""
    state = {
        "design": _design_state(fitted.design, fitted.structure),
        "conditional": fitted.conditional,
        "bases": [basis._asdict() for basis in fitted.bases],
        "grid": asdict(fitted.grid),
        "at_risk": fitted.at_risk,
        "follow_up": fitted.follow_up._asdict(),
        "scaling": {name: getattr(fitted.scaling, name) for name in ("origin", "matrix", "mixing", "sizes")},
        "x": fitted.x,
    }
    if prior := fitted.prior:
        terms = [
            {"label": label, "entries": entries, "distribution": own.distribution, "parameters": dict(own.parameters)}
            for label, entries, own, _ in prior.terms
        ]
        state["prior"] = {"terms": terms, "eta": prior.eta}
    return state


def _design_state(design: Design, structure: Structure) -> dict[str, Any]:
    formulas, families = design.formulas, [marker.family for marker in structure.markers]
    terms = [factor for cause in formulas.causes for term in cause.terms for factor in term]
    lefts = [parse(sides(cause.text, "")[0]) for cause in formulas.causes]
    used = {name for each in [*formulas.expressions, *terms, *lefts] for name in each.names}
    return {
        "longitudinal": {marker.name: marker.text for marker in formulas.markers},
        "survival": {cause.name: cause.text for cause in formulas.causes},
        "time": formulas.time,
        "independent": formulas.independent,
        "heavy": structure.heavy,
        "constants": {name: value for name, value in formulas.context.items() if name in used and not callable(value)},
        "families": [own.name if is_built_in(own) else None for own in families],
        "family_parameters": [own.parameters for own in families],
        "associations": {each.name: each.needs for each in structure.associations},
        "markers": [[_matrix_state(matrix) for matrix in marker.matrices] for marker in design.markers],
        "causes": [
            {
                "matrix": _matrix_state(own.covariates),
                "strata": own.strata,
                "baseline": own.baselines[0].name,
                "baselines": [asdict(each) for each in own.baselines],
            }
            for own in design.causes
        ],
        "memories": [asdict(each.memory) for each in formulas.outside_terms],
        "kinds": design.kinds,
        "time_scale": design.time_scale,
    }


def _matrix_state(matrix: Matrix) -> dict[str, Any]:
    return {
        "columns": matrix.names,
        "levels": matrix.levels,
        "memories": [asdict(each.memory) for each in matrix.factors],
    }


def _cohort_state(cohort: Cohort) -> dict[str, Any]:
    def plain(frame: pd.DataFrame) -> dict[str, Array]:
        return {
            name: values.cat.codes.to_numpy() if values.dtype == "category" else values.to_numpy(float, na_value=np.nan)
            for name, values in frame.items()
        }

    ids = cohort.ids.to_numpy() if cohort.ids.dtype.kind in "if" else [str(each) for each in cohort.ids]
    names = ("weights", "visit_subject", "visit_time", "responses", "left_out")
    tables = {"spell_columns": plain(cohort.spell_columns), "visit_columns": plain(cohort.visit_columns)}
    rows = {"spells": asdict(cohort.spells), "history": cohort.history._asdict()}
    return {"ids": ids, **rows, **{name: getattr(cohort, name) for name in names}, **tables}

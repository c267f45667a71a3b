"""What a saved fit holds, and how it is put together again.

The keys written here are the file format. To change one, raise `container.FORMAT_VERSION` and migrate older files.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.design.baselines import BASELINES
from ltrc_pp.design.blocks import Basis
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.rows import Grid, Resolution
from ltrc_pp.em.estimate import Estimate, Iteration
from ltrc_pp.em.objective import Objective, one_blas_thread
from ltrc_pp.em.points import Rule, unadapted
from ltrc_pp.em.scaling import Scaling
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.formulas import PATHS, Formulas, read_formulas
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.parallel import available_threads
from ltrc_pp.inference.record import Counts, Record
from ltrc_pp.models.assembly import Problem, assemble
from ltrc_pp.models.associations import needs_of, read_associations
from ltrc_pp.models.families import FAMILIES, Family
from ltrc_pp.models.structure import Structure, structure_of


@dataclass(frozen=True)
class Saved:
    """A fit's parts. The last three are absent when the subjects' data were left out."""

    fitted: Fitted
    record: Record
    information: Information
    sandwich: Array
    fingerprints: Mapping[str, str]
    problem: Problem | None = None
    estimate: Estimate | None = None
    effects: Array | None = None


@dataclass(frozen=True)
class UserCode:
    """What the caller supplies on loading, since a file never holds code of its own."""

    trusted: bool
    family: Mapping[str, Family]
    associations: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]


def to_state(saved: Saved) -> dict[str, Any]:
    """A fit as nested plain values."""
    fitted, record, scaling = saved.fitted, saved.record, saved.fitted.scaling
    if saved.problem is None:  # the notes on rows that were left out name subjects
        notes = [re.sub(r" \(ids .*\)", "", note) for note in record.counts.left_out]
        record = replace(record, counts=replace(record.counts, left_out=notes))
    state = {
        "design": _design_state(fitted.design, fitted.structure),
        "conditional": fitted.conditional,
        "bases": [basis._asdict() for basis in fitted.bases],
        "grid": asdict(fitted.grid),
        "at_risk": fitted.at_risk,
        "scaling": {name: getattr(scaling, name) for name in ("origin", "matrix", "mixing", "sizes")},
        "x": fitted.x,
        "record": asdict(record),
        "information": asdict(saved.information),
        "sandwich": saved.sandwich,
        "fingerprints": saved.fingerprints,
    }
    if saved.problem is not None and saved.estimate is not None:
        state["data"] = {
            "cohort": _cohort_state(saved.problem.study.cohort),
            "resolution": saved.estimate.resolution,
            "rule": saved.estimate.quadrature.points.rule._asdict(),
            "x": saved.estimate.x,
            "effects": saved.effects,
        }
    return state


def from_state(state: Mapping[str, Any], code: UserCode) -> Saved:
    """The fit that `to_state` described."""
    design, structure = _design(state["design"], code)
    scaling, bases = Scaling(structure, **state["scaling"]), tuple(Basis(**basis) for basis in state["bases"])
    fitted = Fitted(design, state["conditional"], bases, Grid(**state["grid"]), state["at_risk"], scaling, state["x"])
    parts = {
        "counts": Counts(**state["record"]["counts"]),
        "history": [Iteration(*row) for row in state["record"]["history"]],
    }
    record = Record(**state["record"] | parts)
    saved = Saved(fitted, record, Information(**state["information"]), state["sandwich"], state["fingerprints"])
    if (data := state.get("data")) is None:
        return saved
    cohort, resolution = _cohort(data["cohort"], design), Resolution(*data["resolution"])
    problem = assemble(structure, design, cohort, fitted.conditional)
    layout, scale = problem.study.layout(resolution), cohort.weights.mean()
    points = unadapted(len(layout.sign), Rule(**data["rule"]))
    with one_blas_thread():
        objective = Objective(layout, scaling, cohort.weights / scale, points, available_threads()).adapted(data["x"])
    estimate = Estimate(objective, data["x"], record.log_likelihood / scale, (), resolution)
    return replace(saved, problem=problem, estimate=estimate, effects=data["effects"])


def _design_state(design: Design, structure: Structure) -> dict[str, Any]:
    formulas = design.formulas
    used = {name for each in formulas.expressions for name in each.names}
    return {
        "longitudinal": {marker.name: marker.text for marker in formulas.markers},
        "survival": {cause.name: cause.text for cause in formulas.causes},
        "time": formulas.time,
        "constants": {name: value for name, value in formulas.context.items() if name in used and not callable(value)},
        "families": [
            own.name if type(own) in FAMILIES.values() else None for own in (m.family for m in structure.markers)
        ],
        "family_parameters": [marker.family.parameters for marker in structure.markers],
        "associations": {each.name: each.needs for each in structure.associations},
        "markers": [[_matrix_state(matrix) for matrix in marker.matrices] for marker in design.markers],
        "causes": [
            {
                "matrix": _matrix_state(own.covariates),
                "strata": own.strata,
                "knots": [each.knots for each in own.baselines],
            }
            for own in design.causes
        ],
        "baseline": design.causes[0].baselines[0].name,
        "kinds": design.kinds,
        "time_scale": design.time_scale,
    }


def _design(state: Mapping[str, Any], code: UserCode) -> tuple[Design, Structure]:
    associations = read_associations(
        {name: own for name, own in code.associations.items() if name in state["associations"]}
    )
    for name, needs in state["associations"].items():
        if needs_of(associations).get(name) != tuple(needs):
            raise FormulaError(
                f"The fit uses '{name}', a function of {', '.join(needs)}. Pass it to load() in `associations`."
            )
    context = {**code.context, **state["constants"]}
    formulas = read_formulas(
        state["longitudinal"], state["survival"], state["time"], list(state["associations"]), context
    )
    if not code.trusted:
        _refuse_unlisted(formulas, {name for name in code.context if name not in state["constants"]})
    markers, families = [], []
    for formula, saved, name, parameters in zip(
        formulas.markers, state["markers"], state["families"], state["family_parameters"]
    ):
        parts = [formula.fixed, *(bracket.terms for bracket in formula.random)]
        matrices = [_matrix(untrained(terms, context), own, state) for terms, own in zip(parts, saved)]
        markers.append(MarkerDesign(formula, matrices[0], tuple(matrices[1:])))
        family = FAMILIES[name]() if name else code.family.get(formula.name)
        if family is None or family.parameters != tuple(parameters):
            raise FormulaError(f"Marker '{formula.name}' has a family of your own. Pass it to load() in `family`.")
        families.append(family)
    causes = [
        CauseDesign(
            cause,
            _matrix(untrained(cause.terms, context, cause.marker_terms), own["matrix"], state),
            tuple(own["strata"]),
            tuple(BASELINES[state["baseline"]](tuple(knots)) for knots in own["knots"]),
        )
        for cause, own in zip(formulas.causes, state["causes"])
    ]
    design = Design(
        formulas, tuple(markers), tuple(causes), needs_of(associations), state["kinds"], state["time_scale"]
    )
    return design, structure_of(design, families, associations)


def _refuse_unlisted(formulas: Formulas, own: set[str]) -> None:
    for each in formulas.expressions:
        # formulaic reads quotes by rules of its own, so text that the two could read differently is refused too.
        unclear = each.names != [each.text] and re.search(r"""[\\#\n]|'''|\"\"\"""", each.text) is not None
        unclear |= each.names != [each.text] and "`" in each.text and _quotes_overlap(each.text)
        if unclear or not expressions.is_listed(each, own - set(PATHS)):
            raise FormulaError(
                f"The saved formula has the term '{each.text}', which goes beyond the fixed list of operators and "
                "functions, and would be run as Python code. If you trust the file, load it with trusted=True."
            )


def _quotes_overlap(text: str) -> bool:
    quoted = re.findall(r"""`[^`]*`|'[^']*'|"[^"]*\"""", text)
    return any(re.search(r"""[`'"]""", part[1:-1]) for part in quoted)


def _matrix_state(matrix: Matrix) -> dict[str, Any]:
    levels = {text: own["categories"] for text, (_, own) in matrix.spec.encoder_state.items() if "categories" in own}
    return {"columns": matrix.names, "transforms": matrix.spec.transform_state, "levels": levels}


def _matrix(matrix: Matrix, saved: Mapping[str, Any], state: Mapping[str, Any]) -> Matrix:
    """Hand a matrix its learned state, and let it work out its columns again on one made-up row."""
    levels = {text: (Factor.Kind.CATEGORICAL, {"categories": own}) for text, own in saved["levels"].items()}
    matrix = replace(matrix, spec=matrix.spec.update(transform_state=saved["transforms"], encoder_state=levels))
    kinds = {name: state["kinds"].get(name, "number") for name in matrix.variables}
    matrix = matrix.restored({name: _column(np.ones(1) * isinstance(kind, str), kind) for name, kind in kinds.items()})
    if matrix.names != saved["columns"]:
        raise FormulaError(f"The saved columns {saved['columns']} came out as {matrix.names} with this formulaic.")
    return matrix


def _cohort_state(cohort: Cohort) -> dict[str, Any]:
    def plain(frame: pd.DataFrame) -> dict[str, Array]:
        return {
            name: values.cat.codes.to_numpy() if values.dtype == "category" else values.to_numpy(float, na_value=np.nan)
            for name, values in frame.items()
        }

    ids = cohort.ids.to_numpy() if cohort.ids.dtype.kind in "if" else [str(each) for each in cohort.ids]
    arrays = {
        name: getattr(cohort, name)
        for name in ("cause", "weights", "visit_subject", "visit_time", "responses", "left_out")
    }
    tables = {"spell_columns": plain(cohort.spell_columns), "visit_columns": plain(cohort.visit_columns)}
    return {"ids": ids, "spells": asdict(cohort.spells), **arrays, **tables}


def _cohort(state: Mapping[str, Any], design: Design) -> Cohort:
    def frame(columns: Mapping[str, Array], length: int) -> pd.DataFrame:
        own = {name: _column(values, design.kinds[name]) for name, values in columns.items()}
        flags = {name: pd.array(columns[name], dtype="boolean") for name in own if design.kinds[name] == "flag"}
        return pd.DataFrame(own | flags, pd.RangeIndex(length))

    parts = {
        "ids": pd.Index(state["ids"], name=design.formulas.group),
        "spells": Spells(**state["spells"]),
        "spell_columns": frame(state["spell_columns"], len(state["spells"]["subject"])),
        "visit_columns": frame(state["visit_columns"], len(state["visit_time"])),
        "responses": tuple(state["responses"]),
        "left_out": tuple(state["left_out"]),
    }
    return Cohort(**{**state, **parts})


def _column(values: Array, kind: str | list[Any]) -> Any:
    if isinstance(kind, list):
        return pd.Categorical.from_codes(values.astype(int), kind)
    return values.astype(bool if kind == "flag" else float)

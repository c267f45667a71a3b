"""Putting a saved fit together again. The file may come from a stranger, so all that it says is checked first.

This reads the current format. `migrations` brings an older one up to it.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import decoded
from ltrc_pp.data.counting import History
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.design import Design
from ltrc_pp.design.echoes import Echoes
from ltrc_pp.design.follow_up import FollowUp
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.rows import Grid, Resolution
from ltrc_pp.design.truncation import TRUNCATIONS
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.inference.classes import ClassRecord
from ltrc_pp.inference.code_record import changed_functions
from ltrc_pp.inference.comparison import ChiSquareTest, chi_square
from ltrc_pp.inference.entry import ALL_MARKERS
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.sandwich import Sandwich
from ltrc_pp.inference.status import Counts, LikelihoodChoice, Status
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Expansion, Groups, Laplace
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import first_with, ladder
from ltrc_pp.maximization.estimate import Iteration, Maximum
from ltrc_pp.models.assembly import assemble
from ltrc_pp.models.families import Family
from ltrc_pp.models.log_prior import LogPrior, PriorTerm
from ltrc_pp.models.parameters.prior import JointNormal, Prior
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure, structure_of
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.storage import container, migrations, shapes
from ltrc_pp.storage.draws import saved_draws
from ltrc_pp.storage.loading_design import saved_design, saved_formulas
from ltrc_pp.storage.saving import TYPED_IDS
from ltrc_pp.storage.user_code import UserCode


def open_fit(path: str | os.PathLike[str], code: UserCode) -> Results:
    """Read a fit, or refuse the file by name."""
    version, state = container.read(path)
    if "bootstrap" in state:
        raise DataError(f"'{path}' holds a bootstrap, and no whole fit. Open it with load_bootstrap().")
    with _refusing(path):
        fitted = _fitted_model(state, version, code)
        if "data" in state:
            results = _results_with_data(fitted, state, version)
        else:
            results = _results_without_data(fitted, state)
        _restore_inference(results, state)
        shapes.check_results(results)
        _require_same_code(results.fitted, state)
        if "draws" in state:
            results.saved_draws = saved_draws(state["draws"])
        return results


def open_bootstrap(path: str | os.PathLike[str], code: UserCode) -> tuple[FittedModel, dict[str, Any]]:
    """Read a bootstrap's model and its own state, or refuse the file by name."""
    version, state = container.read(path)
    if "bootstrap" not in state:
        raise DataError(f"'{path}' holds no bootstrap. Open a fit with load().")
    with _refusing(path):
        fitted = _fitted_model(state, version, code)
        shapes.check_bootstrap(fitted, state["bootstrap"])
        _require_same_code(fitted, state)
        return fitted, state["bootstrap"]


@contextmanager
def _refusing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong with a file's contents into an error that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except FormulaError as error:
        raise FormulaError(f"'{path}' cannot be loaded. {error}") from error
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"'{path}' is damaged: it does not hold a whole fit.") from error


def _require_same_code(fitted: FittedModel, state: Mapping[str, Any]) -> None:
    changed = changed_functions(fitted, state["code"])
    if changed:
        raise FormulaError(
            f"With the code that was passed, {changed[0]} is not what it was in the fit. Pass the code that the model "
            "was made with, and give all that it reads, such as a loop's variable, the value that it had then."
        )


def _fitted_model(state: dict[str, Any], version: int, code: UserCode) -> FittedModel:
    """The model and its estimates. The state is brought up to the current format on the way."""
    migrations.add_missing_entries(state, version)
    saved = state["design"]
    associations = code.find_associations(saved["associations"])
    family_of = partial(_family_of, _families(saved, code))
    curves = {name: code.find_curve(name, arguments) for name, arguments in saved["curves"].items()}
    processes = {name: code.find_process(name, parameters) for name, parameters in saved["processes"].items()}
    factors = code.find_factors(saved["factors"])
    formulas = saved_formulas(saved, code, associations, family_of, curves, processes=processes, factors=factors)
    migrations.upgrade(state, version, formulas)

    design = saved_design(saved, formulas, code)
    distribution = code.find_distribution(saved, len(design.random_names))
    structure = structure_of(
        design, family_of, associations, distribution, curves, own_factors=factors, processes=processes
    )
    groups = Groups()
    if "groups" in state:
        groups = Laplace(design=design.groups, at=Expansion(**state["groups"]))
    echoes = Echoes(**state["follow_up"]["echoes"])
    return FittedModel(
        design=design,
        truncation=TRUNCATIONS[state["likelihood"]],
        bases=tuple(Basis(**basis) for basis in state["bases"]),
        grid=Grid(**state["grid"]),
        at_risk=state["at_risk"],
        events=state["events"],
        follow_up=FollowUp(**state["follow_up"] | {"echoes": echoes}),
        scaling=Scaling(structure, **state["scaling"]),
        x=state["x"],
        prior=_log_prior(state["prior"], structure) if "prior" in state else None,
        groups=groups,
        competing=state["competing"],
    )


def _families(saved: Mapping[str, Any], code: UserCode) -> dict[str, Family | None]:
    """Each marker's family; None for a user's own that was not passed."""
    families = {}
    by_marker = zip(saved["longitudinal"], saved["families"], saved["family_parameters"], strict=True)
    for marker, name, parameters in by_marker:
        families[marker] = code.find_family(marker, name, parameters)
    return families


def _family_of(families: Mapping[str, Family | None], marker: str) -> Family:
    family = families[marker]
    if family is None:
        raise FormulaError(f"Marker '{marker}' has a family of your own. Pass it to load() in `family`.")
    return family


def _log_prior(saved: Mapping[str, Any], structure: Structure) -> LogPrior:
    terms = []
    for term in saved["terms"]:
        joint = None if term["joint"] is None else JointNormal(**term["joint"])
        prior = Prior(term["distribution"], dict(term["parameters"]), joint)
        terms.append(PriorTerm(term["label"], term["entries"], prior))
    return LogPrior(structure.table, tuple(terms), float(saved["eta"]))


def _results_without_data(fitted: FittedModel, state: Mapping[str, Any]) -> Results:
    results = Results(fitted, _status(state["record"]), fitted_data=None)
    results.stretch_covariance = state["stretch_covariance"]
    return results


def _results_with_data(fitted: FittedModel, state: Mapping[str, Any], version: int) -> Results:
    data = state["data"]
    cohort = _cohort(data["cohort"], fitted.design)
    shapes.check_data(fitted, cohort, data)
    fitted = migrations.recover_from_data(fitted, cohort, version)
    resolution = Resolution(*data["resolution"])
    lay_out = partial(_maximum, fitted, cohort, resolution, points=data["points"], x=data["x"])
    results = Results(fitted, _status(state["record"]), fitted_data=lay_out)
    results.effects = data["effects"]
    if fitted.design.classes:
        results.class_shares = data["class_shares"]
    return results


def _restore_inference(results: Results, state: Mapping[str, Any]) -> None:
    """Set the covariances and tests, which a new fit would compute from its data when they are first asked for."""
    results.information = Information(**state["information"])
    results.sandwich = Sandwich(**state["sandwich"])
    results.corrects_sandwich = results.sandwich.is_corrected
    results.fingerprints = state["fingerprints"]
    if state["entry_tests"] is not None:
        results.entry_tests = _entry_tests(state["entry_tests"])


def _entry_tests(saved: Mapping[str, Any]) -> dict[str, ChiSquareTest]:
    """The tests for entry time: none, or one for each marker and one for all of them."""
    if saved:
        shapes.require(ALL_MARKERS in saved and len(saved) > 1, "tests")
    tests = {}
    for name, (statistic, df, *_) in saved.items():
        tests[name] = chi_square(float(statistic), int(df))
    return tests


def _status(saved: dict[str, Any]) -> Status:
    choice = None
    if saved["choice"] is not None:
        choice = LikelihoodChoice(*map(float, saved["choice"]))
    parts: dict[str, Any] = {
        "counts": Counts(**saved["counts"]),
        "history": [Iteration(*row) for row in saved["history"]],
        "classes": ClassRecord(**saved["classes"]),
        "choice": choice,
    }
    return Status(**saved | parts)


def _maximum(fitted: FittedModel, cohort: Cohort, resolution: Resolution, points: int, x: Array) -> Maximum:
    """Lay the subjects' data out again, which is put off until something needs them."""
    study = assemble(fitted.structure, fitted.design, cohort, fitted.truncation)
    study = replace(study, prior=fitted.prior)
    layout = study.layout(resolution)
    case_weights = cohort.weights / cohort.weights.mean()

    rules = ladder(fitted.structure)
    rule = rules[first_with(points, rules)]

    with one_blas_thread():
        first_points = unadapted(len(layout.sign), rule)
        objective = Objective(layout, fitted.scaling, case_weights, first_points, threads=available_threads())
        objective = replace(objective, groups=fitted.groups, cells=study.cells)
        return Maximum(study, adapted(objective, x), x, value=np.nan)


def _cohort(saved: dict[str, Any], design: Design) -> Cohort:
    memberships = {}
    for grouping, codes in saved["memberships"].items():
        memberships[grouping] = decoded(codes, list(design.group_levels[grouping]))
    parts = {
        "ids": _ids(saved["ids"]).rename(design.formulas.id),
        "causes": design.formulas.causes,
        "spells": Spells(**saved["spells"]),
        "history": History(**saved["history"]),
        "seen_states": None if saved["seen_states"] is None else SeenStates(**saved["seen_states"]),
        "further": tuple(FactorRows(**rows) for rows in saved["further"]),
        "spell_columns": _covariates(saved["spell_columns"], design, rows=len(saved["spells"]["subject"])),
        "visit_columns": _covariates(saved["visit_columns"], design, rows=len(saved["visit_time"])),
        "memberships": pd.DataFrame(memberships),
        "responses": tuple(saved["responses"]),
        "visit_part": None if saved["visit_part"] is None else _labels(**saved["visit_part"]),
        "part_labels": None if saved["part_labels"] is None else _ids(saved["part_labels"]),
        "shared_covariates": design.shared_covariates,
        "left_out": tuple(saved["left_out"]),
        "weight_type": WEIGHT_TYPES[saved["weight_type"]],
        "class_column": design.formulas.class_column,
    }
    return Cohort(**saved | parts)


def _labels(levels: list[str], codes: Array) -> Array:
    return np.array(levels, dtype=str)[codes]


def _covariates(saved: Mapping[str, Array], design: Design, rows: int) -> pd.DataFrame:
    columns = {name: decoded(values, design.kinds[name]) for name, values in saved.items()}
    return pd.DataFrame(columns, pd.RangeIndex(rows))


def _ids(saved: Any) -> pd.Index:
    if not isinstance(saved, Mapping):
        return pd.Index(saved)
    dtype = np.dtype(saved["type"])
    shapes.require(dtype.kind in TYPED_IDS, "subjects")
    return pd.Index(saved["values"].astype(dtype))

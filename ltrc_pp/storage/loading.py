"""Putting a saved fit together again. The file may come from a stranger, so all that it says is checked first."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import decoded
from ltrc_pp.data.counting import History
from ltrc_pp.data.events import KINDS
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import read_origin
from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.areas import AREA_PARTS
from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, check_design, learn_strata
from ltrc_pp.design.echoes import Echoes, echoes_of
from ltrc_pp.design.entry import EntryBasis, EntryDesign
from ltrc_pp.design.follow_up import FollowUp, follow_up_of
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.penalties import Weighting
from ltrc_pp.design.rows import Grid, Resolution, event_grid
from ltrc_pp.design.smooths import Smooth, smooths_of
from ltrc_pp.design.truncation import TRUNCATIONS
from ltrc_pp.errors import DataError, FormulaError, some
from ltrc_pp.formulas.expressions import Expression, Memory, keeps_to_list
from ltrc_pp.formulas.formulas import Formulas, read_formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.inference.classes import ClassRecord
from ltrc_pp.inference.code_record import changed_functions
from ltrc_pp.inference.comparison import chi_square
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
from ltrc_pp.integration.rules import ladder
from ltrc_pp.maximization.estimate import Iteration, Maximum
from ltrc_pp.models.assembly import assemble
from ltrc_pp.models.associations import Association, needs_of, read_associations
from ltrc_pp.models.baselines import BASELINES, as_form
from ltrc_pp.models.baselines.parametric import Baseline
from ltrc_pp.models.curves import BUILT_IN_CURVES, Curve, OwnCurve, read_curves
from ltrc_pp.models.effects import EFFECT_DISTRIBUTIONS, as_distribution, read_distribution
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.own import RandomEffects
from ltrc_pp.models.families import FAMILIES, Family, as_family, is_built_in, traits
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.log_prior import LogPrior, PriorTerm
from ltrc_pp.models.own_code import with_frozen_context
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import parameter_state
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure, structure_of
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.storage import container, migrations, shapes
from ltrc_pp.storage.saving import TYPED_IDS


@dataclass(frozen=True)
class UserCode:
    """What the caller supplies on loading, since a file never holds code of its own."""

    trusted: bool
    family: str | Family | Mapping[str, str | Family]
    associations: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]
    baseline: str | Baseline | Mapping[str, str | Baseline] | None = None
    random_effects: str | RandomEffects | None = None
    curves: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse a wrong argument now, or it would look like a fault of the file."""
        for own in self.family.values() if isinstance(self.family, Mapping) else [self.family]:
            as_family(own)
        if not isinstance(self.associations, Mapping) or not isinstance(self.context, Mapping):
            raise TypeError("`associations` and `context` are dicts by name, as for JointModel.")
        read_associations(self.associations)
        read_curves(self.curves)
        for each in self.baseline.values() if isinstance(self.baseline, Mapping) else [self.baseline or "step"]:
            as_form(each)
        read_distribution(self.random_effects or "normal")

    def form(self, cause: str, name: str | None) -> BaselineForm:
        """A cause's form of baseline: the one that a file names, or else the user's own."""
        if name is not None:
            return BASELINES[name]
        baseline = self.baseline.get(cause) if isinstance(self.baseline, Mapping) else self.baseline
        if not isinstance(baseline, Baseline):
            raise FormulaError(f"'{cause}' has a baseline of your own. Pass it to load() in `baseline`.")
        return as_form(baseline)

    def distribution(self, state: Mapping[str, Any], size: int) -> Distribution:
        """The distribution of the random effects: the one that a file names, or else the user's own."""
        if state["random_effects"] is not None:
            return EFFECT_DISTRIBUTIONS[state["random_effects"]](size)
        distribution = as_distribution(read_distribution(self.random_effects or "normal"), size)
        saved = list(state["random_parameters"])
        if not distribution.has_own_code or parameter_state(distribution.parameters) != saved:
            raise FormulaError(
                f"The random effects have a distribution of your own, with {some(saved) if saved else 'no parameter'}. "
                "Pass it to load() in `random_effects`."
            )
        return distribution

    def curve(self, name: str, arguments: Sequence[str] | None) -> Curve:
        """A built-in curve, or the user's own if a file gives its arguments."""
        if arguments is None:
            return BUILT_IN_CURVES[name]
        # In earlier releases an argument that functools.partial had fixed was a parameter too.
        written = inspect.signature(self.curves[name]).parameters if name in self.curves else {}
        if not written or tuple(arguments) not in (tuple(written), tuple(open_arguments(self.curves[name]))):
            raise FormulaError(f"The fit uses the curve {name}({', '.join(arguments)}). Pass it to load() in `curves`.")
        return OwnCurve.of(name, self.curves[name], {argument: written[argument].default for argument in arguments})

    def own_family(self, marker: str) -> Family | None:
        """The family of the user's own that was passed for a marker, if any."""
        family = self.family.get(marker) if isinstance(self.family, Mapping) else self.family
        return OwnFamily(family) if isinstance(family, Family) and not is_built_in(family) else None


def open_fit(path: str | os.PathLike[str], code: UserCode) -> Results:
    """Read a fit, or refuse the file by name."""
    version, state = container.read(path)
    if "bootstrap" in state:
        raise DataError(f"'{path}' holds a bootstrap, and no whole fit. Open it with load_bootstrap().")
    with _refusing(path):
        results = _results(_fitted(state, version, code), state, version)
        _require_same_code(results.fitted, state)
        return results


def open_bootstrap(path: str | os.PathLike[str], code: UserCode) -> tuple[FittedModel, dict[str, Any]]:
    """Read a bootstrap's model and its own state, or refuse the file by name."""
    version, state = container.read(path)
    if "bootstrap" not in state:
        raise DataError(f"'{path}' holds no bootstrap. Open a fit with load().")
    with _refusing(path):
        shapes.check_bootstrap(fitted := _fitted(state, version, code), state["bootstrap"])
        _require_same_code(fitted, state)
        return fitted, state["bootstrap"]


def _require_same_code(fitted: FittedModel, state: Mapping[str, Any]) -> None:
    if changed := changed_functions(fitted, state["code"]):
        raise FormulaError(
            f"With the code that was passed, {changed[0]} is not what it was in the fit. Pass the code that the model "
            "was made with, and give all that it reads, such as a loop's variable, the value that it had then."
        )


@contextmanager
def _refusing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except FormulaError as error:
        raise FormulaError(f"'{path}' cannot be loaded. {error}") from error
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"'{path}' is damaged: it does not hold a whole fit.") from error


def _fitted(state: dict[str, Any], version: int, code: UserCode) -> FittedModel:
    """The model. The state is brought up to the current format on the way."""
    associations = _associations(state["design"]["associations"], code)
    families = _families(state["design"], code)
    curves = {name: code.curve(name, own) for name, own in state["design"].get("curves", {}).items()}
    formulas = _formulas(state["design"], code, associations, families, curves)
    migrations.upgrade(state, version, formulas)
    design = _design(state["design"], formulas, code)
    distribution = code.distribution(state["design"], len(design.random_names))
    structure = structure_of(design, partial(_family, families), associations, distribution, curves)
    return FittedModel(
        design,
        TRUNCATIONS[state["likelihood"]],
        tuple(Basis(**basis) for basis in state["bases"]),
        Grid(**state["grid"]),
        state["at_risk"],
        state["events"],
        FollowUp(**state["follow_up"] | {"echoes": Echoes(**state["follow_up"]["echoes"])}),
        Scaling(structure, **state["scaling"]),
        state["x"],
        _prior(state["prior"], structure) if "prior" in state else None,
        Laplace(design=design.groups, at=Expansion(**state["groups"])) if "groups" in state else Groups(),
        state["competing"],
    )


def _results(fitted: FittedModel, state: dict[str, Any], version: int) -> Results:
    design, formulas, data = fitted.design, fitted.design.formulas, state.get("data")
    history, counts = [Iteration(*row) for row in state["record"]["history"]], Counts(**state["record"]["counts"])
    parts = {"counts": counts, "history": history, "classes": ClassRecord(**state["record"].get("classes", {}))}
    choice = state["record"].get("choice")
    parts["choice"] = None if choice is None else LikelihoodChoice(*map(float, choice))
    record, reopen = Status(**state["record"] | parts), None
    if data is not None:
        shapes.check_data(fitted, cohort := _cohort(data["cohort"], design), data)
        # Older formats did not keep all of these, but their data give them.
        for cause in formulas.causes if version == 1 else ():
            learn_strata(formulas, cause, cohort)
        if version <= 4:
            events = np.bincount(event_grid(design, cohort)[1].place)
            fitted = replace(fitted, events=events, follow_up=follow_up_of(design, cohort))
        if version in (5, 6):
            fitted = replace(fitted, follow_up=fitted.follow_up._replace(echoes=echoes_of(formulas, cohort)))
        reopen = partial(_reopen, fitted, cohort, Resolution(*data["resolution"]), data["points"], data["x"])
    results = Results(fitted, record, reopen)
    results.information, results.sandwich = Information(**state["information"]), Sandwich(**state["sandwich"])
    results.corrects_sandwich = results.sandwich.is_corrected
    if data is None:
        results.stretch_covariance = state["stretch_covariance"]
    results.fingerprints = state["fingerprints"]
    if (tests := state.get("entry_tests")) is not None:  # a file of format 4 or earlier has none
        results.entry_tests = {name: chi_square(float(own[0]), int(own[1])) for name, own in tests.items()}
        shapes.require(not tests or (ALL_MARKERS in tests and len(tests) > 1), "tests")
    if data is not None:
        results.effects = data["effects"]
        if design.classes:
            results.class_shares = data["class_shares"]
    shapes.check_results(results)
    return results


def _reopen(fitted: FittedModel, cohort: Cohort, resolution: Resolution, points: int, x: Array) -> Maximum:
    """Lay the subjects' data out again, which is put off until something needs them."""
    study = replace(assemble(fitted.structure, fitted.design, cohort, fitted.truncation), prior=fitted.prior)
    rules = ladder(fitted.structure)
    layout, case = study.layout(resolution), cohort.weights / cohort.weights.mean()
    rule = next((each for each in rules if len(each) >= points), rules[-1])
    with one_blas_thread():
        objective = Objective(layout, fitted.scaling, case, unadapted(len(layout.sign), rule), available_threads())
        objective = replace(objective, groups=fitted.groups, cells=study.cells)
        return Maximum(study, adapted(objective, x), x, np.nan)


def _prior(state: Mapping[str, Any], structure: Structure) -> LogPrior:
    terms = tuple(
        PriorTerm(each["label"], each["entries"], Prior(each["distribution"], dict(each["parameters"])))
        for each in state["terms"]
    )
    return LogPrior(structure.table, terms, float(state["eta"]))


def _associations(saved: Mapping[str, Any], code: UserCode) -> tuple[Association, ...]:
    associations = read_associations({name: own for name, own in code.associations.items() if name in saved})
    for name, needs in saved.items():
        if needs_of(associations).get(name) != tuple(needs):
            raise FormulaError(
                f"The fit uses '{name}', a function of {', '.join(needs)}. Pass it to load() in `associations`."
            )
    return associations


def _formulas(
    state: Mapping[str, Any],
    code: UserCode,
    associations: tuple[Association, ...],
    families: Mapping[str, Family | None],
    curves: Mapping[str, Curve],
) -> Formulas:
    context, classes = {**code.context, **state["constants"]}, state.get("classes")
    formulas = read_formulas(
        state["longitudinal"] or None,
        state["survival"],
        state["time"],
        needs_of(associations),
        context,
        lambda name: traits(_family(families, name)),
        KINDS,
        state.get("independent"),
        state.get("id"),
        {name: own.signature for name, own in curves.items()},
        read_origin(state.get("origin")),
        *((classes["text"], classes["covariance"]) if classes else ()),
    )
    own = {name for name, value in context.items() if callable(value)}
    for each in [] if code.trusted else formulas.expressions:
        if not keeps_to_list(each.tree, own):
            raise FormulaError(
                f"The saved formula has the term '{each.text}', which goes beyond the fixed list of operators and "
                "functions, and would be run as Python code. If you trust the file, load it with trusted=True."
            )
    return with_frozen_context(formulas)


def _families(state: Mapping[str, Any], code: UserCode) -> dict[str, Family | None]:
    """Each marker's family; None for a user's own that was not passed."""
    families = {}
    for marker, name, parameters in zip(
        state["longitudinal"], state["families"], state["family_parameters"], strict=True
    ):
        family = FAMILIES[name]() if name else code.own_family(marker)
        families[marker] = family if family is not None and family.parameters == tuple(parameters) else None
    return families


def _family(families: Mapping[str, Family | None], marker: str) -> Family:
    if (family := families[marker]) is None:
        raise FormulaError(f"Marker '{marker}' has a family of your own. Pass it to load() in `family`.")
    return family


def _design(state: Mapping[str, Any], formulas: Formulas, code: UserCode) -> Design:
    kinds, context, markers, causes = state["kinds"], formulas.context, [], []
    saved = [*(each for own in state["markers"] for each in own), *(own["matrix"] for own in state["causes"])]
    saved += [*chain(*state.get("groups", ())), *([state["classes"]["matrix"]] if formulas.classes else [])]
    require_within(sum(len(each["columns"]) for each in saved), "columns", formulas.text)
    _remember(formulas.outside_terms, state["memories"])
    weightings, brackets = (chain(state.get(key, ()), repeat(())) for key in ("smooths", "groups"))

    def groups(formula: MarkerFormula | CauseFormula) -> tuple[Matrix, ...]:
        pairs = zip(formula.groups, next(brackets), strict=True)
        return tuple(_matrix(untrained(bracket.terms, context), own, kinds) for bracket, own in pairs)

    for formula, own in zip(formulas.markers, state["markers"], strict=True):
        matrices = [untrained(terms, context, formula.reads) for terms in formula.parts]
        matrices[0] = replace(matrices[0], skipped=formula.dropped)
        fixed, *random = (_matrix(matrix, each, kinds) for matrix, each in zip(matrices, own, strict=True))
        smooths = _weighted(smooths_of(fixed, formula.reads), next(weightings))
        markers.append(MarkerDesign(formula, fixed, tuple(random), smooths, groups(formula)))
    for cause, own in zip(formulas.causes, state["causes"], strict=True):
        matrix = _matrix(untrained(cause.terms, context, cause.reads, cause.after), own["matrix"], kinds)
        form = replace(code.form(cause.name, own["baseline"]), origin=cause.outcome.clock_start)
        baselines = map(form.restored, own["baselines"])
        smooths = _weighted(smooths_of(matrix, cause.reads, 1), next(weightings))
        causes.append(CauseDesign(cause, matrix, tuple(own["strata"]), tuple(baselines), smooths, groups(cause)))
    design = Design(formulas, tuple(markers), tuple(causes), kinds, state["time_scale"], state.get("group_levels", {}))
    shapes.require(type(state["area_parts"]) is int and state["area_parts"] in AREA_PARTS, "settings")
    design = replace(design, area_parts=state["area_parts"])
    if latent := formulas.classes:
        shapes.require(isinstance(levels := kinds[latent.name], list) and len(levels) == latent.count, "classes")
        matrix = _matrix(untrained(latent.terms, context), state["classes"]["matrix"], kinds)
        design = replace(design, classes=ClassDesign(latent, matrix, tuple(levels)))
    if saved_entry := state.get("entry"):
        design = design.with_entry(EntryDesign(**saved_entry | {"basis": EntryBasis(**saved_entry["basis"])}))
        shapes.check_entry(design)
    return check_design(design)


def _weighted(smooths: Sequence[Smooth], saved: Sequence[Sequence[float]]) -> tuple[Smooth, ...]:
    pairs = zip(smooths, saved, strict=True)
    return shapes.checked_smooths(tuple(replace(each, weighting=Weighting(*map(float, own))) for each, own in pairs))


def _remember(expressions: Sequence[Expression], memories: Sequence[Mapping[str, Any]]) -> None:
    for expression, memory in zip(expressions, memories, strict=True):
        shapes.require_small(memory)
        vars(expression.memory).update(vars(Memory(**memory)))


def _matrix(matrix: Matrix, saved: Mapping[str, Any], kinds: Mapping[str, Any]) -> Matrix:
    _remember(matrix.factors, saved["memories"])
    own = {name: kinds.get(name, "number") for name in matrix.variables}
    row = {name: _column(np.full(1, np.nan if kind == "number" else 0.0), kind) for name, kind in own.items()}
    matrix = matrix.restored(saved["levels"], row)
    if matrix.names != saved["columns"]:
        raise FormulaError(f"Its formula gives the columns {some(matrix.names)}, but it has {some(saved['columns'])}.")
    return matrix


def _cohort(state: Mapping[str, Any], design: Design) -> Cohort:
    def frame(columns: Mapping[str, Array], length: int) -> pd.DataFrame:
        own = {name: decoded(values, design.kinds[name]) for name, values in columns.items()}
        return pd.DataFrame(own, pd.RangeIndex(length))

    parts = {
        "ids": _ids(state["ids"]).rename(design.formulas.id),
        "causes": design.formulas.causes,
        "spells": Spells(**state["spells"]),
        "history": History(**state["history"]),
        "spell_columns": frame(state["spell_columns"], len(state["spells"]["subject"])),
        "visit_columns": frame(state["visit_columns"], len(state["visit_time"])),
        "memberships": pd.DataFrame(
            {name: decoded(own, list(design.group_levels[name])) for name, own in state.get("memberships", {}).items()}
        ),
        "responses": tuple(state["responses"]),
        "left_out": tuple(state["left_out"]),
        "weight_type": WEIGHT_TYPES[state["weight_type"]],
        "class_column": design.formulas.class_column,
    }
    return Cohort(**{**state, **parts})


def _ids(saved: Any) -> pd.Index:
    if not isinstance(saved, Mapping):
        return pd.Index(saved)
    shapes.require((kind := np.dtype(saved["type"])).kind in TYPED_IDS, "subjects")
    return pd.Index(saved["values"].astype(kind))


def _column(values: Array, kind: str | list[Any]) -> Any:
    return values.astype(bool) if kind == "flag" else decoded(values, kind)

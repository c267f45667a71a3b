"""Putting the formulas of a saved fit together again, with all that they learned from its data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltrc_pp.data.events import KINDS
from ltrc_pp.data.life_tables import LifeTable
from ltrc_pp.data.times import read_origin
from ltrc_pp.design.areas import AREA_PARTS
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.entry import EntryBasis, EntryDesign
from ltrc_pp.design.learning import check_design
from ltrc_pp.design.matrices import Matrix, untrained
from ltrc_pp.design.path_knots import Sampling
from ltrc_pp.design.penalties import Weighting
from ltrc_pp.design.smooths import Smooth, smooths_of
from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas.classes import ClassFormula
from ltrc_pp.formulas.expressions import Expression, Memory, keeps_to_list
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.panel import States
from ltrc_pp.formulas.reading import read_formulas
from ltrc_pp.models.associations import Association, needs_of
from ltrc_pp.models.curves import Curve
from ltrc_pp.models.factors.users import TracedFactor
from ltrc_pp.models.families import Family, traits
from ltrc_pp.models.own_code import with_frozen_context
from ltrc_pp.models.processes import ProcessForm
from ltrc_pp.storage import migrations, shapes
from ltrc_pp.storage.made_up_row import made_up_row
from ltrc_pp.storage.user_code import UserCode


def saved_formulas(
    saved: Mapping[str, Any],
    code: UserCode,
    associations: tuple[Association, ...],
    family_of: Callable[[str], Family],
    curves: Mapping[str, Curve],
    *,
    processes: Mapping[str, ProcessForm],
    factors: Sequence[TracedFactor],
) -> Formulas:
    """Read the formulas of a saved design, and refuse any that would run code unless the file is trusted."""
    life_tables = {name: LifeTable.restored(state) for name, state in saved["life_tables"].items()}
    context = {**code.context, **saved["constants"], **life_tables}
    classes = saved["classes"]
    formulas = read_formulas(
        saved["longitudinal"] or None,
        saved["survival"],
        time=saved["time"],
        associations=needs_of(associations),
        context=context,
        traits_of=lambda marker: traits(family_of(marker)),
        kinds=KINDS,
        independent=saved["independent"],
        id=saved["id"],
        curves={name: curve.signature for name, curve in curves.items()},
        origin=read_origin(saved["origin"]),
        classes=classes["text"] if classes else None,
        class_covariance=classes["covariance"] if classes else "common",
        processes={name: form.has_slope for name, form in processes.items()},
        part=saved["part"],
        correlated_errors=saved["correlated_errors"],
        states=_states(saved["states"]),
        factors=[factor.formula for factor in factors],
    )
    if not code.trusted:
        _require_only_listed_functions(formulas, context)
    return with_frozen_context(formulas)


def _states(saved: Mapping[str, Any] | None) -> States | None:
    if saved is None:
        return None
    return States(saved["column"], exact=saved["exact"], one_of=dict(saved["one_of"]), misread=dict(saved["misread"]))


def _require_only_listed_functions(formulas: Formulas, context: Mapping[str, Any]) -> None:
    passed_functions = {name for name, value in context.items() if callable(value)}
    for expression in formulas.expressions:
        if not keeps_to_list(expression.tree, passed_functions):
            raise FormulaError(
                f"The saved formula has the term '{expression.text}', which goes beyond the fixed list of operators "
                "and functions, and would be run as Python code. If you trust the file, load it with trusted=True."
            )


def saved_design(saved: Mapping[str, Any], formulas: Formulas, code: UserCode) -> Design:
    """The design that these formulas had on the fitted data."""
    require_within(_count_columns(saved), "columns", formulas.text)
    reader = _DesignReader(saved, formulas, code)
    reader.restore_memories(formulas.outside_terms, saved["memories"])
    shapes.require(len(saved["markers"]) == len(formulas.markers), "markers")
    shapes.require(len(saved["causes"]) == len(formulas.causes), "causes")
    shapes.require(type(saved["area_parts"]) is int and saved["area_parts"] in AREA_PARTS, "settings")
    design = Design(
        formulas=formulas,
        markers=tuple(reader.marker(index) for index in range(len(formulas.markers))),
        causes=tuple(reader.cause(index) for index in range(len(formulas.causes))),
        kinds=saved["kinds"],
        time_scale=saved["time_scale"],
        group_levels=saved["group_levels"],
        classes=reader.classes(formulas.classes) if formulas.classes else None,
        area_parts=saved["area_parts"],
        sampling=Sampling(**saved["sampling"]),
        clock_scales=tuple(ClockScale(*map(float, scale)) for scale in saved["clock_scales"]),
        spreads=tuple(map(float, saved["spreads"])),
        part_covariates=tuple(saved["part_covariates"]),
        shared_covariates=tuple(saved["shared_covariates"]),
        changing_at_visits=tuple(saved["changing_at_visits"]),
    )
    shapes.check_sampling(design)
    if saved["entry"]:
        basis = EntryBasis(**saved["entry"]["basis"])
        design = design.with_entry(EntryDesign(**saved["entry"] | {"basis": basis}))
        shapes.check_entry(design)
    return check_design(design)


def _count_columns(saved: Mapping[str, Any]) -> int:
    """How many columns all the matrices of a saved design say that they have."""
    matrices = [cause["matrix"] for cause in saved["causes"]]
    for of_formula in [*saved["markers"], *saved["groups"]]:
        matrices += of_formula
    if saved["classes"]:
        matrices.append(saved["classes"]["matrix"])
    return sum(len(matrix["columns"]) for matrix in matrices)


@dataclass(frozen=True)
class _DesignReader:
    """Builds the parts of a design. The saved "smooths" and "groups" list those of the markers, then of the causes."""

    saved: Mapping[str, Any]
    formulas: Formulas
    code: UserCode

    def marker(self, index: int) -> MarkerDesign:
        formula = self.formulas.markers[index]
        blanks = [untrained(terms, self.formulas.context, formula.reads) for terms in formula.term_lists]
        blanks[0] = replace(blanks[0], skipped=formula.dropped)
        fixed, *random = self._matrices(blanks, self.saved["markers"][index])
        return MarkerDesign(
            formula=formula,
            fixed=fixed,
            random=tuple(random[: len(formula.random)]),
            of_parts=tuple(random[len(formula.random) :]),
            smooths=_with_weights(smooths_of(fixed, formula.reads), self.saved["smooths"][index]),
            groups=self._groups(formula, self.saved["groups"][index]),
        )

    def cause(self, index: int) -> CauseDesign:
        formula = self.formulas.causes[index]
        saved_cause = self.saved["causes"][index]
        place = len(self.formulas.markers) + index
        blank = untrained(formula.terms, self.formulas.context, formula.reads, formula.after)
        covariates = self._matrix(blank, saved_cause["matrix"])
        form = self.code.find_baseline(formula.name, saved_cause["baseline"])
        form = replace(form, origin=formula.outcome.clock_start)
        smooths = smooths_of(covariates, formula.reads, skipped=1)  # the baseline replaces the intercept
        return CauseDesign(
            formula=formula,
            covariates=covariates,
            strata=tuple(saved_cause["strata"]),
            baselines=tuple(form.restored(baseline) for baseline in saved_cause["baselines"]),
            smooths=_with_weights(smooths, self.saved["smooths"][place]),
            groups=self._groups(formula, self.saved["groups"][place]),
        )

    def classes(self, formula: ClassFormula) -> ClassDesign:
        levels = self.saved["kinds"][formula.name]
        shapes.require(isinstance(levels, list) and len(levels) == formula.count, "classes")
        blank = untrained(formula.terms, self.formulas.context)
        matrix = self._matrix(blank, self.saved["classes"]["matrix"])
        return ClassDesign(formula, matrix, tuple(levels))

    def restore_memories(self, expressions: Sequence[Expression], memories: Sequence[Mapping[str, Any]]) -> None:
        """Give each expression back what it learned, such as its knots or its centre."""
        for expression, memory in zip(expressions, memories, strict=True):
            shapes.require_small(memory)
            # An expression is frozen, so the memory that it has is filled in.
            vars(expression.memory).update(vars(Memory(**memory)))
            migrations.restate(expression, self.saved["kinds"], self.formulas.context)

    def _groups(self, formula: MarkerFormula | CauseFormula, saved_matrices: Sequence[Any]) -> tuple[Matrix, ...]:
        """The matrix of each of a formula's brackets of groups."""
        blanks = [untrained(bracket.terms, self.formulas.context) for bracket in formula.groups]
        return self._matrices(blanks, saved_matrices)

    def _matrices(self, blanks: Sequence[Matrix], saved_matrices: Sequence[Any]) -> tuple[Matrix, ...]:
        pairs = zip(blanks, saved_matrices, strict=True)
        return tuple(self._matrix(blank, saved_matrix) for blank, saved_matrix in pairs)

    def _matrix(self, blank: Matrix, saved_matrix: Mapping[str, Any]) -> Matrix:
        """A matrix that has seen no data, made into the saved one. It must come out with the same columns."""
        self.restore_memories(blank.factors, saved_matrix["memories"])
        row = made_up_row(blank.variables, self.saved["kinds"], number=np.nan)
        matrix = blank.restored(saved_matrix["levels"], row)
        saved_columns = saved_matrix["columns"]
        if matrix.names != saved_columns:
            raise FormulaError(f"Its formula gives the columns {some(matrix.names)}, but it has {some(saved_columns)}.")
        return matrix


def _with_weights(smooths: Sequence[Smooth], weightings: Sequence[Sequence[float]]) -> tuple[Smooth, ...]:
    """Some smooths, each with its saved penalty weight and effective degrees of freedom."""
    weighted = []
    for smooth, (weight, df) in zip(smooths, weightings, strict=True):
        weighted.append(replace(smooth, weighting=Weighting(float(weight), float(df))))
        shapes.check_smooth(weighted[-1])
    return tuple(weighted)

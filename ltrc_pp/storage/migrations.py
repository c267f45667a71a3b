"""All that is needed only for files of older formats.

Loading calls four steps, each as soon as it has what the step needs:

1. `add_missing_entries`, on the state as the file has it;
2. `upgrade`, once the formulas have been read and found safe;
3. `restate`, on each expression, once it has its memory;
4. `recover_from_data`, if the file has the subjects' data.
"""

import ast
import copy
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.weights import WholeNumbers
from ltrc_pp.design.echoes import echoes_of
from ltrc_pp.design.follow_up import follow_up_of
from ltrc_pp.design.learning import learn_strata
from ltrc_pp.design.path_knots import KNOT_COUNTS
from ltrc_pp.design.rows import event_grid
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, Memory, called
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import OF_MANY
from ltrc_pp.formulas.terms import Term
from ltrc_pp.inference.comparison import TIES
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.storage.made_up_row import made_up_row


def add_missing_entries(state: dict[str, Any], version: int) -> None:
    """Write out that a model does not use the features which came after its format.

    Some of those came while a format was in use, so that only its earlier files lack them.
    """
    design = state["design"]
    is_fit = "record" in state  # and no bootstrap
    if version <= 2:
        design.setdefault("independent", None)
    if version <= 4:
        formula_count = len(design["markers"]) + len(design["causes"])
        design.setdefault("id", None)
        design.setdefault("origin", None)
        design.setdefault("curves", {})
        design.setdefault("smooths", [[] for _ in range(formula_count)])
        design.setdefault("groups", [[] for _ in range(formula_count)])
        design.setdefault("group_levels", {})
        if is_fit:
            state.setdefault("entry_tests", None)
        if "data" in state:
            state["data"]["cohort"].setdefault("memberships", {})
    if version <= 5:
        design.setdefault("classes", None)
        if is_fit:
            state["record"].setdefault("classes", {})
    if version <= 6:
        design.setdefault("entry", None)
        if is_fit:
            state["record"].setdefault("choice", None)
    if version <= 7:
        design |= {"processes": {}, "part": "", "correlated_errors": [], "clock_scales": [], "spreads": []}
        design |= {"part_covariates": [], "shared_covariates": []}
        design["sampling"] = {"knots": KNOT_COUNTS[0], "from_origin": False, "parts": 1}
        if "data" in state:
            state["data"]["cohort"] |= {"visit_part": None, "part_labels": None}
    if version <= 8:
        design |= {"states": None, "changing_at_visits": []}
        if is_fit:
            state["record"]["doubts"] = []
        if "data" in state:
            state["data"]["cohort"]["seen_states"] = None
    if version <= 9:
        design["life_tables"] = {}
        design["factors"] = []
        if "data" in state:
            state["data"]["cohort"]["further"] = []
    if version <= 9 and "prior" in state:
        for term in state["prior"]["terms"]:
            term.setdefault("joint", None)


def upgrade(state: dict[str, Any], version: int, formulas: Formulas) -> None:
    """Bring a state to the current format. `formulas` are read from its text, which every format keeps in one place."""
    if version <= 1:
        _memories_from_format_1(state["design"], formulas)
        _follow_up_from_format_1(state)
        _settings_from_format_1(state)
    if version <= 2:
        _from_format_2(state)
    if version <= 3:
        _from_format_3(state, formulas)
    if version <= 4:
        _follow_up_from_format_4(state, formulas)
        _names_from_format_4(state)
    if version <= 5:
        _ties_from_format_5(state)
        _sandwich_from_format_5(state)
        _provenance_from_format_5(state)
        _follow_up_from_format_5(state, formulas)
        state["design"]["area_parts"] = 1  # a curve's area was never refined
    if version <= 6:
        _from_format_6(state)


def recover_from_data(fitted: FittedModel, cohort: Cohort, version: int) -> FittedModel:
    """Work out from the subjects' data what a format did not keep, in place of what `upgrade` had to assume."""
    if version <= 8:
        fitted = replace(fitted, design=replace(fitted.design, changing_at_visits=cohort.changing_at_visits))
    design = fitted.design
    if version <= 1:
        for cause in design.formulas.causes:
            learn_strata(design.formulas, cause, cohort)
    if version <= 4:
        _, events = event_grid(design, cohort)
        return replace(fitted, events=np.bincount(events.place), follow_up=follow_up_of(design, cohort))
    if version <= 6:
        follow_up = fitted.follow_up._replace(echoes=echoes_of(design.formulas, cohort))
        return replace(fitted, follow_up=follow_up)
    return fitted


def _from_format_6(state: dict[str, Any]) -> None:
    """Format 6 did not keep which covariates hold the time of entry, and its bootstrap kept each Λ and not log Λ."""
    state["follow_up"]["echoes"]["entries"] = {}
    if "bootstrap" not in state:
        return
    curves = []
    for cause, stratum, times, cumulative_hazards in state["bootstrap"]["curves"]:
        with np.errstate(divide="ignore"):
            curves.append((cause, stratum, times, np.log(cumulative_hazards)))
    state["bootstrap"]["curves"] = curves


def _ties_from_format_5(state: dict[str, Any]) -> None:
    """Up to format 5 each event time had one jump, as by Breslow's rule, and nobody said what the weights meant."""
    state["grid"]["tied"] = np.ones(len(state["grid"]["time"]), int)
    state["competing"] = 1.0
    for cause in state["design"]["causes"]:
        if cause["baseline"] == "step":
            for baseline in cause["baselines"]:
                baseline["ties"] = "breslow"
    if "fingerprints" in state:
        state["fingerprints"][TIES] = ""
    if "data" in state:
        state["data"]["cohort"]["weight_type"] = WholeNumbers.name


def _sandwich_from_format_5(state: dict[str, Any]) -> None:
    """Up to format 5 the sandwich had no correction for few clusters, whose number is all that is known of them."""
    if "sandwich" not in state:
        return
    clusters = state["record"]["counts"].get("clusters", 0)
    df = clusters - 1.0 if clusters else np.inf
    sandwich = state["sandwich"]
    sandwich["interval_df"] = np.full(len(sandwich["covariance"]), df)
    sandwich["baseline_df"] = df
    sandwich["is_corrected"] = False
    state["stretch_covariance"] = None


def _provenance_from_format_5(state: dict[str, Any]) -> None:
    """Up to format 5 nothing was kept of what a user's functions computed, or of the data behind a bootstrap."""
    state["code"] = {}
    if "bootstrap" in state:
        state["bootstrap"]["provenance"] = {}


def _follow_up_from_format_5(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 5 did not keep which causes' events change a covariate, so any may, nor which covariates are the time."""
    echoes = state["follow_up"]["echoes"]
    changing = [*echoes.pop("states"), *echoes["changes"]]
    echoes["changes"] = {name: list(range(len(formulas.causes))) for name in changing}
    state["follow_up"]["time_forms"] = {}


def _follow_up_from_format_4(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 4 knew of no ties, of no time with nobody at risk but that before all entries, and of no echoes."""
    state["events"] = np.ones(len(state["at_risk"]), int)
    follow_up = state["follow_up"]
    follow_up["echoes"] = {"states": [], "changes": [], "onsets": [], "outcomes": []}
    follow_up["early"] = [np.full(len(ends), -np.inf) for ends in follow_up["ends"]]
    follow_up["gaps"] = []
    for cause, ends in zip(formulas.causes, follow_up["ends"], strict=True):
        gaps = []
        if not cause.outcome.resets:
            gaps = [(stratum, -np.inf, follow_up["first"]) for stratum in range(len(ends))]
        follow_up["gaps"].append(np.reshape(gaps, (-1, 3)))


def _names_from_format_4(state: dict[str, Any]) -> None:
    """Format 4 had another word for degrees of freedom, and flags for the likelihood and the random effects."""
    design = state["design"]
    for cause in design["causes"]:
        for baseline in cause["baselines"]:
            if "freedom" in baseline:
                baseline["df"] = baseline.pop("freedom")
    if "sandwich" in state:
        state["sandwich"]["df"] = state["sandwich"].pop("freedom")
    is_conditional = state.pop("conditional")
    state["likelihood"] = "conditional" if is_conditional else "modified"
    has_heavy_tails = design.pop("heavy", False) is True
    design["random_effects"] = "student_t" if has_heavy_tails else "normal"


def _from_format_3(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 3 had one event for each subject, at the end of their last row."""
    if "data" not in state:
        return
    cohort = state["data"]["cohort"]
    spells = Spells(**cohort["spells"])
    cause_by_subject = cohort.pop("cause")
    cause_by_row = np.where(spells.is_last, cause_by_subject[spells.subject], -1)  # −1 for no event
    events = cause_by_row[:, None] == np.arange(len(formulas.causes))
    cohort["history"] = single_events(events)._asdict()


def _from_format_2(state: dict[str, Any]) -> None:
    """Format 2 had one form of baseline for all causes, and did not keep how precise the sandwich is."""
    covariance = state["sandwich"]
    state["sandwich"] = {"covariance": covariance, "freedom": np.full(len(covariance), np.nan)}
    for cause in state["design"]["causes"]:
        cause["baseline"] = state["design"]["baseline"]


def _settings_from_format_1(state: dict[str, Any]) -> None:
    """Format 1 kept only the knots of each baseline, and the whole rule of integration in place of its size."""
    for cause in state["design"]["causes"]:
        cause["baselines"] = [{"knots": knots} for knots in cause["knots"]]
    if "data" in state:
        state["data"]["points"] = len(state["data"]["rule"]["log_weights"])


def _follow_up_from_format_1(state: dict[str, Any]) -> None:
    """Format 1 kept nothing of the follow-up but its span and the event times, so each stratum ends at its last."""
    grid = state["grid"]
    span = state["design"]["time_scale"]
    first_entry = float(grid["time"].max() - span)
    ends_by_cause = []
    for index, cause in enumerate(state["design"]["causes"]):
        ends = np.full(len(cause["strata"]), first_entry)
        of_cause = grid["cause"] == index
        np.maximum.at(ends, grid["stratum"][of_cause], grid["time"][of_cause])
        ends_by_cause.append(ends)
    state["follow_up"] = {"first": first_entry, "ends": ends_by_cause, "typical": span, "lead": 0.0}


def _memories_from_format_1(design: dict[str, Any], formulas: Formulas) -> None:
    """Format 1 kept what formulaic had learned for each matrix, and nothing for a response, a time or a stratum."""
    for marker, matrices in zip(formulas.markers, design["markers"], strict=True):
        for terms, matrix in zip(marker.term_lists, matrices, strict=True):
            matrix["memories"] = _memories(terms, matrix["transforms"])
    for cause, saved_cause in zip(formulas.causes, design["causes"], strict=True):
        matrix = saved_cause["matrix"]
        matrix["memories"] = _memories(cause.terms, matrix["transforms"], marker_terms=cause.reads.factors)
    design["memories"] = [asdict(Memory(summaries={}, numpy_rules=True)) for _ in formulas.outside_terms]


def _memories(
    terms: tuple[Term, ...], transforms: Mapping[str, Any], marker_terms: Collection[str] = ()
) -> list[dict[str, Any]]:
    """The memory of each distinct factor of some terms, from the `transforms` that formulaic kept for them all."""
    factors = dict.fromkeys(factor for term in terms for factor in term)
    memories = []
    for factor in factors:
        if factor.text in marker_terms:
            continue
        learned = {}
        for call in factor.calls:
            key = _formulaic_key(call)
            if key in transforms:
                learned[ast.unparse(call)] = transforms[key]
        memories.append(asdict(Memory(calls=learned, numpy_rules=True)))
    return memories


def _formulaic_key(call: ast.Call) -> str:
    """The text of a call with each odd name made an identifier, as formulaic made it."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, ast.Name) and not node.id.isidentifier():
            node.id = re.sub(r"\W|^(?=\d)", "_", node.id)
    return ast.unparse(call)


def restate(expression: Expression, kinds: Mapping[str, Any], context: Mapping[str, Any]) -> None:
    """Rewrite the syntax tree of an expression from format 1, so that today's rules give it the meaning that it had.

    - `ns(x, 3)` is computed as `cr(x, 3)`, with the centring that it learned;
    - `a + b` of two truth values is computed as `a | b`;
    - `maximum(a, b, c)` and its like are computed from their first two arguments.

    Its text stays, and with it the labels of the coefficients. So does the mark `numpy_rules` in its memory, by which
    it is known again if the fit is saved anew, in whatever format.
    """
    if expression.memory.numpy_rules:
        columns = [name for name in expression.names if name not in context]
        row = made_up_row(columns, kinds, number=1.0)
        _restate_node(expression.tree, expression, row, context)


def _restate_node(node: ast.AST, expression: Expression, row: Mapping[str, Any], context: Mapping[str, Any]) -> None:
    """Rewrite one node of the expression's tree, after those inside it."""
    written = ast.unparse(node) if isinstance(node, ast.Call) else ""
    for child in ast.iter_child_nodes(node):
        _restate_node(child, expression, row, context)

    if isinstance(node, ast.Call):
        _restate_call(node, written, expression.memory, context)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        sides = (node.right, node.left)
        if all(_gives_truth_values(side, expression, row, context) for side in sides):
            node.op = ast.BitOr()


def _restate_call(call: ast.Call, written: str, memory: Memory, context: Mapping[str, Any]) -> None:
    """Rewrite a call, and let it find under its new text what it learned as it was `written`."""
    name = called(call)
    if name == "ns" and "constraints" in memory.calls.get(written, {}):
        call.func = ast.Name("cr", ast.Load())
    elif name in OF_MANY and name not in context:
        call.args = call.args[:2]  # NumPy took a third argument as the place for its result

    for learned in (memory.calls, memory.summaries or {}):
        if written in learned:
            learned[ast.unparse(call)] = learned[written]


def _gives_truth_values(
    node: ast.expr, expression: Expression, row: Mapping[str, Any], context: Mapping[str, Any]
) -> bool:
    """Whether a part of an expression is True or False, by its form or else by its value on a made-up row.

    A file does not say what kind of column a response or an event is made of. The row has numbers for those.
    """
    if isinstance(node, ast.Compare) or (isinstance(node, ast.Call) and called(node) == "isin"):
        return True
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd | ast.Mult):
        return all(_gives_truth_values(side, expression, row, context) for side in (node.right, node.left))
    try:
        value = evaluate(replace(expression, tree=node), row, context)
    except (DataError, FormulaError):
        return False
    return bool(np.asarray(value).dtype == bool)

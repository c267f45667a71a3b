"""Bringing the state of an older file up to the current format. Nothing in it is evaluated here."""

import ast
import copy
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ltrc_pp.data.counting import single_events
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.weights import WholeNumbers
from ltrc_pp.formulas.expressions import Expression, Memory
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.terms import Term
from ltrc_pp.inference.comparison import TIES


def upgrade(state: dict[str, Any], version: int, formulas: Formulas) -> None:
    """Bring a state to the current format. `formulas` are read from its text, which every format keeps in one place."""
    if version <= 1:
        _from_format_1(state, formulas)
    if version <= 2:
        _from_format_2(state)
    if version <= 3 and "data" in state:
        _from_format_3(state["data"]["cohort"], len(formulas.causes))
    if version <= 4:
        _from_format_4(state, formulas)
        _rename_format_4(state)
    if version <= 5:
        _with_breslows_ties(state)
        _with_plain_sandwich(state)
        _with_unknown_provenance(state)
        _with_any_cause_changing(state, formulas)
        state["follow_up"]["time_forms"] = {}
        state["design"]["area_parts"] = 1  # a curve's area was never refined
    if version <= 6:
        state["follow_up"]["echoes"]["entries"] = {}
        _with_logarithms_of_curves(state)


def _with_logarithms_of_curves(state: dict[str, Any]) -> None:
    """Up to format 6 a bootstrap kept each Λ itself, which is out of range if a covariate is far from zero."""
    if "bootstrap" in state:
        with np.errstate(divide="ignore"):
            state["bootstrap"]["curves"] = [(*key, np.log(values)) for *key, values in state["bootstrap"]["curves"]]


def _with_breslows_ties(state: dict[str, Any]) -> None:
    """Up to format 5 each event time had one jump, and nobody said what the weights meant."""
    state["grid"]["tied"] = np.ones(len(state["grid"]["time"]), int)
    state["competing"] = 1.0
    for cause in state["design"]["causes"]:
        for baseline in cause["baselines"] if cause["baseline"] == "step" else ():
            baseline["ties"] = "breslow"
    if "fingerprints" in state:
        state["fingerprints"][TIES] = ""
    if "data" in state:
        state["data"]["cohort"]["weight_type"] = WholeNumbers.name


def _with_unknown_provenance(state: dict[str, Any]) -> None:
    """Up to format 5 nothing was kept of what a user's functions computed, or of the data behind a bootstrap."""
    state["code"] = {}
    if "bootstrap" in state:
        state["bootstrap"]["provenance"] = {}


def _with_plain_sandwich(state: dict[str, Any]) -> None:
    """Up to format 5 the sandwich had no correction for few clusters, whose number is all that is known of them."""
    if "sandwich" not in state:
        return
    clusters = state["record"]["counts"].get("clusters", 0)
    df = clusters - 1.0 if clusters else np.inf
    state["stretch_covariance"] = None
    state["sandwich"] |= {
        "interval_df": np.full(len(state["sandwich"]["covariance"]), df),
        "baseline_df": df,
        "is_corrected": False,
    }


def _with_any_cause_changing(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 5 did not keep which causes' events change a covariate, so any may."""
    echoes = state["follow_up"]["echoes"]
    changing = [*echoes.pop("states"), *echoes["changes"]]
    echoes["changes"] = {name: list(range(len(formulas.causes))) for name in changing}


def _rename_format_4(state: dict[str, Any]) -> None:
    """Format 4 had other words for degrees of freedom, and flags for the likelihood and the random effects."""
    baselines = [each for cause in state["design"]["causes"] for each in cause["baselines"]]
    for own in [*baselines, state.get("sandwich", {})]:
        if "freedom" in own:
            own["df"] = own.pop("freedom")
    state["likelihood"] = "conditional" if state.pop("conditional") else "modified"
    state["design"]["random_effects"] = "student_t" if state["design"].pop("heavy", False) is True else "normal"


def _from_format_4(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 4 knew of no ties, of no time with nobody at risk but that before all entries, and of no echoes."""
    follow_up, state["events"] = state["follow_up"], np.ones(len(state["at_risk"]), int)
    follow_up |= {"gaps": [], "early": [np.full(len(ends), -np.inf) for ends in follow_up["ends"]]}
    follow_up["echoes"] = {"states": [], "changes": [], "onsets": [], "outcomes": []}
    for cause, ends in zip(formulas.causes, follow_up["ends"], strict=True):
        strata = range(0 if cause.outcome.resets else len(ends))
        follow_up["gaps"].append(np.reshape([(own, -np.inf, follow_up["first"]) for own in strata], (-1, 3)))


def _from_format_3(cohort: dict[str, Any], causes: int) -> None:
    """Format 3 had one event for each subject, at the end of their last row."""
    spells = Spells(**cohort["spells"])
    cause = np.where(spells.is_last, cohort.pop("cause")[spells.subject], -1)
    cohort["history"] = single_events(cause[:, None] == np.arange(causes))._asdict()


def _from_format_2(state: dict[str, Any]) -> None:
    """Format 2 had one form of baseline for all causes, and did not keep how precise the sandwich is."""
    state["sandwich"] = {"covariance": state["sandwich"], "freedom": np.full(len(state["sandwich"]), np.nan)}
    for cause in state["design"]["causes"]:
        cause["baseline"] = state["design"]["baseline"]


def _from_format_1(state: dict[str, Any], formulas: Formulas) -> None:
    """Format 1 kept what formulaic had learned for each matrix, and nothing for a response, a time or a stratum."""
    design, grid = state["design"], state["grid"]
    for formula, matrices in zip(formulas.markers, design["markers"], strict=True):
        for terms, matrix in zip(formula.parts, matrices, strict=True):
            matrix["memories"] = _memories(terms, (), matrix["transforms"])
    for cause, own in zip(formulas.causes, design["causes"], strict=True):
        own["matrix"]["memories"] = _memories(cause.terms, cause.reads.factors, own["matrix"]["transforms"])
        own["baselines"] = [{"knots": knots} for knots in own["knots"]]
    design["memories"] = [asdict(Memory(summaries={}, numpy_rules=True)) for _ in formulas.outside_terms]
    if "data" in state:
        state["data"]["points"] = len(state["data"]["rule"]["log_weights"])
    # Without the data, the event times are all that is known of the follow-up.
    first, times = float(grid["time"].max() - design["time_scale"]), grid["time"]
    ends = [np.full(len(own["strata"]), first) for own in design["causes"]]
    for index, own in enumerate(ends):
        np.maximum.at(own, grid["stratum"][grid["cause"] == index], times[grid["cause"] == index])
    state["follow_up"] = {"first": first, "ends": ends, "typical": design["time_scale"], "lead": 0.0}


def _memories(terms: tuple[Term, ...], placeholders: Any, transforms: Mapping[str, Any]) -> list[dict[str, Any]]:
    factors = dict.fromkeys(factor for term in terms for factor in term if factor.text not in placeholders)
    return [asdict(Memory(_calls(factor, transforms), numpy_rules=True)) for factor in factors]


def _calls(factor: Expression, transforms: Mapping[str, Any]) -> dict[str, Any]:
    keys = {ast.unparse(call): _formulaic_key(call) for call in factor.calls} if transforms else {}
    return {ours: transforms[theirs] for ours, theirs in keys.items() if theirs in transforms}


def _formulaic_key(call: ast.Call) -> str:
    """The text of a call with each odd name made an identifier, as formulaic made it."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, ast.Name) and not node.id.isidentifier():
            node.id = re.sub(r"\W|^(?=\d)", "_", node.id)
    return ast.unparse(call)

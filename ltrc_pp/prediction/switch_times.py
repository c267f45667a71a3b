"""Covariates that say when something starts, as `rx` does in `I(time > rx)`. Until then nobody knew that it would.

Start-stop rows say the same without giving the time away, and a held-out prediction must read no more than they do.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, map_leaves
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.paths import path_at, rows_at
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, relative_risk_at, trajectory_at

_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Name, ast.Constant, ast.Load)
_FAR = 10  # spans of follow-up, by which a start is put off so that it does not come
_UNCHANGED = 1e-4  # in a log hazard or a trajectory


class Switch(NamedTuple):
    """The covariate `name`, in a formula that sets the running time against a weighted sum of covariates."""

    name: str
    weights: Mapping[str, float]

    def times(self, cohort: Cohort, subject: Array, time: Array) -> Array:
        """That sum for some subjects, as their records stood at some times."""
        columns = cohort.at(list(self.weights), subject, time)
        return np.sum([weight * columns[name] for name, weight in self.weights.items()], axis=0)


def switch_times(fitted: FittedModel, cohort: Cohort) -> list[Switch]:
    """Those of a model. One that matters however far off it is, as an expected age at onset does, is known ahead."""
    formulas = fitted.design.formulas
    numbers = {name for name, kind in fitted.design.kinds.items() if kind == "number"}
    unknown = numbers - {*fitted.follow_up.echoes.entries, *fitted.follow_up.echoes.onsets}
    switches = [
        Switch(name, weights)
        for factor in formulas.factors
        for weights in _sums_beside_time(factor.tree, formulas, numbers)
        for name, weight in weights.items()
        if weight > 0 and name in unknown
    ]
    return [switch for switch in switches if _fades(fitted, cohort, switch)]


def without_later_switches(fitted: FittedModel, cohort: Cohort, marks: Array, switches: Sequence[Switch]) -> Cohort:
    """A cohort at its landmarks, in which whatever has not started by then does not."""
    subjects = np.arange(len(cohort))
    just_after = np.nextafter(marks, np.inf)
    are_later = [switch.times(cohort, subjects, just_after) > marks for switch in switches]
    for switch, is_later in zip(switches, are_later):
        cohort = _put_off(fitted, cohort, switch, is_later, _FAR)
    return cohort


def _put_off(fitted: FittedModel, cohort: Cohort, switch: Switch, is_later: Array, spans: float) -> Cohort:
    """With the switch of the marked subjects far in the future."""
    name = switch.name
    far = (abs(fitted.follow_up.first) + spans * fitted.design.time_scale) / switch.weights[name]
    far += sum(abs(weight) * _largest(cohort, other) for other, weight in switch.weights.items() if other != name)
    tables = {"spell_columns": cohort.spells.subject, "visit_columns": cohort.visit_subject}
    for table, subject in tables.items():
        if name in (columns := getattr(cohort, table)):
            cohort = replace(cohort, **{table: columns.assign(**{name: columns[name].mask(is_later[subject], far)})})
    return cohort


def _largest(cohort: Cohort, name: str) -> float:
    sizes = np.abs(cohort.at([name], np.arange(len(cohort)), cohort.exit)[name])
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def _fades(fitted: FittedModel, cohort: Cohort, switch: Switch) -> bool:
    """Whether the hazards and the trajectories stop depending on a switch once it is far enough off."""
    everyone = np.ones(len(cohort), bool)
    try:
        far, farther = (_readings(fitted, _put_off(fitted, cohort, switch, everyone, n)) for n in (_FAR, 2 * _FAR))
    except (DataError, FormulaError):  # then some term has no value there
        return False
    return bool(np.allclose(far, farther, rtol=0, atol=_UNCHANGED))


def _readings(fitted: FittedModel, cohort: Cohort) -> Array:
    """Each subject's η and trajectories at their exit, with random effects of 1."""
    design = fitted.design
    structure = fitted.structure
    cohort = cohort.in_classes(np.arange(len(cohort)) % cohort.class_count)
    subject = np.arange(len(cohort))
    theta = fitted.theta_at(fitted.x)
    effects = as_points(np.ones((len(cohort), structure.effects)))
    readings = []
    for index, cause in enumerate(design.causes):
        rows = rows_at(design, cause, cohort, subject[:, None], cohort.exit[:, None])
        readings.append(relative_risk_at(structure, index, theta, rows, *effects))
    for index in range(len(design.markers)):
        term = MarkerTerm("value", index)
        path = map_leaves(lambda part: part[:, None], path_at(design, term, cohort, subject, cohort.exit))
        readings.append(trajectory_at(structure, term, theta, path, *effects))
    return np.array(readings)


def _sums_beside_time(node: ast.AST, formulas: Formulas, numbers: set[str]) -> Iterator[dict[str, float]]:
    """For each part of an expression that is linear in the running time and in covariates, where the two balance."""
    if formulas.time not in expressions.names_in(node):
        return
    if isinstance(node, ast.Compare):
        parts: list[ast.AST] = [ast.BinOp(a, ast.Sub(), b) for a, b in pairwise([node.left, *node.comparators])]
    elif isinstance(node, ast.BinOp) and (slopes := _slopes(node, formulas, numbers)):
        by_time = slopes.pop(formulas.time)
        yield {name: -slope / by_time for name, slope in slopes.items()}
        return
    else:
        parts = list(ast.iter_child_nodes(node))
    for part in parts:
        yield from _sums_beside_time(part, formulas, numbers)


def _slopes(node: ast.BinOp, formulas: Formulas, numbers: set[str]) -> dict[str, float]:
    """The slope in each column, if a node is a line in them that does change with time."""
    expression = expressions.part(node)
    names = formulas.columns([expression])
    if not all(isinstance(part, _ARITHMETIC) for part in ast.walk(node)) or not {formulas.time, *numbers} >= {*names}:
        return {}
    # The origin, a step along each column, and a point off those axes.
    points = np.vstack([np.zeros(len(names)), np.eye(len(names)), np.arange(len(names)) + np.e])
    values = evaluate(expression, dict(zip(names, points.T)), formulas.context)
    slopes = values[1:-1] - values[0]
    is_line = np.isfinite(values).all() and np.isclose(values[-1], values[0] + slopes @ points[-1])
    return dict(zip(names, slopes)) if is_line and slopes[names.index(formulas.time)] else {}

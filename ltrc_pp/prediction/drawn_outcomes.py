"""The outcomes of the user's factors in a cohort that is drawn."""

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.factor_values import terms_and_columns
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.prediction.schedules import Schedule


def why_not_drawn(factor: OwnFactor, formulas: Formulas) -> str:
    """Why a factor's outcomes cannot be drawn; empty if they can."""
    if not factor.code.has_random:
        return f"{factor.code.name} has no method random(self, rng, ...)"
    drawn_anew = formulas.columns([formulas.markers[index].response for index in formulas.measured])
    drawn_anew += [other.outcome for other in formulas.further]
    if formulas.diagram.panel:
        drawn_anew.append(formulas.diagram.column)
    for name in factor.formula.columns:
        if name in drawn_anew:
            return f"{factor.code.name} is given the real '{name}', which is itself drawn anew"
    return ""


def rows_to_draw(factor: OwnFactor, formulas: Formulas, *, real: Cohort, drawn: Cohort, visits: Schedule) -> FactorRows:
    """The rows on which a cohort with this drawn follow-up and these visits has a factor's outcomes."""
    rows = real.rows_of_factor(factor.index, factor.formula)
    if factor.formula.is_at_visits:
        rows = _at_drawn_visits(rows, real, visits)
        is_clock = np.isin(factor.formula.columns, [formulas.time])
        return rows._replace(columns=np.where(is_clock, rows.time[:, None], rows.columns))
    if factor.formula.time == formulas.rows.exit.column:
        return rows._replace(time=drawn.exit[rows.subject])
    goes_on_after_exit = (rows.time > real.exit[rows.subject]).any()
    return rows if goes_on_after_exit else rows.until(drawn.exit)


def _at_drawn_visits(rows: FactorRows, real: Cohort, visits: Schedule) -> FactorRows:
    """A row for each visit that copies one with an outcome, as for a marker.

    Nobody is lent outcomes who never had one, and a lent visit carries on the columns of the subject's last.
    """
    keys = pairs(rows.subject, rows.time)
    earlier_at_that_time = np.arange(len(keys)) - np.searchsorted(keys, keys)
    real_visit = np.searchsorted(pairs(real.visit_subject, real.visit_time), keys) + earlier_at_that_time
    row_of_visit = np.full(len(real.visit_time), -1)
    row_of_visit[real_visit] = np.arange(len(keys))

    copied = row_of_visit[visits.source]
    is_taken = (copied >= 0) & visits.measures_whole & np.isin(visits.subject, rows.subject)
    last_own = np.searchsorted(rows.subject, visits.subject, side="right") - 1
    source = np.where(visits.lent, last_own, copied)[is_taken]
    return rows.select(source)._replace(time=visits.time[is_taken])


def with_drawn_outcomes(
    fitted: FittedModel,
    cohort: Cohort,
    factor: OwnFactor,
    rows: FactorRows,
    *,
    x: Array,
    effects: Array,
    rng: np.random.Generator,
) -> FactorRows:
    """Some rows with new outcomes, given each subject's b."""
    if not len(rows.time):
        return rows
    structure = fitted.structure
    theta = fitted.theta_at(x)
    given = terms_and_columns(structure, fitted.design, cohort, factor, rows, theta=theta, effects=effects)
    values = factor.values(structure.unpack(theta).factors[factor.index])
    return rows._replace(outcome=factor.code.random(rng, np.broadcast_arrays(*given, *values)))

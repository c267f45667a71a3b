"""A known rate that is added to a hazard: its values on rows of time, and its integral over follow-up."""

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.life_tables import is_constant_between_cuts, life_tables_in
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cuts import smooth_pieces
from ltrc_pp.design.design import CauseDesign, Design, columns_at
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.expressions import callee, names_in
from ltrc_pp.formulas.formulas import Formulas

# The Gauss-Legendre nodes on each piece of a rate that changes smoothly.
_NODES = 32
# They are placed in this root of the time since the piece's start, where a rate such as Weibull's may be infinite.
_ROOT = 4


def rates_at(design: Design, cause: CauseDesign, cohort: Cohort, subject: Array, time: Array) -> Array:
    """A cause's background rate for some subjects, each at one time."""
    rate = cause.formula.background
    assert rate is not None
    if not len(time):
        return np.empty(0)
    columns = columns_at(design.formulas, cohort, [rate], subject, time)
    rates = numbers_of(rate, columns, design.formulas.context, len(time))
    is_faulty = ~(np.isfinite(rates) & (rates >= 0))
    if is_faulty.any():
        raise DataError(
            f"background({rate.text}) is {rates[is_faulty][0]:g} at the time {time[is_faulty][0]:g} (ids "
            f"{some(cohort.ids[subject[is_faulty]])}), but a rate is a finite number of zero or more. It is in events "
            "per unit of time, and is no logarithm."
        )
    return rates


def stepped_rates(formulas: Formulas, cohort: Cohort) -> list[str]:
    """The numeric columns that a background reads and that change during follow-up, but for a life table's labels."""
    rates = [cause.background for cause in formulas.causes if cause.background]
    tables = life_tables_in(formulas.context)
    labels: set[str] = set()
    for rate in rates:
        for call in rate.calls:
            if table := tables.get(callee(call)):
                of_clocks = [names_in(clock) for clock in table.clocks_in(call).values()]
                labels |= set(names_in(call)).difference(*of_clocks)
    stepped = []
    for name in formulas.covariates(rates):
        columns = cohort.visit_columns if name in cohort.carried else cohort.spell_columns
        if name not in labels and columns[name].dtype == float and len(cohort.changing(name)):
            stepped.append(name)
    return stepped


def with_background(
    design: Design, cause: CauseDesign, cohort: Cohort, rows: Rows, *, subject: Array, is_present: Array
) -> Rows:
    """A cause's rows (n, R) with any background rate. That is zero on padding, where it need not be known."""
    if cause.formula.background is None:
        return rows
    rates = np.zeros(rows.time.shape)
    rates[is_present] = rates_at(design, cause, cohort, subject[is_present], rows.time[is_present])
    return rows._replace(background=(rates,))


def expected_events(design: Design, cause: CauseDesign, cohort: Cohort, spells: Spells) -> Array:
    """The integral of a cause's background rate over each of some intervals."""
    rate = cause.formula.background
    assert rate is not None
    formulas = design.formulas
    with_length = np.flatnonzero(spells.stop > spells.start)
    pieces, interval = smooth_pieces(formulas, cohort, [rate], spells.select(with_length))
    if is_constant_between_cuts(rate.tree, formulas):
        shares = np.full(1, 0.5)
        weights = np.ones(1)
    else:
        nodes, node_weights = legendre.leggauss(_NODES)
        roots = (nodes + 1) / 2
        shares = roots**_ROOT
        weights = node_weights / 2 * _ROOT * roots ** (_ROOT - 1)

    length = pieces.stop - pieces.start
    just_after_start = np.nextafter(pieces.start, np.inf)
    mean_rate = np.zeros(len(pieces))
    for share, weight in zip(shares, weights):
        time = np.maximum(pieces.start + share * length, just_after_start)
        mean_rate += weight * rates_at(design, cause, cohort, pieces.subject, time)
    return np.bincount(with_length[interval], length * mean_rate, minlength=len(spells)).astype(float)

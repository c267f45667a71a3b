"""Tests of terms, and what must match before two fits' likelihoods can be compared."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.design.rows import Grid
from ltrc_pp.design.truncation import Conditional, Modified
from ltrc_pp.errors import closest
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Counts
from ltrc_pp.models.study import Study

# The names of some fingerprints.
FOLLOW_UP = "subjects, follow-up or events"
WEIGHTS = "case weights"
TIES = "rules for ties"

_NO_GAIN = 1e-4  # a likelihood-ratio statistic that is zero but for the fits' numerical error
_LEVEL = r"\[[^\[\]]*\](?=:|$)"  # as in stage[T.2] and bs(age, df=3)[1]


class ChiSquareTest(NamedTuple):
    """The result of a Wald or likelihood-ratio test."""

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> ChiSquareTest:
    """Add the p-value to a statistic."""
    return ChiSquareTest(float(statistic), df, float(special.chdtrc(df, max(statistic, 0.0))))


def with_estimated_covariance(test: ChiSquareTest, covariance_df: float) -> ChiSquareTest:
    """A Wald test with the p-value of Hotelling's T², for a covariance with so many degrees of freedom.

    The p-value is NaN if they are too few for so many coefficients.
    """
    if np.isinf(covariance_df):
        return test
    remaining_df = covariance_df - test.df + 1
    if not remaining_df > 0:
        return test._replace(p_value=np.nan)
    ratio = test.statistic * remaining_df / (covariance_df * test.df)
    return test._replace(p_value=float(special.fdtrc(test.df, remaining_df, ratio)))


def at_boundary(statistic: float, df: int, variances: int) -> ChiSquareTest:
    """The likelihood-ratio test of `df` parameters, of which so many are variances that are zero under the null.

    The estimate of each is zero half of the time, and then takes no degree of freedom (Self and Liang, 1987).
    """
    if variances and statistic < _NO_GAIN:
        return ChiSquareTest(float(statistic), df, p_value=1.0)
    at_zero = np.arange(variances + 1)
    chances = special.comb(variances, at_zero) / 2.0**variances
    free = df - at_zero
    beyond = np.where(free > 0, special.chdtrc(np.maximum(free, 1), statistic), 0.0)
    return ChiSquareTest(float(statistic), df, p_value=float(chances @ beyond))


def wald(estimates: Array, covariance: Array) -> ChiSquareTest:
    """Test that several estimates are all zero."""
    errors = np.sqrt(np.diag(covariance))
    z = estimates / errors
    correlation = covariance / np.outer(errors, errors)
    return chi_square(float(z @ np.linalg.solve(correlation, z)), df=len(estimates))


def fingerprints(study: Study) -> dict[str, str]:
    """Digests of all that a likelihood is a density of, and of each covariate, under the names that messages use."""
    cohort = study.cohort
    likelihood = Conditional if len(study.before_entry) else Modified  # the adjusted one extends the modified
    digests = {
        FOLLOW_UP: _follow_up(study),
        WEIGHTS: _digest(cohort.weights),
        "measurements": "".join(sorted(_measurements(study))),
        "censored measurements": "".join(sorted(_censored(study))),
        "subjects whose class is known": _digest(np.flatnonzero(cohort.known_classes >= 0)),
        "likelihoods": likelihood.name,
        "kinds of baseline, one a step function and one smooth": _stepped_causes(study),
        "strata of a step baseline": _step_strata(study),
        TIES: "efron" if study.steps.tied_jumps.has_ties else "",
    }
    if cohort.seen_states is not None:
        digests = _examinations(study.design.formulas.diagram, cohort.seen_states) | digests
    columns = dict(cohort.visit_columns.items())
    for name, values in cohort.spell_columns.items():
        columns[name] = values[cohort.spells.is_last]
    for factor, rows in zip(study.design.formulas.further, cohort.further):
        for name, values in zip(factor.columns, rows.columns.T):
            digests[f"values of '{name}' in {factor.label}"] = _digest(values)
    for name, values in columns.items():
        digests[f"values of '{name}'"] = _digest(np.asarray(values))
    return digests


def require_plain_likelihood(fitted: FittedModel, counts: Counts, what: str) -> None:
    """Refuse a fit under priors, or one whose likelihood is not that of its data."""
    counts.require_independence(
        what, "Use wald_test() or accuracy(versus=), which allow for that, or fit a model without them."
    )
    if fitted.prior is not None:
        raise ValueError(
            f"{what} needs the maximum of the likelihood, but this fit is penalized by `priors`. Fit without them, or "
            "compare by cross_validate() or by az.loo."
        )


def require_comparable(first: Mapping[str, str], second: Mapping[str, str]) -> None:
    """Refuse two fits whose likelihoods are not on one scale."""
    for aspect in first:
        if first[aspect] != second.get(aspect, first[aspect]):
            raise ValueError(
                f"These fits cannot be compared by likelihood: they have different {aspect}. Fit both to the same "
                "rows, with the same likelihood and the same kind of baseline."
            )


def _cause_names(study: Study) -> Array:
    """The causes' names, and then an empty one, which the −1 of a censored subject picks."""
    names = [cause.name for cause in study.design.formulas.causes]
    return np.array([*names, ""])


def _follow_up(study: Study) -> str:
    """Each subject's entry, exit, time at risk and outcome, or the whole histories if follow-up outlasts an event."""
    cohort = study.cohort
    if cohort.seen_states is not None:  # the diagram decides what its processes are
        return _digest(cohort.entry, cohort.exit)
    cause_count = len(study.design.causes)
    if len(study.design.formulas.diagram.terminal) != cause_count:
        return "".join(sorted(_histories(cohort)))
    outcome = _cause_names(study)[cohort.cause] if cause_count > 1 else cohort.cause
    at_risk = np.bincount(cohort.spells.subject, cohort.spells.stop - cohort.spells.start).astype(np.float32)
    return _digest(cohort.entry, cohort.exit, at_risk, outcome)


def _examinations(diagram: StateDiagram, seen: SeenStates) -> dict[str, str]:
    """What each examination says, and which of them time an entry, and so have a density in place of a chance.

    The moves and the mistakes are the model's, and have no part in it.
    """
    names = np.array(diagram.names)
    meanings = np.array([str(names[is_meant].tolist()) for is_meant in diagram.meanings])
    entries = seen.select(seen.is_entry(diagram))
    return {
        "examinations": _digest(seen.subject, seen.time, meanings[seen.code]),
        "states that are taken as `exact`": _digest(entries.subject, entries.time),
    }


def _measurements(study: Study) -> Iterator[str]:
    """Each marker's subjects, times and values, and those of each of the user's factors."""
    cohort = study.cohort
    for index in study.design.formulas.measured:
        response = cohort.responses[index]
        seen = ~np.isnan(response)
        yield _digest(cohort.visit_subject[seen], cohort.visit_time[seen], response[seen])
    for rows in cohort.further:
        yield _digest(rows.subject, rows.time, rows.outcome)


def _stepped_causes(study: Study) -> str:
    """The names of the causes with a step baseline, or "True" for all of them and "False" for none."""
    stepped = study.jumps.causes
    if 0 < len(stepped) < len(study.design.causes):
        return str(sorted(_cause_names(study)[stepped].tolist()))
    return str(bool(stepped))


def _step_strata(study: Study) -> str:
    """How many events share each event's jump, and the times of each stratum's jumps."""
    if not study.jumps.causes:
        return ""
    subject, place = study.at_jumps
    without_events = len(study.cohort) - len(np.unique(subject))
    sharing = np.append(np.bincount(place)[place], np.zeros(without_events, int))
    times = [_digest(np.sort(study.steps.time[rows])) for rows in _rows_by_stratum(study.steps)]
    return _digest(sharing) + "".join(sorted(times))


def _histories(cohort: Cohort) -> Iterator[str]:
    """Each cause's events and time at risk, whatever the hazards depend on."""
    for process in cohort.processes:
        spells = process.known_at_risk.joined()
        yield _digest(spells.subject, spells.start, spells.stop) + _digest(process.subject, process.time, process.exact)


def _censored(study: Study) -> Iterator[str]:
    """A measurement at its limit has a probability where the others have a density."""
    for index, marker in enumerate(study.structure.markers):
        if not marker.limits:
            continue
        visits = study.visits_of(index)
        is_censored = marker.is_censored(visits)
        if is_censored.any():
            yield _digest(visits.subject[is_censored], visits.time[is_censored])


def _rows_by_stratum(grid: Grid) -> list[Array]:
    """The rows of a grid for each stratum of each cause."""
    is_last = (np.diff(grid.cause) != 0) | (np.diff(grid.stratum) != 0)
    return np.split(np.arange(len(grid.cause)), np.flatnonzero(is_last) + 1)


def _digest(*columns: Array) -> str:
    """A short hash of a table, which does not depend on the order of its rows."""
    table = pd.DataFrame(dict(enumerate(columns)))
    rows = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return hashlib.sha256(np.sort(rows).tobytes()).hexdigest()[:16]


def without_levels(column: str) -> str:
    """The term that a column of a factor or of a spline belongs to."""
    return re.sub(_LEVEL, "", column)


def select_labels(fitted: FittedModel, terms: Sequence[str], others: Sequence[str]) -> list[str]:
    """The coefficients that some labels, whole terms or whole vectors stand for. A misspelling may mean `others`."""
    names_by_label = {}
    for variable in fitted.structure.table.variables:
        if variable.role not in ("hazard", "coef"):
            continue
        for label, term in zip(variable.labels, variable.terms):
            whole_term = f"{variable.spelled}[{without_levels(term)}]"
            names_by_label[label] = (label, variable.spelled, whole_term)
    known = [name for names in names_by_label.values() for name in names]
    for term in terms or [""]:  # asking for nothing is refused too
        if term not in known:
            raise ValueError(f"The model has no coefficient '{term}'. {closest(str(term), [*known, *others])}")
    return [label for label, names in names_by_label.items() if set(names) & set(terms)]

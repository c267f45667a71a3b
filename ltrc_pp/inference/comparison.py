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
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.rows import Grid
from ltrc_pp.design.truncation import Conditional, Modified
from ltrc_pp.errors import closest
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Counts
from ltrc_pp.models.study import Study

FOLLOW_UP = "subjects, follow-up or events"
WEIGHTS = "case weights"
TIES = "rules for ties"
_NO_GAIN = 1e-4  # a likelihood-ratio statistic that is zero but for the fits' own error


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
    at_zero = np.arange(variances + 1)
    chances = special.comb(variances, at_zero) / 2.0**variances
    free = df - at_zero
    beyond = np.where(free > 0, special.chdtrc(np.maximum(free, 1), statistic), 0.0)
    is_null = variances and statistic < _NO_GAIN
    return ChiSquareTest(float(statistic), df, 1.0 if is_null else float(chances @ beyond))


def wald(estimates: Array, covariance: Array) -> ChiSquareTest:
    """Test that several estimates are all zero."""
    scale = np.sqrt(np.diag(covariance))
    scores = estimates / scale
    return chi_square(float(scores @ np.linalg.solve(covariance / np.outer(scale, scale), scores)), len(estimates))


def fingerprints(study: Study) -> dict[str, str]:
    """Digests of all that a likelihood is a density of, and of each covariate, under the names that messages use."""
    cohort, design = study.cohort, study.design
    measured = [
        _digest(cohort.visit_subject[seen], cohort.visit_time[seen], response[seen])
        for response in (cohort.responses[index] for index in design.formulas.measured)
        for seen in [~np.isnan(response)]
    ]
    names = np.array([*(cause.name for cause in design.formulas.causes), ""])
    outcome = names[cohort.cause] if len(names) > 2 else cohort.cause
    at_risk = np.bincount(cohort.spells.subject, cohort.spells.stop - cohort.spells.start).astype(np.float32)
    subject, place = study.at_jumps
    jumps = np.append(np.bincount(place)[place], np.zeros(len(cohort) - len(np.unique(subject)), int))
    strata = [_digest(np.sort(study.steps.time[own])) for own in _each_stratum(study.steps)]
    stepped, diagram = study.jumps.causes, design.formulas.diagram
    steps = sorted(names[stepped].tolist()) if 0 < len(stepped) < len(design.causes) else bool(stepped)
    digests = {
        FOLLOW_UP: _digest(cohort.entry, cohort.exit, at_risk, outcome)
        if len(diagram.terminal) == len(design.causes)
        else "".join(sorted(_histories(cohort))),
        WEIGHTS: _digest(cohort.weights),
        "measurements": "".join(sorted(measured)),
        "censored measurements": "".join(sorted(_censored(study))),
        "subjects whose class is known": _digest(np.flatnonzero(cohort.known_classes >= 0)),
        "likelihoods": (Conditional if len(study.before_entry) else Modified).name,  # the adjusted one extends that
        "kinds of baseline, one a step function and one smooth": str(steps),
        "strata of a step baseline": _digest(jumps) + "".join(sorted(strata)) if stepped else "",
        TIES: "efron" if study.steps.tied_jumps.has_ties else "",
    }
    last = cohort.spells.is_last
    columns = dict(cohort.visit_columns.items()) | {name: values[last] for name, values in cohort.spell_columns.items()}
    return digests | {f"values of '{name}'": _digest(np.asarray(values)) for name, values in columns.items()}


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


def _histories(cohort: Cohort) -> Iterator[str]:
    """Each cause's events and time at risk, whatever the hazards depend on."""
    for process in cohort.processes:
        spells = process.known_at_risk.joined()
        yield _digest(spells.subject, spells.start, spells.stop) + _digest(process.subject, process.time, process.exact)


def _censored(study: Study) -> Iterator[str]:
    """A measurement at its limit has a probability where the others have a density."""
    for marker, visits in zip(study.structure.markers, study.markers):
        if isinstance(visits, Measurements) and (rows := marker.is_censored(visits := study.once(visits))).any():
            yield _digest(visits.subject[rows], visits.time[rows])


def _each_stratum(grid: Grid) -> list[Array]:
    labels = grid.cause * 2**32 + grid.stratum
    return np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1)


def _digest(*columns: Array) -> str:
    rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
    return hashlib.sha256(np.sort(rows).tobytes()).hexdigest()[:16]


_LEVEL = r"\[[^\[\]]*\](?=:|$)"  # as in stage[T.2] and bs(age, df=3)[1]


def without_levels(column: str) -> str:
    """The term that a column of a factor or of a spline belongs to."""
    return re.sub(_LEVEL, "", column)


def select_labels(fitted: FittedModel, terms: Sequence[str], others: Sequence[str]) -> list[str]:
    """The coefficients that some labels, whole terms or whole vectors stand for. A misspelling may mean `others`."""
    named = [each for each in fitted.structure.table.variables if each.role in ("hazard", "coef")]
    meanings = {
        label: (label, each.spelled, f"{each.spelled}[{without_levels(term)}]")
        for each in named
        for label, term in zip(each.labels, each.terms)
    }
    known = [name for names in meanings.values() for name in names]
    if unknown := [str(term) for term in terms or [""] if term not in known]:
        raise ValueError(f"The model has no coefficient '{unknown[0]}'. {closest(unknown[0], [*known, *others])}")
    return [label for label, names in meanings.items() if set(names) & set(terms)]

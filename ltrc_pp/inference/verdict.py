"""The facts about a model and a fit that reports state, and the warnings that a doubtful fit gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.em.converge import AT_AN_EDGE
from ltrc_pp.em.estimate import Iteration, Maximum
from ltrc_pp.errors import some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.names import entry_labels
from ltrc_pp.models.study import Study

INTERRUPTED = "it was interrupted"


@dataclass(frozen=True)
class Counts:
    """What went into a model."""

    subjects: int
    late: int
    events: Sequence[int]  # per cause
    visits: Sequence[int]  # per marker
    total_weight: float
    weighted: bool
    left_out: Sequence[str]
    later: int = 0  # visits after exit that were kept


@dataclass(frozen=True)
class Verdict:
    """How a fit went."""

    counts: Counts
    method: str
    log_likelihood: float
    trouble: str  # empty if it converged
    history: Sequence[Iteration]
    integration_error: float
    monte_carlo: Array | None  # the Monte Carlo error of each reported parameter

    @property
    def was_interrupted(self) -> bool:
        """Whether the user stopped the fit."""
        return self.trouble.startswith(INTERRUPTED)


def count(study: Study) -> Counts:
    """Count a study's subjects, events and visits."""
    cohort = study.cohort
    return Counts(
        len(cohort),
        int(np.sum(cohort.entry > cohort.origin)),
        [len(course.subject) for course in cohort.courses],
        [int(np.sum(~np.isnan(response))) for response in cohort.responses],
        float(cohort.weights.sum()),
        bool((cohort.weights != 1).any()),
        list(cohort.left_out),
        int(np.sum((cohort.visit_time > cohort.exit[cohort.visit_subject]) & ~np.isnan(cohort.responses).all(axis=0))),
    )


def reach_verdict(
    study: Study, fitted: FittedModel, maximum: Maximum, method: str, history: Sequence[Iteration]
) -> Verdict:
    """Sum up a fit that has just ended."""
    error = None
    if maximum.monte_carlo is not None:
        moves = maximum.monte_carlo - maximum.monte_carlo.mean(axis=0)
        error = np.std([fitted.report(maximum.x[: moves.shape[1]] + move) for move in moves], axis=0, ddof=1)
    value = (maximum.value - maximum.reached.layout.penalized(maximum.theta)[0]) * study.cohort.weights.mean()
    trouble = explain(fitted, maximum.trouble, maximum.runaways or _endless_freedom(fitted))
    return Verdict(count(study), method, float(value), trouble, history, float(maximum.integration_error), error)


def _endless_freedom(fitted: FittedModel) -> tuple[int, ...]:
    """The random effects' ν, if it is so large that its curvature is lost in rounding error."""
    entry = fitted.structure.places.extras[-1].start
    return (entry,) if fitted.structure.heavy and fitted.theta[entry] > np.log(1000) else ()


def explain(fitted: FittedModel, trouble: str, runaways: Sequence[int]) -> str:
    """Say why a fit did not converge, and what the likely cause is; nothing if it did."""
    if runaways:
        names = [entry_labels(fitted.design, fitted.structure)[entry] for entry in runaways]
        causes = dict.fromkeys(_likely_cause(name, fitted) for name in names)
        return f"{some(names)} ran off to infinity or is not determined by the data. {' '.join(causes)}"
    if trouble == INTERRUPTED:
        return f"{trouble}. Continue with start=fit."
    if "max_iterations" in trouble:
        return f"{trouble}. Raise the limit, continue with start=fit, or simplify the random effects."
    if trouble == AT_AN_EDGE:
        return f"{trouble}. Widen the prior, or use sample()."
    return trouble and f"{trouble}. The model may be too rich for the data, or extrapolate too far from the visits."


def _likely_cause(label: str, fitted: FittedModel) -> str:
    endings: Mapping[str, str] = {
        "random_nu": "The random effects' tails are no heavier than normal; use random_effects='normal'.",
        "_nu": "The marker's tails are no heavier than normal; use the gaussian family.",
        "_alpha": "The counts are not overdispersed; use the poisson family.",
        "_kappa": "The successes are not overdispersed; use the binomial family.",
        "_psi": "There are no more zeros than the counts explain; use a family without zero inflation.",
        "_sigma": "Each subject's trajectory can pass through all of their visits; use fewer random effects.",
    }
    if "frailty(" in label:
        return "The frailty may hardly vary, and then it cannot be shared. Leave the term out, or fit with `priors`."
    if any(label.startswith(f"{cause.name}_") for cause in fitted.design.formulas.causes):
        return (
            "A group may have no events, or all of the earliest ones (separation), or a marker term may hardly vary "
            "between subjects. Merge levels, leave the term out, or fit with `priors`."
        )
    general = "A group may have the same response at every visit (separation). Merge levels, or fit with `priors`."
    return next((cause for ending, cause in endings.items() if label.endswith(ending)), general)

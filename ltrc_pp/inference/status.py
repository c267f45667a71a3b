"""The facts about a model and a fit that reports state, and the warnings that a doubtful fit gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.weights import WEIGHT_TYPES, WholeNumbers
from ltrc_pp.design.follow_up import far_origin
from ltrc_pp.errors import some
from ltrc_pp.inference.classes import ClassRecord, record_of
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.converge import AT_AN_EDGE
from ltrc_pp.maximization.estimate import Iteration, Maximum
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.study import Study

INTERRUPTED = "it was interrupted"
AGAINST_TINY_GROUPS = "Compare with sample(), which does not need it, or merge the groups."
_FEW_EVENTS, _FEW_VISITS = 3, 10  # for each group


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
    cluster: str = ""  # the column of clusters, if any
    clusters: int = 0
    weight_type: str = WholeNumbers.name

    @property
    def design(self) -> str:
        """What keeps the subjects' likelihoods from being independent pieces of evidence, if anything does."""
        if self.cluster:
            return f"the subjects are clustered by '{self.cluster}'"
        return "" if WEIGHT_TYPES[self.weight_type].counts_people else "the subjects have sampling weights"

    @property
    def needs_sandwich(self) -> bool:
        """Whether the information would give wrong standard errors, even under the right model."""
        return bool(self.design)

    def require_independence(self, what: str, instead: str) -> None:
        """Refuse what rests on the likelihood's being that of the data."""
        if self.needs_sandwich:
            raise ValueError(f"{what} would be wrong, since {self.design}. {instead}")


class LikelihoodChoice(NamedTuple):
    """Why a fit that chose its own likelihood did or did not adjust for entry. NaN where that was not measured."""

    move: float = np.nan  # the most standard errors by which adjusting moves a hazard's coefficient
    p_value: float = np.nan  # of a test that the random effects do not depend on entry


@dataclass(frozen=True)
class Status:
    """How a fit went."""

    counts: Counts
    method: str
    log_likelihood: float
    trouble: str  # empty if it converged
    history: Sequence[Iteration]
    integration_error: float
    monte_carlo: Array | None  # the Monte Carlo error of each reported parameter
    caution: str = ""  # how a fit that converged falls short of its tolerance
    undetermined: Sequence[str] = ()  # the labels of what ran off to infinity
    classes: ClassRecord = field(default_factory=ClassRecord)
    choice: LikelihoodChoice | None = None  # None if the user named the likelihood

    def interrupted(self) -> "Status":
        """The same, for a fit that the user stopped before it had chosen its likelihood."""
        return replace(self, trouble=f"{INTERRUPTED}. Continue with start=fit.")

    @property
    def is_out_of_iterations(self) -> bool:
        """Whether the fit stopped at the user's limit."""
        return "max_iterations" in self.trouble

    @property
    def was_interrupted(self) -> bool:
        """Whether the user stopped the fit."""
        return self.trouble.startswith(INTERRUPTED)


def require_posterior(counts: Counts) -> None:
    """Refuse a posterior that would take the subjects as independent pieces of evidence when they are not."""
    instead = "Use the fit's own intervals, or bootstrap()."
    if counts.cluster:
        instead += f" For a posterior, write (1 | {counts.cluster}) in the formulas in place of `cluster`."
    else:
        instead += " With weight_type='frequency' a posterior takes the weights as numbers of people."
    counts.require_independence("The width of a posterior", instead)


def count(study: Study) -> Counts:
    """Count a study's subjects, events and visits."""
    cohort = study.cohort
    return Counts(
        len(cohort),
        int(np.sum(cohort.entry > cohort.origin)),
        [len(process.subject) for process in cohort.processes],
        [int(np.sum(~np.isnan(response))) for response in cohort.responses],
        float(cohort.weights.sum()),
        bool((cohort.weights != 1).any()),
        list(cohort.left_out),
        int(np.sum((cohort.visit_time > cohort.exit[cohort.visit_subject]) & ~np.isnan(cohort.responses).all(axis=0))),
        cohort.cluster_name,
        len(np.unique(cohort.cluster[cohort.weights > 0])) if cohort.cluster_name else 0,
        cohort.weight_type.name,
    )


def status_of(study: Study, fitted: FittedModel, maximum: Maximum, method: str, history: Sequence[Iteration]) -> Status:
    """Sum up a fit that has just ended."""
    error = None
    if maximum.monte_carlo is not None:
        moves = maximum.monte_carlo - maximum.monte_carlo.mean(axis=0)
        error = np.std([fitted.report(maximum.x[: moves.shape[1]] + move) for move in moves], axis=0, ddof=1)
    value = (maximum.value - maximum.reached.layout.penalized(maximum.theta)[0]) * study.cohort.weights.mean()
    constant = _for_whole_jumps(study, maximum)
    value += constant
    history = [row._replace(log_likelihood=row.log_likelihood + constant) for row in history]
    lost = maximum.runaways or _endless_shapes(fitted)
    trouble = explain(fitted, maximum.trouble, lost)
    accuracy = float(maximum.integration_error)
    caution = (
        f"The fit is less accurate than it aims to be: {maximum.caution}." if maximum.caution and not trouble else ""
    )
    rest = error, caution, named(fitted, lost), record_of(maximum)
    return Status(count(study), method, float(value), trouble, history, accuracy, *rest)


def _for_whole_jumps(study: Study, maximum: Maximum) -> float:
    """The constant that gives a tied event the whole rise of Λ at its time, as Breslow's rule does, and not one share.

    Under Efron's rule it is Σ d·log d, less what is gained where one jump of a Gauss rule stands for several.
    """
    event_share = study.steps.tied_jumps.event_share
    return -float(study.cohort.weights.mean() * maximum.reached.deaths @ np.log(event_share))


def tiny_groups(fitted: FittedModel, counts: Counts) -> list[str]:
    """Say where groups hold so little that the posterior of their effects is far from normal."""
    design, doubts = fitted.design, []
    amounts = {own.formula.name: (events, _FEW_EVENTS, "events") for own, events in zip(design.causes, counts.events)}
    for own, marker, visits in zip(design.markers, fitted.structure.markers, counts.visits):
        amounts[own.formula.name] = visits, 0 if marker.is_gaussian else _FEW_VISITS, "visits"
    for owner, grouping in dict.fromkeys(each[:2] for each in design.groups.effects):
        (total, least, what), groups = amounts[owner], len(design.group_levels[grouping])
        if 0 < total < least * groups:
            doubts.append(
                f"The {groups:,} groups of '{grouping}' have only {total / groups:.2g} {what} each in '{owner}', so "
                "Laplace's approximation is poor, and their SD may be biased."
            )
    return doubts


def named(fitted: FittedModel, entries: Sequence[int]) -> list[str]:
    """The labels of some entries of θ."""
    return [fitted.structure.table.entry(entry)[1] for entry in entries]


def _endless_shapes(fitted: FittedModel) -> tuple[int, ...]:
    """The entries of θ that the distribution of the random effects takes to have run off."""
    structure = fitted.structure
    return tuple(
        structure.places.shapes.start + own for own in structure.distribution.runaways(fitted.parameters.shapes)
    )


def explain(fitted: FittedModel, trouble: str, runaways: Sequence[int]) -> str:
    """Say why a fit did not converge, and what the likely cause is; nothing if it did."""
    if runaways:
        names = named(fitted, runaways)
        causes = dict.fromkeys(_likely_cause(*fitted.structure.table.entry(entry)) for entry in runaways)
        return f"{some(names)} ran off to infinity or is not determined by the data. {' '.join(causes)}"
    if trouble == INTERRUPTED:
        return f"{trouble}. Continue with start=fit."
    if trouble == AT_AN_EDGE:
        return f"{trouble}. Widen the prior, or use sample()."
    advice = (
        "Raise the limit, continue with start=fit, or simplify the random effects."
        if "max_iterations" in trouble
        else "The model may be too rich for the data, or extrapolate too far from the visits."
    )
    origin = far_origin(fitted.design, fitted.follow_up, fitted.truncation) if fitted.structure.effects else ""
    return trouble and f"{trouble}. {advice} {origin}".rstrip()


def _likely_cause(variable: Variable, label: str) -> str:
    endings: Mapping[str, str] = {
        "_nu": "The marker's tails are no heavier than normal; use the gaussian family.",
        "_alpha": "The counts are not overdispersed; use the poisson family.",
        "_kappa": "The successes are not overdispersed; use the binomial family.",
        "_psi": "There are no more zeros than the counts explain; use a family without zero inflation.",
        "_sigma": "Each subject's trajectory can pass through all of their visits; use fewer random effects.",
    }
    if variable.advice:
        return variable.advice
    if "frailty(" in label:
        return "The frailty may hardly vary, and then it cannot be shared. Leave the term out, or fit with `priors`."
    if variable.role in ("hazard", "baseline"):
        return (
            "A group may have no events, or all of the earliest ones (separation), or a marker term may hardly vary "
            "between subjects. Merge levels, leave the term out, or fit with `priors`."
        )
    general = "A group may have the same response at every visit (separation). Merge levels, or fit with `priors`."
    return next((cause for ending, cause in endings.items() if label.endswith(ending)), general)

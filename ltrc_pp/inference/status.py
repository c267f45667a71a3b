"""The facts about a model and a fit that reports state, and the warnings that a doubtful fit gives."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.weights import WEIGHT_TYPES, WholeNumbers
from ltrc_pp.design.follow_up import far_origin
from ltrc_pp.errors import some
from ltrc_pp.inference.classes import ClassRecord, record_of
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.panel_doubts import ABOUT_MOVES, panel_doubts
from ltrc_pp.maximization.estimate import Iteration, Maximum
from ltrc_pp.maximization.troubles import Interrupted, OutOfIterations, Trouble
from ltrc_pp.models.names import stems
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.study import Study

AGAINST_TINY_GROUPS = "Compare with sample(), which does not need it, or merge the groups."
# Laplace's approximation is poor if the groups have fewer events than this, on average.
_FEW_EVENTS = 3
# Or fewer visits than this, of a marker that is not Gaussian.
_FEW_VISITS = 10

_SENTENCE_OF_INTERRUPT = f"{Interrupted()}. {Interrupted.advice}"
# Why a family's parameter may have run off, by the end of its label.
_ABOUT_NO_EXCESS = (
    "A group or a period may have no more events than the background explains, so that its excess is zero. Merge "
    "levels, simplify the baseline, or fit with `priors`."
)
_CAUSES_BY_ENDING = {
    "_nu": "The marker's tails are no heavier than normal; use the gaussian family.",
    "_alpha": "The counts are not overdispersed; use the poisson family.",
    "_kappa": "The successes are not overdispersed; use the binomial family.",
    "_psi": "There are no more zeros than the counts explain; use a family without zero inflation.",
    "_sigma": "Each subject's trajectory can pass through all of their visits; use fewer random effects.",
}


@dataclass(frozen=True)
class Counts:
    """What went into a model."""

    subjects: int
    late: int  # subjects who enter after the origin
    events: Sequence[int]  # per cause; of a move, those in the simplest explanation of the examinations
    visits: Sequence[int]  # per marker
    total_weight: float
    weighted: bool
    left_out: Sequence[str]
    later: int = 0  # visits after exit that were kept
    cluster: str = ""  # the column of clusters, if any
    clusters: int = 0
    weight_type: str = WholeNumbers.name
    examinations: int = 0  # the records of any states that are seen only at those
    outcomes: Sequence[int] = ()  # per factor of the user's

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
    """How a fit went. Its fields are what a saved fit keeps."""

    counts: Counts
    method: str
    log_likelihood: float
    trouble: str  # why it has not converged, and what to try; empty if it has
    history: Sequence[Iteration]
    integration_error: float
    monte_carlo: Array | None  # the Monte Carlo error of each reported parameter
    caution: str = ""  # how a fit that converged falls short of its tolerance
    undetermined: Sequence[str] = ()  # the labels of what ran off to infinity
    classes: ClassRecord = field(default_factory=ClassRecord)
    choice: LikelihoodChoice | None = None  # None if the user named the likelihood
    doubts: Sequence[str] = ()  # of the moves and the mistakes that examinations hardly determine
    reason: InitVar[Trouble | None] = None  # the trouble that the sentence tells of; not a field, so it is not saved

    def __post_init__(self, reason: Trouble | None) -> None:
        if self.trouble == _SENTENCE_OF_INTERRUPT:  # the one reason that still matters to a fit from a file
            reason = Interrupted()
        object.__setattr__(self, "reason", reason)

    def interrupted(self) -> "Status":
        """The same, for a fit that the user stopped before it had chosen its likelihood."""
        return replace(self, trouble=_SENTENCE_OF_INTERRUPT, reason=Interrupted())

    @property
    def is_out_of_iterations(self) -> bool:
        """Whether the fit stopped at the user's limit."""
        return self._is_due_to(OutOfIterations)

    @property
    def was_interrupted(self) -> bool:
        """Whether the user stopped the fit."""
        return self._is_due_to(Interrupted)

    def _is_due_to(self, kind: type[Trouble]) -> bool:
        return isinstance(vars(self).get("reason"), kind)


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
    is_after_exit = cohort.visit_time > cohort.exit[cohort.visit_subject]
    has_measurement = ~np.isnan(cohort.responses).all(axis=0)
    clusters = len(np.unique(cohort.cluster[cohort.weights > 0])) if cohort.cluster_name else 0
    return Counts(
        subjects=len(cohort),
        late=int(np.sum(cohort.entry > cohort.origin)),
        events=[len(process.subject) for process in cohort.processes],
        visits=[int(np.sum(~np.isnan(response))) for response in cohort.responses],
        total_weight=float(cohort.weights.sum()),
        weighted=cohort.is_weighted,
        left_out=list(cohort.left_out),
        later=int(np.sum(is_after_exit & has_measurement)),
        cluster=cohort.cluster_name,
        clusters=clusters,
        weight_type=cohort.weight_type.name,
        examinations=0 if cohort.seen_states is None else len(cohort.seen_states.code),
        outcomes=[len(rows.time) for rows in cohort.further],
    )


def status_of(fitted: FittedModel, maximum: Maximum, method: str, history: Sequence[Iteration]) -> Status:
    """Sum up a fit that has just ended."""
    study = maximum.study
    penalty, _ = maximum.reached.layout.penalized(maximum.theta)
    for_ties = _constant_for_ties(maximum)
    log_likelihood = (maximum.value - penalty) * study.cohort.weights.mean() + for_ties

    runaways = maximum.runaways
    if not runaways and not isinstance(maximum.trouble, Interrupted):  # an interrupt must not be taken for a failure
        runaways = _runaway_shapes(fitted)
    trouble = explain(fitted, maximum.trouble, runaways)
    caution = ""
    if maximum.caution and not trouble:
        caution = f"The fit is less accurate than it aims to be: {maximum.caution}."
    return Status(
        counts=count(study),
        method=method,
        log_likelihood=float(log_likelihood),
        trouble=trouble,
        history=[row._replace(log_likelihood=row.log_likelihood + for_ties) for row in history],
        integration_error=float(maximum.integration_error),
        monte_carlo=_monte_carlo_errors(fitted, maximum),
        caution=caution,
        doubts=[] if trouble else panel_doubts(fitted, maximum),
        undetermined=labels_of(fitted, runaways),
        classes=record_of(maximum),
        reason=None if runaways else maximum.trouble,
    )


def _monte_carlo_errors(fitted: FittedModel, maximum: Maximum) -> Array | None:
    """The SD of each reported parameter from one set of draws to another."""
    if maximum.monte_carlo is None:
        return None
    moves = maximum.monte_carlo - maximum.monte_carlo.mean(axis=0)
    scaled = maximum.x[: moves.shape[1]]
    return np.std([fitted.report(scaled + move) for move in moves], axis=0, ddof=1)


def _constant_for_ties(maximum: Maximum) -> float:
    """The constant that gives a tied event the whole rise of Λ at its time, as Breslow's rule does, and not one share.

    Under Efron's rule it is Σ d·log d, less what is gained where one jump of a Gauss rule stands for several.
    """
    study = maximum.study
    event_share = study.steps.tied_jumps.event_share
    return -float(study.cohort.weights.mean() * maximum.reached.deaths @ np.log(event_share))


class _Amount(NamedTuple):
    """How much data a formula has."""

    total: int
    least_per_group: int
    unit: str


def tiny_groups(fitted: FittedModel, counts: Counts) -> list[str]:
    """Say where groups hold so little that the posterior of their effects is far from normal."""
    design = fitted.design
    amounts = {}
    unit = "apparent moves" if design.formulas.diagram.panel else "events"
    for cause, events in zip(design.causes, counts.events):
        amounts[cause.formula.name] = _Amount(events, _FEW_EVENTS, unit)
    for marker_design, marker, visits in zip(design.markers, fitted.structure.markers, counts.visits):
        least_per_group = 0 if marker.is_gaussian else _FEW_VISITS
        amounts[marker_design.formula.name] = _Amount(visits, least_per_group, "visits")

    doubts = []
    for owner, grouping in dict.fromkeys(effect[:2] for effect in design.groups.effects):
        amount = amounts[owner]
        groups = len(design.group_levels[grouping])
        if 0 < amount.total < amount.least_per_group * groups:
            doubts.append(
                f"The {groups:,} groups of '{grouping}' have only {amount.total / groups:.2g} {amount.unit} each in "
                f"'{owner}', so Laplace's approximation is poor, and their SD may be biased."
            )
    return doubts


def labels_of(fitted: FittedModel, entries: Sequence[int]) -> list[str]:
    """The labels of some entries of θ."""
    return [fitted.structure.table.entry(entry)[1] for entry in entries]


def _runaway_shapes(fitted: FittedModel) -> tuple[int, ...]:
    """The entries of θ that the distribution of the random effects takes to have run off."""
    structure = fitted.structure
    shapes = structure.distribution.runaways(fitted.parameters.shapes)
    return tuple(structure.places.shapes.start + shape for shape in shapes)


def explain(fitted: FittedModel, trouble: Trouble | None, runaways: Sequence[int]) -> str:
    """Say why a fit did not converge, and what the likely cause is; nothing if it did."""
    if runaways:
        labels = labels_of(fitted, runaways)
        causes = dict.fromkeys(_likely_cause(fitted, *fitted.structure.table.entry(entry)) for entry in runaways)
        return f"{some(labels)} ran off to infinity or is not determined by the data. {' '.join(causes)}"
    if trouble is None:
        return ""
    about_origin = ""
    if trouble.may_come_of_far_origin and fitted.structure.effects:
        about_origin = far_origin(fitted.design, fitted.follow_up, fitted.truncation)
    explanation = f"{trouble}. {trouble.advice} {about_origin}".rstrip()
    if trouble.may_come_of_far_origin and any(cause.background for cause in fitted.design.formulas.causes):
        explanation += f" {_ABOUT_NO_EXCESS}"
    return explanation


def _likely_cause(fitted: FittedModel, variable: Variable, label: str) -> str:
    """Why a parameter may have run off, and what to do about it."""
    if variable.advice:
        return variable.advice
    if "frailty(" in label:
        return "The frailty may hardly vary, and then it cannot be shared. Leave the term out, or fit with `priors`."
    owners = [name for name, stem in stems(fitted.design).items() if variable.name.startswith(f"{stem}_")]
    has_background = any(cause.background and cause.name in owners for cause in fitted.design.formulas.causes)
    if variable.role in ("hazard", "baseline") and has_background:
        return _ABOUT_NO_EXCESS
    if variable.role in ("hazard", "baseline") and fitted.structure.panel:
        return ABOUT_MOVES
    if variable.role in ("hazard", "baseline"):
        return (
            "A group may have no events, or all of the earliest ones (separation), or a marker term may hardly vary "
            "between subjects. Merge levels, leave the term out, or fit with `priors`."
        )
    for ending, cause in _CAUSES_BY_ENDING.items():
        if label.endswith(ending):
            return cause
    return "A group may have the same response at every visit (separation). Merge levels, or fit with `priors`."

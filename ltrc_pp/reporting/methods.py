"""A draft of the methods paragraph of a paper, which says only what the fit did."""

from collections.abc import Iterator

from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.errors import counted, listed
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Status
from ltrc_pp.version import __version__


def methods_paragraph(fitted: FittedModel, status: Status, level: float, kind: str) -> str:
    """The data, the model, its estimation and the software."""
    sentences = [*_data(fitted, status), *_model(fitted), *_estimation(fitted, status)]
    return " ".join([*sentences, intervals(fitted, status, level, kind), f"The analysis used ltrc-pp {__version__}."])


def intervals(fitted: FittedModel, status: Status, level: float, kind: str) -> str:
    """Where the standard errors come from."""
    source = "the curvature of the posterior" if fitted.prior else "the observed information"
    if kind == "sandwich":
        source = "the sandwich estimator"
        if counts := status.counts.clusters:
            source += f", with the {counts:,} clusters of {status.counts.cluster} as its units"
        if status.counts.needs_sandwich:
            source += ", and Bell and McCaffrey's small-sample correction and degrees of freedom"
    return f"Standard errors and {level:.0%} Wald intervals come from {source}."


def _data(fitted: FittedModel, status: Status) -> Iterator[str]:
    counts, formulas = status.counts, fitted.design.formulas
    visits = [
        f"{counted(counts.visits[own], 'measurement')} of {formulas.markers[own].name}" for own in formulas.measured
    ]
    events = [
        counted(number, "event") + f" of {cause.name}" * (cause.name != "hazard")
        for cause, number in zip(formulas.causes, counts.events)
    ]
    yield f"We analysed {counted(counts.subjects, 'subject')}, with {listed([*visits, *events])}."
    if counts.left_out:
        yield "Some rows were left out, as listed above."
    if counts.weighted:
        yield f"Subjects were weighted; {WEIGHT_TYPES[counts.weight_type].described(counts.total_weight)}."


def _model(fitted: FittedModel) -> Iterator[str]:
    formulas, structure = fitted.design.formulas, fitted.structure
    for formula, marker in zip(formulas.markers, structure.markers):
        if not formula.is_written:
            continue
        if formula.hidden:
            yield f"The trajectory {formula.name}, which is {formula.hidden}, had a model of its own ({formula.text})."
        elif formula.is_measured:
            family = marker.family.name.replace("_", " ")
            censoring = ", with values beyond the detection limits taken as censored" * bool(marker.limits)
            censoring += ", after a monotone cubic spline link that was estimated with it" * bool(formula.link)
            yield f"The marker {formula.name} had a mixed model of the {family} family ({formula.text}){censoring}."
        else:
            yield f"Its parameter {formula.parameter} had a model of its own ({formula.text})."
    for cause, outcome in ((each, each.formula.outcome) for each in fitted.design.causes):
        whose = "The hazard" if cause.formula.name == "hazard" else f"The hazard of {cause.formula.name}"
        clock = f"the {outcome.clock('').lower()}" if outcome.resets else formulas.time
        baseline = f"a baseline of the {cause.form.name.replace('_', ' ')} form on the scale of {clock}"
        yield f"{whose} followed a relative risk model ({cause.formula.text}), with {baseline}."
    for label, own in zip(formulas.diagram.labels, formulas.causes):
        yield from own.outcome.method(label)
    if structure.effects:
        name = structure.distribution.name.replace("student_t", "multivariate t")
        yield f"Each subject had {counted(structure.effects, 'random effect')}, whose distribution was {name}."
    if structure.classes > 1 and formulas.classes:
        spread = f", with {structure.class_covariance.description}" * bool(structure.effects)
        yield (
            f"Each subject belonged to one of {structure.classes} latent classes{spread}, whose probabilities followed "
            f"a multinomial logit ({formulas.classes.text})."
        )
    for name, levels in fitted.design.group_levels.items():
        yield (
            f"The subjects of each of {len(levels):,} groups ({name}) shared normal effects, which were integrated out "
            "by Laplace's method."
        )


def _estimation(fitted: FittedModel, status: Status) -> Iterator[str]:
    late, has_effects = status.counts.late, bool(fitted.structure.effects)
    if (origin := fitted.design.formulas.origin) is not None:
        yield f"Risk was taken to begin at {fitted.design.formulas.time} = {origin:g}."
    if late:
        yield f"Of the subjects, {late:,} entered late (left truncation), and were at risk from their entry."
    target = fitted.truncation.method if late and has_effects else "the likelihood"
    target += ", penalized by the priors above," if fitted.prior else ""
    how = {"em": "EM and quasi-Newton steps", "mcem": "Monte Carlo EM"}[status.method]
    integration = ", integrating over the random effects numerically" * has_effects
    yield f"We maximized {target} by {how}{integration}."
    yield from dict.fromkeys(filter(None, (cause.form.method for cause in fitted.design.causes)))
    if fitted.design.smoothed:
        yield (
            "The smoothness of each penalized spline was chosen by the Laplace approximation to the marginal "
            "likelihood, and Wald intervals allow for that choice."
        )
    if status.trouble:
        yield "THE FIT DID NOT CONVERGE."

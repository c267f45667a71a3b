"""A draft of the methods paragraph of a paper, which says only what the fit did."""

from collections.abc import Iterator

from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.design import CauseDesign
from ltrc_pp.errors import counted, listed
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.boundaries import boundaries_of
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Status
from ltrc_pp.models.baselines.log_linear import Constant
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.reporting.examinations import methods_for_states
from ltrc_pp.version import __version__


def methods_paragraph(fitted: FittedModel, status: Status, level: float, kind: str) -> str:
    """The data, the model, its estimation and the software."""
    sentences = [
        *_on_data(fitted, status),
        *_on_model(fitted),
        *_on_estimation(fitted, status),
        intervals(fitted, status, level, kind),
        f"The analysis used ltrc-pp {__version__}.",
    ]
    return " ".join(sentences)


def intervals(fitted: FittedModel, status: Status, level: float, kind: str) -> str:
    """Where the standard errors come from."""
    counts = status.counts
    if kind == "sandwich":
        source = "the sandwich estimator"
        if counts.clusters:
            source += f", with the {counts.clusters:,} clusters of {counts.cluster} as its units"
        if counts.needs_sandwich:
            source += ", and Bell and McCaffrey's small-sample correction and degrees of freedom"
    elif fitted.prior:
        source = "the curvature of the posterior"
    else:
        source = "the observed information"
    return f"Standard errors and {level:.0%} Wald intervals come from {source}."


def _on_data(fitted: FittedModel, status: Status) -> Iterator[str]:
    counts = status.counts
    formulas = fitted.design.formulas
    observed = []
    for index in formulas.measured:
        observed.append(f"{counted(counts.visits[index], 'measurement')} of {formulas.markers[index].name}")
    for factor, count in zip(formulas.further, counts.outcomes):
        observed.append(f"{counted(count, 'measurement')} of {factor.outcome}")
    if states := formulas.diagram.panel:
        observed.append(f"{counted(counts.examinations, 'examination')} of {states.column}")
    else:
        for cause, event_count in zip(formulas.causes, counts.events):
            events = counted(event_count, "event")
            observed.append(events if cause.name == "hazard" else f"{events} of {cause.name}")
    yield f"We analysed {counted(counts.subjects, 'subject')}, with {listed(observed)}."
    if counts.left_out:
        yield "Some rows were left out, as listed above."
    if counts.weighted:
        yield f"Subjects were weighted; {WEIGHT_TYPES[counts.weight_type].described(counts.total_weight)}."


def _on_model(fitted: FittedModel) -> Iterator[str]:
    formulas = fitted.design.formulas
    for formula, marker in zip(formulas.markers, fitted.structure.markers):
        if formula.is_written:
            yield _on_marker(formula, marker)
    for factor in formulas.further:
        given = listed([*factor.reads.values(), *factor.columns])
        yield f"The outcome {factor.outcome} had a density of our own, given {given}."
    yield from _on_correlations(fitted)
    for cause in fitted.design.causes:
        yield _on_hazard(cause, formulas.time)
    for label, cause_formula in zip(formulas.diagram.labels, formulas.causes):
        yield from cause_formula.outcome.method(label)
    if states := formulas.diagram.panel:
        yield from methods_for_states(states, has_effects=fitted.structure.dimensions > 0)
    yield from _on_latent_variables(fitted)


def _on_marker(formula: MarkerFormula, marker: MarkerModel) -> str:
    if formula.hidden:
        return f"The trajectory {formula.name}, which is {formula.hidden}, had a model of its own ({formula.text})."
    if not formula.is_measured:
        return f"Its parameter {formula.parameter} had a model of its own ({formula.text})."
    family = marker.family.name.replace("_", " ")
    sentence = f"The marker {formula.name} had a mixed model of the {family} family ({formula.text})"
    if marker.limits:
        sentence += ", with values beyond the detection limits taken as censored"
    if formula.link:
        sentence += ", after a monotone cubic spline link that was estimated with it"
    return f"{sentence}."


def _on_correlations(fitted: FittedModel) -> Iterator[str]:
    """The serial processes, the effects of a subject's parts, and the errors that correlate."""
    formulas = fitted.design.formulas
    names = [marker.name for marker in formulas.markers]
    for (marker, call), process in zip(formulas.processes, fitted.structure.processes):
        yield (
            f"Each subject's {names[marker]} wandered about its trend as {process.form.description} in "
            f"{call.clock.text}."
        )
    for marker in formulas.with_parts:
        effects = counted(len(fitted.design.markers[marker].part_names), "normal effect")
        yield f"Each {formulas.part} of a subject had {effects} of its own in {names[marker]}."
    for first, second in formulas.error_pairs:
        yield f"The errors of {names[first]} and {names[second]} at one visit were correlated."


def _on_hazard(cause: CauseDesign, time: str) -> str:
    formula = cause.formula
    hazard = "The hazard" if formula.name == "hazard" else f"The hazard of {formula.name}"
    clock = f"the {formula.outcome.clock('').lower()}" if formula.outcome.resets else time
    form = cause.form.name.replace("_", " ")
    baseline = f"a baseline of the {form} form on the scale of {clock}"
    if cause.form.name == Constant.name:  # which is the same on any clock
        baseline = "a constant baseline"
    if formula.background:
        hazard += f" was a known background rate, {formula.background.text}, plus an excess that"
    sentence = f"{hazard} followed a relative risk model ({formula.text}), with {baseline}."
    if formula.cure:
        nil = "That excess" if formula.background else "It"
        sentence += f" {nil} was zero among the cured ({formula.cure.text}), as in a mixture cure model."
    return sentence


def _on_latent_variables(fitted: FittedModel) -> Iterator[str]:
    """The subjects' random effects and latent classes, and the effects that groups share."""
    structure = fitted.structure
    classes = fitted.design.formulas.classes
    if structure.effects:
        name = structure.distribution.name.replace("student_t", "multivariate t")
        yield f"Each subject had {counted(structure.effects, 'random effect')}, whose distribution was {name}."
    if structure.classes > 1 and classes:
        membership = f"Each subject belonged to one of {structure.classes} latent classes"
        if structure.effects:
            membership += f", with {structure.class_covariance.description}"
        yield f"{membership}, whose probabilities followed a multinomial logit ({classes.text})."
    for name, levels in fitted.design.group_levels.items():
        yield (
            f"The subjects of each of {len(levels):,} groups ({name}) shared normal effects, which were integrated out "
            "by Laplace's method."
        )


def _on_estimation(fitted: FittedModel, status: Status) -> Iterator[str]:
    formulas = fitted.design.formulas
    late = status.counts.late
    integrated = _integrated(fitted)
    if formulas.origin is not None:
        yield f"Risk was taken to begin at {formulas.time} = {formulas.origin:g}."
    if late:
        yield f"Of the subjects, {late:,} entered late (left truncation), and were at risk from their entry."

    target = fitted.truncation.method if late and (integrated or fitted.structure.within) else "the likelihood"
    if fitted.prior:
        target += ", penalized by the priors above,"
    algorithm = {"em": "EM and quasi-Newton steps", "mcem": "Monte Carlo EM"}[status.method]
    if integrated:
        algorithm += f", integrating over {listed(integrated)} numerically"
    yield f"We maximized {target} by {algorithm}."
    if fitted.design.sampled_paths:
        knots = fitted.design.sampling.knots
        yield f"A hazard read a serial process at the nearest of {knots} times across each subject's follow-up."
    if any(getattr(path, "across", "") in ("max", "min") for path in fitted.design.paths_read):
        yield "A maximum or a minimum across a subject's parts was smoothed."

    on_baselines = [cause.form.method for cause in fitted.design.causes if cause.form.method]
    yield from dict.fromkeys(on_baselines)  # each only once
    if fitted.design.smoothed:
        yield (
            "The smoothness of each penalized spline was chosen by the Laplace approximation to the marginal "
            "likelihood, and Wald intervals allow for that choice."
        )
    for boundary in boundaries_of(fitted):
        yield f"The estimates lay at a boundary. {boundary.finding}"
    if status.trouble:
        yield "THE FIT DID NOT CONVERGE."


def _integrated(fitted: FittedModel) -> list[str]:
    """What b holds. Any other process, or effect of a part, is in the covariance of the measurements."""
    structure = fitted.structure
    is_held = {
        "the random effects": structure.effects > 0,
        "the paths that the hazards read": any(process.size for process in structure.processes),
        "the parts' effects": any(term.size for term in structure.within[len(structure.processes) :]),
    }
    return [name for name in is_held if is_held[name]]

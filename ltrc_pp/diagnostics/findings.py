"""The checks of a fit, each with what it found and what to try next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ltrc_pp.diagnostics import residuals
from ltrc_pp.diagnostics.correlation_tests import error_tests, serial_test
from ltrc_pp.diagnostics.marker_residuals import marker_residuals
from ltrc_pp.errors import counted, listed, shown_p, some
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.boundaries import boundaries_of, confusions_of
from ltrc_pp.inference.choice import MOVE_THAT_MATTERS
from ltrc_pp.inference.classes import AGAINST_POOR_CLASSES, poor_classes
from ltrc_pp.inference.entry import ALL_MARKERS
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.sandwich import NEEDS_INDEPENDENT_UNITS
from ltrc_pp.inference.status import AGAINST_TINY_GROUPS, tiny_groups
from ltrc_pp.models.processes import BUILT_IN_PROCESSES
from ltrc_pp.prediction.reach import describe_large_jumps

# A test fails its check at a p-value below this.
_SIGNIFICANT = 0.05
# With fewer events than this for each coefficient, Wald intervals may be poor.
_FEW_EVENTS = 5
# Proportional hazards are only tested with more events than this for each coefficient.
_EVENTS_TO_TEST = 2
# A standardized residual that one normal measurement in 16,000 has.
_OUTLYING = 4.0
# A marker may have one outlier, and one more for every so many measurements.
_MEASUREMENTS_PER_OUTLIER = 1000


class Finding(NamedTuple):
    """The result of one check."""

    check: str
    passed: bool
    finding: str
    advice: str = ""
    p_value: float = np.nan

    @property
    def text(self) -> str:
        """The finding and the advice together."""
        return f"{self.finding} {self.advice}".strip()


def all_findings(results: Results) -> list[Finding]:
    """Every check that applies. Those of residuals need the data, and a fit that has converged."""
    findings = [
        *_convergence(results),
        *_left_out(results),
        *_events(results),
        *of_classes(results),
        *of_estimates(results.fitted),
    ]
    if results.status.trouble:
        return findings
    findings += of_errors(results)
    findings += _jumps(results.fitted)
    findings += _echoes(results.fitted)
    if results.has_data:
        findings += _proportional_hazards(results)
        findings += _outliers(results)
        findings += _serial_correlation(results)
        findings += _errors_at_one_visit(results)
    else:
        finding = "Not checked, as this fit was saved with data=False."
        findings.append(Finding("residuals", passed=False, finding=finding, advice="Check the fit that has its data."))
    return findings


def of_estimates(fitted: FittedModel) -> Iterator[Finding]:
    """The checks that need nothing but the estimates."""
    if is_singular(fitted):
        yield Finding(
            "random effects",
            passed=False,
            finding="Σ is singular: some combination of the random effects does not vary.",
            advice="That is a valid maximum, but Σ's entries have no Wald intervals there; bootstrap() gives some.",
        )
    elif fitted.structure.effects:
        yield Finding("random effects", passed=True, finding="Σ is not singular.")
    for boundary in boundaries_of(fitted):
        advice = "That is a valid maximum, at which Wald intervals fail. A simpler model may fit as well."
        yield Finding(boundary.check, passed=False, finding=boundary.finding, advice=advice)
    if fitted.last_unstable is not None:
        until = _round_time_after(fitted.last_unstable, fitted)
        yield Finding(
            "early risk sets",
            passed=False,
            finding=(
                f"Fewer than 5 subjects were at risk at an early event, before time {until:g}, which makes Λ unstable."
            ),
            advice="Pass a later `start` to cumulative_hazard(), standardize() and the plots.",
        )


def _round_time_after(time: float, fitted: FittedModel) -> float:
    """A round time just after one subject's own, in steps of 1% to 10% of the span of follow-up."""
    step = 10.0 ** np.floor(np.log10(fitted.design.time_scale / 10))
    return float((np.floor(time / step) + 1) * step)


def of_classes(results: Results) -> Iterator[Finding]:
    """The check that each latent class stands for a group of subjects."""
    if doubts := poor_classes(results.fitted, results.status.classes):
        yield Finding("latent classes", passed=False, finding=" ".join(doubts), advice=AGAINST_POOR_CLASSES)
    elif results.status.classes.members:
        yield Finding("latent classes", passed=True, finding="No class is empty or has collapsed.")


def of_errors(results: Results) -> Iterator[Finding]:
    """The checks that come with the standard errors."""
    counts = results.status.counts
    yield from _sandwich_against_information(results)
    if results.caution:
        advice = "A smaller `tolerance` in fit() may help too."
        yield Finding("accuracy of the errors", passed=False, finding=results.caution, advice=advice)
    if counts.needs_sandwich and not results.has_sandwich:
        yield Finding("standard errors", passed=False, finding=f"The sandwich {NEEDS_INDEPENDENT_UNITS}")
    for doubt in tiny_groups(results.fitted, counts):
        yield Finding("groups", passed=False, finding=doubt, advice=AGAINST_TINY_GROUPS)
    if results.fitted.structure.processes:
        covariance = results.fitted.report_covariance(results.information.covariance)
        for confusion in confusions_of(results.fitted, covariance):
            advice = "Its parameters are poorly known, though the fitted paths need not be. Try the simpler model."
            yield Finding(confusion.check, passed=False, finding=confusion.finding, advice=advice)
    yield from _entry(results)


def _sandwich_against_information(results: Results) -> Iterator[Finding]:
    """The two kinds of standard error agree if the model is right."""
    if disagreements := results.disagreements():
        errors = some(
            f"{results.labels[row]} ({sandwich:.2g} against {information:.2g})"
            for row, sandwich, information in disagreements
        )
        yield Finding(
            "standard errors",
            passed=False,
            finding=(
                "The sandwich and the information give standard errors that differ by more than chance allows: "
                f"{errors}."
            ),
            advice=(
                "The model may be missing heavy tails, a ceiling or unequal variances. Mend that, or report "
                "summary(kind='sandwich')."
            ),
        )
    elif results.errors_should_agree:
        yield Finding("standard errors", passed=True, finding="The sandwich agrees with the information.")


def _entry(results: Results) -> Iterator[Finding]:
    """The score test that no trajectory depends on the time of entry, as the modified likelihood assumes."""
    tests = results.entry_tests
    if not tests:
        return
    fitted = results.fitted
    choice = results.status.choice
    p_value = tests[ALL_MARKERS].p_value
    shown = f"score test, {shown_p(p_value)}"
    passed = True
    advice = ""
    if fitted.truncation.follows_entry:
        finding = "The fit allows for trajectories that depend on entry."
    elif p_value >= _SIGNIFICANT:
        finding = f"There is no sign that a trajectory depends on the time of entry ({shown})."
    elif choice and choice.move <= MOVE_THAT_MATTERS:
        finding = f"A trajectory may depend on the time of entry ({shown}), but too little to matter to a hazard."
    else:
        markers = [name for name in tests if name != ALL_MARKERS]
        worst = min(markers, key=lambda name: tests[name].p_value)
        formulas = fitted.design.formulas
        entry = "the time of the first examination" if formulas.diagram.panel else f"'{formulas.rows.entry.text}'"
        passed = False
        finding = f"The trajectory of '{worst}' depends on the time of entry ({shown})."
        advice = fitted.truncation.if_entry_matters.format(entry=entry)
    yield Finding("time of entry", passed=passed, finding=finding, advice=advice, p_value=p_value)


def _convergence(results: Results) -> Iterator[Finding]:
    status = results.status
    if status.trouble:
        reason, _, advice = status.trouble.partition(". ")
        yield Finding("convergence", passed=False, finding=f"The fit did not converge: {reason}.", advice=advice)
    elif status.caution:
        advice = "Leave `nodes` to be chosen, or simplify the random effects."
        yield Finding("convergence", passed=False, finding=status.caution, advice=advice)
    else:
        yield Finding("convergence", passed=True, finding="The fit converged.")
    for doubt in status.doubts:
        finding, _, advice = doubt.partition(". ")
        yield Finding("support for the moves", passed=False, finding=f"{finding}.", advice=advice)


def _left_out(results: Results) -> Iterator[Finding]:
    if notes := results.status.counts.left_out:
        advice = "Fill in or correct these rows. If covariates are missing, impute them and use lp.pool()."
        yield Finding("rows left out", passed=False, finding=f"Left out: {'; '.join(notes)}.", advice=advice)
    else:
        yield Finding("rows left out", passed=True, finding="Every row was used.")


def _events(results: Results) -> Iterator[Finding]:
    """Each cause needs enough events for its coefficients."""
    for cause, events in zip(results.fitted.design.causes, results.status.counts.events):
        terms = round(cause.effective_terms)
        if events < _FEW_EVENTS * terms:
            few = f"There are only {counted(events, 'event')}"
            if results.fitted.design.formulas.diagram.panel:
                few = f"The simplest explanation of the examinations has only {counted(events, 'such move')}"
            yield Finding(
                f"events: {cause.formula.name}",
                passed=False,
                finding=f"{few} for {counted(terms, 'coefficient')}.",
                advice="Wald intervals may be poor. Use fewer terms, or fit with `priors`.",
            )


def _jumps(fitted: FittedModel) -> Iterator[Finding]:
    """Many ties may make the baseline's jumps too large for exp(−Λ) to be a chance."""
    for index, cause in enumerate(fitted.design.causes):
        strata = np.arange(len(cause.strata))
        if message := describe_large_jumps(fitted, index, strata, -np.inf, np.inf):
            finding, _, advice = message.partition(". ")
            yield Finding(f"ties: {cause.formula.name}", passed=False, finding=f"{finding}.", advice=advice)


def _echoes(fitted: FittedModel) -> Iterator[Finding]:
    """No covariate should give away the outcome."""
    if names := fitted.follow_up.echoes.outcomes:
        yield Finding(
            "covariates",
            passed=False,
            finding=f"The covariate '{names[0]}' tells a subject's own later event.",
            advice="Leave it out of a model that is meant to predict.",
        )


def _proportional_hazards(results: Results) -> Iterator[Finding]:
    """For each cause, the test that its Schoenfeld residuals have no trend in time."""
    design = results.fitted.design
    time = design.formulas.time
    for index, cause in enumerate(design.causes):
        events = results.status.counts.events[index]
        terms = residuals.tested_terms(results.fitted, index)
        if not terms or events <= _EVENTS_TO_TEST * len(terms):
            continue
        try:
            schoenfeld = residuals.schoenfeld_residuals(results, index)
            p_values = residuals.trend_tests(schoenfeld, results.cohort)["p_value"]
        except ValueError:  # this cause has no Schoenfeld residuals
            continue
        check = f"proportional hazards: {cause.formula.name}"
        p_value = p_values.iloc[-1]  # of all terms together
        worst = p_values.iloc[:-1].idxmin()
        if p_value < _SIGNIFICANT:
            finding = f"Some effect changes over time, most clearly that of '{worst}'."
            advice = f"Let it interact with {time}, or put a factor in strata(). plots.residuals() shows the shape."
            yield Finding(check, passed=False, finding=finding, advice=advice, p_value=p_value)
        else:
            finding = "There is no sign that an effect changes over time."
            yield Finding(check, passed=True, finding=finding, p_value=p_value)


def _outliers(results: Results) -> Iterator[Finding]:
    """Count each Gaussian marker's large residuals. Those of other families need not be normal."""
    fitted = results.fitted
    for index, marker in enumerate(fitted.structure.markers):
        if not marker.is_its_mean:
            continue
        standardized = marker_residuals(results, index)["standardized"]
        outliers = (standardized.abs() > _OUTLYING).sum()
        check = f"outliers: {fitted.design.formulas.markers[index].name}"
        finding = f"{outliers:,} of {len(standardized):,} residuals are over {_OUTLYING:g} SDs."
        if outliers > 1 + len(standardized) / _MEASUREMENTS_PER_OUTLIER:
            advice = "Look for slips in marker_residuals(), transform the marker, or use family='student_t'."
            yield Finding(check, passed=False, finding=finding, advice=advice)
        else:
            yield Finding(check, passed=True, finding=finding)


def _serial_correlation(results: Results) -> Iterator[Finding]:
    """For each marker that could have a serial process, the score test that it needs none, or no other."""
    formulas = results.fitted.design.formulas
    time = formulas.time
    for index, marker in enumerate(results.fitted.structure.markers):
        test = serial_test(results, index) if marker.has_normal_errors else None
        if test is None:
            continue
        processes = [formulas.processes[place][1] for place in formulas.processes_behind(MarkerTerm("value", index))]
        written = listed([process.text for process in processes]) if processes else ""
        passed = test.p_value >= _SIGNIFICANT
        advice = ""
        if passed:
            finding = "There is no sign of serial correlation" + (f" beyond that of {written}." if processes else ".")
        elif processes:
            finding = f"The residuals' correlation over time is not that of {written}."
            used = {process.name for process in processes}
            others = " or ".join(f"{name}({time})" for name in BUILT_IN_PROCESSES if name not in used)
            advice = f"Try {others or 'an lp.Process'}, in its place or beside it. plots.variogram() shows the misfit."
        else:
            finding = "Residuals that are close in time are more alike than the model allows."
            advice = (
                f"Add + brownian({time}) or + ou({time}) to its formula, or let its trajectory bend. plots.variogram() "
                "shows the misfit."
            )
        check = f"serial correlation: {formulas.markers[index].name}"
        yield Finding(check, passed=passed, finding=finding, advice=advice, p_value=test.p_value)


def _errors_at_one_visit(results: Results) -> Iterator[Finding]:
    """The score tests that no two markers' errors correlate, joined by Bonferroni's rule."""
    tests = error_tests(results)
    if not tests:
        return
    markers = results.fitted.design.formulas.markers
    p_values = {pair: min(len(tests) * test.p_value, 1.0) for pair, test in tests.items()}
    p_value = min(p_values.values())
    failed = [pair for pair in tests if p_values[pair] < _SIGNIFICANT]
    check = "errors at one visit"
    if not failed:
        finding = "There is no sign that errors correlate which the model takes as independent."
        yield Finding(check, passed=True, finding=finding, p_value=p_value)
        return
    first, second = (markers[index].name for index in max(failed, key=lambda pair: abs(tests[pair].z)))
    pairs = [*results.fitted.design.formulas.error_pairs, *failed]
    wanted = [tuple(markers[index].name for index in pair) for pair in pairs]
    yield Finding(
        check,
        passed=False,
        finding=f"Some markers' errors correlate at a visit, most clearly those of '{first}' and '{second}'.",
        advice=f"Pass correlated_errors={wanted}. A serial process that the markers share would do this too.",
        p_value=p_value,
    )

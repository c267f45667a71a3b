"""The checks of a fit, each with what it found and what to try next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ltrc_pp.diagnostics import residuals
from ltrc_pp.errors import counted, shown_p, some
from ltrc_pp.inference.choice import MOVE_THAT_MATTERS
from ltrc_pp.inference.classes import AGAINST_POOR_CLASSES, poor_classes
from ltrc_pp.inference.entry import ALL_MARKERS
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.sandwich import NEEDS_INDEPENDENT_UNITS
from ltrc_pp.inference.status import AGAINST_TINY_GROUPS, tiny_groups
from ltrc_pp.prediction.reach import describe_large_jumps

_SIGNIFICANT = 0.05
_FEW_EVENTS = 5  # for each coefficient
_FAR = 4.0  # a standardized residual that one normal measurement in 16,000 has


class Finding(NamedTuple):
    """The result of one check."""

    check: str
    passed: bool
    finding: str
    advice: str = ""
    p_value: float = np.nan

    @property
    def text(self) -> str:
        """All that it says."""
        return f"{self.finding} {self.advice}".strip()


def all_findings(results: Results) -> list[Finding]:
    """Every check that applies. Those of residuals need the data, and a fit that has converged."""
    found = [
        *_convergence(results),
        *_left_out(results),
        *_events(results),
        *of_classes(results),
        *of_estimates(results.fitted),
    ]
    if not results.status.trouble:
        found += [*of_errors(results), *_jumps(results.fitted), *_echoes(results.fitted)]
        if results.has_data:
            found += [*_proportional_hazards(results), *_outliers(results)]
        else:
            advice = "Check the fit that has its data."
            found.append(Finding("residuals", False, "Not checked, as this fit was saved with data=False.", advice))
    return found


def of_estimates(fitted: FittedModel) -> Iterator[Finding]:
    """The checks that need nothing but the estimates."""
    if is_singular(fitted):
        yield Finding(
            "random effects",
            False,
            "Σ is singular: some combination of the random effects does not vary.",
            "That is a valid maximum, but Σ's entries have no Wald intervals there; bootstrap() gives some.",
        )
    elif fitted.structure.effects:
        yield Finding("random effects", True, "Σ is not singular.")
    if (until := fitted.last_unstable) is not None:
        yield Finding(
            "early risk sets",
            False,
            f"Fewer than 5 subjects were at risk at an early event, before time {_past(until, fitted):g}, which makes "
            "Λ unstable.",
            "Pass a later `start` to cumulative_hazard(), standardize() and the plots.",
        )


def _past(time: float, fitted: FittedModel) -> float:
    """A round time just after one subject's own, in steps of 1% to 10% of the span of follow-up."""
    step = 10.0 ** np.floor(np.log10(fitted.design.time_scale / 10))
    return float((np.floor(time / step) + 1) * step)


def of_classes(results: Results) -> Iterator[Finding]:
    """The check that each latent class stands for a group of subjects."""
    if doubts := poor_classes(results.fitted, results.status.classes):
        yield Finding("latent classes", False, " ".join(doubts), AGAINST_POOR_CLASSES)
    elif results.status.classes.members:
        yield Finding("latent classes", True, "No class is empty or has collapsed.")


def of_errors(results: Results) -> Iterator[Finding]:
    """The checks that come with the standard errors."""
    counts = results.status.counts
    if disagreements := results.disagreements():
        errors = some(
            f"{results.labels[row]} ({robust:.2g} against {plain:.2g})" for row, robust, plain in disagreements
        )
        yield Finding(
            "standard errors",
            False,
            f"The sandwich and the information give standard errors that differ by more than chance allows: {errors}.",
            "The model may be missing heavy tails, a ceiling or unequal variances. Mend that, or report "
            "summary(kind='sandwich').",
        )
    elif results.errors_should_agree:
        yield Finding("standard errors", True, "The sandwich agrees with the information.")
    if results.caution:
        yield Finding("accuracy of the errors", False, results.caution, "A smaller `tolerance` in fit() may help too.")
    if counts.needs_sandwich and not results.has_sandwich:
        yield Finding("standard errors", False, f"The sandwich {NEEDS_INDEPENDENT_UNITS}")
    for doubt in tiny_groups(results.fitted, counts):
        yield Finding("groups", False, doubt, AGAINST_TINY_GROUPS)
    yield from _entry(results)


def _entry(results: Results) -> Iterator[Finding]:
    if not (tests := results.entry_tests):
        return
    p_value, each = tests[ALL_MARKERS].p_value, {name: own for name, own in tests.items() if name != ALL_MARKERS}
    if results.fitted.truncation.follows_entry:
        yield Finding("time of entry", True, "The fit allows for trajectories that depend on entry.", "", p_value)
        return
    shown = f"score test, {shown_p(p_value)}"
    if p_value >= _SIGNIFICANT:
        finding = f"There is no sign that a trajectory depends on the time of entry ({shown})."
        yield Finding("time of entry", True, finding, "", p_value)
        return
    if (choice := results.status.choice) and choice.move <= MOVE_THAT_MATTERS:
        finding = f"A trajectory may depend on the time of entry ({shown}), but too little to matter to a hazard."
        yield Finding("time of entry", True, finding, "", p_value)
        return
    entry, worst = results.fitted.design.formulas.rows.entry, min(each, key=lambda name: each[name].p_value)
    advice = results.fitted.truncation.if_entry_matters.format(entry=f"'{entry.text}'")
    yield Finding(
        "time of entry", False, f"The trajectory of '{worst}' depends on the time of entry ({shown}).", advice, p_value
    )


def _convergence(results: Results) -> Iterator[Finding]:
    status = results.status
    if status.trouble:
        reason, _, advice = status.trouble.partition(". ")
        yield Finding("convergence", False, f"The fit did not converge: {reason}.", advice)
    elif status.caution:
        yield Finding(
            "convergence", False, status.caution, "Leave `nodes` to be chosen, or simplify the random effects."
        )
    else:
        yield Finding("convergence", True, "The fit converged.")


def _left_out(results: Results) -> Iterator[Finding]:
    if notes := results.status.counts.left_out:
        advice = "Fill in or correct these rows. If covariates are missing, impute them and use lp.pool()."
        yield Finding("rows left out", False, f"Left out: {'; '.join(notes)}.", advice)
    else:
        yield Finding("rows left out", True, "Every row was used.")


def _events(results: Results) -> Iterator[Finding]:
    for cause, events in zip(results.fitted.design.causes, results.status.counts.events):
        if events < _FEW_EVENTS * (terms := round(cause.effective_terms)):
            yield Finding(
                f"events: {cause.formula.name}",
                False,
                f"There are only {counted(events, 'event')} for {counted(terms, 'coefficient')}.",
                "Wald intervals may be poor. Use fewer terms, or fit with `priors`.",
            )


def _jumps(fitted: FittedModel) -> Iterator[Finding]:
    for index, cause in enumerate(fitted.design.causes):
        if message := describe_large_jumps(fitted, index, np.arange(len(cause.strata)), -np.inf, np.inf):
            finding, _, advice = message.partition(". ")
            yield Finding(f"ties: {cause.formula.name}", False, f"{finding}.", advice)


def _echoes(fitted: FittedModel) -> Iterator[Finding]:
    if names := fitted.follow_up.echoes.outcomes:
        finding = f"The covariate '{names[0]}' tells a subject's own later event."
        yield Finding("covariates", False, finding, "Leave it out of a model that is meant to predict.")


def _proportional_hazards(results: Results) -> Iterator[Finding]:
    time = results.fitted.design.formulas.time
    for index, (cause, events) in enumerate(zip(results.fitted.design.causes, results.status.counts.events)):
        if not cause.names or events <= 2 * len(cause.names):
            continue
        try:
            tests = residuals.trend_tests(residuals.schoenfeld_residuals(results, index), results.cohort)["p_value"]
        except ValueError:  # this cause has no Schoenfeld residuals
            continue
        check, p_value, worst = f"proportional hazards: {cause.formula.name}", tests.iloc[-1], tests.iloc[:-1].idxmin()
        if p_value < _SIGNIFICANT:
            finding = f"Some effect changes over time, most clearly that of '{worst}'."
            advice = f"Let it interact with {time}, or put a factor in strata(). plots.residuals() shows the shape."
            yield Finding(check, False, finding, advice, p_value)
        else:
            yield Finding(check, True, "There is no sign that an effect changes over time.", "", p_value)


def _outliers(results: Results) -> Iterator[Finding]:
    """Only a Gaussian marker's residuals should be normal."""
    fitted = results.fitted
    for index, (marker, formula) in enumerate(zip(fitted.structure.markers, fitted.design.formulas.markers)):
        if marker.is_its_mean:
            far = residuals.marker_residuals(results, index)["standardized"].abs() > _FAR
            check, finding = (
                f"outliers: {formula.name}",
                f"{far.sum():,} of {len(far):,} residuals are over {_FAR:g} SDs.",
            )
            if far.sum() > 1 + len(far) / 1000:
                advice = "Look for slips in marker_residuals(), transform the marker, or use family='student_t'."
                yield Finding(check, False, finding, advice)
            else:
                yield Finding(check, True, finding)

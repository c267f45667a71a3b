"""How models and fits print, in a terminal and in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from ltrc_pp.design.design import Design
from ltrc_pp.errors import counted, some
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.fitted import FittedModel, is_singular
from ltrc_pp.inference.verdict import Counts, Verdict
from ltrc_pp.models.log_prior import Prior
from ltrc_pp.models.marker import Marker
from ltrc_pp.models.structure import Structure

_WIDTH = 110


@dataclass(frozen=True)
class Page:
    """A title, labelled facts, perhaps a table, and notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The page as plain text."""
        width = max(len(label) for label, _ in self.facts) + 4
        facts = [_wrap(fact, f"  {label}".ljust(width), " " * width) for label, fact in self.facts]
        table = [] if self.table is None else ["", *map(str.rstrip, _format(self.table).to_string().splitlines())]
        notes = ["", *(_wrap(note, "* ", "  ") for note in self.notes)] if self.notes else []
        return "\n".join([self.title, *facts, *table, *notes])

    def html(self) -> str:
        """The page as HTML, with all of its text escaped."""
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        facts = "".join(f"<tr>{cell('th', escape(label))}{cell('td', escape(fact))}</tr>" for label, fact in self.facts)
        table = "" if self.table is None else _format(self.table).to_html(border=0, escape=True)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>{table}<ul>{notes}</ul></div>"


def model_page(
    design: Design, structure: Structure, conditional: bool, counts: Counts, priors: Mapping[str, Prior]
) -> Page:
    """Describe a model."""
    facts = _facts(design, structure, counts) + _priors("MCMC priors", priors)
    return Page(f"Joint model: {_kind(design, conditional)}", facts)


def fit_page(
    fitted: FittedModel, verdict: Verdict, table: pd.DataFrame, doubts: Sequence[tuple[int, float, float]]
) -> Page:
    """Describe a fit. `doubts` are rows of the table, with their errors by the sandwich and by the information."""
    method, steps = (
        {"em": "EM", "mcem": "Monte Carlo EM"}[verdict.method],
        counted(len(verdict.history) - 1, "iteration"),
    )
    outcome = f"NOT CONVERGED: {verdict.trouble}" if verdict.trouble else f"converged in {steps}"
    facts = [("Fit", f"{method}, {outcome}"), ("Log-likelihood", f"{verdict.log_likelihood:.2f}")]
    if verdict.monte_carlo is not None and verdict.history:
        error = f"at most {verdict.integration_error:.3f} standard errors ({verdict.history[-1].points:,} draws)"
        facts.append(("Monte Carlo error", error))
    title = f"Joint model fit: {_kind(fitted.design, fitted.conditional)}"
    if prior := fitted.prior:
        title += ", penalized by priors"
        lines = {term.label: term.prior for term in prior.terms}
        facts += _priors(
            "Priors", lines | ({"random_corr": Prior("LKJ", {"eta": prior.eta})} if prior.eta != 1 else {})
        )
    notes = _notes(fitted, verdict.counts)
    if doubts:
        errors = some(f"{table.index[row]} ({robust:.2g} against {plain:.2g})" for row, robust, plain in doubts)
        notes.insert(
            0,
            f"The sandwich and the information give standard errors that differ by more than chance allows: {errors}. "
            "The model may be missing heavy tails, a ceiling or unequal variances. Mend that, or "
            "report summary(kind='sandwich').",
        )
    return Page(title, _facts(fitted.design, fitted.structure, verdict.counts) + facts, table, notes)


def _priors(heading: str, priors: Mapping[str, Prior]) -> list[tuple[str, str]]:
    return [(heading * (not index), f"{name} ~ {prior}") for index, (name, prior) in enumerate(priors.items())]


def _kind(design: Design, conditional: bool) -> str:
    kinds = dict.fromkeys(cause.baselines[0].name.replace("_", " ") for cause in design.causes)
    baselines = f"{' and '.join(kinds)} baseline{'s' * (len(kinds) > 1)}"
    return f"{'conditional' if conditional else 'modified'} likelihood, {baselines}"


def _measure(formula: MarkerFormula, structure: Structure, marker: Marker, visits: int) -> str:
    if marker.owner is None:
        return f"{marker.family.name}, {counted(visits, 'visit')}"
    role = structure.markers[marker.owner].parameter(formula.parameter).role
    return {"positive": "log scale", "probability": "logit scale"}.get(role, "its own scale")


def _facts(design: Design, structure: Structure, counts: Counts) -> list[tuple[str, str]]:
    facts = [
        (f"Marker {formula.name}", f"{formula.text}  [{_measure(formula, structure, marker, visits)}]")
        for formula, marker, visits in zip(design.formulas.markers, structure.markers, counts.visits)
    ]
    facts += [
        (
            "Hazard" if formula.name == "hazard" else f"Cause {formula.name}",
            f"{formula.text}  [{counted(events, 'event')}]",
        )
        for formula, events in zip(design.formulas.causes, counts.events)
    ]
    facts += [("Random effects", "multivariate t; random_sd and random_corr describe its scale")] * structure.heavy
    weights = f"; their weights add up to {counts.total_weight:,.6g}" if counts.weighted else ""
    facts.append(("Subjects", f"{counts.subjects:,}, of whom {counts.late:,} entered late{weights}"))
    facts += [("After exit", f"{counted(counts.later, 'visit')} kept")] * bool(counts.later)
    return facts + [("Left out", note) for note in counts.left_out]


def _notes(fitted: FittedModel, counts: Counts) -> list[str]:
    notes = []
    if fitted.prior:
        notes.append(
            "The estimates are the posterior mode, and the standard errors and intervals come from the posterior's "
            "curvature. The log-likelihood is without the priors."
        )
    if counts.late and fitted.conditional:
        notes.append(
            "The markers' coefficients (γ) and random effects (Σ) describe the population that the subjects came "
            "from, provided that the model also holds before entry."
        )
    elif counts.late:
        notes.append(
            "The markers' coefficients (γ) and random effects (Σ) describe the enrolled, not the population that they "
            "came from. With few or noisy visits this likelihood is biased: check with compare_likelihoods()."
        )
    if is_singular(fitted):
        notes.append(
            "Σ is singular: some combination of the random effects does not vary. That is a valid maximum, but Σ's "
            "entries have no Wald intervals there; bootstrap() gives some."
        )
    baselines = [
        (index, stratum) for index, cause in enumerate(fitted.design.causes) for stratum in range(len(cause.strata))
    ]
    if unsteady := [time for key in baselines if (time := fitted.steady_from(*key)) is not None]:
        notes.append(
            f"Fewer than 5 subjects were at risk at an early event, as late as time {max(unsteady):g}, which makes Λ "
            "unstable. Pass a later `start` to cumulative_hazard() and the plots."
        )
    if gaps := [gap for cause in fitted.design.causes for each in cause.baselines for gap in getattr(each, "gaps", ())]:
        start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
        notes.append(
            f"There is no event between times {start:.3g} and {stop:.3g}. In such stretches a light penalty keeps the "
            "spline baseline finite; the log-likelihood is reported without it."
        )
    if freedoms := ", ".join(f"{each.freedom:.1f}" for each in fitted.smoothed):
        notes.append(
            f"A penalized spline's smoothness is estimated, and leaves it {freedoms} effective coefficients; 2 is a "
            "straight line in log λ. The log-likelihood is without the penalty."
        )
    if counts.later:
        notes.append(
            "The visits after exit are taken to follow the same trajectory as before: the event must change neither "
            "the marker nor, beyond what the earlier measurements tell, who is still measured."
        )
    if counts.weighted:
        notes.append(
            "These standard errors take the weights as frequencies. For sampling weights use summary(kind='sandwich')."
        )
    return notes


def _wrap(text: str, first: str, later: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


def _format(table: pd.DataFrame) -> pd.DataFrame:
    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.3f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3g}"

    shown = table.map(number)
    if "p_value" in table:
        shown["p_value"] = table["p_value"].map(lambda p: "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}")
    return shown

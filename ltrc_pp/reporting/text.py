"""How models and fits print, in a terminal and in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.design import Design
from ltrc_pp.diagnostics.findings import Finding
from ltrc_pp.errors import counted, printable, shown_p
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Counts, Status
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.structure import Structure

_WIDTH = 110
LEFT_OUT = "Left out"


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
        table = (
            []
            if self.table is None or self.table.empty
            else ["", *map(str.rstrip, formatted(self.table).to_string().splitlines())]
        )
        notes = ["", *(_wrap(note, "* ", "  ") for note in self.notes)] if self.notes else []
        return printable("\n".join([self.title, *facts, *table, *notes]))

    def html(self) -> str:
        """The page as HTML, with all of its text escaped."""
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        facts = "".join(f"<tr>{cell('th', escape(label))}{cell('td', escape(fact))}</tr>" for label, fact in self.facts)
        table = "" if self.table is None else formatted(self.table).to_html(border=0, escape=True)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>{table}<ul>{notes}</ul></div>"


def model_page(
    design: Design, structure: Structure, likelihood: str, counts: Counts, priors: Mapping[str, Prior]
) -> Page:
    """Describe a model."""
    facts = _facts(design, structure, counts) + _priors("MCMC priors", priors)
    return Page(f"Joint model: {_kind(design, likelihood)}", facts)


def fit_page(fitted: FittedModel, status: Status, table: pd.DataFrame, findings: Sequence[Finding], kind: str) -> Page:
    """Describe a fit, with what the checks that cost little have found. `kind` is that of the table's errors."""
    method, steps = (
        {"em": "EM", "mcem": "Monte Carlo EM"}[status.method],
        counted(len(status.history) - 1, "iteration"),
    )
    outcome = f"NOT CONVERGED: {status.trouble}" if status.trouble else f"converged in {steps}"
    facts = [("Fit", f"{method}, {outcome}"), ("Log-likelihood", f"{status.log_likelihood:.2f}")]
    if choice := on_choice(fitted, status):
        facts.append(("Entry", choice))
    if status.monte_carlo is not None and status.history:
        error = f"at most {status.integration_error:.3f} standard errors ({status.history[-1].points:,} draws)"
        facts.append(("Monte Carlo error", error))
    if shares := status.classes.shares:
        facts.append(
            ("Class sizes", ", ".join(f"{level}: {own:.1%}" for level, own in zip(fitted.class_levels, shares)))
        )
    title = f"Joint model fit: {_kind(fitted.design, fitted.likelihood)}"
    if prior := fitted.prior:
        title += ", penalized by priors"
        lines = {term.label: term.prior for term in prior.terms}
        facts += _priors(
            "Priors", lines | ({"random_corr": Prior("LKJ", {"eta": prior.eta})} if prior.eta != 1 else {})
        )
    notes = [*filter(None, [status.caution]), *(each.text for each in findings if not each.passed)]
    notes += _notes(fitted, status.counts)
    if status.counts.needs_sandwich:
        facts.append(("Standard errors", _on_errors(status.counts, kind)))
    return Page(title, _facts(fitted.design, fitted.structure, status.counts) + facts, table, notes)


def on_choice(fitted: FittedModel, status: Status) -> str:
    """Whether a fit that chose its own likelihood has adjusted for entry, and why; nothing if it had no choice."""
    if status.choice is None:
        return ""
    move, p_value = status.choice
    if np.isnan(move):
        return "adjusted for" if fitted.truncation.follows_entry else ""
    decision = "adjusted for: that moves" if fitted.truncation.follows_entry else "not adjusted for: that would move"
    line = f"{decision} the hazards by up to {move:.2f} SE"
    if np.isnan(p_value):
        return line
    return f"{line}, and dependence on it has {shown_p(p_value)}"


def pooled_page(fitted: FittedModel, statuses: Sequence[Status], table: pd.DataFrame) -> Page:
    """Describe the fits of imputed tables by the first of them."""
    failed = sum(bool(each.trouble) for each in statuses)
    fits = f"{len(statuses)}, joined by Rubin's rules" + f"; {failed} NOT CONVERGED" * bool(failed)
    facts = [*_facts(fitted.design, fitted.structure, statuses[0].counts), ("Imputations", fits)]
    return Page(f"Pooled fits: {_kind(fitted.design, fitted.likelihood)}", facts, table)


def _priors(heading: str, priors: Mapping[str, Prior]) -> list[tuple[str, str]]:
    return [(heading * (not index), f"{name} ~ {prior}") for index, (name, prior) in enumerate(priors.items())]


def _kind(design: Design, likelihood: str) -> str:
    kinds = dict.fromkeys(cause.form.name.replace("_", " ") for cause in design.causes)
    baselines = f"{' and '.join(kinds)} baseline{'s' * (len(kinds) > 1)}"
    return f"{likelihood} likelihood, {baselines}"


def _measure(formula: MarkerFormula, structure: Structure, marker: MarkerModel, visits: int) -> str:
    if formula.hidden:
        return formula.hidden
    if marker.owner is None:
        return f"{marker.family.name}{' after an estimated link' * bool(formula.link)}, {counted(visits, 'visit')}"
    return structure.markers[marker.owner].parameter(formula.parameter).transform.scale


def _facts(design: Design, structure: Structure, counts: Counts) -> list[tuple[str, str]]:
    facts = [
        (f"Marker {formula.name}", f"{formula.text}  [{_measure(formula, structure, marker, visits)}]")
        for formula, marker, visits in zip(design.formulas.markers, structure.markers, counts.visits)
        if formula.is_written
    ]
    facts += [
        (
            "Hazard" if formula.name == "hazard" else f"Cause {formula.name}",
            f"{formula.text}  [{counted(events, 'event')}]",
        )
        for formula, events in zip(design.formulas.causes, counts.events)
    ]
    if classes := design.formulas.classes:
        facts.append(("Latent classes", f"{classes.text}  [{classes.covariance} Σ]"))
    if design.formulas.origin is not None:
        facts.append(("Origin", f"risk begins at {design.formulas.time} = {design.formulas.origin:g}"))
    if description := structure.distribution.description:
        facts.append(("Random effects", description))
    weights = ""
    if counts.weighted:
        weights = f"; {WEIGHT_TYPES[counts.weight_type].described(counts.total_weight)}"
    facts.append(("Subjects", f"{counts.subjects:,}, of whom {counts.late:,} entered late{weights}"))
    if design.group_levels:
        facts.append(("Groups", "; ".join(f"{len(own):,} by {name}" for name, own in design.group_levels.items())))
    if counts.cluster:
        facts.append(("Clusters", f"{counts.clusters:,}, by {counts.cluster}"))
    if counts.later:
        facts.append(("After exit", f"{counted(counts.later, 'visit')} kept"))
    return facts + [(LEFT_OUT, note) for note in counts.left_out]


def _notes(fitted: FittedModel, counts: Counts) -> list[str]:
    notes = []
    if fitted.prior:
        notes.append(
            "The estimates are the posterior mode, and the standard errors and intervals allow for the priors' "
            "curvature. The log-likelihood is without the priors."
        )
    if counts.late and fitted.structure.markers:
        notes.append(f"The markers' coefficients (γ) and random effects (Σ) describe {fitted.truncation.describes}.")
    for form in dict.fromkeys(type(each) for each in fitted.design.baselines):
        notes += form.notes([each for each in fitted.design.baselines if type(each) is form])
    if fitted.design.smooths:
        notes.append(
            "A smooth's edf is its effective degrees of freedom, where 1 is a straight line, and its p-value tests "
            "that it is flat. plots.smooth() draws it. The log-likelihood is without the penalty."
        )
    if counts.later:
        notes.append(
            "The visits after exit are taken to follow the same trajectory as before: the event must change neither "
            "the marker nor, beyond what the earlier measurements tell, who is still measured."
        )
    return notes


def _on_errors(counts: Counts, kind: str) -> str:
    if kind == "information":
        return f"from the information, which ignores that {counts.design}"
    return f"from the sandwich, since {counts.design}; t intervals with `df` degrees of freedom"


def _wrap(text: str, first: str, later: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of numbers as text."""

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.3f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3g}"

    shown = table.map(number)
    if "p_value" in table:
        shown["p_value"] = table["p_value"].map(lambda p: "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}")
    return shown

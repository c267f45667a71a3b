"""How models and fits print, in a terminal and in a notebook."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.design import Design
from ltrc_pp.diagnostics.findings import Finding
from ltrc_pp.errors import counted, listed, printable, shown_p
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.inference.boundaries import Boundary
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Counts, Status
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.structure import Structure
from ltrc_pp.reporting.examinations import notes_on_mistakes, on_examinations

# The label of each fact that tells of rows which were left out.
LEFT_OUT = "Left out"
# Text is wrapped at so many characters.
_WIDTH = 110
# A number of this size or more is shown with three decimals, and a smaller one with three significant digits,
_LEAST_FIXED = 0.01
# as is one of this size or more.
_MOST_FIXED = 1e5
# A smaller p-value is shown only as being below this.
_LEAST_P_VALUE = 0.001

# A label, and what is said under it.
Fact = tuple[str, str]


@dataclass(frozen=True)
class Page:
    """A title, labelled facts, perhaps a table, and notes."""

    title: str
    facts: Sequence[Fact]
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The page as plain text."""
        longest_label = max(len(label) for label, _ in self.facts)
        lines = [self.title]
        for label, fact in self.facts:
            margin = f"  {label.ljust(longest_label)}  "
            lines.append(_wrap(fact, first_indent=margin, later_indent=" " * len(margin)))
        if self.table is not None and not self.table.empty:
            lines.append("")
            lines += [line.rstrip() for line in formatted(self.table).to_string().splitlines()]
        if self.notes:
            lines.append("")
            lines += [_wrap(note, first_indent="* ", later_indent="  ") for note in self.notes]
        return printable("\n".join(lines))

    def html(self) -> str:
        """The page as HTML, with all of its text escaped."""
        title = f"<p><strong>{escape(self.title)}</strong></p>"
        left = 'style="text-align: left"'
        facts = ""
        for label, fact in self.facts:
            facts += f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(fact)}</td></tr>"
        table = "" if self.table is None else formatted(self.table).to_html(border=0, escape=True)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div>{title}<table>{facts}</table>{table}<ul>{notes}</ul></div>"


def model_page(
    design: Design, structure: Structure, likelihood: str, counts: Counts, priors: Mapping[str, Prior]
) -> Page:
    """Describe a model."""
    facts = _model_facts(design, structure, counts) + _prior_facts("Default priors", priors)
    return Page(f"Joint model: {_likelihood_and_baselines(design, likelihood)}", facts)


def fit_page(fitted: FittedModel, status: Status, table: pd.DataFrame, findings: Sequence[Finding], kind: str) -> Page:
    """Describe a fit, with what the checks that cost little have found. `kind` is that of the table's errors."""
    title = f"Joint model fit: {_likelihood_and_baselines(fitted.design, fitted.likelihood)}"
    facts = _model_facts(fitted.design, fitted.structure, status.counts) + _fit_facts(fitted, status)
    if fitted.prior:
        title += ", penalized by priors"
        priors = {term.label: term.prior for term in fitted.prior.terms}
        if fitted.prior.eta != 1:  # at 1 it is flat
            priors["random_corr"] = Prior("LKJ", {"eta": fitted.prior.eta})
        facts += _prior_facts("Priors", priors)
    if status.counts.needs_sandwich:
        facts.append(("Standard errors", _on_errors(status.counts, kind)))

    notes = [status.caution] if status.caution else []
    notes += status.doubts
    notes += [finding.text for finding in findings if not finding.passed]
    notes += _notes(fitted, status.counts)
    return Page(title, facts, table, notes)


def pooled_page(
    fitted: FittedModel, statuses: Sequence[Status], table: pd.DataFrame, boundaries: Sequence[Boundary] = ()
) -> Page:
    """Describe the fits of imputed tables by the first of them, with the `boundaries` of all."""
    imputations = f"{len(statuses)}, joined by Rubin's rules"
    failed = [status for status in statuses if status.trouble]
    if failed:
        imputations += f"; {len(failed)} NOT CONVERGED"
    facts = _model_facts(fitted.design, fitted.structure, statuses[0].counts)
    facts.append(("Imputations", imputations))
    fits_by_finding = Counter(boundary.finding for boundary in boundaries)
    notes = [f"In {count} of {len(statuses)} fits: {finding}" for finding, count in fits_by_finding.items()]
    return Page(f"Pooled fits: {_likelihood_and_baselines(fitted.design, fitted.likelihood)}", facts, table, notes)


def _likelihood_and_baselines(design: Design, likelihood: str) -> str:
    forms = dict.fromkeys(cause.form.name.replace("_", " ") for cause in design.causes)
    noun = "baselines" if len(forms) > 1 else "baseline"
    return f"{likelihood} likelihood, {' and '.join(forms)} {noun}"


def _model_facts(design: Design, structure: Structure, counts: Counts) -> list[Fact]:
    """The formulas, and the data that they are applied to."""
    formulas = design.formulas
    facts = []
    for index, (formula, marker) in enumerate(zip(formulas.markers, structure.markers)):
        if formula.is_written:
            noun = "measurement" if formulas.is_measured_by_part(index) else "visit"
            description = _on_marker(formula, marker, structure, counted(counts.visits[index], noun))
            facts.append((f"Marker {formula.name}", f"{formula.text}  [{description}]"))
    facts += _within_facts(design, structure)
    facts += _hazard_facts(formulas, counts)
    for factor, count in zip(structure.further, counts.outcomes):
        facts.append((f"Factor {factor.code.name}", f"{factor.formula.text}  [{counted(count, 'outcome')}]"))
    if formulas.classes:
        facts.append(("Latent classes", f"{formulas.classes.text}  [{formulas.classes.covariance} Σ]"))
    if formulas.origin is not None:
        facts.append(("Origin", f"risk begins at {formulas.time} = {formulas.origin:g}"))
    if structure.distribution.description:
        facts.append(("Random effects", structure.distribution.description))
    return facts + _cohort_facts(design, counts)


def _hazard_facts(formulas: Formulas, counts: Counts) -> list[Fact]:
    """Each cause with its number of events. Moves cannot be counted, so the examinations are."""
    states = formulas.diagram.panel
    noun = "Move" if states else "Cause"
    facts = []
    for cause, events in zip(formulas.causes, counts.events):
        label = "Hazard" if cause.name == "hazard" else f"{noun} {cause.name}"
        facts.append((label, cause.text if states else f"{cause.text}  [{counted(events, 'event')}]"))
    if states:
        facts.append(("States", on_examinations(states, counts.examinations)))
    return facts


def _on_marker(formula: MarkerFormula, marker: MarkerModel, structure: Structure, visits: str) -> str:
    """What a trajectory is of: something unmeasured, a parameter of another marker's family, or measurements."""
    if formula.hidden:
        return formula.hidden
    if marker.owner is not None:
        parameter = structure.markers[marker.owner].parameter(formula.parameter)
        return parameter.transform.scale
    family = marker.family.name
    if formula.link:
        family += " after an estimated link"
    return f"{family}, {visits}"


def _within_facts(design: Design, structure: Structure) -> list[Fact]:
    """What makes a subject's measurements alike besides their random effects."""
    formulas = design.formulas
    names = [marker.name for marker in formulas.markers]
    facts = []
    for index, ((marker, call), process) in enumerate(zip(formulas.processes, structure.processes)):
        readers = "which a hazard reads" if design.sampled_kinds(index) else "which no hazard reads"
        facts.append(("Serial process", f"{call.text} in {names[marker]}  [{process.form.description}, {readers}]"))
    if formulas.with_parts:
        markers = listed([names[marker] for marker in formulas.with_parts])
        facts.append(("Parts", f"each {formulas.part} of a subject has effects of its own in {markers}"))
    if formulas.error_pairs:
        pairs = [f"{names[first]} and {names[second]}" for first, second in formulas.error_pairs]
        facts.append(("Correlated errors", "; ".join(pairs)))
    return facts


def _cohort_facts(design: Design, counts: Counts) -> list[Fact]:
    subjects = f"{counts.subjects:,}, of whom {counts.late:,} entered late"
    if counts.weighted:
        subjects += f"; {WEIGHT_TYPES[counts.weight_type].described(counts.total_weight)}"
    facts = [("Subjects", subjects)]
    if design.group_levels:
        groupings = [f"{len(levels):,} by {name}" for name, levels in design.group_levels.items()]
        facts.append(("Groups", "; ".join(groupings)))
    if counts.cluster:
        facts.append(("Clusters", f"{counts.clusters:,}, by {counts.cluster}"))
    if counts.later:
        facts.append(("After exit", f"{counted(counts.later, 'visit')} kept"))
    return facts + [(LEFT_OUT, note) for note in counts.left_out]


def _fit_facts(fitted: FittedModel, status: Status) -> list[Fact]:
    """How the maximization went."""
    method = {"em": "EM", "mcem": "Monte Carlo EM"}[status.method]
    iterations = counted(len(status.history) - 1, "iteration")  # the first row is the start
    outcome = f"NOT CONVERGED: {status.trouble}" if status.trouble else f"converged in {iterations}"
    facts = [("Fit", f"{method}, {outcome}"), ("Log-likelihood", f"{status.log_likelihood:.2f}")]
    choice = _on_choice(fitted, status)
    if choice:
        facts.append(("Entry", choice))
    if status.monte_carlo is not None and status.history:
        error = f"at most {status.integration_error:.3f} standard errors ({status.history[-1].points:,} draws)"
        facts.append(("Monte Carlo error", error))
    if status.classes.shares:
        sizes = [f"{level}: {share:.1%}" for level, share in zip(fitted.class_levels, status.classes.shares)]
        facts.append(("Class sizes", ", ".join(sizes)))
    return facts


def _on_choice(fitted: FittedModel, status: Status) -> str:
    """Whether a fit that chose its own likelihood has adjusted for entry, and why; nothing if it had no choice."""
    if status.choice is None:
        return ""
    move, p_value = status.choice
    is_adjusted = fitted.truncation.follows_entry
    if np.isnan(move):
        return "adjusted for" if is_adjusted else ""
    decision = "adjusted for: that moves" if is_adjusted else "not adjusted for: that would move"
    line = f"{decision} the hazards by up to {move:.2f} SE"
    if np.isnan(p_value):
        return line
    return f"{line}, and dependence on it has {shown_p(p_value)}"


def _prior_facts(heading: str, priors: Mapping[str, Prior]) -> list[Fact]:
    """A line for each prior, of which only the first has the heading."""
    facts: list[Fact] = []
    for name, prior in priors.items():
        label = "" if facts else heading
        facts.append((label, f"{name} ~ {prior}"))
    return facts


def _notes(fitted: FittedModel, counts: Counts) -> list[str]:
    """What a reader must know to read this fit's table."""
    notes = []
    if fitted.prior:
        notes.append(
            "The estimates are the posterior mode, and the standard errors and intervals allow for the priors' "
            "curvature. The log-likelihood is without the priors."
        )
    if counts.late and fitted.structure.markers:
        notes.append(f"The markers' coefficients (γ) and random effects (Σ) describe {fitted.truncation.describes}.")
    if states := fitted.design.formulas.diagram.panel:
        notes += notes_on_mistakes(states)
    for cause in fitted.design.formulas.causes:
        if cause.background:
            notes.append(f"The terms and the baseline of '{cause.name}' describe the excess over its background.")
        if cause.cure:
            notes.append(
                f"The terms and the baseline of '{cause.name}' describe those who are not cured. cure_fraction() gives "
                "the share who are."
            )
        if cause.cure and counts.late and fitted.likelihood != "conditional":
            notes.append(
                "That share is among the enrolled, and is too high for those at the origin, since the cured are "
                "likelier to last until entry. likelihood='conditional' allows for that."
            )
    baselines = fitted.design.baselines
    for form in dict.fromkeys(type(baseline) for baseline in baselines):
        of_form = [baseline for baseline in baselines if type(baseline) is form]
        notes += form.notes(of_form)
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


def _wrap(text: str, first_indent: str, later_indent: str) -> str:
    return textwrap.fill(
        text,
        width=_WIDTH,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of numbers as text, with a blank for NaN."""
    shown = table.map(_number_text)
    if "p_value" in table:
        shown["p_value"] = table["p_value"].map(_p_value_text)
    return shown


def _number_text(value: float) -> str:
    if np.isnan(value):
        return ""
    if value == 0 or _LEAST_FIXED <= abs(value) < _MOST_FIXED:
        return f"{value:.3f}"
    return f"{value:.3g}"


def _p_value_text(p_value: float) -> str:
    if np.isnan(p_value):
        return ""
    if p_value < _LEAST_P_VALUE:
        return f"<{_LEAST_P_VALUE}"
    return f"{p_value:.3f}"

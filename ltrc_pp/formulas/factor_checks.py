"""Refusing a user's factor that would count some data twice, or let a prediction know the future."""

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm


def check_factors(formulas: Formulas) -> None:
    """Check every factor."""
    for factor in formulas.further:
        _check_outcome(factor, formulas)
        _check_columns(factor, formulas)
        _check_paths(factor, formulas)


def _check_outcome(factor: FactorFormula, formulas: Formulas) -> None:
    outcome = factor.outcome
    if [other.outcome for other in formulas.further].count(outcome) > 1:
        raise FormulaError(f"Two factors are densities of '{outcome}', which would count it twice. Keep one.")
    if outcome in formulas.formula_columns:
        raise FormulaError(
            f"'{outcome}' is the outcome of a factor, so no formula can read it too. For a covariate that is measured "
            "with error, let the factor and the hazard both read a latent() trajectory."
        )
    if outcome in [formula.name for formula in formulas.markers_and_causes]:
        raise FormulaError(f"A factor's outcome and a marker or a cause are both named '{outcome}'. Rename one.")


def _check_columns(factor: FactorFormula, formulas: Formulas) -> None:
    of_events = formulas.columns([part for cause in formulas.causes for part in cause.outcome.parts])
    known_at_entry = formulas.columns([formulas.rows.entry])
    for name in factor.columns:
        if name == formulas.class_column:
            raise FormulaError(
                f"'{name}' is latent, so {factor.label} cannot take it as a column. Let it read a trajectory that "
                "differs between the classes."
            )
        if name in of_events and name not in known_at_entry:
            raise FormulaError(
                f"'{name}' records what became of a subject, which a prediction must not know, so {factor.label} "
                "cannot take it as a column."
            )


def _check_paths(factor: FactorFormula, formulas: Formulas) -> None:
    """b holds the values of a serial process, and the effects of parts, only as far as the hazards need them."""
    for text, path in zip(factor.reads.values(), factor.paths):
        if not isinstance(path, MarkerTerm):
            continue
        name = formulas.markers[path.marker].name
        if formulas.processes_behind(path):
            raise FormulaError(
                f"In {factor.label}, '{text}' reads a serial process, so each outcome would add a dimension to the "
                f"integral. Leave the process out with trend({name})."
            )
        if formulas.parts_behind(path) or path.across:
            raise FormulaError(
                f"In {factor.label}, '{text}' would read a subject's parts, but an outcome belongs to the whole "
                f"subject. Read what the parts share, with deviation({name}) or effect({name}, 0)."
            )

"""Joining the fits of several imputed tables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.design.truncation import Adjusted
from ltrc_pp.errors import ConvergenceWarning, DataWarning, counted, some, warn
from ltrc_pp.inference.choice import under_one_choice
from ltrc_pp.inference.estimates import Estimate, rubins_rules
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.fitting import labelled_like
from ltrc_pp.inference.imputations import coded_differently, require_one_model
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.reporting.summary import summary_table
from ltrc_pp.reporting.text import Page, pooled_page


class PooledFit(PopulationCurves):
    """Fits of imputed tables, joined by Rubin's rules, as returned by `pool`.

    Its tables are those of a `JointFit`, with t intervals, and with two more columns: their degrees of freedom `df`,
    and the fraction of `missing_information`. `bootstrap` and `posterior` take a list, with one for each fit.

    Attributes
    ----------
    fits : tuple of JointFit
    """

    def __init__(self, fits: Sequence[JointFit]) -> None:
        self.fits, self._all = tuple(fits), [results_of(fit) for fit in fits]
        self._results, self._fitted = self._all[0], self._all[0].fitted

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' estimates."""
        return pd.concat([fit.params for fit in self.fits], axis=1).mean(axis=1).rename("estimate")

    @property
    def standard_errors(self) -> pd.Series:
        """Standard errors that allow for the spread between the fits."""
        return self.summary()["std_error"]

    def _estimate(
        self, quantity_of: Callable[[Results], Quantity], kind: Kind | None, bootstrap: Any, posterior: Any
    ) -> Estimate:
        each = zip(self._all, self._for_each(bootstrap, "bootstrap"), self._for_each(posterior, "posterior"))
        return rubins_rules([source_of(own, kind, *draws).estimate(quantity_of(own)) for own, *draws in each])

    def _of_parameters(
        self,
        quantity_of: Callable[[FittedModel], Quantity],
        kind: Kind | None,
        bootstrap: Bootstrap | None,
        posterior: Any,
    ) -> Estimate:
        if terms := coded_differently([each.fitted for each in self._all]):
            warn(
                f"Each fit learned its own knots or centre for {some(map(repr, terms))}, so the coefficients of that "
                "do not mean quite the same in all. Report hazard_ratio() or standardize(), which do not depend on "
                "them, or write the values in the formula, where the term takes them.",
                DataWarning,
            )
        return super()._of_parameters(quantity_of, kind, bootstrap, posterior)

    def _summary_table(self, estimate: Estimate, level: float, kind: Kind | None) -> pd.DataFrame:
        return summary_table(self._all, estimate, level, kind)

    def _for_each(self, given: Any, argument: str) -> Sequence[Any]:
        if given is not None and not (isinstance(given, list | tuple) and len(given) == len(self.fits)):
            raise ValueError(f"`{argument}` takes a list with one for each of the {len(self.fits)} fits.")
        return given or [None] * len(self.fits)

    def _page(self) -> Page:
        return pooled_page(self._fitted, [each.status for each in self._all], self.summary())

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def pool(fits: Iterable[JointFit]) -> PooledFit:
    """Join the fits of one model to several imputed tables, by Rubin's rules.

    Parameters
    ----------
    fits : list of JointFit
        At least two. Latent classes take the labels that they have in the first, by who is in them. If some chose
        to adjust for entry, the others are fitted again so that all do.

    Returns
    -------
    PooledFit

    Raises
    ------
    ValueError
        If the fits are of different models, or of different numbers of subjects.
    """
    fits = list(fits.values() if isinstance(fits, dict) else fits) if isinstance(fits, Iterable) else [fits]
    if not all(isinstance(fit, JointFit) for fit in fits):
        raise TypeError("Pass a list of fits, one for each imputed table.")
    if len(fits) < 2:
        raise ValueError("Rubin's rules need the fits of at least two imputed tables.")
    chosen = [results_of(fit) for fit in fits]
    named = [results.fitted.truncation for results in chosen if results.status.choice is None]
    held = under_one_choice(chosen, Adjusted() if Adjusted() in named else None)
    fits = [fit if results is results_of(fit) else JointFit(results) for fit, results in zip(fits, held)]
    require_one_model(held)
    if failed := [place for place, fit in enumerate(fits) if not fit.converged]:
        warn(
            f"{counted(len(failed), 'fit')} did not converge (at {some(failed)} in the list), so the pooled results "
            "may be wrong.",
            ConvergenceWarning,
        )
    matched = [labelled_like(results_of(fits[0]), results_of(fit)) for fit in fits]
    return PooledFit([fit if own is results_of(fit) else JointFit(own) for fit, own in zip(fits, matched)])

"""`JointFit`: reading, checking, using and saving a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.fit import Fit
from ltrc_pp.design.truncation import TRUNCATIONS
from ltrc_pp.errors import DataError, DataWarning, warn
from ltrc_pp.inference.choice import refit
from ltrc_pp.inference.results import Kind
from ltrc_pp.models.baselines.parametric import Baseline
from ltrc_pp.models.effects.own import RandomEffects
from ltrc_pp.models.factors.users import Factor
from ltrc_pp.models.families import Family
from ltrc_pp.models.processes import Process
from ltrc_pp.plots.gallery import AnonymousGallery, Gallery
from ltrc_pp.reporting.anonymous import Anonymizer
from ltrc_pp.reporting.document import draft_report
from ltrc_pp.reporting.text import fit_page
from ltrc_pp.storage import container
from ltrc_pp.storage.files import writable
from ltrc_pp.storage.loading import open_fit
from ltrc_pp.storage.saving import to_state
from ltrc_pp.storage.user_code import UserCode


class JointFit(Fit):
    """A fitted joint model, as returned by `JointModel.fit` and `load`."""

    def compare_likelihoods(self, *, progressbar: bool = True) -> pd.DataFrame:
        """Fit the other likelihoods too, and set the model's own parameters side by side.

        Parameters
        ----------
        progressbar : bool
            Show progress on a long fit.

        Returns
        -------
        DataFrame
            `modified`, `adjusted`, `conditional`, this fit's `std_error`, and the `shift` from the first to the last in
            standard errors. γ and Σ are expected to shift; a hazard coefficient that does is a warning.

        Warns
        -----
        DataWarning
            If the conditional likelihood cannot be fitted to these data. Its column is then empty.
        """
        table = pd.DataFrame(np.nan, index=self._fitted.common_labels, columns=list(TRUNCATIONS))
        for name, truncation in TRUNCATIONS.items():
            try:
                table[name] = JointFit(refit(self._results, truncation, progressbar)).params
            except DataError as refusal:
                if not self._results.has_data:
                    raise
                warn(str(refusal), DataWarning)
        table["std_error"] = self.standard_errors
        table["shift"] = (table["conditional"] - table["modified"]) / table["std_error"]
        return table

    def report(
        self, path: str | os.PathLike[str], *, level: float = 0.95, kind: Kind | None = None, individuals: bool = False
    ) -> None:
        """Write one HTML page that needs no other file: the model, estimates, checks, figures and a draft of methods.

        By default it can be shared: it holds no id, and no one subject's measurements, follow-up or estimates.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        level : float
            The intervals' coverage.
        kind : {"information", "sandwich"}, optional
            As in `covariance`.
        individuals : bool
            Name some of those who were left out, and the groups; draw each subject's follow-up and residuals, and a
            few subjects' measurements.
        """
        target = writable(path)
        kind = self._results.kind_of(kind)
        page = fit_page(self._fitted, self._status, self.summary(level, kind=kind), findings=[], kind=kind)
        report = draft_report(self._fitted, self._status, page, checks=self.check(), level=level, kind=kind)
        if individuals:
            gallery = Gallery(self, level, kind)
        else:
            anonymizer = Anonymizer(self._results)
            report = report.anonymized(anonymizer)
            gallery = AnonymousGallery(self, level, kind, anonymizer)
        report.write(target, gallery.pictures())

    def save(self, path: str | os.PathLike[str], *, data: bool = True, posterior: Any = None) -> None:
        """Write the fit, and any draws of its model, to one netCDF file, which `load` opens.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        data : bool
            With False the file has no ids, measurements, covariates or random effects. It still summarizes and
            predicts, for which it keeps the distinct event times, spline knots and factor levels.
        posterior : InferenceData or DataTree, optional
            The result of `JointModel.sample` or `posterior`, which the loaded fit has as its `saved_posterior`; by
            default this fit's own `saved_posterior`. All groups are kept. With `data=False` only the parameters'
            draws, `log_prior` and `sample_stats` are, which is enough to predict with.

        Raises
        ------
        ValueError
            If the draws are of another model, or of other data.
        """
        draws = self.saved_posterior if posterior is None else posterior
        container.write(path, to_state(self._results, data, draws))

    @property
    def saved_posterior(self) -> Any:
        """The draws that were saved with this fit, as ArviZ's object; None unless it was loaded from such a file."""
        return self._results.saved_draws


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Family | Mapping[str, str | Family] | None = None,
    associations: Mapping[str, Callable[..., Any]] | None = None,
    context: Mapping[str, Any] | None = None,
    baseline: str | Baseline | Mapping[str, str | Baseline] | None = None,
    random_effects: str | RandomEffects | None = None,
    curves: Mapping[str, Callable[..., Any]] | None = None,
    processes: Mapping[str, Process] | None = None,
    factors: Sequence[Factor] = (),
) -> JointFit:
    """Open a fit that `JointFit.save` wrote.

    Parameters
    ----------
    path : str or Path
        The file.
    trusted : bool
        Formulas are code. Unless this is True, one that goes beyond a fixed list of operators and functions is refused.
    family, associations, context, baseline, random_effects, curves, processes, factors : optional
        Any classes and functions of your own, as the model took them. A file holds no code.

    Returns
    -------
    JointFit

    Raises
    ------
    DataError
        If the file is damaged, is not a fit, or comes from a newer version.
    FormulaError
        If it needs trust, or code of your own that was not passed or computes something else than it did.
    """
    code = UserCode(
        trusted=trusted,
        family=family or {},
        associations=associations or {},
        context=context or {},
        baseline=baseline,
        random_effects=random_effects,
        curves=curves or {},
        processes=processes or {},
        factors=factors,
    )
    return JointFit(open_fit(path, code))

"""The fit's own survival curve, which samples the risk sets of a large cohort."""

import numpy as np
from support import small, small_tables

from ltrc_pp.diagnostics import curves


def test_the_sample_of_those_at_risk_grows_until_its_error_would_not_show(monkeypatch):
    results = small(*small_tables(3000), baseline="weibull").fit()._results
    edges = np.linspace(1, 5, 41)
    monkeypatch.setattr(curves, "FIRST_SAMPLE", 3000)
    (of_all,) = curves.risk_set_survival(results, edges, [])

    monkeypatch.setattr(curves, "FIRST_SAMPLE", 5)
    (of_sample,) = curves.risk_set_survival(results, edges, [])
    allowed = 3 * curves.SAMPLING_ERROR
    assert 0 < np.abs(of_sample - of_all).max() < allowed

    monkeypatch.setattr(curves, "SAMPLING_ERROR", 1.0)
    (of_first_sample,) = curves.risk_set_survival(results, edges, [])
    assert np.abs(of_first_sample - of_all).max() > allowed

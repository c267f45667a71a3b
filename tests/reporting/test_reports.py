"""Printed reports and ArviZ objects."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import pbc, pbc_fit, small, small_fit, small_tables

import ltrc_pp as lp


def test_a_report_says_what_was_fitted_to_what():
    for text in (repr(pbc_fit()), pbc_fit()._repr_html_(), repr(pbc()), pbc()._repr_html_()):
        assert all(fact in text for fact in ("modified", "312, of whom 312 entered late", "140 events", "1,945 visits"))
    assert all(fact in repr(pbc_fit()) for fact in ("modified likelihood", "converged in", "describe the enrolled"))
    assert "enrolled" not in repr(pbc_fit("years"))


def test_users_text_is_escaped_in_html():
    visits, subjects = small_tables()
    subjects["arm"] = subjects["arm"].replace("drug", "z<script>")
    model = small(
        visits, subjects, longitudinal={"<b>": "y ~ I(time < 2) + (1 | id)"}, survival="Surv(entry, exit, event) ~ arm"
    )
    for page in (model, fit := model.fit(), fit.bootstrap(2, random_seed=0)):
        assert (
            "<script>" not in page._repr_html_()
            and "<b>" not in page._repr_html_()
            and "&lt;b&gt;" in page._repr_html_()
        )


def test_the_summary_is_walds():
    row = small_fit().summary(0.9).loc["hazard_coef[x]"]
    np.testing.assert_allclose(row[["lower", "upper"]], stats.norm.interval(0.9, row["estimate"], row["std_error"]))
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(abs(row["estimate"]) / row["std_error"]))
    assert row["hazard_ratio"] == np.exp(row["estimate"])


@pytest.mark.slow
def test_random_effects_are_drawn_from_their_exact_skewed_posterior():
    visits, subjects = small_tables()
    visits = visits.assign(y=visits["y"] > 1.6)
    fit = small(visits, subjects, family="bernoulli", survival="Surv(entry, exit, event) ~ x").fit()
    id = visits.groupby("id")["y"].agg(lambda y: y.all() * len(y)).idxmax()  # every response is 1
    own, b = visits[visits["id"] == id], np.linspace(-15, 25, 8001)
    logits = fit.params["y_coef[Intercept]"] + fit.params["y_coef[time]"] * own["time"].values + b[:, None]
    density = stats.norm.pdf(b, 0, fit.params.iloc[-1]) * stats.logistic.cdf(logits).prod(axis=1)
    draws = (
        fit.to_arviz(1000)["posterior"]["random_effects"].sel(subject=id, random_effect="y: Intercept").values.ravel()
    )
    assert stats.kstest(draws, lambda x: np.interp(x, b, density.cumsum() / density.sum())).pvalue > 0.01
    assert stats.skewtest(draws).statistic > 5


@pytest.mark.medium
def test_the_draws_average_to_the_posterior_means():
    draws = small(likelihood="conditional").fit()
    effects = draws.to_arviz()["posterior"]["random_effects"]
    np.testing.assert_allclose(effects.mean(["chain", "draw"]), draws.random_effects, atol=0.05)


@pytest.mark.parametrize("kind", ["conditional posterior", "bootstrap"])
def test_arviz_summarizes_plots_and_stores_the_draws(kind, tmp_path):
    visits, subjects = (table.assign(id="p" + table["id"].astype(str)) for table in small_tables())
    fit = small(visits, subjects).fit()
    idata = fit.bootstrap(20, random_seed=0, progressbar=False).to_arviz() if kind == "bootstrap" else fit.to_arviz(50)
    options = {"var_names": ["hazard_coef"]} if kind == "bootstrap" else {"coords": {"subject": ["p0", "p1"]}}
    expected = fit.params.index if kind == "bootstrap" else ["random_effects[p0, y: Intercept]"]
    assert set(expected) <= set(az.summary(idata, kind="stats").index)
    az.plot_forest(idata, **options)
    if az.__version__.startswith("0."):
        az.plot_density(idata.sel(**options.get("coords", {})), var_names=options.get("var_names"))
    else:
        az.plot_dist(idata, **options)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    restored = az.from_netcdf(str(tmp_path / "draws.nc"))
    assert restored["posterior"].equals(idata["posterior"]) and restored["posterior"].attrs["kind_of_draws"] == kind


def test_the_report_says_when_the_sandwich_and_the_information_disagree(tmp_path):
    visits, subjects = small_tables(300)
    assert "sandwich" not in repr(small(visits, subjects).fit())
    # The subjects' slopes differ, which the model leaves out.
    slopes = np.random.default_rng(0).normal(0, 0.3, len(subjects))[visits["id"]]
    fit = small(visits.assign(y=visits["y"] + slopes * visits["time"]), subjects).fit()
    robust, plain = (fit.summary(kind=kind).loc["y_coef[time]", "std_error"] for kind in ("sandwich", "information"))
    assert f"y_coef[time] ({robust:.2g} against {plain:.2g})" in " ".join(repr(fit).split())
    fit.save(tmp_path / "fit.nc", data=False)
    assert repr(lp.load(tmp_path / "fit.nc")) == repr(fit)

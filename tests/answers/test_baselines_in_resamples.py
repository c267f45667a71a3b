"""A baseline's uncertainty where covariates are far from zero, and where strata meet clusters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import lives

import ltrc_pp as lp

pytestmark = pytest.mark.filterwarnings("ignore:(Times up to|Fewer than 5)")  # each is true of a small stratum


@cache
def subjects(sites=10):
    rng = np.random.default_rng(1)
    x = rng.normal(size=15 * sites + 150)
    return lives(rng, 0.4 * x, x=x, year=2000 + x, site=np.arange(len(x)) % sites)


def cox(right, table, **more):
    return lp.JointModel(None, f"Surv(exit, event) ~ {right}", subjects=table, **more).fit()


def test_a_calendar_year_gives_the_bootstrap_of_a_centred_one(tmp_path):
    far, near = (cox(term, subjects()) for term in ("year", "x"))
    far.bootstrap(20, random_seed=1).save(tmp_path / "bootstrap.nc")
    expected = near.standardize(3, bootstrap=near.bootstrap(20, random_seed=1))
    pd.testing.assert_frame_equal(
        far.standardize(3, bootstrap=lp.load_bootstrap(tmp_path / "bootstrap.nc")), expected, atol=1e-4
    )


def test_resampled_clusters_say_nothing_of_the_strata_within_them():
    fit = cox("x + strata(site)", subjects(), cluster="site")
    bootstrap = fit.bootstrap(5, random_seed=1)
    assert fit.hazard_ratio({"x": 1}, {"x": 0}, bootstrap=bootstrap)["std_error"][0] == pytest.approx(
        bootstrap.standard_errors.iloc[0]
    )
    for ask in (
        lambda: fit.standardize(3, bootstrap=bootstrap),
        lambda: fit.predict_survival(landmark=1, times=[3], bootstrap=bootstrap),
        lambda: bootstrap.cumulative_hazard_band(stratum=0),
    ):
        with pytest.raises(ValueError, match="within one cluster"):
            ask()


def test_a_resample_without_a_stratum_does_not_make_it_immortal():
    table = subjects().assign(region=lambda rows: rows["site"] // 2)
    fit = cox("x + strata(region)", table, cluster="site")
    curve = fit.survival([3], {"x": 0, "region": 0}, bootstrap=fit.bootstrap(40, random_seed=1)).iloc[0]
    assert curve["survival"] < curve["upper"] < curve["survival"] + 0.2


@pytest.mark.parametrize("sites", [10, 40])
def test_the_sandwich_of_clusters_that_are_strata_has_each_baselines_own_error_once(sites):
    independent, clustered = (cox("x + strata(site)", subjects(sites), cluster=name) for name in (None, "site"))
    one_site = [fit.survival([3], {"x": 0, "site": 1})["std_error"][0] for fit in (independent, clustered)]
    assert one_site[1] == pytest.approx(one_site[0], rel=0.05)
    unstratified = cox("x", subjects(sites)).standardize(3)["std_error"][0]
    assert clustered.standardize(3)["std_error"][0] == pytest.approx(unstratified, rel=0.25)

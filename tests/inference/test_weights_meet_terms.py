"""Case weights together with smooths, groups and the bootstrap of a curve."""

from functools import cache

import numpy as np
import pytest
from support import lives

import ltrc_pp as lp


@cache
def subjects():
    """Twenty sites that do not differ."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=400)
    return lives(rng, 0.3 * z, z=z, site=np.arange(400) % 20, w=rng.uniform(50, 150, 400))


def cox(right, table, **more):
    return lp.JointModel(None, f"Surv(exit, event) ~ {right}", subjects=table, **more).fit()


def test_weights_that_add_up_to_one_leave_the_sandwich_of_a_smooth_as_it_is():
    fits = [cox("s(z)", subjects().assign(w=weight), weights="w") for weight in (1 / 400, 1)]
    shrunk, plain = (fit.hazard_ratio({"z": 2}, {"z": 0}, kind="sandwich")["std_error"][0] for fit in fits)
    assert shrunk == pytest.approx(plain, abs=0.03)


def test_large_sampling_weights_make_no_differences_between_groups():
    assert cox("z + (1 | site)", subjects(), weights="w").summary()["lower"].iloc[-1] < 0.05


def test_the_sandwich_interval_of_a_group_sd_near_zero_is_not_a_point():
    fit = cox("z + (1 | site)", subjects())
    sandwich, information = (fit.summary(kind=kind)["upper"].iloc[-1] for kind in ("sandwich", "information"))
    assert sandwich > information / 3


def test_the_bootstrap_of_counted_rows_gives_a_standardized_risk_the_error_of_their_people():
    people = subjects().assign(exit=np.ceil(subjects()["exit"]), high=subjects()["z"] > 0)
    rows = people.groupby(["exit", "event", "high"]).size().reset_index(name="count").reset_index(names="id")
    counted = cox("high", rows, weights="count", baseline="weibull")
    resampled = counted.standardize(3, bootstrap=counted.bootstrap(60, random_seed=1))
    expected = cox("high", people, baseline="weibull").standardize(3)
    assert resampled["std_error"][0] == pytest.approx(expected["std_error"][0], rel=0.25)

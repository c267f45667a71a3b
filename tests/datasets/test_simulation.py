"""The simulator against distributions that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

LINE = {"y": Marker(lambda t, b, x: b[0] + (0.5 + b[1]) * t, 0.5, parameters={"sigma": 0.3})}


def simulate(causes, **options):
    defaults = {"markers": LINE, "random_cov": np.diag([0.3, 0.0025]), "end": 60, "random_seed": 0}
    return lp.datasets.simulate(20_000, causes=causes, **defaults | options)


@pytest.mark.parametrize(
    ("cause", "cumulative"),
    [
        (Cause(lambda t, m, x: 0, lambda t, x: 0.5 * t**-0.5), lambda t, a, b: t**0.5),
        (Cause(lambda t, m, x: m.value("y"), 0.2), lambda t, a, b: 0.2 * np.exp(a) * np.expm1(b * t) / b),
        (Cause(lambda t, m, x: m.area("y"), 0.2), lambda t, a, b: 0.4 * np.exp(a) * np.expm1(b * t / 2) / b),
        (Cause(lambda t, m, x: 2 * m.slope("y"), 0.2), lambda t, a, b: 0.2 * np.exp(2 * b) * t),
        (Cause(lambda t, m, x: np.log(5) * (t > 1.3), 0.2), lambda t, a, b: 0.2 * t + 0.8 * np.maximum(t - 1.3, 0)),
    ],
)
def test_the_hazard_from_entry_to_the_event_is_a_unit_exponential(cause, cumulative):
    cohort = simulate({"death": cause}, entry=lambda rng, n: rng.uniform(0, 2, n), breaks=[1.3], end=200)
    line = cohort.latent["b0"], 0.5 + cohort.latent["b1"]
    spent = cumulative(cohort.subjects["exit"], *line) - cumulative(cohort.subjects["entry"], *line)
    assert stats.kstest(spent, "expon").pvalue > 0.01


def test_causes_drop_out_and_truncation_have_their_shares():
    causes = {"a": Cause(lambda t, m, x: 0, 0.5), "b": Cause(lambda t, m, x: 0, 1.5)}
    cohort = simulate(causes, entry=lambda rng, n: rng.exponential(1, n), dropout=lambda rng, n: rng.exponential(1, n))
    shares = cohort.subjects["outcome"].value_counts(normalize=True)
    np.testing.assert_allclose(
        [*shares[["a", "b", "censored"]], cohort.truncated], [1 / 6, 1 / 2, 1 / 3, 2 / 3], atol=0.01
    )
    assert stats.kstest(cohort.subjects["entry"], stats.expon(scale=1 / 3).cdf).pvalue > 0.01


def test_each_marker_is_measured_on_its_own_schedule_within_follow_up():
    def once(rng, entry, exit):
        return np.arange(len(entry)), entry + 0.1

    markers = LINE | {"z": Marker(lambda t, b, x: 1.0, once, "poisson")}
    cohort = simulate({"a": Cause(lambda t, m, x: 0)}, markers=markers, entry=lambda rng, n: rng.random(n))
    rows = cohort.visits.merge(cohort.subjects).join(cohort.latent, on="id")
    assert rows["time"].between(rows["entry"], rows["exit"]).all() and (rows["y"].isna() == rows["z"].notna()).all()
    assert (rows["y"] - rows["b0"] - (0.5 + rows["b1"]) * rows["time"]).std() == pytest.approx(
        cohort.truth["y_sigma"], rel=0.02
    )
    np.testing.assert_allclose([rows["z"].mean(), rows["z"].count() / 20_000], [np.e, np.exp(-0.1)], rtol=0.02)


def test_weights_undo_the_sampling():
    cohort = simulate(
        {"a": Cause(lambda t, m, x: 0, 0.1)}, end=1, sampling=lambda table: np.where(table["event"], 1, 0.2)
    )
    assert cohort.subjects["event"].mean() > 0.3 and set(cohort.visits["id"]) == set(cohort.subjects["id"])
    assert np.average(cohort.subjects["event"], weights=cohort.subjects["weight"]) == pytest.approx(
        1 - np.exp(-0.1), abs=0.008
    )


def test_the_matched_design_enrols_the_papers_mean_intercept():
    means = [
        2 + lp.datasets.simulate_paper(1, 20_000, design=d, spacing=1, random_seed=0).latent["b0"].mean()
        for d in ("matched", "printed")
    ]
    np.testing.assert_allclose(means, [1.74, 1.61], atol=0.025)


@pytest.mark.slow
def test_the_hiv_model_recovers_its_truth():
    cohort = lp.datasets.simulate_hiv(1500, random_seed=1)
    fit = lp.JointModel(**cohort.model, likelihood="conditional").fit(progressbar=False)
    assert list(fit.params.index) == list(cohort.truth.index)
    assert ((fit.params - cohort.truth) / fit.standard_errors)[:7].abs().max() < 3


def test_a_seed_repeats_a_cohort():
    first, second = (lp.datasets.simulate_hiv(20, random_seed=4) for _ in range(2))
    assert first.visits.equals(second.visits) and first.subjects.equals(second.subjects)


def test_pbc_is_one_cohort_on_two_clocks():
    age, years = lp.datasets.load_pbc("age"), lp.datasets.load_pbc("years")
    assert (len(age.subjects), age.subjects["event"].sum(), len(age.visits)) == (312, 140, 1945)
    np.testing.assert_allclose(age.subjects["exit"] - age.subjects["entry"], years.subjects["exit"], atol=1e-7)
    np.testing.assert_allclose(age.visits.merge(age.subjects).eval("age - entry"), years.visits["years"], atol=1e-7)

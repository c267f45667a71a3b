"""The simulated cohort of the elderly, against Kolmogorov's forward equations under the truth that it states."""

import numpy as np
import pytest
from scipy import integrate

import ltrc_pp as lp


def chances_of_living_states(cohort, people, start, stop, is_frail):
    """Each person's chance of being robust, and of being frail, at one age, given their state at an earlier one."""
    truth = cohort.truth
    male = people["male"].to_numpy()
    level = (truth["grip_coef[Intercept]"] + truth["grip_coef[male]"] * male + people["b0"]).to_numpy()
    slope = (truth["grip_coef[I(age - 65)]"] + people["b1"]).to_numpy()
    length = np.asarray(stop - start)

    def change(share, chances):
        years = np.asarray(start - 65) + share * length

        def rate(move):
            baseline = truth[f"{move}_baseline[Intercept]"] + truth[f"{move}_baseline[time]"] * years
            of_grip = truth[f"{move}_coef[value(grip)]"] * (level + slope * years)
            return length * np.exp(baseline + of_grip + truth[f"{move}_coef[male]"] * male)

        robust, frail = chances.reshape(2, -1)
        net_onset = rate("onset") * robust - rate("recovery") * frail
        return np.concatenate([-net_onset - rate("robust_death") * robust, net_onset - rate("frail_death") * frail])

    first = np.concatenate([~is_frail, is_frail]).astype(float)
    return integrate.solve_ivp(change, (0, 1), first, t_eval=[1], rtol=1e-5).y.reshape(2, -1)


def assert_as_likely(happened, chances):
    """The count is within 3.5 standard errors of its mean, in each third of the chances."""
    for third in np.array_split(np.argsort(chances), 3):
        variance = np.sum(chances[third] * (1 - chances[third]))
        assert abs(np.sum(np.asarray(happened)[third] - chances[third])) < 3.5 * np.sqrt(variance)


@pytest.mark.parametrize(("misread", "slope_sd"), [(0.0, 0.2), (0.1, 1.0)])
def test_states_and_deaths_follow_the_forward_equations(misread, slope_sd):
    cohort = lp.datasets.simulate_ageing(20_000, misread=misread, slope_sd=slope_sd, random_seed=0)
    examinations = cohort.visits.dropna().groupby("id")
    people = cohort.subjects.join(cohort.latent).join(examinations["state"].first())
    enters_frail = (people["state"] == "frail").to_numpy()
    robust, frail = chances_of_living_states(cohort, people, 65, people["entry"], np.zeros(len(people), bool))
    assert_as_likely(enters_frail, frail / (robust + frail))
    assert np.mean(1 / (robust + frail)) == pytest.approx(1 / (1 - cohort.truncated), rel=0.01)

    alive = chances_of_living_states(cohort, people, people["entry"], people["entry"] + 8, enters_frail).sum(axis=0)
    assert_as_likely(people["exit"] > people["entry"] + 8, alive)

    second = examinations.nth(1).merge(people, on="id", suffixes=("", "_at_entry"))
    robust, frail = chances_of_living_states(cohort, second, second["entry"], second["age"], enters_frail[second["id"]])
    assert_as_likely(second["state"] == "frail", (misread * robust + (1 - misread) * frail) / (robust + frail))


def test_follow_up_runs_from_an_examination_to_a_death_or_a_record_of_life():
    cohort = lp.datasets.simulate_ageing(5000, entry=(70, 75), random_seed=1)
    people = cohort.subjects.join(cohort.latent)
    records = cohort.visits.groupby("id")
    assert people["entry"].between(70, 75).all()
    np.testing.assert_array_equal(records["age"].agg(["first", "last"]), people[["entry", "exit"]])
    last_states = np.where(people["age_at_death"] == people["exit"], "dead", "alive")
    np.testing.assert_array_equal(records["state"].last(), last_states)

    rows = cohort.visits.dropna().merge(people, on="id", suffixes=("", "_"))
    assert set(rows["state"]) == {"robust", "frail"}
    errors = rows.eval("grip - (27 + 12 * male + b0 + (b1 - 0.4) * (age - 65))")
    assert errors.std() == pytest.approx(cohort.truth["grip_sigma"], rel=0.02)


def test_a_seed_repeats_the_cohort():
    first, second = (lp.datasets.simulate_ageing(20, random_seed=4) for _ in range(2))
    assert first.visits.equals(second.visits)


@pytest.mark.parametrize(
    "options", [{"entry": (60, 70)}, {"entry": (80, 70)}, {"entry": 70}, {"misread": 0.5}, {"slope_sd": -1}]
)
def test_impossible_designs_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lp.datasets.simulate_ageing(10, **options)


@pytest.mark.slow
def test_the_true_model_recovers_the_truth():
    cohort = lp.datasets.simulate_ageing(2000, entry=(65, 65), random_seed=1)
    fit = lp.JointModel(**cohort.model).fit(progressbar=False)
    assert list(fit.params.index) == list(cohort.truth.index)
    assert ((fit.params - cohort.truth) / fit.standard_errors).abs().max() < 3.5

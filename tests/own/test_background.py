"""`background(rate)`, against likelihoods and integrals that are written out here."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import hermite_e
from own.registry import (
    BACKGROUND,
    assert_same_maximum,
    cell_edges,
    context,
    expected_deaths,
    patients,
    population_rate,
    table_rows,
    weibull,
)
from scipy import integrate, linalg, special, stats

import ltrc_pp as lp

SUBJECTS = patients(400, seed=1)
HAZARD = "Surv(entry, exit, event) ~ x + "
LABELS = ["hazard_coef[x]", "hazard_baseline[Intercept]", "hazard_baseline[log(time)]"]
FEW = SUBJECTS.head(3)


def model(rate=BACKGROUND, subjects=SUBJECTS, **options):
    return lp.JointModel(
        None, HAZARD + rate, subjects=subjects, **{"baseline": "weibull", "context": context()} | options
    )


@cache
def registry_fit():
    return model().fit(progressbar=False)


def by_hand(rate_at_exit, expected, subjects=SUBJECTS, weights=1.0):
    def log_likelihood(theta):
        risk = np.exp(theta[0] * subjects["x"].to_numpy())
        hazard, until_exit = weibull(subjects["exit"].to_numpy(), *theta[1:])
        _, until_entry = weibull(subjects["entry"].to_numpy(), *theta[1:])
        at_events = subjects["event"].to_numpy() * np.log(np.asarray(rate_at_exit) + risk * hazard)
        return np.sum(weights * (at_events - risk * (until_exit - until_entry) - np.asarray(expected)))

    return log_likelihood


def of_table(subjects=SUBJECTS):
    """Each subject's rate at exit, and its integral over their follow-up."""
    at_exit = population_rate(subjects["age"] + subjects["exit"], subjects["sex"], subjects["year"] + subjects["exit"])
    return np.asarray(at_exit), np.array([expected_deaths(one, one.entry, one.exit) for one in subjects.itertuples()])


def excess(fit, x, time):
    hazard, total = weibull(time, *fit.params[LABELS[1:]])
    return np.exp(fit.params[LABELS[0]] * x) * np.array([hazard, total])


def test_a_life_table_gives_the_likelihood_by_hand():
    assert_same_maximum(registry_fit(), LABELS, by_hand(*of_table()), [0, -1, 0])


def test_a_smooth_rate_keeps_its_integral_in_the_likelihood():
    def rate(time):
        return np.exp(-10 + 0.09 * (SUBJECTS["age"] + time))

    fit = model("background(exp(-10 + 0.09 * (age + time)))").fit(progressbar=False)
    expected = (rate(SUBJECTS["exit"]) - rate(SUBJECTS["entry"])) / 0.09
    assert_same_maximum(fit, LABELS, by_hand(rate(SUBJECTS["exit"]), expected), [0, -1, 0])


@pytest.mark.medium
def test_start_stop_rows_of_rates_are_the_life_table_under_the_conditional_likelihood():
    rows = []
    for person in SUBJECTS.itertuples():
        edges = cell_edges(person, person.entry, person.exit)
        for start, stop in pairwise(edges):
            middle = (start + stop) / 2
            rate = population_rate(person.age + middle, person.sex, person.year + middle)
            rows.append((person.id, start, stop, person.event and stop == person.exit, person.x, rate))
    split = pd.DataFrame(rows, columns=["id", "entry", "exit", "event", "x", "rate"])
    fit = model("background(rate)", split, likelihood="conditional").fit(progressbar=False)
    np.testing.assert_allclose(fit.params, registry_fit().params, atol=2e-3)
    np.testing.assert_allclose(fit.log_likelihood, registry_fit().log_likelihood, atol=0.02)


@pytest.mark.medium
def test_weights_and_tied_times():
    tied = SUBJECTS.assign(exit=np.ceil(SUBJECTS["exit"] * 2) / 2, copies=1 + SUBJECTS["id"] % 3)
    fit = model(subjects=tied, weights="copies").fit(progressbar=False)
    assert_same_maximum(fit, LABELS, by_hand(*of_table(tied), tied, tied["copies"].to_numpy()), [0, -1, 0])


def test_a_rate_of_zero_changes_nothing():
    fit = model("background(0)").fit(progressbar=False)
    plain = model("1").fit(progressbar=False)
    np.testing.assert_allclose(fit.summary(), plain.summary(), rtol=1e-4, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)


@pytest.mark.medium
def test_a_clock_in_days_or_in_age_gives_the_same_fit():
    in_days = SUBJECTS.assign(entry=SUBJECTS["entry"] * 365.25, exit=SUBJECTS["exit"] * 365.25)
    table = lp.LifeTable(table_rows(), rate="mx", by="sex", time_unit="days")
    rate = "background(mortality(age + time / 365.25, year=year + time / 365.25, sex=sex))"
    fit = model(rate, in_days, context={"mortality": table}).fit(progressbar=False)
    assert fit.params[LABELS[0]] == pytest.approx(registry_fit().params[LABELS[0]], abs=1e-3)
    in_years = fit.log_likelihood + SUBJECTS["event"].sum() * np.log(365.25)
    assert in_years == pytest.approx(registry_fit().log_likelihood, abs=0.02)

    # The table knows nothing of the years since birth, which the conditional likelihood does not need.
    by_age = SUBJECTS.eval("entry = entry + age\nexit = exit + age\nborn = year - age")
    rate = "background(mortality(time, sex, born + time))"
    on_age = model(rate, by_age, baseline="constant", likelihood="conditional").fit(progressbar=False)
    assert on_age.log_likelihood == pytest.approx(model(baseline="constant").fit(progressbar=False).log_likelihood)


def test_residuals_count_all_causes():
    fit = registry_fit()
    of_excess = [excess(fit, one.x, one.exit)[1] - excess(fit, one.x, one.entry)[1] for one in SUBJECTS.itertuples()]
    np.testing.assert_allclose(fit.hazard_residuals()["cox_snell"], of_excess + of_table()[1], rtol=2e-3)


def test_predictions_are_of_all_causes_unless_they_are_net():
    fit = registry_fit()
    net = np.array([np.exp(excess(fit, x, 1.0)[1] - excess(fit, x, 5.0)[1]) for x in FEW["x"]])
    of_others = np.exp([-expected_deaths(person, 1, 5) for person in FEW.itertuples()])
    ask = {"subjects": FEW, "landmark": 1, "times": [5]}
    for table, truth in [(fit.predict_survival(**ask), net * of_others), (fit.predict_survival(**ask, net=True), net)]:
        np.testing.assert_allclose(table["survival"], truth, atol=2e-4)
        assert (table["lower"] < truth).all() and (truth < table["upper"]).all()
    hazard = excess(fit, FEW["x"].to_numpy()[:, None], 5.0)[:, 0] + population_rate(FEW.age + 5, FEW.sex, FEW.year + 5)
    np.testing.assert_allclose(fit.predict_hazard(**ask, draws=0)["hazard"], hazard, rtol=1e-3)


def test_curves_of_a_profile():
    fit = registry_fit()
    person = next(FEW.itertuples())
    profile = {"x": 1, "age": person.age, "sex": person.sex, "year": person.year}
    whole = fit.survival([4], profile)
    net = fit.survival([4], {"x": 1}, net=True)
    np.testing.assert_allclose(net["cumulative_hazard"], excess(fit, 1, 4.0)[1], rtol=1e-5)
    np.testing.assert_allclose(whole["cumulative_hazard"] - net["cumulative_hazard"], expected_deaths(person, 0, 4))
    gradient = excess(fit, 1, 4.0)[1] * np.array([1, 1, np.log(4) - 1 / (1 + fit.params[LABELS[2]])])
    error = np.sqrt(gradient @ fit.covariance().loc[LABELS, LABELS] @ gradient)
    np.testing.assert_allclose([whole["std_error"], net["std_error"]], error, rtol=1e-3)
    np.testing.assert_allclose(fit.cumulative_hazard([4]), excess(fit, 0, 4.0)[1])
    np.testing.assert_allclose(fit.hazard_ratio({"x": 1}, {"x": 0})["hazard_ratio"], np.exp(fit.params[LABELS[0]]))
    with pytest.raises(lp.DataError, match=r"needs a value for .*'age'"):
        fit.survival([4], {"x": 1})


@pytest.mark.medium
def test_standardized_survival_is_all_cause_net_or_crude():
    fit = registry_fit()

    def alive(time, person):
        return np.exp(-excess(fit, 1, time)[1] - expected_deaths(person, 0, time))

    def mean_integral(function):
        integrals = [
            integrate.quad(function, 0, 5, (person,), points=cell_edges(person, 0, 5)[1:-1], epsabs=1e-5)[0]
            for person in FEW.itertuples()
        ]
        return np.mean(integrals)

    def estimate(**options):
        return fit.standardize([5], {"x": 1}, over=FEW, **options).set_index("state")["estimate"]

    survival = np.mean([alive(5.0, person) for person in FEW.itertuples()])
    of_disease = mean_integral(lambda time, person: alive(time, person) * excess(fit, 1, time)[0])
    np.testing.assert_allclose(estimate()["alive"], survival, atol=2e-4)
    np.testing.assert_allclose(estimate(measure="time")["alive"], mean_integral(alive), atol=5e-3)
    np.testing.assert_allclose(estimate(measure="crude"), [of_disease, 1 - survival - of_disease], atol=1e-3)
    net_years = mean_integral(lambda time, _: np.exp(-excess(fit, 1, time)[1]))
    np.testing.assert_allclose(estimate(measure="time", net=True)["alive"], net_years, atol=5e-3)

    def difference(theta):
        return np.diff(np.exp(-np.exp([0, theta[0]]) * weibull(5.0, *theta[1:])[1]))[0]

    theta = fit.params[LABELS].to_numpy()
    gradient = np.array([difference(theta + step) - difference(theta - step) for step in 1e-5 * np.eye(3)]) / 2e-5
    row = fit.standardize([5], {"x": 1}, versus={"x": 0}, net=True).iloc[0]
    assert row["estimate"] == pytest.approx(difference(theta), abs=2e-4)
    assert row["std_error"] == pytest.approx(np.sqrt(gradient @ fit.covariance().loc[LABELS, LABELS] @ gradient), 0.02)


@pytest.mark.medium
def test_replicates_die_of_all_causes():
    subjects = SUBJECTS.assign(rate=np.where(SUBJECTS["id"] % 2, 0.15, 0.0))
    fit = model("background(rate)", subjects).fit(progressbar=False)
    drawn = fit.simulate(50, random_seed=1).subjects
    drawn = drawn[drawn["entry"] == 0]
    chances = -np.expm1(-excess(fit, drawn["x"].to_numpy()[:, None], 2.0)[:, 1] - 2 * drawn["rate"])
    surprise = (drawn["event"] * (drawn["exit"] <= 2) - chances).groupby(drawn["rate"])
    assert (surprise.mean().abs() < 3.5 * surprise.sem()).all()


def test_a_saved_fit_holds_its_life_table(tmp_path):
    fit = registry_fit()
    fit.save(tmp_path / "fit", data=False)
    loaded = lp.load(tmp_path / "fit")
    ask = {"subjects": FEW, "landmark": 1, "times": [5], "draws": 0}
    pd.testing.assert_frame_equal(loaded.predict_survival(**ask), fit.predict_survival(**ask))
    np.testing.assert_allclose(
        loaded.standardize([5], {"x": 1}, net=True)["estimate"][0], np.exp(-excess(fit, 1, 5.0)[1]), atol=2e-4
    )


def test_fits_with_other_backgrounds_are_not_nested():
    halved = {"mortality": lp.LifeTable(table_rows().eval("mx = 0.5 * mx"), rate="mx", by="sex")}
    small = lp.JointModel(
        None, f"Surv(entry, exit, event) ~ {BACKGROUND}", subjects=SUBJECTS, baseline="weibull", context=context()
    )
    small_fit = small.fit(progressbar=False)
    assert lp.likelihood_ratio_test(small_fit, registry_fit()).df == 1
    for other, reason in [(model(context=halved), "life table 'mortality'"), (model("1"), "the background")]:
        with pytest.raises(ValueError, match=reason):
            lp.likelihood_ratio_test(small_fit, other.fit(progressbar=False))


def marked_cohort(count=250):
    """A marker's level raises the excess over a rate of 0.1 or 0.2."""
    rng = np.random.default_rng(2)
    level = rng.normal(size=count)
    rate = rng.choice([0.1, 0.2], count)
    life = rng.exponential(1 / (rate + 0.15 * np.exp(0.8 * level)))
    columns = {"entry": rng.uniform(0, 1, count), "exit": life.clip(max=6), "event": life < 6, "rate": rate}
    subjects = pd.DataFrame(columns).rename_axis("id").reset_index().query("exit > entry")
    visits = subjects.loc[subjects.index.repeat(3), ["id", "entry"]].rename(columns={"entry": "time"})
    visits["time"] += np.tile([0, 0.4, 0.8], len(subjects)) * (subjects.eval("exit - entry").repeat(3))
    return visits.assign(y=level[visits["id"]] + rng.normal(0, 0.7, len(visits))), subjects


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
@pytest.mark.medium
def test_a_marker_acts_on_the_excess(likelihood):
    visits, subjects = marked_cohort()
    hazard = "Surv(entry, exit, event) ~ value(y) + background(rate)"
    joint = lp.JointModel(
        "y ~ (1 | id)", hazard, visits, subjects, time="time", baseline="constant", likelihood=likelihood
    )
    nodes, weights = hermite_e.hermegauss(80)
    y = visits["y"].to_numpy().reshape(-1, 3, 1)
    entry, exit, event, rate = (subjects[[name]].to_numpy() for name in ("entry", "exit", "event", "rate"))

    def log_likelihood(theta):
        alpha, intercept, mean, sigma, sd = theta
        level = mean + sd * nodes
        total = rate + np.exp(intercept + alpha * level)
        prior = weights / weights.sum() * np.exp(-total * entry * (likelihood == "conditional"))
        given_level = stats.norm.logpdf(y, level, sigma).sum(axis=1) + event * np.log(total) - total * (exit - entry)
        return np.sum(special.logsumexp(given_level, axis=1, b=prior / prior.sum(axis=1, keepdims=True)))

    labels = [
        "hazard_coef[value(y)]",
        "hazard_baseline[Intercept]",
        "y_coef[Intercept]",
        "y_sigma",
        "random_sd[y: Intercept]",
    ]
    fit = joint.fit(progressbar=False)
    assert_same_maximum(fit, labels, log_likelihood, [0.8, -2, 0, 0.7, 1])

    # Survival from 2 to 5, of a newcomer who lasted until 2 and of one who was also measured then.
    alpha, intercept, mean, sigma, sd = fit.params[labels]
    of_excess = np.exp(intercept + alpha * (mean + sd * nodes))
    newcomers = weights * np.exp(-2 * of_excess * (likelihood == "conditional"))
    measured = newcomers * stats.norm.pdf(1.5, mean + sd * nodes, sigma)
    tables = pd.DataFrame({"id": [1], "time": 2, "y": 1.5}), pd.DataFrame({"id": [1], "entry": 2, "rate": 0.1})
    for net, of_others in [(True, 1.0), (False, np.exp(-0.3))]:
        survival = of_others * np.exp(-3 * of_excess)
        standardized = fit.standardize([5], {"rate": 0.1}, start=2, net=net)["estimate"][0]
        predicted = fit.predict_survival(*tables, landmark=2, times=[5], net=net, draws=0)["survival"][0]
        assert standardized == pytest.approx(np.average(survival, weights=newcomers), abs=1e-3)
        assert predicted == pytest.approx(np.average(survival, weights=measured), abs=1e-3)


def test_recurrences_add_to_a_known_rate():
    rng = np.random.default_rng(3)
    rows = []
    for person in range(60):
        edges = np.concatenate([[0], np.sort(rng.uniform(0, 4, rng.poisson(4 * 1.1))), [4]])
        rows += [(person, start, stop, stop < 4) for start, stop in pairwise(edges)]
    subjects = pd.DataFrame(rows, columns=["id", "start", "stop", "event"])
    formula = "Recurrent(start, stop, event) ~ background(0.4)"
    fit = lp.JointModel(None, formula, subjects=subjects, baseline="constant").fit(progressbar=False)
    crude_rate = subjects["event"].sum() / 240
    assert np.exp(fit.params.iloc[0]) == pytest.approx(crude_rate - 0.4, rel=1e-3)
    np.testing.assert_allclose(
        fit.standardize([3], measure="crude")["estimate"], [3 * (crude_rate - 0.4), 1.2], rtol=1e-3
    )


def illness_and_death(count=300):
    """Onset at 0.2, and death at a known rate plus 0.05 when well and plus 0.3 when ill. Looks are at 0, 1, …, 5."""
    rng = np.random.default_rng(4)
    rate = rng.choice([0.02, 0.1], count)
    onset = rng.exponential(1 / 0.2, count)
    when_well = rng.exponential(1 / (rate + 0.05))
    life = np.where(when_well < onset, when_well, onset + rng.exponential(1 / (rate + 0.3)))
    onset[when_well < onset] = np.inf
    return pd.DataFrame({"id": range(count), "rate": rate, "onset": onset, "exit": life.clip(max=5), "dead": life < 5})


def chain_likelihood(people):
    """That of the looks and the deaths, from matrix exponentials. θ has the logarithms of the three free rates."""
    last_look = np.floor(people["exit"])

    def log_likelihood(theta):
        onset, well, ill = np.exp(theta)
        total = 0.0
        for rate, group in people.groupby("rate"):
            deaths = np.array([rate + well, rate + ill])
            living = np.array([[-onset - deaths[0], onset], [0, -deaths[1]]])
            step = linalg.expm(living)
            looks = last_look[group.index].to_numpy()
            first_ill = np.ceil(group["onset"].to_numpy())
            was_seen = first_ill <= looks
            total += np.where(was_seen, first_ill - 1, looks).sum() * np.log(step[0, 0])
            total += was_seen.sum() * np.log(step[0, 1]) + (looks - first_ill)[was_seen].sum() * np.log(step[1, 1])
            is_dead = group["dead"].to_numpy()
            densities = linalg.expm((group["exit"].to_numpy() - looks)[is_dead, None, None] * living) @ deaths
            total += np.log(np.where(was_seen[is_dead], densities[:, 1], densities[:, 0])).sum()
        return total

    return log_likelihood


@pytest.mark.medium
def test_deaths_between_examinations():
    people = illness_and_death()
    looks = people.merge(pd.DataFrame({"time": np.arange(6.0)}), how="cross").query("time <= exit")
    looks = looks.assign(state=np.where(looks["time"] >= looks["onset"], "ill", "well"))
    deaths = people[people["dead"]].eval("time = exit").assign(state="dead")
    visits = pd.concat([looks, deaths]).sort_values(["id", "time"])[["id", "time", "state", "rate"]]
    moves = {
        "onset": "Move('well', 'ill') ~ 1",
        "early": "Move('well', 'dead') ~ background(rate)",
        "late": "Move('ill', 'dead') ~ background(rate)",
    }
    states = lp.States("state", exact=["dead"])
    fit = lp.JointModel(None, moves, visits, time="time", states=states, baseline="constant").fit(progressbar=False)
    labels = [f"{move}_baseline[Intercept]" for move in moves]
    assert_same_maximum(fit, labels, chain_likelihood(people), [-1.5, -3, -1])

    onset, well, ill = np.exp(fit.params[labels])
    net = linalg.expm(3 * np.array([[-onset - well, onset], [0, -ill]]))[0]
    table = fit.standardize([3], net=True).set_index("state")["estimate"]
    np.testing.assert_allclose(table[["well", "ill"]], net, atol=5e-4)


@pytest.mark.medium
def test_death_after_an_illness_that_begins_unseen():
    people = illness_and_death()
    last_look = np.floor(people["exit"])
    first_seen = np.ceil(people["onset"]).where(np.ceil(people["onset"]) <= last_look)
    subjects = people.drop(columns="onset").assign(first_seen=first_seen, last_free=(first_seen - 1).fillna(last_look))
    hazards = {
        "onset": "Interval(last_free, first_seen) ~ 1",
        "death": "Surv(exit, dead) ~ after(onset) + background(rate)",
    }
    fit = lp.JointModel(None, hazards, subjects=subjects, baseline="constant").fit(progressbar=False)
    of_rates = chain_likelihood(people)
    labels = ["onset_baseline[Intercept]", "death_baseline[Intercept]", "death_coef[after(onset)]"]
    assert_same_maximum(fit, labels, lambda theta: of_rates([*theta[:2], theta[1] + theta[2]]), [-1.5, -3, 2])


@pytest.mark.medium
def test_an_excess_on_a_clock_that_starts_anew():
    rng = np.random.default_rng(5)
    onset = rng.exponential(2, 300)
    stay = np.minimum(rng.exponential(1 / 0.15, 300), 3 * rng.weibull(2, 300))
    well = pd.DataFrame({"id": range(300), "start": 0.0, "stop": onset, "state": "well", "to": "ill"})
    ill = well.assign(start=onset, stop=onset + stay, state="ill", to="dead")
    rows = pd.concat([well, ill]).query("start < 8")
    rows = rows.assign(to=rows["to"].where(rows["stop"] < 8, rows["state"]), stop=rows["stop"].clip(upper=8))
    hazards = {
        "onset": "Transition(start, stop, state == 'well', to == 'ill') ~ 1",
        "death": "Transition(start, stop, state == 'ill', to == 'dead', clock='reset') ~ background(0.05 * time)",
    }
    baselines = {"onset": "constant", "death": "weibull"}
    fit = lp.JointModel(None, hazards, subjects=rows, baseline=baselines).fit(progressbar=False)
    labels = ["onset_baseline[Intercept]", "death_baseline[Intercept]", "death_baseline[log(time)]"]
    well, ill = rows.query("state == 'well'"), rows.query("state == 'ill'")

    def log_likelihood(theta):
        of_onset = np.sum((well["to"] == "ill") * theta[0] - np.exp(theta[0]) * well["stop"])
        hazard, total = weibull(ill["stop"] - ill["start"], *theta[1:])
        total += 0.025 * (ill["stop"] ** 2 - ill["start"] ** 2)
        return of_onset + np.sum((ill["to"] == "dead") * np.log(hazard + 0.05 * ill["stop"]) - total)

    assert_same_maximum(fit, labels, log_likelihood, [-1, -1, 1])
    log_rate, *of_death = fit.params[labels]

    def deaths_by_five(slope, by_excess=1, by_background=1):
        def density(time, began):
            hazard, total = weibull(time - began, *of_death)
            still_ill = np.exp(log_rate - np.exp(log_rate) * began - total - slope * (time**2 - began**2) / 2)
            return still_ill * (by_excess * hazard + by_background * slope * time)

        return integrate.dblquad(density, 0, 5, lambda began: began, 5, epsabs=1e-6)[0]

    def estimate(**options):
        return fit.standardize([5], **options).set_index("state")["estimate"]

    assert estimate()["dead"] == pytest.approx(deaths_by_five(0.05), abs=1e-3)
    assert estimate(net=True)["dead"] == pytest.approx(deaths_by_five(0.0), abs=1e-3)
    crude = [deaths_by_five(0.05, by_background=0), deaths_by_five(0.05, by_excess=0)]
    np.testing.assert_allclose(estimate(measure="crude")[["death: excess", "death: background"]], crude, atol=1e-3)
    drawn = fit.simulate(40, random_seed=1).subjects
    dead_by_five = ((drawn["to"] == "dead") & (drawn["stop"] < 5)).sum() / (40 * 300)
    assert dead_by_five == pytest.approx(deaths_by_five(0.05), abs=0.015)


def test_recurrences_with_two_clocks():
    rows = pd.DataFrame({"id": np.repeat(range(20), 4), "start": np.tile(np.arange(4.0), 20), "event": True})
    formula = "Recurrent(start, start + 1, event, clock='reset') ~ background(0.3)"
    fit = lp.JointModel(None, formula, subjects=rows, baseline="constant").fit(progressbar=False)
    np.testing.assert_allclose(fit.standardize([1], measure="crude")["estimate"], [0.7, 0.3], rtol=2e-3)


def test_an_age_that_bends_is_cut_where_its_cells_change():
    capped = model("background(mortality(minimum(age + time, 85.5), sex, year + time))").fit(progressbar=False)
    table = lp.LifeTable(table_rows().query("age <= 85"), rate="mx", by="sex")
    with pytest.warns(lp.DataWarning, match="last 'age' is 85"):
        held_on = model(context={"mortality": table}).fit(progressbar=False)
    assert capped.log_likelihood == pytest.approx(held_on.log_likelihood, abs=1e-6)


@pytest.mark.slow
def test_nuts_agrees_with_the_maximum():
    visits, subjects = marked_cohort()
    hazard = "Surv(entry, exit, event) ~ value(y) + background(rate)"
    joint = lp.JointModel("y ~ (1 | id)", hazard, visits, subjects, time="time", baseline="constant")
    draws = joint.sample(chains=2, draws=500, random_seed=1, progressbar=False)
    fit = joint.fit(progressbar=False)
    np.testing.assert_allclose(
        (fit.summary(posterior=draws)["estimate"] - fit.params) / fit.standard_errors, 0, atol=0.5
    )


def test_the_default_baseline_is_smooth_and_a_step_is_refused():
    assert "penalized spline baseline" in repr(model(baseline=None))
    with pytest.raises(lp.FormulaError, match="jumps and no rate"):
        model(baseline="step")


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("background(age - 60)", "zero or more"),
        ("background(1 / (x - x))", "finite number"),
        ("background(sex)", "must be numbers"),
        ("background(0.1) + background(0.2)", "has one background"),
        ("background(0.1, 0.2)", "one expression"),
        ("x:background(0.1)", "term of its own"),
        ("mortality(age + time, sex, year + time)", "called inside background"),
        ("background(mortality)", "called inside background"),
        ("background(mortality(age, sex, year + time))", "'age', which rises by 0 "),
        ("background(mortality(age + time / 365, sex, year + time))", "another `time_unit`"),
        ("background(mortality(age + time, sex))", "one value for each of age, sex, year"),
        ("background(mortality(age + time, x, year + time))", "'sex' has no"),
        ("background(mortality(age + time, sex, year - 1900 + time))", "'year' starts at 1995"),
    ],
)
def test_a_wrong_rate_is_refused(term, reason):
    with pytest.raises((lp.FormulaError, lp.DataError), match=reason):
        model(term)


def test_what_a_background_cannot_go_with():
    with pytest.raises(lp.FormulaError, match="cannot read the latent class"):
        model("background(0.1 * (kind == 1))", classes="kind(2)")
    with pytest.raises(lp.FormulaError, match="holds a known rate"):
        lp.JointModel("y ~ (1 | id)", "Surv(entry, exit, event) ~ background(value(y))", *marked_cohort(), time="time")
    with pytest.raises(ValueError, match="this model has none"):
        model("1").fit(progressbar=False).standardize([3], net=True)


def test_a_function_of_ones_own_keeps_its_name():
    own = model("background(age)", context={"background": np.log})
    assert "hazard_coef[background(age)]" in own.fit(progressbar=False).params


def test_doubtful_rates_are_named():
    with pytest.warns(lp.DataWarning, match="alone would give"):
        too_high = model("background(0.6)", baseline="constant")
    with pytest.warns(lp.ConvergenceWarning, match="its excess is zero"):
        too_high.fit(progressbar=False)
    short = lp.LifeTable(table_rows().query("year < 2015"), rate="mx", by="sex")
    with pytest.warns(lp.DataWarning, match="last 'year' is 2014"):
        model(context={"mortality": short})
    with pytest.warns(lp.DataWarning, match="rate"):
        model("background(rate)", SUBJECTS.assign(rate=np.where(SUBJECTS["id"] < 5, np.nan, 0.01)))


def one_wave():
    """On the scale of age, with everyone enrolled within half a year."""
    return SUBJECTS.assign(
        entry=SUBJECTS["age"],
        exit=SUBJECTS["age"] + SUBJECTS["exit"],
        born=2005 + SUBJECTS["id"] % 6 / 12 - SUBJECTS["age"],
    )


def test_standardizing_keeps_the_year_of_birth_that_a_background_reads():
    subjects = one_wave().query("age < 70")
    fit = model("background(mortality(time, sex, born + time))", subjects, baseline="constant").fit(progressbar=False)
    ages = 70 + (np.arange(2000) + 0.5) / 400

    def lasting(person):
        of_excess = np.exp(fit.params[LABELS[0]] * person.x + fit.params[LABELS[1]])
        return np.exp(-5 * (of_excess + np.mean(population_rate(ages, person.sex, person.born + ages))))

    expected = np.mean([lasting(person) for person in subjects.itertuples()])
    assert fit.standardize(75, start=70)["estimate"][0] == pytest.approx(expected, rel=1e-4)
    over = pd.DataFrame({"x": 0, "sex": "m", "born": [1926.0, 1927.5]})
    expected = np.mean([lasting(person) for person in over.itertuples()])
    assert fit.standardize(75, start=70, over=over)["estimate"][0] == pytest.approx(expected, rel=1e-4)


def test_a_year_of_birth_in_over_is_not_overwritten_in_silence():
    subjects = one_wave()
    fit = model("I(born - 1930)", subjects, baseline="constant").fit(progressbar=False)
    with pytest.raises(lp.DataError, match="Set 'born' in `at`"):
        fit.standardize(75, start=70, over=pd.DataFrame({"x": [0], "born": [1910]}))
    over_own = fit.standardize(75, start=70, over=subjects)
    np.testing.assert_allclose(over_own["estimate"], fit.standardize(75, start=70)["estimate"])


def test_a_rate_that_changes_over_rows_is_not_held_for_ever(tmp_path):
    first = SUBJECTS.eval("exit = (entry + exit) / 2").assign(event=False, rate=0.01)
    rows = pd.concat([first, SUBJECTS.assign(entry=first["exit"], rate=0.03)])
    fit = model("background(rate)", rows).fit(progressbar=False)
    fit.save(tmp_path / "fit", data=False)
    new = pd.DataFrame({"id": [1], "entry": 0, "x": 0, "rate": 0.01})
    for ask in (
        lambda: fit.standardize(5),
        lambda: fit.standardize(5, measure="crude", over=rows),
        lambda: fit.simulate(1),
        lambda: lp.load(tmp_path / "fit").predict_survival(subjects=new, landmark=1, times=[5]),
    ):
        with pytest.raises(lp.DataError, match="'rate', which changes during follow-up"):
            ask()
    net = np.exp(excess(fit, 0, 1.0)[1] - excess(fit, 0, 5.0)[1])
    predicted = fit.predict_survival(subjects=new, landmark=1, times=[5], draws=0, net=True)
    assert predicted["survival"][0] == pytest.approx(net, rel=2e-3)
    assert fit.standardize(5, {"x": 0}, start=1, net=True)["estimate"][0] == pytest.approx(net, rel=2e-3)
    with_rate = fit.standardize(5, {"x": 0, "rate": 0.1}, start=1)
    assert with_rate["estimate"][0] == pytest.approx(net * np.exp(-0.4), rel=2e-3)


def test_the_hazard_at_a_birthday_has_the_new_rate():
    fit = registry_fit()
    new = pd.DataFrame({"id": [1], "entry": 0, "x": 0, "age": 80.0, "sex": "m", "year": 2000.0})
    times = np.array([0.99, 1, 2, SUBJECTS["exit"].max()])
    hazards = fit.predict_hazard(subjects=new, landmark=0.5, times=times, draws=0)["hazard"]
    expected = excess(fit, 0, times)[0] + population_rate(80 + times, "m", 2000 + times)
    np.testing.assert_allclose(hazards, expected, rtol=1e-5)

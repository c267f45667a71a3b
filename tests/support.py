"""Data, models and independent calculations that several test files share."""

from functools import cache

import history_recovery
import numpy as np
import pandas as pd
from scipy import special, stats

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

SURV = "Surv(entry, exit, event) ~ "
ALPHA = "hazard_coef[value(y)]"
PBC_AGE = {
    "longitudinal": "log(bili) ~ I(age - entry) + (1 + I(age - entry) | id)",
    "survival": "Surv(entry, exit, event) ~ value(bili) + trt + male",
    "time": "age",
}
PBC_YEARS = {
    "longitudinal": "log(bili) ~ years + (1 + years | id)",
    "survival": "Surv(entry, exit, event) ~ value(bili) + trt + age_at_entry",
    "time": "years",
}
COMPETING = {
    cause: f"Surv(entry, exit, outcome == '{cause}') ~ value(bili) + age_at_entry" for cause in ("death", "transplant")
}
SMALL = {
    "longitudinal": "y ~ time + (1 | id)",
    "survival": "Surv(entry, exit, event) ~ value(y) + x + arm",
    "time": "time",
}


LINE, HAZARD = "log(bili) ~ years + (1 | id)", "Surv(exit, event) ~ value(bili)"
VISITS, SUBJECTS = lp.datasets.load_pbc("years")


def trial(longitudinal=LINE, survival=HAZARD, visits=VISITS, subjects=SUBJECTS, time="years", **more):
    """A small model of the PBC trial."""
    return lp.JointModel(longitudinal, survival, visits, subjects, time=time, **more)


def assert_predicts_alike_alone(fit, visits=VISITS, subjects=SUBJECTS, who=2):
    ask = {"landmark": 3, "times": [8], "draws": 0}
    alone = fit.predict_survival(visits[visits["id"] == who], subjects[subjects["id"] == who], **ask)
    np.testing.assert_allclose(
        alone["survival"], fit.predict_survival(**ask).query("id == @who")["survival"], atol=2e-3
    )


def pbc(scale="age", **changes):
    arguments = (PBC_AGE if scale == "age" else PBC_YEARS) | lp.datasets.load_pbc(scale)._asdict()
    return lp.JointModel(**arguments | changes)


@cache
def pbc_fit(scale="age"):
    return pbc(scale).fit(progressbar=False)


def small_tables(subjects=80, seed=0):
    """A cohort with late entry, a number and a factor, that fits in a few hundredths of a second."""
    cohort = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(lambda t, b, x: 1 + b[0] + 0.3 * t, 0.5, parameters={"sigma": 0.4})},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 0.8 * m.value("y") + 0.4 * x["x"], 0.06)},
        random_cov=[[0.6]],
        covariates=lambda rng, n: {"x": rng.normal(size=n), "arm": rng.choice(["control", "drug"], n)},
        entry=lambda rng, n: rng.uniform(0, 2, n),
        dropout=lambda rng, n: rng.exponential(8, n),
        end=6,
        random_seed=seed,
    )
    return cohort.visits, cohort.subjects


def small(visits=None, subjects=None, **changes):
    if visits is None:
        visits, subjects = small_tables()
    return lp.JointModel(**SMALL | {"visits": visits, "subjects": subjects} | changes)


@cache
def small_fit():
    return small().fit()


def assert_same_fit(fit, other, within=2e-3):
    """The estimates agree to a fraction of a standard error, label by label in order."""
    assert fit.converged and other.converged
    np.testing.assert_allclose((fit.params.values - other.params.values) / other.standard_errors.values, 0, atol=within)
    assert abs(fit.log_likelihood - other.log_likelihood) < 5 * within


def objective_of(fit):
    estimate = fit._results.maximum
    return estimate.objective, estimate.x


def assert_gradient_matches(objective, x, rng):
    gradient = objective(x)[1]
    for direction in rng.normal(size=(3, len(x))):
        change = objective(x + 1e-5 * direction)[0] - objective(x - 1e-5 * direction)[0]
        np.testing.assert_allclose(gradient @ direction, change / 2e-5, rtol=1e-5, atol=1e-5)


def cox_by_hand(subjects, names, coefs):
    """Efron's jumps, martingale and Schoenfeld residuals of a Cox model with late entry, by looping over events."""
    x = subjects[names].to_numpy(float)
    risk = np.exp(x @ coefs)
    expected = np.zeros(len(subjects))
    jumps = {}
    schoenfeld = {}
    for time in np.unique(subjects["exit"][subjects["event"] == 1]):
        at_risk = ((subjects["entry"] < time) & (subjects["exit"] >= time)).to_numpy()
        dying = ((subjects["exit"] == time) & (subjects["event"] == 1)).to_numpy()
        gone = np.arange(dying.sum())[:, None] / dying.sum()
        exposed = (at_risk - gone * dying) * risk
        shares = exposed / exposed.sum(axis=1, keepdims=True)
        jumps[time] = np.sum(1 / exposed.sum(axis=1))
        expected += shares.sum(axis=0)
        schoenfeld |= dict(zip(subjects["id"][dying], x[dying] - shares.mean(axis=0) @ x))
    return pd.Series(jumps), subjects["event"].to_numpy() - expected, pd.DataFrame(schoenfeld).T


def corrected_sandwich(by_cluster, maximum, covariance, step=1e-3):
    """Bell and McCaffrey's covariance, from a function that gives each cluster's log-likelihood, and the model's.

    Leverage counts up to 0.75, and what that leaves of a cluster's variance is the model's.
    """
    moves = step * np.eye(len(maximum))

    def scores(at):
        return np.transpose([by_cluster(at + move) - by_cluster(at - move) for move in moves]) / (2 * step)

    informations = np.stack([scores(maximum - move) - scores(maximum + move) for move in moves], axis=1) / (2 * step)
    root = np.linalg.cholesky(covariance)
    middle = 0.0
    for score, information in zip(scores(maximum), informations):
        leverage, axes = np.linalg.eigh(root.T @ information @ root)
        leverage = leverage.clip(0, 1)
        left = 1 - leverage.clip(max=0.75)
        corrected = axes / np.sqrt(left) @ axes.T @ root.T @ score
        middle += np.outer(corrected, corrected) + axes * (leverage * (1 - (1 - leverage) / left)) @ axes.T
    return root @ middle @ root.T


def simulated(marker, predictor, subjects=500, baseline=0.1):
    cohort = lp.datasets.simulate(
        subjects,
        markers={"y": marker},
        causes={"hazard": Cause(predictor, baseline)},
        random_cov=np.diag([0.7, 0.06]),
        covariates=lambda rng, n: {"x": rng.integers(2, size=n)},
        entry=lambda rng, n: np.maximum(rng.uniform(-0.3, 1, n), 0),
        end=4,
        random_seed=3,
    )
    return {"visits": cohort.visits, "subjects": cohort.subjects, "time": "time"}


def assert_recovers(fit, truth):
    truth = pd.Series(truth)
    assert fit.converged
    assert ((fit.params[truth.index] - truth) / fit.standard_errors[truth.index]).abs().max() < 3


STRAIGHT = Marker(lambda t, b, x: 1 + b[0] + (0.2 + b[1]) * t, 0.4, parameters={"sigma": 0.3})

# Each built-in family with some arguments, and SciPy's distribution given m.
FAMILIES = {
    "gaussian": ({"sigma": 0.7}, lambda m: stats.norm(m, 0.7)),
    "student_t": ({"sigma": 0.5, "nu": 5.0}, lambda m: stats.t(5, m, 0.5)),
    "gamma": ({"alpha": 3.0}, lambda m: stats.gamma(3, scale=np.exp(m) / 3)),
    "beta": ({"kappa": 12.0}, lambda m: stats.beta(12 * special.expit(m), 12 * special.expit(-m))),
    "bernoulli": ({}, lambda m: stats.bernoulli(special.expit(m))),
    "binomial": ({"trials": 9.0}, lambda m: stats.binom(9, special.expit(m))),
    "beta_binomial": (
        {"trials": 9.0, "kappa": 5.0},
        lambda m: stats.betabinom(9, 5 * special.expit(m), 5 * special.expit(-m)),
    ),
    "ordinal": (
        {"threshold": [-0.5, 0.4, 1.8]},
        lambda m: stats.rv_discrete(values=(range(4), np.diff([0, *special.expit(np.array([-0.5, 0.4, 1.8]) - m), 1]))),
    ),
    "poisson": ({}, lambda m: stats.poisson(np.exp(m))),
    "negative_binomial": ({"alpha": 3.0}, lambda m: stats.nbinom(3, 3 / (3 + np.exp(m)))),
    "zero_inflated_poisson": ({"psi": 0.7}, lambda m: _inflated(stats.poisson(np.exp(m)))),
    "zero_inflated_negative_binomial": (
        {"psi": 0.7, "alpha": 3.0},
        lambda m: _inflated(stats.nbinom(3, 3 / (3 + np.exp(m)))),
    ),
    "hurdle_gamma": ({"psi": 0.7, "alpha": 3.0}, lambda m: _Hurdle(stats.gamma(3, scale=np.exp(m) / 3))),
    "hurdle_lognormal": ({"psi": 0.7, "sigma": 0.4}, lambda m: _Hurdle(stats.lognorm(0.4, scale=np.exp(m)))),
}


class _Hurdle:
    """A positive distribution with chance 0.7, and otherwise zero."""

    def __init__(self, positive):
        self.positive = positive

    def ppf(self, q):
        return np.where(q > 0.3, self.positive.ppf(np.maximum(q - 0.3, 0) / 0.7), 0)

    def cdf(self, y):
        return (y >= 0) * (0.3 + 0.7 * self.positive.cdf(y))

    def logpmf(self, y):
        return np.where(y > 0, np.log(0.7) + self.positive.logpdf(y), np.log(0.3))

    def mean(self):
        return 0.7 * self.positive.mean()

    def var(self):
        return 0.7 * self.positive.moment(2) - self.mean() ** 2


def _inflated(counts):
    return stats.rv_discrete(values=(values := np.arange(400), 0.7 * counts.pmf(values) + 0.3 * (values == 0)))


@cache
def history_tables(kind, subjects=150):
    cohort = history_recovery.simulate(kind, subjects, seed=1)[0]
    return cohort.visits, cohort.subjects.assign(x=np.sin(cohort.subjects["id"]))


def histories(kind, **changes):
    """A small model of one kind of event history."""
    visits, subjects = history_tables(kind)
    model = {"longitudinal": "y ~ time + (1 | id)", "survival": history_recovery.KINDS[kind][1], "time": "time"}
    model |= {"baseline": "weibull" if kind == "interval" else "step", "visits": visits, "subjects": subjects}
    return lp.JointModel(**model | changes)


@cache
def history_fit(kind):
    return histories(kind).fit(progressbar=False)


CLASSES = {
    "longitudinal": "y ~ time * pattern + (1 | id)",
    "survival": "Surv(entry, exit, event) ~ value(y) + pattern",
    "classes": "pattern(2) ~ x",
    "time": "time",
}


@cache
def class_tables(subjects=150, gap=1.0, seed=0):
    """A cohort with late entry, a third of whom (`group` 1) have a higher marker that falls, and a higher hazard."""

    def covariates(rng, n):
        x = rng.normal(size=n)
        return {"x": x, "group": (rng.logistic(size=n) < 0.5 * x - 0.7).astype(int)}

    cohort = lp.datasets.simulate(
        subjects,
        markers={"y": Marker(lambda t, b, x: b[0] + gap * (2 - 0.4 * t) * x["group"], 1.0, parameters={"sigma": 0.5})},
        causes={"hazard": Cause(lambda t, m, x: 0.5 * m.value("y") + 0.5 * gap * x["group"], 0.1)},
        random_cov=[[0.4]],
        covariates=covariates,
        entry=lambda rng, n: rng.uniform(0, 3, n),
        end=7,
        random_seed=seed,
    )
    return {"visits": cohort.visits, "subjects": cohort.subjects}


def with_classes(**changes):
    return lp.JointModel(**CLASSES | class_tables() | changes)


@cache
def class_fit():
    return with_classes().fit(progressbar=False)


def bystander(rows, start="start", stop="stop"):
    """Three visits each, of a marker that has nothing to do with the events."""
    rng, first, last = np.random.default_rng(5), rows.groupby("id")[start].min(), rows.groupby("id")[stop].max()
    level = rng.normal(size=len(first))
    visits = [{"time": first + share * (last - first), "y": rng.normal(level, 0.5)} for share in (0, 0.4, 0.8)]
    return pd.concat(map(pd.DataFrame, visits)).reset_index()


def unmarked(survival, rows, span=("start", "stop"), **more):
    """A fit of events alone."""
    model = lp.JointModel("y ~ 1 + (1 | id)", survival, bystander(rows, *span), rows, time="time", **more)
    return model.fit(progressbar=False)


def newcomer(**columns):
    """A row that is still open."""
    return pd.DataFrame({"id": [0], "start": 0.0, "stop": np.nan} | columns)


def recurrences(times, end):
    """Rows up to `end`, from a list of each subject's event times."""
    events = pd.DataFrame([(who, time) for who, own in enumerate(times) for time in own if time < end])
    people = pd.DataFrame({"id": range(len(times)), "entry": 0.0, "exit": end})
    return lp.start_stop(people, events.set_axis(["id", "time"], axis=1))


def stays():
    """Ten years with two admissions in each, which last three days and now and then end in death."""
    rng, events = np.random.default_rng(2), []
    for who in range(40):
        times = np.cumsum(rng.exponential([0.5, 3 / 365], (60, 2)))[: 2 * rng.geometric(0.03)]
        states = [*(["ward", "home"] * 60)[: len(times) - 1], "dead"]
        events += [(who, time, state) for time, state in zip(times, states) if time < 10]
    events = pd.DataFrame(events, columns=["id", "time", "event"])
    exits = events.query("event == 'dead'").set_index("id")["time"].reindex(range(40), fill_value=10)
    return lp.start_stop(exits.reset_index(name="exit").assign(entry=0.0), events, first_state="home")


def examined(onsets, examinations):
    """Each subject's interval, from their onset and their examinations (n, k)."""
    later = examinations >= onsets[:, None]
    free, seen = np.where(later, 0, examinations).max(axis=1), np.where(later, examinations, np.inf).min(axis=1)
    table = pd.DataFrame({"id": range(len(onsets)), "entry": 0.0, "free": free, "seen": seen})
    return table.assign(last=np.where(np.isinf(seen), free, seen))


PROFILE = {"value(y)": 2, "x": 0, "arm": "drug"}
TABLES = {
    "summary": lambda fit, **how: fit.summary(**how).head(3),
    "contrast": lambda fit, **how: fit.contrast({ALPHA: 1, "hazard_coef[x]": 1}, **how),
    "hazard_ratio": lambda fit, **how: fit.hazard_ratio({"value(y)": 2}, {"value(y)": 1}, **how),
    "mean_trajectory": lambda fit, **how: fit.mean_trajectory([1, 4], **how),
    "survival": lambda fit, **how: fit.survival([3, 4], PROFILE, start=1, **how),
    "standardize": lambda fit, **how: fit.standardize(4, {"x": 1}, versus={"x": 0}, start=1, **how),
}


def lives(rng, log_hazard, **columns):
    """Up to five years of follow-up at constant hazards."""
    time = rng.exponential(5 / np.exp(log_hazard))
    return pd.DataFrame({"id": np.arange(len(time)), "exit": np.minimum(time, 5), "event": time < 5, **columns})

"""The models that are timed, each as the arguments of `JointModel`."""

import numpy as np
import pandas as pd
from scipy import signal

import ltrc_pp as lp

PBC_YEARS = {
    "longitudinal": "log(bili) ~ years + (1 + years | id)",
    "survival": "Surv(entry, exit, event) ~ value(bili) + trt + age_at_entry",
    "time": "years",
    **lp.datasets.load_pbc("years")._asdict(),
}
PBC_AGE = {
    "longitudinal": "log(bili) ~ I(age - entry) + (1 + I(age - entry) | id)",
    "survival": "Surv(entry, exit, event) ~ value(bili) + trt + male",
    "time": "age",
    **lp.datasets.load_pbc("age")._asdict(),
}
COMPETING = PBC_YEARS | {
    "survival": {
        cause: f"Surv(entry, exit, outcome == '{cause}') ~ value(bili) + age_at_entry"
        for cause in ("death", "transplant")
    }
}


def cohort(subjects):
    return lp.datasets.simulate_paper(1, subjects, spacing=0.02, random_seed=1).model | {"likelihood": "modified"}


def entering_at_random(subjects):
    """The event is rare, so the late entrants are like the early ones."""
    drawn = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(lambda t, b, x: b[0] + (0.2 + b[1]) * t, 2.0, parameters={"sigma": 0.4})},
        causes={"death": lp.datasets.Cause(lambda t, m, x: 0.3 * m.value("y"), 0.01)},
        random_cov=np.diag([0.7, 0.1]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 2, n),
        end=10,
        random_seed=1,
    )
    formulas = {"longitudinal": "y ~ time + (1 + time | id)", "survival": "Surv(entry, exit, event) ~ value(y)"}
    return formulas | {"visits": drawn.visits, "subjects": drawn.subjects, "time": "time"}


def transplants(file):
    """The first model of msm's manual, on its table `cav`."""
    pairs = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    return {
        "longitudinal": None,
        "survival": {f"q{source}{target}": f"Move({source}, {target}) ~ 1" for source, target in pairs},
        "visits": pd.read_csv(file),
        "time": "years",
        "id": "PTNUM",
        "baseline": "constant",
        "states": lp.States("state", exact=[4]),
    }


def markers(*responses):
    names = [response.removeprefix("log(").removesuffix(")") for response in responses]
    return PBC_YEARS | {
        "longitudinal": [f"{response} ~ years + (1 + years | id)" for response in responses],
        "survival": "Surv(entry, exit, event) ~ age_at_entry" + "".join(f" + value({name})" for name in names),
        "family": {name: "bernoulli" for name in names if name in ("hepato", "ascites")},
    }


def sixteen_effects():
    bent = "years + maximum(years - 1, 0) + maximum(years - 4, 0)"
    terms = "age_at_entry + value(bili) + value(protime) + value(platelet) + value(albumin) + value(hepato)"
    return PBC_YEARS | {
        "longitudinal": [f"{name} ~ {bent} + (1 + {bent} | id)" for name in ("log(bili)", "log(protime)", "platelet")]
        + markers("albumin", "hepato")["longitudinal"],
        "survival": {cause: f"Surv(entry, exit, outcome == '{cause}') ~ {terms}" for cause in ("death", "transplant")},
        "family": {"platelet": "poisson", "hepato": "bernoulli"},
    }


def with_covariates(model, count):
    names, subjects = [f"x{index}" for index in range(count)], model["subjects"]
    values = np.random.default_rng(0).normal(size=(count, len(subjects)))
    formulas = {side: " + ".join([model[side], *names]) for side in ("longitudinal", "survival")}
    return model | formulas | {"subjects": subjects.assign(**dict(zip(names, values)))}


def censored_shares():
    marker = lp.datasets.Marker(lambda t, b, x: b[0] - 1 + (0.1 + b[1]) * t, 2.0, "beta", parameters={"kappa": 20})
    drawn = lp.datasets.simulate(
        200,
        markers={"share": marker},
        causes={"death": lp.datasets.Cause(lambda t, m, x: 0.5 * m.value("share"), 0.08)},
        random_cov=np.diag([0.6, 0.08]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 5, n),
        end=14,
        random_seed=1,
    )
    return {
        "longitudinal": "censored(share, lower=0.15) ~ time + (1 + time | id)",
        "survival": "Surv(entry, exit, event) ~ value(share)",
        "family": "beta",
        "time": "time",
        "visits": drawn.visits.assign(share=drawn.visits["share"].clip(lower=0.15)),
        "subjects": drawn.subjects,
    }


def heavy_tailed(subjects):
    model = cohort(subjects)
    visits = model["visits"]
    noise = 0.4 * np.random.default_rng(0).standard_t(3, len(visits))
    return model | {"visits": visits.assign(y=visits["y"] + noise), "family": "student_t"}


def paquid_models(path):
    """Dementia on the age scale, as lcmm's vignette has it."""
    rows, line = pd.read_csv(path).query("agedem > age_init"), "I((age - 65) / 10)"
    shared = {
        "survival": "Surv(age_init, agedem, dem) ~ CEP + male + strata(pattern)",
        "time": "age",
        "baseline": "weibull",
        "likelihood": "conditional",
        "after_exit": "keep",
    }
    for marker, terms, count in [("IST", line, 2), ("normMMSE", f"{line} + I(((age - 65) / 10) ** 2)", 4)]:
        own = {"longitudinal": f"{marker} ~ ({terms}) * pattern + CEP + (1 + {terms} | ID)", "visits": rows}
        yield f"Paquid, {marker}, {count} classes", shared | own | {"classes": f"pattern({count}) ~ 1"}


def quadratic_from_age_65(origin):
    def curve(t, b, x):
        return b[0] + (b[1] - 0.5) * t / 10 + b[2] * (t / 10) ** 2

    drawn = lp.datasets.simulate(
        300,
        markers={"y": lp.datasets.Marker(curve, 2.0, parameters={"sigma": 0.5})},
        causes={"death": lp.datasets.Cause(lambda t, m, x: -0.6 * m.value("y"), lambda t, x: 0.01 * np.exp(t / 12))},
        random_cov=np.diag([1, 0.8, 0.3]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 15, n),
        end=30,
        random_seed=1,
    )
    terms = "I((time - 65) / 10) + I(((time - 65) / 10) ** 2)"
    return {
        "longitudinal": f"y ~ {terms} + (1 + {terms} | id)",
        "survival": "Surv(entry, exit, event) ~ value(y)",
        "visits": drawn.visits.eval("time = time + 65"),
        "subjects": drawn.subjects.eval("entry = entry + 65").eval("exit = exit + 65"),
        "time": "time",
        "baseline": "weibull",
        "likelihood": "conditional",
        "origin": origin,
    }


def biobank(subjects):
    """Three markers, one of them binary, with six random effects, and ten covariates in every formula."""
    names, rng = [f"x{index}" for index in range(10)], np.random.default_rng(1)

    def line(first, slope):
        return lambda t, b, x: b[first] + (slope + b[first + 1]) * (t - 55) / 10 + 0.2 * x["x0"] - 0.1 * x["x5"]

    def predictor(t, m, x):
        return 0.5 * m.value("a") - 0.3 * m.value("b") + 0.2 * m.value("c") + sum(0.1 * x[name] for name in names)

    def covariates(rng, n):
        return {name: rng.normal(size=n) if index < 5 else rng.integers(2, size=n) for index, name in enumerate(names)}

    sd = np.array([0.8, 0.3, 0.7, 0.25, 1.2, 0.5])
    cohort = lp.datasets.simulate(
        subjects,
        markers={
            "a": lp.datasets.Marker(line(0, 0.3), 2.5, parameters={"sigma": 0.4}),
            "b": lp.datasets.Marker(line(2, -0.2), 2.5, parameters={"sigma": 0.5}),
            "c": lp.datasets.Marker(line(4, 0.4), 2.5, "bernoulli"),
        },
        causes={"death": lp.datasets.Cause(predictor, lambda t, x: 0.004 * np.exp((t - 55) / 15))},
        random_cov=(0.8 * np.eye(6) + 0.2) * np.outer(sd, sd),
        covariates=covariates,
        entry=lambda rng, n: rng.uniform(40, 70, n),
        dropout=lambda rng, n: rng.uniform(8, 18, n),
        end=90,
        random_seed=rng,
    )
    terms, age = " + ".join(names), "I((time - 55) / 10)"
    model = {
        "longitudinal": [f"{name} ~ {age} + {terms} + (1 + {age} | id)" for name in "abc"],
        "survival": f"Surv(entry, exit, event) ~ value(a) + value(b) + value(c) + {terms}",
        "family": {"c": "bernoulli"},
    }
    return model | {"visits": cohort.visits, "subjects": cohort.subjects, "time": "time"}


BROWNIAN_PATH = PBC_YEARS | {
    "longitudinal": "log(bili) ~ years + (1 + years | id) + brownian(years)",
    "survival": "Surv(entry, exit, event) ~ value(bili) + male",
    "baseline": "weibull",
}
BROWNIAN_ERRORS = BROWNIAN_PATH | {"survival": "Surv(entry, exit, event) ~ trend(bili) + male"}


def wandering(subjects, visits, process, term):
    """An Ornstein-Uhlenbeck path that the hazard reads, with so many visits for those who are followed to the end."""
    rng = np.random.default_rng(1)
    times = np.linspace(0, 8, 1001)[:-1]
    kept = np.exp(-times[1] / 2)
    shocks = 0.7 * rng.normal(size=(subjects, len(times))) * np.where(times > 0, np.sqrt(1 - kept**2), 1)
    path = signal.lfilter([1], [1, -kept], shocks) + rng.normal(0, 0.6, (subjects, 1)) + 0.1 * times
    has_died = np.cumsum(0.04 * np.exp(0.8 * path) * times[1], axis=1) > rng.exponential(size=(subjects, 1))
    exit = (np.sum(~has_died, axis=1) + rng.random(subjects)) * times[1]
    subject, step = np.nonzero((times < exit[:, None]) & (np.arange(len(times)) % (len(times) // visits) == 0))
    measured = path[subject, step] + rng.normal(0, 0.3, len(step))
    return {
        "longitudinal": f"y ~ time + (1 | id) + {process}(time)",
        "survival": f"Surv(exit, event) ~ {term}(y)",
        "visits": pd.DataFrame({"id": subject, "time": times[step], "y": measured}),
        "subjects": pd.DataFrame({"id": range(subjects), "exit": exit, "event": has_died[:, -1]}),
        "time": "time",
    }

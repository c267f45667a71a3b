"""Print the tables of docs/performance.md.

    python benchmarks/run.py [small] [default] [many] [origin] [histories] [shapes] [centres] [classes] [scale]
        [workers] [biobank] [uses] [standardize] [mcmc] [--most N] [--paquid FILE]

With no name, every part runs. Times are warm, and include building the model from data frames. The Paquid cohort is
not shipped: to time it, write the table `paquid` of R's lcmm to a CSV file, with `normMMSE` as in lcmm's vignette.
"""

import argparse
import platform
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from measure import fit, heading, in_a_new_process, mixed_model, seconds, show

import ltrc_pp as lp

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import centres_coverage
import classes_recovery
import default_coverage
import history_recovery
import shapes_recovery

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


def cohort(subjects):
    return lp.datasets.simulate_paper(1, subjects, spacing=0.02, random_seed=1).model | {"likelihood": "modified"}


def first_fit():
    return seconds(lambda: fit(PBC_YEARS).standard_errors)


def mixed_model_on_pbc():
    visits = PBC_YEARS["visits"].assign(log_bili=lambda table: np.log(table["bili"]))
    return seconds(lambda: mixed_model(visits, "log_bili", "years"), 3, warm=True)


def small(options):
    baseline = mixed_model_on_pbc()
    heading("Small models", "Model", "Fit (s)", "With standard errors (s)", "Fit / MixedLM")
    show("MixedLM on PBC's bilirubin", baseline, "", 1)
    models = {
        "PBC, years": PBC_YEARS,
        "PBC, age": PBC_AGE,
    }
    for name, model in models.items():
        alone = seconds(lambda model=model: fit(model), 3, warm=True)
        show(name, alone, seconds(lambda model=model: fit(model).standard_errors, 3), alone / baseline)
    show("PBC, years: first fit in a process", "", in_a_new_process(first_fit)[0], "")


def default(options):
    columns = "Default (s)", "Modified (s)", "Ratio", "Ratio with standard errors", "It chose"
    heading("Choosing the likelihood, on one thread", "Model", *columns)
    two_markers = [PBC_AGE["longitudinal"], "hepato ~ I(age - entry) + (1 | id)"]
    models = {
        "PBC, years, with no late entry": PBC_YEARS,
        "PBC, age": PBC_AGE,
        "PBC, age, with a binary marker": PBC_AGE | {"longitudinal": two_markers, "family": {"hepato": "bernoulli"}},
        "20,000 subjects whose entry says nothing": entering_at_random(20_000),
        "The paper's first case": lp.datasets.simulate_paper(1, random_seed=1).model,
        "3,000 subjects with few noisy visits": default_coverage.few_noisy_visits(1),
    }
    warnings.simplefilter("ignore", lp.DataWarning)  # some visits lack hepatomegaly
    for name, model in models.items():
        chosen = fit(model, threads=1).likelihood
        rounds = [[timed_steps(model | {"likelihood": choice}) for choice in ("auto", "modified")] for _ in range(9)]
        auto, modified = np.median(rounds, axis=0)
        show(name, auto[0], modified[0], *(auto / modified), chosen)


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


def timed_steps(model):
    """The seconds until there is a fit, and until there are standard errors."""
    start = time.perf_counter()
    result = fit(model, threads=1)
    fitted = time.perf_counter()
    result.summary()
    return fitted - start, time.perf_counter() - start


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


def timed_on_one_thread(model):
    warnings.simplefilter("ignore", lp.DataWarning)  # some visits lack platelets or cholesterol
    fit(model, threads=1, tolerance=1).summary()
    start = time.perf_counter()
    result = fit(model, threads=1)
    result.summary()
    return (
        time.perf_counter() - start,
        mixed_model_on_pbc(),
        result.history["points"].iloc[-1],
        result.integration_error,
    )


def many(options):
    models = {
        "Bilirubin and binary hepatomegaly": markers("log(bili)", "hepato"),
        "Four Gaussian markers": markers("log(bili)", "albumin", "log(platelet)", "log(chol)"),
        "Five markers, two of them binary": markers("log(bili)", "albumin", "log(platelet)", "hepato", "ascites"),
        "Five markers, 16 random effects, two causes": sixteen_effects(),
        "PBC by age, conditional likelihood": PBC_AGE | {"likelihood": "conditional"},
        "A censored beta marker, 200 subjects": censored_shares(),
        "5,000 subjects": cohort(5000),
        "5,000 subjects, 40 covariates in both formulas": with_covariates(cohort(5000), 40),
    }
    columns = "Time (s)", "MixedLM (s)", "Ratio", "Points", "Integration error", "Peak (GB)"
    heading("Larger models, on one thread, with standard errors", "Model", *columns)
    for name, model in models.items():
        (own, baseline, *accuracy), peak = in_a_new_process(timed_on_one_thread, model)
        show(name, own, baseline, own / baseline, *accuracy, peak)


def origin(options):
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
    model = partial(
        lp.JointModel,
        f"y ~ {terms} + (1 + {terms} | id)",
        "Surv(entry, exit, event) ~ value(y)",
        visits=drawn.visits.eval("time = time + 65"),
        subjects=drawn.subjects.eval("entry = entry + 65").eval("exit = exit + 65"),
        time="time",
        baseline="weibull",
        likelihood="conditional",
    )
    heading("A random quadratic from age 65, conditional likelihood", "Origin", "Time (s)", "Over MixedLM", "Converged")
    baseline, fits = mixed_model_on_pbc(), []
    for start in (65, 0):
        with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):
            own = seconds(lambda at=start: fits.append(model(origin=at).fit(threads=1, progressbar=False)), warm=True)
        show(start, own, own / baseline, fits[-1].converged)


def histories(options):
    baseline = mixed_model_on_pbc()
    columns = "500 subjects (s)", "Over MixedLM", "5,000 (s)", "Growth"
    heading("Event histories, with standard errors", "Kind", *columns)
    for kind in history_recovery.KINDS:
        models = (history_recovery.simulate(kind, size, 1)[1] | {"likelihood": "modified"} for size in (500, 5000))
        few, more = (
            seconds(lambda model=model: fit(model).summary(), warm=not big) for big, model in enumerate(models)
        )
        show(kind, few, few / baseline, more, more / few)


def shapes(options):
    line, hazard = "years + (1 + years | id)", "Surv(entry, exit, event) ~ "
    models = {
        "A spline of bilirubin in the hazard": PBC_YEARS | {"survival": hazard + "ns(value(bili), 3)"},
        "An estimated link": markers("albumin") | {"longitudinal": f"monotone(albumin) ~ {line}"},
        "Two markers of one process": PBC_YEARS | {"longitudinal": [f"log(bili) ~ {line}", "albumin ~ value(bili)"]},
    }
    for name, design in shapes_recovery.DESIGNS.items():
        drawn = shapes_recovery.simulate(design, 200, 0)
        models[name] = {"longitudinal": design.longitudinal, "survival": hazard + "value(y)", "time": "time"}
        models[name] |= {"visits": drawn.visits, "subjects": drawn.subjects}
    heading("Shapes, on one thread, with standard errors", "Model", "Time (s)", "Over MixedLM on PBC")
    baseline = mixed_model_on_pbc()
    for name, model in models.items():
        own = seconds(lambda model=model: fit(model, threads=1).summary(), warm=True)
        show(name, own, own / baseline)


def timed_centres(subjects, sites, changes):
    model = dict(centres_coverage.MODEL)
    for old, new in changes:
        model = {name: text.replace(old, new) for name, text in model.items()}
    fit(model | centres_coverage.cohort(600, 20, 0), threads=1).summary()
    model |= centres_coverage.cohort(subjects, sites, 1)
    return seconds(lambda: fit(model, threads=1).summary(), 3 if subjects < 10_000 else 1)


def centres(options):
    columns = (
        "Subjects",
        "Centres",
        "Time (s)",
        "Over MixedLM on PBC",
        "Without centre effects (s)",
        "Ratio",
        "Peak (GB)",
    )
    heading("Centre effects in the marker and the hazard, on one thread, with standard errors", "bmi", *columns)
    baseline, line = mixed_model_on_pbc(), [("s(bmi)", "bmi")]
    for name, changes, subjects, sites in [
        ("Smooth", [], 1200, 40),
        ("Smooth", [], 50_000, 2000),
        ("Line", line, 50_000, 2000),
    ]:
        own, peak = in_a_new_process(timed_centres, subjects, sites, changes)
        plain, _ = in_a_new_process(timed_centres, subjects, sites, [*changes, (" + (1 | site)", "")])
        show(name, f"{subjects:,}", f"{sites:,}", own, own / baseline, plain, own / plain, peak)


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


def timed_classes(subjects):
    fit(classes_recovery.MODEL | classes_recovery.cohort(300, 0), threads=1).summary()
    model = classes_recovery.MODEL | classes_recovery.cohort(subjects, 1)
    return seconds(lambda: fit(model, threads=1).summary())


def classes(options):
    columns = "Time (s)", "Over MixedLM on PBC", "Growth", "Peak (GB)"
    heading("Latent classes, on one thread, with the search and standard errors", "Model", *columns)
    baseline, previous = mixed_model_on_pbc(), None
    for name, model in paquid_models(options.paquid) if options.paquid else ():
        with warnings.catch_warnings(action="ignore", category=lp.DataWarning):  # some visits lack a test
            own = seconds(lambda model=model: fit(model, threads=1).summary(), 3, warm=True)
        show(name, own, own / baseline, "", "")
    for subjects in (size for size in (1000, 10_000, 100_000) if size <= options.most):
        own, peak = in_a_new_process(timed_classes, subjects)
        show(f"{subjects:,} simulated, 3 classes", own, own / baseline, own / previous if previous else "", peak)
        previous = own


def timed_cohort(subjects):
    fit(cohort(3000)).summary()
    model, times = cohort(subjects), []
    for _ in range(3 if subjects <= 100_000 else 1):
        start = time.perf_counter()
        result = fit(model)
        middle = time.perf_counter()
        result.summary()
        times.append((middle - start, time.perf_counter() - start))
        del result
    return len(model["visits"]), *np.median(times, axis=0)


def scale(options):
    columns = "Subjects", "Visits", "Fit (s)", "With standard errors (s)", "Growth", "Peak (GB)", "MixedLM (s)"
    heading("Simulated cohorts", *columns, "Speed-up", "With standard errors")
    previous = None
    for subjects in (size for size in (1000, 10_000, 100_000, 1_000_000) if size <= options.most):
        (visits, alone, both), peak = in_a_new_process(timed_cohort, subjects)
        ratios = ["", "", ""]
        if subjects <= 10_000:
            table = cohort(subjects)["visits"]
            baseline = seconds(lambda table=table: mixed_model(table, "y", "time"))
            ratios = [baseline, baseline / alone, baseline / both]
        show(f"{subjects:,}", f"{visits:,}", alone, both, both / previous if previous else "", peak, *ratios)
        previous = both


def heavy_tailed(subjects):
    model = cohort(subjects)
    visits = model["visits"]
    noise = 0.4 * np.random.default_rng(0).standard_t(3, len(visits))
    return model | {"visits": visits.assign(y=visits["y"] + noise), "family": "student_t"}


def timed_alone(subjects):
    model = heavy_tailed(subjects)
    fit(heavy_tailed(6000), threads=1).summary()
    return seconds(lambda: fit(model, threads=1).summary())


def workers(options):
    from distributed import Client, LocalCluster

    heading("60,000 subjects with a Student-t marker, with standard errors", "Workers", "Time (s)", "Speed-up", "Same")
    model, few, tables = heavy_tailed(60_000), heavy_tailed(6000), []

    def timed(**settings):
        fit(few, **settings).summary()
        return seconds(lambda: tables.append(fit(model, **settings).summary()))

    show("One thread", one := timed(threads=1), 1, "")
    show("Two processes", two := timed(n_jobs=2), one / two, tables[-1].equals(tables[0]))
    show("Two threads", two := timed(threads=2), one / two, tables[-1].equals(tables[0]))
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster), joblib.parallel_config("dask"):
        show("Two Dask workers", two := timed(), one / two, tables[-1].equals(tables[0]))
    two = np.mean(joblib.Parallel(2)(joblib.delayed(timed_alone)(60_000) for _ in range(2))) / 2
    show("The most that two cores give: two separate fits at once, per fit", two, one / two, "")


def timed_biobank(subjects):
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
    start = time.perf_counter()
    result = fit(model | {"visits": cohort.visits, "subjects": cohort.subjects, "time": "time"}, threads=1)
    middle, table = time.perf_counter(), result.summary()
    misses = (table["estimate"][:3] - [0.5, -0.3, 0.2]) / table["std_error"][:3]
    counts = f"{len(cohort.visits):,}", f"{cohort.subjects['event'].sum():,}", result.history["points"].iloc[-1]
    return *counts, middle - start, time.perf_counter() - start, misses.abs().max()


def biobank(options):
    columns = "Visits", "Events", "Points", "Fit (s)", "With standard errors (s)", "Worst association (SEs)"
    columns += "Peak (GB)", "MixedLM on PBC (s)"
    heading("Three markers, six random effects and ten covariates in every formula", "Subjects", *columns)
    result, peak = in_a_new_process(timed_biobank, 100_000)
    show("100,000", *result, peak, mixed_model_on_pbc())


def uses(options):
    heading("Using a fit", "Task", "Time (s)", "Against", "Its time (s)", "Ratio")
    pbc = fit(PBC_YEARS)
    pbc.bootstrap(8, n_jobs=2, progressbar=False)
    one, two = (seconds(lambda n=n: pbc.bootstrap(200, n_jobs=n, random_seed=1, progressbar=False), 3) for n in (1, 2))
    show("200 resamples of PBC on one worker", one, "two workers", two, one / two)
    model = cohort(10_000)
    fitting, fitted = seconds(lambda: fit(model), 3, warm=True), fit(model)
    request = {"landmark": "entry", "horizons": np.linspace(0.02, 0.2, 10), "draws": 0}
    subjects = model["subjects"].assign(entry=model["subjects"]["entry"].clip(upper=0.8))
    predicting = seconds(lambda: fitted.predict_survival(model["visits"], subjects, **request), 3, warm=True)
    show("Predicting 10,000 subjects at 10 times", predicting, "fitting them", fitting, predicting / fitting)


def standardize(options):
    heading("A standardized difference, with intervals", "Model", "Times", "Fit (s)", "Chance (s)", "Time (s)", "Fits")
    cases = [
        ("PBC, age", PBC_AGE, 50, 2),
        ("PBC, age", PBC_AGE, 50, 20),
        ("PBC, years", PBC_YEARS, 0, 2),
        ("PBC, years", PBC_YEARS, 0, 20),
    ]
    cases += [(f"{size:,} subjects", with_covariates(cohort(size), 2), 0.1, 2) for size in (1000, 10_000, 100_000)]
    for name, model, start, count in cases:
        exposure, length, repeats = ("trt", 10, 5) if name.startswith("PBC") else ("x0", 0.2, 1)
        fitting, fitted = seconds(lambda model=model: fit(model).summary(), repeats, warm=repeats > 1), fit(model)
        ask = partial(
            fitted.standardize,
            start + length * np.arange(1, count + 1) / count,
            {exposure: 1},
            versus={exposure: 0},
            start=start,
        )
        fitted.summary()
        both = [seconds(partial(ask, measure=each), repeats, warm=repeats > 1) for each in ("chance", "time")]
        show(name, count, fitting, *both, max(both) / fitting)


def mcmc(options):
    import arviz as az

    warnings.simplefilter("ignore", lp.DataWarning)  # some visits lack hepatomegaly

    def sampled(name, model):
        baseline, start, first = mixed_model_on_pbc(), time.perf_counter(), time.process_time()
        idata = lp.JointModel(**model).sample(random_seed=1, progressbar=False)
        processor = time.process_time() - first
        total, sampling = time.perf_counter() - start, float(idata["posterior"].attrs["sampling_time"])
        names = sorted({label.split("[")[0] for label in fit(model).params.index})
        table = az.summary(idata, var_names=names, round_to=6)
        size = round(table["ess_bulk"].filter(like="value(bili)").item())
        divergences = int(idata["sample_stats"]["diverging"].sum())
        cost = processor / baseline * 1000 / size
        show(name, total - sampling, sampling, size, cost, f"{table['r_hat'].max():.3f}", divergences)
        return idata

    columns = "Fitting and compiling (s)", "Sampling (s)", "ESS of α", "Processor time per 1,000, over MixedLM"
    heading("MCMC", "Model", *columns, "Worst R-hat", "Divergences")
    models = {"PBC by age": PBC_AGE, "Bilirubin and binary hepatomegaly": markers("log(bili)", "hepato")}
    draws = {name: sampled(name, model) for name, model in models.items()}
    most = {name: PBC_AGE[name].query("id > 7") for name in ("visits", "subjects")}
    sampled("PBC by age again, less seven patients", PBC_AGE | most)
    sampled("PBC by age, conditional likelihood", PBC_AGE | {"likelihood": "conditional"})
    heading("Importance sampling", "Model", "Time (s)", "Pareto k", "Worst mean (SDs)", "Worst SD (%)")
    for name, model in models.items():
        fitted, start = fit(model), time.perf_counter()
        approximate = fitted.posterior()
        taken = time.perf_counter() - start
        slow, quick = (fitted.compare_posterior(own) for own in (draws[name], approximate))
        worst = (quick - slow)[["posterior_mean", "posterior_sd"]].div(slow["posterior_sd"], axis=0).abs().max()
        show(name, taken, approximate["posterior"].attrs["pareto_k"], *(worst * [1, 100]))


PARTS = {
    part.__name__: part
    for part in (
        small,
        default,
        many,
        origin,
        histories,
        shapes,
        centres,
        classes,
        scale,
        workers,
        biobank,
        uses,
        standardize,
        mcmc,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--most", type=int, default=1_000_000, help="the largest simulated cohort")
    parser.add_argument("--paquid", help="a CSV file of the Paquid cohort")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {joblib.cpu_count()} cores")
    for name in options.parts or PARTS:
        PARTS[name](options)

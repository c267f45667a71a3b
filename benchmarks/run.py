"""Print the tables of docs/performance.md.

    python benchmarks/run.py [first] [after] [default] [shapes] [processes] [centres] [classes] [histories]
        [states] [scale] [biobank] [workers] [uses] [standardize] [mcmc] [--most N] [--paquid FILE] [--cav FILE]

With no name, every part runs. The Paquid cohort is not shipped: to time it, write the table `paquid` of R's lcmm to a
CSV file, with `normMMSE` as in lcmm's vignette. The same goes for the table `cav` of R's msm.
"""

import argparse
import platform
import statistics
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import joblib
import models
import numpy as np
from measure import (
    first_fit,
    first_use,
    fit,
    heading,
    import_time,
    in_a_new_process,
    mixed_model,
    seconds,
    show,
    unit,
)
from models import COMPETING, PBC_AGE, PBC_YEARS, cohort, markers, with_covariates

import ltrc_pp as lp

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import centres_coverage
import classes_recovery
import default_coverage
import history_recovery
import shapes_recovery


def first(options):
    by_name = {
        "One marker": PBC_YEARS,
        "The same on the age scale": PBC_AGE,
        "The same, conditional likelihood": PBC_AGE | {"likelihood": "conditional"},
        "Two markers, one binary": markers("log(bili)", "hepato"),
        "Four Gaussian markers": markers("log(bili)", "albumin", "log(platelet)", "log(chol)"),
        "Five markers, two binary": markers("log(bili)", "albumin", "log(platelet)", "hepato", "ascites"),
        "Five markers, 16 random effects, two causes": models.sixteen_effects(),
        "A censored beta marker, 200 subjects": models.censored_shares(),
        "A quadratic from age 65, 300 subjects": models.quadratic_from_age_65(origin=65),
        "The same back to birth, until it stops": models.quadratic_from_age_65(origin=0),
        "5,000 subjects": cohort(5000),
        "The same with 40 covariates in both formulas": with_covariates(cohort(5000), 40),
    }
    columns = "First (s)", "Units", "Again (units)", "Points", "Integration error", "Converged", "Peak (GB)"
    heading("First fits", "Model", *columns)
    for name, model in by_name.items():
        timed = first_fit(model, repeats=3, again=True)
        one_unit = unit()
        costs = timed.seconds, timed.seconds / one_unit, timed.again / one_unit
        show(name, *costs, timed.points, timed.integration_error, timed.converged, timed.peak)


def write_report(fitted):
    with tempfile.TemporaryDirectory() as folder:
        fitted.report(Path(folder) / "report.html")


def plot_prediction(fitted):
    lp.plots.prediction(fitted, 2, landmarks=[1, 3, 6], until=12)


def draw_posterior(fitted):
    fitted.posterior()


def after(options):
    heading("Before and after a fit", "Task", "First (s)", "Units")
    taken = import_time()
    show("import ltrc_pp", taken, taken / unit())
    tasks = {
        "report() of two competing causes": (COMPETING, write_report),
        "plots.prediction of one of its patients, three landmarks": (COMPETING, plot_prediction),
        "posterior() of two markers, one binary": (markers("log(bili)", "hepato"), draw_posterior),
    }
    for name, (model, task) in tasks.items():
        taken = first_use(model, task, repeats=3)
        show(name, taken, taken / unit())


def default(options):
    heading("Choosing the likelihood", "Model", "Default (s)", "Over the modified likelihood", "It chose")
    two_markers = [PBC_AGE["longitudinal"], "hepato ~ I(age - entry) + (1 | id)"]
    by_name = {
        "PBC, age": PBC_AGE,
        "PBC, age, with a binary marker": PBC_AGE | {"longitudinal": two_markers, "family": {"hepato": "bernoulli"}},
        "20,000 subjects whose entry says nothing": models.entering_at_random(20_000),
        "The paper's first case": lp.datasets.simulate_paper(1, random_seed=1).model,
        "3,000 subjects with few noisy visits": default_coverage.few_noisy_visits(1),
    }
    for name, model in by_name.items():
        auto, modified = (first_fit(model | {"likelihood": choice}, repeats=3) for choice in ("auto", "modified"))
        show(name, auto.seconds, auto.seconds / modified.seconds, auto.likelihood)


def shapes(options):
    line = "years + (1 + years | id)"
    hazard = "Surv(entry, exit, event) ~ "
    by_name = {
        "A spline of bilirubin in the hazard": PBC_YEARS | {"survival": hazard + "ns(value(bili), 3)"},
        "An estimated link": markers("albumin") | {"longitudinal": f"monotone(albumin) ~ {line}"},
        "Two markers of one process": PBC_YEARS | {"longitudinal": [f"log(bili) ~ {line}", "albumin ~ value(bili)"]},
    }
    for name, design in shapes_recovery.DESIGNS.items():
        drawn = shapes_recovery.simulate(design, 200, 0)
        by_name[name] = {"longitudinal": design.longitudinal, "survival": hazard + "value(y)", "time": "time"}
        by_name[name] |= {"visits": drawn.visits, "subjects": drawn.subjects}
    heading("Shapes", "Model", "Time (s)", "Units")
    for name, model in by_name.items():
        taken = first_fit(model).seconds
        show(name, taken, taken / unit())


def processes(options):
    heading("Serial processes on PBC", "The hazard reads", "First (s)", "Units", "Integration error")
    for name, model in {"trend": models.BROWNIAN_ERRORS, "value": models.BROWNIAN_PATH}.items():
        timed = first_fit(model, repeats=3)
        show(name, timed.seconds, timed.seconds / unit(), timed.integration_error)

    heading("Ten times as much", "Process", "The hazard reads", "Subjects, visits", "First (s)", "Then (s)", "Ratio")
    steps = [("ou", (400, 8), (4000, 8))]
    steps += [(process, (200, 50), (200, 500)) for process in ("brownian", "ou", "integrated_ou")]
    for process, *sizes in steps:
        for term in ("trend", "value"):
            small, large = (first_fit(models.wandering(*size, process, term)).seconds for size in sizes)
            show(process, term, " to ".join(map(str, sizes)), small, large, large / small)


def states(options):
    heading("States seen at visits", "Model", "First (s)", "Units", "Likelihood", "Peak (GB)")
    by_name = {"msm's heart transplants": models.transplants(options.cav)} if options.cav else {}
    for subjects in (size for size in (500, 5000, 50_000) if size <= options.most):
        by_name[f"{subjects:,} elderly"] = lp.datasets.simulate_ageing(subjects, slope_sd=0, random_seed=1).model
    for name, model in by_name.items():
        timed = first_fit(model)
        show(name, timed.seconds, timed.seconds / unit(), timed.likelihood, timed.peak)


def centres(options):
    def model_of(subjects, sites, changes):
        formulas = dict(centres_coverage.MODEL)
        for old, new in changes:
            formulas = {name: text.replace(old, new) for name, text in formulas.items()}
        return formulas | centres_coverage.cohort(subjects, sites, 1)

    columns = "Subjects", "Centres", "Time (s)", "Units", "Over the model without centres", "Peak (GB)"
    heading("Centre effects in the marker and the hazard", "bmi as", *columns)
    line = [("s(bmi)", "bmi")]
    for name, changes, *sizes in [
        ("A smooth", [], 1200, 40),
        ("A smooth", [], 50_000, 2000),
        ("A line", line, 50_000, 2000),
    ]:
        timed = first_fit(model_of(*sizes, changes))
        plain = first_fit(model_of(*sizes, [*changes, (" + (1 | site)", "")]))
        show(name, *sizes, timed.seconds, timed.seconds / unit(), timed.seconds / plain.seconds, timed.peak)


def classes(options):
    heading("Latent classes, with the search", "Model", "Time (s)", "Units", "Peak (GB)")
    by_name = dict(models.paquid_models(options.paquid)) if options.paquid else {}
    for subjects in (size for size in (1000, 10_000, 100_000) if size <= options.most):
        by_name[f"{subjects:,} simulated, 3 classes"] = classes_recovery.MODEL | classes_recovery.cohort(subjects, 1)
    for name, model in by_name.items():
        timed = first_fit(model)
        show(name, timed.seconds, timed.seconds / unit(), timed.peak)


def histories(options):
    heading("Event histories", "Kind", "500 subjects (s)", "Units", "5,000 (s)", "Growth")
    for kind in history_recovery.KINDS:
        by_size = (history_recovery.simulate(kind, size, 1)[1] | {"likelihood": "modified"} for size in (500, 5000))
        few, more = (first_fit(model).seconds for model in by_size)
        show(kind, few, few / unit(), more, more / few)


def scale(options):
    heading("Simulated cohorts", "Subjects", "Visits", "Time (s)", "Units", "Peak (GB)", "MixedLM (s)", "Speed-up")
    for subjects in (size for size in (1000, 10_000, 100_000, 1_000_000) if size <= options.most):
        model = cohort(subjects)
        timed = first_fit(model)
        against = ["", ""]
        if subjects <= 10_000:
            baseline = seconds(partial(mixed_model, model["visits"], "y", "time"))
            against = [baseline, baseline / timed.seconds]
        show(f"{subjects:,}", f"{len(model['visits']):,}", timed.seconds, timed.seconds / unit(), timed.peak, *against)


def biobank(options):
    model = models.biobank(min(options.most, 100_000))
    subjects = model["subjects"]
    title = f"{len(subjects):,} subjects, {len(model['visits']):,} visits, {subjects['event'].sum():,} events"
    heading(title, "Likelihood", "It is", "Points", "Integration error", "Time (s)", "Units", "Peak (GB)")
    for choice in ("modified", "auto"):
        timed = first_fit(model | {"likelihood": choice})
        costs = timed.seconds, timed.seconds / unit(), timed.peak
        show(choice, timed.likelihood, timed.points, timed.integration_error, *costs)


def timed_summary(model, **settings):
    start = time.perf_counter()
    table = fit(model, **settings).summary()
    return time.perf_counter() - start, table


def timed_on_dask(model):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster), joblib.parallel_config("dask"):
        return timed_summary(model)


def workers(options):
    heading("60,000 subjects with a Student-t marker, on new workers", "Workers", "Time (s)", "Speed-up", "Same")
    model = models.heavy_tailed(60_000)
    alone = partial(in_a_new_process, partial(timed_summary, threads=1), model)
    (one, table), _ = alone()
    show("One thread", one, 1, "")
    teams = {
        "Two processes": partial(timed_summary, n_jobs=2),
        "Two threads": partial(timed_summary, threads=2),
        "Two Dask workers": timed_on_dask,
    }
    for name, timed in teams.items():
        two, their_table = timed(model)
        show(name, two, one / two, their_table.equals(table))
    at_once = joblib.Parallel(2, prefer="threads")(joblib.delayed(alone)() for _ in range(2))
    two = statistics.mean(taken for (taken, _), _ in at_once) / 2
    show("The most that two cores give: two separate fits at once, per fit", two, one / two, "")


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
        baseline, start, first = unit(), time.perf_counter(), time.process_time()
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
    by_name = {"PBC by age": PBC_AGE, "Bilirubin and binary hepatomegaly": markers("log(bili)", "hepato")}
    draws = {name: sampled(name, model) for name, model in by_name.items()}
    most = {name: PBC_AGE[name].query("id > 7") for name in ("visits", "subjects")}
    sampled("PBC by age again, less seven patients", PBC_AGE | most)
    sampled("PBC by age, conditional likelihood", PBC_AGE | {"likelihood": "conditional"})
    heading("Importance sampling", "Model", "Pareto k", "Worst mean (SDs)", "Worst SD (%)")
    for name, model in by_name.items():
        fitted = fit(model)
        approximate = fitted.posterior()
        slow, quick = (fitted.compare_posterior(idata) for idata in (draws[name], approximate))
        worst = (quick - slow)[["posterior_mean", "posterior_sd"]].div(slow["posterior_sd"], axis=0).abs().max()
        show(name, approximate["posterior"].attrs["pareto_k"], *(worst * [1, 100]))


PARTS = {
    part.__name__: part
    for part in (
        first,
        after,
        default,
        shapes,
        processes,
        centres,
        classes,
        histories,
        states,
        scale,
        biobank,
        workers,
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
    parser.add_argument("--cav", help="a CSV file of msm's heart transplants")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {joblib.cpu_count()} cores")
    for name in options.parts or PARTS:
        PARTS[name](options)

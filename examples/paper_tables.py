"""Repeat the simulation study of Su and Wang (2012), and show when each likelihood can be trusted.

    python examples/paper_tables.py [--quick] [--jobs N] [--dask ADDRESS]

It prints the tables of docs/simulations.md.
"""

import argparse
import warnings
from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

ALPHA = "hazard_coef[value(y)]"
QUANTITIES = ["α", "σ²", "μ1", "μ2", "Σ11", "Σ12", "Σ22"]
# The paper's Table 1, over 100 samples: means, standard deviations and the percentage that converged.
PAPER = {
    1: ([0.9923, 0.0998, 1.7461, 0.4545, 0.4634, -0.0424, 0.0738],
        [0.1633, 0.0021, 0.0478, 0.0985, 0.0527, 0.0453, 0.0409], 98),
    2: ([0.9185, 0.4003, 1.7455, 0.3801, 0.4730, -0.1122, 0.1856],
        [0.1765, 0.0086, 0.0531, 0.1640, 0.0505, 0.0917, 0.1156], 72),
    3: ([1.0380, 0.0250, 1.7443, 0.4900, 0.4520, -0.0193, 0.0571],
        [0.1548, 0.00048, 0.0468, 0.0643, 0.0534, 0.0338, 0.0219], 96),
    4: ([0.9684, 0.0997, 1.7464, 0.4491, 0.4497, -0.0439, 0.0797],
        [0.1504, 0.0023, 0.0460, 0.0948, 0.0423, 0.0518, 0.0479], 98),
    5: ([0.9934, 0.0996, 1.7522, 0.4498, 0.4559, -0.0433, 0.1186],
        [0.1567, 0.0020, 0.0464, 0.1168, 0.0442, 0.0692, 0.0642], 95),
}  # fmt: skip
# Its Table 2: the mean bootstrap standard errors of α and σ².
PAPER_BOOTSTRAP = {
    1: (0.1692, 0.0020),
    2: (0.1813, 0.0091),
    3: (0.1523, 0.0005),
    4: (0.1539, 0.0020),
    5: (0.1531, 0.0021),
}
# Design, time between visits and σ².
CONDITIONS = [
    ("matched", 0.005, 0.1),
    ("matched", 0.05, 0.4),
    ("printed", 0.005, 0.1),
    ("printed", 0.05, 0.1),
    ("printed", 0.05, 0.4),
    ("printed", 0.1, 1.0),
]


def fit_quietly(arguments):
    """By the paper's likelihood, unless another is named. Convergence is counted in the tables, with no warning."""
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):
        return lp.JointModel(**{"likelihood": "modified"} | arguments).fit(progressbar=False)


def one_sample(case, design, sample, resamples):
    cohort = lp.datasets.simulate_paper(case, design=design, random_seed=1000 * case + sample)
    fit = fit_quietly(cohort.model)
    cov, interval = fit.random_cov.to_numpy(), fit.summary().loc[ALPHA]
    values = [
        fit.params[ALPHA],
        fit.params["y_sigma"] ** 2,
        *fit.params.filter(like="y_coef"),
        *cov[np.triu_indices(2)],
    ]
    row = {"case": case, "design": design, **dict(zip(QUANTITIES, values)), "converged": fit.converged}
    row["covers"] = interval["lower"] < 1 < interval["upper"]
    if resamples:
        bootstrap = fit.bootstrap(resamples, random_seed=sample, progressbar=False)
        row |= {"se α": bootstrap.draws[ALPHA].std(), "se σ²": (bootstrap.draws["y_sigma"] ** 2).std()}
        row["failures"] = len(bootstrap.failures)
    return row


def five_analyses(design, spacing, noise, subjects, sample):
    cohort = lp.datasets.simulate_paper(
        1, subjects, design=design, spacing=spacing, error_variance=noise, random_seed=sample
    )
    model, cox = cohort.model, "Surv(entry, exit, event) ~ "
    fits = {
        "Modified": fit_quietly(model),
        "Conditional": fit_quietly(model | {"likelihood": "conditional"}),
        "Entry ignored": fit_quietly(model | {"survival": "Surv(exit, event) ~ value(y)"}),
        "Last value": fit_quietly(model | {"survival": cox + "last", "visits": cohort.visits.eval("last = y")}),
    }
    # A hazard with no marker term leaves the marker's fit to itself, which is the first of the two stages.
    lines = fits["Last value"].random_effects + fits["Last value"].params.filter(like="y_coef").to_numpy()
    subjects_with_lines = cohort.subjects.join(lines.set_axis(["level", "rise"], axis=1), on="id")
    fits["Two-stage"] = fit_quietly(
        model | {"survival": cox + "I(level + rise * time)", "subjects": subjects_with_lines}
    )
    row = {"design": design, "Visit spacing": spacing, "σ²": noise, "truncated": cohort.truncated}
    row |= {name: fit.params.iloc[0] for name, fit in fits.items()}
    row |= {f"slope {name}": fits[name].params["y_coef[time]"] for name in ("Modified", "Conditional")}
    return row | {"failures": sum(not fit.converged for fit in fits.values())}


def cells(means, sds):
    return {name: f"{mean:.3f} ({sd:.{4 if name == 'σ²' else 3}f})" for name, mean, sd in zip(QUANTITIES, means, sds)}


def table_1(results):
    for case, (means, sds, converged) in PAPER.items():
        yield {"Case": case, "Source": "paper", **cells(means, sds), "Converged": f"{converged}%", "Coverage": ""}
        for design, own in results[results["case"] == case].groupby("design"):
            shares = {"Converged": f"{own['converged'].mean():.1%}", "Coverage": f"{own['covers'].mean():.1%}"}
            yield {"Case": case, "Source": design, **cells(own[QUANTITIES].mean(), own[QUANTITIES].std()), **shares}


def table_2(results):
    for case, own in results[results["design"] == "matched"].groupby("case"):
        row = {"Case": case}
        for name, paper, digits in zip(("α", "σ²"), PAPER_BOOTSTRAP[case], (3, 5)):
            spread, error = own[name].std(), own[f"se {name}"].mean()
            row |= {f"SD of {name}": f"{spread:.{digits}f}", f"Bootstrap SE of {name}": f"{error:.{digits}f}"}
            row |= {f"Ratio for {name}": f"{error / spread:.2f}", f"Paper's SE of {name}": paper}
        yield row | {"Failed refits": int(own["failures"].sum())}


def trust_table(results):
    for (_, spacing, noise), own in results.groupby(["design", "Visit spacing", "σ²"]):
        row = {"Truncated": f"{own['truncated'].mean():.0%}", "Visit spacing": spacing, "σ²": noise}
        row |= {
            name: f"{own[name].mean():.2f}, {own[f'slope {name}'].mean():.2f}" for name in ("Modified", "Conditional")
        }
        row |= {name: f"{own[name].mean():.2f}" for name in ("Entry ignored", "Last value", "Two-stage")}
        yield row | {"Not converged": own["failures"].sum()}


def show(title, rows):
    rows = list(rows)
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few small samples, to see that it runs")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; one per core by default")
    parser.add_argument("--dask", metavar="ADDRESS", help="the scheduler of a Dask cluster to run on")
    options = parser.parse_args()
    samples, bootstrapped, resamples, large, size = (2, 1, 3, 1, 300) if options.quick else (300, 20, 50, 20, 3000)
    cluster = nullcontext()
    if options.dask:
        from distributed import Client

        cluster = joblib.parallel_config("dask", client=Client(options.dask))
    with cluster, joblib.Parallel(options.jobs) as run:
        study = [
            joblib.delayed(one_sample)(
                case, design, sample, resamples * (design == "matched" and sample < bootstrapped)
            )
            for case in PAPER
            for design in ("matched", "printed")
            for sample in range(samples)
        ]
        results = pd.DataFrame(run(study))
        show(f"Table 1: mean (SD) over {samples} samples of 200 subjects", table_1(results))
        show(f"Table 2: {resamples} resamples of each of {bootstrapped} samples, matched design", table_2(results))
        study = [
            joblib.delayed(five_analyses)(*condition, size, sample)
            for condition in CONDITIONS
            for sample in range(large)
        ]
        title = f"Mean α (truth 1) and mean slope (truth 0.5) over {large} samples of {size} subjects"
        show(title, trust_table(pd.DataFrame(run(study))))


if __name__ == "__main__":
    main()

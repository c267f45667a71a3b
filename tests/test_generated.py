"""Each generated model is fitted, saved, loaded and predicted from, and must not mind how its data are written.

LTRC_PP_SEEDS=200 tries the first 200 seeds, and LTRC_PP_SEEDS=17:18 tries seed 17.
"""

import os
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from generator import ADDITIONS, SHAPES, generate

import ltrc_pp as lp
from ltrc_pp.models.kernels import kernels_for

ASKED = os.environ.get("LTRC_PP_SEEDS")
QUICK = [(34, "latent")]
USUAL = [(8, None), (11, None), (8, "classes")]
DEAR = [
    (1, None),
    (2, None),
    *((34, shape) for shape in SHAPES if shape != "latent"),
    *((8, each) for each in ADDITIONS),
]
if ASKED:
    CASES = [(seed, None) for seed in range(*map(int, ASKED.split(":")))]
else:
    CASES = [
        *QUICK,
        *(pytest.param(*case, marks=pytest.mark.medium) for case in USUAL),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in DEAR),
    ]


def converged(seed, shape):
    """A small cohort may hold no evidence of overdispersion, say. The next one is then tried."""
    for cohort in range(3):
        case = generate(seed, cohort, shape=shape if shape != "classes" else None, classes=shape == "classes" or None)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ran off to infinity", lp.ConvergenceWarning)
            if (fit := case.fit()).converged:
                return case, fit
    raise AssertionError(f"No cohort converges:\n{fit}")


def predicted(fit, case, sign=1, **more):
    """The chances of each state and first event, for a few subjects."""
    chosen = case.subjects.query("0 <= @sign * id < 8")
    tables = case.visits[case.visits["id"].isin(chosen["id"])], chosen[chosen["entry"] <= 2 * case.unit]
    ask = {"landmark": 2 * case.unit, "times": np.array([2.5, 4]) * case.unit, "draws": 0} | more
    both = [
        method(*tables, **ask).rename(columns={"cause": "state", "incidence": "probability"}).assign(kind=kind)
        for kind, method in enumerate((fit.predict_states, fit.predict_incidence))
    ]
    return pd.concat(both).assign(id=lambda own: sign * own["id"]).sort_values(["kind", "state", "id", "time"])


def standardized(fit, case):
    """The share of the time ahead that is spent in each state, with its error."""
    table = fit.standardize(4 * case.unit, start=2 * case.unit, measure="time")
    return table[["estimate", "std_error"]] / (2 * case.unit)


@pytest.mark.filterwarnings("ignore:(Times up to|Fewer than 5|At a typical jump)")  # each is true of a small cohort
@pytest.mark.parametrize(("seed", "shape"), CASES)
def test_a_generated_model(seed, shape, tmp_path):
    case, fit = converged(seed, shape)
    print(fit)
    errors, truth = fit.standard_errors, pd.Series(case.truth)
    labels = [next(label for label in errors.index if label.startswith(name[:-1])) for name in truth.index]
    spread = fit.summary(kind="sandwich")["std_error"] if case.arguments["weights"] else errors
    assert (np.abs(fit.params[labels] - truth.to_numpy()) < 4.5 * spread[labels]).all()

    table = predicted(fit, case, draws=20)
    assert table[["probability", "lower", "upper"]].stack().between(-1e-12, 1 + 1e-9).all()
    np.testing.assert_allclose(table.query("kind == 0").groupby(["id", "time"])["probability"].sum(), 1)
    assert (table.query("kind == 1").groupby(["id", "state"])["probability"].diff().dropna() > -1e-9).all()

    shares = standardized(fit, case)
    assert shares["estimate"].sum() == pytest.approx(1, abs=1e-3) and fit.check().loc["convergence", "passed"]
    drawn = fit.simulate(random_seed=seed).subjects
    assert drawn["id"].nunique() == case.subjects["id"].nunique()

    # Each task brings a worker a new copy of the model, which must not cost it new graphs.
    structure = fit._results.fitted.structure
    assert kernels_for(cloudpickle.loads(cloudpickle.dumps(structure))) is kernels_for(structure)

    fit.save(tmp_path / "fit.nc", data=seed % 2 == 0)
    loaded = lp.load(tmp_path / "fit.nc", **case.own_code)
    assert repr(loaded) == repr(fit)
    # Without the subjects, the sandwich of a step baseline is drawn from a summary, and so with other random numbers.
    is_summarized = seed % 2 and "from the sandwich" in repr(fit) and "step" in case.arguments["baseline"].values()
    same = table.columns.drop(["lower", "upper"]) if is_summarized else table.columns
    pd.testing.assert_frame_equal(predicted(loaded, case, draws=20)[same], table[same], atol=1e-9)

    # All changes are made at once. If that fails, making one at a time shows which is at fault.
    variant = case.reweighted().split().in_months().shuffled()
    other, free_of_units = variant.fit(), ~errors.index.str.contains(r"baseline|slope\(")
    if "edf" in fit.summary() and case.arguments["weights"]:  # a smooth is centred on the rows, whatever their weights
        free_of_units &= ~errors.index.str.contains(r"_smooth|Intercept\]|threshold")
    moves = ((other.params.to_numpy() - fit.params) / errors)[free_of_units]
    assert other.converged and (moves.abs() < 0.05).all(), moves
    coefficients = errors.index.isin(labels) & free_of_units
    np.testing.assert_allclose(other.standard_errors[coefficients], errors[coefficients], rtol=0.03)
    np.testing.assert_allclose(predicted(other, variant, -1)["probability"], table["probability"], atol=3e-3)
    np.testing.assert_allclose(standardized(other, variant), shares, atol=2e-3)

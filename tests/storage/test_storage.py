import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import own_model
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from storage.format_10_code import CODE
from support import small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.storage import container

SURV = "Surv(entry, exit, event) ~ "
SAVED = Path(__file__).parent / "saved"


def tables():
    visits, subjects = small_tables(120)
    visits = visits.assign(high=(visits["y"] > 1.6) ^ (visits.index % 5 == 0), fasting=visits.index % 3 == 0)
    subjects = subjects.assign(
        site=subjects["id"] % 2, w=1.0 + subjects["id"] % 3, outcome=subjects["event"] * (1 + subjects["id"] % 4 // 2)
    )
    return [table.assign(id="é" + table["id"].astype(str)) for table in (visits, subjects)]


KINDS = {
    "plain": {},
    "conditional": {"likelihood": "conditional", "weights": "w"},
    "weibull": {"baseline": "weibull", "family": "student_t", "survival": SURV + "area(y) + C(site, Sum)"},
    "transforms": {
        "longitudinal": "y ~ bs(time, knots=inner) + poly(x, 2) + fasting + (1 + center(time) || id)",
        "survival": SURV + "value(y):arm + ns(x, 2) + strata(site)",
        "baseline": "spline",
        "context": {"inner": [2.0, 3.5]},
    },
    "several": {
        "longitudinal": ["y ~ time + (1 | id)", "high ~ time + (1 | id)"],
        "family": {"high": "bernoulli"},
        "survival": {f"c{code}": f"Surv(entry, exit, outcome == {code}) ~ value(y) + C(site)" for code in (1, 2)},
    },
}


def results(fit):
    return (
        fit.summary(),
        fit.covariance("sandwich"),
        fit.history,
        fit.predict_survival(*tables(), landmark=2, times=[4], draws=10),
    )


def assert_same_results(first, second):
    for one, other in zip(first, second, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-7)


@pytest.mark.slow
def test_a_fit_of_each_kind_is_the_same_in_a_new_process(tmp_path):
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):  # ν is infinite for normal errors
        fits = {name: small(*tables(), **changes).fit(progressbar=False) for name, changes in KINDS.items()}
    fits["mcem"] = small(*tables()).fit("mcem", random_seed=0, progressbar=False)
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.nc")
    script = f"""
import pathlib, pickle, sys
sys.path[:0] = {[str(each) for each in (SAVED.parent, SAVED.parents[1], SAVED.parents[2] / "examples")]}
from test_storage import lp, results
fits = {{path.stem: lp.load(path) for path in pathlib.Path().glob("*.nc")}}
pathlib.Path("out").write_bytes(pickle.dumps({{k: (repr(f), f.random_effects, results(f)) for k, f in fits.items()}}))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    loaded = pickle.loads((tmp_path / "out").read_bytes())
    for name, fit in fits.items():
        assert loaded[name][0] == repr(fit)
        assert_same_results([loaded[name][1], *loaded[name][2]], [fit.random_effects, *results(fit)])


def test_a_loaded_fit_can_do_all_that_the_original_can(tmp_path):
    small_fit().save(tmp_path / "first.nc")
    lp.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    fits = small_fit(), lp.load(tmp_path / "second.nc")
    for use in (
        lp.JointFit.hazard_residuals,
        lp.JointFit.compare_likelihoods,
        lambda fit: fit.bootstrap(2, random_seed=0).draws,
    ):
        pd.testing.assert_frame_equal(*map(use, fits), atol=1e-4)
    assert lp.compare(dict(zip("ab", fits)))["delta_aic"].eq(0).all()


@pytest.mark.parametrize("data", [True, False])
def test_a_fit_of_a_large_cohort_opens(data, tmp_path):
    rng, ids = np.random.default_rng(0), np.arange(21_000)
    visits = {
        "id": ids.repeat(2),
        "time": 0.0,
        "y": rng.normal(size=len(ids)).repeat(2) + rng.normal(size=2 * len(ids)),
    }
    subjects = {"id": ids, "exit": rng.exponential(size=len(ids)), "event": 1, "x": rng.normal(size=len(ids))}
    model = lp.JointModel(
        "y ~ 1 + (1 | id)", "Surv(exit, event) ~ x", pd.DataFrame(visits), pd.DataFrame(subjects), time="time"
    )
    (fit := model.fit(progressbar=False)).save(tmp_path / "fit.nc", data=data)
    pd.testing.assert_frame_equal(lp.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_without_its_data_a_fit_still_predicts_and_names_no_patient(tmp_path):
    visits, subjects = tables()
    with pytest.warns(lp.DataWarning):
        fit = small(visits.assign(y=visits["y"].mask(visits["id"] == "é117")), subjects).fit()
    fit.save(tmp_path / "fit.nc", data=False)
    loaded, content = lp.load(tmp_path / "fit.nc"), (tmp_path / "fit.nc").read_bytes()
    assert_same_results(results(loaded), results(fit))
    assert b"e9117" not in content and "Left out" in repr(loaded)
    assert not any(values.iloc[5].tobytes() in content for values in (visits["y"], subjects["x"], subjects["entry"]))
    with pytest.raises(lp.DataError, match="data=False"):
        loaded.hazard_residuals()


@pytest.mark.parametrize("name", ["format_1", "format_1_without_data", "format_2", "format_2_without_data"])
def test_files_of_every_format_version_still_open(name):
    fit, expected = lp.load(SAVED / f"{name}.nc"), pd.read_csv(SAVED / "format_1_summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected, rtol=1e-6)
    visits, subjects = (table.query("id == 2") for table in lp.datasets.load_pbc("years"))
    predicted = fit.predict_survival(visits, subjects, landmark=3, times=[5, 8], draws=0)["survival"]
    np.testing.assert_allclose(predicted, pd.read_csv(SAVED / "format_1_survival.csv")["survival"], atol=1e-3)
    if "without" not in name:
        assert abs(fit.hazard_residuals()["martingale"].sum()) < 0.01


@pytest.mark.parametrize(
    "term",
    [
        "I(x + np.save('touched.npy', 1).__eq__(0))",
        "I(__import__('pathlib').Path('touched.npy').touch())",
        "I(x.to_csv('touched.npy'))",
        "I([open('touched.npy', 'w') for _ in x])",
        "I(x + (lambda: 1)())",
    ],
)
def test_loading_runs_no_code_outside_the_list(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_fit().save("fit.nc")
    state = container.read("fit.nc")[1]
    state["design"]["survival"]["hazard"] = SURV + f"value(y) + {term} + arm"
    container.write("fit.nc", state)
    with pytest.raises(lp.FormulaError, match=r"'fit\.nc' cannot be loaded"):
        lp.load("fit.nc")
    assert not Path("touched.npy").exists()


def test_a_trusted_file_may_use_any_function(tmp_path):
    fit = small(survival=SURV + "value(y) + np.hypot(x, 1)").fit()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(lp.FormulaError, match="trusted=True"):
        lp.load(tmp_path / "fit.nc")
    assert repr(lp.load(tmp_path / "fit.nc", trusted=True)) == repr(fit)


@pytest.mark.medium
def test_a_users_own_code_is_asked_for_by_name(tmp_path):
    class Normal(lp.Family):
        def log_density(self, y, m, sigma):
            return -((y - m) ** 2) / (2 * sigma**2) - pt.log(sigma)

    own = {
        "family": {"y": Normal()},
        "associations": {"cube": lambda value: value**3},
        "context": {"half": lambda x: x / 2},
    }
    fit = small(survival=SURV + "cube(y) + half(x)", **own).fit(progressbar=False)
    fit.save(tmp_path / "fit.nc")
    for missing in own:
        with pytest.raises(lp.FormulaError, match=f"`{missing}`"):
            lp.load(tmp_path / "fit.nc", **{name: value for name, value in own.items() if name != missing})
    assert_same_results(results(lp.load(tmp_path / "fit.nc", **own)), results(fit))


def test_damaged_foreign_and_newer_files_are_refused_by_name(tmp_path, monkeypatch):
    small_fit().save(tmp_path / "good.nc")
    content, number = (tmp_path / "good.nc").read_bytes(), small_fit()._fitted.x[0].tobytes()
    (tmp_path / "cut.nc").write_bytes(content[: len(content) // 2])
    (tmp_path / "flipped.nc").write_bytes(content.replace(number, np.float64(0.5).tobytes()))
    (tmp_path / "empty.nc").touch()
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", container.FORMAT_VERSION + 1)
        small_fit().save(tmp_path / "newer.nc")
    for name, message in {
        "cut": "damaged",
        "flipped": "checksum",
        "empty": "damaged",
        "foreign": "not a fit",
        "newer": "Upgrade",
    }.items():
        with pytest.raises(lp.DataError, match=rf"{name}\.nc.*{message}"):
            lp.load(tmp_path / f"{name}.nc")


def in_a_new_process(script, folder):
    """What a script prints, if it ends well and soon."""
    start = "import ltrc_pp as lp, pathlib\n"
    done = subprocess.run(
        [sys.executable, "-c", start + script], cwd=folder, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.medium
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_save_to_a_full_disk_raises_an_error_and_leaves_the_old_file_whole(tmp_path):
    small_fit().save(tmp_path / "fit.nc")
    before, script = (
        (tmp_path / "fit.nc").read_bytes(),
        """
import gc, resource
fit = lp.load("fit.nc")
for room in (100, 9_000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, 60_000))
    try:
        fit.save("fit.nc")
    except OSError:
        print("refused")
    gc.collect()
""",
    )
    assert in_a_new_process(script, tmp_path).split() == ["refused"] * 3
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.medium
def test_a_file_with_any_sector_blank_is_refused_or_else_unharmed(tmp_path):
    small_fit().save(tmp_path / "fit.nc", data=False)
    script = """
good, summary = pathlib.Path("fit.nc").read_bytes(), lp.load("fit.nc").summary()
heap = good.index(b"GCOL")
for start in [*range(heap + 16, heap + 4096, 240), *range(0, len(good), 4096)]:
    pathlib.Path("bad.nc").write_bytes(good[:start] + bytes(512) + good[start + 512 :])
    try:
        assert lp.load("bad.nc").summary().equals(summary)
    except lp.DataError:
        print("refused")
"""
    assert len(in_a_new_process(script, tmp_path).split()) > 10


@pytest.mark.parametrize("kind", ["uint32", "uint64", "float32", "datetime64[s]", "mixed"])
def test_ids_come_back_as_they_were(kind, tmp_path):
    def retyped(ids):
        if kind == "mixed":
            return ids.astype(object).where(ids > 0, "first")
        return ids.to_numpy().astype(kind) + np.uint64(2**63) if kind == "uint64" else ids.to_numpy().astype(kind)

    fit = small(*(table.assign(id=retyped(table["id"])) for table in small_tables())).fit()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lp.load(tmp_path / "fit.nc").random_effects, fit.random_effects)


def test_constants_from_pandas_and_sets_are_saved(tmp_path):
    context = {
        "inner": small_tables()[0]["time"].quantile([0.3, 0.6]),
        "arms": {"drug"},
        "edge": pd.Index([0.0]),
        "table": pd.DataFrame({"weight": [1.0, 3.0]}, ["low", "high"]),
    }
    formulas = (
        "y ~ ns(time, knots=inner) + (1 | id)",
        SURV + "I(arm.isin(arms)) + I(x > edge[0]) + I(x * table.weight['high'])",
    )
    fit = small(longitudinal=formulas[0], survival=formulas[1], context=context).fit()
    fit.save(tmp_path / "fit.nc")
    assert_same_results(results(lp.load(tmp_path / "fit.nc", trusted=True)), results(fit))


@pytest.mark.medium
def test_load_takes_a_family_as_the_model_does(tmp_path):
    class Laplace(lp.Family):
        def log_density(self, y, m, scale):
            return -pt.sqrt(0.01 + ((y - m) / scale) ** 2) - pt.log(2 * scale)

    (fit := small(family=Laplace()).fit()).save(tmp_path / "fit.nc")
    assert lp.load(tmp_path / "fit.nc", family=Laplace()).params.equals(fit.params)
    for wrong in ({"family": Laplace}, {"context": [1]}, {"associations": len}):
        with pytest.raises(TypeError):
            lp.load(tmp_path / "fit.nc", **wrong)


def test_a_file_of_format_1_keeps_the_meanings_that_its_formulas_had(tmp_path):
    """It has the centred ns, a number that strata() made a factor, and a sum of truth values that was their or."""
    visits, subjects = (table.query("id < 4") for table in lp.datasets.load_pbc("years"))
    subjects = subjects.assign(stage=subjects["id"] % 3 + 1.0, **{"my age": subjects["age_at_entry"]})
    lp.load(SAVED / "format_1_old_meanings.nc").save(tmp_path / "again.nc")
    for path in (SAVED / "format_1_old_meanings.nc", tmp_path / "again.nc"):
        predicted = lp.load(path).predict_survival(visits, subjects, landmark=1, times=[6], draws=0)
        np.testing.assert_allclose(predicted["survival"], [0.02699, 0.88452, 0.70676], atol=1e-3)


def test_a_file_of_format_1_does_not_guess_the_scale_of_its_response():
    fit = lp.load(SAVED / "format_1_unlearned.nc")
    predicted = fit.predict_survival(landmark=1, times=[6], draws=0)["survival"][:3]
    np.testing.assert_allclose(predicted, [0.04647, 0.89752, 0.84823], atol=1e-3)
    with pytest.raises(lp.FormulaError, match="Fit the model again"):
        fit.predict_survival(*lp.datasets.load_pbc("years"), landmark=1, times=[6])


def test_a_fit_and_a_bootstrap_of_format_3_still_open():
    fit, bootstrap = lp.load(SAVED / "format_3.nc"), lp.load_bootstrap(SAVED / "format_3_bootstrap.nc")
    expected = pd.read_csv(SAVED / "format_3_summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary().assign(bootstrap=bootstrap.standard_errors), expected, rtol=1e-6)
    predicted = fit.predict_survival(landmark=3, times=[8], draws=0).head(3)
    pd.testing.assert_frame_equal(predicted, pd.read_csv(SAVED / "format_3_survival.csv"), atol=1e-3, check_dtype=False)
    assert abs(fit.hazard_residuals("death")["martingale"].sum()) < 0.2
    curves = bootstrap.to_arviz()["posterior"]["death_cumulative_hazard"].to_numpy()[0]
    _, state = container.read(SAVED / "format_3_bootstrap.nc")
    np.testing.assert_allclose(curves, state["bootstrap"]["curves"][0][3], rtol=1e-12)


@pytest.mark.parametrize("kind", ["episodes", "interval"])
def test_event_histories_of_format_4_still_open(kind):
    fit = lp.load(SAVED / f"format_4_{kind}.nc")
    expected = pd.read_csv(SAVED / "format_4.csv", index_col=[0, 1]).loc[kind, "value"]
    np.testing.assert_allclose(fit.params, expected[fit.params.index], rtol=1e-6)
    states = fit.predict_states(landmark=4, times=[4.5], draws=0).groupby("state")["probability"].mean()
    np.testing.assert_allclose(states, expected[states.index], atol=1e-3)
    assert abs(fit.hazard_residuals("illness")["martingale"].sum()) < 0.05


@pytest.mark.parametrize("kind", ["episodes", "interval"])
def test_fits_of_format_5_still_open(kind):
    """One has Student-t effects, a frailty, priors and the conditional likelihood, and the other a penalized spline."""
    fit = lp.load(SAVED / f"format_5_{kind}.nc")
    expected = pd.read_csv(SAVED / "format_5_histories.csv", index_col=[0, 1]).loc[kind, "value"]
    estimates = pd.concat([fit.params, fit.standard_errors.add_prefix("error of ")])
    np.testing.assert_allclose(estimates, expected[estimates.index], rtol=1e-6)
    states = fit.predict_states(landmark=4, times=[4.5], draws=0).groupby("state")["probability"].mean()
    np.testing.assert_allclose(states, expected[states.index], atol=1e-3)


def test_a_fit_of_format_5_with_classes_of_its_own_still_opens():
    fit = lp.load(
        SAVED / "format_5_own.nc", baseline=own_model.GompertzMakeham(), random_effects=own_model.SkewNormal()
    )
    expected = pd.read_csv(SAVED / "format_5_own.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-1], rtol=1e-6)
    predicted = fit.predict_survival(landmark=70, times=[80], draws=0)["survival"].mean()
    assert predicted == pytest.approx(expected.loc["survival", "estimate"], abs=1e-3)


def test_fits_of_format_5_with_clusters_or_without_markers_still_open():
    clustered, alone = (lp.load(SAVED / f"format_5_{name}.nc") for name in ("clusters", "events_alone"))
    tables = [
        clustered.standardize(4, {"arm": "drug"}, start=1, kind="sandwich"),
        alone.standardize(4, {"arm": "drug", "x": 0}, start=1),
    ]
    expected = pd.read_csv(SAVED / "format_5_clusters.csv", index_col=[0, 1])
    np.testing.assert_allclose(pd.concat(tables)[list(expected)], expected, atol=5e-4)
    assert "40, by site" in repr(clustered) and clustered.check_entry().loc["y", "df"] == 1


def test_a_fit_of_format_5_with_every_shape_still_opens():
    def plateau(t, gain=1.0):
        return gain * (1 - pt.exp(-t / 3))

    fit = lp.load(SAVED / "format_5_shapes.nc", curves={"plateau": plateau})
    expected = pd.read_csv(SAVED / "format_5_shapes.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-3], rtol=1e-6)
    answers = [
        fit.hazard_ratio({"liver": 2}, {"liver": 0})["hazard_ratio"].item(),
        fit.link(3.0)["estimate"].item(),
        fit.predict_survival(landmark=2, times=[6], draws=0)["survival"].mean(),
    ]
    np.testing.assert_allclose(answers, expected["estimate"].iloc[-3:], rtol=1e-3)


@pytest.mark.parametrize("name", ["format_6", "format_6_without_data"])
def test_a_fit_of_format_6_still_opens(name):
    """It chose the adjusted likelihood, and has tied events, clusters and a function of the user's."""
    fit = lp.load(SAVED / f"{name}.nc", associations={"bent": lambda value: pt.softplus(value)})
    expected = pd.read_csv(SAVED / "format_6.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-2], rtol=1e-4)
    risk = fit.standardize(4, {"x": 0}, start=1).iloc[0]
    assert risk["estimate"] == pytest.approx(expected.loc[name, "estimate"], abs=1e-3)
    assert risk["std_error"] == pytest.approx(expected.loc[name, "std_error"], rel=1e-3)
    assert fit.likelihood == "adjusted" and "adjusted for: that moves" in repr(fit)
    with pytest.raises(ValueError, match="bent"):
        lp.load(SAVED / f"{name}.nc", associations={"bent": lambda value: value})


def test_a_fit_and_a_bootstrap_of_format_7_still_open():
    """It has no data, a calendar year among its covariates, and the time of entry in months."""
    fit = lp.load(SAVED / "format_7.nc")
    bootstrap = lp.load_bootstrap(SAVED / "format_7_bootstrap.nc")
    table = fit.standardize(4, {"year": 2000}, start=1, bootstrap=bootstrap)
    pd.testing.assert_frame_equal(table, pd.read_csv(SAVED / "format_7.csv"), rtol=1e-4)


def test_a_fit_of_format_8_still_opens():
    """It has a process and two eyes, both of which the hazard reads, and correlated errors."""
    fit = lp.load(SAVED / "format_8.nc")
    expected = pd.read_csv(SAVED / "format_8.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary()[["estimate", "std_error"]], expected.iloc[:-2], rtol=1e-4)
    survival = fit.predict_survival(landmark=6, times=[7], draws=0)["survival"].mean()
    of_first_eye = fit.part_effects.loc[(0, "left"), "y: Intercept"]
    np.testing.assert_allclose([survival, of_first_eye], expected["estimate"].iloc[-2:], atol=2e-3)


def test_a_fit_of_format_9_still_opens():
    """It has states that are seen at visits, with a code, a mistake and a covariate that changes."""
    fit = lp.load(SAVED / "format_9.nc")
    expected = pd.read_csv(SAVED / "format_9.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary()[["estimate", "std_error"]], expected.iloc[:-1], rtol=1e-4)
    frail = fit.predict_states(landmark=86, times=[87], draws=0).query("state == 'frail'")
    assert frail["probability"].mean() == pytest.approx(expected["estimate"].iloc[-1], abs=2e-3)


def test_a_fit_of_format_10_still_opens():
    """It has a factor, a vector, a weighted area, a life table, default priors that are joint, and draws."""
    fit = lp.load(SAVED / "format_10.nc", **CODE)
    expected = pd.read_csv(SAVED / "format_10.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary()[["estimate", "std_error"]], expected.iloc[:-2], rtol=1e-4)
    survival = fit.predict_survival(landmark=3, times=[5], draws=0)["survival"].mean()
    net = fit.standardize([4], net=True, posterior=fit.saved_posterior)["estimate"].iloc[0]
    np.testing.assert_allclose([survival, net], expected["estimate"].iloc[-2:], atol=2e-3)


def test_a_fit_of_format_5_keeps_its_origin():
    fit, expected = lp.load(SAVED / "format_5_origin.nc"), pd.read_csv(SAVED / "format_5_origin.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-2], rtol=1e-6)
    survival = fit.predict_survival(landmark=67, times=[71], draws=0)["survival"].mean()
    np.testing.assert_allclose([*fit.cumulative_hazard([69]), survival], expected["estimate"].iloc[-2:], rtol=1e-3)


def test_a_fit_of_format_5_with_smooths_and_groups_still_opens():
    fit = lp.load(SAVED / "format_5_centres.nc")
    expected = pd.read_csv(SAVED / "format_5_centres.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-3], rtol=1e-6)
    columns = ["estimate", "std_error"]
    answers = [fit.group_effects().loc[3, columns].astype(float), fit.smooth("s(bmi)", 30).loc[0, columns]]
    np.testing.assert_allclose(answers, expected[columns].iloc[-3:-1], rtol=1e-4)
    survival = fit.predict_survival(landmark=4, times=[8], draws=0)["survival"].mean()
    assert survival == pytest.approx(expected.loc["survival", "estimate"], abs=1e-3)


def test_a_fit_of_format_5_with_latent_classes_still_opens():
    """Its classes have covariances of their own, and those of some subjects are known."""
    fit = lp.load(SAVED / "format_5_classes.nc")
    expected = pd.read_csv(SAVED / "format_5_classes.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), expected.iloc[:-4], rtol=1e-6)
    survival = fit.predict_survival(landmark=3, times=[5], draws=0)["survival"].mean()
    answers = [fit.entropy, fit.class_sizes.iloc[1], fit.class_probabilities.iloc[20, 1], survival]
    np.testing.assert_allclose(answers, expected["estimate"].iloc[-4:], rtol=1e-3)


def test_an_older_file_gets_its_test_for_entry_time_from_its_data():
    assert lp.load(SAVED / "format_4_interval.nc").check_entry().loc["all markers", "p_value"] > 0
    with pytest.raises(ValueError, match="needs its data"):
        lp.load(SAVED / "format_2_without_data.nc").check_entry()


@pytest.mark.parametrize("place", [40, 79])
def test_an_id_whose_bytes_spell_the_start_of_a_heap_is_no_damage(place, tmp_path):
    signature = int.from_bytes(b"GCOL\x01", "little")
    fit = small(*(table.assign(id=table["id"] - place + signature) for table in small_tables())).fit()
    fit.save(tmp_path / "fit.nc")
    assert lp.load(tmp_path / "fit.nc").random_effects.index[place] == signature


@pytest.mark.medium
def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    small_fit().save("~/fit.nc")
    small_fit().bootstrap(2, random_seed=0).save(Path("~/draws.nc"))
    lp.load("~/fit.nc").save("~/bare.nc", data=False)
    lp.load("~/bare.nc").report("~/page.html")
    assert len(lp.load_bootstrap("~/draws.nc").draws) == 2
    assert {path.name for path in tmp_path.glob("[a-z]*")} == {"fit.nc", "draws.nc", "bare.nc", "page.html"}

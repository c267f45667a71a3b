"""The likelihood of correlated measurements, against SciPy's multivariate normal with the covariance written out."""

from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import ltrc_pp as lp

COUNT = 60


class Smooth(lp.Process):
    def covariance(self, s, t, sd, length=2.0):
        return sd**2 * pt.exp(-(((s - t) / length) ** 2))


@cache
def tables():
    """One to three eyes, two markers with gaps, and some visits that share a time."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(COUNT):
        times = np.sort(rng.uniform(0, 6, rng.integers(1, 6)).round(1))
        path = rng.normal() + np.cumsum(rng.normal(0, 0.6, len(times)) * np.sqrt(np.diff(times, prepend=0)))
        for eye in "abc"[: rng.integers(1, 4)]:
            level = path + rng.normal(0, 0.7) + rng.normal(0, 0.2) * times
            errors = rng.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.3]], len(times))
            values = {"y": level + errors[:, 0], "z": 1 - 0.7 * level + errors[:, 1]}
            rows.append(pd.DataFrame({"id": subject, "eye": eye, "time": times, **values}))
    visits = pd.concat(rows, ignore_index=True)
    visits["y"] = visits["y"].mask(rng.random(len(visits)) < 0.2)
    visits["z"] = visits["z"].mask(rng.random(len(visits)) < 0.2)
    return visits, pd.DataFrame({"id": range(COUNT), "exit": 7 + np.arange(COUNT) / COUNT, "event": 1})


def fitted(longitudinal, **more):
    """A fit beside events that say nothing, and its log-likelihood without theirs."""
    model = lp.JointModel(longitudinal, "Surv(exit, event) ~ 1", *tables(), time="time", **more)
    fit = model.fit(progressbar=False)
    assert fit.converged
    return fit, fit.log_likelihood + special.gammaln(COUNT + 1) + COUNT


def integrated_ou(s, t, sd, range_):
    """The integral over s of the covariance of ou with its own integral up to t."""

    def inner(u):
        near, far = np.exp(-abs(t - u) / range_), np.exp(-u / range_)
        return range_ * (2 - near - far if u < t else near - far)

    return sd**2 * integrate.quad(inner, 0, s, points=[min(s, t)])[0] if s else 0.0


KERNELS = {
    "brownian": lambda s, t, p: p["y_brownian_sd"] ** 2 * np.minimum(s, t),
    "ou": lambda s, t, p: p["y_ou_sd"] ** 2 * np.exp(-np.abs(s - t) / p["y_ou_range"]),
    "integrated_ou": lambda s, t, p: np.vectorize(integrated_ou)(
        s, t, p["y_integrated_ou_sd"], p["y_integrated_ou_range"]
    ),
    "smooth": lambda s, t, p: p["y_smooth_sd"] ** 2 * np.exp(-(((s - t) / p["y_smooth_length"]) ** 2)),
}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("names", [["brownian"], ["ou"], ["integrated_ou"], ["smooth", "brownian"]])
def test_a_process_beside_the_effects_of_parts(names):
    processes = " + ".join(f"{name}(time)" for name in names)
    fit, value = fitted(f"y ~ time + (1 | id) + (1 + time | id:eye) + {processes}", processes={"smooth": Smooth()})
    p = fit.params
    sds = p[["y_part_sd[Intercept]", "y_part_sd[time]"]].to_numpy()
    correlation = p["y_part_corr[Intercept, time]"]
    of_parts = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    total = 0.0
    for _, rows in tables()[0].dropna(subset="y").groupby("id"):
        time = rows["time"].to_numpy()
        line = np.column_stack([np.ones(len(time)), time])
        covariance = p["random_sd[y: Intercept]"] ** 2 + p["y_sigma"] ** 2 * np.eye(len(time))
        covariance += line @ of_parts @ line.T * np.equal.outer(*[rows["eye"].to_numpy()] * 2)
        covariance += sum(KERNELS[name](time[:, None], time, p) for name in names)
        mean = line @ p[["y_coef[Intercept]", "y_coef[time]"]]
        total += stats.multivariate_normal(mean, covariance).logpdf(rows["y"])
    assert value == pytest.approx(total, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("name", ["brownian", "smooth"])
def test_a_latent_process_with_correlated_errors_and_gaps(name):
    longitudinal = [f"latent(u) ~ 0 + (1 | id/eye) + {name}(time)", "y ~ offset(value(u))", "z ~ value(u)"]
    fit, value = fitted(longitudinal, correlated_errors=[("y", "z")], processes={"smooth": Smooth()})
    p = fit.params.rename(lambda label: label.replace(f"u_{name}", f"y_{name}"))
    long = tables()[0].reset_index().melt(["index", "id", "eye", "time"], ["y", "z"], "marker").dropna()
    # Two rows at one time are one visit, unless they repeat a marker.
    repeats = long.duplicated(["id", "eye", "time", "marker"]).groupby([long["id"], long["eye"], long["time"]])
    long["index"] = long["index"].where(repeats.transform("any"), -1 - repeats.ngroup())
    total = 0.0
    for _, rows in long.groupby("id"):
        time = rows["time"].to_numpy()
        is_z = (rows["marker"] == "z").to_numpy()
        same_eye, same_row = (np.equal.outer(*[rows[column].to_numpy()] * 2) for column in ("eye", "index"))
        latent = p["random_sd[u: Intercept]"] ** 2 + p["u_part_sd[Intercept]"] ** 2 * same_eye
        latent = latent + KERNELS[name](time[:, None], time, p)
        loading = np.where(is_z, p["z_coef[value(u)]"], 1)
        sigma = np.where(is_z, p["z_sigma"], p["y_sigma"])
        errors = np.outer(sigma, sigma) * same_row * np.where(np.equal.outer(is_z, is_z), 1, p["error_corr[y, z]"])
        mean = np.where(is_z, p["z_coef[Intercept]"], p["y_coef[Intercept]"])
        total += stats.multivariate_normal(mean, np.outer(loading, loading) * latent + errors).logpdf(rows["value"])
    assert value == pytest.approx(total, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_process_needs_no_random_effect():
    fit, value = fitted("y ~ 1 + ou(time)")
    p = fit.params
    total = 0.0
    for _, rows in tables()[0].dropna(subset="y").groupby("id"):
        time = rows["time"].to_numpy()
        covariance = KERNELS["ou"](time[:, None], time, p) + p["y_sigma"] ** 2 * np.eye(len(time))
        total += stats.multivariate_normal(np.full(len(time), p["y_coef[Intercept]"]), covariance).logpdf(rows["y"])
    assert value == pytest.approx(total, abs=1e-6)
    assert np.isfinite(fit.standard_errors).all()

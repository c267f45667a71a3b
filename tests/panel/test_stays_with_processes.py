"""Mean stays under hazards that read a serial process."""

import numpy as np
import pandas as pd
import pytest

import ltrc_pp as lp

pytestmark = [pytest.mark.medium, pytest.mark.filterwarnings("ignore:Times up to")]

STEP = 0.05


def wandering(rng, count, steps, sd, reach):
    """Ornstein-Uhlenbeck paths, a `STEP` apart: (steps, count)."""
    kept = np.exp(-STEP / reach)
    paths = [rng.normal(0, sd, count)]
    for _ in range(steps - 1):
        paths.append(kept * paths[-1] + rng.normal(0, sd * np.sqrt(1 - kept**2), count))
    return np.array(paths)


def tables(count=150):
    """A marker is measured twice a year until death, or for four years."""
    rng = np.random.default_rng(0)
    paths = wandering(rng, count, steps=80, sd=1, reach=2)
    hazards = np.cumsum(0.4 * np.exp(0.5 * paths) * STEP, axis=0)
    lived = (hazards < rng.exponential(size=count)).sum(axis=0)
    exit = np.minimum((lived + 0.5) * STEP, 4)
    subjects = pd.DataFrame({"id": range(count), "start": 0, "stop": exit, "state": "well"})
    subjects["to"] = np.where(lived < 80, "dead", "well")
    visits = pd.DataFrame(
        {"id": id, "time": step * STEP, "state": "well", "y": paths[step, id] + rng.normal(0, 0.3)}
        for id in range(count)
        for step in range(0, min(lived[id] + 1, 80), 10)
    )
    return visits, subjects


def fitted(kind, marker, term, visits, subjects):
    options = {"time": "time", "baseline": "constant", "likelihood": "modified"}
    if kind == "Transition":
        hazard = f"Transition(start, stop, state == 'well', to == 'dead') ~ {term}"
        model = lp.JointModel(marker, {"death": hazard}, visits.drop(columns="state"), subjects, **options)
    else:
        ends = pd.DataFrame({"id": subjects["id"], "time": subjects["stop"], "state": subjects["to"]})
        hazard = f"Move('well', 'dead') ~ {term}"
        states = lp.States("state", exact=["dead"])
        model = lp.JointModel(marker, {"death": hazard}, pd.concat([visits, ends]), states=states, **options)
    return model.fit(progressbar=False)


@pytest.mark.filterwarnings(r"ignore:The predictions did not settle with the most knots.* off by 0\.00")
@pytest.mark.parametrize("kind", ["Move", "Transition"])
def test_a_stay_is_averaged_over_the_paths_of_a_process(kind):
    fit = fitted(kind, "y ~ 1 + ou(time)", "value(y)", *tables())
    params = fit.params
    paths = wandering(np.random.default_rng(1), 10_000, 800, params["y_ou_sd"], params["y_ou_range"])
    levels = params["y_coef[Intercept]"] + paths
    rates = np.exp(params["death_baseline[Intercept]"] + params["death_coef[value(y)]"] * levels)
    stays = np.exp(-STEP * (np.cumsum(rates, axis=0) - rates / 2)).sum(axis=0) * STEP
    assert fit.mean_stay()["estimate"][0] == pytest.approx(stays.mean(), rel=0.02)

"""Far from the guiding fit, whose rows of time the PyMC model keeps, a hazard that they miss must not look likely."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from support import SURV, small, small_tables

import ltrc_pp as lp
from ltrc_pp.graph.evaluator import interpret

SUBJECTS = small_tables()[1]
DIED = SUBJECTS["event"].to_numpy() == 1
ASSOCIATION = 760.0


class LogLogistic(lp.Baseline):
    def log_hazard(self, t, shape, scale):
        return pt.log(shape / t) - pt.softplus(-shape * pt.log(t / scale))


def log_density_of_events(model, point):
    """Each subject's, at these values of the variables."""
    event = model["hazard_event"]
    density = pm.logp(event, model.rvs_to_values[event], warn_rvs=False)
    blanks = {model[name]: model[name].type() for name in point}
    function = interpret(list(blanks.values()), [clone_replace(density, blanks)], stabilize=False)
    with np.errstate(all="ignore"):
        return function(*map(np.asarray, point.values()))[0]


@pytest.mark.medium
@pytest.mark.parametrize("baseline", [LogLogistic(), "weibull", "step"], ids=["own", "weibull", "step"])
def test_a_spike_after_the_last_row_gains_no_more_than_it_truly_would(baseline):
    joint = small(survival=SURV + "value(y)", baseline=baseline)
    model = joint.to_pymc()
    point = {"hazard_coef": [ASSOCIATION], "y_coef": [0.0, 1.0]}
    if isinstance(baseline, LogLogistic):
        point |= {"hazard_baseline_shape": 1.5, "hazard_baseline_scale": 5.0}
    else:
        point["hazard_baseline"] = np.zeros(len(model.coords[model.named_vars_to_dims["hazard_baseline"][0]]))
    # If log λ rises at this rate up to the event, H is λ / rate, and log λ − H is at most log(rate) − 1.
    # A jump of 1 puts λ itself into H, so that log λ − H is at most −1.
    most = 0.0 if baseline == "step" else np.log(ASSOCIATION) - 1
    for at_exit in (0.0, 0.01, 0.03, 1.0):
        effects = at_exit - SUBJECTS[["exit"]].to_numpy()
        densities = log_density_of_events(model, point | {"random_effects": effects})
        assert np.nanmax(densities[DIED]) < most
